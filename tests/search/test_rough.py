"""Steps, flags, penalties and several basins: the search keeps what it saw, and finds the front."""

import pickle
import warnings

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from benchmarks.shares import problem_of, scored, shares
from pymoo_vmm import VMM, problems
from tests.support import Plain, two_bowls

seeds = pytest.mark.parametrize("seed", [1, 2])


def along_first(x):
    """The Pareto set is x₁ from 0 to 1, with the other variables at 0."""
    rest = np.sum(x[:, 1:] ** 2, axis=1)
    return [x[:, 0] ** 2 + rest, (x[:, 0] - 1) ** 2 + rest]


def stairs(x):
    return two_bowls(np.round(20 * x) / 20)


def flagged():
    return Plain(along_first, 5, G=lambda x: [np.where(x[:, 0] < 0.5, 1.0, 0.0)], n_ieq=1)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.slow
def test_the_front_reaches_the_edge_of_a_flag(seed):
    res = minimize(flagged(), VMM(30), seed=seed)
    assert len(res.F) == 30 and 0.5 <= res.X[:, 0].min() < 0.51 and res.X[:, 0].max() > 0.99


@seeds
@pytest.mark.slow
def test_constraints_guide_where_the_objectives_are_missing(seed):
    def ball(x):
        return [np.sum((x - 0.5) ** 2, axis=1) - 1.1]

    def inside(x):
        return [np.where(ball(x)[0] <= 0, f, np.inf) for f in two_bowls(x)]

    res = minimize(Plain(inside, 4, -5, 5, G=ball, n_ieq=1), VMM(), ("n_eval", 3000), seed=seed)
    assert (res.F.min(axis=0) < 1e-3).all()


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize("problem", [flagged, lambda: Plain(stairs, 3)], ids=["flag", "stairs"])
def test_nothing_evaluated_dominates_the_front_at_any_time(problem, gradient):
    problem, fronts = problem(), []

    def note(algorithm):
        fronts.append((sum(map(len, problem.calls)), algorithm.opt))

    minimize(problem, VMM(15, gradient=gradient), ("n_eval", 400), seed=1, callback=note)
    F, G = problem.evaluate(np.vstack(problem.calls), return_values_of=["F", "G"])
    feasible = (G <= 0).all(axis=1)
    assert len(fronts) > 10
    for count, opt in fronts:
        seen = F[:count][feasible[:count]]
        assert opt.get("feas").all() == bool(len(seen))
        if len(seen):
            gain = opt.get("F")[:, None] - seen
            assert not ((gain >= 0).all(axis=2) & (gain > 1e-6).any(axis=2)).any()


def test_a_rough_run_ends_by_itself_without_alarm():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "VMM")
        res = minimize(Plain(lambda x: two_bowls(np.floor(100 * x) / 100), 3), VMM(20), seed=1)
    assert "interrupted" not in res.pop.get("status") and "rough" in res.message
    # On the front, the distances from the two centres add up to the distance between them.
    assert len(res.F) == 20 and np.sqrt(res.F).sum(axis=1).max() < np.sqrt(3) + 0.03


@seeds
@pytest.mark.parametrize("rows", [lambda h: [np.abs(h)], lambda h: [h * h]], ids=["|h|", "h²"])
@pytest.mark.slow
def test_an_equality_that_only_touches_zero_is_named(rows, seed):
    n_ieq = 1 + len(rows(1.0))
    problem = Plain(
        along_first, 3, G=lambda x: [x[:, 0] - 5, *rows(x.sum(axis=1) - 1)], n_ieq=n_ieq
    )
    with pytest.warns(UserWarning, match=r"constraint in G\[1\].*n_eq_constr"):
        assert not minimize(problem, VMM(10), ("n_eval", 600), seed=seed).success


def first_two(x):
    return [x[:, 0], x[:, 1]]


def on_a_sphere(x):
    h = np.sum(x**2, axis=1) - 1
    return [x[:, 0] - 5, h, -3 * h]


@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_two_opposite_inequalities_are_solved_as_an_equality(gradient):
    problem = Plain(first_two, 3, G=on_a_sphere, n_ieq=3)
    res = minimize(problem, VMM(10, gradient=gradient, surrogate=False), seed=1)
    assert res.success and len(res.F) == 10 and "G[1], G[2] were solved as" in res.message
    np.testing.assert_allclose(np.hypot(*res.F.T), 1, atol=1e-4)
    np.testing.assert_allclose(res.F.min(axis=0), -1, atol=1e-3)
    again = pickle.loads(pickle.dumps(res.algorithm))
    assert again.opt.get("feas").all() and len(again.opt) == 10


def test_a_thin_band_keeps_its_own_width():
    def band(x):
        return [x.sum(axis=1) - 1 - 1e-6, 1 - 1e-6 - x.sum(axis=1)]

    res = minimize(Plain(along_first, 3, G=band, n_ieq=2), VMM(5), ("n_eval", 300), seed=1)
    assert (res.G <= 0).all() and "equalit" not in res.message


def test_wide_plateaus_are_crossed_and_prove_nothing():
    res = minimize(problem_of("floor-corners"), VMM(), ("n_eval", 2000), seed=1)
    # On the front of the smooth objectives, their roots add up to that of 40.
    assert np.sqrt(res.F).sum(axis=1).min() < np.sqrt(40) and len(res.F) > 10
    assert "converged" not in res.pop.get("status")


def test_a_clipped_constraint_around_a_small_region_is_no_equality():
    def clipped(x):
        return [np.maximum(np.sum((x - [1.0, 0.0, 0.0]) ** 2, axis=1) - 0.04, 0.0)]

    res = minimize(Plain(two_bowls, 3, G=clipped, n_ieq=1), VMM(10), ("n_eval", 1000), seed=1)
    assert "n_eq_constr" not in res.message
    np.testing.assert_allclose(res.F.min(axis=0), (np.sqrt([1, 2]) - 0.2) ** 2, atol=0.01)


@seeds
@pytest.mark.slow
def test_a_budget_buys_the_search_for_a_narrow_basin(seed):
    res = minimize(problems.get_problem("deb"), VMM(20), ("n_eval", 12_000), seed=seed)
    np.testing.assert_allclose(res.X[:, 1], 0.2, atol=1e-3)


@pytest.mark.slow
def test_a_feasible_region_behind_local_minima_of_the_violation_is_found():
    res = minimize(get_problem("mw1", n_var=6), VMM(30), ("n_eval", 4000), seed=1)
    # The front lies on the line f₂ = 1 − 0.85 f₁.
    assert len(res.F) == 30 and np.median(res.F @ [0.85, 1]) < 1.001


@pytest.mark.slow
def test_minima_of_the_violation_show_the_way_to_the_next_basin():
    algorithm = VMM().setup(get_problem("c1dtlz1"), termination=("n_eval", 25_000), seed=3)
    while algorithm.has_next() and (algorithm.opt is None or not algorithm.opt[0].feas):
        algorithm.next()
    assert algorithm.opt[0].feas


@pytest.mark.slow
def test_refining_a_local_front_leaves_evolution_its_turn():
    res = minimize(get_problem("zdt4"), VMM(40), ("n_eval", 10_000), seed=2)
    # The best local front lies 0.12 or more above the true one.
    assert np.median(res.F[:, 1] - (1 - np.sqrt(res.F[:, 0]))) < 0.01


@pytest.mark.parametrize("name", ["flag", "failing", "RE23", "CRE21", "CRE25"])
@pytest.mark.slow
def test_no_worse_than_nsga2(name):
    problem = problem_of(name)
    runs = (minimize(problem, kind(), ("n_eval", 1000), seed=1) for kind in (VMM, NSGA2))
    ours, theirs = shares(*(scored(problem, res.opt) for res in runs))
    assert ours >= theirs - 0.005
