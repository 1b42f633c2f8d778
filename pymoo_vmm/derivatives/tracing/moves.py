"""Tape records for operations that only move numbers: indexing, assignment, rearranging.

Apart from plain slices, the operation is repeated on arrays of positions. NumPy thus decides where
each entry goes, whatever the arguments are.
"""

import math
from collections.abc import Sequence
from types import EllipsisType, NoneType
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.tracing.tape import Node, Tape

_BASIC = {int, slice, NoneType, EllipsisType, np.int64, np.int32}


def is_basic(index: tuple[Any, ...]) -> bool:
    """Tell whether an index is made of integers and slices only."""
    return _BASIC.issuperset(map(type, index))


def positions(shape: tuple[int, ...], start: int = 1) -> Array:
    """Number the entries of an array. Position 0 is left for constants."""
    return np.arange(start, start + math.prod(shape)).reshape(shape)


def sliced(parent: Node, index: tuple[Any, ...], shape: tuple[int, ...]) -> Node:
    """Record `parent[index]` for a basic index."""
    where = (slice(None), *index)

    def pull(node: Node) -> None:
        parent.rows(node.first, len(node.adjoint))[where] += node.adjoint

    return Node(parent.tape, shape, pull)


def gathered(tape: Tape, parents: Sequence[Node], origin: Array) -> Node:
    """Record a result whose entries come from the positions `origin` of the parents, in turn."""
    sizes = [math.prod(parent.shape) for parent in parents]
    total = 1 + sum(sizes)
    tape.stored += origin.size

    def pull(node: Node) -> None:
        count = len(node.adjoint)
        if not origin.size:
            return
        bins = origin.reshape(1, -1) + total * np.arange(count)[:, None]
        flat = np.bincount(bins.ravel(), node.adjoint.ravel(), count * total).reshape(count, total)
        start = 1
        for parent, size in zip(parents, sizes, strict=True):
            part = flat[:, start : start + size].reshape(count, *parent.shape)
            parent.add_nonzero(node.first, part)
            start += size

    return Node(tape, origin.shape, pull)


def columns(tape: Tape, parents: Sequence[Node | None], shape: tuple[int, ...]) -> Node:
    """Record vectors put side by side, as nearly every problem does last."""

    def pull(node: Node) -> None:
        used = node.adjoint.any(axis=1).T.tolist()
        for column, (parent, rows) in enumerate(zip(parents, used, strict=True)):
            if parent is not None and True in rows:
                start, stop = rows.index(True), len(rows) - rows[::-1].index(True)
                parent.add(node.first + start, node.adjoint[start:stop, :, column])

    return Node(tape, shape, pull)


def overwritten(
    tape: Tape, shape: tuple[int, ...], old: Node | None, index: tuple[Any, ...], new: Node | None
) -> Node | None:
    """Record `old[index] = new`. None stands for a constant."""
    if old is None and new is None:
        return None
    if not is_basic(index):
        origin = positions(shape) if old else np.zeros(shape, dtype=int)
        origin[index] = positions(new.shape, 1 + (origin.size if old else 0)) if new else 0
        return gathered(tape, [node for node in (old, new) if node], origin)
    where = (slice(None), *index)

    def pull(node: Node) -> None:
        adjoint = node.rows(node.first, len(node.adjoint))
        part = adjoint[where].copy()
        if old is not None:
            adjoint[where] = 0.0
            old.add(node.first, adjoint, True)
        if new is not None:
            new.add_nonzero(node.first, part)

    return Node(tape, shape, pull)
