"""Replay the trace of one point of an elementwise problem on many points at once.

A recording holds for the points at which each of its guards (a comparison, an `int`, a sort) comes
out as it did. It gives only derivatives: the problem is still called at every point, and the
values of those calls must match the replay's.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import Notes, UntraceableError
from pymoo_vmm.autodiff.jacobian import Output, differentiate
from pymoo_vmm.autodiff.rules import batching
from pymoo_vmm.autodiff.tape import TAPE_ELEMENTS, Node, Tape
from pymoo_vmm.autodiff.values import node_of, wrap
from pymoo_vmm.outputs import Pass

# With more entries than this in the average node, arithmetic outweighs Python, and nothing is won.
_LARGEST_NODES = 1000
# The traces and replays that may be spent before replaying must have paid for itself.
_CREDIT = 48
# A replay may add in another order, and takes NumPy's functions for those of `math`.
_ROUNDING = 1e-10


class Recording:
    """The operations of one path through a problem, with its constants, on numbered slots."""

    def __init__(self, tape: Tape, result: Pass, outputs: list[Output]) -> None:
        """Raise UntraceableError if some operation cannot be replayed."""
        nodes, steps = tape.nodes, tape.steps
        if steps is None or sum(step[0] is not None for step in steps) != len(nodes) - 1:
            raise UntraceableError
        if sum(math.prod(node.shape) for node in nodes) > _LARGEST_NODES * len(nodes):
            raise UntraceableError
        slots = {node: slot for slot, node in enumerate(nodes)}
        self.constants: list[object] = [None] * len(slots)
        # What redoes a step, the slots of its operands, and that of its result (None for a guard).
        self.steps: list[tuple[batching.Redo, list[int], int | None]] = []
        for node, rule, operands, options in steps:
            places = [slots[a] if isinstance(a, Node) else self._hold(a) for a in operands]
            if node is None:
                self.steps.append((batching.guard(operands, *options), places, None))
            elif rule != "inner":
                redo = batching.REDO[rule](node.shape, operands, *options)
                self.steps.append((redo, places, slots[node]))
        self.outputs = [(slots[node], first, width) for node, first, width in outputs]
        self.values, self.path, self.weight = result.values.copy(), tape.digest(), result.weight
        # Whether it has matched the trace of a second point, which random numbers would not.
        self.confirmed = False

    def _hold(self, constant: object) -> int:
        self.constants.append(constant.copy() if type(constant) is list else constant)
        return len(self.constants) - 1

    def run(self, X: Array, problem: Problem) -> tuple[Array, Array, Array] | None:
        """Return for which points it holds, and the values and Jacobians of all; None for none."""
        tape, holds = Tape(X, Notes()), np.ones(len(X), dtype=bool)
        slots: list[Any] = [wrap(tape, X, Node(tape, X.shape)), *self.constants[1:]]
        try:
            flat = []
            for redo, places, slot in self.steps:
                found = redo(tape, *[slots[i] for i in places])
                if slot is not None:
                    slots[slot], value = found, found._value
                    flat.append(value if value.ndim == 1 else value.reshape(len(X), -1).sum(axis=1))
                elif not (holds := holds & found).any():
                    return None
            holds &= np.isfinite(flat).all(axis=0)  # Python's floats would have raised
            values, outputs = self.values.repeat(len(X), 0), list[Any]()
            for slot, first, width in self.outputs:
                values[:, first : first + width] = slots[slot]._value.reshape(len(X), width)
                outputs.append((node_of(slots[slot]), first, width))
            return holds, values, differentiate(tape, outputs, values.shape[1], problem)[0]
        except Exception:  # a singular matrix at one point, say
            return None
        finally:
            tape.close()


@dataclass
class Memory:
    """What the traces of one problem have learnt. A copy or a pickle of it is empty.

    Attributes:
        credit: The points served, less the traces and replays spent. Replaying ends for good at 0.
        holders, misses: Where the problem keeps traced values, and how often that was not found.
    """

    credit: int = _CREDIT
    recordings: list[Recording] = field(default_factory=list)
    holders: list[object] = field(default_factory=list)
    misses: int = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()

    def keep(self, tape: Tape, result: Pass, outputs: list[Output]) -> None:
        """Record a traced call, if it can be replayed and there is room."""
        self.credit -= 1
        try:
            if result.weight + sum(known.weight for known in self.recordings) > 2 * TAPE_ELEMENTS:
                raise UntraceableError
            self.recordings.append(Recording(tape, result, outputs))
        except UntraceableError:
            self.credit -= 2


class Replay:
    """What the recordings give for one batch. `sources` has the one that holds at each point."""

    def __init__(self, memory: Memory, problem: Problem, X: Array, n_rows: int) -> None:
        self.memory, self.problem, self.X = memory, problem, X
        self.sources: list[Recording | None] = [None] * len(X)
        self.values, self.tolerance = np.zeros((2, len(X), n_rows))
        self.jacobian = np.empty((len(X), n_rows, X.shape[1]))
        self.paths = np.zeros(len(X), dtype=np.int64)
        memory.credit = min(memory.credit + len(X), 10 * _CREDIT)
        # The latest paths are the likeliest, as descents move on.
        for recording in memory.recordings[::-1]:
            self._extend(recording, 0)
        self._n_tried = len(memory.recordings)

    def count_confirmed(self, start: int) -> int:
        """Return how many points in a row, from `start` on, need only a plain call."""
        rest = enumerate(self.sources[start:])
        return next((i for i, at in rest if not (at and at.confirmed)), len(self.X) - start)

    def lend(self, start: int, called: Pass) -> None:
        """Give the calls of the points from `start` on their Jacobians, if the values match."""
        rows, source = slice(start, start + len(called.values)), self.sources[start]
        if len(self.memory.recordings) > self._n_tried:
            # The recorded point is replayed too, so that no result depends on which one it was.
            self._extend(self.memory.recordings[-1], start)
            del self.memory.recordings[self._n_tried + bool(self.sources[start]) :]
            self._n_tried = len(self.memory.recordings)
        if self.sources[start] is None:
            return
        matches = np.all(np.abs(called.values - self.values[rows]) <= self.tolerance[rows], axis=1)
        if called.failure is None and matches.all():
            called.jacobian, called.paths = self.jacobian[rows], self.paths[rows]
            if source is not None:
                source.confirmed = True
            return
        self.memory.credit, self.sources = 0, [None] * len(self.X)
        if called.jacobian is None:  # the oracle fetches derivatives that are NaN
            called.jacobian = np.where(matches[:, None, None], self.jacobian[rows], np.nan)

    @np.errstate(all="ignore")
    def _extend(self, recording: Recording, start: int) -> None:
        left = [point for point in range(start, len(self.X)) if self.sources[point] is None]
        size = max(TAPE_ELEMENTS // recording.weight, 1)
        for first in range(0, len(left), size):
            points = np.array(left[first : first + size])
            if (found := recording.run(self.X[points], self.problem)) is None:
                continue
            self.memory.credit -= 1
            points, values, jacobian = (part[found[0]] for part in (points, *found[1:]))
            # A value near 0 may be a difference of large terms.
            terms = (np.abs(jacobian) @ np.abs(self.X[points, :, None]))[:, :, 0]
            sizes = np.abs([values, np.where(np.isfinite(terms), terms, 0.0)]).sum(axis=0)
            self.tolerance[points] = _ROUNDING * (sizes + np.abs(recording.values))
            self.values[points], self.jacobian[points] = values, jacobian
            self.paths[points] = recording.path
            for point in points.tolist():
                self.sources[point] = recording
