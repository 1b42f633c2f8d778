"""The lead over a front, against its definition."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pymoo_vmm.front.normalisation import epsilon_ahead


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 400), digits=st.sampled_from([1, 12]))
def test_the_lead_is_the_least_of_the_worst_shortfalls(seed, count, digits):
    rng = np.random.default_rng(seed)
    P, front = (rng.normal(size=(size, 2)).round(digits) for size in (150, count))
    P[:3] = [[np.nan, 0], [np.inf, 1], [0, -np.inf]]
    expected = [(front - point).max(axis=1).min() for point in P]
    np.testing.assert_allclose(epsilon_ahead(P, front), expected, atol=1e-14)
