"""A front's share of the joint hypervolume, and NSGA-II's fronts at several budgets.

python -m benchmarks.shares gp mw1 --seeds 5      # fill the cache ahead of time
"""

import argparse
import functools
import os
import time

import numpy as np
from moocore import filter_dominated, hypervolume
from pymoo.algorithms.moo.nsga2 import NSGA2

from benchmarks import rounded, stepped, user_problems
from benchmarks.peers import CACHE, EVALUATIONS, fingerprint
from benchmarks.suite import CASES, Case

BUDGETS = (100, 200, 300, 1_000, 5_000, 10_000, EVALUATIONS)


@functools.cache
def problem_of(name):
    """Return a problem of the suite or of the other modules, which is built once."""
    own = user_problems.PROBLEMS | rounded.PROBLEMS | stepped.PROBLEMS
    return own[name]() if name in own else CASES[name].problem()


def scored(problem, points):
    """Return the objectives of a run's feasible optimum; on a noisy problem, the true ones."""
    points = [] if points is None else points[points.get("feas")]
    if not len(points):
        return np.empty((0, problem.n_obj))
    return problem.truth(points.get("X")) if hasattr(problem, "truth") else points.get("F")


def shares(*Fs):
    """Return each front's hypervolume over that of their union, which also sets the scale."""
    found = [F for F in Fs if len(F)]
    if not found:
        return [1.0] * len(Fs)
    union = filter_dominated(np.vstack(found))
    low, span = union.min(axis=0), np.ptp(union, axis=0)
    span = np.where(span > 0, span, 1)
    volumes = [hypervolume((F - low) / span, ref=1.1) if len(F) else 0.0 for F in (union, *Fs)]
    return [volume / volumes[0] for volume in volumes[1:]]


def nsga2_front(name, seed, budget, pop_size=100):
    """Return NSGA-II's front after one of `BUDGETS`. Other populations run to 1,000 at most."""
    return _nsga2(name, seed, pop_size)[str(budget)]


def nsga2_seconds(name, seed, budget):
    """Return the processor time that NSGA-II took for one of `BUDGETS`, when its run was stored."""
    return float(_nsga2(name, seed, 100)[f"seconds-{budget}"])


def _nsga2(name, seed, pop_size):
    path = _folder(name) / f"nsga2-timed-{pop_size}-{seed}.npz"
    if not path.exists():
        problem, fronts = problem_of(name), {}
        budgets = [b for b in BUDGETS if pop_size == 100 or b <= 1_000]
        np.random.seed(seed)  # noqa: NPY002 (a noisy problem draws from it)
        algorithm = NSGA2(pop_size).setup(problem, termination=("n_eval", budgets[-1]), seed=seed)
        start = time.process_time()
        for limit in budgets:
            while algorithm.evaluator.n_eval < limit and algorithm.has_next():
                algorithm.next()
            fronts[f"seconds-{limit}"] = time.process_time() - start
            fronts[str(limit)] = scored(problem, algorithm.opt)
        # Written aside and renamed, so that another process never reads half a file.
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, **fronts)
        partial.replace(path)
    with np.load(path) as stored:
        return dict(stored)


@functools.cache
def _folder(name):
    np.random.seed(0)  # noqa: NPY002
    folder = CACHE / f"{name}-{fingerprint(Case(functools.partial(problem_of, name)))}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def main():
    parser = argparse.ArgumentParser(description="Fill the cache of NSGA-II's fronts.")
    parser.add_argument("names", nargs="+", metavar="name")
    parser.add_argument("--seeds", type=int, default=5, help="run seeds 1 to this number")
    args = parser.parse_args()
    for name in args.names:
        sizes = [len(nsga2_front(name, seed, EVALUATIONS)) for seed in range(1, args.seeds + 1)]
        print(f"{name}: {sizes} points", flush=True)


if __name__ == "__main__":
    main()
