"""Targets on the front of three or more objectives, whatever its shape and dimension.

Blends of neighbouring points stand in for the front. Exploring aims at the blends that lie farthest
from what is known, and beyond the rim. Placing clusters the blends, and aims at the centres.
"""

import numpy as np
from scipy.spatial import KDTree

from pymoo_vmm.arrays import Array, Table, take
from pymoo_vmm.front import aims
from pymoo_vmm.front.archive import Archive, across
from pymoo_vmm.front.selection import extremes, farthest, fill

# Small populations still need this many points to see a surface.
_FEWEST = 40
_BLENDS_PER_POINT = 25
_LLOYD_STEPS = 25


class Surface:
    """One look at the archive and the marks: what to probe, and where `count` points belong."""

    def __init__(self, archive: Archive, marks: Table, count: int) -> None:
        self.archive, self.count = archive, count
        self.P = archive.P
        self.m = self.P.shape[1]
        self.tree = KDTree(self.P)
        self.marks = across(archive.normalised(marks["target"]))
        self.size = max(count, _FEWEST)
        self.mix = aims.augmented(self.m, aims.SHARE)
        # The distance at which `size` points cover the archive.
        cover = self.P[fill(self.P, extremes(self.P), self.size)]
        self.spacing = 1.0
        if len(cover) > 1:
            self.spacing = float(np.median(KDTree(cover).query(cover, k=2)[0][:, 1]))

    def _blends(self, parent: Array, others: Array, share: Array, zone: float) -> Table:
        offsets = self.P[others] - self.P[parent, None]
        target = self.P[parent] + (share[:, :, None] * offsets).sum(axis=1)
        return aims.orders(parent, others, share, target, self.mix, zone)

    def explore(self, rng: np.random.Generator) -> Table | None:
        """Return orders that push the corners, fill the largest holes and probe past the rim."""
        plans = [self._corners()]
        known = np.vstack([across(self.P), self.marks])
        if len(self.P) > 1:
            parent = rng.integers(len(self.P), size=12 * self.size)
            # Near neighbours refine; far ones bridge patches that have not met yet.
            reach = min(len(self.P), 200)
            rank = (reach ** rng.uniform(0.15, 1, size=(len(parent), 1))).astype(int)
            other = self.tree.query(self.P, k=reach)[1][parent[:, None], rank.clip(1, reach - 1)]
            length = np.linalg.norm(self.P[other[:, 0]] - self.P[parent], axis=1, keepdims=True)
            inward = rng.uniform(0.1, 0.5, size=other.shape)
            outward = -np.minimum(1.0, max(0.25, 1.5 * self.spacing) / length)
            for share, quota in ((inward, self.size * 2 // 3), (outward, self.size // 2)):
                plan = self._blends(parent, other, share, 0.5 * self.spacing)
                picks = farthest(across(plan["target"]), quota, known, 0.5 * self.spacing)
                plans.append(take(plan, picks))
        return aims.merged(plans)

    def _corners(self) -> Table:
        weights = aims.corner_weights(self.m, aims.SHARE)
        best = np.argmin(weights @ self.P.T, axis=1)
        wanted = ~self.archive.table["settled"][best, np.arange(len(best))]
        best = best[wanted]
        return aims.weighted_sums(best, best, np.zeros(len(best)), weights[wanted])

    def _cloud(self, rng: np.random.Generator) -> tuple[Table, Array]:
        """Return blends that cover the front, and weights that make their density even."""
        known = len(self.P)
        reach = min(known, 3 * self.m + 1)
        distance, neighbours = self.tree.query(self.P, k=list(range(1, reach + 1)))
        room = distance[:, min(reach - 1, self.m)] + 1e-12
        extra = _BLENDS_PER_POINT * self.size
        parent = np.append(np.arange(known), rng.choice(known, extra, p=room / room.sum()))
        others = neighbours[parent[:, None], rng.integers(reach, size=(len(parent), 2))]
        share = rng.dirichlet(np.ones(3), size=len(parent))
        share = np.sort(share, axis=1)[:, :2]
        share[:known] = 0.0
        cloud = self._blends(parent, others, share, 0.15 * self.spacing)
        if len(self.marks):
            flat = across(cloud["target"])
            to_front = KDTree(across(self.P)).query(flat)[0]
            cloud = take(cloud, to_front <= KDTree(self.marks).query(flat)[0])
        points = cloud["target"]
        crowd = KDTree(points).query_ball_point(points, 0.5 * self.spacing, return_length=True)
        return cloud, 1 / crowd

    def place(self, rng: np.random.Generator) -> tuple[Array, Table | None]:
        """Return the archive's best choice of points, and orders for targets that it misses."""
        cloud, weights = self._cloud(rng)
        points = cloud["target"]
        corners = np.unique(np.argmax(self.P - 1e-3 * self.P.sum(axis=1, keepdims=True), axis=0))
        pinned = self.P[corners if self.count >= 4 * self.m else corners[:0]]
        centres = np.vstack([pinned, points[farthest(points, self.count - len(pinned), pinned)]])
        for _ in range(_LLOYD_STEPS):
            cell = KDTree(centres).query(points)[1]
            mass = np.bincount(cell, weights, len(centres))
            sums = np.stack([np.bincount(cell, weights * x, len(centres)) for x in points.T], 1)
            moving = (mass > 0) & (np.arange(len(centres)) >= len(pinned))
            centres[moving] = sums[moving] / mass[moving, None]
        self.centres = centres
        plan = take(cloud, KDTree(points).query(centres)[1]) | {"target": centres}
        missed = self._match(centres)[0] > 0.15 * self.spacing
        return self.choose(centres), aims.merged([take(plan, missed)])

    def _match(self, centres: Array) -> tuple[Array, Array]:
        rows = np.flatnonzero(self.archive.finished)
        distance, nearest = KDTree(across(self.P[rows])).query(across(centres))
        return distance, rows[nearest]

    def choose(self, centres: Array) -> Array:
        """Return the archive's points that are nearest to the centres."""
        return np.sort(fill(self.P, self._match(centres)[1], self.count))
