"""Store checkpoints of the current format. Those of a released format are never written again."""

import gzip
import pickle
from pathlib import Path

import numpy as np
from pymoo.problems import get_problem

from pymoo_vmm import VMM, HybridMOEAD, checkpoint, problems

WEIGHTS = np.linspace([0, 1], [1, 0], 6)
# The algorithm, the problem, and the rounds before the checkpoint.
RUNS = {
    "first-stage": (VMM(6), get_problem("zdt1", n_var=4), 2),
    "curve": (VMM(6), get_problem("tnk"), 15),
    "surface": (VMM(6), get_problem("dtlz2", n_var=4), 14),
    "pairs": (VMM(6, metric="lbfgs", gradient="finite"), get_problem("zdt2", n_var=4), 2),
    "paper": (VMM.paper(pop_size=6), problems.get_problem("WIT3"), 2),
    "hybrid": (HybridMOEAD(WEIGHTS), get_problem("zdt1", n_var=4), 12),
}

if __name__ == "__main__":
    for name, (algorithm, problem, rounds) in RUNS.items():
        path = Path(__file__).parent / f"format{checkpoint.FORMAT}-{name}.pickle.gz"
        if not path.exists():
            algorithm.setup(problem, seed=1)
            for _ in range(rounds):
                algorithm.next()
            seen = {"F": algorithm.pop.get("F"), "n_eval": algorithm.evaluator.n_eval}
            path.write_bytes(gzip.compress(pickle.dumps((algorithm, seen), protocol=4), mtime=0))
