"""Discrete variables: `VMM()` beside NSGA-II with its proper operators.

python -m benchmarks.discrete [problem ...] [--seeds 5]
"""

import argparse
import functools
import itertools
import warnings

import numpy as np
from moocore import filter_dominated
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.mixed import (
    MixedVariableDuplicateElimination,
    MixedVariableMating,
    MixedVariableSampling,
)
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import BinaryRandomSampling, IntegerRandomSampling
from pymoo.optimize import minimize
from scipy.optimize import minimize as slsqp

from benchmarks import discrete_problems
from benchmarks.peers import CACHE
from benchmarks.shares import scored, shares
from benchmarks.tables import print_table
from pymoo_vmm import VMM

NAMES = ["Floor", "Boom", "Gears", "Projects", "Spring", "Redundancy", "Sensors", "Plant"]
BUDGETS = (200, 1_000, 5_000)


def operators(problem):
    """Return the operators that pymoo's manual gives for the problem's variables."""
    if getattr(problem, "vars", None):
        unique = MixedVariableDuplicateElimination()
        mating = MixedVariableMating(eliminate_duplicates=unique)
        return {
            "sampling": MixedVariableSampling(),
            "mating": mating,
            "eliminate_duplicates": unique,
        }
    if problem.vtype is bool:
        return {
            "sampling": BinaryRandomSampling(),
            "crossover": UX(),
            "mutation": BitflipMutation(),
        }
    whole = {"prob": 1.0, "eta": 3.0, "vtype": float, "repair": RoundingRepair()}
    return {"sampling": IntegerRandomSampling(), "crossover": SBX(**whole), "mutation": PM(**whole)}


def nsga2_fronts(name, pop_size, seed):
    path = CACHE / f"discrete-{name}-{pop_size}-{seed}.npz"
    if not path.exists():
        problem, fronts = getattr(discrete_problems, name)(), {}
        algorithm = NSGA2(pop_size, **operators(problem))
        algorithm.setup(problem, termination=("n_eval", BUDGETS[-1]), seed=seed)
        for budget in BUDGETS:
            while algorithm.evaluator.n_eval < budget and algorithm.has_next():
                algorithm.next()
            fronts[str(budget)] = scored(problem, algorithm.opt)
        np.savez(path, **fronts)
    with np.load(path) as stored:
        return {budget: stored[str(budget)] for budget in BUDGETS}


@functools.cache
def own_front(name, budget, seed, gradient="auto"):
    problem = getattr(discrete_problems, name)()
    with warnings.catch_warnings(action="ignore"):
        return scored(
            problem, minimize(problem, VMM(gradient=gradient), ("n_eval", budget), seed=seed).opt
        )


def enumerated_boom():
    """Return the front of SLSQP's solutions, at three weights, for every discrete combination."""
    path, problem = CACHE / "discrete-Boom-enumerated.npy", discrete_problems.Boom()
    if not path.exists():
        parts = itertools.product(*[discrete_problems.MATERIALS] * 4, range(6))
        found = [F for own in parts for F in _solved(problem, *own)]
        np.save(path, filter_dominated(np.array(found)))
    return np.load(path)


def _solved(problem, *discrete):
    held = dict(zip(["m0", "m1", "m2", "m3", "stays"], discrete, strict=True))
    density, stiffness, strength, price = np.repeat(
        [discrete_problems.MATERIALS[m] for m in discrete[:4]], 5, axis=0
    ).T
    arm = np.linspace(2000, 100, 20)
    moment = 2000 * arm / (1 + 0.3 * held["stays"])
    least, sag = (
        np.maximum(np.cbrt(10.2 * moment / strength), 10),
        moment * arm / (29.46 * stiffness),
    )
    limit = {
        "type": "ineq",
        "fun": lambda u: 1 - sag @ (100 * u) ** -4.0,
        "jac": lambda u: 4e-8 * sag / u**5,
    }
    for weights in (density * price, density * (1 + price / 3), density):
        w = weights / weights.sum()
        found = slsqp(
            lambda u, w=w: (w @ u**2, 2 * w * u),
            np.ones(20),
            jac=True,
            method="SLSQP",
            bounds=[(d / 100, 1.2) for d in least],
            constraints=limit,
            tol=1e-12,
        )
        out = {}
        problem._evaluate(held | {f"d{i}": 100 * u for i, u in enumerate(found.x)}, out)
        if max(out["G"]) < 1e-6:
            yield out["F"]


def table(seeds, names=NAMES):
    def row(name):
        peers = [[nsga2_fronts(name, size, seed) for size in (20, 100)] for seed in seeds]
        cells = [name]
        for budget in BUDGETS:
            runs = [
                shares(own_front(name, budget, seed), *(fronts[budget] for fronts in own))
                for seed, own in zip(seeds, peers, strict=True)
            ]
            ours, *theirs = np.median(runs, axis=0)
            cells.append(f"{ours:.3f} / {max(theirs):.3f}")
        return cells

    print_table(["problem", *(f"{b:,}: ours / NSGA-II" for b in BUDGETS)], map(row, names))

    def versus(label, pair):
        return [
            label,
            *(f"{share:.3f}" for share in np.median([shares(*pair(s)) for s in seeds], axis=0)),
        ]

    rows = []
    if "Floor" in names:
        rows.append(
            versus(
                "Floor at 1,000; NSGA-II at 5,000",
                lambda s: (own_front("Floor", 1000, s), nsga2_fronts("Floor", 100, s)[5000]),
            )
        )
        rows.append(
            versus(
                "Floor rounded inside, at 200: default; differences",
                lambda s: [own_front("RoundedFloor", 200, s, g) for g in ("auto", "finite")],
            )
        )
    if "Boom" in names:
        rows.append(
            versus(
                "Boom at 5,000; enumerated",
                lambda s: (own_front("Boom", 5000, s), enumerated_boom()),
            )
        )
    print_table(["comparison", "first", "second"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    table(range(1, args.seeds + 1), args.names)
