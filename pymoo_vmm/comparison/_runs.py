"""One run of one algorithm: its result, its cost, and its best points along the way."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.callback import Callback
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.result import Result
from pymoo.core.termination import Termination
from pymoo.optimize import minimize

from pymoo_vmm.arrays import Array
from pymoo_vmm.decision._designs import Designs

# Points are kept each time the cost has grown by this factor: even on a log axis, and few.
_GROWTH = 1.15


@dataclass
class Run:
    """What a run gave. One that raised has an `error`, no `result` and no points."""

    name: str
    seed: int
    F: Array
    result: Result | None = None
    error: Exception | None = None
    effort: dict[str, float] = field(default_factory=dict)
    trace: list[tuple[float, Array]] = field(default_factory=list)


def run_once(
    problem: Problem,
    name: str,
    algorithm: Algorithm,
    termination: Termination | None,
    seed: int,
    report: Callable[[float], None],
) -> Run:
    """Run a copy of the algorithm, calling `report` with the share of the run that is done."""
    try:
        algorithm = copy.deepcopy(algorithm)
        recorder = _Recorder(algorithm.callback, report)
        began = perf_counter()
        result = minimize(
            problem, algorithm, termination, copy_algorithm=False, seed=seed, callback=recorder
        )
        seconds = perf_counter() - began - recorder.seconds
        algorithm.callback = recorder.inner  # the progress bar would not pickle with the result
        F, counts = usable_objectives(result.opt, problem.n_obj), _counts(algorithm)
    except Exception as error:
        return Run(name, seed, np.empty((0, problem.n_obj)), error=error)
    trace = [step for step in recorder.trace if step[0] < counts["cost"]] + [(counts["cost"], F)]
    return Run(name, seed, F, result, effort={**counts, "seconds": seconds}, trace=trace)


class _Recorder(Callback):
    """Calls the algorithm's own callback, then keeps its optimum, and times only the latter."""

    def __init__(self, inner: Callable[[Algorithm], None], report: Callable[[float], None]) -> None:
        super().__init__()
        self.inner, self.report = inner, report
        self.trace: list[tuple[float, Array]] = []
        self.seconds = 0.0

    def notify(self, algorithm: Algorithm) -> None:
        self.inner(algorithm)
        began = perf_counter()
        cost = _counts(algorithm)["cost"]
        if cost > (_GROWTH * self.trace[-1][0] if self.trace else 0):
            self.trace.append((cost, usable_objectives(algorithm.opt, algorithm.problem.n_obj)))
        self.report(algorithm.termination.perc)
        self.seconds += perf_counter() - began


def _counts(algorithm: Algorithm) -> dict[str, float]:
    n_eval, n_jac = int(algorithm.evaluator.n_eval), int(getattr(algorithm, "n_jac", 0))
    return {"n_eval": n_eval, "n_jac": n_jac, "cost": n_eval + algorithm.problem.n_obj * n_jac}


def usable_objectives(optimum: Population | None, n_obj: int) -> Array:
    """Return the distinct objective vectors that are finite and feasible."""
    designs = Designs(Population() if optimum is None else optimum)
    return np.unique(designs.F[designs.usable].reshape(-1, n_obj), axis=0)
