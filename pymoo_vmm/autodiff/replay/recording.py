"""Replay the trace of one point of an elementwise problem on many points at once.

A recording holds for the points at which each of its guards (a comparison, an `int`, a sort) comes
out as it did. A point that fails one goes on to the recording made for that outcome, if there is
one, and is traced itself otherwise.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import Notes, UntraceableError
from pymoo_vmm.autodiff.interception.arrays import TracedArray
from pymoo_vmm.autodiff.interception.rebinding import stand_in
from pymoo_vmm.autodiff.jacobian import Output, differentiate
from pymoo_vmm.autodiff.replay import batching
from pymoo_vmm.autodiff.tape import Node, Tape
from pymoo_vmm.autodiff.values import node_of
from pymoo_vmm.outputs import Pass

# Array elements on the tape of one replay, as for a vectorised problem.
_TAPE_ELEMENTS = 2**23
# With more entries than this in the average node, arithmetic outweighs Python, and nothing is won.
_LARGEST_NODES = 1000


@dataclass
class _Step:
    redo: batching.Redo
    operands: list[int]
    # The slot of the result, or None for a guard, which has the key of its outcome instead.
    slot: int | None
    expected: Any = None


class Recording:
    """The operations of one path through a problem, with its constants, on numbered slots."""

    def __init__(
        self, tape: Tape, result: Pass, outputs: list[Output], extras: dict[str, Node | None]
    ) -> None:
        """Raise UntraceableError if some operation cannot be replayed."""
        assert tape.steps is not None
        if sum(step[0] is not None for step in tape.steps) != len(tape.nodes) - 1:
            raise UntraceableError
        if sum(math.prod(node.shape) for node in tape.nodes) > _LARGEST_NODES * len(tape.nodes):
            raise UntraceableError
        slots = {node: slot for slot, node in enumerate(tape.nodes)}
        self.constants: list[Any] = [None] * len(slots)
        self.steps: list[_Step] = []
        for node, rule, operands, options in tape.steps:
            places = [slots[a] if isinstance(a, Node) else self._hold(a) for a in operands]
            if node is None:
                redo, expected = batching.guard(operands, *options), batching.key(options[-1])
                self.steps.append(_Step(redo, places, None, expected))
            elif rule != "inner":
                redo = batching.REDO[rule](node.shape, operands, *options)
                self.steps.append(_Step(redo, places, slots[node]))
        self.outputs = [(slots[node], first, width) for node, first, width in outputs]
        self.extras = {name: slots[node] if node else None for name, node in extras.items()}
        self.template = replace(result, values=result.values.copy(), jacobian=None)
        self.template.extras = {name: column.copy() for name, column in result.extras.items()}
        self.size = max(_TAPE_ELEMENTS // result.weight, 1)
        # The recordings of other paths, by the guard at which they leave this one, and its outcome.
        self.branches: dict[Any, Recording] = {}
        # Whether it has matched the trace of a second point, which random numbers would not.
        self.confirmed = False

    def _hold(self, constant: Any) -> int:
        self.constants.append(constant.copy() if type(constant) is list else constant)
        return len(self.constants) - 1

    def run(self, X: Array, problem: Any) -> tuple[Pass | None, dict[int, Any]]:
        """Return a pass over all points, and by point the branch of those for which it is void.

        The branch is None where a value is not finite: Python's floats would have raised there.
        """
        tape = Tape(X, Notes(), stand_in)
        slots, left = self.constants.copy(), dict[int, Any]()
        slots[0] = TracedArray(tape, X, Node(tape, X.shape))
        try:
            flat = []
            for number, step in enumerate(self.steps):
                found = step.redo(tape, *[slots[i] for i in step.operands])
                if step.slot is not None:
                    slots[step.slot], value = found, found._value
                    flat.append(value if value.ndim == 1 else value.reshape(len(X), -1).sum(axis=1))
                elif found is not None:
                    for point, outcome in enumerate(map(batching.key, found)):
                        if outcome != step.expected:
                            left.setdefault(point, (number, outcome))
                    if len(left) == len(X):
                        return None, left
            if flat and not (finite := np.isfinite(flat)).all():
                left = dict.fromkeys(np.flatnonzero(~finite.all(axis=0)).tolist()) | left
            return self._finish(tape, slots, problem), left
        except Exception:  # a singular matrix at one point, say
            return None, dict.fromkeys(range(len(X)))
        finally:
            tape.close()

    def _finish(self, tape: Tape, slots: list[Any], problem: Any) -> Pass:
        known, count = self.template, len(tape.point)
        values, outputs = known.values.repeat(count, 0), list[Any]()
        for slot, first, width in self.outputs:
            values[:, first : first + width] = slots[slot]._value.reshape(count, width)
            outputs.append((node_of(slots[slot]), first, width))
        extras = {
            name: known.extras[name].repeat(count, 0) if slot is None else slots[slot]._value.copy()
            for name, slot in self.extras.items()
        }
        jacobian = differentiate(tape, outputs, values.shape[1], problem)[0]
        assert known.paths is not None
        paths = known.paths.repeat(count)
        return replace(known, values=values, jacobian=jacobian, extras=extras, paths=paths)
