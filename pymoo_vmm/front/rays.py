"""Targets for the user's directions: along rays from the ideal point, or where they score best."""

from collections.abc import Callable

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.front.anchors import Anchors
from pymoo_vmm.front.scalarizations import SHARE, Blends, Subproblems, augmented
from pymoo_vmm.front.selection import distances_to_rays, extremes, neighbours

# A point this close to its ray serves it.
_NEAR = 5e-4
# The best score is sought at these shares of the way from the best point to its neighbours.
_SHARES = np.append(0.0, np.geomspace(2e-3, 0.7, 40))
# A point serves a direction if the best blend is this close to it.
_NEAR_BEST = 2e-3

# The anchor for each direction, and subproblems for those that no anchor serves.
Placed = tuple[Array, Subproblems | None]
# Finds them from the anchors and the number of earlier attempts.
Placing = Callable[[Anchors, int], Placed]


def along_rays(directions: Array, anchors: Anchors, attempt: int) -> Placed:
    """Return the anchors nearest to the rays from the ideal point, and subproblems for the rest."""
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
    weights = augmented(m, SHARE if m > 2 else 0.0) / rate[:, :, None]
    blends = Blends(parent, other[:, None], share, blend - off_ray(blend))
    plan = Subproblems.of(blends, weights, _NEAR)
    return chosen, Subproblems.merged([plan.take(gap[:, 0] > _NEAR)])


def at_best_scores(scores: Callable[[Array], Array], anchors: Anchors, attempt: int) -> Placed:
    """Place points where a decomposition wants them. `scores` also takes each direction's own."""
    rows = np.flatnonzero(anchors.finished)
    P, m = anchors.P, anchors.settings.n_obj
    parent = rows[scores(P[rows]).argmin(axis=1)]
    # The nearest points may all lie on one side, so those of the other directions count too.
    pools = np.arange(len(P)), np.union1d(parent, extremes(P))
    others = np.hstack([pool[neighbours(P[parent], P[pool], 3 * m)[1]] for pool in pools])
    links = P[others] - P[parent, None]
    steps = (links[:, :, None] * _SHARES[:, None]).reshape(len(parent), -1, m)
    own, best = np.arange(len(parent)), scores(P[parent, None] + steps).argmin(axis=1)
    (link, share), step = np.divmod(best, len(_SHARES)), steps[own, best]
    blends = Blends(parent, others[own, link, None], _SHARES[share, None], P[parent] + step)
    plan = Subproblems.of(blends, augmented(m, SHARE * (m > 2)), _NEAR_BEST)
    return parent, Subproblems.merged([plan.take(np.linalg.norm(step, axis=1) > _NEAR_BEST)])
