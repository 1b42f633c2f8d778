"""How processor time grows with the evaluations, and with the points wanted."""

import time

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from benchmarks.tables import print_table
from pymoo_vmm import VMM

MARKS = (10_000, 25_000, 50_000, 100_000)


class Bowls(Problem):
    """One bowl for each objective; with `ripple`, a rough black box."""

    def __init__(self, n_obj, ripple=0.0):
        super().__init__(n_var=10, n_obj=n_obj, xl=0.0, xu=1.0)
        self.centres, self.ripple = np.random.default_rng(0).uniform(0.1, 0.9, (n_obj, 10)), ripple

    def _evaluate(self, X, out, *args, **kwargs):
        D = X[:, None] - self.centres
        F = (D * D).mean(axis=2)
        if self.ripple:
            F = (F + self.ripple * np.abs(np.sin(20 * D)).mean(axis=2)).round(5)
        out["F"] = F


def _pace(algorithm):
    """Return the evaluations so far at each mark that is reached, and the latest ms for each."""
    course = [(0, time.process_time())]

    def note(running):
        course.append((running.evaluator.n_eval, time.process_time()))

    minimize(Bowls(10, ripple=0.02), algorithm, ("n_eval", MARKS[-1]), seed=1, callback=note)
    counts, seconds = np.transpose(course)
    marks = np.unique(np.minimum([0, *MARKS], counts[-1]))
    return marks[1:], 1e3 * np.diff(np.interp(marks, counts, seconds)) / np.diff(marks)


def evaluations(seeds):
    """Ten rough objectives, on which most evaluated points stay non-dominated. One seed."""
    (marks, ours), (_, theirs) = _pace(VMM(gradient="finite")), _pace(NSGA2())
    rows = ([f"{n:,.0f}", a, b, a / b] for n, a, b in zip(marks, ours, theirs, strict=False))
    print_table(["up to evaluation", "ms for each", "NSGA-II's", "ratio"], rows)


def _cost(pop_size, seed):
    start = time.process_time()
    res = minimize(Bowls(3), VMM(pop_size), seed=seed)
    return np.array([res.algorithm.evaluator.n_eval, time.process_time() - start])


def points(seeds):
    """Three smooth objectives, with ten times the points."""

    def row(seed):
        few, many = _cost(100, seed), _cost(1000, seed)
        return [seed, f"{few[0]:,.0f}", f"{many[0]:,.0f}", few[1], many[1], *(many / few)]

    _cost(20, 0)  # the first run in a process pays for imports
    header = ["seed", "evaluations, 100 points", "1,000", "seconds, 100 points", "1,000"]
    print_table([*header, "× evaluations", "× seconds"], map(row, seeds))
