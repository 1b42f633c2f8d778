"""Descents on kinks, against linear programs and smooth reformulations."""

import numpy as np
import pytest
from pymoo.optimize import minimize

from benchmarks import kinks
from benchmarks.kinks import Formulas
from pymoo_vmm import VMM
from tests.support import converged, two_bowls

pytestmark = pytest.mark.filterwarnings("ignore:VMM. ")


def descend(problem, count=4, **options):
    return minimize(problem, VMM(count, spread=False, **options), seed=1)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("make", [kinks.norms, kinks.lasso, kinks.worst_cases])
def test_descents_end_on_the_true_front(make, seed):
    case = make(4, seed)
    res = descend(case.problem)
    assert res.success and max(map(case.lag, res.pop.get("F"))) < 1e-5


@pytest.mark.slow
def test_a_valley_too_steep_to_certify_is_still_descended():
    case = kinks.valley(1e5)
    assert max(map(case.lag, descend(case.problem, 2).pop.get("F"))) < 1e-4


@pytest.mark.parametrize(
    "case", [kinks.fenced("clipped"), kinks.fenced("penalty"), kinks.valley(1e3)]
)
def test_constraints_in_disguise_give_the_constrained_front(case):
    res = descend(case.problem)
    assert res.success and np.abs([case.lag(f) for f in res.pop.get("F")]).max() < 1e-4


def test_a_whole_front_of_norms():
    case = kinks.norms(3)
    res = minimize(case.problem, VMM(20), ("n_eval", 2000), seed=1)
    F = converged(res).get("F")
    assert len(F) >= 18 and max(map(case.lag, F)) < 1e-6 and F[:, 1].min() < 1e-3


def test_clipping_a_constraint_costs_little():
    plain, clipped = (descend(kinks.fenced(form).problem, 10) for form in ("plain", "clipped"))
    assert clipped.success
    assert clipped.algorithm.evaluator.n_eval < 2 * plain.algorithm.evaluator.n_eval


def test_the_tip_of_a_cone():
    tip = np.array([0.3, -0.2, 0.7])
    cone = Formulas(lambda X: [3 * np.linalg.norm(X - tip, axis=1) + X.sum(axis=1)], 3)
    res = descend(cone)
    assert res.success and np.abs(res.pop.get("X") - tip).max() < 1e-6


@pytest.mark.parametrize("steep", [1.0, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("max_iter", [3, 10, 500])
@pytest.mark.slow
def test_a_kink_that_is_not_critical_is_never_certified(steep, max_iter):
    # Each start lies on a kink, along which both objectives fall until x₁ = x₂ is in [0, 0.5].
    def objectives(X):
        across, along = steep * np.abs(X[:, 0] - X[:, 1]), X.sum(axis=1)
        return [across + (along - a) ** 2 for a in (0, 1)]

    X0 = np.array([[1.5, 1.5], [-1, -1 + 1e-9], [0.51, 0.51 - 1e-13], [-0.01, -0.01]])
    pop = descend(Formulas(objectives, 2), x0=X0, max_iter=max_iter).pop
    (a, b), status = pop.get("X").T, pop.get("status")
    on_kink, certified = np.abs(a - b) < 1e-6, status == "converged"
    optimal = on_kink & (a > -1e-3) & (a < 0.501)
    assert optimal[certified].all() and (status[~certified] == "max_iter").all()
    # These two lie exactly on the kink, and one or two steps from the Pareto set.
    assert certified[[0, 3]].all()
    if max_iter == 3:
        assert not optimal[1], "This start is meant to be cut short."
    if max_iter == 500:
        assert optimal.all() and (certified.all() or steep > 1e3)


def test_a_ridge_is_left():
    ridge = Formulas(lambda X: [X[:, 1] ** 2 - np.abs(X[:, 0]) + X[:, 0] ** 2], 2)
    res = descend(ridge, x0=[[1e-12, 1], [-1e-7, 0], [1e-5, 1e-5]])
    assert res.success
    np.testing.assert_allclose(np.abs(res.pop.get("X")), [[0.5, 0]] * 3, atol=1e-3)


def test_a_wrong_gradient_that_looks_like_a_kink_ends_promptly():
    def uphill(X):
        return -np.stack([2 * X, 2 * X - 2], axis=1)

    res = descend(Formulas(two_bowls, 2), x0=[[-1, 1.5]], gradient=uphill, check_gradients=False)
    assert res.pop[0].get("status") == "stalled" and res.pop[0].get("n_trials") < 100


def test_differences_end_promptly_near_the_front():
    case = kinks.worst_cases(3)
    res = descend(case.problem, gradient="finite")
    assert res.pop.get("n_trials").max() < 100
    assert max(map(case.lag, res.pop.get("F"))) < 0.02


@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_a_pass_or_fail_constraint_is_a_wall(gradient):
    problem = Formulas(two_bowls, 2, constraints=lambda X: [(X[:, 0] < 1.4) * 1.0])
    before, behind = descend(problem, x0=[[2, 2], [-2, 1]], gradient=gradient).pop
    assert before.get("status") == "stalled" and 1.4 <= before.X[0] < 1.6
    assert before.get("n_trials") < 15
    assert behind.get("status") == "infeasible" and behind.get("n_trials") < 4
