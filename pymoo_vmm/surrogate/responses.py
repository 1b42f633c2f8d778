"""Turns evaluated rows into responses: failures, and binary and clipped constraints."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings

# A value so many times the magnitude of all smaller ones, and of 1, is a penalty.
_PENALTY_GAP = 1e3
# Penalties agree within this factor, even if a measurement is added to them.
_FLAT = 1.01
# No measurement is so large.
_ABSURD = 1e100
# Inequalities beyond this number share one model, of their largest violation.
_MOST_INEQUALITIES = 10
# The keys of responses that are no single column of the values.
FAILURE, OTHER_INEQUALITIES = -1, -2


@dataclass(frozen=True)
class Response:
    """What one model is fitted to."""

    key: int  # the column of the values, or one of the keys above
    y: Array  # (N,) NaN where nothing is known
    side: Array | None = None  # (N,) 1 where the truth is at least y, -1 where at most, else 0


def ceilings(values: Array) -> Array:
    """Return the magnitude in each column from which on a value is a penalty.

    A penalty lies far above some measurements, and is nearly the same each time.
    """
    size = np.abs(values)
    ranked = np.sort(np.where(size < _ABSURD, size, np.inf), axis=0)
    ranked = np.vstack([ranked, np.full(values.shape[1], np.inf)])
    below, value, above = ranked[:-2], ranked[1:-1], ranked[2:]
    jump = (below > 0) & (value / _PENALTY_GAP > np.maximum(below, 1.0))
    jump &= (above <= _FLAT * value) | np.isinf(above)
    return np.where(jump, value, np.inf).min(axis=0, initial=_ABSURD)


def penalties(values: Array, n_obj: int) -> Array:
    """Return which entries hold no measurement: NaN, infinities and penalty values."""
    void = ~(np.abs(values) < ceilings(values))
    # A modest penalty shows as the same worst value, in every objective at once.
    F = np.where(void[:, :n_obj], -np.inf, values[:, :n_obj])
    worst = (F.max(axis=0) == F).all(axis=1)
    if 1 < worst.sum() < len(F):
        void[worst, :n_obj] = True
    return void


def _inequality(key: int, g: Array) -> Response:
    known = g[np.isfinite(g)]
    violated, held = known[known > 0], known[known <= 0]
    if len(held) and np.ptp(held) == 0:
        if np.ptp(violated) == 0 and len(known) > 2:
            return _binary(key, np.where(np.isfinite(g), g > 0, np.nan))
        if len(held) > 1:
            y = np.maximum(g, 0.0) / np.median(violated)
            return Response(key, y, np.where(g > 0, 0.0, -1.0))
    return Response(key, g)


def _binary(key: int, violated: Array) -> Response:
    side = 2.0 * violated - 1
    return Response(key, side, side)


def read(
    values: Array, settings: Settings
) -> tuple[list[Response], list[Response], list[Response]]:
    """Return the objectives, inequalities and equalities to model.

    Failure is one more inequality. One that no point has violated needs no model yet.
    """
    m, end = settings.n_obj, settings.n_obj + settings.n_ieq
    void = penalties(values, m)
    Y = np.where(void, np.nan, values)
    Y[:, m:end] -= settings.ieq_tolerances
    violations = (Y[:, m:end] > 0).sum(axis=0)
    keys = m + np.argsort(-violations, kind="stable")[: np.count_nonzero(violations)]
    own, others = np.sort(keys[:_MOST_INEQUALITIES]), keys[_MOST_INEQUALITIES:]
    inequalities = [_inequality(int(key), Y[:, key]) for key in own]
    if len(others):
        largest = (Y[:, others] / np.nanmax(np.abs(Y[:, others]), axis=0)).max(axis=1)
        inequalities.append(_inequality(OTHER_INEQUALITIES, largest))
    # Where G explains a missing F, G is the better guide.
    failed = void.any(axis=1) & ~(Y[:, m:end] > 0).any(axis=1)
    if failed.any():
        inequalities.append(_binary(FAILURE, np.where(void.any(axis=1) & ~failed, np.nan, failed)))
    objectives = [Response(key, Y[:, key]) for key in range(m)]
    return objectives, inequalities, [Response(key, Y[:, key]) for key in range(end, Y.shape[1])]
