"""Orders for descents: where each starts, and what it minimises.

An order is a row of a table. It starts at `x[parent] + Σ share · (x[others] − x[parent])`, where x
are archive points, and inherits the parent's curvature. It minimises the largest entry of
`mix @ (f − target)` in normalised objectives.
"""

import numpy as np

from pymoo_vmm.arrays import Array, Table, dot, join
from pymoo_vmm.descent import units
from pymoo_vmm.descent.curvature import PREFIX
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.front.archive import Archive

# What an order is for. A target that is missed leaves a mark of its kind.
# A scout looks for a missing corner. It may end weakly optimal, so its point is only a guide.
BETWEEN, FROM_LEFT, FROM_RIGHT, END, SCOUT = range(5)
# Scouts start this share of the box inside, since a saddle on a bound may hide their way.
_MARGIN = 0.2
# Shares of the other objectives, which keep a descent from stopping at a weakly optimal point.
FIRST_SHARE, SHARE = 0.02, 1e-3


def orders(
    parent: Array,
    others: Array,
    share: Array,
    target: Array,
    mix: Array,
    zone: float,
    kind: Array | int = BETWEEN,
) -> Table:
    """Return a table of orders. `others` and `share` have a column for each further point."""
    count, m = target.shape
    return {
        "parent": parent,
        "others": others,
        "share": share,
        "target": target,
        "mix": np.broadcast_to(mix, (count, m, m)),
        "zone": np.full(count, zone),
        "kind": np.broadcast_to(kind, count),
        "corner": np.zeros(count, dtype=int),
    }


def augmented(m: int, share: float) -> Array:
    """Return the mix that adds a share of all objectives to each."""
    return np.eye(m) + share


def to_corners(corner: Array, parent: Array, other: Array, share: Array, mix: Array) -> Table:
    """Return orders that look for corners, by their number in `corner_mixes`."""
    ideal = np.zeros(mix.shape[:2])
    return orders(parent, other[:, None], share[:, None], ideal, mix, 0.0, END) | {"corner": corner}


def onward(parent: Array, archive: Archive) -> Table:
    """Return orders that finish descents which were cut short."""
    mix = augmented(archive.rules.n_obj, SHARE)
    return orders(
        parent, parent[:, None], np.zeros((len(parent), 1)), archive.P[parent], mix, np.inf
    )


def merged(tables: list[Table]) -> Table | None:
    """Return all orders in one table, or None if there are none."""
    tables = [table for table in tables if len(table["parent"])]
    return join(tables) if tables else None


def corner_mixes(m: int, share: float = SHARE, share_of_rest: float = SHARE) -> Array:
    """Return mixes that find a front's corners: each objective alone, then all but each.

    The latter minimise a largest value: a sum has a local minimum at every concave corner.
    """
    eye = np.eye(m)
    alone = np.repeat(eye[:, None], m, axis=1) + share
    if m < 3:
        return alone
    # The row of the objective that is left out repeats the next one.
    rest = eye[(np.arange(m) + np.eye(m, dtype=int)) % m]
    return np.concatenate([alone, rest + share_of_rest])


def typical_variation(X: Array, F: Array, J: Array, rules: Settings) -> Array:
    """Return how much each objective would vary over the box if it were linear."""
    unit = units.first(X, J, rules) if rules.open_ended.any() else rules.width[None]
    unit = unit * (rules.upper > rules.lower)
    variation = dot(np.abs(J[:, : rules.n_obj]), unit[:, None, :])
    seen = [column[np.isfinite(column) & (column > 1e-300)] for column in variation.T]
    typical = np.array([np.median(column) if len(column) else 1.0 for column in seen])
    if not len(F):
        return typical
    # An objective that is flat in most of the box is measured by its range.
    extent = np.ptp(F, axis=0)
    return np.where(typical < 1e-4 * extent, extent, typical)


def first_aims(F: Array, typical: Array, rng: np.random.Generator) -> Table:
    """Return the aims of the independent starts, whose first values are F.

    A few look for the corners. The others descend in all objectives, at rates that differ from
    start to start, so that they do not all meet in the middle of the front.
    """
    count, m = F.shape
    rates = 0.1 + rng.dirichlet(np.ones(m), size=count)
    mix = augmented(m, FIRST_SHARE) / (rates / rates.mean(axis=1, keepdims=True))[:, :, None]
    corners = corner_mixes(m, FIRST_SHARE, 1e-4)
    n_corner_starts = min(max(len(corners) * 2, count // 5), count // 2)
    finite = np.isfinite(F).all(axis=1, keepdims=True)
    lowest = F.min(axis=0, where=finite, initial=np.inf)
    lean = np.nan_to_num((corners @ ((F - lowest) / typical).T).max(axis=1), nan=np.inf)
    free = np.ones(count, dtype=bool)
    for corner in np.arange(n_corner_starts) % len(corners):
        # The start that already leans most toward a corner is the likeliest to be in its basin.
        best = np.flatnonzero(free)[lean[corner, free].argmin()]
        mix[best], free[best] = corners[corner], False
    return {
        "mix": mix / typical,
        "target": np.where(free[:, None], F, lowest),
        "zone": np.where(free, np.inf, 0.0),
        "variation": np.tile(typical, (count, 1)),
    }


def starts_for(plan: Table, archive: Archive) -> Table:
    """Return the starts of a `Descent` that carries out the orders."""
    table, parent, rules = archive.table, plan["parent"], archive.rules
    X = table["X"][parent]
    step = np.zeros_like(X)
    for other, share in zip(plan["others"].T, plan["share"].T, strict=True):
        step += share[:, None] * (table["X"][other] - X)
    X += step
    lower, upper = rules.lower, rules.upper
    if (scouts := plan["kind"] == SCOUT).any():
        margin = scouts[:, None] * np.where(rules.open_ended, 0.0, _MARGIN * rules.width)
        margin *= upper > lower
        lower, upper = lower + margin, upper - margin
    legacy = {name: column[parent] for name, column in table.items() if name.startswith(PREFIX)}
    # The parent's curvature is that of its own weighted sum, whose weights had another size.
    size = dot(table["weights"][parent, : rules.n_obj], archive.extent)
    size /= plan["mix"].sum(axis=2).mean(axis=1)
    if rules.loose:
        legacy["farthest"] = np.broadcast_to(np.abs(table["X"]).max(axis=0), X.shape)
    return legacy | {
        "X": np.clip(X, lower, upper, out=X),
        "gain": table["gain"][parent] * size,
        "mix": plan["mix"] / archive.extent,
        "target": archive.raw(plan["target"]),
        "zone": plan["zone"],
        "extent": np.tile(archive.extent, (len(X), 1)),
    }
