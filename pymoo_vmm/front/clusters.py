"""Evenly spaced centres for a cloud of points whose density is uneven."""

from collections.abc import Iterator

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.front.selection import farthest

_LLOYD_STEPS = 8
# Lloyd's steps are short, and it pays to overshoot them.
_OVERSHOOT = 1.8
# Distances are computed this many at a time, which stay in the cache.
_CHUNK = 60_000


def even_centres(points: Array, count: int, pinned: Array, spacing: float) -> Array:
    """Return up to `count` centres by Lloyd's method, the pinned ones first.

    The points come in random order. Those in a crowd weigh less, so only the cloud's shape counts.
    """
    weights = 1 / _crowd(points, points[: 6 * count + 200], spacing)
    some = points[: 10 * count + 200]
    centres = np.vstack([pinned, some[farthest(some, count - len(pinned), pinned)]])
    for step in range(_LLOYD_STEPS, 0, -1):
        cell = np.concatenate([part.argmin(axis=1) for part in _squares(points, centres)])
        mass = np.bincount(cell, weights, len(centres))
        sums = np.stack([np.bincount(cell, weights * x, len(centres)) for x in points.T], axis=1)
        moving = (mass > 0) & (np.arange(len(centres)) >= len(pinned))
        shift = sums[moving] / mass[moving, None] - centres[moving]
        centres[moving] += shift * (_OVERSHOOT if step > 1 else 1.0)
    return centres


def _crowd(points: Array, sample: Array, radius: float) -> Array:
    """Return a smoothed count of the sample's points within `radius` of each point."""
    counts = [np.maximum(1 - part / radius**2, 0).sum(axis=1) for part in _squares(points, sample)]
    return np.concatenate(counts) + 0.3


def _squares(points: Array, others: Array) -> Iterator[Array]:
    """Yield the rows of the matrix of squared distances, a few at a time."""
    left = np.column_stack([points, dot(points, points), np.ones(len(points))])
    right = np.vstack([-2 * others.T, np.ones(len(others)), dot(others, others)])
    size = max(_CHUNK // len(others), 8)
    for first in range(0, len(points), size):
        yield left[first : first + size] @ right
