"""The one archive: the feasible non-dominated points among all that a run has evaluated."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, LIVE, NON_FINITE, UNBOUNDED
from pymoo_vmm.front.normalisation import (
    CANCELLATION,
    Frame,
    additive_epsilon,
    bulk_normalised,
    epsilon_ahead,
    properly_efficient,
    rounding,
)
from pymoo_vmm.front.preference import Preference
from pymoo_vmm.front.scalarizations import corner_rows
from pymoo_vmm.front.selection import MOST_SORTED, non_dominated, thin

# A converged point is exact to about this share of the ranges: steps aim 1e-8 inside constraints.
# So a point that beats it by less is the same point.
CONVERGED_TOLERANCE = 1e-7
# Against dominance-resistant outliers, a point that no descent has confirmed defines the front only
# if it gains this much for each unit lost. A converged one may lie on a tail that is nearly flat.
_TRADE_OFF, _TRADE_OFF_IF_CONVERGED = 1e-3, 1e-5
# A point that gains this share of an objective's whole range belongs to the front at any price.
# Evolution breeds many outliers beside a surface, so an unconfirmed point there needs the second.
_CLEAR_TRADE_OFF, _CLEAR_ON_SURFACE = 0.02, 0.25
# The archive keeps whole points up to these limits, and beyond them only their objectives.
_MOST_POINTS, _MOST_NUMBERS, _LEAST_PER_POINT_WANTED = 3_000, 2_000_000, 2
# The ε-indicator is measured against at least this share of an objective's variation over the box.
_LEAST_SCALE = 1e-4


def unjudged(X: Array, values: Array) -> Points:
    """Return evaluated points at which no descent has ended."""
    return Points.at(np.full(len(X), -1), X, values)


def admissible(points: Points, settings: Settings) -> Array:
    """Return which points may stand on a front."""
    sound = (points.status != UNBOUNDED) & (points.status != NON_FINITE)
    return settings.usable(points.values) & sound


@dataclass
class Archive:
    """The best points so far. Merging returns a new archive, so looking ahead changes nothing.

    Attributes:
        points: The feasible non-dominated points. While there are none, the least infeasible one.
        proper: (points,) Which of them are properly efficient. These define the frame.
        frame: The normalised objective space.
        typical: (m,) How much each objective varies over the box. It stands in for a range of 0.
        thinned: (any, m) The objectives of points that were dropped to save memory. What they
            dominate stays out.
        feasible: Whether a feasible point is known.
        preference: The part of the front that the user wants, if not all of it.
    """

    points: Points
    proper: Array
    frame: Frame
    typical: Array
    thinned: Array
    feasible: bool = False
    preference: Preference | None = None

    @classmethod
    def empty(cls, settings: Settings, preference: Preference | None = None) -> Self:
        """Return the archive of a run that has evaluated nothing."""
        m = settings.n_obj
        points = unjudged(np.zeros((0, len(settings.lower))), np.zeros((0, settings.n_values)))
        proper, frame = np.zeros(0, dtype=bool), Frame(np.zeros(m), np.ones(m))
        return cls(points, proper, frame, np.ones(m), np.zeros((0, m)), False, preference)

    @cached_property
    def wanted(self) -> Array:
        """Which points are properly efficient, and in the region of interest."""
        excess = self.excess(self.points.values)
        # Round-off must not leave the region empty.
        return self.proper & (excess <= excess[self.proper].min(initial=np.inf))

    def excess(self, values: Array) -> Array:
        """Return how far each row of values is outside the region of interest."""
        return np.zeros(len(values)) if self.preference is None else self.preference.excess(values)

    @property
    def front(self) -> Points:
        """The `wanted` points."""
        return self.points.take(self.wanted)

    @property
    def F(self) -> Array:
        """Their objectives."""
        return self.points.values[self.wanted, : len(self.typical)]

    @property
    def scale(self) -> Array:
        """The ranges of the front, but none so small that the error of a descent would fill it."""
        return np.maximum(self.frame.extent, _LEAST_SCALE * self.typical)

    def epsilon_behind(self, values: Array) -> Array:
        """Return how far each row of values is behind the front, as a share of `scale`."""
        scaled = Frame(self.frame.ideal, self.scale).normalised
        return -epsilon_ahead(scaled(values), scaled(self.points.values[self.proper]))

    def merged(self, points: Points, settings: Settings) -> Self:
        """Return the archive with the given points in it, or what is better than they are."""
        found = points.take(admissible(points, settings))
        if not len(found):
            return self if self.feasible else self._nearer_to_feasible(points, settings)
        known = Points.join([self.points, found]) if self.feasible else found
        # Of points that coincide, one that a descent has judged comes first and stays.
        rows = np.argsort(known.status, kind="stable")
        F, converged = known.values[rows, : settings.n_obj], known.status[rows] == CONVERGED
        new = rows >= len(known) - len(found)
        kept, thinned = self._survivors(F, converged, new, settings)
        archive = replace(self, points=known.take(rows[kept]), thinned=thinned, feasible=True)
        if not self.feasible or min(len(self.points), kept.sum()) <= MOST_SORTED:
            return archive.reframed(settings)
        # A large front hardly changes its scale, so its points keep their verdicts on each other.
        eligible = np.append(self.proper, np.ones(len(found), dtype=bool))[rows[kept]]
        return archive._framed(archive._proper(eligible, new[kept]), settings)

    def reframed(self, settings: Settings) -> Self:
        """Return the archive with its frame worked out anew."""
        if not self.feasible:
            return replace(self, frame=Frame(self.frame.ideal, self.typical))
        every = np.ones(len(self.points), dtype=bool)
        return self._framed(self._proper(every, every), settings)

    def _framed(self, proper: Array, settings: Settings) -> Self:
        F = self.points.values[proper, : settings.n_obj]
        frame = Frame.of(F, self.typical, settings.precision, CANCELLATION * self.typical)
        preference = self.preference and self.preference.located(F, frame)
        return replace(self, proper=proper, frame=frame, preference=preference)

    def gain(self, earlier: "Archive", settings: Settings) -> float:
        """Return the sum of the new points' ε-indicators, or the share of violation removed."""
        if not earlier.feasible:
            before = settings.violation(earlier.points.values).min(initial=np.inf)
            now = settings.violation(self.points.values).min(initial=np.inf)
            return float(1 - now / before) if now < before else 0.0
        F, old = self.F, earlier.F
        new = ~np.isin(F.sum(axis=1), old.sum(axis=1))
        ahead = epsilon_ahead(self.frame.normalised(F[new]), self.frame.normalised(old))
        return float(np.clip(ahead, 0.0, 1.0).sum())

    def bounded(self, count: int, spared: Array) -> Self:
        """Return an archive that fits in memory. It keeps the points with the given objectives."""
        least = _LEAST_PER_POINT_WANTED * count
        most = max(min(_MOST_POINTS, _MOST_NUMBERS // self.points.X.shape[1]), least)
        if len(self.points) <= 2 * most:
            return self
        F, rows = self.points.values[:, : len(self.typical)], np.flatnonzero(self.wanted)
        kept = np.isin(F.sum(axis=1), spared.sum(axis=1))
        kept[rows[thin(F[rows], most)]] = True
        kept[np.flatnonzero(self.proper)[corner_rows(self.frame.normalised(F[self.proper]))]] = True
        thinned = np.vstack([self.thinned, F[~kept]])
        points, proper = self.points.take(kept), self.proper[kept]
        return replace(self, points=points, proper=proper, thinned=thinned)

    def _nearer_to_feasible(self, points: Points, settings: Settings) -> Self:
        known = Points.join([points, self.points])
        violation = settings.violation(known.values)
        # One whose objectives are missing is no use to report. One with a status wins a near tie.
        violation[~finite_rows(known.values) | (violation == 0)] = np.inf
        if not np.isfinite(violation).any():
            return self
        violation *= 1 - 100 * CONVERGED_TOLERANCE * (known.status != LIVE)
        best = known.take(violation.argmin(0, keepdims=True))
        frame = Frame(best.values[0, : settings.n_obj], self.typical)
        return replace(self, points=best, proper=np.ones(1, dtype=bool), frame=frame)

    def _survivors(
        self, F: Array, converged: Array, new: Array, settings: Settings
    ) -> tuple[Array, Array]:
        """Return a mask of the non-dominated rows, and what is left of `thinned`.

        A converged row outlives those that are the same point.
        """
        new = np.append(new, np.zeros(len(self.thinned), dtype=bool))
        survives = non_dominated(np.vstack([F, self.thinned]), new)
        kept, thinned = survives[: len(F)], self.thinned[survives[len(F) :]]
        beaten = np.flatnonzero(converged & ~kept)
        if not len(beaten):
            return kept, thinned
        rivals = np.flatnonzero(kept)
        extent = Frame.of(F[rivals], self.typical, settings.precision).extent
        extent = np.minimum(extent, self.frame.extent) if self.feasible else extent
        tolerance = CONVERGED_TOLERANCE * extent
        if self.frame.is_point:
            tolerance = np.maximum(tolerance, settings.eps * self.typical)
        tolerance = tolerance + rounding(F[beaten], settings.precision)
        Q, P = F[rivals] / tolerance, F[beaten] / tolerance
        dominates = additive_epsilon(Q, P) <= 0
        clearly = dominates & ((additive_epsilon(P, Q).T > 1) | converged[rivals, None])
        stays = np.asarray(dominates.any(axis=0) & ~clearly.any(axis=0))
        stays[stays] = non_dominated(P[stays])
        kept[rivals[dominates[:, stays].any(axis=1)]] = False
        kept[beaten[stays]] = True
        return kept, thinned

    def _proper(self, eligible: Array, new: Array) -> Array:
        """Return the `eligible` points that are properly efficient on any of a few scales."""
        F, converged = self.points.values[:, : len(self.typical)], self.points.status == CONVERGED
        P = bulk_normalised(F, self.typical)
        proper = eligible & properly_efficient(P, _TRADE_OFF, new)

        def reprieve(doubtful: Array, P: Array, trade_off: float) -> None:
            if doubtful.any():
                proper[doubtful] = properly_efficient(P, trade_off, doubtful)[doubtful]

        if (eligible & ~proper).any():
            # One scale alone can mislead: a front that has shrunk to a point must be able to grow.
            reprieve(eligible & ~proper, (F - F.min(axis=0)) / self.typical, _TRADE_OFF)
            # A dense piece must not make outliers of the rest.
            whole = Frame.of(F, self.typical, 0.0).normalised(F)
            reprieve(eligible & ~proper & (converged | (F.shape[1] == 2)), whole, _CLEAR_TRADE_OFF)
            reprieve(eligible & ~proper, whole, _CLEAR_ON_SURFACE)
        if (doubtful := eligible & ~proper & converged).any():
            rivals = proper | converged
            passed = properly_efficient(P[rivals], _TRADE_OFF_IF_CONVERGED, doubtful[rivals])
            proper[doubtful] = passed[doubtful[rivals]]
        return proper
