"""Descent alone: where it ends, and that `converged` means critical."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from scipy import optimize

from benchmarks.synthetic import Fonseca, Quadratics, Rescaled, Rosenbrock
from pymoo_vmm import VMM, problems
from tests.support import (
    Plain,
    converged,
    is_non_dominated,
    kkt_residuals,
    off_segment,
    random_smooth,
    two_bowls,
)

pytestmark = pytest.mark.filterwarnings("ignore:VMM. ")


def descend(problem, pop_size=20, **options):
    return minimize(problem, VMM(pop_size, spread=False, **options), seed=1)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    n_var=st.integers(1, 8),
    n_obj=st.integers(1, 4),
    n_ieq=st.sampled_from([0, 0, 2]),
    spread=st.booleans(),
)
@pytest.mark.slow
def test_random_smooth_problems(seed, n_var, n_obj, n_ieq, spread):
    problem = random_smooth(seed, n_var, n_obj, n_ieq)
    res = minimize(problem, VMM(8, spread=spread), seed=seed)
    seen = np.vstack(problem.calls)
    assert (seen >= problem.xl).all() and (seen <= problem.xu).all()
    assert is_non_dominated(res.opt.get("F")) and res.opt.get("feas").all()
    assert len(converged(res)) >= 0.75 * len(res.pop)
    assert kkt_residuals(problem, converged(res).get("X")).max() < 1e-3


@pytest.mark.parametrize("metric", ["auto", "bfgs", "lbfgs", "diagonal", "identity"])
@pytest.mark.parametrize("line_search", ["aggregated", "armijo"])
@pytest.mark.parametrize("dual", ["exact", "frank-wolfe"])
def test_every_combination_of_options_descends(metric, line_search, dual):
    centres, stretch = np.eye(3, 4), np.array([1.0, 2.0, 3.0, 4.0])
    problem = Plain(lambda x: [(x - c) ** 2 @ stretch for c in centres], 4, n_obj=3)
    res = descend(problem, 6, metric=metric, line_search=line_search, dual=dual)
    X = res.pop.get("X")
    # The Pareto set is the triangle between the centres.
    assert res.success and X.min() > -1e-3
    np.testing.assert_allclose(X[:, :3].sum(axis=1), 1, atol=1e-3)
    np.testing.assert_allclose(X[:, 3], 0, atol=1e-3)


def test_a_metric_of_the_user():
    stretch = np.geomspace(1, 1e4, 10)

    class Known:
        def initial(self, n_starts, n_var):
            return {"size": np.ones(n_starts)}

        def apply(self, state, vectors):
            return vectors / stretch * state["size"][:, None, None]

        def update(self, state, s, y):
            return {"size": np.sum(s * y, axis=1) / np.sum(y * y / stretch, axis=1)}

    problem = Plain(lambda x: [(x - a) ** 2 @ stretch for a in (0, 1)], 10)
    res = minimize(problem, VMM(10, metric=Known()), seed=1)
    assert res.success and off_segment(res.X).max() < 1e-3
    assert descend(problem, metric=Known()).pop.get("n_steps").max() <= 15


@pytest.mark.parametrize("name", ["zdt1", "dtlz2", "osy"])
@pytest.mark.parametrize("metric", ["bfgs", "lbfgs"])
def test_a_start_takes_the_same_path_alone(name, metric):
    problem = get_problem(name)
    X0 = np.random.default_rng(0).uniform(problem.xl, problem.xu, (6, problem.n_var))
    together = descend(problem, x0=X0, metric=metric).pop
    for x0, expected in zip(X0, together, strict=True):
        (alone,) = descend(problem, x0=x0, metric=metric).pop
        assert alone.get("n_steps", "n_trials") == expected.get("n_steps", "n_trials")
        np.testing.assert_allclose(alone.X, expected.X, atol=1e-8)


def test_jos1_ends_on_its_pareto_set():
    res = descend(problems.get_problem("JOS1a"))
    X = res.pop.get("X")
    assert res.success and np.ptp(X, axis=1).max() < 1e-3 and X.min() > -1e-3 and X.max() < 2.001


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["zdt1", "zdt2", "zdt6", "dtlz2"])
def test_pymoo_problems_run_without_a_warning(name):
    assert len(converged(descend(get_problem(name)))) >= 19


@pytest.mark.parametrize("factors", [1e-6, 1e6, (1e-6, 1e6)])
@pytest.mark.parametrize("widths", [None, (1e-3, 1e4)])
def test_units_do_not_change_the_answer(factors, widths):
    base = problems.get_problem("WIT0")
    problem = Rescaled(base, factors, widths=widths)
    plain, scaled = descend(base).pop, descend(problem).pop
    assert set(scaled.get("status")) == {"converged"}
    np.testing.assert_allclose(problem.original_x(scaled.get("X")), plain.get("X"), atol=1e-3)


def test_a_plateau_is_not_convergence():
    X = converged(descend(Fonseca(), 40)).get("X")
    assert len(X) >= 36 and np.ptp(X, axis=1).max() < 1e-3 and np.abs(X).max() < 3**-0.5 + 1e-3


def test_a_steep_start_does_not_stop_early():
    problem = Plain(lambda x: [np.cosh(x - a).sum(axis=1) for a in (0, 1)], 2, -30, 30)
    res = descend(problem)
    assert res.success and off_segment(res.pop.get("X")).max() < 1e-2


def steep_bowls(x):
    return [np.sum((x - a) ** 4 + (x - a) ** 2, axis=1) for a in (0, 1)]


def cones(x):
    return [np.sqrt(1 + f) for f in two_bowls(x)]


@pytest.mark.parametrize("spread", [True, False])
@pytest.mark.parametrize("objectives", [two_bowls, steep_bowls, cones])
@pytest.mark.parametrize("limit", [1e6, 1e9, np.array([1e9, 2, 2])])
@pytest.mark.slow
def test_bounds_that_stand_for_none_do_not_loosen_the_test(spread, objectives, limit):
    res = minimize(Plain(objectives, 3, -limit, limit), VMM(12, spread=spread), seed=1)
    assert len(converged(res)) == 12 and off_segment(res.pop.get("X")).max() < 1e-3


def test_a_variable_of_a_truly_large_scale_still_leaves_its_bound():
    # The best x₂ is 0 on most of the front, and up to 2e7 near one end.
    def objectives(x):
        rest = (x[:, 1] / 1e9 - 0.2 * (x[:, 0] - 0.9)) ** 2
        return [x[:, 0] ** 2 + rest, (x[:, 0] - 1) ** 2 + rest]

    problem = Plain(objectives, 2, np.array([-1, 0]), np.array([2, 1e9]))
    res = minimize(problem, VMM(x0=[0.3, 0]))
    assert res.success
    np.testing.assert_allclose(res.X[:, 1] / 1e9, 0.2 * (res.X[:, 0] - 0.9).clip(0), atol=1e-3)


@pytest.mark.parametrize("spread", [True, False])
@pytest.mark.slow
def test_a_front_in_a_millionth_of_the_box(spread):
    res = minimize(Plain(lambda x: steep_bowls(1e6 * x), 4, -1, 1), VMM(spread=spread), seed=1)
    X = converged(res).get("X")
    assert len(X) >= 90 and off_segment(1e6 * X).max() < 2e-2


def common_gain(problem, x):
    """Return by how much SLSQP can lower all objectives at once, within 0.01 of x."""
    F = problem.evaluate(x)
    lower = {"type": "ineq", "fun": lambda u: F - u[-1] - problem.evaluate(u[:-1])}
    box = [*zip(x - 0.01, x + 0.01, strict=True), (0, None)]
    return -optimize.minimize(
        lambda u: -u[-1], np.append(x, 0), method="SLSQP", bounds=box, constraints=lower, tol=1e-13
    ).fun


@pytest.mark.parametrize("seed", [1, 5])
@pytest.mark.slow
def test_a_collapsed_metric_is_not_convergence(seed):
    problem = get_problem("kursawe")
    X = converged(minimize(problem, VMM(40, spread=False), seed=seed)).get("X").reshape(-1, 3)
    # At 0 the slope of |x|^0.8 is infinite, and differences say nothing.
    X = X[np.abs(X).min(axis=1) > 1e-4]
    assert len(X) and common_gain(problem, np.array([0.5, 0.5, 0.5])) > 1e-3
    for x in X[kkt_residuals(problem, X) >= 1e-3]:
        # sin(x³) bends so sharply that a slope remains a millionth away from a critical point.
        assert common_gain(problem, x) < 1e-7


@pytest.mark.slow
def test_a_jump_is_not_convergence():
    problem = Plain(lambda x: [f + 5.0 * (x[:, 0] < 1.5) for f in two_bowls(x)], 2)
    X0 = np.column_stack([np.linspace(1.6, 2, 10), np.linspace(-2, 2, 10)])
    pop = descend(problem, x0=X0, gradient=lambda X: np.stack([2 * X, 2 * X - 2], axis=1)).pop
    assert np.array_equal(pop.get("status") == "converged", off_segment(pop.get("X")) < 1e-3)


def test_a_start_at_one_objective_s_minimum_is_critical():
    res = descend(Plain(two_bowls, 3), x0=[[0, 0, 0], [1e-9, -2e-9, 0], [1, 1 + 1e-9, 1]])
    assert res.success and res.algorithm.n_gen < 15


def test_linear_objectives_reach_a_far_bound():
    problem = Plain(lambda x: [x[:, 0] + x[:, 1], x[:, 0] - x[:, 1]], 2, -1e6, 1e6)
    res = descend(problem)
    assert res.success and (res.pop.get("X")[:, 0] == -1e6).all() and res.algorithm.n_gen < 15


@pytest.mark.parametrize("problem", [Quadratics(20, 1e4), Rosenbrock(4)])
@pytest.mark.slow
def test_bfgs_beats_the_identity(problem):
    bfgs, identity = (descend(problem, 4, metric=metric) for metric in ("bfgs", "identity"))
    assert bfgs.success
    assert 3 * bfgs.pop.get("n_trials").sum() < identity.pop.get("n_trials").sum()
