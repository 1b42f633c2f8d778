"""Traced values: a plain NumPy value with its node, and the basic operations on the two."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pymoo_vmm.derivatives.tracing import moves
from pymoo_vmm.derivatives.tracing.partials import STEPS, SWITCH_AT_TIE, SWITCH_AT_ZERO, partial_of
from pymoo_vmm.derivatives.tracing.tape import Node, Tape


class UntraceableError(Exception):
    """An operation has no derivative rule for these arguments."""


class Traced:
    """A value on a tape. Its node is None while it does not depend on the variables.

    Values are written in place and share memory exactly as in NumPy. A view remembers its base and
    how it was taken, so that its node follows writes to either.
    """

    __slots__ = ("_base", "_node", "_seen", "_take", "_tape", "_value")

    # The scalar and array classes that give these values NumPy's interface.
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
            item._node = _taken(parent, item._take, item._value.shape)
    return item._node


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
    if type(item) in (list, tuple):
        return [leaf for entry in item for leaf in leaves(entry)]
    if isinstance(item, Traced):
        return [item]
    if type(item) is dict:
        return leaves(list(item.values()))
    return leaves(item.ravel().tolist()) if _holds_objects(item) else []


def _holds_objects(item: Any) -> bool:
    return type(item) is np.ndarray and item.dtype.kind == "O"


def lift(tape: Tape, item: Any) -> Any:
    """Turn a list or object array that holds traced values into one traced array."""
    if isinstance(item, Traced):
        return item
    if _holds_objects(item):
        return lift(tape, item.tolist())
    if type(item) in (list, tuple):
        return move(tape, np.array, item) if leaves(item) else np.array(item)
    return item


def note_tie(a: Any, b: Any = 0.0) -> None:
    """Remember the entries at which the code tells two equal values apart."""
    equal = value_of(a) == value_of(b)
    if type(equal) in (np.ndarray, np.bool_) and equal.any():
        sides = [(node, sign) for item, sign in ((a, 1), (b, -1)) if (node := node_of(item))]
        # The sides of one tie cancel if they move together; different ties must not.
        weight = math.sqrt(2 + len(sides[0][0].tape.ties)) if sides else 0.0
        for node, sign in sides:
            node.tape.ties.append((node, sign * weight * np.asarray(equal)))
            node.tape.stored += equal.size


def entrywise(tape: Tape, ufunc: np.ufunc, inputs: Any, compute: Any = None) -> Any:
    """Apply a ufunc. `compute` is its Python operator, which is faster on scalars."""
    if ufunc in SWITCH_AT_TIE:
        note_tie(*(lift(tape, item) for item in inputs))
    elif ufunc in SWITCH_AT_ZERO:
        note_tie(inputs[0])
    values, parents = [], []
    for position, item in enumerate(inputs):
        if type(item) in (list, tuple, np.ndarray):
            item = lift(tape, item)
        if isinstance(item, Traced):
            if (node := node_of(item)) is not None:
                parents.append((position, node))
            item = item._value
        values.append(item)
    result = (compute or ufunc)(*values)
    if type(result) is not np.ndarray and not isinstance(result, np.generic):
        raise UntraceableError
    kind = result.dtype.kind
    if kind in "biu":
        return result
    if not parents or ufunc.__name__ in STEPS:
        return wrap(tape, result) if kind == "f" else result
    links = []
    for position, node in parents:
        partial = partial_of(ufunc, position)
        if partial is None or kind != "f":
            raise UntraceableError
        links.append((node, partial(result, *values)))
    tape.stored += result.size
    return wrap(tape, result, tape.chain(result.shape, links))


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
        origin = moves.positions(node.shape, count)
        count += origin.size
        return item._value, origin

    values, origins = split(data)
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
    if isinstance(data, Traced) and np.may_share_memory(result, values):
        return _view(data, result, function)
    node = moves.gathered(tape, parents, np.asarray(function(origins))) if parents else None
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
    return wrap(source._tape, value, _taken(node_of(source), index, ()))


def write(target: Traced, index: Any, item: Any) -> None:
    """Do `target[index] = item`."""
    index = plain(index if type(index) is tuple else (index,))
    item = lift(target._tape, item)
    new = node_of(item)
    target._value[index] = value_of(item)
    if not target._tape.live:
        if new is not None:
            new.tape.lose("a write into an array kept from an earlier call")
        return
    whole = len(index) == 1 and index[0] is ... and target._base is None
    while (base := target._base) is not None:
        origin = moves.positions(base._value.shape, 0)
        origin = origin[target._take] if type(target._take) is tuple else target._take(origin)
        target, index = base, np.unravel_index(origin[index], base._value.shape)
    tape, shape = target._tape, target._value.shape
    if new is not None and id(target._value) in tape.borrowed:
        tape.lose("a traced value was written into a stored array")
    elif whole and (new is None or new.shape == shape):
        target._node = new
    else:
        target._node = moves.overwritten(tape, shape, target._node, index, new)


def _view(base: Traced, value: Any, take: Any) -> Any:
    view = wrap(base._tape, value)
    view._base, view._take = base, take
    return view


def _taken(parent: Node | None, take: Any, shape: tuple[int, ...]) -> Node | None:
    if parent is None:
        return None
    if type(take) is tuple:
        return moves.sliced(parent, take, shape)
    return moves.gathered(parent.tape, [parent], take(moves.positions(parent.shape)))
