"""VMM as a pymoo algorithm: options, results, terminations and pymoo's services."""

import copy
import random
import subprocess
import sys

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.indicators.hv import HV
from pymoo.operators.sampling.lhs import LHS
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.static import StaticProblem
from pymoo.termination.default import DefaultMultiObjectiveTermination
from pymoo.util.archive import MultiObjectiveArchive

from pymoo_vmm import VMM
from tests.support import Plain, is_non_dominated, off_segment, random_smooth, two_bowls


def bowls(n_var=3, **kwargs):
    return Plain(two_bowls, n_var, **kwargs)


def bowls_jacobian(X):
    return np.stack([2 * X, 2 * (X - 1)], axis=1)


def test_result_has_the_documented_fields():
    problem = bowls()
    res = minimize(problem, VMM(pop_size=20), seed=1)
    assert res.X.shape == (20, 3) and is_non_dominated(res.F) and res.success
    np.testing.assert_allclose(res.F, np.column_stack(two_bowls(res.X)), rtol=1e-14)
    assert list(res.pop.get("status")) == ["converged"] * 20
    theta, weights = res.pop.get("theta", "weights")
    assert ((theta <= 0) & (theta > -1e-8)).all()
    # λ₁ ∇f₁ + λ₂ ∇f₂ = 0 at x = (t, t, t) means λ₂ = t.
    np.testing.assert_allclose(weights[:, 1], res.pop.get("X")[:, 0], atol=1e-3)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert (res.pop.get("n_trials") >= res.pop.get("n_steps")).all()
    assert res.algorithm.gradient_source == "autograd"
    assert 0 < res.algorithm.n_jac <= res.algorithm.evaluator.n_eval
    assert HV(ref_point=np.array([3.0, 3.0]))(res.F) > 0.97 * 7.5


@pytest.mark.parametrize("gradient", ["auto", "finite", bowls_jacobian])
@pytest.mark.parametrize("spread", [True, False])
def test_every_evaluation_is_counted_and_inside_the_bounds(gradient, spread):
    seen = []

    def counted(x):
        seen.append(len(x))
        return two_bowls(x)

    problem = Plain(counted, 3, xl=0.25, xu=2.0)
    res = minimize(problem, VMM(10, gradient=gradient, spread=spread), seed=1)
    assert res.algorithm.evaluator.n_eval == sum(seen)
    points = np.vstack(problem.calls)
    assert points.min() >= 0.25 and points.max() <= 2
    assert off_segment(res.X).max() < 1e-3


def test_seed_repeats_and_leaves_global_state_alone():
    before = np.random.get_state()[1].copy(), random.getstate()  # noqa: NPY002
    first, again, other = (
        minimize(get_problem("dtlz2"), VMM(12), seed=seed).X for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert np.array_equal(before[0], np.random.get_state()[1])  # noqa: NPY002
    assert before[1] == random.getstate()
    assert np.array_equal(first, minimize(get_problem("dtlz2"), VMM(12, seed=1)).X)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, lambda X: Population.new(X=X)])
def test_row_i_is_start_i(form):
    X0 = np.array([[0.9, 0.9, 0.9], [2.0, -1.0, 0.0], [0.1, 0.1, 0.1]])
    given = form(X0)
    res = minimize(bowls(), VMM(x0=given, spread=False))
    np.testing.assert_array_equal(res.pop.get("X")[[0, 2]], X0[[0, 2]])
    assert len(res.pop) == 3 and list(res.pop.get("n_steps") > 0) == [False, True, False]


def test_one_point_is_spread_into_a_front():
    res = minimize(bowls(), VMM(20, x0=[2, -1, 0]))
    assert len(res.F) == 20 and res.F.min(axis=0).max() < 1e-4


@pytest.mark.parametrize("sampling", [LHS(), FloatRandomSampling()])
def test_pymoo_samplings(sampling):
    first, again = (
        minimize(bowls(), VMM(7, sampling=sampling, spread=False), seed=3) for _ in "12"
    )
    assert len(first.pop) == 7 and np.array_equal(first.X, again.X)


@pytest.mark.parametrize("budget", [1, 45, 130])
def test_pure_descent_overshoots_a_budget_by_one_round_at_most(budget):
    res = minimize(get_problem("zdt3"), VMM(30, spread=False), ("n_eval", budget), seed=1)
    checks = 30
    assert res.algorithm.evaluator.n_eval <= max(budget + 30, 30 + checks)
    assert len(res.F) and is_non_dominated(res.F)


def test_a_budget_holds_for_finite_differences():
    res = minimize(bowls(50), VMM(20, gradient="finite"), ("n_eval", 500), seed=1)
    assert res.algorithm.evaluator.n_eval <= 500 and len(res.F)


def test_a_run_that_is_cut_short_says_so():
    res = minimize(get_problem("zdt1"), VMM(10), ("n_gen", 2), seed=1, save_history=True)
    assert len(res.history) == 2 and not res.success
    assert "interrupted" in res.pop.get("status") and "raise the budget" in res.message


@pytest.mark.parametrize(
    "termination",
    [("n_eval", 10**9), ("n_gen", 10**9), ("time", "10:00:00"), DefaultMultiObjectiveTermination()],
)
def test_a_generous_termination_changes_nothing(termination):
    alone = minimize(bowls(), VMM(10), seed=1)
    assert np.array_equal(alone.X, minimize(bowls(), VMM(10), termination, seed=1).X)


def test_max_iter_ends_a_start():
    with pytest.warns(UserWarning, match="max_iter"):
        res = minimize(random_smooth(0, 8, 2), VMM(6, spread=False, max_iter=2), seed=1)
    assert set(res.pop.get("status")) == {"max_iter"} and set(res.pop.get("n_steps")) == {2}


def test_verbose(capsys):
    class Offline(Plain):
        def pareto_front(self, *args, **kwargs):
            raise AssertionError("The front may need a download.")

    res = minimize(Offline(two_bowls, 3), VMM(10), seed=1, verbose=True)
    lines = capsys.readouterr().out.splitlines()
    header, last = ([cell.strip() for cell in line.split("|", 7)] for line in (lines[1], lines[-1]))
    row = dict(zip(header, last, strict=True))
    assert (row["n_live"], row["n_converged"]) == ("0", "10")
    assert int(row["n_eval"]) == res.algorithm.evaluator.n_eval
    assert float(row["max |theta|"]) < 1e-8


def test_a_progress_bar_changes_nothing():
    shown, plain = (minimize(bowls(), VMM(10), seed=1, progress=p) for p in (True, False))
    assert np.array_equal(shown.X, plain.X)


def test_callback_history_and_archive_see_every_round():
    seen = []
    res = minimize(
        bowls(),
        VMM(10, archive=MultiObjectiveArchive()),
        seed=1,
        callback=lambda algorithm: seen.append((algorithm.n_gen, algorithm.opt.get("F"))),
        save_history=True,
    )
    assert [n for n, _ in seen] == [h.n_gen for h in res.history] == list(range(1, len(seen) + 1))
    for (_, F), snapshot in zip(seen, res.history, strict=True):
        assert np.array_equal(F, snapshot.opt.get("F"))
    counts = [snapshot.evaluator.n_eval for snapshot in res.history]
    assert counts == sorted(set(counts)) and counts[-1] == res.algorithm.evaluator.n_eval
    assert len(res.archive) >= 10 and is_non_dominated(res.archive.get("F"))
    assert np.array_equal(res.X, minimize(bowls(), VMM(10), seed=1).X)


def test_a_callback_can_end_the_run():
    res = minimize(bowls(), VMM(10), seed=1, callback=lambda a: a.termination.terminate())
    assert res.algorithm.n_gen <= 3 and len(res.F)


def test_extra_outputs_reach_the_population():
    class Labelled(Plain):
        def _evaluate(self, x, out, *args, **kwargs):
            super()._evaluate(x, out)
            out["mass"] = x.sum(axis=1)

    res = minimize(Labelled(two_bowls, 3), VMM(10), seed=1)
    np.testing.assert_allclose(res.opt.get("mass"), res.X.sum(axis=1))


def test_ask_and_tell_equals_minimize():
    problem, algorithm = bowls(), VMM(10).setup(bowls(), seed=1)
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm.evaluator.eval(problem, pop)
        algorithm.tell(infills=pop)
    np.testing.assert_allclose(algorithm.result().X, minimize(problem, VMM(10), seed=1).X)


@pytest.mark.parametrize("with_jacobian", [True, False])
def test_values_computed_outside(with_jacobian):
    shell = Problem(n_var=3, n_obj=2, xl=-2.0, xu=2.0)
    algorithm, told = VMM(10).setup(shell, seed=1), 0
    while algorithm.has_next():
        pop = algorithm.ask()
        X = pop.get("X")
        Evaluator().eval(StaticProblem(shell, F=np.column_stack(two_bowls(X))), pop)
        if with_jacobian:
            pop.set("dF", bowls_jacobian(X))
        algorithm.tell(infills=pop)
        told += len(X)
    res = algorithm.result()
    assert res.success and len(res.X) == 10 and off_segment(res.X).max() < 1e-3
    assert algorithm.evaluator.n_eval == told
    assert algorithm.gradient_source == ("analytic" if with_jacobian else "finite")


def test_tell_needs_points_and_their_values():
    algorithm = VMM(5).setup(bowls(), seed=1)
    pop = algorithm.ask()
    with pytest.raises(ValueError, match=r"value.* of F"):
        algorithm.tell(infills=pop)
    with pytest.raises(ValueError, match="evaluated points"):
        algorithm.tell()


def test_the_algorithm_can_be_used_again():
    algorithm = VMM(10, x0=np.array([[2.0, -1.0, 0.0]]))
    before = copy.deepcopy(algorithm.x0)
    first, again = (minimize(bowls(), algorithm, seed=1) for _ in "12")
    assert np.array_equal(first.X, again.X) and np.array_equal(before, algorithm.x0)


def test_scatter_takes_the_result():
    pytest.importorskip("matplotlib").use("Agg")
    from pymoo.visualization.scatter import Scatter

    res = minimize(bowls(), VMM(10), seed=1)
    drawn = Scatter().add(res.F).do()
    assert np.array_equal(drawn.ax.collections[0].get_offsets(), res.F)


@pytest.mark.parametrize("name", ["zdt1", "zdt3", "dtlz2", "tnk", "welded_beam"])
def test_polishing_makes_no_objective_worse(name):
    problem = get_problem(name)
    rough = minimize(problem, NSGA2(20), ("n_gen", 25), seed=1)
    res = minimize(problem, VMM(x0=rough.X, spread=False, line_search="armijo"))
    assert (res.pop.get("F") <= rough.F).all() and res.pop.get("feas").all()
    assert (res.pop.get("F") < rough.F).any(axis=1).mean() > 0.8
    assert np.mean(res.pop.get("status") == "converged") >= 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pop_size": 0}, "pop_size"),
        ({"pop_size": 2.5}, "pop_size"),
        ({"n_starts": -1}, "n_starts"),
        ({"max_iter": -1}, "max_iter"),
        ({"eps": 0}, "eps"),
        ({"eps": np.nan}, "eps"),
        ({"sigma": 1}, "sigma"),
        ({"gamma": 0}, "gamma"),
        ({"metric": "newton"}, "'lbfgs'"),
        ({"metric": object()}, "initial, apply and update"),
        ({"line_search": "wolfe"}, "'armijo'"),
        ({"dual": "cvx"}, "'frank-wolfe'"),
        ({"gradient": "tensorflow"}, "'finite'"),
        ({"spread": "no"}, "spread"),
        ({"executor": 4}, "Executor"),
        ({"sampling": "lhs"}, "Sampling"),
        ({"ref_dirs": [[1, -1]]}, "non-negative"),
        ({"ref_dirs": [[1, 1]], "spread": False}, "spread=True"),
    ],
)
def test_impossible_options_raise(options, message):
    with pytest.raises(ValueError, match=message):
        VMM(**options)


def test_unknown_options_raise_with_a_hint():
    with pytest.raises(TypeError, match="Did you mean 'pop_size'"):
        VMM(popsize=10)
    with pytest.raises(TypeError, match="Did you mean 'verbose'"):
        minimize(bowls(), VMM(), verbos=True)


def test_importing_loads_no_optional_package():
    optional = {"matplotlib", "jax", "dask", "distributed"}
    code = f"import sys, pymoo_vmm; print({optional} & set(sys.modules))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert printed.stdout.strip() == "set()", printed.stderr
