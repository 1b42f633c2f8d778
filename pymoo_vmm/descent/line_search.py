"""Whether a trial point is accepted, and how far the step shrinks if it is not.

`change` is always the trial point's values less the iterate's, in the subproblem's rows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.model import Direction, RowMap, merit, rows
from pymoo_vmm.descent.settings import Settings

# A value may be small only because larger terms cancel: this share of its slope is noise.
_CANCELLATION = 1e-12
# An aggregated step may raise a row by this share of what its slope could explain, or the merit
# function by this multiple of the predicted reduction.
_MOST_EXCESS, _MOST_RISE = 0.5, 3
# Interpolation shrinks a step to no less than this share (Dennis and Schnabel, 1983, 6.3.2),
# or to the second once it has failed twice.
_LEAST_SHARE, _LEAST_SHARE_LATER = 0.1, 0.01
# Nothing is left of a step that is within rounding of a unit, or of its own direction.
_SHORTEST_STEP, _LEAST_ALPHA = 1e-15, 1e-12
# A search that ends below this share of its first step crawls.
_CRAWL = 1e-4
# Without bounds, a step moves no variable by more than this multiple of the point's size.
_MOST_GROWTH = 10
# An inequality is corrected by this multiple and a little more, so that the arc ends inside.
_OVERSHOOT, _INSIDE = 1.5, 1e-13


@dataclass
class LineSearchState(Batch):
    """The trial point is x + α d + α² · correction."""

    alpha: Array  # (K,)
    alpha_first: Array  # (K,) the first α along this direction
    n_refused: Array  # (K,) along this direction
    refused_length: Array  # (K,) of the last step that was refused, along any direction
    correction: Array  # (K, n) the second-order correction; (K, 0) while no start has one

    @classmethod
    def along(cls, alpha: Array, refused_length: Array) -> Self:
        """Return the search along a new direction."""
        count = len(alpha)
        n_refused = np.zeros(count, dtype=int)
        return cls(alpha, alpha.copy(), n_refused, refused_length, np.zeros((count, 0)))


def first_alpha(d: Array, X: Array, unit: Array, settings: Settings) -> Array:
    """Return the first step length: 1, unless that would leap out of sight."""
    if not settings.unbounded:
        return np.ones(len(d))
    radius = _MOST_GROWTH * np.maximum(np.abs(X / unit).max(axis=1), 1.0)
    return np.minimum(radius / np.abs(d).max(axis=1), 1.0)


def noise(model: RowMap, direction: Direction, values: Array, settings: Settings) -> Array:
    """Return the rounding error of each row at the iterate."""
    m = settings.n_obj
    error = np.abs(rows(model, settings.rounding * np.abs(values), settings))
    error[:, :m] += _CANCELLATION * direction.row_slopes[:, :m]
    # Constraints vanish at their boundary, so their rounding is that of x.
    error[:, m:] += settings.rounding
    return error


def accepts(
    model: RowMap,
    direction: Direction,
    alpha: Array,
    before: Array,
    after: Array,
    penalty: Array,
    relaxed: Array,
    settings: Settings,
) -> Array:
    """Apply the paper's tests, extended to reference points and constraints, up to rounding.

    `before` and `after` are values. Only `relaxed` starts may pass by the aggregated test alone.
    """
    m, c, share = settings.n_obj, direction.offsets, settings.sigma * alpha
    change = rows(model, after - before, settings)
    error = noise(model, direction, before, settings)
    rise = merit(c + change - error, penalty, settings) - merit(c, penalty, settings)
    lowered = rise <= share * direction.predicted
    if settings.monotone:
        each = (change - error <= share[:, None] * direction.slope)[:, :m].all(axis=1)
        each &= (change[:, :m] <= 0).all(axis=1) & (settings.violation(after) == 0)
        common = (c[:, :m] == 0).all(axis=1) & (settings.violation(before) == 0)
        return np.where(common, each, lowered)
    aggregated = lowers_lagrangian(direction, alpha, change - error, settings)
    tolerable = excess(direction, alpha, change) <= _MOST_EXCESS
    tolerable |= rise <= -_MOST_RISE * alpha * direction.predicted
    return lowered | (aggregated & tolerable & relaxed)


def lowers_lagrangian(
    direction: Direction, alpha: Array, change: Array, settings: Settings
) -> Array:
    """Apply the aggregated test, which full steps pass near a solution."""
    predicted = np.minimum(dot(direction.w, direction.slope), 0.0)
    return dot(direction.w, change) <= 0.5 * settings.sigma * alpha * predicted


def excess(direction: Direction, alpha: Array, change: Array) -> Array:
    """Return the worst rise of a row, as a multiple of its slope times the step."""
    rise = np.minimum(direction.offsets, 0.0) + change
    return (rise / direction.row_slopes).max(axis=1) / (alpha * direction.length)


def shrinkage(
    search: LineSearchState,
    direction: Direction,
    change: Array,
    finite: Array,
    penalty: Array,
    settings: Settings,
) -> Array:
    """Return the factor for a refused step: to the minimum of a parabola, but at most gamma."""
    c = direction.offsets
    rise = merit(c + change, penalty, settings) - merit(c, penalty, settings)
    drop = -search.alpha * direction.predicted
    best = 0.5 * drop / (rise + drop)
    best = np.where(finite & (best > 0), best, settings.gamma)
    # A parabola that has been wrong several times is trusted less each time.
    most = settings.gamma ** np.maximum(search.n_refused, 1)
    least = np.where(search.n_refused > 1, _LEAST_SHARE_LATER, _LEAST_SHARE)
    return np.clip(best, np.minimum(least, most), most)


def is_exhausted(alpha: Array, d: Array) -> Array:
    """Return where nothing is left of the step."""
    return ~(alpha * np.abs(d).max(axis=1) > _SHORTEST_STEP) | (alpha < _LEAST_ALPHA)


def is_crawling(search: LineSearchState) -> Array:
    """Return where the step is a tiny share of the one first tried."""
    return search.alpha < _CRAWL * search.alpha_first


def shifted_offsets(direction: Direction, alpha: Array, change: Array, settings: Settings) -> Array:
    """Return the offsets for a second-order correction (Fletcher, 1982).

    A straight step leaves a curved boundary, and a monotone search then crawls: the Maratos effect.
    So each row is shifted by the curvature that the refused point showed, the subproblem is solved
    again, and the search follows the arc through both solutions.
    """
    m = settings.n_obj
    term = (change - alpha[:, None] * direction.slope) / alpha[:, None] ** 2
    # What all objectives share is the metric's business.
    term[:, :m] -= dot(direction.w[:, :m], term[:, :m])[:, None]
    G = settings.ieq_rows
    term[:, G] = _OVERSHOOT * np.maximum(term[:, G], 0.0) + _INSIDE
    c = direction.offsets + term
    c[:, :m] -= c[:, :m].max(axis=1, keepdims=True)
    return c


def is_useful(correction: Array, alpha: Array, length: Array) -> Array:
    """Return where there is a correction, and it is no longer than the step that it corrects."""
    return correction.any(axis=1) & (alpha * norm(correction) <= length)
