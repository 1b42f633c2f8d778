"""Pictures of a run's front and of its descents."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.individual import Individual
from pymoo.core.result import Result

from pymoo_vmm.decision._columns import Maximize, Names, Table
from pymoo_vmm.decision._designs import own_field
from pymoo_vmm.plot._drawing import (
    Layer,
    axes_for,
    broken,
    by_status,
    draw_points,
    draw_with_sides,
    finish,
)
from pymoo_vmm.plot._reading import SYMBOL, descents, drawable, objectives_of, project, standings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    designs, status = standings(res)
    objectives = Table(designs, SYMBOL).objectives(labels, maximize, "labels")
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
        point = objectives_of(picked, objectives)[None]
        layers.append(Layer(point, "picked", "black", "*", size=220, emphasised=True))
    if ax is None and n_obj == 3:
        axes = draw_with_sides(layers, names).axes[0]
    else:
        axes = axes_for(ax, n_obj)
        draw_points(axes, layers, labels=names)
    # One entry distinguishes nothing, unless it counts points that could not be drawn.
    needed = len(layers) > 1 or not rows.all()
    return finish(axes, [layer.handle() for layer in layers] if needed else [], own=ax is None)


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
    steps = descents(res, "F")
    table, first, last = Table(steps.designs, SYMBOL), steps.first, steps.last
    if space == "objective":
        points, labels = project(table.objectives(None, maximize), "f", columns)
    else:
        points, labels = project(table.variables(None), "x", columns)
    if len(labels) == 1:
        points, labels = np.column_stack([steps.n_steps, points]), ["iteration", *labels]
    axes = axes_for(ax, len(labels))
    line = broken(points, first).T
    (lines,) = axes.plot(*line, label="path", color="0.55", linewidth=0.6, alpha=0.7, zorder=1)
    starts = Layer(points[first], "start", "0.35", ".", size=12)
    layers = [starts, *by_status(points[last], steps.status[last])]
    draw_points(axes, layers, labels=labels)
    return finish(axes, [lines, *(layer.handle() for layer in layers)], own=ax is None)


def theta(res: Result, *, ax: "Axes | None" = None) -> "Figure":
    """Draw |θ|, the measure of criticality, against the accepted steps of each descent.

    Args:
        res: The result of `minimize` with VMM or a baseline, and `save_history=True`.
        ax: Axes to draw into.
    """
    steps = descents(res, "theta")
    size = np.abs(np.array([own_field(point, "theta") for point in steps.designs.points]))
    eps = res.algorithm.eps
    # Zero has no place on a log axis, and rounding noise would take most of its height.
    floor = 1e-8 * eps
    points = np.column_stack([steps.n_steps, np.maximum(size, floor)])
    layers = by_status(points[steps.last], steps.status[steps.last])
    axes = axes_for(ax, 2)
    axes.set_yscale("log")
    for layer in layers:
        rows = steps.status == layer.label.rpartition(" (")[0]
        line = broken(points[rows], steps.first[rows]).T
        axes.plot(*line, color=layer.colour, linewidth=0.7, alpha=0.4, zorder=1)
    label = f"|θ|, drawn no lower than {floor:.0e}" if (size < floor).any() else "|θ|"
    draw_points(axes, layers, labels=["iteration", label])
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    limit = axes.axhline(eps, color="0.2", linestyle="--", label=f"eps = {eps:g}")
    return finish(axes, [*(layer.handle() for layer in layers), limit], own=ax is None)
