"""`converged` holds in every variable at its own scale, and at the tolerance that was asked for."""

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_vmm import VMM
from pymoo_vmm.baselines import QNM
from tests.support import Plain, converged, kkt_residuals, off_segment, two_bowls

pytestmark = pytest.mark.filterwarnings("ignore:VMM. ")

TIMES = np.linspace(0, 10, 60)


def peak(p):
    return p[:, :1] * np.exp(-(((TIMES - p[:, 1:2]) / p[:, 2:]) ** 2) / 2)


@pytest.mark.parametrize("height", [1e-7, 1e-9, 1e-12])
def test_a_tiny_height_does_not_hide_position_and_width(height):
    truth = np.array([[height, 5, 1]])
    low, high = np.array([0, 0, 0.1]), np.array([1, 10, 5])
    fit = Plain(lambda p: [np.sum((peak(p) - peak(truth)) ** 2, axis=1)], 3, low, high, n_obj=1)
    X0 = np.random.default_rng(0).uniform([0.5 * height, 4, 0.7], [3 * height, 6, 2], (6, 3))
    res = minimize(fit, VMM(x0=X0, spread=False))
    assert res.success
    np.testing.assert_allclose(res.pop.get("X") / truth, 1, rtol=1e-3)


@pytest.mark.parametrize("size", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.slow
def test_a_front_along_a_stiff_variable(size, constrained, spread):
    unit = np.array([size, 1, 1])
    G = (lambda x: [x[:, 0] / size - 0.5]) if constrained else None
    problem = Plain(lambda x: two_bowls(x / unit), 3, G=G, n_ieq=int(constrained))
    options = {"evolve": False, "surrogate": False} if spread else {"spread": False}
    Z = converged(minimize(problem, VMM(10, **options), seed=1)).get("X") / unit
    assert len(Z) >= 9 and off_segment(Z[:, 1:]).max() < 5e-3
    np.testing.assert_allclose(Z[:, 0], Z[:, 1].clip(max=0.5 if constrained else 1), atol=5e-3)


def test_a_baseline_sees_past_a_stiff_variable():
    unit = np.array([1e-7, 1, 1])
    res = minimize(Plain(lambda x: two_bowls(x / unit), 3), QNM(8), seed=1)
    assert res.success and off_segment(res.pop.get("X") / unit).max() < 5e-3


def test_differences_converge_where_a_minimum_lies_in_a_corner():
    res = minimize(Plain(two_bowls, 2, 0, 1), VMM(10, spread=False, gradient="finite"), seed=1)
    assert res.success and off_segment(res.pop.get("X")).max() < 1e-3


def test_eps_sets_the_residual_and_the_cost():
    def objectives(x):
        return [np.cosh((x - a) * [1, 2, 3]).sum(axis=1) for a in ([0, 1, 0], [1, 0, 0.5])]

    problem, costs = Plain(objectives, 3), []
    for eps in (1e-3, 1e-8, 1e-13):
        res = minimize(problem, VMM(10, spread=False, eps=eps), seed=1)
        assert res.success and (-res.pop.get("theta") < eps).all()
        assert kkt_residuals(problem, res.pop.get("X")).max() < 0.5 * np.sqrt(eps) + 1e-8
        costs.append(res.algorithm.evaluator.n_eval)
    assert costs[0] < costs[1] < costs[2]
