"""Code that switches exactly on a bound gets the slope from inside the box."""

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_vmm import VMM
from tests.derivatives.support import Made, bowl_slopes, bowls, differentiated

ON_BOUNDS = np.array([[0, 0.3, 0, 0.9], [0, 0, 0, 0], [1.5, 1.5, 0.4, 0], [1.5] * 4])

# Each is the identity on [0, 1.5].
GUARDS = {
    "maximum": lambda x: np.maximum(0, x),
    "minimum": lambda x: np.minimum(1.5, x),
    "abs": abs,
    "abs twice": lambda x: (np.abs(x) + np.fabs(-x)) / 2,
    "where": lambda x: np.where(x > 0, x, 0),
    "less": lambda x: np.where(np.less(x**2, 2.25), x, 1.5),
    "mask": lambda x: x * (x != 0),
    "sign": lambda x: x * np.sign(x),
    "max": lambda x: np.max([x, 0 * x], axis=0),
    "builtin": lambda x: np.reshape([max(0.0, v) for v in x.ravel()], x.shape),
    "truth": lambda x: np.reshape([v or 0.0 for v in x.ravel()], x.shape),
}


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("name", GUARDS)
def test_the_slope_is_the_inward_one(name, elementwise):
    problem = Made(lambda x: bowls(GUARDS[name](x)), xl=0, elementwise=elementwise)
    oracle, values, slopes = differentiated(problem, ON_BOUNDS, "autograd")
    np.testing.assert_array_equal(values, bowls(ON_BOUNDS))
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(ON_BOUNDS), atol=1e-8)
    assert oracle.n_eval == problem.seen


def test_jax():
    jnp = pytest.importorskip("jax.numpy")
    problem = Made(lambda x: jnp.where(x > 0, x, 0), n_obj=4, xl=0, elementwise=True)
    slopes = differentiated(problem, ON_BOUNDS[:1], "jax")[2]
    np.testing.assert_array_equal(slopes.jacobian[0], np.eye(4))


def test_other_ties_cost_nothing():
    problem = Made(lambda X: bowls(X) + np.abs(X - X)[:, :2] + np.abs(X[:, 1:2] - 0.3), xl=0)
    assert differentiated(problem, ON_BOUNDS, check=False)[0].n_eval == 4 + len(ON_BOUNDS)


def test_a_guarded_entropy_does_not_hold_points_on_the_bound():
    def objectives(X):
        entropy = np.where(X > 0, X * np.log(X), 0).sum(axis=1)
        return [entropy, entropy - X.sum(axis=1) / 2]

    res = minimize(Made(objectives, xl=0), VMM(x0=ON_BOUNDS, spread=False))
    X = res.pop.get("X")
    assert res.success
    assert np.abs(X - X[:, :1].clip(np.exp(-1), np.exp(-0.5))).max() < 1e-3
