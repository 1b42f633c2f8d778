"""COCO's bbob-biobj: the share of 31 hypervolume targets, from 1 to 0.001, that a run reaches.

python -m benchmarks coco                                  # 10 variables, instances 1 to 3
python -m benchmarks coco --dimensions 5 20 --instances 1 --functions 10 34 --each

It needs the extra `coco`. COCO judges all evaluated points, and we read one run at three budgets.
"""

import argparse
import contextlib
import json
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pymoo
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from benchmarks.peers import CACHE
from benchmarks.tables import print_table
from pymoo_vmm import VMM

TARGETS = np.logspace(0, -3, 31)
# In evaluations for each variable.
BUDGETS = (20, 100, 1000)
FUNCTIONS = range(1, 56)
# A function whose mean is lower than NSGA-II's by more than this is named.
LOSS = 0.1


class Box(Problem):
    """A function of the suite, in the region that holds the optima of both objectives."""

    def __init__(self, function):
        super().__init__(n_var=function.dimension, n_obj=2, xl=-5.0, xu=5.0)
        self.function = function

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = np.array([self.function(x) for x in X])


@contextlib.contextmanager
def observed(dimension, function, instance, budgets=BUDGETS):
    """Yield a problem, and a list that gets the share of the targets at each budget afterwards."""
    import cocoex

    cocoex.log_level("error")
    shares, chosen = [], f"dimensions: {dimension} function_indices: {function}"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", chosen)
        observer = cocoex.Observer("bbob-biobj", "result_folder: run log_nondominated: none")
        observed = suite[0].observe_with(observer)
        try:
            yield Box(observed), shares
        finally:
            observed.free()
        count, error = np.loadtxt(next(Path().rglob("*hyp.dat")), comments="%", ndmin=2)[:, :2].T
    shares += [float(np.mean(error[count <= b * dimension].min() <= TARGETS)) for b in budgets]


def reached(algorithm, dimension, function, instance, budgets=BUDGETS, seed=1):
    """Return the share of the targets at each budget, in one run with the largest."""
    limit, run = (
        ("n_eval", max(budgets) * dimension),
        observed(dimension, function, instance, budgets),
    )
    with run as (problem, shares), warnings.catch_warnings(action="ignore"):
        minimize(problem, algorithm, limit, seed=100 * seed + instance, copy_algorithm=False)
    return shares


def ours(dimension, function, instance, budgets=BUDGETS, seed=1):
    return reached(VMM(gradient="finite"), dimension, function, instance, budgets, seed)


def nsga2(dimension, function, instance):
    """Return NSGA-II's shares, which are kept on disk."""
    path = CACHE / f"coco-{pymoo.__version__}" / f"{dimension}-{function}-{instance}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # Written aside and renamed, so that another process never reads half a file.
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(reached(NSGA2(100), dimension, function, instance)))
        partial.replace(path)
    return json.loads(path.read_text())


def rows(dimension, functions, instances, each):
    means = []
    for function in functions:
        runs = [[solve(dimension, function, i) for i in instances] for solve in (ours, nsga2)]
        means.append(np.mean(runs, axis=1))
        if each:
            yield [dimension, function, *(f"{share:.2f}" for share in means[-1].T.ravel()), ""]
    lost = [f for f, (a, b) in zip(functions, means, strict=True) if (b - a).max() > LOSS]
    cells = [f"{share:.3f}" for share in np.mean(means, axis=0).T.ravel()]
    yield [dimension, "mean", *cells, ", ".join(map(str, lost)) or "none"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[10])
    parser.add_argument("--functions", type=int, nargs="+", default=FUNCTIONS)
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--each", action="store_true", help="also print a row for each function")
    args = parser.parse_args()
    header = [text for b in BUDGETS for text in (f"`VMM()` at {b:,}n", "NSGA-II")]
    tables = (rows(n, args.functions, args.instances, args.each) for n in args.dimensions)
    print_table(
        ["n", "function", *header, f"behind by over {LOSS}"], (row for t in tables for row in t)
    )


if __name__ == "__main__":
    main()
