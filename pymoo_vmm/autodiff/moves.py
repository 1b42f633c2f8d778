"""Tape records for operations that only move numbers: indexing, assignment, rearranging.

Apart from plain slices, the operation is repeated on arrays of positions. NumPy thus decides where
each entry goes, whatever the arguments are.
"""

import math
from collections.abc import Iterable, Sequence
from types import EllipsisType, NoneType
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.tape import Node, Route, Tape, positions

_BASIC = {int, slice, NoneType, EllipsisType, np.int64, np.int32}


def is_basic(index: tuple[Any, ...]) -> bool:
    """Tell whether an index is made of integers and slices only."""
    return _BASIC.issuperset(map(type, index))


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
        return _dealt(self.rule[0], self.rule[1], places)


class Columns(Node):
    """Vectors side by side, as nearly every problem ends. Its rule lists them, None if constant."""

    __slots__ = ()

    def pull(self) -> None:
        used = self.adjoint.any(axis=1).T.tolist()
        for column, (parent, rows) in enumerate(zip(self.rule, used, strict=True)):
            if parent is not None and True in rows:
                start, stop = rows.index(True), len(rows) - rows[::-1].index(True)
                parent.add(self.first + start, self.adjoint[start:stop, :, column])

    def routes(self, places: Array) -> Iterable[Route]:
        origin = np.zeros(self.shape, dtype=int)
        parents = [parent for parent in self.rule if parent is not None]
        filled = [parent is not None for parent in self.rule]
        origin[:, filled] = positions((len(parents), self.shape[0])).T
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


def sliced(parent: Node, index: tuple[Any, ...], shape: tuple[int, ...]) -> Node:
    """Record `parent[index]` for a basic index."""
    node = Slice(parent.tape, shape, (parent, index))
    parent.tape.log(node, "slice", (parent,), index)
    return node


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
    if is_basic(index) and tape.steps is None:
        return Overwrite(tape, value.shape, (old, index, new))
    return gathered(tape, *_after_write(value.shape, old, index, new), value)
