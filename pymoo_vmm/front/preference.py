"""The region of interest: the part of the front that the user's aspiration points select."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.anchors import Anchors
from pymoo_vmm.front.normalisation import Frame, additive_epsilon
from pymoo_vmm.front.scalarizations import END, SHARE, Blends, Subproblems, augmented, corner_rows

DEFAULT_WIDTH = 0.05
# A range below this share of the objective's variation shows that a corner is missing.
NO_RANGE = 0.01
# On the way to a corner of the region, the other objectives fall at this rate, and so stay inside.
_INWARD = 0.15
# A wish beyond so many ranges means "any value", and would only cost digits.
_FAR = 1e3
# The zones of the descents to a best compromise and to a corner, as shares of the width.
_ZONES = 0.02, 1.0


@dataclass
class Preference:
    """The points whose achievement function (Wierzbicki, 1980) is within `width` of the best.

    That is a box of upper bounds for each aspiration point, so it holds what dominates its points.
    """

    points: Array  # (k, m) the aspiration points, in the units of F
    width: float  # as a share of the ranges
    ranges: Array | None = None  # (m,) of the whole front; None while nothing is feasible
    bounds: Array | None = None  # (k, m) the upper corner of each box
    fixed: bool = False  # whether the ranges stay, because points have been placed by them

    def located(self, F: Array, frame: Frame) -> Self:
        """Return the preference with its region on the front F."""
        # The pay-off table is less misled by points far behind the front than the frame is.
        ranges = F[corner_rows(frame.normalised(F))].max(axis=0) - frame.ideal
        ranges = np.where(ranges > NO_RANGE * frame.extent, ranges, frame.extent)
        ranges = self.ranges if self.fixed and self.ranges is not None else ranges
        best = additive_epsilon(F / ranges, self.points / ranges).min(axis=0)[:, None]
        return replace(self, ranges=ranges, bounds=self.points + (best + self.width) * ranges)

    def excess(self, values: Array) -> Array:
        """Return how far each row of values is outside the region, in shares of the ranges."""
        return np.maximum(self.misses(values).min(axis=1), 0.0)

    def misses(self, values: Array) -> Array:
        """Return by how much each row of values exceeds each box (columns); inside, below 0."""
        if self.ranges is None or self.bounds is None:
            return np.zeros((len(values), 1))
        P = values[:, : len(self.ranges)] / self.ranges
        return additive_epsilon(P, self.bounds / self.ranges)

    def subproblems(self, anchors: Anchors, corners: bool) -> Subproblems:
        """Return descents to the best compromises, or else to the corners of their regions."""
        assert self.ranges is not None and self.bounds is not None
        unit, m, known = anchors.frame.extent / self.ranges, len(self.ranges), len(anchors.P)
        upper = np.minimum(anchors.frame.normalised(self.bounds), _FAR / unit)
        order = additive_epsilon(anchors.P * unit, upper * unit).argsort(axis=0).T
        # An anchor may be a saddle on a bound, so starts move toward the mean of several anchors.
        if corners:
            # Objectives in which a wish is easily met have loose bounds. Stay near in those too.
            upper = np.minimum(upper, anchors.P[order[:, 0]] + self.width / unit)
            rates = _INWARD + (1 - _INWARD) * np.eye(m)
            share = np.full((m, known), min(self.width, DEFAULT_WIDTH) / known)
        else:
            sizes = np.minimum([[1], [m + 1], [known]], known)
            rates, share = np.ones((3, m)), (np.arange(known) < sizes) / sizes
        box, row = np.divmod(np.arange(len(upper) * len(rates)), len(rates))
        blends = Blends(order[box, 0], order[box], share[row], upper[box])
        weights = augmented(m, SHARE) * unit / rates[row, :, None]
        return Subproblems.of(blends, weights, self.width * _ZONES[corners], END)
