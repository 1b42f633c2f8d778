"""What the hybrid finds, and what it spends."""

import numpy as np
import pytest
from pymoo.core.termination import TerminateIfAny, Termination
from pymoo.indicators.igd import IGD
from pymoo.problems import get_problem
from pymoo.termination import get_termination
from pymoo.termination.default import DefaultMultiObjectiveTermination
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_vmm import VMM, evaluations, problems
from tests.hybrid.support import directions, evaluated, height, kinked, rippled, run, statuses
from tests.support import (
    Plain,
    converged,
    is_non_dominated,
    kkt_residuals,
    off_segment,
    random_smooth,
    two_bowls,
)


class MaximumCost(Termination):
    def __init__(self, limit):
        super().__init__()
        self.limit = limit

    def _update(self, algorithm):
        return algorithm.cost / self.limit


def test_by_default_it_ends_with_an_even_converged_front():
    problem = Plain(rippled, 5)
    res = run(problem, None)
    assert res.success and len(res.F) == 20 and height(res.F) < 1e-6
    assert np.allclose(np.sort(res.F[:, 0]), np.linspace(0, 4, 20), atol=0.2 * 4 / 19)
    assert res.algorithm.evaluator.n_eval == len(evaluated(problem)) < 6000
    assert res.algorithm.cost == len(evaluated(problem)) + 2 * res.algorithm.n_jac


@pytest.mark.slow
def test_zdt4_reaches_the_global_front():
    problem = get_problem("zdt4")
    res = run(problem, MaximumCost(12_000), ref_dirs=directions(40))
    # 40 evenly spaced points score 0.0093, and the best local front 0.12.
    assert IGD(problem.pareto_front(1000), zero_to_one=True)(res.F) < 0.012


@pytest.mark.slow
def test_an_objective_that_is_flat_nearly_everywhere_is_not_lost():
    weights = get_reference_directions("das-dennis", 3, n_partitions=12)
    res = run(get_problem("dtlz4"), ("n_eval", 10_000), ref_dirs=weights)
    assert res.F.max(axis=0).min() > 0.99 and np.mean(res.F.min(axis=1) > 0.05) > 0.5


@pytest.mark.slow
def test_dtlz1_is_covered_as_well_as_by_the_directions_themselves():
    weights = get_reference_directions("das-dennis", 3, n_partitions=6)
    res = run(get_problem("dtlz1"), MaximumCost(10_000), ref_dirs=weights)
    igd = IGD(0.5 * get_reference_directions("das-dennis", 3, n_partitions=40))
    assert np.allclose(res.F.sum(axis=1), 0.5, atol=1e-3)
    assert igd(res.F) < igd(0.5 * weights)


@pytest.mark.slow
def test_the_narrow_valley_of_deb_is_found():
    res = run(problems.get_problem("deb"), MaximumCost(12_000), ref_dirs=directions(100))
    assert np.allclose(res.X[:, 1], 0.2, atol=1e-3)


@pytest.mark.slow
def test_slow_descents_on_a_smooth_problem_may_finish():
    rng = np.random.default_rng(0)
    roots = np.geomspace(1, 100, 25) * np.linalg.qr(rng.normal(size=(2, 25, 25)))[0]

    def bowls(x):
        return [np.sum(((x - c) @ root) ** 2, axis=1) for c, root in enumerate(roots)]

    res = run(Plain(bowls, 25), ("n_eval", 6000))
    assert (res.F.min(axis=0) < 1e-4 * res.F.max(axis=0)).all()
    assert len(converged(res)) >= 18


@pytest.mark.filterwarnings("ignore:HybridMOEAD")
@pytest.mark.parametrize("function", [rippled, kinked])
@pytest.mark.slow
def test_no_point_that_was_evaluated_beats_the_front_at_any_time(function):
    problem, fronts = Plain(function, 4), []

    def note(algorithm):
        fronts.append((len(evaluated(problem)), algorithm.opt.get("F")))

    run(problem, ("n_eval", 1200), callback=note)
    # The checks of the gradient evaluate a few points that the search never sees.
    seen = np.column_stack(function(evaluated(problem)))
    for count, F in fronts[3::3]:
        assert (F[:, None] - seen[:count]).min(axis=2).max() < 1e-3
    assert (fronts[-1][1].min(axis=0) < seen.min(axis=0) + 0.02).all()


@pytest.mark.slow
def test_units_do_not_matter():
    def scaled(x):
        first, second = rippled((x - 5e3) / 1e3)
        return [1e6 * first - 3e7, 1e-5 * second]

    res = run(Plain(scaled, 3, 3e3, 7e3), ("n_eval", 2000))
    F = (res.F + np.array([3e7, 0])) / [1e6, 1e-5]
    assert height(F) < 1e-5
    assert np.allclose(np.sort(F[:, 0]), np.linspace(0, 4, 20), atol=0.2 * 4 / 19)


@pytest.mark.slow
def test_costly_gradients_get_less():
    # Which basins a run meets turns on the processor's rounding, so one seed would prove nothing.
    vmm, evolved, heights = VMM(gradient="finite", surrogate=False), [], []
    for seed in (1, 2, 3):
        res = run(Plain(rippled, 5), MaximumCost(3000), seed, vmm=vmm)
        assert res.algorithm.gradient_source == "finite" and res.algorithm.n_jac == 0
        evolved.append(np.sum(evaluations(res).get("vmm_source") == "evolution"))
        heights.append(height(res.F))
    assert np.median(evolved) > 1500 and np.median(heights) < 0.02


@pytest.mark.slow
def test_useless_gradients_get_less():
    def terraced(x):
        """`kinked`, but the slope of each terrace points away from the front."""
        d = 200 * np.abs(x[:, 1:] - 0.3)
        g = np.sum(1.1 * np.floor(d) + 0.1 - 0.1 * d, axis=1) / 200
        return [2 + x[:, 0] + g, 2 - x[:, 0] + g]

    counts = []
    rough = run(
        Plain(terraced, 8), MaximumCost(8000), callback=lambda a: counts.append((a.cost, a.n_jac))
    )
    # Once they have failed, descents take a small share of the remaining 5,500.
    assert 3 * np.ptp([n_jac for cost, n_jac in counts if cost > 2500]) < 0.15 * 5500
    assert height(rough.F) < 0.02


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize("limit", [20, 21, 75, 130, 333])
def test_a_limit_on_evaluations_holds(limit, gradient):
    problem = Plain(rippled, 4)
    res = run(problem, ("n_eval", limit), vmm=VMM(gradient=gradient))
    assert res.algorithm.evaluator.n_eval == len(evaluated(problem)) == limit
    assert is_non_dominated(res.F)


@pytest.mark.parametrize(
    "termination",
    [
        ("n_gen", 60),
        MaximumCost(2000),
        TerminateIfAny(get_termination("n_gen", 60), get_termination("time", 1000)),
        DefaultMultiObjectiveTermination(n_max_gen=80),
    ],
)
@pytest.mark.slow
def test_the_front_is_polished_before_a_termination_strikes(termination):
    res = run(Plain(two_bowls, 6), termination)
    assert len(converged(res)) == 20 and off_segment(res.X).max() < 1e-3
    assert (res.F.min(axis=0) < 1e-3).all()


def test_feasible_points_come_first():
    # A thousandth of the box is feasible, and it misses the free front.
    def ball(x):
        return [np.sum((x - [1.0, -1.0, 0.0]) ** 2, axis=1) - 0.25**2]

    problem = Plain(two_bowls, 3, G=ball, n_ieq=1)
    res = run(problem, ("n_eval", 1000))
    assert len(res.F) == 20 and (res.G <= 0).all() and (res.G > -1e-4).all()
    least = (np.sqrt([2, 5]) - 0.25) ** 2
    assert np.allclose(res.F.min(axis=0), least, atol=1e-3)


def test_an_equality_holds():
    problem = Plain(two_bowls, 3, H=lambda x: [x[:, 0] - x[:, 1] - 1], n_eq=1)
    res = run(problem, ("n_eval", 1000))
    assert len(res.F) == 20 and np.abs(res.H).max() <= 1e-4
    assert np.allclose(res.F.min(axis=0), 0.5, atol=1e-3)


def test_an_infeasible_problem_says_so():
    problem = Plain(two_bowls, 2, G=lambda x: [1 + (x[:, 0] - 0.5) ** 2], n_ieq=1)
    with pytest.warns(UserWarning, match=r"No feasible point was found \(least violation 1\)"):
        res = run(problem, None)
    assert res.F is None and statuses(res) == {"infeasible"}


@pytest.mark.parametrize(
    ("seed", "n_var", "n_obj", "n_ieq"),
    [(0, 2, 2, 0), (1, 6, 2, 2), (2, 4, 3, 0), (3, 5, 3, 1), (4, 2, 4, 0), (5, 9, 2, 0)],
)
@pytest.mark.slow
def test_random_smooth_problems(seed, n_var, n_obj, n_ieq):
    problem = random_smooth(seed, n_var, n_obj, n_ieq)
    weights = get_reference_directions("das-dennis", n_obj, n_partitions={2: 14}.get(n_obj, 3))
    res = run(problem, ("n_eval", 1500), seed, weights)
    X = evaluated(problem)
    assert ((problem.xl <= X) & (problem.xu >= X)).all()
    assert is_non_dominated(res.F) and (res.G <= 0).all()
    assert len(converged(res)) >= 0.7 * len(weights)
    assert kkt_residuals(problem, converged(res).get("X")).max() < 1e-2
