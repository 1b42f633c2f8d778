"""`HybridMOEAD` against pymoo's MOEA/D and NSGA-II at equal cost, as a Markdown table.

python -m benchmarks.hybrid --peers-only      # fill the cache ahead of time: about an hour
python -m benchmarks.hybrid zdt4 --seeds 3
"""

import os
import time

import numpy as np
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.optimize import minimize

from benchmarks.peers import CACHE, EVALUATIONS, _fingerprint, peer_fronts
from benchmarks.suite import CASES, directions


def moead_path(name, seed):
    return CACHE / f"{name}-{_fingerprint(CASES[name])}" / f"moead-{seed}.npz"


def moead_run(name, seed):
    """Return the objectives that MOEA/D finds, and its seconds of processor time."""
    path = moead_path(name, seed)
    if not path.exists():
        problem, start = CASES[name].problem(), time.process_time()
        res = minimize(
            problem, MOEAD(directions(problem.n_obj)), ("n_eval", EVALUATIONS), seed=seed
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, F=res.F, seconds=time.process_time() - start)
        partial.replace(path)
    with np.load(path) as stored:
        return stored["F"], float(stored["seconds"])


if __name__ == "__main__":
    for seed in range(1, 12):
        for name in [
            "zdt4",
            "dtlz1",
            "dtlz3",
            "kursawe",
            "wfg4",
            "wfg6",
            "wfg9",
            "zdt1",
            "zdt2",
            "dtlz2",
            "jos1-100",
        ]:
            print(name, seed, moead_run(name, seed)[1], flush=True)
            if name in ("zdt4", "dtlz1", "dtlz3"):
                peer_fronts(name, [seed])
