"""How time and memory grow with the number of variables and of points."""

import time
import tracemalloc
from unittest import mock

import numpy as np
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from benchmarks.suite import CASES, igd
from benchmarks.tables import print_table
from pymoo_vmm import VMM, problems
from pymoo_vmm.evaluation.caller import Caller

PROBLEMS = {"jos1": problems.get_problem, "zdt1": get_problem, "dtlz2": get_problem}
SIZES = [
    *[(name, n, 100) for name in ("jos1", "zdt1") for n in (1_000, 10_000)],
    ("jos1", 100_000, 100),
    *[
        (name, n, pop_size)
        for name, n in (("jos1", 100), ("zdt1", 30), ("dtlz2", 10))
        for pop_size in (100, 1_000)
    ],
]


def timed(problem, pop_size, seed):
    """Return the result, its seconds, and those spent in the problem and its Jacobians."""
    inside, run = [], Caller.run_repaired

    def clocked(*args, **kwargs):
        start = time.process_time()
        found = run(*args, **kwargs)
        inside.append(time.process_time() - start)
        return found

    with mock.patch.object(Caller, "run_repaired", clocked):
        start = time.process_time()
        res = minimize(problem, VMM(pop_size), seed=seed)
        return res, time.process_time() - start, sum(inside)


def peak_megabytes(problem, pop_size):
    tracemalloc.start()
    try:
        minimize(problem, VMM(pop_size), seed=1)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def sizes(seeds):
    def row(name, n_var, pop_size):
        problem = PROBLEMS[name](name, n_var=n_var)
        front = CASES[name.replace("jos1", "jos1-100")].front()
        runs = []
        for seed in seeds[: 1 if n_var > 10_000 else 5]:
            res, seconds, inside = timed(problem, pop_size, seed)
            n_eval = res.algorithm.evaluator.n_eval
            runs.append((igd(res.F, front), n_eval, seconds, seconds / inside))
        score, n_eval, seconds, ratio = np.median(runs, axis=0)
        cells = [name, f"{n_var:,}", f"{pop_size:,}", score, f"{n_eval:,.0f}", seconds, ratio]
        return [*cells, f"{peak_megabytes(problem, pop_size):,.1f}"]

    header = ["problem", "n", "points", "IGD", "evaluations", "seconds", "× problem time", "MB"]
    print_table(header, (row(*size) for size in SIZES))
