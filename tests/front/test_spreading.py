"""The whole front: its quality, its cost, and shapes that are no simplex."""

import numpy as np
import pytest
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

from benchmarks.suite import CASES, Rescaled, hypervolumes, igd, peer
from pymoo_vmm import VMM
from tests.support import Plain, converged, is_non_dominated, two_bowls


def solve(name, **options):
    case = CASES[name]
    return minimize(case.problem(), VMM(**{"pop_size": case.pop_size} | options), seed=1)


@pytest.mark.parametrize(
    ("name", "n_starts", "most_igd", "most_evaluations"),
    [
        ("jos1-100", None, 0.0043, 1000),
        ("jos1-1000", None, 0.0043, 1000),
        ("zdt1", None, 0.0040, 650),
        ("zdt2", None, 0.0040, 650),
        ("zdt1", 10, 0.0040, 600),
        ("zdt1-1000", 10, 0.0040, 600),
        ("zdt2-1000", 10, 0.0040, 600),
        ("zdt3", None, 0.0034, 5000),
        ("zdt6", None, 0.0050, 5000),
        ("dtlz2", None, 0.055, 1200),
    ],
)
def test_quality_and_cost(name, n_starts, most_igd, most_evaluations):
    res = solve(name, n_starts=n_starts)
    assert igd(res.F, CASES[name].front()) <= most_igd
    assert res.algorithm.evaluator.n_eval <= most_evaluations
    assert len(res.F) == CASES[name].pop_size and is_non_dominated(res.F)
    assert len(converged(res)) >= 0.95 * len(res.F)


@pytest.mark.parametrize(
    "name", ["pnr", "wit0", "wit1", "fonseca", "dtlz5", "dtlz7", "convex-dtlz2", "inverted-dtlz2"]
)
@pytest.mark.slow
def test_other_shapes_are_covered_as_well_as_by_a_subset_of_the_true_front(name):
    front, res = CASES[name].front(), solve(name)
    # Greedy farthest points from the true front: a good placement that shares no code with ours.
    P = front / np.ptp(front, axis=0)
    picks, gap = [], np.full(len(P), np.inf)
    for _ in range(100):
        picks.append(gap.argmax())
        gap = np.minimum(gap, np.linalg.norm(P - P[picks[-1]], axis=1))
    assert igd(res.F, front) < 1.15 * igd(front[picks], front)
    assert len(converged(res)) >= 95


@pytest.mark.parametrize("name", ["four-bar-truss", "crashworthiness", "rocket-injector"])
def test_design_problems_beat_a_short_run_of_nsga2(name):
    theirs = minimize(CASES[name].problem(), peer(CASES[name]), ("n_eval", 5000), seed=1)
    ours, theirs = hypervolumes(solve(name).F, theirs.F)
    assert ours >= theirs


@pytest.mark.parametrize("n_obj", [4, 10])
@pytest.mark.slow
def test_many_objectives(n_obj):
    res = minimize(get_problem("dtlz2", n_var=n_obj + 4, n_obj=n_obj), VMM(50), seed=1)
    assert len(res.F) == 50 and res.F.max(axis=0).min() > 0.9
    np.testing.assert_allclose(np.linalg.norm(res.F, axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("name", ["zdt1", "zdt3", "dtlz2"])
@pytest.mark.parametrize("pop_size", [1, 2, 5, 300])
@pytest.mark.slow
def test_any_pop_size(name, pop_size):
    res = solve(name, pop_size=pop_size)
    assert len(res.F) == pop_size
    n_obj = res.problem.n_obj
    np.testing.assert_allclose(res.X[:, n_obj - 1 :], 0.5 * (name == "dtlz2"), atol=1e-3)


@pytest.mark.parametrize("seed", [3, 5, 12])
@pytest.mark.slow
def test_the_edge_of_a_surface_is_as_accurate_as_its_middle(seed):
    F = minimize(get_problem("dtlz2"), VMM(300), seed=seed).F
    assert (F.min(axis=1) < 1e-12).sum() >= 3
    np.testing.assert_allclose(np.linalg.norm(F, axis=1), 1, atol=1e-6, rtol=0)


@pytest.mark.parametrize("seed", [6, 7, 14])
def test_many_branches_and_an_infinite_slope_leave_no_false_gap(seed):
    F = minimize(get_problem("zdt6"), VMM(), seed=seed).F
    np.testing.assert_allclose(F[:, 1], 1 - F[:, 0] ** 2, atol=1e-9)
    assert np.diff(np.sort(F[:, 0])).max() < 0.02


def test_two_points_are_the_ends():
    res = minimize(Plain(two_bowls, 3), VMM(2), seed=1)
    np.testing.assert_allclose(res.F, [[0, 3], [3, 0]], atol=1e-2)


@pytest.mark.parametrize("name", ["zdt1", "dtlz2"])
@pytest.mark.parametrize("change", ["factors", "offsets", "widths"])
@pytest.mark.slow
def test_units_do_not_matter(name, change):
    base, front = CASES[name].problem(), CASES[name].front()
    amounts = {
        "factors": np.resize([1e-6, 1e6], base.n_obj),
        "offsets": 1e6 * np.eye(base.n_obj)[0],
        "widths": np.geomspace(1e-3, 1e4, base.n_var),
    }
    problem = Rescaled(base, **{change: amounts[change]})
    F = minimize(problem, VMM(CASES[name].pop_size), seed=1).F
    assert igd(problem.original_f(F), front) == pytest.approx(igd(solve(name).F, front), rel=0.1)


@pytest.mark.parametrize(("name", "n_obj"), [("zdt1", 2), ("zdt2", 2), ("dtlz2", 3)])
def test_point_i_lies_along_direction_i(name, n_obj):
    directions = get_reference_directions("das-dennis", n_obj, n_partitions=8)
    directions = np.random.default_rng(0).permutation(directions)
    F = minimize(get_problem(name), VMM(ref_dirs=directions), seed=1).pop.get("F")
    np.testing.assert_allclose(F / F.sum(axis=1, keepdims=True), directions, atol=5e-3)


@pytest.mark.parametrize("seed", [1, 2, 5])
@pytest.mark.slow
def test_a_front_that_hides_behind_plateaus_is_covered(seed):
    F = minimize(get_problem("dtlz4"), VMM(30), ("n_eval", 4000), seed=seed).F
    assert len(F) == 30 and F.max(axis=0).min() > 0.99 and (F.min(axis=1) > 0.05).sum() >= 8


def test_the_best_point_in_each_objective_is_kept():
    centres = np.array([[0, 0], [1, 0], [0, 1]])
    problem = Plain(lambda x: [np.sum((x - c) ** 2, axis=1) for c in centres], 2, n_obj=3)
    assert minimize(problem, VMM(30), seed=1).F.min(axis=0).max() < 1e-4


def test_finite_differences_cover_the_front_too():
    res = minimize(get_problem("zdt1", n_var=6), VMM(gradient="finite", n_starts=10), seed=1)
    assert igd(res.F, CASES["zdt1"].front()) < 0.004 and len(converged(res)) >= 95


@pytest.mark.slow
def test_the_front_so_far_improves_with_the_budget():
    front = CASES["zdt3"].front()
    runs = [minimize(get_problem("zdt3"), VMM(), ("n_eval", n), seed=1) for n in (100, 400, 9000)]
    assert all(is_non_dominated(res.F) for res in runs)
    assert np.all(np.diff([igd(res.F, front) for res in runs]) < 0)


@pytest.mark.slow
def test_local_fronts_that_the_last_refinement_finds_call_off_the_end():
    res = minimize(get_problem("zdt4"), VMM(), seed=1)
    assert len(res.F) == 100 and np.abs(res.X[:, 1:]).max() < 1e-3


@pytest.mark.parametrize("name", ["zdt4", "dtlz1"])
@pytest.mark.slow
def test_multimodal_problems_end_by_themselves_on_the_global_front(name):
    res = minimize(get_problem(name, n_var=5), VMM(20), seed=1)
    assert res.algorithm.evaluator.n_eval < 15_000 and "local fronts" in res.message
    np.testing.assert_allclose(res.X[:, res.problem.n_obj - 1 :], 0.5 * (name != "zdt4"), atol=1e-3)
