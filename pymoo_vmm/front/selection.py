"""Dominance, and well-spread subsets of points. No other module calls moocore."""

from collections.abc import Callable, Iterator

import moocore
import numpy as np
from scipy.spatial import KDTree

from pymoo_vmm.arrays import Array, dot

# Up to so many rows, a sort takes no longer than comparing a batch of new rows with the rest.
MOST_SORTED = 1_000
# With up to three objectives it takes N log N, which is worth so many passes over the rows.
_PASSES_PER_SORT = 128
# Tables of pairs are computed in blocks of so many entries, which stay in the cache.
_BLOCK = 60_000


def blocks(P: Array, width: int) -> Iterator[Array]:
    """Yield the rows of P, a few at a time, for a table of pairs that has `width` columns."""
    size = max(_BLOCK // max(width, 1), 8)
    return (P[first : first + size] for first in range(0, max(len(P), 1), size))


def _finite(F: Array) -> Array:
    """Return finite values in the same order, with NaN last.

    moocore's sentinels are the extreme floats: it crashes on −inf, and misranks +inf.
    """
    if np.abs(F).max(initial=0.0) < np.finfo(float).max:
        return F
    return np.unique(F, return_inverse=True)[1].reshape(F.shape).astype(float)


def pareto_ranks(F: Array) -> Array:
    """Return each row's front in a non-dominated sorting. Lower is better."""
    if len(F) < 2 or F.shape[1] == 1:
        return F[:, 0].argsort().argsort()
    return np.asarray(moocore.pareto_rank(_finite(F)))


def non_dominated(F: Array, new: Array | None = None) -> Array:
    """Return a mask of the rows that no other dominates. Of equal rows the first is kept.

    With a mask of `new` rows, dominance among the others may be overlooked, which saves a sort.
    """
    if len(F) < 2 or F.shape[1] == 1:
        return np.arange(len(F)) == (_finite(F)[:, 0].argmin() if len(F) else 0)
    F, most = _finite(F), _PASSES_PER_SORT if F.shape[1] <= 3 else len(F) // 4
    if new is None or len(F) <= MOST_SORTED or new.sum() > most:
        return np.asarray(moocore.is_nondominated(F), dtype=bool)
    columns, beaten = F.T.copy(), np.zeros(len(F), dtype=bool)
    for i in np.flatnonzero(new):
        better = (columns <= F[i, :, None]).all(axis=0)
        if better.argmax() < i or (F[better] != F[i]).any():
            beaten[i] = True
        else:
            beaten |= (columns >= F[i, :, None]).all(axis=0)
            beaten[i] = False
    return ~beaten


def hypervolume(F: Array, corner: Array, exact: bool) -> float:
    """Return the volume that the finite rows dominate; or an estimate to 1%, from fixed samples."""
    F = F[(np.abs(F) < np.finfo(float).max).all(axis=1)]
    if F.shape[1] == 1:  # older releases of moocore refuse one objective
        return float((corner - F).max(initial=0.0))
    if exact or not len(F):
        return moocore.hypervolume(F, ref=corner)
    return moocore.hv_approx(F, ref=corner, nsamples=2**15, seed=1)


def farthest_first(
    gap: Array, distances: Callable[[int], Array], count: int, radius: float = 0.0
) -> Array:
    """Pick up to `count` rows by farthest-first traversal (Gonzalez, 1985), in any measure.

    `gap` is each row's distance to what is already taken, and is overwritten. `distances(i)` are
    those of all rows to row i. Picking stops when nothing is farther than `radius`.
    """
    picks = []
    for _ in range(min(count, len(gap))):
        pick = int(gap.argmax())
        if gap[pick] <= radius:
            break
        picks.append(pick)
        np.minimum(gap, distances(pick), out=gap)
    return np.array(picks, dtype=int)


def farthest(points: Array, count: int, taken: Array, radius: float = 0.0) -> Array:
    """Pick rows by `farthest_first`, in Euclidean distance from `taken` and from each other."""
    if not len(points) or count < 1:
        return np.zeros(0, dtype=int)
    gap = KDTree(taken).query(points)[0] ** 2 if len(taken) else np.full(len(points), np.inf)
    rows = np.flatnonzero(gap > radius**2)
    columns = points[rows].T.copy()

    def squares(pick: int) -> Array:
        offset = columns - columns[:, pick, None]
        return np.multiply(offset, offset, out=offset).sum(axis=0)

    return rows[farthest_first(gap[rows], squares, count, radius**2)]


def squared_distances(points: Array, others: Array) -> Iterator[Array]:
    """Yield the table of squared distances in `blocks`. They err by round-off in the norms."""
    left = np.column_stack([points, dot(points, points), np.ones(len(points))])
    right = np.vstack([-2 * others.T, np.ones(len(others)), dot(others, others)])
    return (part @ right for part in blocks(left, len(others)))


def nearest(points: Array, others: Array) -> Array:
    """Return the row of `others` that is nearest to each point, in any number of dimensions."""
    return np.concatenate([table.argmin(axis=1) for table in squared_distances(points, others)])


def neighbours(points: Array, others: Array, count: int) -> tuple[Array, Array]:
    """Return the distances and rows of the `count` others, or all, nearest to each point."""
    return tuple(KDTree(others).query(points, k=range(1, min(len(others), count) + 1)))


def gaps(P: Array) -> Array:
    """Return each row's distance to the nearest other; 0 for a single row."""
    return KDTree(P).query(P, k=2)[0][:, 1] if len(P) > 1 else np.zeros(len(P))


def extremes(P: Array) -> Array:
    """Return the row that is best in each objective; the other objectives break ties."""
    return np.argmin(P + 1e-12 * P.sum(axis=1, keepdims=True), axis=0)


def fill(P: Array, chosen: Array, count: int) -> Array:
    """Return `count` distinct rows, or all there are: the chosen ones, then the farthest others."""
    chosen = chosen[np.sort(np.unique(chosen, return_index=True)[1])][:count]
    return np.concatenate([chosen, farthest(P, count - len(chosen), P[chosen])])


def thin(F: Array, count: int) -> Array:
    """Return the rows of at most `count` well-spread points, in their order."""
    if len(F) <= count:
        return np.arange(len(F))
    extent = np.ptp(F, axis=0)
    P = (F - F.min(axis=0)) / np.where(extent > 0, extent, 1.0)
    return np.sort(fill(P, extremes(P), count))


def distances_to_rays(P: Array, directions: Array) -> Array:
    """Return the distance of each point (columns) from the line along each direction (rows)."""
    along = directions @ P.T / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.sqrt(np.maximum(dot(P, P) - along**2, 0.0))
