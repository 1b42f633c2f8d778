"""The archive against dominance worked out pair by pair."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.status import CONVERGED
from pymoo_vmm.front.archive import Archive, unjudged
from pymoo_vmm.front.selection import non_dominated


def problem(n_obj, n_ieq=0):
    return Settings(np.zeros(1), np.ones(1), n_obj, n_ieq, 0, metric=None)


def offered(archive, values, own, status=None):
    points = unjudged(np.zeros((len(values), 1)), np.array(values, dtype=float))
    if status is not None:
        points.status[:] = status
    return archive.merged(points, own)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), n_obj=st.integers(1, 4), n_batches=st.integers(1, 6))
def test_it_holds_the_feasible_non_dominated_points_in_any_order(seed, n_obj, n_batches):
    rng, own = np.random.default_rng(seed), problem(n_obj, 1)
    values = rng.integers(-3, 6, (60, n_obj + 1)).astype(float)
    values[rng.random(values.shape) < 0.05] = np.nan
    archive = Archive.empty(own)
    for batch in np.array_split(values, n_batches):
        archive = offered(archive, batch, own)
    F = np.unique(values[~np.isnan(values).any(axis=1) & (values[:, -1] <= 0), :-1], axis=0)
    best = F[(F[:, None] >= F).all(axis=2).sum(axis=1) == 1]
    assert sorted(archive.points.values[:, :-1].tolist()) == best.tolist()


def test_a_converged_point_outlives_its_twin_but_not_a_better_point():
    own, ends = problem(2), [[0.0, 1.0], [1.0, 0.0]]
    archive = offered(Archive.empty(own), [*ends, [0.5, 0.5]], own, CONVERGED)
    assert (offered(archive, [[0.5, 0.5 - 1e-12]], own).points.status == CONVERGED).all()
    better = offered(archive, [[0.0, 0.9]], own).points.values.tolist()
    assert sorted(better) == [[0.0, 0.9], [0.5, 0.5], [1.0, 0.0]]


def test_what_a_thinned_point_dominates_stays_out():
    own, t = problem(2), np.linspace(0, 1, 7000)
    front = np.column_stack([t, 1 - t])
    archive = offered(Archive.empty(own), front, own).bounded(10, front[:0])
    assert len(archive.points) < len(front)
    assert len(offered(archive, front + 1e-6, own).points) == len(archive.points)


@pytest.mark.parametrize("n_obj", [2, 3, 6])
def test_a_large_archive_takes_small_batches_as_if_it_were_sorted_again(n_obj):
    rng, own = np.random.default_rng(n_obj), problem(n_obj)
    values = rng.dirichlet(np.ones(n_obj), 7500).round(5)
    values[7000:] *= rng.uniform(0.9, 1.1, (500, 1))
    values[7000::10] = values[:50]
    if n_obj == 2:
        values[7000:] = 0.99 * values[7000:] / values[7000:].sum(axis=1, keepdims=True) + 0.005
    archive = offered(Archive.empty(own), values[:7000], own).bounded(10, values[:0])
    assert len(archive.thinned)
    for batch in np.split(values[7000:], 10):
        archive = offered(archive, batch, own)
    held = np.vstack([archive.points.values, archive.thinned])
    assert sorted(held.tolist()) == sorted(values[non_dominated(values)].tolist())


def test_a_large_archive_keeps_a_weakly_optimal_outlier_out_of_its_frame():
    own, t = problem(2), np.linspace(0, 1, 1500)
    archive = offered(Archive.empty(own), np.column_stack([t, 1 - t]), own)
    archive = offered(archive, [[-1e-9, 50.0], [1.1, -0.1]], own)
    archive = offered(archive, [[0.5, 0.4995]], own)
    assert archive.points.values[~archive.proper].tolist() == [[-1e-9, 50.0]]
    np.testing.assert_allclose(archive.frame.extent, [1.1, 1.1])
