"""Targets for the user's directions: along rays from the ideal point, or where they score best."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.front import scalarizations
from pymoo_vmm.front.anchors import Anchors
from pymoo_vmm.front.selection import distances_to_rays, extremes

# A point this close to its ray serves it.
_NEAR = 5e-4
# The best score is sought at these shares of the way from the best point to its neighbours.
_SHARES = np.append(0.0, np.geomspace(2e-3, 0.7, 40))
# A point serves a direction if the best blend is this close to it.
_NEAR_BEST = 2e-3

# From a anchors and the number of earlier attempts, to its point for each direction, and
# subproblems for those that it misses.
Placing = Callable[[Anchors, int], tuple[Array, scalarizations.Subproblems | None]]


def along_rays(
    directions: Array, anchors: Anchors, attempt: int
) -> tuple[Array, scalarizations.Subproblems | None]:
    """Return the anchors's point for each direction, and subproblems for those it misses."""
    rows = np.flatnonzero(anchors.finished)
    P, m = anchors.P[rows], directions.shape[1]
    distance = distances_to_rays(P, directions)
    chosen, gap = rows[distance.argmin(axis=1)], distance.min(axis=1, keepdims=True)
    unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    # The nearest points may be dead ends. A further attempt from afar leaves them out, and
    # compares square roots, which prefers points that are zero where the direction is.
    retry = (gap > 10 * _NEAR) & (attempt > 0)
    if retry.any():
        again = distances_to_rays(np.sqrt(P), np.sqrt(directions)) + (distance < gap * 1.2**attempt)
        distance = np.where(retry, again, distance)
    nearest = np.argsort(distance, axis=1, kind="stable")[:, :2]
    parent, other = rows[nearest[:, 0]], rows[nearest[:, -1]]

    def off_ray(P: Array) -> Array:
        return P - dot(P, unit)[:, None] * unit

    # Start where the line through the two nearest points passes closest to the ray.
    miss, link = off_ray(anchors.P[parent]), anchors.P[other] - anchors.P[parent]
    share = -dot(miss, off_ray(link)) / np.maximum(dot(off_ray(link), off_ray(link)), 1e-300)
    share = np.clip(share, 0.0, 0.5)[:, None] * ~retry
    blend = anchors.P[parent] + share * link
    # Dividing by the direction makes a descent slide along it. A zero entry cannot be divided by.
    rate = np.maximum(unit / unit.max(axis=1, keepdims=True), 0.05)
    weights = scalarizations.augmented(m, scalarizations.SHARE if m > 2 else 0.0) / rate[:, :, None]
    blends = scalarizations.Blends(parent, other[:, None], share, blend - off_ray(blend))
    plan = scalarizations.subproblems(blends, weights, _NEAR)
    return chosen, scalarizations.merged([plan.take(gap[:, 0] > _NEAR)])


def at_best_scores(
    scores: Callable[[Array], Array], anchors: Anchors, attempt: int
) -> tuple[Array, scalarizations.Subproblems | None]:
    """Place points where a decomposition wants them. `scores` also takes each direction's own."""
    rows = np.flatnonzero(anchors.finished)
    P, m = anchors.P, anchors.settings.n_obj
    parent = rows[scores(P[rows]).argmin(axis=1)]
    # The nearest points may all lie on one side, so those of the other directions count too.
    pools = np.arange(len(P)), np.union1d(parent, extremes(P))
    others = np.hstack([pool[_nearest(P[pool], P[parent], 3 * m)] for pool in pools])
    links = P[others] - P[parent, None]
    steps = (links[:, :, None] * _SHARES[:, None]).reshape(len(parent), -1, m)
    own, best = np.arange(len(parent)), scores(P[parent, None] + steps).argmin(axis=1)
    (link, share), step = np.divmod(best, len(_SHARES)), steps[own, best]
    blends = scalarizations.Blends(
        parent, others[own, link, None], _SHARES[share, None], P[parent] + step
    )
    plan = scalarizations.subproblems(
        blends, scalarizations.augmented(m, scalarizations.SHARE * (m > 2)), _NEAR_BEST
    )
    return parent, scalarizations.merged([plan.take(np.linalg.norm(step, axis=1) > _NEAR_BEST)])


def _nearest(P: Array, Q: Array, count: int) -> Array:
    """Return the rows of the `count` points of P, or all, that are nearest to each of Q."""
    return np.asarray(KDTree(P).query(Q, k=list(range(1, min(len(P), count) + 1)))[1])
