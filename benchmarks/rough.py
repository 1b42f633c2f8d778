"""`VMM()` beside NSGA-II at equal budgets: shares of their joint hypervolume, in thousandths."""

import time
import warnings

import numpy as np
from pymoo.optimize import minimize

from benchmarks import rounded, stepped, user_problems
from benchmarks.peers import EVALUATIONS
from benchmarks.shares import nsga2_front, nsga2_seconds, problem_of, scored, shares
from benchmarks.tables import print_table
from pymoo_vmm import VMM

MULTIMODAL = ["zdt4", "dtlz1", "dtlz3", "dtlz4", "deb", "kursawe"]
MULTIMODAL += [f"wfg{i}" for i in range(1, 10)]
CONSTRAINED = [*(f"ctp{i}" for i in range(1, 9)), *(f"mw{i}" for i in range(1, 15))]
CONSTRAINED += ["c1dtlz1", "c1dtlz3", "c2dtlz2", "c3dtlz1", "c3dtlz4"]
# These played no part in choosing the search's constants.
HELD_OUT = ["dascmop1", "dascmop3", "dascmop5", "dascmop7", "dc1dtlz1", "dc2dtlz1", "dc3dtlz3"]
# A median that is lower than NSGA-II's by more than this is printed in bold.
LOSS = 0.005


def measured(name, seeds, budget):
    """Return both medians, our share less NSGA-II's on our worst seed, and the ratio of times."""
    problem, pairs, ratios = problem_of(name), [], []
    for seed in seeds:
        np.random.seed(seed)  # noqa: NPY002 (a noisy problem draws from it)
        with warnings.catch_warnings(action="ignore"):
            start = time.process_time()
            res = minimize(problem, VMM(), ("n_eval", budget), seed=seed)
        ratios.append((time.process_time() - start) / nsga2_seconds(name, seed, budget))
        pairs.append(shares(scored(problem, res.opt), nsga2_front(name, seed, budget)))
    return [*np.median(pairs, axis=0), -np.diff(pairs).max(), np.median(ratios)]


def cells(ours, theirs, worst, ratio):
    bold = "**" * bool(ours < theirs - LOSS)
    medians = [f"{bold}{1000 * ours:.0f}{bold}", f"{1000 * theirs:.0f}"]
    return [*medians, f"{round(1000 * worst):+}", f"{ratio:.1f}"]


def table(names, seeds, budgets):
    def rows():
        found = []
        for name in names:
            found.append([measured(name, seeds, budget) for budget in budgets])
            yield [name, *(cell for own in found[-1] for cell in cells(*own))]
        extremes = np.where([0, 0, 0, 1], np.max(found, axis=0), np.min(found, axis=0))
        for label, summary in (("median", np.median(found, axis=0)), ("worst", extremes)):
            yield [label, *(cell for own in summary for cell in cells(*own))]

    rest = "NSGA-II", "worst seed", "× its time"
    print_table(["problem", *(t for b in budgets for t in (f"`VMM()` at {b:,}", *rest))], rows())


def users(seeds):
    table(user_problems.PROBLEMS, seeds, (1_000, 5_000, 10_000))


def rounding(seeds):
    table(rounded.PROBLEMS, seeds, (1_000, 10_000))


def steps(seeds):
    table(stepped.PROBLEMS, seeds, (1_000, 5_000))


def multimodal(seeds):
    table(MULTIMODAL, seeds, (EVALUATIONS,))


def constrained(seeds):
    table(CONSTRAINED, seeds, (EVALUATIONS,))


def held_out(seeds):
    table(HELD_OUT, seeds[:3], (EVALUATIONS,))
