"""Targets on a front of two objectives: a polyline of points, with gaps where probes failed."""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.anchors import Anchors
from pymoo_vmm.front.polyline import Polyline
from pymoo_vmm.front.scalarizations import (
    BETWEEN,
    FROM_LEFT,
    FROM_RIGHT,
    SHARE,
    Blends,
    FailedTargets,
    Subproblems,
)
from pymoo_vmm.front.selection import fill

# The polyline's shape counts as known when no link is longer than this share of it.
_COARSE = 1 / 10
# A point within this share of the spacing serves a target.
_NEAR = 0.15
# Placing again does not pay when the mean distance to the front's points is this close to its best.
_EVEN_ENOUGH = 1.03
# The descents to an end: the share of the other objective, and how far inward each starts.
_END_STARTS = np.array([(0, 0), (SHARE, 0), (SHARE, -0.1), (SHARE, -0.3)])


class Curve:
    """One look at the anchors: what to probe, and where `count` points belong."""

    def __init__(self, anchors: Anchors, failed: FailedTargets, count: int) -> None:
        self.anchors, self.count = anchors, count
        P = self.P = anchors.P
        # f₁ − f₂ grows along the polyline, and a descent to a reference point does not change it.
        self.position = position = P[:, 0] - P[:, 1]
        misses = anchors.frame.normalised(failed.reference) @ [1.0, -1.0]
        inside = (position[0] < misses) & (misses < position[-1])
        link = np.searchsorted(position, misses[inside]) - 1
        self.failed_kind, self.failed_link = failed.kind[inside], link
        self.failed_share = (misses[inside] - position[link]) / np.diff(position)[link]
        self.line = Polyline.of(P, np.isin(np.arange(len(P) - 1), link), count)

    def explore(self, rng: np.random.Generator) -> Subproblems | None:
        """Return subproblems that push the ends, trace the shape and find the edges of gaps."""
        longest = max(_COARSE * self.line.arc[-1], 2 * self.line.spacing)
        links, shares = [], []
        for link in np.flatnonzero(~self.line.gap & (self.line.lengths > longest)).tolist():
            parts = int(np.ceil(1.5 * self.line.lengths[link] / longest))
            links += [link] * (parts - 1)
            shares += list(np.arange(1, parts) / parts)
        zone = 0.2 * longest
        plans = [*self.corners(), self._between(np.array(links, int), np.array(shares), zone)]
        for link in np.flatnonzero(self.line.gap).tolist():
            plans += self._into_gap(link)
        return Subproblems.merged(plans)

    def corners(self, insist: bool = False) -> list[Subproblems]:
        """Minimise each objective from its best point, and from beyond it, past local minima."""
        last = len(self.P) - 1
        open_ends = [i for i in (0, 1) if not self.anchors.ends.settled[i * last, i]]
        tries = _END_STARTS[: 4 if last else 2]
        objective = np.repeat(open_ends, len(tries)).astype(int)
        share_of_other, beyond = np.tile(tries, (len(open_ends), 1)).T
        weights = np.eye(2)[objective] + share_of_other[:, None]
        rows, other = np.repeat(weights[:, None], 2, axis=1), (1 - objective) * last
        return [Subproblems.to_corners(objective, objective * last, other, beyond, rows)]

    def _between(self, link: Array, share: Array, zone: float, kind: int = BETWEEN) -> Subproblems:
        """Return subproblems for targets at a share of the way along links."""
        target = self.P[link] + share[:, None] * (self.P[link + 1] - self.P[link])
        right = share > 0.5 if kind == BETWEEN else np.full(len(link), kind == FROM_RIGHT)
        start = np.where(right, 1 - share, share) * (kind == BETWEEN)
        parent, other = link + right, link + 1 - right
        others, shares = self._parabola(parent, other, start)
        return Subproblems.of(Blends(parent, others, shares, target), np.eye(2), zone, kind)

    def _parabola(self, parent: Array, other: Array, share: Array) -> tuple[Array, Array]:
        """Return the points and shares that interpolate x through a link and a point beside it."""
        last, link, position = len(self.P) - 1, np.minimum(parent, other), self.position
        solid = np.append(~self.line.gap, False)
        beside = np.stack([link - 1, np.minimum(link + 2, last)])
        at = (position[beside] - position[parent]) / (position[other] - position[parent])
        third = share * (share - 1) / (at * (at - 1))
        # Too near a third point would magnify errors, and too far a one says nothing.
        fit = solid[np.stack([link - 1, link + 1])] & solid[link] & (np.abs(third) < 1)
        side = np.where(fit, np.abs(at - share), np.inf).argmin(axis=0), np.arange(len(link))
        third = np.where(fit[side], third[side], 0.0)
        second = share - np.where(fit[side], third * at[side], 0.0)
        return np.column_stack([other, beside[side]]), np.column_stack([second, third])

    def _into_gap(self, link: int) -> list[Subproblems]:
        """Probe a gap from each edge, up to the first failure from there, and all across it."""
        step = self.line.spacing / self.line.lengths[link]
        own = self.failed_link == link
        kinds, misses = self.failed_kind[own], self.failed_share[own]
        plans = []
        for kind, distances in ((FROM_LEFT, misses), (FROM_RIGHT, 1 - misses)):
            limit = distances[kinds == kind].min(initial=1.0)
            reach = 0.6 * step * 2.0 ** np.arange(8)
            reach = reach[reach < 0.7 * limit]
            share = reach if kind == FROM_LEFT else 1 - reach
            plans.append(
                self._between(np.full(len(share), link), share, 0.2 * self.line.spacing, kind)
            )
        stride = max(3 * step, 1 / 12)
        share = np.arange(stride, 1 - stride / 2, stride)
        tried = np.abs(share[:, None] - misses[kinds == BETWEEN]).min(axis=1, initial=1.0)
        share = share[tried > 0.75 * stride]
        return [*plans, self._between(np.full(len(share), link), share, self.line.spacing)]

    def _nearest(self, wanted: Array) -> Array:
        rows = np.flatnonzero(self.anchors.finished)
        middles = 0.5 * (self.line.arc[rows[1:]] + self.line.arc[rows[:-1]])
        return rows[np.searchsorted(middles, wanted)]

    def place(self) -> tuple[Array, Subproblems | None]:
        """Return the best choice of anchors, and subproblems for the places that they miss."""
        wanted = self.line.even_arcs(self.count)
        nearest = self._nearest(wanted)
        chosen = np.sort(fill(self.P, nearest, self.count))
        even = self.line.unevenness(self.line.arc[chosen]) <= _EVEN_ENOUGH * self.line.unevenness(
            wanted
        )
        if even and len(chosen) == self.count:
            return chosen, None
        wanted = wanted[np.abs(self.line.arc[nearest] - wanted) > _NEAR * self.line.spacing]
        link = np.clip(np.searchsorted(self.line.arc, wanted) - 1, 0, len(self.line.lengths) - 1)
        share = (wanted - self.line.arc[link]) / self.line.lengths[link]
        return chosen, Subproblems.merged([self._between(link, share, _NEAR * self.line.spacing)])
