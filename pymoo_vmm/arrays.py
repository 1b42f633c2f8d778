"""Array types, and tables: dictionaries of arrays that have one row for each start."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Table: TypeAlias = dict[str, Any]


def take(table: Table, rows: Array) -> Table:
    """Return the given rows of every column. A mask that keeps every row copies no array."""
    if rows.dtype == bool:
        if rows.all():
            return dict(table)
        rows = np.flatnonzero(rows)
    return {name: column[rows] for name, column in table.items()}


def put(table: Table, mask: Array, part: Table) -> None:
    """Write the columns of `part` into the rows that `mask` selects."""
    if mask.all():
        table.update(part)
        return
    for name, column in part.items():
        table[name], column = _same_width([table[name], column])
        table[name][mask] = column


def join(tables: Sequence[Table]) -> Table:
    """Stack tables that have the same columns."""
    if len(tables) == 1:
        return dict(tables[0])
    return {name: np.concatenate(_same_width([t[name] for t in tables])) for name in tables[0]}


def _same_width(columns: list[Array]) -> list[Array]:
    """Pad the second axis with zeros: starts may store different numbers of curvature pairs."""
    if columns[0].ndim < 2:
        return columns
    width = max(column.shape[1] for column in columns)
    return [
        column
        if column.shape[1] == width
        else np.pad(column, [(0, 0), (0, width - column.shape[1])] + [(0, 0)] * (column.ndim - 2))
        for column in columns
    ]


def dot(a: Array, b: Array) -> Array:
    """Return the inner products along the last axis."""
    return np.vecdot(a, b)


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
