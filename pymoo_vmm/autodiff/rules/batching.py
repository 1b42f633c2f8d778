"""Redo an operation that was recorded at one point on many, which lie along a new first axis.

Each rule takes the recorded shape, the operands (a Node for each that varies) and the options, and
returns a function of a tape and the operands. That function is traced like any other code.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.rules import functions, scalars
from pymoo_vmm.autodiff.rules.basic import entrywise, move, note_tie, read, rounded
from pymoo_vmm.autodiff.rules.partials import SWITCH_AT_TIE, SWITCH_AT_ZERO
from pymoo_vmm.autodiff.tape import Node, Tape
from pymoo_vmm.autodiff.values import Traced, value_of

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


def _entrywise(shape: Shape, operands: Any, ufunc: np.ufunc, dtype: np.dtype) -> Redo:
    if dtype != np.float64:
        raise UntraceableError
    return _aligned(operands, len(shape), lambda tape, *items: entrywise(tape, ufunc, items))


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


def _reduce(shape: Shape, operands: Any, rule: Any, axes: Shape) -> Redo:
    ndim = len(operands[0].shape)
    shifted = tuple(axis + 1 for axis in axes if ndim)
    return lambda tape, a: rule(tape, a, shifted, keepdims=len(shape) == ndim)


def _on_matrices(shape: Shape, operands: Any, rule: Redo) -> Redo:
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


def guard(operands: Any, function: Any, kwargs: Any, outcome: Any) -> Redo:
    """Return a function that marks the points at which `function` has the recorded outcome."""
    function = _ENTRYWISE.get(function, function)

    def together(tape: Tape, *items: Any) -> Array:
        if function in _COMPARISONS or function in SWITCH_AT_TIE:
            note_tie(*items)
        elif function in SWITCH_AT_ZERO:
            note_tie(items[0])
        return (function(*map(value_of, items)) == outcome).reshape(len(tape.point), -1).all(axis=1)

    def holds(point: int, items: Any) -> bool:
        values = (a._value[point] if isinstance(a, Traced) else a for a in items)
        try:
            return np.array_equal(function(*values, **kwargs), outcome)
        except (ArithmeticError, ValueError):
            return False

    def singly(tape: Tape, *items: Any) -> Array:
        if function is bool:
            note_tie(*items)
        return np.array([holds(point, items) for point in range(len(tape.point))])

    is_entrywise = function in _COMPARISONS or (type(function) is np.ufunc and function.nout == 1)
    return _aligned(operands, np.ndim(outcome), together) if is_entrywise else singly


REDO: dict[str, Callable[..., Redo]] = {
    "entrywise": _entrywise,
    "gather": _gather,
    "reduce": _reduce,
    "matrices": _on_matrices,
    "slice": lambda shape, operands, index: lambda tape, a: read(a, (_ALL, *index)),
    "round": lambda shape, operands, decimals: lambda tape, a: rounded(a, np.round, decimals),
    "cumsum": lambda shape, operands, axis: lambda tape, a: np.cumsum(a, axis + 1),
    "where": lambda shape, operands: _aligned(operands, len(shape), functions.RULES[np.where]),
    "choose": lambda shape, operands, beats: lambda tape, *two: scalars.choose(tape, beats, *two),
}
