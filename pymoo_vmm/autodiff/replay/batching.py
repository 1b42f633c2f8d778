"""Redo an operation that was recorded at one point on many, which lie along a new first axis.

Each rule takes the recorded shape, the operands (a Node for each that varies) and the options, and
returns a function of a tape and the operands. That function is traced like any other code.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.interception.arrays import TracedArray
from pymoo_vmm.autodiff.rules import algebra, functions, scalars
from pymoo_vmm.autodiff.rules.basic import entrywise, move, note_tie, read, recomputed
from pymoo_vmm.autodiff.rules.partials import SWITCH_AT_TIE, SWITCH_AT_ZERO, partial_of
from pymoo_vmm.autodiff.tape import Entrywise, Node, Tape
from pymoo_vmm.autodiff.values import Traced, node_of, value_of

Shape = tuple[int, ...]
Redo = Callable[..., Any]

_ALL = slice(None)
_COMPARISONS = {operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne}
_ENTRYWISE = {operator.floordiv: np.floor_divide, int: np.trunc, math.isnan: np.isnan}


def _aligned(operands: Any, ndim: int, redo: Redo) -> Redo:
    """Insert axes after the first, so that operands of fewer dimensions broadcast as they did."""
    missing = [ndim - len(a.shape) if isinstance(a, Node) else 0 for a in operands]
    if not any(missing):
        return redo

    def aligned(tape: Tape, *items: Any) -> Any:
        pairs = zip(items, missing, strict=True)
        return redo(tape, *(read(a, (_ALL, *[None] * n)) if n else a for a, n in pairs))

    return aligned


def _each(function: Any) -> Callable[..., Array]:
    """Apply a function of Python's to each point, for its very rounding. An error gives NaN."""

    def guarded(*numbers: Any) -> float:
        try:
            return function(*numbers)
        except (ArithmeticError, ValueError):
            return math.nan

    def each(*arrays: Any) -> Array:
        columns = np.broadcast_arrays(*arrays) if len(arrays) > 1 else arrays
        return np.array([*map(guarded, *(column.tolist() for column in columns))])

    return each


def _entrywise(shape: Shape, operands: Any, ufunc: np.ufunc, compute: Any, dtype: Any) -> Redo:
    if dtype != np.float64:
        raise UntraceableError
    if compute is operator.pow and not shape:
        compute = np.float_power  # as a scalar's, this is the C library's pow
    elif getattr(compute, "__module__", None) == "math":
        compute = _each(compute)
    if ufunc in SWITCH_AT_TIE or ufunc in SWITCH_AT_ZERO:
        return _aligned(operands, len(shape), lambda tape, *a: entrywise(tape, ufunc, a, compute))
    varying = [(i, partial_of(ufunc, i)) for i, a in enumerate(operands) if isinstance(a, Node)]

    def redo(tape: Tape, *items: Any) -> Any:
        """`entrywise`, without the questions that the recording has answered."""
        values = list(items)
        for i, _ in varying:
            values[i] = items[i]._value
        result, links = compute(*values), []
        for i, slope in varying:
            links.append((items[i]._node or node_of(items[i]), slope(result, *values)))
        return TracedArray(tape, result, Entrywise(tape, result.shape, links))

    return _aligned(operands, len(shape), redo)


def _recompute(shape: Shape, operands: Any, function: Any, kind: type) -> Redo:
    compute = _each(function) if kind is float else function
    return lambda tape, item, *args: recomputed(item, compute, *args)


def _slice(shape: Shape, operands: Any, index: tuple[Any, ...]) -> Redo:
    return lambda tape, a: read(a, (_ALL, *index))


def _gather(shape: Shape, operands: Any, origin: Array) -> Redo:
    value = np.asarray(operands[0])
    if value.dtype != np.float64:
        raise UntraceableError
    constants = value[origin == 0]
    index = np.array(origin + (len(constants) - 1))
    index[origin == 0] = np.arange(len(constants))

    def pick(parts: Any) -> Array:
        return np.concatenate([part.reshape(len(part), -1) for part in parts], 1).take(index, 1)

    return lambda tape, _, *parents: move(
        tape, pick, [constants[None].repeat(len(tape.point), 0), *parents]
    )


def _where(shape: Shape, operands: Any) -> Redo:
    return _aligned(operands, len(shape), functions.RULES[np.where])


def _choose(shape: Shape, operands: Any, beats: np.ufunc) -> Redo:
    return lambda tape, best, rival: scalars.choose(tape, beats, best, rival)


def _reduce(shape: Shape, operands: Any, rule: Any, axes: Shape) -> Redo:
    ndim = len(operands[0].shape)
    shifted = tuple(axis + 1 for axis in axes if ndim)
    return lambda tape, a: rule(tape, a, shifted, keepdims=len(shape) == ndim)


def _running(shape: Shape, operands: Any, rule: Any, axis: int) -> Redo:
    return lambda tape, a: rule(tape, a, axis + 1)


def _on_matrices(rule: Any, shape: Shape, operands: Any) -> Redo:
    """Make a stack with one product or system a point, so that none depends on the others."""
    if not all(isinstance(a, Node | np.ndarray) for a in operands):
        raise UntraceableError
    row, column = (len(a.shape) == 1 for a in operands)
    stacks = max(len(a.shape) for a in operands) - 2
    indices = [
        ((_ALL, *[None] * (stacks - max(len(a.shape) - 2, 0))) if isinstance(a, Node) else ()) + end
        for a, end in zip(
            operands, [(..., None, _ALL) if row else (), (..., None) if column else ()], strict=True
        )
    ]
    last = (..., 0 if row else _ALL, 0 if column else _ALL)
    return lambda tape, a, b: read(rule(tape, a[indices[0]], b[indices[1]]), last)


def _einsum(shape: Shape, operands: Any, formula: str) -> Redo:
    return lambda tape, *items: algebra.einsum(tape, formula, *items)


def _autograd(shape: Shape, operands: Any, primitive: Any, kwargs: Any) -> Redo:
    from autograd.numpy import linalg

    if primitive not in (linalg.inv, linalg.det, linalg.cholesky):  # these take stacks of matrices
        raise UntraceableError
    return lambda tape, a: algebra.by_autograd(primitive, tape, a, **kwargs)


def key(outcome: Any) -> Any:
    """Return an outcome of a guard in a form that can be compared and hashed."""
    if type(outcome) is tuple:
        return tuple(map(key, outcome))
    return (np.asarray(outcome, dtype=float) + 0.0).tobytes()


def guard(operands: Any, function: Any, kwargs: Any, outcome: Any) -> Redo:
    """Return a function that gives each point's outcome, or None if all are the recorded one."""
    function = _ENTRYWISE.get(function, function)
    if function in _COMPARISONS or (type(function) is np.ufunc and function.nout == 1):
        ufunc = function

        def together(tape: Tape, *items: Any) -> Any:
            if ufunc in _COMPARISONS or ufunc in SWITCH_AT_TIE:
                note_tie(*items)
            elif ufunc in SWITCH_AT_ZERO:
                note_tie(items[0])
            outcomes = ufunc(*map(value_of, items))
            return outcomes if np.count_nonzero(outcomes != outcome) else None

        return _aligned(operands, np.ndim(outcome), together)

    def at(point: int, items: Any) -> Any:
        try:
            return function(
                *(a._value[point] if isinstance(a, Traced) else a for a in items), **kwargs
            )
        except (ArithmeticError, ValueError):
            return math.nan

    def singly(tape: Tape, *items: Any) -> Any:
        if function is bool:
            note_tie(*items)
        return [at(point, items) for point in range(len(tape.point))]

    return singly


REDO: dict[str, Callable[..., Redo]] = {
    "entrywise": _entrywise,
    "recompute": _recompute,
    "slice": _slice,
    "gather": _gather,
    "where": _where,
    "choose": _choose,
    "reduce": _reduce,
    "running": _running,
    "matmul": partial(_on_matrices, algebra.matmul),
    "solve": partial(_on_matrices, algebra.solve),
    "einsum": _einsum,
    "autograd": _autograd,
}
