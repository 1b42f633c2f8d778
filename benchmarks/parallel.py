"""Two workers against a serial run, and how busy eight are on a simulator of uneven cost.

python -m benchmarks.parallel [speed-up] [busy] [--seeds 3]

Both problems sleep, as one that waits for a simulator does, so two cores are enough.
"""

import contextlib
import os
import statistics
import time
import zlib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

from benchmarks.shares import shares
from benchmarks.tables import chosen_tables, print_table
from pymoo_vmm import VMM, evaluations


class SlowZDT1(ElementwiseProblem):
    def __init__(self, seconds):
        super().__init__(n_var=10, n_obj=2, xl=0.0, xu=1.0)
        self.seconds = seconds

    def _evaluate(self, x, out, *args, **kwargs):
        time.sleep(self.seconds)
        g = 1 + 9 * np.mean(x[1:])
        out["F"] = [x[0], g * (1 - np.sqrt(x[0] / g))]


class Exchanger(ElementwiseProblem):
    """The heat that an exchanger misses against its cost, in log-normal time."""

    def __init__(self, seconds=0.3):
        super().__init__(n_var=6, n_obj=2, xl=0.0, xu=1.0)
        self.seconds = seconds

    def _evaluate(self, x, out, *args, **kwargs):
        rng, out["began"] = np.random.default_rng(zlib.crc32(x.tobytes())), time.time()
        time.sleep(self.seconds * min(rng.lognormal(), 20))
        design = x * [4, 0.02, 300, 0.4, 2, 1] + [1, 0.01, 50, 0.1, 0.5, 0]
        length, bore, tubes, baffle, speed, fins = design
        area = np.pi * bore * length * tubes * (1 + 1.5 * fins)
        resistance = bore**0.2 / (900 * speed**0.8) + baffle**0.55 / 700 + 2e-4 + 4e-4 * fins**2
        drop = 15 * length / bore * speed**2 + 900 * length / baffle**1.6 * (1 + fins)
        cost = 8000 + 260 * area**0.9 + 0.25 * drop + 400 * tubes * bore / speed
        out["F"], out["ended"] = [100 * np.exp(-area / resistance / 8e4), cost / 1e3], time.time()


def worker_id(seconds):
    time.sleep(seconds)
    return os.getpid()


@contextlib.contextmanager
def process_pool(count):
    with ProcessPoolExecutor(count, get_context("spawn")) as pool:
        while len(set(pool.map(worker_id, [0.1] * count))) < count:
            pass  # one worker is still starting
        yield {"executor": pool}


@contextlib.contextmanager
def threads(count):
    with ThreadPoolExecutor(count) as pool:
        yield {"executor": pool}


@contextlib.contextmanager
def dask_client(count):
    from distributed import LocalCluster

    options = {"threads_per_worker": count // 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, cluster.get_client() as client:
        yield {"executor": client}


ENGINES = {
    "serial": lambda count: contextlib.nullcontext({}),
    "threads": threads,
    "process pool": process_pool,
    "dask": dask_client,
    "workers=": lambda count: contextlib.nullcontext({"workers": count}),
}


def timed(problem, algorithm, *termination, seed):
    """Return the result, the seconds, and those of this process's own computing."""
    start, own = time.perf_counter(), time.process_time()
    res = minimize(problem, algorithm, *termination, seed=seed)
    return res, time.perf_counter() - start, time.process_time() - own


def speed_up(seeds, engines=("serial", "process pool", "dask", "workers=")):
    """One seed, repeated. Only `workers=` starts its processes within the time."""

    def rows():
        serial = None
        for name in engines:
            with ENGINES[name](2) as options:
                algorithm = VMM(100, **options)
                minimize(SlowZDT1(0.0), algorithm, seed=0)  # the workers import their modules
                runs = [timed(SlowZDT1(0.02), algorithm, seed=1) for _ in seeds]
            res, seconds = runs[0][0], statistics.median(run[1] for run in runs)
            serial = serial or (seconds, res.F)
            same = "yes" if np.array_equal(res.F, serial[1]) else "no"
            yield name, seconds, serial[0] / seconds, res.algorithm.evaluator.n_eval, same

    print_table(["engine", "seconds", "speed-up", "evaluations", "same result"], rows())


def busy(seeds, engines=("threads", "workers=", "dask"), count=8, budget=("n_eval", 300)):
    """The first row is synchronous. Each share is taken beside that row's front of its seed."""

    def rows():
        synchronous = {}
        for name, asynchronous in [("threads", False), *((name, True) for name in engines)]:
            figures = []
            with ENGINES[name](count) as options:
                algorithm = VMM(gradient="finite", asynchronous=asynchronous, **options)
                if name == "dask":
                    minimize(Exchanger(0.0), algorithm, ("n_eval", 20), seed=0)
                for seed in seeds:
                    res, seconds, own = timed(Exchanger(), algorithm, budget, seed=seed)
                    began, ended = evaluations(res).get("began", "ended")
                    work = (ended - began).sum() / count
                    mine, theirs = shares(res.F, synchronous.setdefault(seed, res.F))
                    last = began.max()
                    steady = (np.minimum(ended, last) - began).sum() / count / np.ptp(began)
                    figures.append([seconds, work / seconds, steady, own, mine, theirs])
            yield name, "yes" if asynchronous else "no", *np.median(figures, axis=0).tolist()

    header = ["engine", "asynchronous", "seconds", "busy", "from the first start to the last"]
    print_table([*header, "solver's seconds", "share", "synchronous share"], rows())


def main():
    tables = {"speed-up": speed_up, "busy": busy}
    names, seeds = chosen_tables(tables, __doc__)
    for name in names:
        tables[name](seeds)


if __name__ == "__main__":
    main()
