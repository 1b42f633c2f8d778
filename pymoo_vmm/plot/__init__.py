"""Pictures of a run: its front, the variables along it, the paths of its starts, and |θ|.

Each function returns its Matplotlib figure, neither shown nor saved, and changes no global style.
All but `variables` take `ax`, to draw into a figure of your own.
"""

from collections.abc import Sequence
from itertools import compress
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_vmm.algorithm import VMM
from pymoo_vmm.arrays import Array
from pymoo_vmm.decision._designs import Column, Designs, Maximize, Names, own_field
from pymoo_vmm.plot import _drawing as drawing
from pymoo_vmm.plot._drawing import SYMBOL, Layer, broken, by_status, draw_points, drawable
from pymoo_vmm.plot._variables import variables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["front", "paths", "theta", "variables"]


def front(
    res: Result,
    reference: ArrayLike | None = None,
    *,
    labels: Names = None,
    picked: Individual | None = None,
    maximize: Maximize = (),
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw every point of `res.pop` in objective space, marked by its status.

    Two objectives give a scatter plot, three a view in perspective above one of each pair, and more
    give parallel coordinates. Points without a status are marked as front, other or infeasible.
    Under noise, bars show one standard error to either side.

    Args:
        res: The result of `minimize`, with any algorithm.
        reference: Points to draw in grey behind, such as `problem.pareto_front()`.
        labels: The names of the objectives.
        picked: A design to mark, such as `pick(res)`.
        maximize: The objectives, by name or index, that the problem returns negated. They are
            drawn positive, also those of `reference` and `picked`.
        ax: Axes to draw into; 3D ones for three objectives, which get the perspective alone.
    """
    designs, status = _standings(res)
    objectives = designs.objectives(labels, maximize, "labels")
    names, signs = [f.name for f in objectives], [f.sign for f in objectives]
    F, errors, n_obj = designs.F * signs, designs.errors("F"), len(names)
    layers, rows = by_status(F, status), drawable(F)
    if errors.any():
        layers.insert(0, Layer(F[rows], "standard error", "0.6", "+", 0, errors=errors[rows]))
    if reference is not None:
        if np.asarray(reference).dtype.kind == "U":
            raise ValueError("The second argument takes reference points. Pass names as labels=.")
        known = np.array(reference, dtype=float, ndmin=2)
        if known.shape[1:] != (n_obj,):
            raise ValueError(f"reference must have {n_obj} columns, not shape {known.shape}.")
        layers.insert(0, Layer(known[drawable(known)] * signs, "reference front"))
    if picked is not None:
        point = drawing.picked_point(picked, objectives)[None]
        layers.append(Layer(point, "picked", "black", "*", size=220, emphasised=True))
    if ax is None and n_obj == 3:
        axes = drawing.draw_with_sides(layers, names).axes[0]
    else:
        axes = drawing.axes_for(ax, n_obj)
        draw_points(axes, layers, labels=names)
    # One entry distinguishes nothing, unless it counts points that could not be drawn.
    return drawing.finish(axes, layers if len(layers) > 1 or not rows.all() else [], ax is None)


def paths(
    res: Result,
    space: str = "objective",
    *,
    columns: Sequence[int] | None = None,
    maximize: Maximize = (),
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw each descent from its start to its end, which is marked by its status.

    More than three coordinates are projected on the two principal components of all the iterates,
    each coordinate scaled by its range.

    Args:
        res: The result of `minimize` with VMM or a baseline, and `save_history=True`.
        space: "objective" or "variable".
        columns: One to three coordinates to show, counted from 0, in place of all.
        maximize: The objectives that the problem returns negated, as for `front`.
        ax: Axes to draw into; 3D ones for three coordinates.
    """
    if space not in ("objective", "variable"):
        raise ValueError(f'space must be "objective" or "variable", not {space!r}.')
    designs, n_steps, status, first = _descents(res, "F")
    if space == "objective":
        points, labels = _project(designs.objectives(None, maximize), "f", columns)
    else:
        points, labels = _project(designs.variables(None), "x", columns)
    if len(labels) == 1:
        points, labels = np.column_stack([n_steps, points]), ["iteration", *labels]
    axes = drawing.axes_for(ax, len(labels))
    line, last = broken(points, first).T, np.roll(first, -1)
    axes.plot(*line, label="path", color="0.55", linewidth=0.6, alpha=0.7, zorder=1)
    starts = Layer(points[first], "start", "0.35", ".", size=12)
    layers = [starts, *by_status(points[last], status[last])]
    draw_points(axes, layers, labels=labels)
    return drawing.finish(axes, [axes.lines[0], *layers], ax is None)


def theta(res: Result, *, ax: "Axes | None" = None) -> "Figure":
    """Draw |θ|, the measure of criticality, against the accepted steps of each descent.

    Args:
        res: The result of `minimize` with VMM or a baseline, and `save_history=True`.
        ax: Axes to draw into.
    """
    designs, n_steps, status, first = _descents(res, "theta")
    size = np.abs(np.array([own_field(point, "theta") for point in designs.points]))
    eps, last = res.algorithm.eps, np.roll(first, -1)
    # Zero has no place on a log axis, and rounding noise would take most of its height.
    floor = 1e-8 * eps
    points = np.column_stack([n_steps, np.maximum(size, floor)])
    layers = by_status(points[last], status[last])
    axes = drawing.axes_for(ax, 2)
    axes.set_yscale("log")
    for layer in layers:
        rows = status == layer.label.rpartition(" (")[0]
        line = broken(points[rows], first[rows]).T
        axes.plot(*line, color=layer.colour, linewidth=0.7, alpha=0.4, zorder=1)
    label = f"|θ|, drawn no lower than {floor:.0e}" if (size < floor).any() else "|θ|"
    draw_points(axes, layers, labels=["iteration", label])
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    limit = axes.axhline(eps, color="0.2", linestyle="--", label=f"eps = {eps:g}")
    return drawing.finish(axes, [*layers, limit], ax is None)


def _standings(res: Result) -> tuple[Designs, Array]:
    """Return the final points, and the status of each or a word that takes its place."""
    if res.pop is None or not len(res.pop):
        raise ValueError("This result has no points: the run ended before it evaluated any.")
    final = Designs(res.pop, None, SYMBOL)
    if final.status is not None:
        return final, final.status
    # The optimum is mostly a part of the population, but may come from an archive.
    best = [] if res.opt is None else list(res.opt)
    both = Designs(Population([*best, *res.pop]))
    words = np.where(np.arange(len(both)) < len(best), "front", "other")
    rows = np.sort(np.unique(np.column_stack([both.F, both.usable]), axis=0, return_index=True)[1])
    words = np.where(both.points.get("feas"), words, "infeasible")
    return Designs(both.points[rows], None, SYMBOL), words[rows]


def _descents(res: Result, field: str) -> tuple[Designs, Array, Array, Array]:
    """Return the iterates at which F or theta can be drawn, by descent and step.

    With them come the number of each step, its descent's last status, and which are the first.
    """
    if not isinstance(res.algorithm, VMM):
        raise ValueError(
            "This plot follows single descents, which only the history of VMM or of a baseline "
            f"holds. For {type(res.algorithm).__name__}, use compare(...).plot()."
        )
    final = _standings(res)[0].points
    if not res.history:
        raise ValueError("This plot needs the run's history: pass save_history=True to minimize.")
    # A search shows its front, and keeps the iterates of its descents beside it.
    kept = [getattr(snapshot, "data", {}).get("iterates") for snapshot in res.history]
    seen = [pop for pop in kept if pop is not None] or [snapshot.pop for snapshot in res.history]
    points = [p for pop in (*seen, final) for p in pop if own_field(p, "start") not in (None, -1)]
    if not points:
        raise ValueError("This run made no descent. Raise its budget, or pass spread=False.")
    # Later views of a descent or of an iterate replace earlier ones.
    status = {own_field(p, "start"): str(own_field(p, "status")) for p in points}
    shown = drawable(np.array([p.F if field == "F" else own_field(p, field) for p in points]))
    latest = {(own_field(p, "start"), own_field(p, "n_steps")): p for p in compress(points, shown)}
    if not latest:
        raise ValueError(f"No point of this run has a finite {field}. See plot.front for statuses.")
    keys = sorted(latest)
    start, n_steps = np.array(keys).T
    designs = Designs(Population([latest[key] for key in keys]), None, SYMBOL)
    return designs, n_steps, np.array([status[s] for s in start]), np.diff(start, prepend=-1) != 0


def _project(
    quantities: list[Column], letter: str, columns: Sequence[int] | None
) -> tuple[Array, list[str]]:
    """Return at most three coordinates, and their labels."""
    points, n = np.column_stack([drawing.numeric(column) for column in quantities]), len(quantities)
    if columns is None and n > 3:
        span = np.ptp(points, axis=0)
        unit = (points - points.mean(axis=0)) / np.where(span > 0, span, 1)
        # The added rows of zeros ensure two components, however few the points.
        padded = np.vstack([unit, np.zeros((2, n))])
        _, sizes, components = np.linalg.svd(padded, full_matrices=False)
        shares = sizes**2 / (np.sum(sizes**2) or 1)
        names = [f"component {i + 1} of ${letter}$ ({shares[i]:.0%} of variance)" for i in (0, 1)]
        return unit @ components[:2].T, names
    chosen = list(range(n)) if columns is None else list(np.atleast_1d(columns))
    valid = all(isinstance(i, Integral) and i in range(n) for i in chosen)
    if not valid or not 1 <= len(chosen) <= 3:
        raise ValueError(f"columns must be 1 to 3 integers from 0 to {n - 1}, not {columns!r}.")
    return points[:, chosen], [quantities[i].name for i in chosen]
