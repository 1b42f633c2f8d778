"""The record of one traced call, and the backward sweep that turns it into a Jacobian.

One sweep serves all objectives and constraints: an adjoint has a leading axis with one entry for
each of them, cut down to the range that depends on the node.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.blame import Loss, blame

Pull = Callable[["Node"], None]
# A node, the first row that it contributes to, and its adjoint from that row on.
Seed = tuple["Node", int, Array]

# What the Python objects of a node weigh, in array elements.
_NODE_WEIGHT = 100
_BOOL = np.dtype(bool)


class Node:
    """One intermediate result. `pull` hands its adjoint on to the nodes it was made from."""

    __slots__ = ("adjoint", "first", "owned", "pull", "shape", "tape")

    def __init__(self, tape: "Tape", shape: tuple[int, ...], pull: Pull | None) -> None:
        self.tape, self.shape, self.pull = tape, shape, pull
        self.adjoint: Any = None
        self.first = 0
        self.owned = False
        tape.nodes.append(self)

    def add(self, first: int, part: Array, owned: bool = False) -> None:
        """Add to the adjoint from row `first` on. An `owned` part may be overwritten later."""
        if part.shape[1:] != self.shape:
            part, owned = _unbroadcast(part, self.shape), False
        if self.adjoint is None:
            self.first, self.adjoint, self.owned = first, part, owned
        else:
            rows = self.rows(first, len(part))
            rows += part

    def add_nonzero(self, first: int, part: Array) -> None:
        """Add only the range of rows that are not zero."""
        if len(part) == 1:
            return self.add(first, part)
        used = np.flatnonzero(part.reshape(len(part), -1).any(axis=1))
        if len(used):
            self.add(first + int(used[0]), part[used[0] : used[-1] + 1])

    def rows(self, first: int, count: int) -> Array:
        """Return rows of the adjoint that can be written in place."""
        old, start = self.adjoint, self.first
        if old is None:
            self.first, self.adjoint = first, np.zeros((count, *self.shape))
        elif first < start or first + count > start + len(old):
            # Growing by doubling keeps many constraints on one node linear in time.
            self.first = max(0, min(first, start - len(old)))
            stop = min(self.tape.n_rows, max(first + count, start + 2 * len(old)))
            self.adjoint = np.zeros((stop - self.first, *self.shape))
            self.adjoint[start - self.first : start - self.first + len(old)] = old
        elif not self.owned:
            self.adjoint = np.array(old, order="C")
        self.owned = True
        return self.adjoint[first - self.first : first - self.first + count]


class Tape:
    """The nodes of one call, in order. With `lenient`, arrays of traced scalars are allowed."""

    def __init__(self, point: Array, lenient: bool) -> None:
        self.point, self.lenient = point, lenient
        self.nodes: list[Node] = []
        self.live = True
        self.loss: Loss | None = None
        # Arrays that existed before the call, by id. Other code may read them untraced.
        self.borrowed: dict[int, Any] = {}
        self.copies: dict[int, Any] = {}
        # Where two values were equal when the code chose between them, and when it wrote text.
        self.ties: list[tuple[Node, Array]] = []
        self.printed: Loss | None = None
        self.stored = 0
        self.n_rows = 0
        # What a product with a zero partial becomes in a careful sweep.
        self.zero: float | None = None

    def lose(self, cause: str) -> None:
        """Note where the derivative was lost. The call goes on with plain numbers."""
        if self.live:
            self.live, self.loss = False, blame(cause)

    def keep(self, value: Any) -> Any:
        """Return `value` safe from later writes, to be used in the sweep."""
        if type(value) is np.ndarray:
            self.stored += value.size
            return value.copy()
        return value

    def weight(self, n_rows: int) -> int:
        """Estimate the array elements that the tape and its sweep hold at once."""
        largest = max(math.prod(node.shape) for node in self.nodes)
        return self.stored + 3 * n_rows * largest + _NODE_WEIGHT * len(self.nodes)

    def chain(self, shape: tuple[int, ...], links: Sequence[tuple[Node, Any]]) -> Node:
        """Record an entrywise result from its parents and their partial derivatives.

        A partial of None is 1, and a boolean one selects entries.
        """

        def pull(node: Node) -> None:
            for parent, partial in links:
                if partial is None:
                    parent.add(node.first, node.adjoint)
                elif type(partial) is float and self.zero is None:
                    parent.add(node.first, node.adjoint * partial, True)
                else:
                    parent.add(node.first, self._times(node.adjoint, partial), True)

        return Node(self, shape, pull)

    def _times(self, adjoint: Array, partial: Any) -> Array:
        if getattr(partial, "dtype", None) is _BOOL:
            return np.where(partial, adjoint, 0.0)
        product = adjoint * partial
        if self.zero is None:
            return product
        vanishes = product == 0 if self.zero else partial == 0
        return np.where(adjoint == 0, 0.0, np.where(vanishes, self.zero, product))

    def sweep(self, seeds: Sequence[Seed], jacobian: Array, zero: float | None = None) -> None:
        """Add to `jacobian`, shaped (rows, *input), what the seeds owe to the input.

        With `zero`, the sweep is careful: it keeps the NaN of a branch that was not taken, or of
        another objective, from spreading.
        """
        self.n_rows, self.zero = len(jacobian), zero
        root = self.nodes[0]
        root.adjoint, root.first, root.owned = jacobian, 0, True
        for node, first, adjoint in seeds:
            node.add(first, adjoint)
        for node in reversed(self.nodes):
            if node.adjoint is not None and node.pull is not None:
                node.pull(node)
            node.adjoint = None

    def close(self) -> None:
        """Free the record. Traced values that the problem kept act as plain ones from now on."""
        self.live = False
        for node in self.nodes:
            node.pull = node.adjoint = None
        self.nodes.clear()
        self.ties.clear()
        self.borrowed.clear()
        self.copies.clear()


def spread(part: Array, shape: tuple[int, ...]) -> Array:
    """np.broadcast_to, which for small arrays takes longer than a copy."""
    if math.prod(shape) > 4096:
        return np.broadcast_to(part, shape)
    full = np.empty(shape)
    full[...] = part
    return full


def _unbroadcast(part: Array, shape: tuple[int, ...]) -> Array:
    extra = part.ndim - 1 - len(shape)
    padded = (1,) * extra + shape if extra >= 0 else shape[-extra:]
    axes = tuple(i + 1 for i, size in enumerate(padded) if size == 1 and part.shape[i + 1] != 1)
    return (part.sum(axis=axes) if axes else part).reshape(len(part), *shape)
