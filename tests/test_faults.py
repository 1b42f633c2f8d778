"""Bad problems and bad input: a true status, a clear message, and nothing lost."""

import signal
import warnings

import numpy as np
import pytest
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_vmm import VMM, HybridMOEAD
from tests.support import Plain, converged, is_non_dominated, off_segment, random_smooth, two_bowls

SEARCHES = ["search", "hybrid"]
every_kind = pytest.mark.parametrize("kind", ["descent", *SEARCHES])
searches = pytest.mark.parametrize("kind", SEARCHES)


def make(kind, size=12, n_obj=2, **options):
    if kind != "hybrid":
        return VMM(size, spread=kind == "search", **options)
    weights = np.random.default_rng(0).dirichlet(np.ones(n_obj), size)
    if n_obj == 2 and size > 1:
        weights = np.linspace([0, 1], [1, 0], size)
    own = {name: options.pop(name) for name in ["repair"] if name in options}
    return HybridMOEAD(options.pop("ref_dirs", weights), vmm=VMM(**options), **own)


def run(kind, problem, size=12, termination=None, **options):
    """Return the result and the solver's own warnings."""
    algorithm = make(kind, size, problem.n_obj, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        res = minimize(problem, algorithm, termination, seed=1)
    texts = [str(warning.message) for warning in caught]
    return res, [text for text in texts if text.startswith(("VMM:", "HybridMOEAD:"))]


def statuses(res):
    return set(res.pop.get("status"))


def n_eval(res):
    return res.algorithm.evaluator.n_eval


class Holed(Problem):
    """Two bowls whose output `name` is `bad` wherever `inside` says so."""

    def __init__(self, name, bad, inside):
        super().__init__(n_var=2, n_obj=2, n_ieq_constr=1, xl=-2.0, xu=2.0)
        self.spoilt = name, bad, inside

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"], out["dF"] = np.column_stack(two_bowls(x)), np.stack([2 * x, 2 * x - 2], axis=1)
        out["G"], out["dG"] = x[:, :1] - 1.5, np.tile([[1.0, 0.0]], (len(x), 1, 1))
        name, bad, inside = self.spoilt
        out[name][inside(x), 0] = bad


def beside_the_front(x):
    return x[:, 1] > x[:, 0] + 0.3


def across_the_front(x):
    return x[:, 0] > 0.6


@every_kind
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["F", "G", "dF", "dG"])
def test_a_bad_region_costs_only_the_starts_inside_it(kind, name, bad):
    X0 = np.random.default_rng(0).uniform(-2, 2, (12, 2))
    res, _ = run(kind, Holed(name, bad, beside_the_front), x0=X0, gradient="analytic")
    assert np.isfinite(res.F).all() and is_non_dominated(res.F)
    assert off_segment(converged(res).get("X")).max() < 1e-3
    if kind == "descent":
        expected = np.where(beside_the_front(X0), "non_finite", "converged")
        assert list(res.pop.get("status")) == list(expected)
    else:
        assert len(res.F) == 12 and res.success


@searches
@pytest.mark.parametrize(
    ("name", "bad"),
    [("F", np.nan), ("F", np.inf), ("F", -np.inf), ("G", np.nan), ("G", -np.inf), ("dF", np.nan)],
)
@pytest.mark.slow
def test_a_bad_region_that_cuts_the_front(kind, name, bad):
    res, _ = run(kind, Holed(name, bad, across_the_front), 20, ("n_eval", 1000))
    assert np.isfinite(res.F).all() and is_non_dominated(res.F) and len(res.F) >= 15
    assert res.F[:, 0].min() < 1e-3 and res.F[:, 1].min() < 0.33
    assert name == "dF" or res.X[:, 0].max() <= 0.6
    X = converged(res).get("X")
    assert len(X) >= 8 and X[:, 0].max() <= 0.6 and off_segment(X).max() < 1e-3


@searches
def test_first_points_that_all_fail_are_replaced(kind):
    problem = Holed("F", np.nan, across_the_front)
    res, _ = run(kind, problem, 20, ("n_eval", 800), x0=np.full((20, 2), 1.5))
    assert len(converged(res)) >= 8


@searches
@pytest.mark.parametrize(("penalty", "edge"), [(1e30, -1.5), (1e300, 1.2)])
@pytest.mark.slow
def test_a_huge_penalty_does_not_set_the_scale(kind, penalty, edge):
    def guarded(x):
        return [np.where(x[:, 2] > edge, penalty, f) for f in two_bowls(x[:, :2])]

    res, _ = run(kind, Plain(guarded, 3), 20, ("n_eval", 1500))
    assert len(converged(res)) == 20 and off_segment(res.X[:, :2]).max() < 1e-3
    assert (res.F.min(axis=0) < 1e-3).all()


@every_kind
def test_a_logarithm_outside_its_domain(kind):
    problem = Plain(lambda x: [x[:, 0] ** 2 + x[:, 1] ** 2, x[:, 0] - np.log(x[:, 0])], 2, -1, 3)
    with np.errstate(all="ignore"):
        res, _ = run(kind, problem, 20)
    X = converged(res).get("X")
    assert len(X) >= 14 and X[:, 0].min() > 0 and X[:, 0].max() < 1.001


@every_kind
def test_if_every_start_fails_the_message_says_why(kind):
    res, warned = run(kind, Plain(lambda x: [x[:, 0] * np.nan, x[:, 1]], 2))
    assert res.F is None and not res.success and "NaN or inf" in res.message
    assert len(warned) == 1 and statuses(res) == {"non_finite"} and n_eval(res) < 1500


class Flaky(Plain):
    """Fails once, at a given call."""

    def __init__(self, fail, at):
        super().__init__(lambda x: [f + np.sum(x**4, axis=1) for f in two_bowls(x)], 4)
        self.fail, self.left = fail, [at]

    def _evaluate(self, x, out, *args, **kwargs):
        self.left[0] -= 1
        if self.left[0] == 0:
            self.fail()
        super()._evaluate(x, out)


def crash():
    raise OSError("licence server down")


def control_c():
    signal.raise_signal(signal.SIGINT)


@every_kind
@pytest.mark.parametrize("at", [6, 12])
@pytest.mark.parametrize(("fail", "error"), [(crash, OSError), (control_c, KeyboardInterrupt)])
def test_a_run_that_raised_gives_its_points_and_resumes(kind, fail, error, at):
    unbroken, algorithm = minimize(Flaky(fail, 0), make(kind, 10), seed=1), make(kind, 10)
    with pytest.raises(error):
        minimize(Flaky(fail, at), algorithm, seed=1, copy_algorithm=False)
    assert is_non_dominated(algorithm.result().F) and not algorithm.result().success
    res = algorithm.run()
    assert np.array_equal(res.X, unbroken.X) and n_eval(res) <= n_eval(unbroken) + 20


@every_kind
def test_ctrl_c_in_a_repair_leaves_a_run_that_resumes(kind):
    class Interrupting:
        def __init__(self, left):
            self.left = left

        def do(self):
            pass

        def __call__(self, problem, pop, **kwargs):
            self.left -= 1
            if not self.left:
                control_c()
            return pop

    broken, unbroken = (make(kind, repair=Interrupting(left)) for left in (9, -1))
    with pytest.raises(KeyboardInterrupt):
        broken.setup(Flaky(crash, 0), seed=1).run()
    assert np.array_equal(broken.run().X, unbroken.setup(Flaky(crash, 0), seed=1).run().X)


@every_kind
@pytest.mark.parametrize("power", [1, 3])
def test_unbounded_objectives(kind, power):
    def falling(x):
        return [x[:, 0] ** power + (x[:, 1] - a) ** 2 for a in (0, 1)]

    res, warned = run(kind, Plain(falling, 2, None, None), x0=[[-1, 2], [-3, -1], [-2, 0.5]])
    assert statuses(res) == {"unbounded"} and n_eval(res) < 2000
    assert len(warned) == 1 and "add bounds" in warned[0]


@searches
def test_a_front_without_an_end_is_reported(kind):
    problem = Plain(lambda x: [x[:, 0], x[:, 0] ** 2 + x[:, 1] ** 2], 2, None, None)
    res, warned = run(kind, problem, x0=np.random.default_rng(0).normal(size=(10, 2)))
    assert res.algorithm.n_gen < 500 and np.isfinite(res.F).all()
    assert len(warned) == 1 and "add bounds" in warned[0]


@every_kind
@pytest.mark.parametrize(
    ("function", "best"),
    [
        (lambda x: [two_bowls(x)[1], 0 * x[:, 0] + 7], [0, 7]),
        (lambda x: [two_bowls(x)[1]] * 2, [0, 0]),
    ],
    ids=["one constant", "identical"],
)
def test_a_front_that_is_one_point(kind, function, best):
    res, warned = run(kind, Plain(function, 3))
    assert res.success and res.F.shape == (1, 2) and not warned and n_eval(res) < 3000
    # Beside a constant objective every point is critical, so a descent alone does not move.
    assert (kind == "descent" and best[1] == 7) or np.allclose(res.F, best, atol=1e-7)


@every_kind
def test_a_constant_problem_cannot_be_told_from_a_plateau(kind):
    res = run(kind, Plain(lambda x: [0 * x[:, 0] + 3, 0 * x[:, 0]], 3))[0]
    assert res.F.tolist() == [[3, 0]] and not len(converged(res)) and n_eval(res) < 3000


@every_kind
@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.slow
def test_noise_ends_promptly_and_is_not_called_converged_far_from_the_front(kind, gradient):
    rng = np.random.default_rng(0)
    problem = Plain(lambda x: [f + 1e-2 * rng.normal(size=len(x)) for f in two_bowls(x)], 3)
    res, warned = run(kind, problem, 20, gradient=gradient)
    status, off = res.pop.get("status"), off_segment(res.pop.get("X"))
    assert res.algorithm.n_gen < 700 and "interrupted" not in status
    assert set(status[off > 1e-2] if kind == "descent" else status) == {"stalled"}
    if kind == "descent":
        assert len(warned) == (2 * len(converged(res)) < len(res.pop))
    else:
        assert not warned and "noise" in res.message and off.max() < 0.25


@every_kind
def test_kinks_end_promptly_with_a_true_status(kind):
    # Every point of [0, 1]³ is optimal; x₄ = 0.5 is a kink of both objectives.
    def distances(x):
        return [np.abs(x[:, :3] - a).sum(axis=1) + np.abs(x[:, 3] - 0.5) for a in (0, 1)]

    res, warned = run(kind, Plain(distances, 4), 20)
    good = converged(res)
    assert n_eval(res) < 8000 and np.median(res.F.sum(axis=1)) < 3.01
    assert len(good) >= 18 and good.get("F").sum(axis=1).max() < 3 + 1e-4 and not warned


@every_kind
@pytest.mark.slow
def test_one_objective(kind):
    def rosenbrock(x):
        return [100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2]

    res, _ = run(kind, Plain(rosenbrock, 2, n_obj=1), 5 if kind != "hybrid" else 1)
    np.testing.assert_allclose(res.X, [1, 1], atol=1e-3)
    assert res.success


@searches
def test_copies_of_the_optimum_do_not_displace_the_confirmed_one(kind):
    assert run(kind, random_smooth(152, 6, 1), 1, ("n_eval", 1500), gradient="finite")[0].success


@every_kind
@pytest.mark.parametrize("size", [1, 2, 7])
def test_one_variable_and_few_points(kind, size):
    res, _ = run(kind, Plain(two_bowls, 1), size)
    assert len(res.pop) == size and res.success and off_segment(res.X).max() < 1e-3
    assert kind == "descent" or size == 1 or np.ptp(res.X) > 0.94


@every_kind
def test_more_objectives_than_variables(kind):
    corners = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    problem = Plain(lambda x: [np.sum((x - c) ** 2, axis=1) for c in corners], 2, n_obj=4)
    res, _ = run(kind, problem)
    assert res.success and np.abs(res.pop.get("X")).sum(axis=1).max() < 1.001


@every_kind
def test_fixed_variables_stay_fixed(kind):
    problem = Plain(two_bowls, 3, np.array([-2, 1.5, -2]), np.array([2, 1.5, 2]))
    res, _ = run(kind, problem)
    assert (np.vstack(problem.calls)[:, 1] == 1.5).all() and res.success
    assert off_segment(res.X[:, ::2]).max() < 1e-3


@every_kind
def test_all_variables_fixed(kind):
    res, _ = run(kind, Plain(two_bowls, 2, 3.0, 3.0))
    assert res.X.tolist() == [[3, 3]] and res.F.tolist() == [[18, 8]]
    assert res.success and n_eval(res) < 50


@every_kind
@pytest.mark.parametrize(
    ("xl", "xu"), [(0.5, np.inf), (0.5, None), ([0.5, -np.inf], np.inf), (None, None)]
)
def test_open_bounds_need_a_start(kind, xl, xu):
    problem = Plain(two_bowls, 2, None, None)
    problem.xl, problem.xu = (b if b is None else np.resize(np.array(b), 2) for b in (xl, xu))
    with pytest.raises(ValueError, match=r"no finite bounds.*x0"):
        run(kind, problem)
    assert not problem.calls
    res, _ = run(kind, problem, x0=[[30, 2], [0.7, 500]])
    assert res.success and res.X.max() < 1.001
    assert xl is None or np.vstack(problem.calls)[:, 0].min() >= 0.5


@every_kind
def test_duplicate_starts(kind):
    res, _ = run(kind, Plain(two_bowls, 2), x0=[[2, -1]] * 5)
    assert res.success and len(res.F) == (1 if kind == "descent" else 12)


@searches
@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ((np.array([0, 3]), 2), {}, r"xl.*xu"),
        ((np.array([0, np.nan]), 2), {}, "NaN"),
        ((np.array([0, None]), 2), {}, "None"),
        ((0, 1), {"x0": np.zeros((4, 3))}, "n_var=2"),
        ((0, 1), {"x0": [[0, 0], [0]]}, "equal length"),
        ((0, 1), {"x0": np.zeros((0, 2))}, "shape"),
        ((0, 1), {"x0": [0, np.nan]}, "finite"),
        ((0, 1), {"x0": [0, 1.5]}, "variable 1 of row 0"),
        ((0, 1), {"ref_dirs": np.eye(3)}, "n_obj=2"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(kind, bounds, options, message):
    problem = Plain(two_bowls, 2, *bounds)
    with pytest.raises(ValueError, match=message):
        run(kind, problem, **options)
    assert not problem.calls


@every_kind
def test_outputs_of_the_wrong_shape(kind):
    with pytest.raises(ValueError, match="n_obj"):
        run(kind, Plain(two_bowls, 2, n_obj=3))
    with pytest.raises(ValueError, match="transpose"):
        run(kind, Plain(lambda x: np.column_stack(two_bowls(x)), 2))


@pytest.mark.parametrize(
    ("kind", "size", "options", "remedy"),
    [
        ("descent", 12, {"metric": "bfgs"}, "lbfgs"),
        ("search", 12, {"metric": "bfgs"}, "lbfgs"),
        ("hybrid", 12, {"metric": "bfgs"}, "lbfgs"),
        ("search", 10**7, {}, "pop_size"),
        ("hybrid", 10**6, {}, "ref_dirs"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_at_once(kind, size, options, remedy):
    problem = Plain(two_bowls, 200_000)
    with pytest.raises(MemoryError, match=f"the limit here is .* GB.*{remedy}"):
        run(kind, problem, size, **options)
    assert not problem.calls
