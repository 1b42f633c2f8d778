"""Traced values: a plain NumPy value with its node."""

import sys
from typing import Any, ClassVar

import numpy as np

from pymoo_vmm.autodiff import moves
from pymoo_vmm.autodiff.tape import Node, Tape, positions

NUMBERS = {float, int, np.float64}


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
            item._node = taken(parent, item._take, item._value)
    return item._node


def operand(item: Any) -> Any:
    """Return what stands for an item in a recorded step: its node, or else its value."""
    return node_of(item) or value_of(item)


def is_table(item: Any) -> bool:
    """Tell whether an item is a Series or DataFrame of pandas, traced or not."""
    pandas = sys.modules.get("pandas")
    kind = type(item._value if issubclass(type(item), Traced) else item)
    return pandas is not None and issubclass(kind, (pandas.Series, pandas.DataFrame))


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
    if holds_objects(item) and any(isinstance(entry, Traced) for entry in item.flat):
        return np.array(plain(item.tolist()))
    return item


def leaves(item: Any) -> list[Traced]:
    """List the traced values inside `item`."""
    kind = type(item)
    if kind is list or kind is tuple:
        found: list[Traced] = []
        for entry in item:
            if type(entry) not in NUMBERS:
                found += leaves(entry)
        return found
    if isinstance(item, Traced):
        return [item]
    if kind is dict:
        return leaves(list(item.values()))
    return leaves(item.ravel().tolist()) if holds_objects(item) else []


def holds_objects(item: Any) -> bool:
    """Tell whether an item is an array of objects."""
    return type(item) is np.ndarray and item.dtype.kind == "O"


def expose(item: Traced) -> Any:
    """Return the plain value for untraced code, which must then miss no write of a traced one."""
    owner = item
    while owner._base is not None:
        owner = owner._base
    if owner._tape.live:
        owner._tape.borrowed[id(owner._value)] = owner._value
    return item._value


def taken(parent: Node | None, take: Any, value: Any) -> Node | None:
    """Return the node of a view, which an index or a function has taken from its parent."""
    if parent is None:
        return None
    if type(take) is tuple:
        return moves.sliced(parent, take, value.shape)
    return moves.gathered(parent.tape, [parent], take(positions(parent.shape)), value)
