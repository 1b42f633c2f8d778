"""Styles, axes and layers of points. Matplotlib is imported only when something is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from math import floor, log10
from typing import TYPE_CHECKING, Any

import numpy as np
from pymoo.core.individual import Individual

from pymoo_vmm.arrays import Array
from pymoo_vmm.decision._designs import Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase
    from matplotlib.gridspec import SubplotSpec
    from matplotlib.lines import Line2D
    from mpl_toolkits.mplot3d import Axes3D  # type: ignore[import-untyped]

# The palette of Okabe and Ito, made for colour blindness. Markers differ as well.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#666666"
STYLES = list(zip(_COLOURS, "os^DvPX*", strict=True))
# The usual statuses get the clearest styles. Algorithms that give none have "front" and "other".
_USUAL = ("converged", "stalled", "max_iter", "infeasible", "interrupted", "unbounded")
_STYLE_OF = {"front": STYLES[0], "other": STYLES[5]} | dict(zip(_USUAL, STYLES, strict=False))
_BAR_STYLE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7, "zorder": 1}
_LABEL_ROOM = 60  # characters that fit side by side along an axis
SYMBOL = "${}_{{{}}}$"  # a letter and its number
_LARGEST = 1e150  # Matplotlib overflows on values near the end of the floats


@dataclass(frozen=True)
class Layer:
    """Points that are drawn alike, and share an entry in the legend. By default, faint dots."""

    points: Array
    label: str
    colour: str = "0.72"
    marker: str = "."
    size: float = 16
    emphasised: bool = False
    errors: Array | None = None

    def projected(self, columns: list[int]) -> "Layer":
        errors = None if self.errors is None else self.errors[:, columns]
        return replace(self, points=self.points[:, columns], errors=errors)

    def handle(self) -> "Line2D":
        from matplotlib.lines import Line2D

        line = "-" if self.points.shape[1] > 3 else ""
        style: dict[str, Any] = {"color": self.colour, "marker": self.marker, "ls": line}
        return Line2D([], [], ms=11 if self.emphasised else 6, label=self.label, **style)


def drawable(values: Array) -> Array:
    return np.asarray((np.abs(values) < _LARGEST).all(axis=tuple(range(1, values.ndim))))


def numeric(column: Column) -> Array:
    """Return the values as floats. Options are numbered in the order of their names."""
    values = column.values
    if values.dtype == object:
        values = np.unique([str(value) for value in values], return_inverse=True)[1]
    return values.astype(float)


def picked_point(picked: Individual, objectives: list[Column]) -> Array:
    """Return the objectives of the design that a picture is to mark, with the signs shown."""
    if np.shape(getattr(picked, "F", ())) != (n_obj := len(objectives),):
        raise ValueError(f"picked must be one design with {n_obj} objective(s), as pick returns.")
    return np.array(picked.F, dtype=float) * [f.sign for f in objectives]


def by_status(points: Array, status: Array) -> list[Layer]:
    layers, rare = [], [name for name in dict.fromkeys(status) if name not in _STYLE_OF]
    for name, style in [*_STYLE_OF.items(), *zip(rare, cycle(STYLES[6:]))]:
        if len(own := points[status == name]):
            shown = own[drawable(own)]
            hidden = f", {len(own) - len(shown)} not drawn" if len(shown) < len(own) else ""
            layers.append(Layer(shown, f"{name} ({len(own)}{hidden})", *style))
    return layers


def new_figure(width: float, height: float) -> "Figure":
    from pymoo.visualization.matplotlib import plt

    return plt.figure(figsize=(width, height), layout="constrained")


def add_axes(figure: "FigureBase", n_dim: int, *position: "int | SubplotSpec") -> "Axes3D":
    if n_dim != 3:
        return figure.add_subplot(*position)
    axes = figure.add_subplot(*position, projection="3d", computed_zorder=False)
    axes.set_box_aspect(None, zoom=0.82)  # the layout leaves no room for the labels of 3D axes
    return axes


def axes_for(ax: "Axes | None", n_dim: int) -> "Axes":
    if ax is None:
        return add_axes(new_figure(7.5, 5), n_dim)
    if (ax.name == "3d") != (n_dim == 3):
        kind = 'made with projection="3d"' if n_dim == 3 else "two-dimensional"
        raise ValueError(f"This picture has {n_dim} coordinates, so ax must be {kind}.")
    return ax


def draw_points(
    axes: "Axes3D", layers: list[Layer], labels: list[str], extent: Array | None = None
) -> None:
    """Draw layers on axes that take in the points `extent` too."""
    n_dim = len(labels)
    if n_dim > 3:
        return _draw_parallel(axes, layers, labels, extent)
    # A single coordinate is drawn along a line.
    basis = np.eye(n_dim, max(n_dim, 2))
    for layer in layers:
        style = {"marker": layer.marker, "s": layer.size, "linewidths": 0.3, "zorder": 2}
        if layer.emphasised:
            style |= {"edgecolors": "white", "linewidths": 0.8, "alpha": 1}
        axes.scatter(*(layer.points @ basis).T, color=layer.colour, **style)
        for errors in () if layer.errors is None else np.eye(n_dim)[:, None] * layer.errors:
            axes.plot(*(_bars(layer.points, errors) @ basis).T, **_BAR_STYLE)
    if extent is not None:
        axes.scatter(*([extent.min(axis=0), extent.max(axis=0)] @ basis).T, s=0)
    axes.set(**{f"{axis}label": label for axis, label in zip("xyz", labels, strict=False)})
    if n_dim == 1:
        axes.set_yticks([])
    if n_dim == 3:
        axes.view_init(25, 45)
        axes.locator_params(nbins=4)
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.set_rotate_label(not axis.get_label_text().startswith("$"))  # words, not symbols
            axis.labelpad = 8


def _bars(points: Array, errors: Array) -> Array:
    """Return one broken line of the segments from `points - errors` to `points + errors`."""
    ends = np.hstack([points - errors, points + errors, points * np.nan])
    return ends.reshape(-1, points.shape[1])


def _draw_parallel(
    axes: "Axes", layers: list[Layer], labels: list[str], extent: Array | None
) -> None:
    """Draw parallel coordinates. pymoo's PCP would draw into pyplot's current axes instead."""
    seen = np.vstack([layer.points for layer in layers]) if extent is None else extent
    low, high = (seen.min(axis=0), seen.max(axis=0)) if len(seen) else np.zeros((2, seen.shape[1]))
    ticks, span = np.arange(len(low)), np.where(high > low, high - low, 1)
    for layer in layers:
        x = np.tile(ticks, len(layer.points))
        unit = np.column_stack([x, ((layer.points - low) / span).ravel()])
        if layer.errors is not None:  # beside the axes, which would hide them
            unit[:, 0] += np.repeat(np.linspace(0.02, 0.2, len(layer.points)), len(ticks))
            axes.plot(*_bars(unit, np.outer(layer.errors / span, [0, 1])).T, **_BAR_STYLE)
            continue
        ms, lw, alpha = (11, 2, 1) if layer.emphasised else (3, 0.5, 0.7)
        line = broken(unit, x == 0).T
        axes.plot(*line, color=layer.colour, marker=layer.marker, ms=ms, lw=lw, alpha=alpha)
    least, greatest = zip(*map(_range_labels, low, high), strict=True)
    words = [label for label in labels if not label.startswith("$")]
    crowded = len(ticks) * max(map(len, (*least, *greatest, *words))) > _LABEL_ROOM
    layout, turn = ("{1}   {0}", 90) if crowded else ("{0}\n{1}", 0)
    names = [layout.format(*texts) for texts in zip(least, labels, strict=True)]
    axes.set_xticks(ticks, names, rotation=turn)
    axes.secondary_xaxis("top").set_xticks(ticks, greatest, rotation=turn)
    axes.grid(axis="x", color="0.3")
    axes.set(yticks=[], ylim=(-0.03, 1.03), ylabel="value, from least to greatest")


def draw_with_sides(layers: list[Layer], labels: list[str]) -> "Figure":
    """Draw three coordinates in perspective, and below it each pair, where values can be read."""
    figure = new_figure(9, 8)
    grid = figure.add_gridspec(2, 3, height_ratios=[2.1, 1])
    perspective = add_axes(figure, 3, grid[0, :])
    perspective.set_box_aspect(None, zoom=0.95)
    draw_points(perspective, layers, labels=labels)
    for i, pair in enumerate(([0, 1], [0, 2], [1, 2])):
        flat = [layer.projected(pair) for layer in layers]
        draw_points(figure.add_subplot(grid[1, i]), flat, labels=[labels[j] for j in pair])
    return figure


def _range_labels(low: float, high: float) -> list[str]:
    """Return both ends of a range, to three digits of its length."""
    if not high > low:
        return [f"{low:.3g}"] * 2
    decimals = 2 - floor(log10(high - low))
    return [f"{round(float(end), decimals) + 0.0:.12g}" for end in (low, high)]


def finish(axes: "Axes3D", entries: "Sequence[Layer | Line2D]", own: bool) -> "Figure":
    """Add the legend: beside the axes in a figure of ours, inside them in the user's."""
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    if handles := [entry.handle() if isinstance(entry, Layer) else entry for entry in entries]:
        axes.legend(handles=handles, **(beside if own else {"fontsize": "small"}))
    return axes.figure.figure


def broken(points: Array, first: Array) -> Array:
    """Put a row of NaN before each path, so that one line draws them all."""
    return np.insert(points, np.flatnonzero(first), np.nan, axis=0)
