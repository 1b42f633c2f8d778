"""What `compare` returns."""

from typing import TYPE_CHECKING

import numpy as np
from pymoo.core.problem import Problem
from pymoo.core.result import Result

from pymoo_vmm.arrays import Array
from pymoo_vmm.comparison import _table
from pymoo_vmm.comparison._figure import draw
from pymoo_vmm.comparison._indicators import CORNER, INDICATORS, Scorer
from pymoo_vmm.comparison._runs import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOURCES = {
    "given": "the given front",
    "problem": "the problem's front",
    "pooled": "the pooled non-dominated points of these runs, as no front is known offline",
}


class Comparison:
    """The runs of `compare`. It prints as a table, in a terminal or a notebook.

    Attributes:
        records: One plain dictionary for each run, ready for `pandas.DataFrame`. Its keys are
            algorithm, seed, igd, igd_plus, hv, n_eval, n_jac, cost, seconds, n_points and error.
            A run that raised has its message under error, and NaN for each figure.
        results: For each name, the pymoo Results in the order of the seeds; None where it raised.
        errors: The exceptions, with their tracebacks, by (name, seed).
        front: The reference points of the indicators.
        front_source: Where they came from: "given", "problem" or "pooled".
    """

    def __init__(self, problem: Problem, runs: list[Run], front: Array, front_source: str) -> None:
        self.front, self.front_source = front, front_source
        self._name, self._n_obj, self._runs = problem.name(), problem.n_obj, runs
        self._score = Scorer(front, np.vstack([run.F for run in runs]))
        self.records = [self._record(run) for run in runs]
        self.errors = {(run.name, run.seed): run.error for run in runs if run.error is not None}
        self.results: dict[str, list[Result | None]] = {}
        for run in runs:
            self.results.setdefault(run.name, []).append(run.result)

    def plot(self, indicator: str = "igd") -> "Figure":
        """Draw each algorithm's median front, and below them its quality against cost.

        The line is the median of the seeds, and the band their interquartile range.

        Args:
            indicator: The measure of quality: "igd", "igd_plus" or "hv".

        Returns:
            The Matplotlib figure, neither shown nor saved.
        """
        if indicator not in INDICATORS:
            raise ValueError(f"indicator must be one of {list(INDICATORS)}, not {indicator!r}.")
        if not any(len(run.F) for run in self._runs):
            raise ValueError("No run gave a feasible point to plot. Print the comparison for why.")
        label = "pooled front" if self.front_source == "pooled" else "reference front"
        return draw(self._title(), self._runs, self.front, label, self._score, indicator)

    def __repr__(self) -> str:
        return _table.as_text(self._title(), self.records, self._notes())

    def _repr_html_(self) -> str:
        return _table.as_html(self._title(), self.records, self._notes())

    def _record(self, run: Run) -> _table.Record:
        figures = dict.fromkeys(_table.COLUMNS, np.nan)
        error = None
        if run.error is None:
            figures |= {key: self._score(key, run.F) for key in INDICATORS}
            figures |= {**run.effort, "n_points": len(run.F)}
        else:
            error = f"{type(run.error).__name__}: {run.error}"
        return {"algorithm": run.name, "seed": run.seed, **figures, "error": error}

    def _title(self) -> str:
        n_seeds = len(self._runs) // len(self.results)
        if n_seeds == 1:
            return f"{self._name}: seed {self._runs[0].seed}"
        return f"{self._name}: median (interquartile range) of {n_seeds} seeds"

    def _notes(self) -> list[str]:
        volume = "Hypervolume" if self._score.exact else "Hypervolume estimated by sampling,"
        return [
            f"Reference: {_SOURCES[self.front_source]} ({len(self.front):,} points).",
            f"Objectives are scaled to its range. {volume} up to {CORNER}. "
            f"Cost = evaluations + {self._n_obj} * Jacobians.",
        ]
