"""Pictures of a run: its front, the paths of its starts, and |θ| by iteration.

Each function returns its Matplotlib figure, neither shown nor saved, and changes no global style.
Pass `ax` to draw into a figure of your own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_vmm.arrays import Array, Table, join, take

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["front", "paths", "theta"]

# The palette of Okabe and Ito, made for colour blindness. Markers differ as well.
_STYLES = [
    ("#0072B2", "o"),
    ("#D55E00", "s"),
    ("#009E73", "^"),
    ("#CC79A7", "D"),
    ("#E69F00", "v"),
    ("#56B4E9", "P"),
    ("#000000", "X"),
    ("#666666", "*"),
]
_STATUSES = (
    "converged",
    "stalled",
    "max_iter",
    "infeasible",
    "interrupted",
    "unbounded",
    "non_finite",
    "no status",
)
_LARGEST = 1e150  # Matplotlib overflows on values near the end of the floats


def front(res: Result, reference: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Figure":
    """Draw every point of `res.pop` in objective space, marked by its status.

    Two or three objectives give a scatter plot, and more give parallel coordinates.

    Args:
        res: The result of `minimize` with VMM or a baseline.
        reference: Points to draw in grey behind, such as `problem.pareto_front()`.
        ax: Axes to draw into; 3D ones for three objectives.
    """
    points = _read(res.pop, "F")
    layers = _by_status(points["F"], points["status"])
    n_obj = points["F"].shape[1]
    if reference is not None:
        known = np.array(reference, dtype=float, ndmin=2)
        if known.shape[1:] != (n_obj,):
            raise ValueError(f"reference must have {n_obj} columns, not shape {known.shape}.")
        layers.insert(0, _reference_layer(known[_drawable(known)], "reference front"))
    axes = _axes_for(ax, n_obj)
    _draw_points(axes, layers)
    return _finish(axes, [layer.handle() for layer in layers], own=ax is None)


def paths(
    res: Result,
    space: str = "objective",
    *,
    columns: Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw each descent from its start to its end, which is marked by its status.

    More than three coordinates are projected on the two principal components of all the iterates,
    each coordinate scaled by its range.

    Args:
        res: The result of `minimize` with VMM or a baseline, and `save_history=True`.
        space: "objective" or "variable".
        columns: One to three coordinates to show, counted from 0, in place of all.
        ax: Axes to draw into; 3D ones for three coordinates.
    """
    if space not in ("objective", "variable"):
        raise ValueError(f'space must be "objective" or "variable", not {space!r}.')
    field, letter = ("F", "f") if space == "objective" else ("X", "x")
    steps, first, last = _descents(res, field)
    points, labels = _project(steps[field], letter, columns)
    if len(labels) == 1:
        points, labels = np.column_stack([steps["n_steps"], points]), ["iteration", *labels]
    axes = _axes_for(ax, len(labels))
    style = {"color": "0.55", "linewidth": 0.6, "alpha": 0.7, "zorder": 1}
    (lines,) = axes.plot(*_broken(points, first).T, label="path", **style)
    starts = _Layer(points[first], "start", "0.35", ".", size=12)
    layers = [starts, *_by_status(points[last], steps["status"][last])]
    _draw_points(axes, layers, labels=labels)
    return _finish(axes, [lines, *(layer.handle() for layer in layers)], own=ax is None)


def theta(res: Result, *, ax: "Axes | None" = None) -> "Figure":
    """Draw |θ|, the measure of criticality, against the accepted steps of each descent.

    Args:
        res: The result of `minimize` with VMM or a baseline, and `save_history=True`.
        ax: Axes to draw into.
    """
    steps, first, last = _descents(res, "theta")
    size = np.abs(steps["theta"])
    eps = getattr(res.algorithm, "eps", None) or 0.0
    # Zero has no place on a log axis, and rounding noise would take most of its height.
    floor = 1e-8 * (eps or size[size > 0].min(initial=1.0))
    points = np.column_stack([steps["n_steps"], np.maximum(size, floor)])
    layers = _by_status(points[last], steps["status"][last])
    axes = _axes_for(ax, 2)
    axes.set_yscale("log")
    for layer in layers:
        rows = steps["status"] == layer.label.rpartition(" (")[0]
        line = _broken(points[rows], first[rows]).T
        axes.plot(*line, color=layer.colour, linewidth=0.7, alpha=0.4, zorder=1)
    label = f"|θ|, drawn no lower than {floor:.0e}" if (size < floor).any() else "|θ|"
    _draw_points(axes, layers, labels=["iteration", label])
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    handles = [layer.handle() for layer in layers]
    if eps:
        handles.append(axes.axhline(eps, color="0.2", linestyle="--", label=f"eps = {eps:g}"))
    return _finish(axes, handles, own=ax is None)


def _read(pop: Population | None, field: str) -> Table:
    """Return one field of a population, and what identifies its descents."""
    if pop is None or all(point.get("status") is None for point in pop):
        raise ValueError(
            "This result has no points with a status. Plot a run of VMM or of a baseline; for "
            "other algorithms use pymoo's Scatter, or compare(...).plot()."
        )
    start, n_steps, status = pop.get("start", "n_steps", "status", to_numpy=False)
    return {
        field: np.array(pop.get(field), dtype=float),
        "start": np.array([row if name is None else name for row, name in enumerate(start)]),
        "n_steps": np.array([count or 0 for count in n_steps]),
        "status": np.array([str(name or "no status") for name in status]),
    }


def _descents(res: Result, field: str) -> tuple[Table, Array, Array]:
    """Return the iterates by descent and step, and masks of each descent's first and last.

    Every iterate carries the status that its descent was last seen with.
    """
    final = _read(res.pop, field)
    if not res.history:
        raise ValueError("This plot needs the run's history: pass save_history=True to minimize.")
    seen = [snapshot.pop for snapshot in res.history]
    seen = [pop for pop in seen if any(point.get("status") is not None for point in pop)]
    steps = join([*(_read(pop, field) for pop in seen), final])
    # The sort is stable, so the latest view of an iterate comes last among its repeats.
    steps = take(steps, np.lexsort([steps["n_steps"], steps["start"]]))
    steps["status"] = steps["status"][np.searchsorted(steps["start"], steps["start"], "right") - 1]
    steps = take(steps, _drawable(steps[field]))
    if not len(steps["start"]):
        raise ValueError(f"No point of this run has a finite {field}. See plot.front for statuses.")
    steps = take(steps, _ends(steps["start"]) | _ends(steps["n_steps"]))
    last = _ends(steps["start"])
    return steps, np.roll(last, 1), last


def _ends(values: Array) -> Array:
    return np.append(values[1:] != values[:-1], True)


def _drawable(values: Array) -> Array:
    return np.asarray((np.abs(values) < _LARGEST).all(axis=tuple(range(1, values.ndim))))


def _broken(points: Array, first: Array) -> Array:
    """Put a row of NaN before each path, so that one line draws them all."""
    return np.insert(points, np.flatnonzero(first), np.nan, axis=0)


def _project(points: Array, letter: str, columns: Sequence[int] | None) -> tuple[Array, list[str]]:
    """Return at most three coordinates, and their labels."""
    n = points.shape[1]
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
    return points[:, chosen], [f"${letter}_{{{i + 1}}}$" for i in chosen]


@dataclass(frozen=True)
class _Layer:
    """Points that are drawn alike, and share an entry in the legend."""

    points: Array
    label: str
    colour: str
    marker: str
    size: float = 16

    def handle(self) -> Any:
        from matplotlib.lines import Line2D

        line = "-" if self.points.shape[1] > 3 else ""
        return Line2D([], [], color=self.colour, marker=self.marker, ls=line, label=self.label)


def _reference_layer(points: Array, label: str) -> _Layer:
    return _Layer(points, label, "0.72", ".", size=8)


def _by_status(points: Array, status: Array) -> list[_Layer]:
    layers = []
    for name, style in zip(_STATUSES, _STYLES, strict=True):
        if len(own := points[status == name]):
            shown = own[_drawable(own)]
            hidden = f", {len(own) - len(shown)} not drawn" if len(shown) < len(own) else ""
            layers.append(_Layer(shown, f"{name} ({len(own)}{hidden})", *style))
    return layers


def _new_figure(width: float, height: float) -> "Figure":
    from pymoo.visualization.matplotlib import plt

    return plt.figure(figsize=(width, height), layout="constrained")


def _add_axes(figure: Any, n_dim: int, *position: int) -> Any:
    if n_dim != 3:
        return figure.add_subplot(*position)
    axes = figure.add_subplot(*position, projection="3d", computed_zorder=False)
    axes.set_box_aspect(None, zoom=0.82)  # the layout leaves no room for the labels of 3D axes
    return axes


def _axes_for(ax: Any, n_dim: int) -> Any:
    if ax is None:
        return _add_axes(_new_figure(7.5, 5), n_dim)
    if (ax.name == "3d") != (n_dim == 3):
        kind = 'made with projection="3d"' if n_dim == 3 else "two-dimensional"
        raise ValueError(f"This picture has {n_dim} coordinates, so ax must be {kind}.")
    return ax


def _draw_points(
    axes: Any, layers: list[_Layer], extent: Array | None = None, labels: list[str] | None = None
) -> None:
    """Draw layers on axes that take in the points `extent` too."""
    from pymoo.visualization.matplotlib import plt
    from pymoo.visualization.scatter import Scatter

    n_dim = layers[0].points.shape[1]
    if n_dim > 3:
        _draw_parallel(axes, layers, extent)
        return
    with plt.rc_context():  # pymoo's constructor changes the global font
        plot = Scatter(ax=axes, angle=(25, 45), labels=labels or "f")
    for layer in layers:
        style = {"marker": layer.marker, "s": layer.size, "linewidths": 0.3, "zorder": 2}
        plot.add(layer.points, color=layer.colour, **style)
    if extent is not None:
        plot.add(np.array([extent.min(axis=0), extent.max(axis=0)]), s=0)
    plot.do()
    if n_dim == 1:
        axes.set_yticks([])
    if n_dim == 3:
        axes.locator_params(nbins=4)


def _draw_parallel(axes: Any, layers: list[_Layer], extent: Array | None) -> None:
    """Draw parallel coordinates. pymoo's PCP would draw into pyplot's current axes instead."""
    seen = np.vstack([layer.points for layer in layers]) if extent is None else extent
    low, high = (seen.min(axis=0), seen.max(axis=0)) if len(seen) else np.zeros((2, seen.shape[1]))
    ticks = np.arange(len(low))
    for layer in layers:
        unit = (layer.points - low) / np.where(high > low, high - low, 1)
        x = np.tile(ticks, len(unit))
        line = _broken(np.column_stack([x, unit.ravel()]), x == 0).T
        axes.plot(*line, color=layer.colour, marker=layer.marker, ms=3, linewidth=0.5, alpha=0.7)
    axes.set_xticks(ticks, [f"{value:.3g}\n$f_{{{i + 1}}}$" for i, value in enumerate(low)])
    axes.secondary_xaxis("top").set_xticks(ticks, [f"{value:.3g}" for value in high])
    axes.grid(axis="x", color="0.3")
    axes.set(yticks=[], ylim=(-0.03, 1.03), ylabel="value, from least to greatest")


def _finish(axes: Any, handles: list[Any], own: bool) -> "Figure":
    """Add the legend: beside the axes in a figure of ours, inside them in the user's."""
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    axes.legend(handles=handles, **(beside if own else {"fontsize": "small"}))
    return axes.figure.figure
