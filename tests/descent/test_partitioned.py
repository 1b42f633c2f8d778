"""The sparse Hessian of the Lagrangian, against that of known quadratics."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pymoo_vmm.descent import partitioned

N, ROWS = 12, 15


def learnt(hessians, weights, rng):
    """Return B⁻¹ after some steps on quadratics. Where no sparse matrix is used, that is 0."""
    state, wanted = partitioned.initial(1, N, 1, ROWS), np.ones(1, dtype=bool)
    with np.errstate(all="ignore"):
        for s in rng.normal(size=(8, 1, N)):
            Y, slack = (hessians @ s[0])[None], np.full((1, ROWS), np.inf)
            state = partitioned.update(state, s, Y, weights[None], slack, wanted)
        inverse = partitioned.inverse(state, np.array([2.0]), lambda rows, vectors: 0 * vectors)
    return inverse(None, np.eye(N)[None])[0] / 2


def quadratics(rng):
    """Return the Hessians of a separable objective, and of constraints in up to five variables."""
    hessians = np.zeros((ROWS, N, N))
    hessians[0] = np.diag(rng.uniform(0.1, 10, N))
    for H in hessians[1:]:
        own = rng.permutation(N)[: rng.integers(1, 6)]
        root = rng.normal(size=(len(own), 3))
        H[np.ix_(own, own)] = root @ root.T
    return hessians


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6))
def test_convex_quadratics_are_learnt_exactly(seed):
    rng = np.random.default_rng(seed)
    hessians, weights = quadratics(rng), rng.uniform(0.1, 1, ROWS)
    # An equality may be concave, with a negative multiplier.
    hessians[-1], weights[-1] = -hessians[-1], -weights[-1]
    product = learnt(hessians, weights, rng) @ np.tensordot(weights, hessians, 1)
    np.testing.assert_allclose(product, np.eye(N), atol=1e-3)


def test_dense_curvature_is_left_to_bfgs():
    rng = np.random.default_rng(0)
    hessians, root = quadratics(rng), rng.normal(size=(N, N))
    hessians[0] = root @ root.T
    assert not learnt(hessians, np.ones(ROWS), rng).any()
