"""What tracing costs: elementwise problems beside the same ones vectorised, and many constraints.

python -m benchmarks.elementwise [--seeds 3] [runs] [rounds] [constraints] [faults]
"""

import argparse
import time
import tracemalloc

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from benchmarks.large import Oscillator, SteppedBeam
from benchmarks.peers import EVALUATIONS
from benchmarks.tables import print_table
from benchmarks.user_problems import heat_sink
from pymoo_vmm import VMM
from pymoo_vmm.evaluation.passes import TRACE, VALUES, Job, Memory
from pymoo_vmm.outputs import Layout


class Sink(Problem):
    def __init__(self, elementwise):
        box = {"xl": [10, 0.5, 1, 0.5, 1], "xu": [60, 3, 8, 6, 10]}
        super().__init__(n_var=5, n_obj=2, elementwise=elementwise, **box)

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = list(heat_sink(x.T)[:2])


class Beam(Problem):
    def __init__(self, elementwise):
        box = {"xl": [10, 10, 0.9, 0.9], "xu": [80, 50, 5, 5]}
        super().__init__(n_var=4, n_obj=2, n_ieq_constr=1, elementwise=elementwise, **box)

    def _evaluate(self, x, out, *args, **kwargs):
        height, width, web, flange = x.T
        inner = height - 2 * flange
        inertia = (width * height**3 - (width - web) * inner**3) / 12
        out["F"] = [2 * width * flange + web * inner, np.log10(5000 / inertia)]
        out["G"] = [15_000 * height / inertia - 16]


def counting(make):
    """Return the elementwise problem with a side effect, which needs a call at each point."""

    class Counting(make):
        calls = 0

        def _evaluate(self, x, out, *args, **kwargs):
            self.calls += 1
            super()._evaluate(x, out)

    return Counting(True)


PROBLEMS = {"heat sink": Sink, "beam": Beam}


def seconds(function, *args, **kwargs):
    start = time.process_time()
    result = function(*args, **kwargs)
    return time.process_time() - start, result


def runs(seeds):
    def race(make, seed):
        ours, res = seconds(minimize, make(True), VMM(), seed=seed)
        vectorised = seconds(minimize, make(False), VMM(), seed=seed)[0]
        peer = seconds(minimize, make(True), NSGA2(), ("n_eval", EVALUATIONS), seed=seed)[0]
        return res.algorithm.evaluator.n_eval, ours, vectorised, peer

    def row(name, make):
        count, ours, vectorised, peer = np.median([race(make, seed) for seed in seeds], axis=0)
        return [name, f"{count:,.0f}", ours, vectorised, peer, ours / vectorised, peer / ours]

    header = ["problem", "evaluations", "elementwise, s", "vectorised, s", "NSGA-II, s"]
    header += ["elementwise ÷ vectorised", "NSGA-II ÷ elementwise"]
    print_table(header, (row(*item) for item in PROBLEMS.items()))


def _pass(problem, count, mode=TRACE, **options):
    X = problem.xl + np.random.default_rng(0).random((count, problem.n_var)) * (
        problem.xu - problem.xl
    )
    job = Job(Layout(problem), mode, {}, **options)
    return lambda: job.run(problem, X)


def _milliseconds(function, repeats):
    return 1000 * min(seconds(function)[0] for _ in range(repeats))


def rounds(seeds):
    def row(name, make, count):
        passes = [
            _pass(make(True), count),
            _pass(counting(make), count),
            _pass(make(True), count, memory=Memory(open=False)),
            _pass(make(False), count),
            _pass(make(True), count, VALUES),
        ]
        return [name, count, *(_milliseconds(run, 20) for run in passes)]

    header = ["problem", "points", "replayed, ms", "with a counter, ms"]
    header += ["traced singly, ms", "vectorised, ms"]
    rows = (row(*item, count) for item in PROBLEMS.items() for count in (1, 10, 100))
    print_table([*header, "plain calls without slopes, ms"], rows)


def constraints(seeds):
    def row(make, size):
        problem = make(size)
        run = _pass(problem, 4)
        tracemalloc.start()
        jacobian = run().result.jacobian
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        shape = " × ".join(f"{side:,}" for side in jacobian.shape[1:])
        name = f"{make.__name__}({size})"
        return [name, shape, _milliseconds(run, 3) / len(jacobian), peak / jacobian.nbytes]

    rows = (row(make, size) for make in (SteppedBeam, Oscillator) for size in (25, 100, 500))
    print_table(["problem", "Jacobian", "ms a point", "peak memory ÷ the Jacobians'"], rows)


def faults(seeds):
    """Page faults of whole runs. Freeing one large block first makes glibc keep freed memory."""
    import resource  # not on Windows

    def measure(seed):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        taken = seconds(minimize, get_problem("zdt1", n_var=10_000), VMM(), seed=seed)[0]
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before, taken

    def row(name, block):
        np.empty(block, np.uint8)
        count, taken = np.median([measure(seed) for seed in seeds], axis=0)
        return [name, f"{count:,.0f}", taken]

    measure(0)
    rows = [row("as it is", 0), row("after freeing 32 MB", 32_000_000)]
    print_table(["ZDT1, 10,000 variables", "page faults", "s"], rows)


TABLES = {"runs": runs, "rounds": rounds, "constraints": constraints, "faults": faults}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", metavar="table", help=", ".join(TABLES))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    for table in args.tables or TABLES:
        TABLES[table](range(1, args.seeds + 1))
