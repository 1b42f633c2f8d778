"""Evenly spaced centres for a cloud of points whose density is uneven."""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.selection import extremes, farthest, fill, gaps, nearest, squared_distances

# Small populations still need this many points to see a surface.
FEWEST = 60
# Blends and centres are means, and shrink from the edge by about this share of the spacing, up to
# the second number.
_STRETCH, _MOST_STRETCH = 0.3, 0.15
# The share of the other objectives that breaks ties between landmarks.
_TIE = 1e-3
# The radius of the density estimate, in spacings.
_BANDWIDTH = 1.4
# Few centres always get the steps of fine spacing: they are cheap, and each place matters more.
_LLOYD_STEPS = 8
# Fine spacing takes this multiple of the points in a cloud, and of the steps.
FINE = 3
# Lloyd's steps are short, and it pays to overshoot them.
_OVERSHOOT = 1.8


def net(P: Array, count: int) -> Array:
    """Return the rows of `count` well-spread points, or of enough to see a surface."""
    return fill(P, extremes(P), max(count, FEWEST))


def spacing(net: Array, count: int) -> float:
    """Return the distance between neighbours, once a `net` has all its points."""
    if len(net) == 1:
        return 1.0
    missing = len(net) / max(count, FEWEST)
    return float(np.median(gaps(net)) * missing ** (1 / (net.shape[1] - 1)))


def tips(P: Array) -> Array:
    """Return the rows that reach farthest in each objective."""
    return np.unique(np.argmax(P - _TIE * P.sum(axis=1, keepdims=True), axis=0))


def landmarks(P: Array, count: int, spacing: float) -> Array:
    """Return the points worth keeping as they are: the best in each objective, tips and knees.

    They take at most a quarter of the `count` places.
    """
    m, kept = P.shape[1], P[:0]
    if count < 4 * m:
        return kept
    sums = (np.vstack([np.eye(m), np.ones(m), 1 - np.eye(m)]) + _TIE) @ P.T
    best, knees = np.split(sums.argmin(axis=1), [m])
    for rows in (best, tips(P), knees):
        room = max(count // 4 - len(kept), 0)
        kept = np.vstack([kept, P[rows[farthest(P[rows], room, kept, spacing / 2)]]])
    return kept


def stretched(cloud: Array, spacing: float) -> Array:
    """Return a cloud whose centres will reach to the edge of the front."""
    stretch = min(_STRETCH * spacing, _MOST_STRETCH)
    return np.clip((cloud - stretch) / (1 - 2 * stretch), 0, 1)


def even_centres(
    points: Array, count: int, pinned: Array, spacing: float, effort: int = 1
) -> Array:
    """Return up to `count` centres by Lloyd's method, the pinned ones first.

    The points come in random order. Each weighs its inverse density, so only the shape counts.
    """
    weights = 1 / _density(points, points[: 6 * count + 200], _BANDWIDTH * spacing)
    some = points[: 10 * count + 200]
    centres = np.vstack([pinned, some[farthest(some, count - len(pinned), pinned)]])
    for step in range(_LLOYD_STEPS * (FINE if count < FEWEST else effort), 0, -1):
        cell = nearest(points, centres)
        mass = np.bincount(cell, weights, len(centres))
        sums = np.stack([np.bincount(cell, weights * x, len(centres)) for x in points.T], axis=1)
        moving = (mass > 0) & (np.arange(len(centres)) >= len(pinned))
        shift = sums[moving] / mass[moving, None] - centres[moving]
        centres[moving] += shift * (_OVERSHOOT if step > 1 else 1.0)
    return centres


def _density(points: Array, sample: Array, radius: float) -> Array:
    """Return a smoothed count of the sample's points within `radius` of each point."""
    # In order of one coordinate, a block of points meets only a slab of the sample.
    order, sample = points[:, 0].argsort(), sample[sample[:, 0].argsort()]
    counts = np.empty(len(points))
    for rows in np.array_split(order, 1 + len(sample) // 200):
        first, last = np.searchsorted(sample[:, 0], points[rows[[0, -1]], 0] + [-radius, radius])
        tables = squared_distances(points[rows] / radius, sample[first:last] / radius)
        sums = [np.minimum(table, 1.0, out=table).sum(axis=1) for table in tables]
        counts[rows] = last - first - np.concatenate(sums)
    return counts + 0.3
