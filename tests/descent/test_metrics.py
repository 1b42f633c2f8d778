import numpy as np
import pytest

from pymoo_vmm.descent.metrics import DenseBFGS, Diagonal, PairedBFGS


def pairs(count, n=6):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(n, n))
    S = rng.normal(size=(count, n))
    return S, S @ (root @ root.T + np.eye(n)) + 0.1 * rng.normal(size=S.shape)


def inverse_after(metric, S, Y):
    state = metric.initial(1, S.shape[1])
    for s, y in zip(S, Y, strict=True):
        state = metric.update(state, s[None], y[None])
    return metric.apply(state, np.eye(S.shape[1])[None])[0]


def direct_bfgs(S, Y, B):
    for s, y in zip(S, Y, strict=True):
        B = B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (s @ y)
    return B


@pytest.mark.parametrize("metric", [DenseBFGS(rescale=False), PairedBFGS(50, rescale=False)])
def test_is_the_inverse_of_the_papers_update(metric):
    S, Y = pairs(9)
    expected = np.linalg.inv(direct_bfgs(S, Y, np.eye(6)))
    np.testing.assert_allclose(inverse_after(metric, S, Y), expected, atol=1e-11)


def test_limited_memory_uses_the_last_pairs_and_the_last_scale():
    S, Y = pairs(9)
    B = direct_bfgs(S[-3:], Y[-3:], np.eye(6) * (Y[-1] @ Y[-1]) / (S[-1] @ Y[-1]))
    found = inverse_after(PairedBFGS(3, rescale=True), S, Y)
    np.testing.assert_allclose(found, np.linalg.inv(B), atol=1e-11)


def test_rescaled_matrix_is_positive_and_meets_the_secant_equation():
    S, Y = pairs(9)
    H = inverse_after(DenseBFGS(rescale=True), S, Y)
    np.testing.assert_allclose(H @ Y[-1], S[-1], atol=1e-11)
    assert np.linalg.eigvalsh(H).min() > 0


def test_diagonal_finds_the_curvature_of_a_sphere():
    S, _ = pairs(2)
    np.testing.assert_allclose(inverse_after(Diagonal(), S, 4 * S), np.eye(6) / 4)
