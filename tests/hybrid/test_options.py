"""MOEA/D's options, the configured VMM, and pymoo's ways to run an algorithm."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.sampling import Sampling
from pymoo.decomposition.pbi import PBI
from pymoo.operators.crossover.pcx import PCX
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UX
from pymoo.operators.mutation.pm import PM
from pymoo.optimize import minimize
from pymoo.problems.static import StaticProblem

from pymoo_vmm import VMM, HybridMOEAD, evaluations, seed_population
from pymoo_vmm.baselines import QNM
from tests.hybrid.support import directions, evaluated, height, rippled, run
from tests.support import Plain, converged, off_segment, two_bowls


def test_a_seed_repeats_a_run_and_another_does_not():
    first, second, other = (run(Plain(rippled, 3), ("n_eval", 300), seed) for seed in (1, 1, 2))
    assert np.array_equal(first.X, second.X) and not np.array_equal(first.X, other.X)


@pytest.mark.parametrize("chance", [0.0, 1.0])
def test_pymoos_operators_mate_neighbours(chance):
    spans, mutated = [], []

    class Crossover(SBX):
        def _do(self, problem, X, *args, **kwargs):
            spans.append(np.abs(X[0, :, 0] - X[1, :, 0]))
            return super()._do(problem, X, *args, **kwargs)

    class Mutation(PM):
        def _do(self, problem, X, *args, **kwargs):
            mutated.append(len(X))
            return super()._do(problem, X, *args, **kwargs)

    options = {"crossover": Crossover(), "mutation": Mutation(), "prob_neighbor_mating": chance}
    run(Plain(two_bowls, 1), n_neighbors=3, **options)
    # The 20 members span [0, 1].
    assert (np.concatenate(spans[-10:]).max() < 0.3) == bool(chance)
    assert sum(mutated) >= sum(map(len, spans)) > 150


@pytest.mark.parametrize(
    "options",
    [
        {"crossover": UX()},
        {"crossover": PCX(), "n_neighbors": 1},
        {"decomposition": PBI(), "n_neighbors": 500},
        {"n_offsprings": 3},
        {"n_offsprings": 50},
        {"vmm": VMM(metric="lbfgs", line_search="armijo", n_starts=30)},
        {"vmm": VMM(spread=False, metric="diagonal")},
    ],
)
@pytest.mark.slow
def test_other_options_reach_the_front(options):
    res = run(Plain(two_bowls, 3), ("n_eval", 600), **options)
    assert len(res.F) == 20 and off_segment(res.X).max() < 0.01


def test_a_generation_has_n_offsprings_points():
    problem = Plain(two_bowls, 2)
    run(problem, ("n_eval", 500), n_offsprings=37)
    assert [len(X) for X in problem.calls].count(37) >= 4


def test_a_repair_sees_the_first_population_and_all_offspring():
    class Positive(Repair):
        def _do(self, problem, X, **kwargs):
            return np.abs(X)

    problem = Plain(two_bowls, 2)
    run(problem, ("n_eval", 500), repair=Positive(), n_offsprings=37)
    generations = [problem.calls[0], *(X for X in problem.calls if len(X) == 37)]
    assert len(generations) > 4 and np.vstack(generations).min() >= 0


@pytest.mark.parametrize("count", [1, 20, 45])
@pytest.mark.parametrize("through_vmm", [False, True])
def test_given_points_are_in_the_first_population(count, through_vmm):
    problem, X = Plain(two_bowls, 2), np.random.default_rng(0).random((count, 2))
    run(problem, ("n_gen", 2), **({"vmm": VMM(x0=X)} if through_vmm else {"sampling": X}))
    assert len(problem.calls[0]) == max(count, 20) and np.array_equal(problem.calls[0][:count], X)


def test_a_sampling_or_seeds_make_the_first_population():
    class Same(Sampling):
        def _do(self, problem, n_samples, **kwargs):
            return np.full((n_samples, 2), -1.5)

    problem = Plain(two_bowls, 2)
    res = run(problem, ("n_eval", 500), sampling=Same())
    assert (problem.calls[0][0] == -1.5).all() and len(converged(res)) == 20
    again = run(problem, ("n_gen", 1), sampling=seed_population(res, directions(), distinct=True))
    seeds = evaluations(again)[:20]
    assert np.array_equal(np.sort(seeds.get("F"), axis=0), np.sort(res.F, axis=0))
    assert again.algorithm.evaluator.n_eval == len(evaluations(again)) - 20


@pytest.mark.parametrize(("spacing", "weights"), [("auto", (0.7, 0.9)), ("directions", (0.1, 0.9))])
@pytest.mark.parametrize("seed", [1, 2, 10])
@pytest.mark.slow
def test_row_i_serves_direction_i(spacing, weights, seed):
    w = np.linspace(*weights, 5)
    res = run(
        Plain(rippled, 2), ("n_eval", 2000), seed, np.column_stack([w, 1 - w]), spacing=spacing
    )
    # Tchebicheff's optimum on the line f₁ + f₂ = 4 has w f₁ = (1 − w) f₂.
    assert np.allclose(res.pop.get("F")[:, 0], 4 * (1 - w), atol=0.03)
    assert res.success


def test_the_gradient_function_of_the_vmm_is_used():
    counts = []

    def gradient(X):
        counts.append(len(X))
        return np.stack([2 * X, 2 * (X - 1)], axis=1)

    res = run(Plain(two_bowls, 3), ("n_eval", 500), vmm=VMM(gradient=gradient))
    assert res.success and sum(counts) == res.algorithm.n_jac > 0


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.slow
def test_an_executor_gives_the_serial_result(gradient):
    class Counting(ThreadPoolExecutor):
        n_tasks = 0

        def submit(self, *args, **kwargs):
            self.n_tasks += 1
            return super().submit(*args, **kwargs)

    serial = run(Plain(rippled, 3), ("n_eval", 400), vmm=VMM(gradient=gradient))
    with Counting(2) as executor:
        vmm = VMM(gradient=gradient, executor=executor)
        res = run(Plain(rippled, 3), ("n_eval", 400), vmm=vmm)
    assert executor.n_tasks >= res.algorithm.n_gen - 1 and np.array_equal(res.X, serial.X)


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.slow
def test_ask_and_tell_give_the_result_of_minimize(gradient):
    problem, termination, vmm = Plain(rippled, 3), ("n_gen", 100), VMM(gradient=gradient)
    algorithm = HybridMOEAD(directions(), vmm=vmm).setup(problem, termination=termination, seed=1)
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm.evaluator.eval(problem, pop)
        algorithm.tell(infills=pop)
    if gradient == "finite":
        assert np.allclose(algorithm.result().X, run(Plain(rippled, 3), termination, vmm=vmm).X)
    else:
        # A trace is one more evaluation of a told point, so the budget is divided otherwise.
        assert height(algorithm.result().F) < 1e-6
        # A point serves a target that is within 15% of the spacing.
        even, spacing = np.linspace(0, 4, 20, retstep=True)
        assert np.allclose(np.sort(algorithm.result().F[:, 0]), even, atol=0.15 * spacing)
    assert algorithm.evaluator.n_eval == len(evaluated(problem))


@pytest.mark.parametrize("with_slopes", [False, True])
@pytest.mark.slow
def test_ask_and_tell_work_without_an_evaluate(with_slopes):
    problem, told = Problem(n_var=3, n_obj=2, xl=-2.0, xu=2.0), 0
    algorithm = HybridMOEAD(directions()).setup(problem, termination=("n_eval", 2500), seed=1)
    while algorithm.has_next():
        pop = algorithm.ask()
        X = pop.get("X")
        Evaluator().eval(StaticProblem(problem, F=np.column_stack(two_bowls(X))), pop)
        if with_slopes:
            pop.set("dF", np.stack([2 * X, 2 * (X - 1)], axis=1))
        algorithm.tell(infills=pop)
        told += len(X)
    res = algorithm.result()
    assert algorithm.gradient_source == ("analytic" if with_slopes else "finite")
    assert algorithm.evaluator.n_eval == told == 2500
    assert res.success and off_segment(res.X).max() < 1e-3


def test_one_history_and_one_output(capsys):
    algorithm = HybridMOEAD(directions())
    res = minimize(
        Plain(rippled, 2), algorithm, ("n_eval", 400), seed=1, verbose=True, save_history=True
    )
    # Being watched changes nothing.
    assert np.array_equal(res.X, run(Plain(rippled, 2), ("n_eval", 400)).X)
    assert [step.n_gen for step in res.history] == list(range(1, len(res.history) + 1))
    assert (np.diff([step.cost for step in res.history]) > 0).all()
    assert height(res.history[-1].opt.get("F")) < height(res.history[0].opt.get("F"))
    assert len(capsys.readouterr().out.splitlines()) == len(res.history) + 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ref_dirs": [0.2, 0.3, 0.5]}, "3 columns"),
        ({"ref_dirs": None}, "one row of numbers"),
        ({"ref_dirs": [[0.5, -0.5]]}, "non-negative"),
        ({"ref_dirs": [[0, 0]]}, "not all zero"),
        ({"ref_dirs": [[np.nan, 1]]}, "finite"),
        ({"ref_dirs": np.eye(3)}, "3 columns, but the problem has n_obj=2"),
        ({"n_neighbors": 0}, "n_neighbors must be"),
        ({"n_offsprings": 2.5}, "n_offsprings must be"),
        ({"prob_neighbor_mating": 1.5}, "from 0 to 1"),
        ({"spacing": "wide"}, "spacing must be"),
        ({"crossover": SBX}, r"such as SBX\(\)"),
        ({"decomposition": "pbi"}, r"such as PBI\(\)"),
        ({"vmm": VMM.paper()}, "keep to the bounds"),
        ({"vmm": QNM()}, "not a baseline"),
        ({"vmm": VMM(ref_dirs=np.eye(2))}, "to HybridMOEAD alone"),
        ({"vmm": VMM(x0=[0, 0]), "sampling": [[0, 0]]}, "not to both"),
        ({"sampling": [[0, 0, 0]]}, "n_var=2"),
        ({"sampling": [[0, np.nan]]}, "must be finite"),
        ({"sampling": [[0, 3]]}, "outside the bounds"),
    ],
)
def test_bad_options_are_named_before_any_evaluation(options, message):
    problem = Plain(two_bowls, 2)
    with pytest.raises(ValueError, match=message):
        minimize(problem, HybridMOEAD(**({"ref_dirs": directions()} | options)))
    assert not problem.calls


def test_an_unknown_option_is_not_dropped():
    with pytest.raises(TypeError, match="Did you mean 'n_neighbors'"):
        HybridMOEAD(directions(), n_neighbours=5)
