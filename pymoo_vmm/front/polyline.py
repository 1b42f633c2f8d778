"""A front of two objectives as a polyline of points, and even spacing along its pieces."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.selection import fill

# A link is a gap only if it is longer than so many spacings.
_WIDE = 1.5
# However few points are wanted, gaps are judged against the spacing of so many intervals.
_FEWEST_INTERVALS = 10
# A polyline that is nearly all gaps is spaced as if this share of it were solid.
_LEAST_SOLID = 0.1
# Gaps shorten the spacing, which shows more gaps. This settles in a few passes.
_PASSES = 4


@dataclass
class Polyline:
    """Normalised points in order of f₁.

    Attributes:
        P: (N, 2) The points.
        lengths: (N − 1,) The length of each link.
        gap: (N − 1,) Whether a link joins two pieces of the front.
        spacing: The distance between neighbours, once the points wanted are evenly spaced.
    """

    P: Array
    lengths: Array
    gap: Array
    spacing: float

    @classmethod
    def of(cls, P: Array, suspect: Array, count: int) -> Self:
        """Return the line whose gaps are the `suspect` links that are wide for `count` points."""
        lengths = np.linalg.norm(np.diff(P, axis=0), axis=1)
        intervals = max(count - 1, _FEWEST_INTERVALS)
        solid = max(lengths[~suspect].sum(), _LEAST_SOLID * lengths.sum())
        gap = suspect & (lengths > _WIDE * solid / intervals)
        return cls(P, lengths, gap, max(lengths[~gap].sum(), solid) / intervals)

    @classmethod
    def of_dense(cls, P: Array, count: int) -> Self:
        """Return the polyline of many points, in which every wide link is a gap."""
        polyline = cls.of(P, np.zeros(len(P) - 1, dtype=bool), count)
        for _ in range(_PASSES):
            polyline = cls.of(P, polyline.lengths > _WIDE * polyline.spacing, count)
        return polyline

    @cached_property
    def arc(self) -> Array:
        """The distance of each point along the polyline."""
        return np.concatenate([[0.0], np.cumsum(self.lengths)])

    def even_arcs(self, count: int) -> Array:
        """Return where along the line the points belong: evenly on each piece, ends included."""
        if count == 1:
            return self.arc[[self.P.max(axis=1).argmin()]]
        cuts = np.flatnonzero(self.gap)
        first, last = self.arc[np.append(0, cuts + 1)], self.arc[np.append(cuts, -1)]
        if count < 2 * len(first):
            return self.arc[np.sort(fill(self.P, np.array([0, len(self.P) - 1]), count))]
        # Each further point goes to the piece where it shortens the mean distance most.
        rank = np.arange(count)
        gain = (last - first)[:, None] ** 2 / np.maximum(rank * (rank + 1), 1)
        gain[:, 0] *= 1.001  # of equal gains, a piece's second end comes first
        best = np.argsort(-gain, axis=None, kind="stable")[: count - len(first)]
        sizes = 1 + np.bincount(best // count, minlength=len(first))
        return np.concatenate(list(map(np.linspace, first, last, sizes)))

    def at(self, arcs: Array) -> Array:
        """Return the normalised objectives at distances along the polyline."""
        return np.column_stack([np.interp(arcs, self.arc, column) for column in self.P.T])

    def unevenness(self, arcs: Array) -> float:
        """Return a number proportional to the mean distance from the polyline to points on it."""
        solid = np.concatenate([[0.0], np.cumsum(self.lengths * ~self.gap)])
        return float(np.sum(np.diff(np.interp(np.sort(arcs), self.arc, solid)) ** 2))
