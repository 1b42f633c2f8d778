"""What `compare` returns: the records of its runs, their table, and their picture."""

from dataclasses import dataclass, field
from html import escape
from itertools import cycle
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.problem import Problem
from pymoo.core.result import Result

from pymoo_vmm.arrays import Array
from pymoo_vmm.comparison._reference import CORNER, INDICATORS, Scorer, choose_reference
from pymoo_vmm.plot._drawing import STYLES, SYMBOL, Layer, add_axes, draw_points, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SOURCES = {
    "given": "the given front",
    "problem": "the problem's front",
    "pooled": "the pooled non-dominated points of these runs, as no front is known offline",
}
_COLUMNS = {  # key: heading and format
    "igd": ("IGD", "#.3g"),
    "igd_plus": ("IGD+", "#.3g"),
    "hv": ("hypervolume", ".4f"),
    "n_eval": ("evaluations", ",.0f"),
    "n_jac": ("Jacobians", ",.0f"),
    "cost": ("cost", ",.0f"),
    "seconds": ("seconds", ".2f"),
    "n_points": ("points", ",.0f"),
}
_HEADINGS = ["algorithm", *(heading for heading, _ in _COLUMNS.values())]


@dataclass
class ComparedRun:
    """What a run gave. `trace` has its front by cost. One that raised has no result or points."""

    name: str
    seed: int
    F: Array
    result: Result | None = None
    error: Exception | None = None
    effort: dict[str, float] = field(default_factory=dict)
    trace: list[tuple[float, Array]] = field(default_factory=list)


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

    def __init__(self, problem: Problem, runs: list[ComparedRun], front: Array | None) -> None:
        found = np.vstack([run.F for run in runs])
        chosen = choose_reference(problem, found) if front is None else (front, "given")
        self.front, self.front_source = chosen
        self._score = Scorer(self.front, found)
        self._runs = {run.name: [r for r in runs if r.name == run.name] for run in runs}
        self.records = [self._record(run) for run in runs]
        self.results = {name: [run.result for run in own] for name, own in self._runs.items()}
        self.errors = {(run.name, run.seed): run.error for run in runs if run.error is not None}
        n_seeds = len(runs) // len(self._runs)
        seeds = f"median (interquartile range) of {n_seeds} seeds"
        self._title = f"{problem.name()}: {seeds if n_seeds > 1 else f'seed {runs[0].seed}'}"
        volume = "Hypervolume" if self._score.exact else "Hypervolume estimated by sampling,"
        self._notes = [
            f"Reference: {_SOURCES[self.front_source]} ({len(self.front):,} points).",
            f"Objectives are scaled to its range. {volume} up to {CORNER}. "
            f"Cost = evaluations + {problem.n_obj} * Jacobians.",
        ]

    def _record(self, run: ComparedRun) -> dict[str, Any]:
        figures, error = dict.fromkeys(_COLUMNS, np.nan), run.error
        if error is None:
            figures |= {key: self._score(key, run.F) for key in INDICATORS}
            figures |= {**run.effort, "n_points": len(run.F)}
        message = None if error is None else f"{type(error).__name__}: {error}"
        return {"algorithm": run.name, "seed": run.seed, **figures, "error": message}

    def _row(self, name: str) -> tuple[list[str], list[str], str]:
        """Return an algorithm's medians, spreads and remark. Runs that raised are left out."""
        own = [record for record in self.records if record["algorithm"] == name]
        ended = [record for record in own if record["error"] is None]
        medians, spreads, remarks = [], [], []
        for key, (_, style) in _COLUMNS.items() if ended else ():
            low, median, high = _quartiles([record[key] for record in ended])
            spread = high - low if np.isfinite(high) else np.inf
            medians.append(f"{median:{style}}")
            spreads.append(f"({spread:{style}})" if len(ended) > 1 else "")
        if empty := sum(record["n_points"] == 0 for record in own):
            remarks.append(f"no feasible point in {empty} of {len(own)} runs")
        if errors := [record["error"] for record in own if record["error"] is not None]:
            remarks.append(f"failed in {len(errors)} of {len(own)} runs: {errors[0]}")
        return medians, spreads, " ".join("; ".join(remarks).split())

    def __repr__(self) -> str:
        lines = [(_HEADINGS, "")]
        for name in self._runs:
            medians, spreads, remark = self._row(name)
            lines += [([name, *medians], remark)] + [(["", *spreads], "")] * any(spreads)
        widths = [max(len(c[i]) for c, _ in lines if i < len(c)) for i in range(len(_HEADINGS))]
        head, *body = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), remark]).rstrip()
            for (name, *cells), remark in lines
        )
        rule = "-" * len(head)
        return "\n".join([self._title, rule, head, rule, *body, rule, *self._notes])

    def _repr_html_(self) -> str:
        head, body = "".join(f"<th>{heading}</th>" for heading in _HEADINGS), ""
        for name in self._runs:
            medians, spreads, remark = self._row(name)
            cells = "".join(map("<td>{}<br><small>{}</small></td>".format, medians, spreads))
            if remark:
                span = 1 if medians else len(_COLUMNS)
                cells += f'<td colspan="{span}" style="text-align: left">{escape(remark)}</td>'
            body += f"<tr><th>{escape(name)}</th>{cells}</tr>"
        return (
            f"<table><caption>{escape(self._title)}</caption><thead><tr>{head}</tr></thead>"
            f"<tbody>{body}</tbody></table><p>{'<br>'.join(map(escape, self._notes))}</p>"
        )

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
        if not any(record["n_points"] > 0 for record in self.records):
            raise ValueError("No run gave a feasible point to plot. Print the comparison for why.")
        count, n_obj = len(self._runs), self.front.shape[1]
        n_rows = ceil(count / (4 if n_obj < 3 else 3 if n_obj == 3 else 2))
        figure = new_figure(11, 3.2 * n_rows + 3.6)
        figure.suptitle(self._title)
        above, below = figure.subfigures(2, squeeze=False, height_ratios=[n_rows, 1.1])[:, 0]
        curves, shown = below.add_subplot(), {}
        styles = dict(zip(self._runs, cycle(STYLES), strict=False))
        for name, own in self._runs.items():
            if ended := [run for run in own if run.error is None]:
                ended.sort(key=lambda run: self._score(indicator, run.F), reverse=indicator == "hv")
                shown[name] = ended[(len(ended) - 1) // 2]  # of the middle two, the better
                self._draw_curve(curves, ended, indicator, *styles[name])

        extent = np.vstack([self.front, *(run.F for run in shown.values())])
        labels = [SYMBOL.format("f", j + 1) for j in range(n_obj)]
        label = "pooled front" if self.front_source == "pooled" else "reference front"
        reference = Layer(self.front, label)
        for i, (name, style) in enumerate(styles.items()):
            F = shown[name].F if name in shown else self.front[:0]
            remark = "no feasible point" if name in shown else "failed"
            ax = add_axes(above, n_obj, n_rows, ceil(count / n_rows), i + 1)
            draw_points(ax, [reference, Layer(F, name, *style)], labels, extent)
            ax.set_title(f"{name}, seed {shown[name].seed}" if len(F) else f"{name}: {remark}")

        values = np.concatenate([line.get_ydata() for line in curves.lines])
        if indicator != "hv" and 0 < np.nanmin(values, initial=np.inf) < np.inf:
            curves.set_yscale("log")
        curves.set(xscale="log", xlabel=f"cost (evaluations + {n_obj} × Jacobians)")
        better = "higher" if indicator == "hv" else "lower"
        curves.set_ylabel(f"{INDICATORS[indicator]} ({better} is better)")
        curves.grid(alpha=0.25)
        handles = [*curves.lines, reference.handle()]
        curves.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return figure

    def _draw_curve(
        self, ax: "Axes", runs: list[ComparedRun], indicator: str, colour: str, marker: str
    ) -> None:
        """At each cost a run counts with its latest record, never with points from its future."""
        costs = np.unique([cost for run in runs for cost, _ in run.trace])
        costs, values = costs[costs >= max(run.trace[0][0] for run in runs)], []
        for run in runs:
            quality = np.array([self._score(indicator, F) for _, F in run.trace])
            values.append(quality[np.searchsorted([c for c, _ in run.trace], costs, "right") - 1])
        low, median, high = np.nan_to_num(_quartiles(values), nan=np.nan, posinf=np.nan)
        ax.fill_between(costs, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
        (line,) = ax.step(costs, median, where="post", color=colour, label=runs[0].name)
        line.set(marker=marker, markevery=[len(costs) - 1], markersize=8)


def _quartiles(values: ArrayLike) -> Array:
    """Return the three quartiles along the first axis. Unlike NumPy's, they allow infinity."""
    huge = 1e300
    found = np.percentile(np.minimum(values, huge), [25, 50, 75], axis=0)
    return np.where(found > huge / 8, np.inf, found)
