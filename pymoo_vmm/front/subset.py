"""Which points of the archive a run shows, and whether an earlier choice has been surpassed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, norm
from pymoo_vmm.descent.status import CONVERGED, LIVE
from pymoo_vmm.front import clusters
from pymoo_vmm.front.archive import CONVERGED_TOLERANCE, Archive
from pymoo_vmm.front.normalisation import across, epsilon_ahead
from pymoo_vmm.front.polyline import Polyline
from pymoo_vmm.front.selection import distances_to_rays, fill, gaps, nearest, non_dominated

# From normalised points to the score of each (columns) for each direction. Lower is better.
Scores = Callable[[Array], Array]

# In choosing a point for a reference point, its height above the front counts this much.
_HEIGHT = 0.3
# A converged point is chosen though it lies this share of the spacing farther away.
_FAVOUR = 0.2
# A front has advanced when its old points are behind by this share of the ranges, on average.
_ADVANCE = 5e-4
# Evenly spaced points on a front that spans [0, 1] are up to this far apart, times their number to
# the power −1 / (m − 1). A new point whose ε-indicator is larger opens new ground, as does any
# above the second number beside a front of a single point.
_SPACING, _FINEST = 1.4, 2e-3
# So does a point that is so many spacings away, if its ε-indicator is the second number. These are
# the spacings of a front of at most the third number of points.
_REMOTE, _REMOTE_EPSILON, _USUAL_COUNT = 2.0, 5e-3, 100
# A region of interest has moved if an old point is outside it by this share of its width.
_MOVED = 0.1
# The centres on a surface are found from at most so many points for each.
_CLOUD = 20


@dataclass
class Change:
    """How a front has changed since some of its points were noted.

    Attributes:
        advanced: Whether those points are now dominated by a clear margin, on average.
        extended: Whether it reaches where none of them is near.
    """

    advanced: bool
    extended: bool

    def __bool__(self) -> bool:
        return self.advanced or self.extended


def change_since(
    earlier: Array, archive: Archive, count: int, scores: Scores | None = None
) -> Change:
    """Compare the archive with earlier objectives, as a front of `count` points would show it.

    With `scores`, ground that serves no direction is no extension.
    """
    old, new = ((F - archive.frame.ideal) / archive.scale for F in (earlier, archive.F))
    m = old.shape[1]
    even = _SPACING * count ** (-1 / max(m - 1, 1))
    resolution = max(min(float(np.quantile(gaps(old), 0.9)), even), _FINEST)
    both = np.vstack([old, new])
    beaten = ~non_dominated(both, np.arange(len(both)) < len(old))[: len(old)]
    advance = np.maximum(-epsilon_ahead(old[beaten], new), 0.0).sum() / len(old)
    if archive.preference is not None:
        # The points leave the fringe of a region empty, so only a move of the region is new ground.
        moved = archive.excess(earlier).max() > _MOVED * archive.preference.width
        return Change(bool(advance > _ADVANCE), bool(moved))
    if scores is not None:
        new = new[scores(archive.frame.normalised(archive.F)).argmin(axis=1)]
    offset = old[nearest(new, old)] - new
    # Stray points beside a front get no nearer to it when more points are wanted.
    coarser = max(count / _USUAL_COUNT, 1.0) ** (1 / max(m - 1, 1))
    remote = norm(offset) > _REMOTE * resolution * coarser
    needed = np.where(remote, min(_REMOTE_EPSILON, resolution), resolution)
    # A point is no farther ahead of the front than of its nearest point.
    rows = offset.max(axis=1) > needed
    extended = (epsilon_ahead(new[rows], old) > needed[rows]).any()
    return Change(bool(advance > _ADVANCE), bool(extended))


def by_rays(directions: Array) -> Scores:
    """Return the scores that choose the point nearest to the ray along each direction."""
    return lambda P: distances_to_rays(P, directions)


def select(archive: Archive, count: int, references: Array | None, scores: Scores | None) -> Array:
    """Return the rows of the archive to show.

    They are the nearest to `references`, the objectives of a front that descents have finished, so
    that a slightly better spacing never displaces confirmed points. Without those they are evenly
    spaced, or with `scores`, the best for each direction.
    """
    P, rows = archive.frame.normalised(archive.points.values), np.flatnonzero(archive.wanted)
    status = archive.points.status
    if references is not None:
        chosen = _nearest(archive.frame.normalised(references), P, status)
    elif scores is not None:
        chosen = rows[scores(P[rows]).argmin(axis=1)]
    elif archive.frame.is_point:
        return rows[status[rows].argmin(0, keepdims=True)]
    elif len(rows) <= count:
        chosen = rows.copy()
    else:
        chosen = rows[_nearest(_even_references(P[rows], count), P[rows], status[rows])]
    if scores is not None:
        return chosen
    if archive.preference is not None and references is None and count > 1:
        best = rows[archive.preference.misses(archive.F).argmin(axis=0)]
        chosen[nearest(P[best], P[chosen])] = best
    if references is None or len(references) > 1:
        duplicates = KDTree(P[chosen]).query_pairs(CONVERGED_TOLERANCE, output_type="ndarray")
        chosen = np.delete(chosen, duplicates[:, 1])
        # With many objectives, the farthest points are those that are far behind the front.
        for spare in (rows[status[rows] == CONVERGED], rows):
            pool = np.union1d(spare, chosen)
            chosen = pool[fill(P[pool], np.searchsorted(pool, chosen), count)]
    return chosen[np.argsort(P[chosen, 0], kind="stable")]


def _even_references(P: Array, count: int) -> Array:
    """Return `count` evenly spaced places on the front that more than `count` points lie on."""
    if P.shape[1] == 2:
        line = Polyline.of_dense(P[np.argsort(P[:, 0])], count)
        return line.at(line.even_arcs(count))
    # Looking at a front must not use up the run's random numbers.
    cloud = np.random.default_rng(0).permutation(P)[: _CLOUD * count]
    spacing = clusters.spacing(P[clusters.net(P, count)], count)
    pinned = clusters.landmarks(P, count, spacing)
    return clusters.even_centres(clusters.stretched(cloud, spacing), count, pinned, spacing)


def _nearest(references: Array, P: Array, status: Array) -> Array:
    # Of the points around a reference point, one nearer to the ideal point is better converged.
    miss = cdist(across(references), across(P)) + _HEIGHT * P.sum(axis=1) / np.sqrt(P.shape[1])
    favour = 0.5 * (status != LIVE) + 0.5 * (status == CONVERGED)
    return (miss - _FAVOUR * np.median(gaps(references)) * favour).argmin(axis=1)
