"""Jacobians with hundreds of rows are right, and take little more memory than they fill."""

import tracemalloc

import numpy as np
import pytest

from pymoo_vmm.evaluation.passes import TRACE, Job
from pymoo_vmm.outputs import Layout
from tests.derivatives.support import Made, central, interior

N = 300
MATRIX = np.random.default_rng(0).normal(size=(N, 3))


def stacked(X):
    shifted = np.concatenate([np.ones_like(X[..., :1]), X[..., :-1]], axis=-1)
    return np.concatenate([X * shifted**2, X[..., :1] / X], axis=-1)[..., ::2]


def filled(X):
    G = np.zeros(X.shape)
    for start in range(0, N, 50):
        G[..., start : start + 50] = np.sin(X[..., start : start + 50]) * X[..., -1:]
    return G


def squared(X):
    for _ in range(30):  # each entry is reached along 2³⁰ paths
        X = np.sqrt(X * X)
    return X


ROWS = {
    **{f.__name__: f for f in (stacked, filled, squared)},
    "selected": lambda X: np.where(X > 0.8, np.maximum(X, X[..., ::-1]), X**3),
    "distances": lambda X: np.linalg.norm(np.stack([X, np.roll(X, 1, -1)], -1) - 2, axis=-1),
    "columns": lambda X: np.stack([X[..., i] * X[..., i - 1] for i in range(N)], axis=-1),
    "partly dense": lambda X: np.concatenate([X[..., 3:] ** 2, X @ MATRIX], axis=-1),
}


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("name", ROWS)
def test_wide_outputs(name, elementwise):
    def outputs(X):
        return {"F": X[..., :2], "G": ROWS[name](X)}

    problem = Made(outputs, n_var=N, n_ieq_constr=N, elementwise=elementwise)
    X, job = interior(problem, 4), Job(Layout(problem), TRACE, {})
    tracemalloc.start()
    jacobian = job.run(problem, X).result.jacobian
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    truth = central(Made(outputs, n_var=N, n_ieq_constr=N), X[-1:])
    np.testing.assert_allclose(jacobian[-1:], truth, atol=1e-6)
    assert elementwise or peak < 2 * jacobian.nbytes
