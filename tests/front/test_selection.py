from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.util.nds.non_dominated_sorting import find_non_dominated

import pymoo_vmm
from pymoo_vmm.front.selection import hypervolume, non_dominated, pareto_ranks, thin


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 600), n_obj=st.integers(1, 6))
def test_non_dominated_agrees_with_pymoo_and_drops_duplicates(seed, count, n_obj):
    F = np.random.default_rng(seed).integers(8, size=(count, n_obj)).astype(float)
    assert (
        sorted(F[non_dominated(F)].tolist()) == np.unique(F[find_non_dominated(F)], axis=0).tolist()
    )


def test_thinning_keeps_the_ends_and_spreads_evenly():
    t = np.linspace(0, 1, 101)
    assert thin(np.column_stack([t, 1e6 * (1 - t)]), 5).tolist() == [0, 25, 50, 75, 100]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), count=st.integers(0, 40), n_obj=st.integers(2, 5))
def test_infinite_and_missing_values_rank_by_their_order(seed, count, n_obj):
    largest = np.finfo(float).max
    levels = np.array([-np.inf, -largest, -1.0, 0.0, 2.0, largest, np.inf, np.nan])
    order = np.random.default_rng(seed).integers(len(levels), size=(count, n_obj))
    covers = (order[:, None] <= order).all(axis=2)
    dominates, ranks = covers & ~covers.T, np.zeros(count, dtype=int)
    for _ in range(count):
        ranks = (dominates * (ranks[:, None] + 1)).max(axis=0)
    found = pareto_ranks(levels[order])
    assert (found - found.min(initial=count)).tolist() == ranks.tolist()
    first = ~np.triu(covers, 1).any(axis=0)
    assert non_dominated(levels[order]).tolist() == ((ranks == 0) & first).tolist()


def test_a_missing_value_is_not_the_least_of_one_objective():
    assert non_dominated(np.array([[np.nan], [2.0], [1.0]])).tolist() == [False, False, True]


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), n_obj=st.integers(2, 6))
def test_new_rows_among_many_are_judged_exactly(seed, n_obj):
    rng = np.random.default_rng(seed)
    F = rng.multinomial(12, np.full(n_obj, 1 / n_obj), 1200) + (rng.random((1200, n_obj)) < 0.2)
    F, new = F.astype(float), rng.random(1200) < 0.05
    found, exact = non_dominated(F, new), non_dominated(F)
    assert (found[new] == exact[new]).all() and found[exact].all()
    assert not found[(F[found & new, None] < F).all(axis=2).any(axis=0)].any()


@pytest.mark.parametrize("exact", [True, False])
def test_the_hypervolume_leaves_out_rows_that_are_not_finite(exact):
    F = np.array([[0.5, 0.0, 0.0], [-np.inf, 0.0, 0.5], [0.0, np.nan, 0.0], [0.0, 0.5, 0.0]])
    assert hypervolume(F, np.ones(3), exact) == pytest.approx(0.75, rel=0.01)
    assert hypervolume(F[1:3], np.ones(3), exact) == 0


def test_only_one_module_and_the_frozen_reader_import_moocore():
    files = Path(pymoo_vmm.__file__).parent.rglob("*.py")
    users = {
        file.name
        for file in files
        if "import moocore" in (text := file.read_text("utf-8")) or "from moocore" in text
    }
    assert users <= {"selection.py", "format1_fronts.py"}
