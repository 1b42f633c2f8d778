"""The covariance-adapting source on its own."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from pymoo_vmm.descent.metrics import DenseBFGS
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.front.archive import Archive, unjudged
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.sources.cma import CMASource, Strategy


def run(function, n, m, rounds, n_ieq=0, kinds=None, lost=0.0):
    """Return the archive, all proposed points and the source. Results come shuffled, or never."""
    rng, source, asked = np.random.default_rng(1), CMASource(), []
    settings = Settings(np.full(n, -2.0), np.full(n, 2.0), m, n_ieq, 0, DenseBFGS(True))
    X = np.rint(rng.uniform(-2, 2, (10, n)))
    view = SimpleNamespace(
        settings=settings,
        rng=rng,
        kinds=np.zeros(n, dtype=int) if kinds is None else kinds,
        population=Sample(X, function(X)),
        pending=X[:0],
        archive=Archive.empty(settings).merged(unjudged(X, function(X)), settings),
    )
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            trials = source.propose(24, view)
            assert len(trials) == 24 and np.abs(trials.X).max() <= 2
            asked.append(trials.X)
            trials = trials.take(rng.permutation(24)[: 24 - rng.binomial(23, lost)])
            results = trials.finished(function(trials.X))
            view.archive = view.archive.merged(unjudged(results.X, results.values), settings)
            source.observe(results, view)
    return view.archive, np.vstack(asked), pickle.loads(pickle.dumps(source))


SHAPE = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0] * np.geomspace(1, 30, 4)


@pytest.mark.parametrize("seed", range(3))
def test_a_run_learns_the_inverse_hessian_of_a_rotated_valley(seed):
    rng, strategy = np.random.default_rng(seed), Strategy(None, np.ones(4), 0.2, np.eye(4), None, 1)
    for _ in range(150):
        strategy.Z = rng.standard_normal((10, 4))
        X = strategy.mean + strategy.sigma * strategy.Z @ strategy.factor.T
        strategy.standing = np.column_stack([np.zeros(10), np.sum((X @ SHAPE) ** 2, axis=1)])
        strategy.update()
    assert np.abs(strategy.mean).max() < 1e-5
    assert np.linalg.cond(strategy.factor.T @ SHAPE) < np.linalg.cond(SHAPE) / 6


@pytest.mark.parametrize("lost", [0.0, 0.2])
def test_a_front_in_that_valley_is_reached(lost):
    shape = SHAPE / np.linalg.norm(np.ones(4) @ SHAPE)

    def valleys(X):
        return np.column_stack([np.sum(((X - c) @ shape) ** 2, axis=1) for c in (0.3, 1.3)])

    F = run(valleys, 4, 2, 120, lost=lost)[0].F
    # On the front, the distances from the two centres add up to the distance between them.
    assert np.median(np.sqrt(F).sum(axis=1)) < 1.02 and F.min(axis=0).max() < 0.01


def test_a_small_feasible_region_is_found_among_failures():
    def values(X):
        rows = np.column_stack([X[:, :3], np.sum((X - 0.5) ** 2, axis=1) - 0.01])
        return np.where(X[:, 3:] > 0.7, np.nan, rows)

    archive = run(values, 4, 3, 60, n_ieq=1)[0]
    assert archive.feasible and archive.F.min(axis=0).max() < 0.42


def test_many_variables_take_no_matrix_and_whole_numbers_stay_whole():
    kinds = np.append([1, 3], np.zeros(298, dtype=int))
    archive, X, source = run(lambda X: np.sum(X**2, axis=1)[:, None], 300, 1, 100, kinds=kinds)
    assert source.factor.shape == (299,) and archive.F[0, 0] < np.sum(X[:24] ** 2, axis=1).min() / 2
    assert (X[:, :2] == np.rint(X[:, :2])).all() and np.ptp(X[:, 1]) == 0 < np.ptp(X[:, 0])
