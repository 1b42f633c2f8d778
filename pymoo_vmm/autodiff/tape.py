"""The record of one traced call, and the backward sweep that turns it into a Jacobian.

One sweep serves all objectives and constraints: an adjoint has a leading axis with one entry for
each of them, cut down to the range that depends on the node.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import Notes, located
from pymoo_vmm.outputs import TraceFailure

# A node, the first row that it contributes to, and its adjoint from that row on.
Seed = tuple["Node", int, Array]
# For some entries of a node: a parent, the ones among them that it feeds (None for all), the flat
# positions in the parent that feed them, and the partial derivatives (None for 1).
Route = tuple["Node", Any, Array, Any]
# A result (None for a guard), the name of its rule in `batching`, its operands and its options.
Step = tuple["Node | None", str, Sequence[Any], tuple[Any, ...]]
# What chooses the stand-in for a module, a function or an object that the call reads.
StandIn = Callable[["Tape", Any], Any]

# The most array elements on the tape of a batch. The recording of one point may take a quarter.
TAPE_ELEMENTS = 2**23
# What the Python objects of a node weigh, in array elements.
_NODE_WEIGHT = 100
_BOOL = np.dtype(bool)
_ATOMS = {float, int, bool, str, type(None), np.float64}


class Node:
    """One intermediate result. `pull` hands its adjoint on to the nodes it was made from."""

    __slots__ = ("adjoint", "first", "owned", "rule", "shape", "tape")

    def __init__(self, tape: "Tape", shape: tuple[int, ...], pull: Any = None) -> None:
        self.tape, self.shape, self.rule = tape, shape, pull
        self.adjoint: Any = None
        self.first = 0
        self.owned = False
        tape.nodes.append(self)

    def pull(self) -> None:
        """Hand the adjoint on. Subclasses keep their data in `rule` instead of a function."""
        if self.rule is not None:
            self.rule(self)

    def routes(self, places: Array) -> Iterable[Route] | None:
        """Follow single entries to the parents, or return None if each depends on too many."""
        return None

    def add(self, first: int, part: Array, owned: bool = False) -> None:
        """Add to the adjoint from row `first` on. An `owned` part may be overwritten later."""
        if part.shape[1:] != self.shape:
            part, owned = _unbroadcast(part, self.shape), False
        if self.adjoint is None:
            self.first, self.adjoint, self.owned = first, part, owned
        elif first == self.first and len(part) == len(self.adjoint):
            self.adjoint = np.add(self.adjoint, part, self.adjoint if self.owned else None)
            self.owned = True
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


class Entrywise(Node):
    """An entrywise result. Its rule lists the parents with their partial derivatives.

    A partial of None is 1, and a boolean one selects entries.
    """

    __slots__ = ()

    def pull(self) -> None:
        first, adjoint, zero = self.first, self.adjoint, self.tape.zero
        for parent, partial in self.rule:
            if partial is None:
                parent.add(first, adjoint)
            elif type(partial) is not float and partial.dtype is _BOOL:
                parent.add(first, np.where(partial, adjoint, 0.0), True)
            elif zero is None:
                parent.add(first, adjoint * partial, True)
            else:
                product = adjoint * partial
                vanishes = product == 0 if zero else partial == 0
                product = np.where(adjoint == 0, 0.0, np.where(vanishes, zero, product))
                parent.add(first, product, True)

    def routes(self, places: Array) -> Iterable[Route]:
        for parent, partial in self.rule:
            sources = places
            if parent.shape != self.shape:
                sources = np.broadcast_to(positions(parent.shape, 0), self.shape).ravel()[places]
            if np.ndim(partial):
                partial = np.broadcast_to(partial, self.shape).ravel()[places]
            if getattr(partial, "dtype", None) is _BOOL:
                chosen = np.broadcast_to(partial, places.shape)
                yield parent, chosen, sources[chosen], None
            else:
                yield parent, None, sources, partial


class Tape:
    """The nodes of one call, in order, and what else the call has shown.

    With `record`, its `steps` are kept so that it can be replayed at other points.
    """

    def __init__(
        self, point: Array, notes: Notes, stand_in: StandIn | None = None, record: bool = False
    ) -> None:
        self.point, self.notes, self.stand_in = point, notes, stand_in
        self.nodes: list[Node] = []
        self.live, self.closed = True, False
        self.failure: TraceFailure | None = None
        self.steps: list[Step] | None = [] if record else None
        # The names of the operations, and the outcomes of the branches.
        self.path: list[str] = []
        # Arrays that other code may read untraced, by id.
        self.borrowed: dict[int, Any] = {}
        # The stand-ins, by the id of the original, and the copies of globals that are assigned to.
        self.copies: dict[Any, Any] = {}
        self.writers: list[Any] = []
        # What ends with the user's call (each may be repeated), and whether handlers are watched.
        self.exits: list[Callable[[], None]] = []
        self.watched = False
        # What follows the call through PyTorch, and the rounding of the coarsest type that it met.
        self.tensors: Any = None
        self.precision = 0.0
        # Where two values were equal when the code chose between them, and when it wrote text.
        self.ties: list[tuple[Node, Array]] = []
        self.printed: TraceFailure | None = None
        # Results of `max(0, v)` and the like, and whether a plain call has the integer there. An
        # array of only these may be one of integers in a plain call, where a write would round.
        self.integers: dict[Node, bool] = {}
        self.may_round = self.rounds = False
        self.stored = 0
        self.n_rows = 0
        # What a product with a zero partial becomes in a careful sweep.
        self.zero: float | None = None

    def log(self, node: Node | None, rule: str, operands: Sequence[Any], *options: Any) -> None:
        """Record how a node follows from other nodes and constants. Without this, no replay."""
        if self.steps is not None:
            self.steps.append((node, rule, [*map(self.keep, operands)], options))
            if self.stored > TAPE_ELEMENTS / 4:
                self.steps = None

    def rebind(self, item: Any) -> Any:
        """Return what stands for `item` during the call, the same each time."""
        if type(item) in _ATOMS or self.stand_in is None:
            return item
        if id(item) not in self.copies:
            if self.closed or (stand_in := self.stand_in(self, item)) is item:
                return item
            self.copies[id(item)] = item, stand_in  # remembered, so that `is` keeps its meaning
        return self.copies[id(item)][1]

    def adopted(self, item: Any) -> Any:
        """Turn the tensors in `item` that depend on the variables into traced arrays."""
        return item if self.tensors is None else self.tensors.adopted(item)

    def digest(self) -> int:
        """Hash the path, in a way that is the same in every process."""
        return zlib.crc32(" ".join(self.path).encode())

    def fail(self, cause: str) -> None:
        """Note where the trace has failed. The call goes on with plain numbers."""
        if self.live:
            self.live, self.failure, self.steps = False, located(cause), None

    def keep(self, value: Any) -> Any:
        """Return `value` safe from later writes, to be used in the sweep."""
        if type(value) is np.ndarray:
            self.stored += value.size
            return value.copy()
        return value

    def weight(self, n_rows: int) -> int:
        """Estimate the array elements that the tape and a sweep of `n_rows` hold at once."""
        largest = max(map(math.prod, {node.shape for node in self.nodes}))
        return self.stored + 3 * n_rows * largest + _NODE_WEIGHT * len(self.nodes)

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
            if node.adjoint is not None:
                node.pull()
                node.adjoint = None

    def leave(self) -> None:
        """Undo what was set up for the user's call."""
        while self.exits:
            self.exits[-1]()
            self.exits.pop()

    def close(self) -> None:
        """Free the record. Traced values that the problem kept act as plain ones from now on."""
        self.leave()
        self.live, self.closed, self.steps = False, True, None
        self.notes.genuine = None  # its traceback holds traced values
        for node in self.nodes:
            node.rule = node.adjoint = None
        self.nodes, self.ties, self.writers = [], [], []
        self.borrowed, self.copies, self.integers = {}, {}, {}


def positions(shape: tuple[int, ...], start: int = 1) -> Array:
    """Number the entries of an array. Position 0 is left for constants."""
    return np.arange(start, start + math.prod(shape)).reshape(shape)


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
