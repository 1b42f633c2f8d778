"""A user's script, which notes each call of its problem and can kill its own process."""

import os
import signal
from pathlib import Path

import numpy as np
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

from pymoo_vmm import VMM, HybridMOEAD

BUDGET = 120
DIRECTIONS = np.column_stack([np.linspace(0, 1, 10), np.linspace(1, 0, 10)])
ALGORITHMS = {
    "search": lambda **options: VMM(10, surrogate=False, **options),
    "descent": lambda **options: VMM(6, spread=False, **options),
    "hybrid": lambda **options: HybridMOEAD(DIRECTIONS, vmm=VMM(surrogate=False, **options)),
}
CALLS = []
# A run watches the data that a problem names, and would test a change of the list itself.
note, count = CALLS.append, CALLS.__len__


def bowls(x):
    return [((x - 0.2) ** 2).sum(), ((x - 0.7) ** 4).sum() + x[0]]


class Simulator(ElementwiseProblem):
    def __init__(self, traceable=False, offset=0.0):
        super().__init__(n_var=3, n_obj=2, xl=0.0, xu=1.0)
        self.traceable, self.offset = traceable, offset

    def _evaluate(self, x, out, *args, **kwargs):
        x = x if self.traceable else np.frombuffer(x.tobytes())
        note(None if self.traceable else x.tolist())
        if count() == int(os.environ.get("KILL_AT", 0)):
            os.kill(os.getpid(), signal.SIGKILL)
        f1, f2 = bowls(x)
        out["F"], out["mass"] = [f1, f2 + self.offset], x.sum()


def run(path, name="search", problem=None, budget=BUDGET, **kwargs):
    CALLS.clear()
    algorithm = ALGORITHMS[name](journal=Path(path))
    return minimize(problem or Simulator(), algorithm, ("n_eval", budget), seed=1, **kwargs)
