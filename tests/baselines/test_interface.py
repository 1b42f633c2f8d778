"""What the baselines share with VMM."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymoo.core.evaluator import Evaluator
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.optimize import minimize
from pymoo.problems import get_problem as pymoo_problem
from scipy.optimize import nnls

from pymoo_vmm import VMM
from pymoo_vmm.baselines import QNM, Newton, WeightedSum
from pymoo_vmm.problems import get_problem
from tests.formulas import Formula, pnr, smooth_convex, three_bowls

each_method = pytest.mark.parametrize("method", [QNM, Newton, WeightedSum])


def distance_from_critical(problem, x):
    """Return how far unit gradients and the normals of active bounds are from cancelling."""
    width = problem.xu - problem.xl
    J = problem.jacobian(x) * width
    # A gradient counts as zero if it is small beside that of a point nearby.
    nearby = np.linalg.norm(problem.jacobian(x + 0.01 * width) * width, axis=1)
    J /= np.maximum(np.linalg.norm(J, axis=1), nearby)[:, None]
    normals = np.vstack([-np.eye(len(x))[x == problem.xl], np.eye(len(x))[x == problem.xu]])
    total = 1e3 * np.append(np.ones(len(J)), np.zeros(len(normals)))
    return nnls(np.vstack([np.vstack([J, normals]).T, total]), np.append(0 * x, 1e3))[1]


def in_odd_units(x):
    first, second = pnr(x / np.array([1e-5, 1e4]))
    return [1e-6 * first, 1e6 * second]


def plateau(x):
    return [1 - np.exp(-np.sum((x + shift) ** 2, axis=-1)) for shift in (-0.58, 0.58)]


PROBLEMS = {
    "active bounds": (smooth_convex, 4, np.array([-2, 0.5, -2, -3]), np.array([2, 2, -1.2, 2])),
    "fixed variable": (three_bowls, 3, np.array([-2, 0.3, -2]), np.array([2, 0.3, 2])),
    "odd units": (in_odd_units, 2, np.array([-2e-5, -2e4]), np.array([2e-5, 2e4])),
    "plateau": (plateau, 3, -2.5, 2.5),
    "linear": (lambda x: [x @ [1, 2, -1, 0.5], x @ [-1, 1, 3, 0.1]], 4),
    "one objective": (lambda x: pnr(x)[:1], 2),
}


@each_method
@pytest.mark.parametrize("name", PROBLEMS)
def test_starts_converge_to_critical_points_inside_the_bounds_and_all_is_counted(method, name):
    problem = Formula(*PROBLEMS[name])
    res = minimize(problem, method(8), seed=1)
    assert res.success
    assert max(distance_from_critical(problem, x) for x in res.pop.get("X")) < 1e-3
    assert ((problem.xl <= problem.seen) & (problem.seen <= problem.xu)).all()
    assert res.algorithm.evaluator.n_eval == len(problem.seen)
    assert 8 < res.algorithm.n_jac <= len(problem.seen)
    assert res.algorithm.gradient_source == "analytic"


@each_method
@pytest.mark.parametrize("name", ["zdt1", "dtlz2"])
def test_pymoos_problems_are_solved(method, name):
    res = minimize(pymoo_problem(name, n_var=6), method(10), seed=1)
    assert res.success
    X, F = res.pop.get("X", "F")
    on_front = X[:, 1:].max(axis=1) < 1e-4 if name == "zdt1" else np.vecdot(F, F) < 1 + 1e-4
    # An objective at its least value makes a point weakly optimal, and so critical.
    assert (on_front | (F.min(axis=1) < 1e-6)).all()


@each_method
def test_a_wrong_gradient_is_not_called_converged(method):
    def gradient(X):
        return np.tile([1.0, -1.0], (len(X), 2, 1))  # both objectives rise against it

    algorithm = method(x0=[[-1, 1], [-0.5, 0.5]], gradient=gradient, check_gradients=False)
    with pytest.warns(UserWarning, match="0 of 2 points converged"):
        minimize(get_problem("WIT6"), algorithm)


@each_method
def test_a_problem_needs_no_bounds(method):
    problem = Formula(smooth_convex, 3, None, None)
    res = minimize(problem, method(x0=np.random.default_rng(0).normal(size=(5, 3))))
    assert res.success
    for x, weights in zip(*res.pop.get("X", "weights"), strict=True):
        assert np.linalg.norm(weights @ problem.jacobian(x)) < 1e-3


@each_method
@pytest.mark.parametrize("options", [{}, {"sampling": FloatRandomSampling()}])
def test_a_seed_gives_the_starts_of_vmm(method, options):
    problem = get_problem("PNR")
    ours, theirs = (
        algorithm.setup(problem, seed=3).ask().get("X")
        for algorithm in (method(7, **options), VMM(7, spread=False, **options))
    )
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("make", [QNM, QNM.paper, Newton, WeightedSum])
def test_checkpoints_telling_and_executors_give_the_same_run(make):
    problem = get_problem("WIT2")
    expected = minimize(problem, make(pop_size=5), seed=1)

    algorithm = make(pop_size=5).setup(problem, seed=1)
    while algorithm.has_next():
        algorithm.next()
        stored = pickle.dumps(algorithm)
        algorithm = pickle.loads(stored)
    assert b"baselines._" not in stored
    assert algorithm.n_jac == expected.algorithm.n_jac

    told = make(pop_size=5).setup(problem, seed=1)
    while told.has_next():
        told.tell(infills=Evaluator().eval(problem, told.ask()))

    with ThreadPoolExecutor(2) as executor:
        pooled = minimize(problem, make(pop_size=5, executor=executor), seed=1)
    for other in (algorithm, told, pooled):
        np.testing.assert_allclose(other.pop.get("X"), expected.pop.get("X"), atol=1e-12)


@each_method
@pytest.mark.parametrize("budget", [1, 45, 70, 130])
def test_a_budget_ends_the_run_with_the_points_so_far(method, budget):
    problem = Formula(smooth_convex, 4)
    res = minimize(problem, method(5, gradient="finite", eps=1e-12), ("n_eval", budget), seed=1)
    assert "interrupted" in set(res.pop.get("status"))
    np.testing.assert_allclose(res.F, problem.values(res.X).T)


@each_method
def test_max_iter_counts_accepted_steps(method):
    with pytest.warns(UserWarning, match="max_iter"):
        res = minimize(Formula(smooth_convex, 6), method(4, max_iter=1), seed=1)
    assert set(res.pop.get("n_steps")) == {1}


@pytest.mark.parametrize(
    ("make", "name", "error", "message"),
    [
        (QNM, "bnh", ValueError, "QNM handles bounds but no other constraints"),
        (QNM.paper, "bnh", ValueError, "QNM handles bounds but no other constraints"),
        (Newton, "bnh", ValueError, "Use VMM"),
        (lambda: QNM(metric="lbfgs"), "zdt1", TypeError, "QNM has no option 'metric'"),
        (lambda: Newton(maxiter=3), "zdt1", TypeError, "Did you mean 'max_iter'"),
        (lambda: WeightedSum(spread=True), "zdt1", TypeError, "no option 'spread'"),
        (lambda: QNM(eps=0), "zdt1", ValueError, "eps"),
        (lambda: QNM(10**10), "zdt1", MemoryError, "fewer starts"),
        (Newton.paper, "zdt1", TypeError, "VMM and QNM alone"),
        (lambda: WeightedSum(weights=[[1, -1]]), "zdt1", ValueError, "non-negative"),
        (lambda: WeightedSum(weights=np.eye(3)), "zdt1", ValueError, "n_obj=2"),
        (lambda: WeightedSum(weights=np.eye(2), x0=np.ones((3, 2))), "bnh", ValueError, "3 rows"),
    ],
)
def test_bad_requests_are_refused_before_any_evaluation(make, name, error, message):
    problem, seen = pymoo_problem(name), []
    problem.callback = lambda X, out: seen.append(X)
    with pytest.raises(error, match=message):
        minimize(problem, make())
    assert not seen


def test_minimize_cannot_slip_in_an_option_of_vmm():
    with pytest.raises(TypeError, match="no option 'spread'"):
        minimize(get_problem("PNR"), QNM(), spread=True)
