"""The ends of descents that later descents start between, and inherit their curvature from."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points, WarmStart
from pymoo_vmm.descent.status import CONVERGED, LIVE
from pymoo_vmm.front.normalisation import CANCELLATION, Frame, properly_efficient
from pymoo_vmm.front.selection import non_dominated

# An end that gains less than this in one objective for each unit lost in another is only weakly
# optimal. Smooth curves have real tails that are nearly flat; everything else is less exact.
_TRADE_OFF_OF_CURVES, _TRADE_OFF = 1e-12, 1e-5
# Descents end just inside their constraints, which changes F by this share of its local variation.
_CLEARANCE = 1e-9


@dataclass
class Ends(Batch):
    """Finite, feasible ends of descents, with what later descents need of them."""

    points: Points
    warm: WarmStart
    nearby: Array  # (K, m) as in `Outcome`
    settled: Array  # (K, corners) whether a corner has been pushed from here

    @property
    def variation(self) -> Array:
        """The largest `nearby`. A descent that was cut short may still have too large a unit."""
        return self.nearby[finished(self)].max(axis=0)


def pruned(ends: Ends, typical: Array, settings: Settings) -> Ends:
    """Return the properly efficient ends, in order of f₁."""
    points = ends.points
    # Of points that coincide, a converged one comes first and stays.
    rows = np.argsort(points.status != CONVERGED, kind="stable")
    F = points.values[:, : settings.n_obj]
    rows = rows[non_dominated(F[rows])]
    P = Frame.of(F[rows], typical, settings.precision).normalised(F[rows])
    keep = properly_efficient(P, _TRADE_OFF)
    if settings.n_obj == 2 and not settings.constrained:
        keep |= (points.status[rows] == CONVERGED) & properly_efficient(P, _TRADE_OFF_OF_CURVES)
    rows = rows[keep]
    return ends.take(rows[np.argsort(F[rows, 0], kind="stable")])


def finished(ends: Ends) -> Array:
    """Return which ends may serve a target: not those cut short, unless there are no others."""
    done = ends.points.status != LIVE
    return done | ~done.any()


class Anchors:
    """Pruned ends in their own frame. `typical` is how much each objective varies over the box."""

    def __init__(self, ends: Ends, typical: Array, settings: Settings) -> None:
        self.ends, self.points, self.typical, self.settings = ends, ends.points, typical, settings
        F = ends.points.values[:, : settings.n_obj]
        share = _CLEARANCE if settings.constrained else CANCELLATION
        noise = share * np.minimum(typical, ends.variation)
        self.frame = Frame.of(F, typical, settings.precision, noise)
        self.P, self.finished = self.frame.normalised(F), finished(ends)
