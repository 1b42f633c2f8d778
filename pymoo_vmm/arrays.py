"""The array type, and linear algebra on one row or matrix for each start."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def dot(a: Array, b: Array) -> Array:
    """Return the inner products along the last axis."""
    return np.vecdot(a, b)


def finite_rows(a: Array) -> Array:
    """Return which rows of a matrix hold neither NaN nor inf."""
    return np.asarray(np.isfinite(a).all(axis=1))


def combine(weights: Array, rows: Array) -> Array:
    """Return each start's weighted sum of its rows: (K, r) and (K, r, n) give (K, n)."""
    return (weights[:, None, :] @ rows)[:, 0]


def solve(matrices: Array, right: Array) -> Array:
    """Solve one system for each start. A singular one never costs the others their solution."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.linalg.pinv(np.nan_to_num(matrices, posinf=0.0, neginf=0.0)) @ right
        halves = zip(np.array_split(matrices, 2), np.array_split(right, 2), strict=True)
        return np.concatenate([solve(*half) for half in halves])


def norm(a: Array) -> Array:
    """Return the 2-norms along the last axis, also where the squares underflow or overflow."""
    result = np.sqrt(dot(a, a))
    extreme = (result < 1e-140) | (result > 1e140)
    if extreme.any():
        peak = np.abs(a[extreme]).max(axis=-1, initial=np.finfo(float).tiny)
        scaled = a[extreme] / peak[:, None]
        result[extreme] = peak * np.sqrt(dot(scaled, scaled))
    return result


def rows_of(wanted: Array, keys: Array) -> Array:
    """Return the row of each wanted key among the keys, which must hold them all."""
    order = np.argsort(keys)
    return order[np.searchsorted(keys, wanted, sorter=order)]
