"""Traced values: a plain NumPy value with its node, and the basic operations on the two."""

import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pymoo_vmm.autodiff import moves
from pymoo_vmm.autodiff.partials import STEPS, SWITCH_AT_TIE, SWITCH_AT_ZERO, partial_of
from pymoo_vmm.autodiff.tape import Chain, Node, Tape, positions

_NUMBERS = {float, int, np.float64}
_SWITCHES = SWITCH_AT_TIE | SWITCH_AT_ZERO


class UntraceableError(Exception):
    """An operation has no derivative rule for these arguments."""


class Traced:
    """A value on a tape. Its node is None while it does not depend on the variables.

    Values are written in place and share memory exactly as in NumPy. A view remembers its base and
    how it was taken, so that its node follows writes to either.
    """

    __slots__ = ("_base", "_node", "_seen", "_take", "_tape", "_value")

    # The scalar, array and table classes that give these values their interface.
    kinds: ClassVar[list[type["Traced"]]] = []

    def __init__(self, tape: Tape, value: Any, node: Node | None) -> None:
        self._tape, self._value, self._node = tape, value, node
        self._base: Traced | None = None
        self._seen: Node | None = None
        self._take: Any = None


def wrap(tape: Tape, value: Any, node: Node | None = None) -> Any:
    """Return a traced value. Constant scalars stay plain, as nothing can be written into them."""
    if type(value) is np.ndarray:
        return Traced.kinds[1](tape, value, node)
    return value if node is None else Traced.kinds[0](tape, value, node)


def node_of(item: Any) -> Node | None:
    """Return the current node of a traced value, and None for anything constant."""
    if not isinstance(item, Traced) or not item._tape.live:
        return None
    if item._base is not None:
        parent = node_of(item._base)
        if parent is not item._seen:
            item._seen = parent
            item._node = _taken(parent, item._take, item._value)
    return item._node


def operand(item: Any) -> Any:
    """Return what stands for an item in a recorded step: its node, or else its value."""
    return node_of(item) or value_of(item)


def is_table(item: Any) -> bool:
    """Tell whether an item is a Series or DataFrame of pandas, traced or not."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(item, (pandas.Series, pandas.DataFrame))


def value_of(item: Any) -> Any:
    """Return the plain value of one traced value, and anything else as it is."""
    return item._value if isinstance(item, Traced) else item


def plain(item: Any) -> Any:
    """Return `item` without traced values, also inside containers."""
    if isinstance(item, Traced):
        return item._value
    if type(item) in (list, tuple):
        return type(item)(map(plain, item))
    if type(item) is dict:
        return {key: plain(entry) for key, entry in item.items()}
    if _holds_objects(item) and any(isinstance(entry, Traced) for entry in item.flat):
        return np.array(plain(item.tolist()))
    return item


def leaves(item: Any) -> list[Traced]:
    """List the traced values inside `item`."""
    kind = type(item)
    if kind is list or kind is tuple:
        found: list[Traced] = []
        for entry in item:
            if type(entry) not in _NUMBERS:
                found += leaves(entry)
        return found
    if isinstance(item, Traced):
        return [item]
    if kind is dict:
        return leaves(list(item.values()))
    return leaves(item.ravel().tolist()) if _holds_objects(item) else []


def _holds_objects(item: Any) -> bool:
    return type(item) is np.ndarray and item.dtype.kind == "O"


def lift(tape: Tape, item: Any) -> Any:
    """Turn an item into NumPy's kind of value: a list that holds traced values into one array."""
    if isinstance(item, Traced):
        kind = type(item._value)
        if kind is np.ndarray or issubclass(kind, np.generic):
            return item
        return wrap(item._tape, np.asarray(item._value)[()], node_of(item))
    if _holds_objects(item):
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


def tidied(item: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function that drops some digits, and keep the slope as it was."""
    tape, value, node = item._tape, function(item._value), node_of(item)
    if node is not None:
        parent, node = node, Chain(tape, node.shape, [(node, None)])
        tape.log(node, "tidy", (parent,), function, type(item._value))
    return wrap(tape, value, node)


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
        if kind not in _NUMBERS:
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
    if type(result) is float:  # Python's own floats raise where NumPy's give inf
        number, values = np.float64(result), [np.float64(value) for value in values]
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
    node = Chain(tape, number.shape, links)
    tape.stored += number.size
    tape.path.append(name)
    if tape.steps is not None:
        tape.log(node, "entrywise", [*map(operand, items)], ufunc, compute, number.dtype)
    return Traced.kinds[type(result) is np.ndarray](tape, result, node)


def move(tape: Tape, function: Callable[[Any], Any], data: Any) -> Any:
    """Apply a function that only rearranges `data`, an array or nested lists of them."""
    parents: list[Node] = []
    count = 1

    def split(item: Any) -> tuple[Any, Any]:
        nonlocal count
        if type(item) in (list, tuple):
            pairs = [split(entry) for entry in item]
            return type(item)(p[0] for p in pairs), type(item)(p[1] for p in pairs)
        item = lift(tape, item)
        node = node_of(item)
        if node is None:
            return value_of(item), np.zeros(np.shape(value_of(item)), dtype=int)
        parents.append(node)
        origin = positions(node.shape, count)
        count += origin.size
        return item._value, origin

    values, origins = split(data)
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
    node = moves.gathered(tape, parents, np.asarray(function(origins)), result) if parents else None
    return wrap(tape, result, node)


def read(source: Traced, index: Any) -> Any:
    """Return `source[index]`."""
    index = index if type(index) is tuple else (index,)
    if not moves.is_basic(index):
        index = plain(index)
        return move(source._tape, lambda array: array[index], source)
    value = source._value[index]
    if type(value) is np.ndarray:
        return _view(source, value, index)
    return wrap(source._tape, value, _taken(node_of(source), index, value))


def write(target: Traced, index: Any, item: Any) -> None:
    """Do `target[index] = item`."""
    index = plain(index if type(index) is tuple else (index,))
    if target._tape.tensors is not None:
        item = target._tape.tensors.adopted(item)
    item = lift(target._tape, item)
    new = node_of(item)
    target._value[index] = value_of(item)
    if not target._tape.live:
        if new is not None:
            new.tape.lose("a write into an array kept from an earlier call")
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
        tape.lose("a traced value was written into a stored array")
    elif whole and (new is None or new.shape == shape):
        target._node = new
    else:
        target._node = moves.overwritten(tape, target._value, target._node, index, new)


def expose(item: Traced) -> Any:
    """Return the plain value for untraced code, which must then miss no write of a traced one."""
    owner = item
    while owner._base is not None:
        owner = owner._base
    if owner._tape.live:
        owner._tape.borrowed[id(owner._value)] = owner._value
    return item._value


def _view(base: Traced, value: Any, take: Any) -> Any:
    view = wrap(base._tape, value)
    view._base, view._take = base, take
    return view


def _taken(parent: Node | None, take: Any, value: Any) -> Node | None:
    if parent is None:
        return None
    if type(take) is tuple:
        return moves.sliced(parent, take, value.shape)
    return moves.gathered(parent.tape, [parent], take(positions(parent.shape)), value)
