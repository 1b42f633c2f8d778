"""The picture of a comparison: one front for each algorithm, and quality against cost."""

from itertools import cycle
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.comparison._indicators import INDICATORS, Scorer
from pymoo_vmm.comparison._runs import Run
from pymoo_vmm.comparison._table import quartiles
from pymoo_vmm.plot._drawing import STYLES, Layer, add_axes, draw_points, new_figure
from pymoo_vmm.plot._reading import SYMBOL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw(
    title: str, runs: list[Run], front: Array, front_label: str, score: Scorer, indicator: str
) -> "Figure":
    """Return the figure. Algorithms keep their colour and marker in every panel."""
    names = list(dict.fromkeys(run.name for run in runs))
    n_obj = front.shape[1]
    n_rows = ceil(len(names) / (4 if n_obj < 3 else 3 if n_obj == 3 else 2))
    n_columns = ceil(len(names) / n_rows)
    figure = new_figure(11, 3.2 * n_rows + 3.6)
    figure.suptitle(title)
    grid = figure.add_gridspec(2, height_ratios=[n_rows, 1.1])
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    curves = below.add_subplot()

    ended = {name: [r for r in runs if r.name == name and r.error is None] for name in names}
    shown = {name: _median_run(own, score, indicator) for name, own in ended.items() if own}
    extent = np.vstack([front, *(run.F for run in shown.values())])
    labels = [SYMBOL.format("f", j + 1) for j in range(n_obj)]
    reference = Layer(front, front_label)
    for i, (name, (colour, marker)) in enumerate(zip(names, cycle(STYLES), strict=False)):
        F = shown[name].F if name in shown else front[:0]
        remark = "failed" if name not in shown else "no feasible point"
        ax = add_axes(above, n_obj, n_rows, n_columns, i + 1)
        draw_points(ax, [reference, Layer(F, name, colour, marker)], labels, extent)
        ax.set_title(f"{name}, seed {shown[name].seed}" if len(F) else f"{name}: {remark}")
        if name in shown:
            _draw_curve(curves, ended[name], score, indicator, colour, marker)

    curves.set_xscale("log")
    values = np.concatenate([line.get_ydata() for line in curves.lines])
    if indicator != "hv" and np.nanmin(values, initial=np.inf) > 0 and np.isfinite(values).any():
        curves.set_yscale("log")
    curves.set_xlabel(f"cost (evaluations + {n_obj} × Jacobians)")
    better = "higher" if indicator == "hv" else "lower"
    curves.set_ylabel(f"{INDICATORS[indicator]} ({better} is better)")
    curves.grid(alpha=0.25)
    handles = [*curves.lines, reference.handle()]
    curves.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _median_run(runs: list[Run], score: Scorer, indicator: str) -> Run:
    """Return the middle run, or the better of the middle two."""
    ranked = sorted(runs, key=lambda run: score(indicator, run.F), reverse=indicator == "hv")
    return ranked[(len(ranked) - 1) // 2]


def _draw_curve(
    ax: "Axes", runs: list[Run], score: Scorer, indicator: str, colour: str, marker: str
) -> None:
    """At each cost a run counts with its latest record, so never with points from its future."""
    costs = np.unique([cost for run in runs for cost, _ in run.trace])
    costs = costs[costs >= max(run.trace[0][0] for run in runs)]
    values = []
    for run in runs:
        quality = np.array([score(indicator, F) for _, F in run.trace])
        values.append(quality[np.searchsorted([c for c, _ in run.trace], costs, "right") - 1])
    levels = quartiles(values)
    low, median, high = np.where(np.isfinite(levels), levels, np.nan)
    ax.fill_between(costs, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
    (line,) = ax.step(costs, median, where="post", color=colour, label=runs[0].name)
    line.set(marker=marker, markevery=[len(costs) - 1], markersize=8)
