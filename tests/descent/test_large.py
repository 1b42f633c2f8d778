"""Whole runs with many constraints, and the memory that they need."""

import pickle
import tracemalloc

import numpy as np
import pytest
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy.optimize import minimize as scipy_minimize

from benchmarks.large import Chain, Oscillator, SteppedBeam
from pymoo_vmm import VMM
from pymoo_vmm.adapter import validation
from pymoo_vmm.descent import memory
from pymoo_vmm.descent.metrics import ScaledBFGS
from pymoo_vmm.descent.settings import Settings
from tests.support import kkt_residuals


def least_first_objective(problem, x, limit):
    """Return what SLSQP reaches from x with the second objective held below a limit."""
    width = problem.xu - problem.xl

    def values(name):
        return lambda z: problem.evaluate(z * width, return_as_dictionary=True)[name]

    rows = [{"type": "ineq", "fun": lambda z: limit - values("F")(z)[1]}]
    if problem.n_ieq_constr:
        rows.append({"type": "ineq", "fun": lambda z: -values("G")(z)})
    if problem.n_eq_constr:
        rows.append({"type": "eq", "fun": values("H")})
    bounds = np.column_stack([problem.xl, problem.xu]) / width[:, None]
    settings = {"method": "SLSQP", "bounds": bounds, "constraints": rows, "tol": 1e-10}
    return scipy_minimize(lambda z: values("F")(z)[0], x / width, **settings).fun


@pytest.mark.parametrize("problem", [SteppedBeam(15), Oscillator(15)], ids=["beam", "oscillator"])
def test_the_front_is_converged_and_scipy_cannot_better_it(problem):
    res = minimize(problem, VMM(20), seed=1)
    assert len(res.F) == 20
    assert (res.opt.get("status") == "converged").all()
    assert res.algorithm.n_jac < 2_000
    for i in np.argsort(res.F[:, 0])[[3, 10, 16]]:
        best = least_first_objective(problem, res.X[i], res.F[i, 1])
        assert best == pytest.approx(res.F[i, 0], rel=1e-5)


def test_a_chain_takes_few_steps_although_its_hessian_is_ill_conditioned():
    problem = Chain(30)
    res = minimize(problem, VMM(20), seed=1)
    assert (res.opt.get("status") == "converged").all()
    # BFGS on a diagonal takes about twice as many.
    assert res.algorithm.n_jac < 700
    # The problem is convex, so these conditions suffice.
    assert kkt_residuals(problem, res.X).max() < 1e-3


@pytest.mark.filterwarnings("ignore:VMM. No feasible")
@pytest.mark.parametrize(("segments", "count"), [(50, 30), (200, 1)])
def test_the_estimate_of_memory_is_within_a_factor_of_two(segments, count):
    problem = SteppedBeam(segments)
    tracemalloc.start()
    try:
        minimize(problem, VMM(count, spread=False), ("n_gen", 4), seed=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    settings = Settings(problem.xl, problem.xu, 2, problem.n_ieq_constr, 0, ScaledBFGS())
    assert 0.5 < sum(memory.estimate(settings, count, in_search=False)) / peak < 2


@pytest.mark.parametrize(
    ("segments", "options", "remedy"),
    [(500, {"spread": False}, "spread=True"), (10_000, {}, "not even one descent fits")],
)
def test_what_cannot_fit_is_refused_before_any_evaluation(monkeypatch, segments, options, remedy):
    monkeypatch.setattr(validation, "memory_limit", lambda: 2e9)
    monkeypatch.delattr(SteppedBeam, "_evaluate")
    with pytest.raises(MemoryError, match=f"limit here is 2.0 GB.*{remedy}"):
        minimize(SteppedBeam(segments), VMM(**options), seed=1)


@pytest.mark.filterwarnings("ignore:VMM. No feasible")
def test_a_thousand_variables_and_constraints_are_admitted_in_two_gigabytes(monkeypatch):
    monkeypatch.setattr(validation, "memory_limit", lambda: 2e9)
    res = minimize(SteppedBeam(500), VMM(), ("n_eval", 20), seed=1, return_least_infeasible=True)
    assert res.algorithm.evaluator.n_eval <= 20


def test_far_more_constraints_than_variables():
    """The line nearest to t² on a fine grid is off by 1/8 (Chebyshev), and the zero line by 1."""
    t = np.linspace(0, 1, 101)

    class Band(Problem):
        def _evaluate(self, X, out, *args, **kwargs):
            error = X[:, :1] + X[:, 1:2] * t - t**2
            out["F"] = np.column_stack([X[:, 2], X[:, 0] ** 2 + X[:, 1] ** 2])
            out["G"] = np.hstack([error, -error]) - X[:, 2:]

    res = minimize(Band(n_var=3, n_obj=2, n_ieq_constr=202, xl=-2.0, xu=2.0), VMM(10), seed=1)
    assert (res.opt.get("status") == "converged").all()
    np.testing.assert_allclose(np.sort(res.F[:, 0])[[0, -1]], [1 / 8, 1], atol=2e-3)


def test_a_run_with_many_constraints_resumes_from_a_checkpoint_to_the_same_end():
    algorithm = VMM(10).setup(SteppedBeam(12), seed=1)
    for _ in range(12):
        algorithm.next()
    resumed = pickle.loads(pickle.dumps(algorithm))
    assert resumed.has_next()
    np.testing.assert_array_equal(resumed.run().X, algorithm.run().X)
