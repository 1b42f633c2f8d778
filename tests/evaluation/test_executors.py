"""Runs on threads, processes and a Dask cluster equal the serial run."""

import copy
import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_vmm import VMM
from tests.derivatives.support import Made, Oracle, bowl_slopes, bowls, differentiated

# The scheduler serves HTTP even without a dashboard, on a fixed port unless it is given another.
LOCAL = {
    "host": "127.0.0.1",
    "threads_per_worker": 1,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def curved(x):
    return np.array(bowls(x**2))


def guarded(X):
    return {"F": bowls(np.abs(X) + 0.7 * np.arange(4)), "G": X[:, 0] - 0.6}


class Watched(Made):
    """Notes each arrival in another process. The first call to find the file `fuse` is killed."""

    def __init__(self, folder):
        super().__init__(curved, elementwise=True)
        self.folder, self.home = folder, os.getpid()

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.folder / "arrivals", "a") as file:
            print(os.getpid(), file=file)

    def _evaluate(self, x, out, *args, **kwargs):
        assert os.getpid() != self.home
        try:
            os.remove(self.folder / "fuse")
        except FileNotFoundError:
            return super()._evaluate(x, out)
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Event().wait(10)

    def arrivals(self):
        return (self.folder / "arrivals").read_text().split()


def pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def processes():
    with pool() as executor:
        yield executor


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=2, **LOCAL) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    return request.getfixturevalue(request.param)


def algorithm(**options):
    return VMM(6, spread=False, seed=1, **options)


def assert_equal(a, b):
    for name in ("X", "F", "status"):
        np.testing.assert_array_equal(a.pop.get(name), b.pop.get(name))
    assert a.algorithm.gradient_source == b.algorithm.gradient_source


@pytest.mark.parametrize(
    ("problem", "gradient"),
    [
        (get_problem("zdt1", n_var=4), "auto"),
        (Made(curved, elementwise=True), "auto"),
        (Made(curved), "finite"),
        (Made(guarded, n_ieq_constr=1, xl=0), "auto"),
    ],
)
def test_results_equal_the_serial_run(executor, problem, gradient):
    serial, parallel = (
        minimize(problem, algorithm(gradient=gradient, executor=e), ("n_gen", 6))
        for e in (None, executor)
    )
    assert_equal(serial, parallel)
    assert serial.algorithm.evaluator.n_eval == parallel.algorithm.evaluator.n_eval
    assert serial.algorithm.n_jac == parallel.algorithm.n_jac


def test_a_whole_front_on_threads(threads):
    problem = get_problem("zdt1", n_var=4)
    assert_equal(*(minimize(problem, VMM(20, executor=e), seed=1) for e in (None, threads)))


def test_equal_points_stay_apart_on_an_executor_that_merges_tasks(dask):
    X = np.full((2, 4), 0.7)
    oracle, _, slopes = differentiated(Made(bowls), X, check=False, executor=dask.get_executor())
    np.testing.assert_array_equal(slopes.jacobian, bowl_slopes(X))
    assert oracle.n_eval == differentiated(Made(bowls), X, check=False)[0].n_eval


def test_the_warning_from_a_worker_names_the_line(dask):
    problem = Made(lambda x: [complex(x[0]).real, x[1]], elementwise=True)
    with pytest.warns(UserWarning, match=r"(?s)test_executors.py.*complex\(x\[0\]\)"):
        differentiated(problem, np.full((1, 4), 0.7), executor=dask)


class CallerError(Exception):
    def __init__(self, code, text):
        super().__init__(f"{text} {code}")


def fails(x):
    raise OSError("the licence has expired")


def fails_oddly(x):
    raise CallerError(3, "licence error")


@pytest.mark.parametrize("function", [fails, fails_oddly])
def test_an_exception_arrives_and_the_executor_lives_on(executor, function):
    with pytest.raises((OSError, CallerError, RuntimeError), match="licence"):
        minimize(Made(function, elementwise=True), algorithm(executor=executor))
    assert executor.submit(abs, -1).result() == 1


def test_copies_share_the_executor_and_pickles_drop_it(executor):
    running = algorithm(executor=executor).setup(Made(curved))
    running.next()
    assert copy.deepcopy(running).executor is executor
    resumed = pickle.loads(pickle.dumps(running))
    assert resumed.executor is None
    resumed.executor = executor
    assert_equal(resumed.run(), minimize(Made(curved), algorithm()))


def test_the_problem_is_sent_once_to_each_process(processes, tmp_path, monkeypatch):
    problem, sizes, submit = Watched(tmp_path), [], processes.submit
    problem.ballast = np.zeros(100_000)

    def weigh(*task):
        sizes.append(len(pickle.dumps(task)))
        return submit(*task)

    list(processes.map(abs, range(8)))
    monkeypatch.setattr(processes, "submit", weigh)
    minimize(problem, algorithm(executor=processes))
    assert len(problem.arrivals()) == len(set(problem.arrivals()))
    assert sum(size > 800_000 for size in sizes) < len(sizes) / 4


def light_fuse(folder):
    return lambda algorithm: (folder / "fuse").touch() if algorithm.n_iter == 2 else None


def test_a_killed_dask_worker_loses_nothing(dask, tmp_path):
    problem = Watched(tmp_path)
    before = set(dask.run(os.getpid).values())
    res = minimize(problem, algorithm(executor=dask), callback=light_fuse(tmp_path))
    serial = minimize(Made(curved, elementwise=True), algorithm())
    assert_equal(res, serial)
    assert res.algorithm.evaluator.n_eval == serial.algorithm.evaluator.n_eval
    assert len(problem.arrivals()) == len(set(problem.arrivals()))
    assert len(before - set(dask.run(os.getpid).values())) == 1


def test_a_broken_pool_can_be_replaced(processes, tmp_path):
    with pool() as doomed:
        running = algorithm(executor=doomed).setup(Watched(tmp_path), callback=light_fuse(tmp_path))
        with pytest.raises(BrokenProcessPool):
            running.run()
    running.executor = processes
    assert_equal(running.run(), minimize(Made(curved, elementwise=True), algorithm()))


def test_an_adaptive_cluster_grows():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", **LOCAL
        ) as cluster,
        cluster.get_client() as client,
    ):

        def waits_for_company(x):
            """Ends once the cluster has a second worker, for which it must see a second task."""
            distributed.get_client().wait_for_workers(2, timeout=30)
            return bowls(x)

        cluster.adapt(minimum=1, maximum=2, interval="50ms", target_duration="100ms")
        X = np.full((8, 4), 0.7)
        found = Oracle(Made(waits_for_company, elementwise=True), executor=client).values(X)
    np.testing.assert_array_equal(found.values, bowls(X))
