"""Side-by-side runs of any pymoo algorithms."""

import copy
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from itertools import product
from numbers import Integral
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.core.termination import Termination
from pymoo.optimize import minimize
from pymoo.util.display.progress import ProgressBar
from pymoo.util.misc import termination_from_tuple

from pymoo_vmm.arrays import Array
from pymoo_vmm.comparison._result import ComparedRun, Comparison
from pymoo_vmm.decision._designs import objectives_of

__all__ = ["Comparison", "compare"]

# Points are kept each time the cost has grown by this factor: even on a log axis, and few.
_GROWTH = 1.15


def compare(
    problem: Problem,
    algorithms: Mapping[str, Algorithm],
    termination: Termination | tuple[object, ...] | str | None = None,
    seeds: int | Iterable[int] = 5,
    *,
    front: ArrayLike | None = None,
    progress: bool = True,
) -> Comparison:
    """Run each algorithm once for each seed, and score all the runs alike.

    A run that raises is reported in its algorithm's row, and the others go on.

    Args:
        problem: Any pymoo problem.
        algorithms: Names and pymoo algorithms. Each run uses a copy.
        termination: What `minimize` takes, such as `("n_eval", 5000)`. Without it, each algorithm
            stops by its own rule. That budget counts no Jacobians; the cost column does.
        seeds: The seeds, or a count n for the seeds 1 to n.
        front: Reference points for the indicators, one a row. Without it, the problem's own front
            is used if it needs no download, and else the non-dominated points of all the runs.
        progress: Whether to show a progress bar, on standard error.

    Returns:
        A `Comparison`, which prints as a table and has `records`, `results` and `plot()`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a pymoo Problem instance, not {problem!r}.")
    _check_algorithms(algorithms)
    try:
        termination = termination_from_tuple(termination)
    except Exception as error:  # pymoo raises plain exceptions
        raise ValueError(
            f'termination must be a pymoo Termination or a tuple such as ("n_eval", 5000), not '
            f"{termination!r}."
        ) from error
    none = np.empty((0, problem.n_obj))
    runs = [ComparedRun(name, seed, none) for name, seed in product(algorithms, _seeds(seeds))]
    given = None if front is None else _checked_front(front, problem.n_obj)
    # A notebook shows the animation although it is no terminal. A log file gets one line.
    style = {"force_tty": "ipykernel" in sys.modules or None, "refresh_secs": 0.2, "stats": False}
    bar = ProgressBar(file=sys.stderr, enrich_print=False, **style) if progress else None
    with bar or nullcontext():
        for done, run in enumerate(runs):

            def show(share: float, done: int = done, run: ComparedRun = run) -> None:
                if bar is not None:
                    bar.obj.text = f"{run.name}, seed {run.seed}"
                    bar.set((done + min(share, 1)) / len(runs))

            try:
                show(0)
                _execute(run, problem, copy.deepcopy(algorithms[run.name]), termination, show)
            except Exception as error:
                run.error = error
            show(1)
    return Comparison(problem, runs, given)


def _execute(
    run: ComparedRun,
    problem: Problem,
    algorithm: Algorithm,
    termination: Termination | None,
    show: Callable[[float], None],
) -> None:
    """Fill in a run. Its time includes the algorithm's own callback, but not our recording."""
    inner, recording = algorithm.callback, 0.0

    def counts() -> dict[str, float]:
        n_eval, n_jac = int(algorithm.evaluator.n_eval), int(getattr(algorithm, "n_jac", 0))
        return {"n_eval": n_eval, "n_jac": n_jac, "cost": n_eval + problem.n_obj * n_jac}

    def record(algorithm: Algorithm) -> None:
        nonlocal recording
        inner(algorithm)
        began, cost = perf_counter(), counts()["cost"]
        if cost > (_GROWTH * run.trace[-1][0] if run.trace else 0):
            run.trace.append((cost, objectives_of(algorithm)))
        show(algorithm.termination.perc)
        recording += perf_counter() - began

    began = perf_counter()
    res = minimize(problem, algorithm, termination, False, seed=run.seed, callback=record)
    run.effort = counts() | {"seconds": perf_counter() - began - recording}
    algorithm.callback, cost = inner, run.effort["cost"]  # ours would not pickle with the result
    run.F, run.result = objectives_of(algorithm), res
    run.trace = [step for step in run.trace if step[0] < cost] + [(cost, run.F)]


def _check_algorithms(algorithms: object) -> None:
    example = 'such as {"VMM": VMM(), "NSGA-II": NSGA2()}'
    if not isinstance(algorithms, Mapping) or not all(isinstance(key, str) for key in algorithms):
        raise TypeError(f"algorithms must map names to algorithms, {example}.")
    if not algorithms:
        raise ValueError(f"algorithms is empty. Give at least one, {example}.")
    for name, algorithm in algorithms.items():
        if not isinstance(algorithm, Algorithm):
            raise TypeError(f"{name!r} is {algorithm!r}. Give pymoo algorithm objects, {example}.")
        if algorithm.problem is not None:
            raise ValueError(
                f"{name!r} is already set up, so pymoo would ignore the problem, the termination "
                "and the seeds. Give a new instance."
            )


def _seeds(seeds: object) -> list[int]:
    if isinstance(seeds, Integral):
        values = list(range(1, int(seeds) + 1))
    else:
        values = list(seeds) if isinstance(seeds, Iterable) else []
    whole = all(isinstance(seed, Integral) and int(seed) >= 0 for seed in values)
    if not values or not whole or len(set(values)) < len(values):
        raise ValueError(
            f"seeds must be a positive count, or distinct integers from 0 up, not {seeds!r}."
        )
    return [int(seed) for seed in values]


def _checked_front(front: ArrayLike, n_obj: int) -> Array:
    points = np.array(front, dtype=float, ndmin=2)
    if points.shape[1:] != (n_obj,) or not len(points):
        raise ValueError(
            f"front must have a row for each point and {n_obj} columns, not shape {points.shape}."
        )
    if not np.isfinite(points).all():
        raise ValueError("front has NaN or infinite values. Remove those rows.")
    return points
