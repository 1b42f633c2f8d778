import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.util.nds.non_dominated_sorting import find_non_dominated

from pymoo_vmm.front.selection import non_dominated, thin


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
