"""What each rule of the policy and each operator earns: a quick set, with one switched off in turn.

python -m benchmarks ablation                       # every switch, one seed
python -m benchmarks ablation cma SCAN --seeds 5

A cell is a mean, in thousandths: of COCO's targets, or of our share beside NSGA-II at 25,000.
"""

import argparse
import contextlib
import time
import warnings
from unittest.mock import patch

import numpy as np
from pymoo.optimize import minimize

from benchmarks import coco
from benchmarks.peers import EVALUATIONS
from benchmarks.shares import nsga2_front, problem_of, scored, shares
from benchmarks.tables import print_table
from pymoo_vmm import VMM
from pymoo_vmm.search.policy import Policy, Rewards, Stage
from pymoo_vmm.search.sources.evolution import breeder

# Functions in 10 variables, and their budget for each variable.
COCO = (2, 17, 34, 46), 300
# The budgets are too small to finish, so that a slower search has a lower share.
GROUPS = {
    "multimodal": (("zdt4", "dtlz1", "wfg4"), 4_000),
    "constrained": (("mw2", "mw6", "c1dtlz1"), 4_000),
    "rough": (("flag", "RE25", "floor-zdt1", "floor-corners"), 1_000),
}


def without_stage(stage):
    shares_of = Policy._shares

    def others(self, now):
        own = shares_of(self, now)
        own.pop(stage, None)
        total = sum(share for other, share in own.items() if other != Stage.refine)
        return {other: share / total for other, share in own.items()} or {Stage.evolve: 1.0}

    return patch.object(Policy, "_shares", others)


def without_operator(operator):
    kept = np.arange(len(breeder.Operator)) != operator
    rest = {purpose: own * kept / (own @ kept) for purpose, own in breeder._SHARES.items()}
    return patch.dict(breeder._SHARES, rest)


def always(rule, answer):
    return patch.object(Policy, rule, lambda *_: answer)


SWITCHES = {
    "nothing": contextlib.nullcontext(),
    **{stage.value: without_stage(stage) for stage in (Stage.model, Stage.cma, Stage.restart)},
    "gain": patch.object(Rewards, "rate", 1.0),
    "waiting": always("_has_lasted", True),
    "allowance": always("allowance", np.inf),
    "testing": always("_is_tested", True),
    "precaution": always("_least_exploration", 0.0),
    "model-leads": always("_model_leads", False),
    "finish": always("_room", np.inf),
    **{operator.name: without_operator(operator) for operator in breeder.Operator},
}


def share(name, budget, seed):
    problem = problem_of(name)
    with warnings.catch_warnings(action="ignore"):
        res = minimize(problem, VMM(), ("n_eval", budget), seed=seed)
    return shares(scored(problem, res.opt), nsga2_front(name, 1, EVALUATIONS))[0]


def row(switch, seeds, groups):
    start, (functions, budget), cells = time.process_time(), COCO, []
    with SWITCHES[switch]:
        for group in groups:
            if group == "coco":
                runs = [coco.ours(10, f, 1, [budget], seed) for f in functions for seed in seeds]
            else:
                names, limit = GROUPS[group]
                runs = [share(name, limit, seed) for name in names for seed in seeds]
            cells.append(f"{1000 * np.mean(runs):.0f}")
    return [switch, *cells, f"{time.process_time() - start:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("switches", nargs="*", metavar="switch", help=", ".join(SWITCHES))
    parser.add_argument("--seeds", type=int, default=1, help="run seeds 1 to this number")
    parser.add_argument("--groups", nargs="+", choices=["coco", *GROUPS], default=["coco", *GROUPS])
    args = parser.parse_args()
    if unknown := set(args.switches) - set(SWITCHES):
        parser.error(f"no switch {unknown.pop()!r}; choose from {', '.join(SWITCHES)}")
    switches = dict.fromkeys(["nothing", *(args.switches or SWITCHES)])
    rows = (row(switch, range(1, args.seeds + 1), args.groups) for switch in switches)
    print_table(["switched off", *args.groups, "seconds"], rows)


if __name__ == "__main__":
    main()
