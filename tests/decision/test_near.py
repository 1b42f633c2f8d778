"""`pick(near=)` against closed forms and SciPy."""

import numpy as np
import pytest
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem
from scipy.optimize import minimize as scipy_minimize

from pymoo_vmm import VMM, pick
from tests.decision.support import Box, box_front, result_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("wish", [[150, 0.007], [300, 0.015], [-1e3, -0.05]])
@pytest.mark.parametrize("weights", [None, [1, 1.1]])
def test_the_scaled_excesses_over_a_wish_end_equal(wish, weights):
    res = box_front(Box())
    design = pick(res, near=wish, weights=weights)
    assert design.get("solved") and design.get("n_eval") == res.problem.n_seen
    assert design.F.prod() == pytest.approx(2, rel=1e-5)
    first, second = (design.F - wish) / [300, 0.015] * (weights or 1)
    assert first == pytest.approx(second, abs=1e-5)
    rate = np.divide(*design.get("weights"))
    assert rate == pytest.approx(2 / design.F[0] ** 2, rel=1e-3)


def test_a_limit_or_the_end_of_the_front_stops_the_approach():
    res = box_front(Box())
    assert pick(res, near=[300, 0.005], at_most={0: 250}).F[0] == pytest.approx(250, rel=1e-5)
    np.testing.assert_allclose(pick(res, near=[0, 1]).F, [100, 0.02], rtol=1e-5)


def test_a_region_of_interest_keeps_the_scale_of_the_whole_front():
    problem, wish = get_problem("zdt1", n_var=3), np.array([0.0, 0.6])
    design = pick(minimize(problem, VMM(6, ref_points=[wish]), seed=1), near=wish)
    # Both ranges are 1, so f₁ = 1 - √f₁ - 0.6.
    assert design.F[0] == pytest.approx(((2.6**0.5 - 1) / 2) ** 2, abs=0.005)


def test_the_worst_objective_of_the_start_need_not_be_the_worst_of_the_answer():
    bowls = [lambda x: x[0] ** 2, lambda x: (x[0] - 1) ** 2, lambda x: 3 * (x[0] - 0.4) ** 2]
    problem, X = FunctionalProblem(1, bowls, xl=-2, xu=2), np.array([[1.0]])
    design = pick(result_of(problem.evaluate(X), X, problem), near=[0, 0, 0], weights=[1, 1, 1.08])
    assert design.X[0] == pytest.approx(0.5, abs=1e-4) and design.get("solved")
    assert design.get("weights").min() > -1e-6


@pytest.mark.parametrize("seed", range(3))
def test_five_objectives_agree_with_scipy(seed):
    rng, problem = np.random.default_rng(seed), get_problem("dtlz2", n_obj=5, n_var=6)
    X, wish = rng.uniform(0.1, 0.9, (40, 6)), rng.uniform(0.1, 0.5, 5)
    F = problem.evaluate(X)
    design = pick(result_of(F, X, problem), near=wish)

    def excess(F_):
        return (F_ - wish) / np.ptp(F, axis=0)

    below = {"type": "ineq", "fun": lambda z: z[-1] - excess(problem.evaluate(z[:-1]))}
    bounds = [(0, 1)] * 6 + [(None, None)]
    best = scipy_minimize(lambda z: z[-1], [0.5] * 7, constraints=below, bounds=bounds, tol=1e-12)
    assert design.get("solved") and excess(design.F).max() == pytest.approx(best.fun, abs=1e-5)
