"""Faulty, degenerate and ill-posed problems."""

import signal

import numpy as np
import pytest
from pymoo.core.problem import Problem

from pymoo_vmm import VMM, HybridMOEAD
from tests.hybrid.support import directions, evaluated, height, kinked, rippled, run, statuses
from tests.support import Plain, converged, is_non_dominated, off_segment, random_smooth, two_bowls

FINITE = VMM(gradient="finite")


class Holed(Problem):
    """`two_bowls` with its own derivatives; one output is `bad` wherever x₁ > 0.6."""

    def __init__(self, name, bad):
        super().__init__(n_var=2, n_obj=2, n_ieq_constr=1, xl=-2.0, xu=2.0)
        self.spoiled, self.bad = name, bad

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"], out["dF"] = np.column_stack(two_bowls(x)), np.stack([2 * x, 2 * x - 2], axis=1)
        out["G"], out["dG"] = x[:, :1] - 5, np.tile([1.0, 0.0], (len(x), 1, 1))
        out[self.spoiled][x[:, 0] > 0.6, 0] = self.bad


@pytest.mark.filterwarnings("ignore:HybridMOEAD")
@pytest.mark.parametrize(
    ("name", "bad"),
    [("F", np.nan), ("F", np.inf), ("F", -np.inf), ("G", np.nan), ("G", -np.inf), ("dF", np.nan)],
)
def test_a_region_that_is_not_finite(name, bad):
    res = run(Holed(name, bad), ("n_eval", 1000))
    assert np.isfinite(res.F).all() and is_non_dominated(res.F) and len(res.F) >= 15
    assert res.F[:, 0].min() < 1e-3 and res.F[:, 1].min() < 0.33
    assert name == "dF" or res.X[:, 0].max() <= 0.6
    X = converged(res).get("X")
    assert len(X) >= 8 and X[:, 0].max() <= 0.6 and off_segment(X).max() < 1e-3


def test_a_first_population_that_fails_entirely_is_replaced():
    res = run(Holed("F", np.nan), sampling=np.full((20, 2), 1.5))
    assert len(converged(res)) >= 8


@pytest.mark.parametrize("edge", [1.2, -1.5])
@pytest.mark.parametrize("penalty", [1e30, 1e300])
def test_a_huge_penalty_does_not_set_the_scale(penalty, edge):
    def guarded(x):
        return [np.where(x[:, 2] > edge, penalty, f) for f in two_bowls(x[:, :2])]

    res = run(Plain(guarded, 3), ("n_eval", 1500))
    assert len(converged(res)) == 20 and off_segment(res.X[:, :2]).max() < 1e-3
    assert (res.F.min(axis=0) < 1e-3).all()


def test_if_everything_fails_the_message_says_why():
    problem = Plain(lambda x: [np.nan * x[:, 0], x[:, 0]], 2)
    with pytest.warns(UserWarning, match="NaN or inf") as caught:
        res = run(problem, None)
    assert res.F is None and statuses(res) == {"non_finite"} and len(caught) == 1
    assert len(evaluated(problem)) < 1500


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_simulator_that_raises_loses_no_finished_round(error):
    calls = []

    def flaky(x):
        calls.append(len(x))
        if len(calls) > 12 and len(calls) % 11 == 0:
            raise error("licence server is down")
        return rippled(x)

    algorithm = HybridMOEAD(directions())
    algorithm.setup(Plain(flaky, 3), termination=("n_gen", 50), seed=1)
    failures = 0
    while algorithm.has_next():
        try:
            algorithm.run()
        except error:
            failures += 1
            assert is_non_dominated(algorithm.result().F)
    assert failures >= 4
    assert np.array_equal(algorithm.result().X, run(Plain(rippled, 3), ("n_gen", 50)).X)


def test_ctrl_c_while_breeding_leaves_a_run_that_resumes():
    class Interrupting:
        count = 0

        def do(self):
            pass

        def __call__(self, problem, pop, **kwargs):
            self.count += 1
            if self.count == 5:
                signal.raise_signal(signal.SIGINT)
            return pop

    algorithm = HybridMOEAD(directions(), repair=Interrupting())
    algorithm.setup(Plain(rippled, 3), termination=("n_gen", 20), seed=1)
    with pytest.raises(KeyboardInterrupt):
        algorithm.run()
    assert np.array_equal(algorithm.run().X, run(Plain(rippled, 3), ("n_gen", 20)).X)


def test_an_unbounded_objective_ends_the_run():
    problem = Plain(lambda x: [x[:, 0] + x[:, 1] ** 2, x[:, 0] + (x[:, 1] - 1) ** 2], 2, None, None)
    with pytest.warns(UserWarning, match="ran off to infinity") as caught:
        res = run(problem, None, sampling=np.random.default_rng(0).normal(size=(20, 2)))
    assert "unbounded" in statuses(res) and "converged" not in statuses(res) and len(caught) == 1
    assert len(evaluated(problem)) < 2000


@pytest.mark.parametrize(
    ("function", "best"),
    [
        (lambda x: [0 * x[:, 0] + 3, 0 * x[:, 0]], [3, 0]),
        (lambda x: [two_bowls(x)[1], 0 * x[:, 0] + 7], [0, 7]),
        (lambda x: [two_bowls(x)[1]] * 2, [0, 0]),
    ],
    ids=["constant", "one constant", "identical"],
)
def test_a_front_that_is_one_point(function, best):
    problem = Plain(function, 3)
    res = run(problem, None)
    assert res.success and res.F.shape == (1, 2) and np.allclose(res.F, best, atol=1e-7)
    assert len(evaluated(problem)) < 3000


def test_noise_is_never_called_convergence():
    rng = np.random.default_rng(0)
    problem = Plain(lambda x: two_bowls(np.asarray(x)) + rng.normal(0, 0.01, (2, len(x))), 3)
    res = run(problem, None, vmm=FINITE)
    assert statuses(res) == {"stalled"} and "noise" in res.message
    assert off_segment(res.X).max() < 0.25
    assert len(evaluated(problem)) < 12_000


def test_kinks_end_the_run_on_the_front():
    problem = Plain(kinked, 4)
    res = run(problem, None)
    assert len(converged(res)) >= 18 and height(converged(res).get("F")) < 1e-4
    assert height(res.F) < 0.01 and len(res.F) == 20 and len(evaluated(problem)) < 8000


def test_one_objective():
    problem = Plain(lambda x: [sum(rippled(x)) + x[:, 0] ** 2], 3, n_obj=1)
    res = run(problem, None, ref_dirs=[[1.0]])
    assert res.success and np.allclose(res.X, [0, 0.3, 0.3], atol=1e-3)
    # Copies of the optimum soon fill the population, and must not displace the confirmed one.
    smooth = run(random_smooth(152, 6, 1), ("n_eval", 1500), ref_dirs=[[1.0]], vmm=FINITE)
    assert smooth.success


@pytest.mark.parametrize("count", [1, 2, 20])
def test_one_variable_and_few_directions(count):
    res = run(Plain(two_bowls, 1), ref_dirs=directions(count) if count > 1 else [[0.5, 0.5]])
    assert res.success and len(res.F) == count
    assert np.allclose([res.X.min(), res.X.max()], [0, 1] if count > 1 else 0.5, atol=0.03)


def test_all_variables_fixed():
    problem = Plain(two_bowls, 2, 0.5, 0.5)
    res = run(problem, None)
    assert res.success and res.F.tolist() == [[0.5, 0.5]] and len(evaluated(problem)) < 50


def test_some_variables_fixed():
    problem = Plain(two_bowls, 2, np.array([-2, 0.25]), np.array([2, 0.25]))
    res = run(problem)
    assert res.success and len(res.F) == 20 and (evaluated(problem)[:, 1] == 0.25).all()


def test_half_infinite_bounds_need_points_to_start_from():
    problem = Plain(two_bowls, 2, 0.2, np.inf)
    with pytest.raises(ValueError, match="no finite bounds"):
        run(problem)
    res = run(problem, sampling=np.random.default_rng(0).uniform(3, 5, (20, 2)))
    assert res.success and evaluated(problem).min() >= 0.2
    assert np.allclose([res.X.min(), res.X.max()], [0.2, 1], atol=0.02)


@pytest.mark.parametrize(
    ("xl", "xu", "message"),
    [(1.0, 0.0, "xl"), (np.array([0, np.nan]), 1.0, "NaN"), (None, None, "no finite bounds")],
)
def test_bad_bounds(xl, xu, message):
    problem = Plain(two_bowls, 2, xl, xu)
    with pytest.raises(ValueError, match=message):
        run(problem)
    assert not problem.calls


def test_outputs_of_the_wrong_shape():
    with pytest.raises(ValueError, match="n_obj"):
        run(Plain(two_bowls, 2, n_obj=3), ref_dirs=np.eye(3))
    with pytest.raises(ValueError, match="transpose"):
        run(Plain(lambda x: np.column_stack(two_bowls(x)), 2))


@pytest.mark.parametrize(
    ("count", "n_var", "options"), [(10**6, 2, {}), (20, 10**6, {"vmm": VMM(metric="bfgs")})]
)
def test_what_cannot_fit_is_refused_at_once(count, n_var, options):
    problem, w = Plain(two_bowls, n_var), np.linspace(0, 1, count)
    with pytest.raises(MemoryError, match=r"limit here is .* GB\. (Give ref_dirs|Use metric)"):
        run(problem, ref_dirs=np.column_stack([w, 1 - w]), **options)
    assert not problem.calls
