"""Traced values, and the nodes that only move numbers: indexing, assignment, rearranging.

Apart from plain slices, a move is repeated on arrays of positions. NumPy thus decides where each
entry goes, whatever the arguments are.
"""

import math
import sys
from collections.abc import Iterable, Sequence
from types import EllipsisType, NoneType
from typing import Any, ClassVar

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.tape import Node, Route, Tape, positions

NUMBERS = {float, int, np.float64}
# An index of only these types gives a view.
BASIC = {int, slice, NoneType, EllipsisType, np.int64, np.int32}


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
    if type(take) is not tuple:
        return gathered(parent.tape, [parent], take(positions(parent.shape)), value)
    node = Slice(parent.tape, value.shape, (parent, take))
    parent.tape.log(node, "slice", (parent,), take)
    return node


class Slice(Node):
    """`parent[index]`. Its rule is the parent and a basic index."""

    __slots__ = ()

    def pull(self) -> None:
        parent, index = self.rule
        parent.rows(self.first, len(self.adjoint))[:, *index] += self.adjoint

    def routes(self, places: Array) -> Iterable[Route]:
        parent, index = self.rule
        return [(parent, None, positions(parent.shape, 0)[index].ravel()[places], None)]


class Gather(Node):
    """Entries of the parents, numbered in turn from 1. Its rule is the parents and the numbers."""

    __slots__ = ()

    def pull(self) -> None:
        parents, origin = self.rule
        if not origin.size:
            return
        sizes = [math.prod(parent.shape) for parent in parents]
        count, total = len(self.adjoint), 1 + sum(sizes)
        bins = origin.reshape(1, -1) + total * np.arange(count)[:, None]
        flat = np.bincount(bins.ravel(), self.adjoint.ravel(), count * total).reshape(count, total)
        start = 1
        for parent, size in zip(parents, sizes, strict=True):
            part = flat[:, start : start + size].reshape(count, *parent.shape)
            parent.add_nonzero(self.first, part)
            start += size

    def routes(self, places: Array) -> Iterable[Route]:
        parents, origin = self.rule
        return _dealt(parents, origin, places)


class Overwrite(Node):
    """`old[index] = new`. Its rule is these three, with a basic index and None for a constant."""

    __slots__ = ()

    def pull(self) -> None:
        old, index, new = self.rule
        adjoint = self.rows(self.first, len(self.adjoint))
        part = adjoint[:, *index].copy()
        if old is not None:
            adjoint[:, *index] = 0.0
            old.add(self.first, adjoint, True)
        if new is not None:
            new.add_nonzero(self.first, part)

    def routes(self, places: Array) -> Iterable[Route]:
        return _dealt(*_after_write(self.shape, *self.rule), places)


def _after_write(shape: Any, old: Any, index: Any, new: Any) -> tuple[list[Node], Array]:
    origin = positions(shape) if old else np.zeros(shape, dtype=int)
    origin[index] = positions(new.shape, 1 + (origin.size if old else 0)) if new else 0
    return [node for node in (old, new) if node], origin


def _dealt(parents: Sequence[Node], origin: Array, places: Array) -> Iterable[Route]:
    sources = origin.ravel()[places]
    order = np.argsort(sources, kind="stable")
    starts = np.cumsum([1, *(math.prod(parent.shape) for parent in parents)])
    cuts = np.searchsorted(sources[order], starts)
    for i, parent in enumerate(parents):
        chosen = order[cuts[i] : cuts[i + 1]]
        yield parent, chosen, sources[chosen] - starts[i], None


def gathered(tape: Tape, parents: Sequence[Node], origin: Array, value: Any) -> Node:
    """Record a `value` whose entries come from the positions `origin` of the parents, in turn."""
    tape.stored += origin.size
    node = Gather(tape, origin.shape, (parents, origin))
    tape.log(node, "gather", (value, *parents), origin)
    return node


def overwritten(
    tape: Tape, value: Array, old: Node | None, index: tuple[Any, ...], new: Node | None
) -> Node | None:
    """Record `old[index] = new`, which has given `value`. None stands for a constant."""
    if old is None and new is None:
        return None
    if BASIC.issuperset(map(type, index)) and tape.steps is None:
        return Overwrite(tape, value.shape, (old, index, new))
    return gathered(tape, *_after_write(value.shape, old, index, new), value)
