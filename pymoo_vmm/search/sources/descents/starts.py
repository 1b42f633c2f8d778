"""Where the descents that are no part of a refinement begin, and what they minimise."""

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import FrontFacts, Scalarization, Starts, WarmStart
from pymoo_vmm.front import scalarizations
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.front.normalisation import additive_epsilon, augmented, epsilon_ahead
from pymoo_vmm.front.selection import extremes, farthest, fill
from pymoo_vmm.search.population import Sample, best_first, infeasibility

# The first B⁻¹ near the front, in boxes and normalised objectives. Among local fronts, a step that
# is too long leaves the basin, while one that is too short soon grows.
NEAR_SCALE, CAUTIOUS_SCALE = 1e-2, 3e-5
# A descent from a known point may drift this far along the normalised front.
_ZONE = 0.05
# With this share of the others in each objective, being good in one alone promises nothing.
_BREADTH = 0.1
# A point may lie in another basin if it is this share of the box away from all others.
_NOVEL = 0.03
# A point is a local minimum of a sample if it beats so many of its neighbours.
_NEIGHBOURS = 5


def finite(points: Sample) -> Sample:
    """Return the points that a descent can begin at."""
    return points.take(finite_rows(points.values))


def best_of(points: Sample, count: int, archive: Archive, settings: Settings) -> Sample:
    """Return the best `count` finite points, spread out."""
    points = finite(points)
    F, infeasible = points.values[:, : settings.n_obj], infeasibility(points.values, settings)
    return points.take(best_first(F, infeasible, count, archive.typical))


def independent(
    points: Sample, count: int, archive: Archive, settings: Settings
) -> tuple[Array, Array]:
    """Return the rows of at most `count` finite points, and the corner that each seeks, or -1.

    Half seek corners, each from a point that leans toward it more than its neighbours do, and so
    may have a basin of its own (Törn and Viitanen's topographical method). The rest are the best.
    """
    rows = np.flatnonzero(finite_rows(points.values))
    F, count = points.values[rows, : settings.n_obj], min(count, len(rows))
    corner = np.full(len(rows), -1)
    if count > 1:
        weights = scalarizations.corner_weights(settings.n_obj, scalarizations.FIRST_SHARE)
        lean = (weights @ ((F - F.min(axis=0)) / archive.typical).T).max(axis=1)
        U = points.X[rows] / settings.width
        neighbours = cdist(U, U, "sqeuclidean").argsort(axis=1)[:, : _NEIGHBOURS + 1]
        order = np.lexsort((lean, lean > lean[:, neighbours].min(axis=2)))
        least = 0 if archive.preference is None else min(count, len(weights))
        for turn in np.arange(max(count // 2, least)) % len(weights):
            corner[order[turn, (corner[order[turn]] < 0).argmax()]] = turn
    seeking, free = np.flatnonzero(corner >= 0), np.flatnonzero(corner < 0)
    infeasible = infeasibility(points.values[rows[free]], settings)
    best = free[best_first(F[free], infeasible, count - len(seeking), archive.typical)]
    chosen = np.append(best, seeking)
    return rows[chosen], corner[chosen]


def promising(points: Sample, count: int, archive: Archive, settings: Settings) -> Sample:
    """Return at most `count` finite points: the least infeasible, then those nearest the front."""
    points = finite(points)
    own, best = (
        augmented(archive.frame.normalised(F), _BREADTH) for F in (points.values, archive.F)
    )
    return points.take(
        np.lexsort((-epsilon_ahead(own, best), settings.violation(points.values)))[:count]
    )


def novel(points: Sample, others: Array, settings: Settings) -> Sample:
    """Return the points that are far from all the others."""
    distance = cdist(points.X / settings.width, others / settings.width, "chebyshev")
    return points.take((distance > _NOVEL).all(axis=1))


def uncovered(archive: Archive, covered: Array | None, count: int, radius: float) -> Sample:
    """Return up to `count` points of the front, far from each other and from `covered` values."""
    front = archive.front
    P = archive.frame.normalised(front.values)
    if covered is None:
        rows = fill(P, extremes(P), count)
    else:
        known = archive.frame.normalised(covered)
        rows = farthest(P, count, known, radius)
    return Sample(front.X[rows], front.values[rows])


def toward_front(
    points: Sample, ids: Array, scale: float, archive: Archive, settings: Settings
) -> Starts:
    """Return descents to the part of the front that each point is behind, or stands on."""
    P, front = archive.frame.normalised(points.values), archive.frame.normalised(archive.F)
    reference = archive.F[additive_epsilon(front, P).argmin(axis=0)]
    weights = scalarizations.augmented(settings.n_obj, scalarizations.SHARE)
    return _aimed(points.X, ids, weights, reference, _ZONE, scale, archive, settings)


def in_place(
    points: Sample, ids: Array, scale: float, archive: Archive, settings: Settings
) -> Starts:
    """Return descents in all objectives at once."""
    m = settings.n_obj
    return _aimed(points.X, ids, np.eye(m), points.values[:, :m], np.inf, scale, archive, settings)


def _aimed(
    X: Array,
    ids: Array,
    weights: Array,
    reference: Array,
    zone: float,
    scale: float,
    archive: Archive,
    settings: Settings,
) -> Starts:
    count, extent = len(X), archive.scale
    warm = WarmStart.blank(count, settings)
    warm.scale = np.full(count, np.nan if settings.loose else scale)
    reach = np.abs(np.vstack([archive.points.X, X])).max(axis=0) if settings.loose else np.zeros(0)
    return Starts(
        X,
        ids,
        Scalarization(np.tile(weights / extent, (count, 1, 1)), reference, np.full(count, zone)),
        warm,
        FrontFacts(np.tile(extent, (count, 1)), np.tile(reach, (count, 1))),
    )
