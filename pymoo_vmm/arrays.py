"""Array types, and tables: dictionaries of arrays that have one row for each start."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Table: TypeAlias = dict[str, Any]


def take(table: Table, rows: Any) -> Table:
    """Return the given rows of every column."""
    return {name: column[rows] for name, column in table.items()}


def put(table: Table, rows: Any, part: Table) -> None:
    """Write the columns of `part` into the given rows."""
    for name, column in part.items():
        table[name][rows] = column


def join(tables: Sequence[Table]) -> Table:
    """Stack tables that have the same columns."""
    if len(tables) == 1:
        return tables[0]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
