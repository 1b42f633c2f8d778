"""Failed and hung evaluations, time limits and asynchronous runs, as a user meets them."""

import itertools
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from pymoo.termination.max_time import TimeBasedTermination

from pymoo_vmm import VMM, HybridMOEAD, evaluations
from pymoo_vmm.adapter import rounds
from tests.derivatives.support import Made

DIRECTIONS = np.linspace([0, 1], [1, 0], 6)


def bowls(x):
    return np.stack([((x - 0.4) ** 2).sum(axis=-1), ((x - 0.9) ** 2).sum(axis=-1)], axis=-1)


def diverging(x):
    if np.any(x[..., 1] > 1.2):
        raise RuntimeError("The solver diverged.")
    return bowls(x)


class Counted(Made):
    """Keeps the points that it gets, which is safe on threads."""

    def __init__(self, function, elementwise=True):
        super().__init__(function, n_var=2, elementwise=elementwise)
        self.calls = []

    def _evaluate(self, x, out, *args, **kwargs):
        self.calls.append(x.shape[0] if x.ndim == 2 else 1)
        out["F"] = self.function(x)


def vmm(**options):
    return VMM(6, **{"gradient": "finite", "surrogate": False} | options)


def hybrid(**options):
    return HybridMOEAD(DIRECTIONS, vmm=vmm(**options))


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.fixture(params=["serial", "threads", "asynchronous"])
def place(request, threads):
    if request.param == "serial":
        return {}
    return {"executor": threads, "asynchronous": request.param == "asynchronous"}


@pytest.mark.parametrize(("algorithm", "elementwise"), [(vmm, True), (vmm, False), (hybrid, True)])
def test_failures_are_recorded_and_cost_no_other_point(algorithm, elementwise, place):
    problem = Counted(diverging, elementwise)
    res = minimize(problem, algorithm(on_error="skip", **place), ("n_eval", 60), seed=1)
    X, F, state = evaluations(res).get("X", "F", "vmm_state")
    failed, finished = state == "failed", state == "finished"
    assert sum(problem.calls) == res.algorithm.evaluator.n_eval == len(X) <= 60
    assert failed.any() and (X[failed, 1] > 1.2).all()
    np.testing.assert_array_equal(F[finished], bowls(X[finished]))
    assert {x.tobytes() for x in X} == {x.tobytes() for x in X[failed | finished]}
    assert f"{failed.sum()} of {len(X)} evaluations failed" in res.message
    assert "in diverging" in res.message and res.message.count("RuntimeError: The solver") == 1
    assert "passes.py" not in res.message


def test_chance_failures_do_not_discredit_a_trace(place):
    ticks = itertools.count()

    def flaky(x):
        if next(ticks) % 11 == 10:
            raise OSError("no licence")
        return bowls(x)

    algorithm = vmm(gradient="auto", on_error="skip", **place)
    res = minimize(Counted(flaky), algorithm, ("n_eval", 200), seed=1)
    assert res.algorithm.gradient_source == "autograd"
    X = res.X[res.opt.get("status") == "converged"]
    assert len(X) >= 3
    np.testing.assert_allclose(X[:, 0], X[:, 1], atol=1e-3)


def test_a_run_ends_although_its_check_for_a_change_fails():
    seen = set()

    def only_once(x):
        assert x.tobytes() not in seen
        seen.add(x.tobytes())
        return bowls(x)

    res = minimize(Counted(only_once), vmm(on_error="skip"), ("n_gen", 500), seed=1)
    assert res.algorithm.is_finished and res.success
    assert "evaluations failed" in res.message


@pytest.mark.parametrize("budget", [5, 500])
def test_a_run_stops_if_all_its_first_evaluations_fail(place, budget):
    problem = Counted(lambda x: {}["solver"])
    with pytest.raises(KeyError, match="All of the first"):
        minimize(problem, vmm(on_error="skip", **place), ("n_eval", budget), seed=1)
    assert sum(problem.calls) <= min(budget, 30)


def test_the_default_names_the_option_and_the_run_can_take_it_up(place):
    problem = Counted(diverging)
    algorithm = vmm(**place).setup(problem, termination=("n_eval", 60), seed=1)
    with pytest.raises(RuntimeError, match=r'(?s)diverged.*on_error="skip"'):
        algorithm.run()
    algorithm.on_error = "skip"
    assert len(algorithm.run().F)
    assert sum(problem.calls) == algorithm.evaluator.n_eval <= 60


@pytest.mark.parametrize("n_finished", [0, 4])
def test_a_time_limit_holds_while_an_evaluation_hangs(place, n_finished, monkeypatch, recwarn):
    if not place and not hasattr(signal, "pthread_kill"):
        pytest.skip("needs signals")
    monkeypatch.setattr(rounds, "_GRACE_SECONDS", 0.3)
    ticks, release = itertools.count(), threading.Event()

    def hanging(x):
        assert next(ticks) < n_finished or release.wait(60)
        return bowls(x)

    try:
        algorithm = vmm(**place, save_history=True, verbose=True)
        res = minimize(Counted(hanging), algorithm, TimeBasedTermination(0.2), seed=1)
    finally:
        release.set()
    state = evaluations(res).get("vmm_state")
    assert "failed" not in state and "discarded" in state
    assert (res.F is None) == ("finished" not in state)
    assert res.F is not None or "time limit" in str(recwarn.pop().message)


def test_a_slow_evaluation_holds_up_no_other(threads):
    ticks, overtaken = itertools.count(), threading.Event()

    def one_is_slow(x):
        if (tick := next(ticks)) == 50:
            overtaken.set()
        assert tick != 2 or overtaken.wait(60)
        return bowls(x)

    problem = Counted(one_is_slow)
    res = minimize(problem, vmm(executor=threads, asynchronous=True), ("n_eval", 61), seed=1)
    assert sum(problem.calls) == res.algorithm.evaluator.n_eval == 61
    assert set(evaluations(res).get("vmm_state")) == {"finished"}


def napping(x):
    time.sleep(0.002)
    return bowls(x)


@pytest.mark.parametrize(("gradient", "elementwise"), [("auto", False), ("finite", True)])
def test_an_asynchronous_run_converges_also_from_a_checkpoint(threads, gradient, elementwise):
    algorithm = vmm(gradient=gradient, executor=threads, asynchronous=True)
    algorithm.setup(Counted(napping, elementwise), seed=1)
    algorithm.next()
    resumed = pickle.loads(pickle.dumps(algorithm))
    resumed.executor = threads
    res = resumed.run()
    assert res.success, res.message
    np.testing.assert_allclose(res.X[:, 0], res.X[:, 1], atol=1e-3)
    np.testing.assert_allclose(res.F.min(axis=0), 0, atol=1e-5)


@pytest.mark.filterwarnings("ignore:VMM. 0 of 4")
def test_timeout_alone_starts_a_process_and_gives_the_serial_result():
    class Local(ElementwiseProblem):
        """Travels by value, so its worker need not import this file."""

        def _evaluate(self, x, out):
            time.sleep(600 * (x[1] > 1.4))
            if x[1] > 1.2:
                sys.exit("The solver diverged.")
            out["F"] = [((x - 0.4) ** 2).sum(), ((x - 0.9) ** 2).sum()]

    x0 = np.array([[0.5, 1.45], [0.5, 1.3], [0.3, 0.6], [0.8, 0.7]])
    options = {"x0": x0, "spread": False, "on_error": "skip", "max_iter": 1}
    serial = minimize(Counted(diverging), VMM(gradient="finite", **options), seed=1)
    res = minimize(
        Local(n_var=2, n_obj=2, xl=0.2, xu=1.5),
        VMM(gradient="finite", timeout=1, **options),
        seed=1,
    )
    np.testing.assert_array_equal(res.X, serial.X)
    assert "TimeoutError: An evaluation exceeded timeout=1 seconds" in res.message


@pytest.mark.parametrize(
    "options",
    [
        {"workers": 0},
        {"workers": 2, "executor": ThreadPoolExecutor()},
        {"timeout": 0},
        {"timeout": "00:10"},
        {"on_error": "ignore"},
        {"asynchronous": "yes"},
        {"asynchronous": True},
    ],
)
def test_bad_options_are_named_before_any_evaluation(options):
    problem = Counted(bowls)
    with pytest.raises(ValueError, match=next(iter(options))):
        minimize(problem, vmm(**options), ("n_eval", 10))
    assert not problem.calls
