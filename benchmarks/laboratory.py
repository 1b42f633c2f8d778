"""A campaign in a spreadsheet beside NSGA-II, and the time that a journal adds to a run.

python -m benchmarks laboratory journal
"""

import csv
import tempfile
import time
from pathlib import Path

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem

from benchmarks.shares import shares
from benchmarks.tables import print_table
from examples.laboratory import COLUMNS, PROBLEM, experiment, work_a_day
from pymoo_vmm import VMM, Journal, suggest

POPULATIONS = (10, 20, 50)
CHEAP = {
    "zdt1": ("zdt1", {}, None),
    "dtlz2": ("dtlz2", {}, None),
    "zdt4": ("zdt4", {}, 10_000),
    "zdt1 as a black box": ("zdt1", {"gradient": "finite"}, 5_000),
    "the same, without a model": ("zdt1", {"gradient": "finite", "surrogate": False}, 5_000),
}


def objectives(X):
    return experiment(X) * [-1, 1]


def campaign(path, seed, noise=0.0, days=12):
    """Return the true objectives of the rounded designs of a campaign from an empty file."""
    rng = np.random.default_rng(seed)
    for _ in range(days):
        suggest(PROBLEM, Journal(path, **COLUMNS), n=6, seed=seed)
        work_a_day(path, noise, rng)
    with path.open(newline="", encoding="utf-8-sig") as file:
        X = [[float(row[name]) for name in COLUMNS["variables"]] for row in csv.DictReader(file)]
    return objectives(np.array(X))


def nsga2(seed, pop_size):
    """Return the objectives of all of NSGA-II's 200 designs, and not only of its last front."""
    functions = [lambda x, i=i: objectives(x)[0, i] for i in range(2)]
    problem, F = FunctionalProblem(5, functions, xl=PROBLEM.xl, xu=PROBLEM.xu), []
    keep = {"callback": lambda algorithm: F.append(algorithm.off.get("F"))}
    minimize(problem, NSGA2(pop_size), ("n_eval", 200), seed=seed, **keep)
    return np.vstack(F)


def campaigns(seeds):
    def row(noise):
        with tempfile.TemporaryDirectory() as folder:
            ours = [campaign(Path(folder, f"{seed}.csv"), seed, noise) for seed in seeds]
        peers = [[nsga2(seed, size) for size in POPULATIONS] for seed in seeds]
        table = np.array([shares(F, *others) for F, others in zip(ours, peers, strict=True)])
        won = (table[:, 0] > table[:, 1:].max(axis=1)).sum()
        return [f"{noise:g}", *np.median(table, axis=0), f"{won} of {len(seeds)}"]

    header = ["error of the yield", "`suggest`, 72", *(f"NSGA-II({n}), 200" for n in POPULATIONS)]
    print_table([*header, "ahead of all"], map(row, (0, 1)))


def overhead(seeds):
    def run(case, seed, **journal):
        name, options, budget = case
        problem, start = get_problem(name), time.process_time()
        res = minimize(problem, VMM(**options, **journal), budget and ("n_eval", budget), seed=seed)
        return time.process_time() - start, res.algorithm.evaluator.n_eval

    def row(label):
        with tempfile.TemporaryDirectory() as folder:
            # The least of three, since the difference is smaller than a machine's own scatter.
            times = [
                [
                    (
                        run(CHEAP[label], seed),
                        run(CHEAP[label], seed, journal=f"{folder}/{seed}{c}"),
                    )
                    for c in "abc"
                ]
                for seed in seeds
            ]
        (plain, count), (written, _) = np.min(times, axis=1).sum(axis=0)
        return [label, f"{written / plain - 1:.0%}", round(1e6 * (written - plain) / count)]

    print_table(["run", "time added", "µs an evaluation"], map(row, CHEAP))
