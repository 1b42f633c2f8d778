"""Seconds for a whole front: `VMM()` and its peers, in turns, in one process."""

import time

import numpy as np
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.optimize import minimize

from benchmarks.peers import EVALUATIONS
from benchmarks.quality import cost, scores, solve
from benchmarks.suite import CASES, directions, igd, peer
from benchmarks.sweeps import slsqp_sweep, weighted_sweep
from benchmarks.tables import print_table
from pymoo_vmm import VMM

CONVEX = ("zdt1", "jos1-100")
# MOEA/D takes so long that three seeds must do.
MOEAD_SEEDS = 3


def _solvers(name):
    """Return functions of a seed, which give F and the evaluations."""
    case = CASES[name]
    problem, front = case.problem(), case.front()
    aims = directions(problem.n_obj)

    def pymoo(algorithm, termination=None):
        def run(seed):
            res = minimize(problem, algorithm, termination, seed=seed)
            return res.F, res.algorithm.evaluator.n_eval

        return run

    solvers = {
        "`VMM()`": pymoo(VMM(case.pop_size)),
        "`VMM(n_starts=10)`": pymoo(VMM(case.pop_size, n_starts=10)),
        "SLSQP sweep": lambda seed: slsqp_sweep(problem, front, aims, seed),
        "SLSQP along rays": lambda seed: slsqp_sweep(problem, front, aims, seed, along_rays=True),
        "weighted sums": lambda seed: weighted_sweep(problem, front, aims, seed),
        "NSGA-II": pymoo(peer(case), ("n_eval", EVALUATIONS)),
        "MOEA/D": pymoo(MOEAD(aims), ("n_eval", EVALUATIONS)),
    }
    if name not in CONVEX:
        del solvers["weighted sums"]
    if problem.n_obj == 2:
        del solvers["SLSQP along rays"]
    return solvers


def _race(name, seeds):
    solvers, front = _solvers(name), CASES[name].front()
    runs = {label: [] for label in solvers}
    for count, seed in enumerate(seeds):
        for label, solver in solvers.items():
            if label != "MOEA/D" or count < MOEAD_SEEDS:
                start = time.process_time()
                F, n_eval = solver(seed)
                seconds = time.process_time() - start
                runs[label].append((igd(F, front), n_eval, seconds))
    medians = {label: np.median(rows, axis=0) for label, rows in runs.items()}
    for label, (score, n_eval, seconds) in medians.items():
        yield [name, label, score, f"{n_eval:,.0f}", seconds, seconds / medians["`VMM()`"][2]]


def peers(seeds):
    rows = (row for name in ("zdt1", "zdt2", "jos1-100", "dtlz2") for row in _race(name, seeds))
    print_table(["problem", "solver", "IGD", "evaluations", "seconds", "× `VMM()`"], rows)


def metrics(seeds):
    def row(name, metric):
        results = solve(name, seeds[:3], metric=metric)
        score = np.median(scores(name, [res.F for res in results]))
        return [name, metric, score, *cost(results), np.median([r.exec_time for r in results])]

    choices = ("bfgs", "lbfgs", "diagonal", "identity")
    rows = (row(name, metric) for name in ("quadratics", "rosenbrock") for metric in choices)
    header = ["problem", "metric", "IGD", "evaluations", "Jacobians", "converged", "seconds"]
    print_table(header, rows)
