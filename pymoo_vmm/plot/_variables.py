"""How the variables and constraints change along a front."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.result import Result

from pymoo_vmm.arrays import Array
from pymoo_vmm.decision._designs import Column, Designs, Maximize, Names, read_index
from pymoo_vmm.plot._drawing import STYLES, SYMBOL, new_figure, numeric, picked_point

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A figure, its axes, and the entries of its legend.
_Drawn: TypeAlias = tuple["Figure", list["Axes"], list["Artist"]]

_FREE, _ACTIVE = STYLES[:2]
# More panels than this do not fit on a page.
_MOST_PANELS = 12
# More names than this do not fit beside a map.
_MOST_NAMES = 40
# The least height of a panel, as a share of the scale, so that rounding noise looks flat.
_LEAST_VIEW = 0.02


def variables(
    res: Result,
    labels: Names = None,
    *,
    objectives: Names = None,
    constraints: Names = None,
    along: int = 0,
    columns: Sequence[int] | None = None,
    picked: Individual | None = None,
    maximize: Maximize = (),
) -> "Figure":
    """Draw each variable and inequality along the front, and mark where it is at its limit.

    Up to twelve get a panel each. More become the rows of a map, with their values as colours.
    Under noise, bars in the panels show one standard error of a constraint to either side.

    Args:
        res: The result of `minimize`, with any algorithm.
        labels: The names of all the variables.
        objectives: The names of all the objectives.
        constraints: The names of G and then H. Equalities are always active, and are not drawn.
        along: The index of the objective on the horizontal axis.
        columns: The variables to show, counted from 0, in place of all.
        picked: A design to mark, such as `pick(res)`.
        maximize: The objectives that the problem returns negated, as for `front`.
    """
    table = replace(Designs.front(res), numbering=SYMBOL)
    F = table.objectives(objectives, maximize)
    along = read_index("along", along, len(F))
    mark = None if picked is None else picked_point(picked, F)[along]
    tracks = table.variables(labels, "labels")
    if columns is not None:
        chosen = np.ravel(np.array(columns, dtype=object))
        count = len(tracks)
        tracks = [tracks[read_index("Each of columns", i, count, "a variable")] for i in chosen]
    tracks += [g for g in table.constraints(constraints) if g.role == "inequality"]
    if not tracks:
        raise ValueError("columns is empty and the problem has no inequality: nothing to draw.")

    draw = _draw_panels if len(tracks) <= _MOST_PANELS else _draw_map
    figure, axes, handles = draw(F[along].values, tracks)
    axes[-1].set_xlabel(F[along].name)
    if mark is not None:
        lines = [ax.axvline(mark, color="black", linewidth=1, label="picked") for ax in axes]
        handles.append(lines[0])
    if handles:
        figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _draw_panels(position: Array, tracks: list[Column]) -> _Drawn:
    figure = new_figure(7.5, 1.2 + 1.05 * len(tracks))
    axes = list(figure.subplots(len(tracks), sharex=True, squeeze=False)[:, 0])
    entries: dict[str, Artist] = {}
    for ax, track in zip(axes, tracks, strict=True):
        values, active = track.values, np.broadcast_to(track.side != 0, len(position))
        if values.dtype.kind not in "iuf":  # a dollar would begin a formula
            values = np.array([str(value).replace("$", r"\$") for value in values])
        for rows, (colour, marker) in ((~active, _FREE), (active, _ACTIVE)):
            points = ax.scatter(position[rows], values[rows], s=12, color=colour, marker=marker)
        if active.any():
            entries["at its limit"] = points
        ax.set_ylabel(track.name, rotation=0, ha="right", va="center")
        if values.dtype.kind == "U" or not np.isfinite(values).any():
            continue
        if track.errors is not None:
            values = values + np.outer([-1, 1], np.nan_to_num(track.errors))
            entries["standard error"] = ax.vlines(position, *values, color="0.6", lw=0.7, zorder=0)
        least, most = np.sort(values[np.isfinite(values)])[[0, -1]]
        margin = max(0.15 * (most - least), _LEAST_VIEW * track.scale)
        ax.locator_params(axis="y", integer=values.dtype.kind != "f", min_n_ticks=1)
        ax.set_ylim(least - margin, most + margin)
        ax.ticklabel_format(axis="y", useOffset=False)
        for limit in (track.lower, track.upper):
            if least - margin < limit < most + margin:
                entries["limit"] = ax.axhline(limit, color="0.4", ls="--", lw=0.8, zorder=0)
    for label, artist in entries.items():
        artist.set_label(label)
    figure.align_ylabels(axes)
    return figure, axes, list(entries.values())


def _draw_map(position: Array, tracks: list[Column]) -> _Drawn:
    """Draw one row of coloured marks for each track."""
    height = 0.2 * min(len(tracks), _MOST_NAMES)
    figure = new_figure(7.5, 1.4 + height)
    ax = figure.add_subplot()
    y, x = np.meshgrid(np.arange(len(tracks)), position, indexing="ij")
    levels = np.array([_levels(track) for track in tracks])
    side = np.array([np.broadcast_to(track.side, len(position)) for track in tracks])
    low, free, high = side < 0, side == 0, side > 0
    # Marker sizes are squares of lengths in points, of which there are 72 to the inch.
    scatter = partial(ax.scatter, marker="|", s=(60 * height / len(tracks)) ** 2, linewidths=4)
    marks = scatter(x[free], y[free], c=levels[free], vmin=0, vmax=1, cmap="viridis")
    bar = figure.colorbar(marks, ticks=[0, 1], aspect=30, label="value on the front")
    bar.set_ticklabels(["least", "greatest"])
    limits = (low, "0.8", "at its lower limit"), (high, _ACTIVE[0], "at its upper limit")
    handles: list[Artist] = []
    for rows, colour, label in limits:
        if rows.any():
            scatter(x[rows], y[rows], color=colour)
            handles += ax.plot([], [], "s", color=colour, label=label)
    named = range(0, len(tracks), -(-len(tracks) // _MOST_NAMES))
    ax.set_yticks(named, [tracks[i].name for i in named])
    ax.set_ylim(len(tracks) - 0.5, -0.5)
    return figure, [ax], handles


def _levels(track: Column) -> Array:
    """Return the values from 0 to 1, and about 0.5 if they hardly change."""
    values = np.nan_to_num(numeric(track), posinf=0.0, neginf=0.0)
    middle = (values.min() + values.max()) / 2
    return 0.5 + (values - middle) / max(np.ptp(values), _LEAST_VIEW * track.scale)
