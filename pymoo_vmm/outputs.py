"""Read what a problem wrote into `out`, and name the cause if its shape is wrong."""

import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array

DOUBLE = float(np.finfo(np.float64).eps)
# Array elements in the points of one chunk.
CHUNK_ELEMENTS = 2**21

_NUMBERS = {float, int, np.float64}
_COUNTS = {"F": "n_obj", "G": "n_ieq_constr", "H": "n_eq_constr"}
_RESERVED = {*_COUNTS, "dF", "dG", "dH"}


class OutputError(ValueError):
    """The problem's output does not fit its declared sizes."""


@dataclass(frozen=True)
class TraceFailure:
    """Why a trace gave no Jacobian, and where, if that is known."""

    cause: str
    place: str = ""

    def __str__(self) -> str:
        return f"{self.cause}, at\n{self.place}" if self.place else self.cause


@dataclass
class Pass:
    """What one pass over some points gave.

    `given` names the blocks (F, G, H) whose derivatives the problem set itself. Rows of the
    Jacobian that nobody supplied are NaN. `weight` is a trace's memory a point, in elements.
    `printed` is where a trace turned a value into text, through which it may have returned unseen.
    `paths` has a hash of the branches that a trace took for each point. In a `void` pass a trace
    failed and left NaN, with no budget to repeat it. `X` has the points as the problem saw them.
    `turned` is that of the layout which read the pass, on whichever worker.
    """

    values: Array
    jacobian: Array | None = None
    extras: dict[str, Array] = field(default_factory=dict)
    given: tuple[str, ...] = ()
    precision: float = DOUBLE
    uses_jax: bool = False
    failure: TraceFailure | None = None
    weight: int = 0
    printed: TraceFailure | None = None
    paths: Array | None = None
    void: bool = False
    uses_torch: bool = False
    turned: str = ""
    X: Array = field(default_factory=lambda: np.empty((0, 0)))

    def take(self, rows: Array | slice) -> "Pass":
        """Return the given points' part of the pass, without the Jacobian."""
        return replace(
            self,
            values=self.values[rows],
            jacobian=None,
            extras={key: column[rows] for key, column in self.extras.items()},
            paths=None if self.paths is None else self.paths[rows],
            X=self.X[rows],
        )

    def complete(self, jacobian: Array, layout: "Layout") -> None:
        """Take the rows that the problem did not give from `jacobian`."""
        if self.jacobian is not None:
            for name in self.given:
                jacobian[:, layout.rows[name]] = self.jacobian[:, layout.rows[name]]
        self.jacobian = jacobian


def joined(parts: list[Pass]) -> Pass:
    """Return one pass over consecutive ones. They give up their Jacobians, to save memory."""
    if len(parts) == 1:
        return parts[0]
    keys = [key for key in parts[0].extras if all(key in part.extras for part in parts)]
    extras = {key: _column([row for part in parts for row in part.extras[key]]) for key in keys}
    whole, start = Pass(np.concatenate([part.values for part in parts]), extras=extras), 0
    count = len(whole.values)
    for part in parts:
        rows = slice(start, start := start + len(part.values))
        if part.jacobian is not None:
            if whole.jacobian is None:
                whole.jacobian = np.empty((count, *part.jacobian.shape[1:]))
                whole.jacobian[: rows.start] = np.nan
            whole.jacobian[rows], part.jacobian = part.jacobian, None
        elif whole.jacobian is not None:
            whole.jacobian[rows] = np.nan
        if part.paths is not None:
            whole.paths = np.zeros(count, np.int64) if whole.paths is None else whole.paths
            whole.paths[rows] = part.paths
    for name in ("precision", "weight", "void", "uses_jax", "uses_torch"):
        setattr(whole, name, max(map(attrgetter(name), parts)))
    for name in ("given", "turned", "failure", "printed"):
        setattr(whole, name, next(filter(None, map(attrgetter(name), parts)), getattr(whole, name)))
    return whole


class Layout:
    """The sizes of a problem, and the rows that F, G and H take among its values.

    The derivatives that the problem sets for the `unfilled` blocks are placeholders, and not read.
    A list of derivatives has an entry a row, as pymoo reads it, or if sparse an entry a point. For
    the `turned` blocks, a batch whose shape left no doubt has shown the other order.
    """

    def __init__(self, problem: Any) -> None:
        self.n_var = int(problem.n_var)
        self.rows: dict[str, slice] = {}
        self.n_rows = 0
        self.unfilled: list[str] = []
        self.turned = ""
        for name, attribute in _COUNTS.items():
            if (count := int(getattr(problem, attribute))) > 0:
                self.rows[name] = slice(self.n_rows, self.n_rows + count)
                self.n_rows += count
        if "F" not in self.rows:
            raise ValueError(f"The problem has n_obj={problem.n_obj}; it needs an objective.")

    def label(self, row: int) -> str:
        """Name a row as the user knows it."""
        name, rows = next(item for item in self.rows.items() if row < item[1].stop)
        return f"{'objective' if name == 'F' else 'constraint'} {name}[{row - rows.start}]"

    def mask(self, names: Iterable[str]) -> Array:
        """Mark the rows of the given blocks."""
        marked = np.zeros(self.n_rows, dtype=bool)
        for name in names:
            marked[self.rows[name]] = True
        return marked

    def read(self, out: dict[str, Any], batch: tuple[int, ...], derivatives: bool) -> Pass:
        """Check and copy the output for a batch of shape (K,), or () for a single point."""
        count = math.prod(batch)
        result = Pass(np.empty((count, self.n_rows)))
        for name, attribute in _COUNTS.items():
            raw, rows = out.get(name), self.rows.get(name)
            if rows is None:
                if raw is not None and np.size(raw):
                    raise OutputError(
                        f'The problem sets out["{name}"] but declares {attribute}=0. '
                        f"Pass {attribute} to its constructor."
                    )
                continue
            if raw is None:
                raise OutputError(
                    f"The problem declares {attribute}={self.width(name)}, "
                    f'but _evaluate did not set out["{name}"].'
                )
            is_usual = not batch and type(raw) is list and len(raw) == rows.stop - rows.start
            if is_usual and _NUMBERS.issuperset(map(type, raw)):
                result.values[0, rows] = raw
                continue
            result.values[:, rows] = self._values(name, raw, batch)
            for piece in raw if type(raw) in (list, tuple) else (raw,):
                dtype = getattr(piece, "dtype", None)
                if dtype is not None and not isinstance(dtype, np.dtype):
                    dtype = np.asarray(piece).dtype  # a tensor's, or one of pandas' own
                if dtype is not None and dtype.kind == "f" and dtype.itemsize < 8:
                    result.precision = max(result.precision, float(np.finfo(dtype).eps))
                result.uses_jax |= type(piece).__module__.startswith("jax")
        for name, rows in self.rows.items() if derivatives else ():
            if (raw := out.get("d" + name)) is not None and name not in self.unfilled:
                block = self.derivatives(name, raw, batch)
                if result.jacobian is None:
                    result.jacobian = np.full((count, self.n_rows, self.n_var), np.nan)
                result.jacobian[:, rows], result.turned = block, self.turned
                result.given += (name,)
        for key, raw in out.items():
            if key not in _RESERVED and raw is not None:
                column = _column(raw if batch else [raw])
                if column.shape[:1] == (count,):
                    result.extras[key] = column
        return result

    def width(self, name: str) -> int:
        """Return the number of rows in a block."""
        return self.rows[name].stop - self.rows[name].start

    def _values(self, name: str, raw: Any, batch: tuple[int, ...]) -> Array:
        # As in pymoo, a list from a vectorised problem holds columns.
        block = _numbers(name, raw, np.column_stack if batch and type(raw) is list else np.asarray)
        shape = (*batch, self.width(name))
        # pymoo reshapes anything of the right size. That is safe if the points come first.
        in_order = block.shape[: len(batch)] == batch or len(_squeezed(block.shape)) <= 1
        if (in_order and block.size == math.prod(shape)) or _squeezed(block.shape) == _squeezed(
            shape
        ):
            return block.reshape(-1, shape[-1])
        if batch and block.shape == shape[::-1]:
            remedy = "It is transposed: give one row for each point, as np.column_stack does."
            if type(raw) is list:
                remedy = "It is transposed, as pymoo reads a list as columns: wrap it in np.array."
        else:
            remedy = f"Check {_COUNTS[name]}={shape[-1]} against what _evaluate computes."
        raise OutputError(f'out["{name}"] has shape {block.shape}, not {shape}. {remedy}')

    def derivatives(self, name: str, raw: Any, batch: tuple[int, ...]) -> Array:
        """Check the derivatives of one block, and return them as (points, rows, variables)."""
        block = _numbers("d" + name, raw, dense)
        shape = (*batch, self.width(name), self.n_var)
        if batch and type(raw) is list and self._lists_rows(name, raw, block.shape, shape):
            block = block.swapaxes(0, 1)
        count, size = math.prod(batch), math.prod(shape)
        merged = [(count, size // count), (size // self.n_var, self.n_var), (size,)]
        in_order = block.shape[: len(batch)] == batch and block.shape[-1:] == shape[-1:]
        if _squeezed(block.shape) in map(_squeezed, [shape, *merged]) or (
            in_order and block.size == size
        ):
            return block.reshape(-1, *shape[-2:])
        axes = f"({'points, ' if batch else ''}{_COUNTS[name]}, n_var)"
        remedy = "It is transposed: its" if sorted(block.shape) == sorted(shape) else "Its"
        raise OutputError(
            f"d{name} has shape {block.shape}, not {shape}. {remedy} axes must be {axes}."
        )

    def _lists_rows(
        self, name: str, raw: list[Any], found: tuple[int, ...], shape: tuple[int, ...]
    ) -> bool:
        """Tell whether a list has one (points, variables) matrix a row, not one matrix a point."""
        by_row, by_point = found == (shape[1], shape[0], shape[2]), found == shape
        if not (by_row or by_point):
            return False
        is_usual = not _is_sparse(raw[0])
        if by_row and by_point:
            return is_usual != (name in self.turned)
        if by_row != is_usual and name not in self.turned:
            self.turned += name
        return by_row


def dense(raw: Any) -> Array:
    """Return derivatives as one array. They may be sparse, or a sequence of sparse matrices."""
    if _is_sparse(raw):
        return raw.toarray()
    is_objects = type(raw) is np.ndarray and raw.dtype.kind == "O" and raw.ndim > 0
    if (is_objects or type(raw) in (list, tuple)) and any(map(_is_sparse, raw)):
        return np.array([dense(item) for item in raw])
    return np.asarray(raw)


def _is_sparse(item: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")  # a worker need not spend its start on importing it
    return sparse is not None and bool(sparse.issparse(item))


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _unmasked(raw: Any) -> Any:
    """Put NaN in the place of masked values, which NumPy's conversions would uncover."""
    if type(raw) in (list, tuple) and not _NUMBERS.issuperset(map(type, raw)):
        return type(raw)(map(_unmasked, raw))
    return np.where(raw.mask, np.nan, raw.data) if isinstance(raw, np.ma.MaskedArray) else raw


def _numbers(name: str, raw: Any, join: Callable[[Any], Array]) -> Array:
    try:
        block = join(_unmasked(raw))
        if block.dtype.kind == "c":
            raise TypeError("it is complex")
        return np.asarray(block, dtype=float)
    except (TypeError, ValueError) as error:
        raise OutputError(f'out["{name}"] is not an array of real numbers: {error}') from error


def _column(rows: Any) -> Array:
    try:
        return np.array(rows)
    except ValueError:
        return np.fromiter(rows, dtype=object, count=len(rows))
