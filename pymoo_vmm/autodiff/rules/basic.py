"""The operations from which all rules are built: entrywise functions, moves and guards."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.rules.partials import STEPS, SWITCH_AT_TIE, SWITCH_AT_ZERO, partial_of
from pymoo_vmm.autodiff.tape import Entrywise, Node, Tape, positions
from pymoo_vmm.autodiff.values import (
    BASIC,
    NUMBERS,
    Traced,
    gathered,
    holds_objects,
    is_table,
    leaves,
    node_of,
    operand,
    overwritten,
    plain,
    taken,
    value_of,
    wrap,
)

_SWITCHES = SWITCH_AT_TIE | SWITCH_AT_ZERO


def lift(tape: Tape, item: Any) -> Any:
    """Turn an item into NumPy's kind of value: a list that holds traced values into one array."""
    if isinstance(item, Traced):
        kind = type(item._value)
        if kind is np.ndarray or issubclass(kind, np.generic):
            return item
        return wrap(item._tape, np.asarray(item._value)[()], node_of(item))
    if holds_objects(item):
        return lift(tape, item.tolist())
    if type(item) in (list, tuple):
        return move(tape, np.array, item) if leaves(item) else np.array(item)
    return np.asarray(item) if is_table(item) else item


def observe(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a function whose result is constant nearby, such as a comparison, on the plain values.

    The code may do anything with that result, so a replay holds only where it is the same.
    """
    result = function(*plain(args), **plain(kwargs))
    if traced := [leaf for leaf in leaves((args, kwargs)) if node_of(leaf)]:
        tape = traced[0]._tape
        if type(result) in (bool, np.bool_):
            tape.path.append("yes" if result else "no")
        if tape.steps is not None and (leaves(kwargs) or "out" in kwargs or is_table(result)):
            tape.steps = None
        if tape.steps is not None:
            operands = [operand(lift(tape, a)) if leaves(a) else a for a in args]
            tape.log(None, "guard", operands, function, kwargs, tape.keep(result))
    return result


def restated(item: Any, value: Any) -> Any:
    """Give a result that a rule has put together the very `value` of the function itself."""
    if np.shape(value) != np.shape(value_of(item)):
        raise UntraceableError
    return wrap(item._tape, value, node_of(item)) if isinstance(item, Traced) else value


def rounded(item: Any, function: Callable[..., Any], decimals: int) -> Any:
    """Round a number. Dropping decimals only tidies it, so the derivative stays: 0 is of no use."""
    if decimals <= 0:
        return observe(function, item, decimals)
    tape, parent = item._tape, node_of(item)
    node = parent and Entrywise(tape, parent.shape, [(parent, None)])
    if node is not None:
        tape.log(node, "round", (parent,), decimals)
    return wrap(tape, function(item._value, decimals), node)


def note_tie(a: Any, b: Any = 0.0) -> None:
    """Remember the entries at which the code tells two equal values apart."""
    equal = value_of(a) == value_of(b)
    if np.count_nonzero(equal) if type(equal) is np.ndarray else equal is True or equal is np.True_:
        sides = [(node, sign) for item, sign in ((a, 1), (b, -1)) if (node := node_of(item))]
        # The sides of one tie cancel if they move together; different ties must not.
        weight = math.sqrt(2 + len(sides[0][0].tape.ties)) if sides else 0.0
        for node, sign in sides:
            node.tape.ties.append((node, sign * weight * np.asarray(equal)))
            node.tape.stored += np.size(equal)


def entrywise(tape: Tape, ufunc: np.ufunc, inputs: Any, compute: Any = None) -> Any:
    """Apply a ufunc. `compute` is what the code called in its place: an operator, or math's."""
    items, values, parents = [], [], []
    for position, item in enumerate(inputs):
        kind = type(item)
        if kind not in NUMBERS:
            if kind is not Traced.kinds[0] and kind is not Traced.kinds[1]:
                if is_table(item):
                    raise UntraceableError
                item = lift(tape, item)
            if isinstance(item, Traced):
                if (node := node_of(item)) is not None:
                    parents.append((position, node))
                items.append(item)
                values.append(item._value)
                continue
        items.append(item)
        values.append(item)
    compute, name = compute or ufunc, ufunc.__name__
    if ufunc in _SWITCHES:
        note_tie(*items[: 2 if ufunc in SWITCH_AT_TIE else 1])
    result = number = compute(*values)
    for position, _ in parents:  # Python's own floats raise where NumPy's give inf
        if type(values[position]) is float:
            values[position] = np.float64(values[position])
    if type(result) is float:
        number = np.float64(result)
    elif type(result) is not np.ndarray and not isinstance(result, np.generic):
        raise UntraceableError
    kind = number.dtype.kind
    if kind != "f" or not parents or name in STEPS:
        if parents and kind not in "fbiu":
            raise UntraceableError
        if parents:
            observe(compute, *items)
        return wrap(tape, result) if kind == "f" else result
    links = [(node, partial_of(ufunc, position)(number, *values)) for position, node in parents]
    node = Entrywise(tape, number.shape, links)
    tape.stored += number.size
    tape.path.append(name)
    if tape.steps is not None:
        tape.log(node, "entrywise", [*map(operand, items)], ufunc, number.dtype)
    return Traced.kinds[type(result) is np.ndarray](tape, result, node)


def _numbered(tape: Tape, item: Any, parents: list[Node], starts: list[int]) -> tuple[Any, Any]:
    """Return nested values, and their positions among the `parents`, which it collects."""
    if type(item) in (list, tuple):
        pairs = [_numbered(tape, entry, parents, starts) for entry in item]
        return type(item)(p[0] for p in pairs), type(item)(p[1] for p in pairs)
    if (node := node_of(item := lift(tape, item))) is None:
        return value_of(item), np.zeros(np.shape(value_of(item)), dtype=int)
    origin = positions(node.shape, starts[-1])
    parents.append(node)
    starts.append(starts[-1] + origin.size)
    return item._value, origin


def move(tape: Tape, function: Callable[[Any], Any], data: Any) -> Any:
    """Apply a function that only rearranges `data`, an array or nested lists of them."""
    parents: list[Node] = []
    values, origins = _numbered(tape, data, parents, [1])
    if tape.integers and parents and all(parent in tape.integers for parent in parents):
        tape.may_round = True
        tape.rounds |= all(tape.integers[parent] for parent in parents)
    result = function(values)
    if type(result) in (list, tuple):
        return type(result)(
            move(tape, lambda a, i=i: function(a)[i], data)  # type: ignore[misc]
            for i in range(len(result))
        )
    if result.dtype.kind != "f":
        if parents:
            raise UntraceableError
        return result
    if type(data) is Traced.kinds[1] and np.may_share_memory(result, values):
        return _view(data, result, function)
    node = gathered(tape, parents, np.asarray(function(origins)), result) if parents else None
    return wrap(tape, result, node)


def read(source: Traced, index: Any) -> Any:
    """Return `source[index]`."""
    index = index if type(index) is tuple else (index,)
    if not BASIC.issuperset(map(type, index)):
        index = plain(index)
        return move(source._tape, lambda array: array[index], source)
    value = source._value[index]
    if type(value) is np.ndarray:
        return _view(source, value, index)
    return wrap(source._tape, value, taken(node_of(source), index, value))


def write(target: Traced, index: Any, item: Any) -> None:
    """Do `target[index] = item`."""
    index = plain(index if type(index) is tuple else (index,))
    item = lift(target._tape, target._tape.adopted(item))
    new = node_of(item)
    target._value[index] = value_of(item)
    if not target._tape.live:
        if new is not None:
            new.tape.fail("a write into an array kept from an earlier call")
        return
    whole = len(index) == 1 and index[0] is ... and target._base is None
    while (base := target._base) is not None:
        origin = positions(base._value.shape, 0)
        origin = origin[target._take] if type(target._take) is tuple else target._take(origin)
        target, index = base, np.unravel_index(origin[index], base._value.shape)
    tape, shape = target._tape, target._value.shape
    if target._value.dtype != float or tape.may_round:
        tape.steps = None  # a replay would not round the write
    if tape.rounds:
        tape.notes.suspect("it writes into an array that max or min has made one of integers")
    if new is not None and id(target._value) in tape.borrowed:
        tape.fail("a traced value was written into a stored array")
    elif whole and (new is None or new.shape == shape):
        target._node = new
    else:
        target._node = overwritten(tape, target._value, target._node, index, new)


def _view(base: Traced, value: Any, take: Any) -> Any:
    view = wrap(base._tape, value)
    view._base, view._take = base, take
    return view
