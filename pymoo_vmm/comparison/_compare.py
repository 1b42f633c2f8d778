"""The entry point: check the request, run everything, choose the reference front."""

import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from itertools import product
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.core.termination import Termination
from pymoo.util.display.progress import ProgressBar
from pymoo.util.misc import termination_from_tuple

from pymoo_vmm.arrays import Array
from pymoo_vmm.comparison._reference import choose_reference
from pymoo_vmm.comparison._result import Comparison
from pymoo_vmm.comparison._runs import Run, run_once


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
        problem: object pymoo problem.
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
    termination = _checked_termination(termination)
    jobs = list(product(algorithms, _checked_seeds(seeds)))
    given = None if front is None else _checked_front(front, problem.n_obj)

    runs: list[Run] = []
    with ExitStack() as stack:
        bar = stack.enter_context(_progress_bar()) if progress else None

        def report(share: float) -> None:
            if bar is not None:
                bar.set((len(runs) + min(share, 1)) / len(jobs))

        for name, seed in jobs:
            if bar is not None:
                bar.obj.text = f"{name}, seed {seed}"
            runs.append(run_once(problem, name, algorithms[name], termination, seed, report))
            report(0)
    return Comparison(problem, runs, *choose_reference(problem, given, [run.F for run in runs]))


def _progress_bar() -> ProgressBar:
    # A notebook shows the animation although it is no terminal. A log file gets one line.
    animate = True if "ipykernel" in sys.modules else None
    return ProgressBar(
        force_tty=animate, file=sys.stderr, refresh_secs=0.2, enrich_print=False, stats=False
    )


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


def _checked_termination(termination: object) -> Termination | None:
    try:
        return termination_from_tuple(termination)
    except Exception as error:  # pymoo raises plain exceptions
        raise ValueError(
            f'termination must be a pymoo Termination or a tuple such as ("n_eval", 5000), not '
            f"{termination!r}."
        ) from error


def _checked_seeds(seeds: object) -> list[int]:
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
