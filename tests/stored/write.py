"""Store checkpoints of the current format. Those of a released format are never written again.

Run `python -m tests.stored.write` with the oldest pymoo and NumPy that we support.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

from pymoo_vmm import VMM, HybridMOEAD, baselines, checkpoint, problems
from tests.stored.problems import Arc, Bowls, Spectral, tell_bowls


def at_stage(stage):
    """Return a test for a search whose last round was of this stage."""
    return lambda algorithm: algorithm.stage == stage


WEIGHTS = np.linspace([0, 1], [1, 0], 6)
# The algorithm, the problem, and the generations before the checkpoint, or a test for it.
RUNS = {
    "first-stage": (VMM(6), get_problem("zdt1", n_var=4), 2),
    "curve": (VMM(6), get_problem("tnk"), at_stage("cover")),
    "surface": (VMM(6), get_problem("dtlz2", n_var=4), at_stage("cover")),
    "pairs": (VMM(6, metric="lbfgs", gradient="finite"), get_problem("zdt2", n_var=4), 2),
    "paper": (VMM.paper(pop_size=6), problems.get_problem("WIT3"), 2),
    "hybrid": (HybridMOEAD(WEIGHTS), get_problem("zdt1", n_var=4), 12),
}


def hybrid(**options):
    return HybridMOEAD(WEIGHTS, **options)


CORNERS = np.vstack([np.eye(3), (1 - np.eye(3)) / 2])
ZDT2, ZDT4 = get_problem("zdt2", n_var=4), get_problem("zdt4", n_var=3)
# As RUNS, but checked only by their statuses. "ask-tell" goes on only by `tell_bowls`.
FURTHER_RUNS = {
    "units": (VMM(6), Bowls(1e9), at_stage("cover")),
    "units-descent": (VMM(6, spread=False), Bowls(1e9), 8),
    "ref-dirs": (VMM(ref_dirs=WEIGHTS), get_problem("bnh"), at_stage("cover")),
    "constraints": (VMM(6), Arc(), 3),
    "constraints-spreading": (VMM(6), Arc(), at_stage("cover")),
    "finite": (VMM(6, gradient="finite"), get_problem("tnk"), at_stage("descend")),
    "descent": (VMM(6, spread=False), Bowls(), 3),
    "armijo": (VMM(6, spread=False, line_search="armijo"), Bowls(), 3),
    "finished": (VMM(6), get_problem("bnh"), lambda algorithm: not algorithm.has_next()),
    "history": (VMM(6, save_history=True), ZDT2, 4),
    "ask-tell": (
        VMM(6),
        Problem(n_var=3, n_obj=2, xl=-2, xu=2),
        lambda algorithm: bool(algorithm._run.work.differentiator.held),
    ),
    "own-metric": (VMM(6, metric=Spectral()), Bowls(), 3),
    "qnm": (baselines.QNM(6), Bowls(), 3),
    "newton": (baselines.Newton(6), Bowls(), 2),
    "weighted-sum": (baselines.WeightedSum(6), Bowls(), 3),
    "model": (VMM(6, gradient="finite"), Bowls(), at_stage("model")),
    "kinks": (VMM(6), get_problem("truss2d"), at_stage("cover")),
    "hybrid-seed": (hybrid(), ZDT4, at_stage("descend")),
    "hybrid-hop": (hybrid(), ZDT4, at_stage("restart")),
    "hybrid-spread": (hybrid(), ZDT4, at_stage("cover")),
    "hybrid-place": (HybridMOEAD(CORNERS), get_problem("dtlz2", n_var=4), at_stage("cover")),
    "hybrid-polish": (
        hybrid(vmm=VMM(gradient="finite"), spacing="directions"),
        get_problem("bnh"),
        at_stage("cover"),
    ),
    "hybrid-evolution": (hybrid(), ZDT4, at_stage("evolve")),
}


def stored_run(algorithm, problem, until):
    """Return the algorithm at its checkpoint, and what a user saw of it then."""
    algorithm.setup(problem, seed=1)
    step = tell_bowls if type(problem) is Problem else type(algorithm).next
    if callable(until):
        step(algorithm)
        while not until(algorithm):
            if not algorithm.has_next():
                raise RuntimeError("The run ended before the state that was to be stored.")
            step(algorithm)
    else:
        for _ in range(until):
            step(algorithm)
    X, F, status = algorithm.pop.get("X", "F", "status")
    return algorithm, {
        "X": X,
        "F": F,
        "status": [str(name) for name in status],
        "n_eval": algorithm.evaluator.n_eval,
        "n_jac": algorithm.n_jac,
        "n_gen": algorithm.n_gen,
    }


if __name__ == "__main__":
    for name, run in (RUNS | FURTHER_RUNS).items():
        path = Path(__file__).parent / f"format{checkpoint.FORMAT}-{name}.pickle.gz"
        if not path.exists():
            path.write_bytes(gzip.compress(pickle.dumps(stored_run(*run), protocol=4), mtime=0))
