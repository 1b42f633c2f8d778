"""Targets on a front of two objectives: a chain of points, with gaps where probes failed."""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front import scalarizations
from pymoo_vmm.front.anchors import Anchors
from pymoo_vmm.front.chain import Chain
from pymoo_vmm.front.scalarizations import Blends, FailedTargets, Subproblems
from pymoo_vmm.front.selection import fill

# The chain's shape counts as known when no link is longer than this share of it.
_COARSE = 1 / 10
# A point within this share of the spacing serves a target.
_NEAR = 0.15
# Placing again does not pay when the mean distance to the front's points is this close to its best.
_EVEN_ENOUGH = 1.03


class Curve:
    """One look at the anchors: what to probe, and where `count` points belong."""

    def __init__(self, anchors: Anchors, failed: FailedTargets, count: int) -> None:
        self.anchors, self.count = anchors, count
        P = self.P = anchors.P
        # f₁ − f₂ grows along the chain, and an aimed descent does not change it.
        position = P[:, 0] - P[:, 1]
        misses = anchors.frame.normalised(failed.reference) @ [1.0, -1.0]
        inside = (position[0] < misses) & (misses < position[-1])
        self.failed_kind = failed.kind[inside]
        self.failed_link = np.searchsorted(position, misses[inside]) - 1
        self.failed_share = (misses[inside] - position[self.failed_link]) / np.diff(position)[
            self.failed_link
        ]
        self.chain = chain = Chain.of(P, np.isin(np.arange(len(P) - 1), self.failed_link), count)
        self.lengths, self.gap, self.spacing, self.arc = (
            chain.lengths,
            chain.gap,
            chain.spacing,
            chain.arc,
        )

    def explore(self) -> Subproblems | None:
        """Return subproblems that push the ends, trace the shape and find the edges of gaps."""
        longest = max(_COARSE * self.arc[-1], 2 * self.spacing)
        links, shares = [], []
        for link in np.flatnonzero(~self.gap & (self.lengths > longest)).tolist():
            parts = int(np.ceil(1.5 * self.lengths[link] / longest))
            links += [link] * (parts - 1)
            shares += list(np.arange(1, parts) / parts)
        zone = 0.2 * longest
        plans = [self._ends(), self._between(np.array(links, dtype=int), np.array(shares), zone)]
        for link in np.flatnonzero(self.gap).tolist():
            plans += self._into_gap(link)
        return scalarizations.merged(plans)

    def _ends(self) -> Subproblems:
        """Minimise each objective from its best point, and from beyond it, past local minima."""
        last = len(self.P) - 1
        open_ends = [i for i in (0, 1) if not self.anchors.ends.settled[i * last, i]]
        tries = np.array(
            [
                (0, 0),
                (scalarizations.SHARE, 0),
                (scalarizations.SHARE, -0.1),
                (scalarizations.SHARE, -0.3),
            ]
        )
        tries = tries[: 4 if last else 2]
        objective = np.repeat(open_ends, len(tries)).astype(int)
        share_of_other, beyond = np.tile(tries, (len(open_ends), 1)).T
        weights = np.eye(2)[objective] + share_of_other[:, None]
        rows = np.repeat(weights[:, None], 2, axis=1)
        return scalarizations.to_corners(
            objective, objective * last, (1 - objective) * last, beyond, rows
        )

    def _between(
        self, link: Array, share: Array, zone: float, kind: int = scalarizations.BETWEEN
    ) -> Subproblems:
        """Return subproblems for targets at a share of the way along links."""
        target = self.P[link] + share[:, None] * (self.P[link + 1] - self.P[link])
        right = (
            share > 0.5
            if kind == scalarizations.BETWEEN
            else np.full(len(link), kind == scalarizations.FROM_RIGHT)
        )
        start = np.where(right, 1 - share, share) * (kind == scalarizations.BETWEEN)
        parent, other = link + right, link + 1 - right
        others, shares = self._parabola(parent, other, start)
        return scalarizations.subproblems(
            Blends(parent, others, shares, target), np.eye(2), zone, kind
        )

    def _parabola(self, parent: Array, other: Array, share: Array) -> tuple[Array, Array]:
        """Return the points and shares that interpolate x through a link and a point beside it."""
        last, link = len(self.P) - 1, np.minimum(parent, other)
        solid = np.append(~self.gap, False)
        beside = np.stack([link - 1, np.minimum(link + 2, last)])
        position = self.P[:, 0] - self.P[:, 1]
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
        step = self.spacing / self.lengths[link]
        own = self.failed_link == link
        kinds, misses = self.failed_kind[own], self.failed_share[own]
        plans = []
        for kind, distances in (
            (scalarizations.FROM_LEFT, misses),
            (scalarizations.FROM_RIGHT, 1 - misses),
        ):
            limit = distances[kinds == kind].min(initial=1.0)
            reach = 0.6 * step * 2.0 ** np.arange(8)
            reach = reach[reach < 0.7 * limit]
            share = reach if kind == scalarizations.FROM_LEFT else 1 - reach
            plans.append(self._between(np.full(len(share), link), share, 0.2 * self.spacing, kind))
        stride = max(3 * step, 1 / 12)
        share = np.arange(stride, 1 - stride / 2, stride)
        tried = np.abs(share[:, None] - misses[kinds == scalarizations.BETWEEN]).min(
            axis=1, initial=1.0
        )
        share = share[tried > 0.75 * stride]
        return [*plans, self._between(np.full(len(share), link), share, self.spacing)]

    def _nearest(self, wanted: Array) -> Array:
        rows = np.flatnonzero(self.anchors.finished)
        middles = 0.5 * (self.arc[rows[1:]] + self.arc[rows[:-1]])
        return rows[np.searchsorted(middles, wanted)]

    def place(self) -> tuple[Array, Subproblems | None]:
        """Return the anchors's best choice of points, and subproblems for those that it misses."""
        wanted = self.chain.even_arcs(self.count)
        nearest = self._nearest(wanted)
        chosen = np.sort(fill(self.P, nearest, self.count))
        even = self.chain.roughness(self.arc[chosen]) <= _EVEN_ENOUGH * self.chain.roughness(wanted)
        if even and len(chosen) == self.count:
            return chosen, None
        wanted = wanted[np.abs(self.arc[nearest] - wanted) > _NEAR * self.spacing]
        link = np.clip(np.searchsorted(self.arc, wanted) - 1, 0, len(self.lengths) - 1)
        share = (wanted - self.arc[link]) / self.lengths[link]
        return chosen, scalarizations.merged([self._between(link, share, _NEAR * self.spacing)])
