"""Targets on the front of three or more objectives, whatever its shape and dimension.

Blends of neighbouring points stand in for the front. Exploring aims at the blends that lie farthest
from what is known, and beyond the edge. Placing clusters the blends, and aims at the centres.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import TINY
from pymoo_vmm.front import clusters, scalarizations
from pymoo_vmm.front.anchors import Anchors
from pymoo_vmm.front.normalisation import across
from pymoo_vmm.front.scalarizations import SCOUT, SHARE, Blends, FailedTargets, Subproblems
from pymoo_vmm.front.selection import farthest, fill, gaps, neighbours

# A local fit uses so many points for each objective. Those within this share of the spacing weigh
# alike, and directions in which they spread less than the third number are left alone.
_FIT_POINTS, _FIT_FLOOR, _RIDGE = 3, 0.3, 1e-3
# In spacings: a failed target is a hole if no point is this near; an exploring target lies at least
# this far from all that is known; and its descent may miss it by this much.
_HOLE, _UNEXPLORED, _EXPLORING_ZONE = 0.5, 1.05, 1.2
# A point within this share of the spacing serves a centre, and one that is sent there may miss it
# by the second. Tighter zones cost steps, and gain little.
_NEAR, _PLACING_ZONE = 0.2, 0.3
# Centres that lie closer than this share of the expected spacing show a front of lower dimension.
_DEGENERATE = 0.7
# Longer chords than this multiple of the distance to near neighbours cut through a curved front.
_CHORD = 3.0
# Candidates for targets, and blends in the cloud for each objective, as multiples of the count.
_CANDIDATES = 12
# Blends inward go a share of the way in this range, and those outward at least the last.
_INWARD, _OUTWARD = (0.1, 0.5), 0.25
# Half of the former also go up to this share of the way to a third point, which fills triangles.
_ASIDE = 0.4
# A partner is one of so many nearest points.
_PARTNERS = 200
# Where x is far from linear in f, blends go down to this share of the way.
_LEAST_SHARE = 0.003
# On the edge of the front, an objective falls at no less than this rate beside the others.
_LEAST_RATE = 0.3
# A corner that is farther than this in the normalised objectives is looked for by a scout.
_MISSING_CORNER = 0.05


class Surface:
    """One look at the anchors: what to probe, and where `count` points belong.

    With `fine`, they are spaced a percent or two more evenly, at more cost in time.
    """

    def __init__(
        self, anchors: Anchors, failed: FailedTargets, count: int, fine: bool = False
    ) -> None:
        self.anchors, self.count, self.effort = anchors, count, clusters.FINE if fine else 1
        self.P = anchors.P
        self.m = self.P.shape[1]
        self.missed = anchors.frame.normalised(failed.reference)
        self.failed = across(self.missed)
        # Whether placing found that the front was explored at too wide a spacing.
        self.too_coarse = False
        self.size, self.tips = max(count, clusters.FEWEST), clusters.tips(self.P)

    @cached_property
    def net(self) -> Array:
        """The rows of `size` points that are well spread among the anchors."""
        return clusters.net(self.P, self.count)

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbours, once there are `size` points."""
        # The later picks from few anchors are near-duplicates of earlier ones.
        distinct = self.net[: max(len(self.P) // 2, self.m)]
        return clusters.spacing(self.P[distinct], self.count)

    @cached_property
    def holes(self) -> Array:
        """The failed targets that lie within the front's ranges, and far from its points."""
        inside = self.failed[(np.abs(self.missed - 0.5) <= 0.5).all(axis=1)]
        return inside[KDTree(across(self.P)).query(inside)[0] > _HOLE * self.spacing]

    def _blends(self, parent: Array, others: Array, share: Array) -> Blends:
        offsets = self.P[others] - self.P[parent, None]
        target = self.P[parent] + (share[:, None, :] @ offsets)[:, 0]
        return Blends(parent, others, share, target)

    def _fitted(self, targets: Array) -> Blends:
        """Return the blends that lead to the targets, by moving least squares of x on f."""
        flat, goal = across(self.P), across(targets)
        near = neighbours(goal, flat, _FIT_POINTS * self.m)[1]
        parent, offsets = near[:, 0], flat[near] - flat[near[:, :1]]
        distance = np.linalg.norm(flat[near] - goal[:, None], axis=2, keepdims=True)
        weighted = offsets / (distance + _FIT_FLOOR * self.spacing) ** 4
        moments = weighted.transpose(0, 2, 1) @ offsets
        ridge = _RIDGE * np.trace(moments, axis1=1, axis2=2) + TINY
        moments += ridge[:, None, None] * np.eye(self.m)
        share = (weighted @ np.linalg.solve(moments, (goal - flat[parent])[:, :, None]))[:, :, 0]
        return Blends(parent, near, share, targets)

    def _aim_at(self, blends: Blends, zone: float) -> Subproblems:
        """Aim at blends. One that lies on the edge must not slide off on its way to the front."""
        target = blends.reference
        rate = np.maximum(target * (1 - target), 1e-12)
        rate = np.maximum(rate / rate.max(axis=1, keepdims=True), _LEAST_RATE)
        rate[((target < 0) | (target > 1)).any(axis=1)] = 1.0
        weights = scalarizations.augmented(self.m, SHARE) / rate[:, :, None]
        return Subproblems.of(blends, weights, zone)

    def explore(self, rng: np.random.Generator) -> Subproblems | None:
        """Return subproblems that push the corners, fill holes and probe past the edge."""
        plans = self.corners()
        known = np.vstack([across(self.P), self.failed])
        if len(self.P) > 1:
            anchor = rng.integers(len(self.net), size=_CANDIDATES * self.size)
            # Near neighbours refine; far ones and the tips bridge patches that have not met yet.
            reach = min(len(self.P), _PARTNERS)
            rank = (reach ** rng.uniform(0.15, 1, size=len(anchor))).astype(int).clip(1, reach - 1)
            other = KDTree(self.P).query(self.P[self.net], k=reach)[1][anchor, rank][:, None]
            other[::3, 0] = rng.choice(self.tips, len(other[::3]))
            parent = self.net[anchor]
            length = np.linalg.norm(self.P[other[:, 0]] - self.P[parent], axis=1, keepdims=True)
            inward = rng.uniform(*_INWARD, size=other.shape)
            outward = -np.minimum(1.0, max(_OUTWARD, 1.5 * self.spacing) / length)
            others = np.column_stack([other, rng.choice(self.net, len(other))])
            aside = rng.uniform(0, _ASIDE, size=other.shape) * (rng.random(other.shape) < 0.5)
            inner = self._blends(parent, others, np.hstack([inward, aside]))
            outer = self._blends(parent, other, outward)
            for plan, quota in ((inner, self.size), (outer, self.size // 4)):
                picks = farthest(across(plan.reference), quota, known, _UNEXPLORED * self.spacing)
                plans.append(self._aim_at(plan.take(picks), _EXPLORING_ZONE * self.spacing))
            if len(self.failed) > len(self.P) + self.size // 2:
                # Most miss, so x is far from linear in f. Sample ever closer to known points.
                some = slice(self.size)
                share = _LEAST_SHARE ** rng.random(other[some].shape)
                plans.append(self._aim_at(self._blends(parent[some], other[some], share), np.inf))
        return Subproblems.merged(plans)

    def corners(self, insist: bool = False) -> list[Subproblems]:
        """Push each corner from its best point, and scout for those that are still far off.

        With `insist`, a corner that stays far off is tried from the next best point.
        """
        anchors, weights = self.anchors, scalarizations.corner_weights(self.m)
        distance = (weights @ self.P.T).max(axis=1)
        tried = anchors.ends.settled.T & (distance > _MISSING_CORNER) & insist
        best = np.where(tried, np.inf, distance).argmin(axis=1)
        corner = np.flatnonzero(~anchors.ends.settled[best, np.arange(len(best))])
        best = best[corner]
        ends = Subproblems.to_corners(corner, best, best, np.zeros(len(best)), weights[corner])
        # An objective whose corner is missing has too small a range to be measured by.
        bare = scalarizations.corner_weights(self.m, 0.0, 0.0)[corner]
        bare *= anchors.frame.extent / anchors.typical
        bare /= bare.max(axis=(1, 2), keepdims=True)
        scouts = replace(ends, weights=bare, kind=np.full(len(best), SCOUT))
        return [ends, scouts.take((corner >= self.m) & (distance[corner, best] > _MISSING_CORNER))]

    def _cloud(self, rng: np.random.Generator) -> Array:
        """Return blends, in random order, that cover the front but none of its holes."""
        known = len(self.P)
        distance, near = neighbours(self.P, self.P, 3 * self.m**2)
        room = distance[:, min(known - 1, self.m)] + 1e-12
        draws = _CANDIDATES * self.effort * self.m * self.size
        parent = np.append(np.arange(known), rng.choice(known, draws, p=room / room.sum()))
        within = (distance <= _CHORD * room[:, None]).sum(axis=1, keepdims=True)
        others = near[parent[:, None], rng.integers(within[parent], size=(len(parent), 2))]
        share = np.sort(rng.dirichlet(np.ones(3), size=len(parent)), axis=1)[:, :2]
        share[:known] = 0.0
        cloud = self._blends(parent, others, share).reference
        rows = rng.permutation(len(parent))
        if len(self.holes):
            flat = across(cloud[rows])
            to_front = KDTree(across(self.P)).query(flat)[0]
            rows = rows[to_front <= KDTree(self.holes).query(flat)[0]]
        # A denser cloud shrinks less from the edge.
        return clusters.stretched(cloud[rows], self.spacing / self.effort)

    def place(self, rng: np.random.Generator, loosely: bool) -> tuple[Array, Subproblems | None]:
        """Return centres for the points, and subproblems for those that no anchor serves."""
        centres = self._centres(rng)
        found = float(np.median(gaps(centres)))
        if self.count >= self.size and found < _DEGENERATE * self.spacing:
            self.spacing, self.too_coarse = found, True
            centres = self._centres(rng)
        plan = self._fitted(centres[self._match(centres)[0] > _NEAR * self.spacing])
        zone = (_EXPLORING_ZONE if loosely else _PLACING_ZONE) * self.spacing
        return centres, Subproblems.merged([self._aim_at(plan, zone)])

    def _centres(self, rng: np.random.Generator) -> Array:
        pinned = clusters.landmarks(self.P, self.count, self.spacing)
        cloud = self._cloud(rng)
        return clusters.even_centres(cloud, self.count, pinned, self.spacing, self.effort)

    def _match(self, centres: Array) -> tuple[Array, Array]:
        rows = np.flatnonzero(self.anchors.finished)
        distance, nearest = KDTree(self.P[rows]).query(centres)
        return distance, rows[nearest]

    def choose(self, centres: Array) -> Array:
        """Return the anchors that are nearest to the centres."""
        return np.sort(fill(self.P, self._match(centres)[1], self.count))
