"""The source "autograd": reverse-mode differentiation of plain NumPy code."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff import leftovers, torch_bridge
from pymoo_vmm.autodiff.blame import blame
from pymoo_vmm.autodiff.filters import is_spent, unfiltered
from pymoo_vmm.autodiff.handlers import Notes
from pymoo_vmm.autodiff.interface import TracedArray
from pymoo_vmm.autodiff.jacobian import Output, differentiate
from pymoo_vmm.autodiff.lookups import flush, rebind
from pymoo_vmm.autodiff.memory import Address, Memory
from pymoo_vmm.autodiff.purity import Reads
from pymoo_vmm.autodiff.rebinding import stand_in
from pymoo_vmm.autodiff.replay import Recording
from pymoo_vmm.autodiff.tape import Node, Tape
from pymoo_vmm.autodiff.values import (
    Traced,
    UntraceableError,
    leaves,
    lift,
    node_of,
    plain,
    value_of,
)
from pymoo_vmm.outputs import Layout, Pass

__all__ = ["Address", "Memory", "Tracer"]

# After this many searches that did not find a kept value, it is taken to be out of reach.
_MISSES = 8


@dataclass
class Tracer:
    """Runs `call(problem, x)` on traced values, and differentiates the rows it gives no slope."""

    call: Callable[[Any, Any], dict[str, Any]]
    problem: Any
    layout: Layout
    memory: Memory

    def trace(
        self, x: Array, notes: Notes, record: bool = False, address: Address | None = None
    ) -> Pass:
        """Trace a point or a batch. With `record`, judge the call, and hang it at the address."""
        tape = Tape(x, notes, stand_in, Reads() if record else None)
        holders = [self.problem]
        try:
            result = self._run(tape, record, address)
            for column in result.extras.values():
                if column.dtype.kind == "O":
                    column[...] = np.frompyfunc(unfiltered, 1, 1)(column)
                    holders.extend(column.flat)
            return result
        finally:
            tape.close()
            # The tape outlives this name only if the problem has kept a traced value.
            kept = weakref.ref(tape)
            del tape
            if kept() is not None:
                self._clear(holders, kept)

    def _clear(self, holders: list[Any], kept: Callable[[], Any]) -> None:
        memory = self.memory
        leftovers.clear([*holders, *memory.holders], _finished)
        if kept() is not None and memory.misses < _MISSES:
            found = leftovers.clear(leftovers.reachable(self.problem), _finished)
            memory.holders = found or memory.holders
            memory.misses += kept() is not None

    def _run(self, tape: Tape, record: bool, address: Address | None) -> Pass:
        x, layout = tape.point, self.layout
        with tape.exits:
            tape.exits.callback(flush, tape)
            torch_bridge.attach(tape)
            out = self.call(
                rebind(tape, self.problem), TracedArray(tape, x.copy(), Node(tape, x.shape))
            )
            out.update({k: torch_bridge.adopted(tape, out[k]) for k in layout.rows if k in out})
        result = layout.read(plain(out), x.shape[:-1], slopes=True)
        result.uses_torch = tape.precision > 0
        result.precision = max(result.precision, tape.precision)
        result.paths = np.full(len(result.values), tape.digest())
        outputs: list[Output] = []
        try:
            with np.errstate(all="ignore"):
                for name, rows in layout.rows.items():
                    outputs += [] if name in result.given else _outputs(tape, out[name], rows)
                if tape.live:
                    jacobian, result.weight = differentiate(
                        tape, outputs, layout.n_rows, self.problem
                    )
                    result.complete(jacobian, layout)
        except Exception as error:
            tape.loss = tape.loss or blame(f"a derivative rule failed ({error})", error)
        result.loss, result.printed = tape.loss, tape.printed
        if record:
            if any(column.dtype.hasobject for column in result.extras.values()):
                tape.taint()  # only a call can make such outputs
            self.memory.judge(tape.reads)
            self.memory.keep(_recording(tape, out, result, outputs), address)
        return result


def _finished(item: Any) -> Any:
    """Return the plain value of what a trace has left. An open tape belongs to another thread."""
    if isinstance(item, Traced):
        return item._value if item._tape.closed else item
    if type(item) is np.ndarray and (found := leaves(item)) and found[0]._tape.closed:
        return plain(item)
    return unfiltered(item) if is_spent(item) else item


def _outputs(tape: Tape, block: Any, rows: slice) -> list[Output]:
    """Find the nodes of F, G or H. Separate columns stay apart, as each needs only its own row."""
    batch, width = tape.point.shape[:-1], rows.stop - rows.start
    if type(block) is list or (type(block) is tuple and not batch):
        block = [entry if isinstance(entry, Traced) else lift(tape, entry) for entry in block]
        if len(block) == width and all(np.shape(value_of(entry)) == batch for entry in block):
            nodes = enumerate(map(node_of, block), rows.start)
            return [(node, row, 1) for row, node in nodes if node is not None]
        if batch:
            block = np.column_stack(block)
    node = node_of(lift(tape, block))
    return [] if node is None else [(node, rows.start, width)]


def _recording(tape: Tape, out: Any, result: Pass, outputs: list[Output]) -> Recording | None:
    if tape.reads is None:
        result = replace(result, extras={})
    extras = {k: node_of(lift(tape, out[k])) if leaves(out[k]) else None for k in result.extras}
    if tape.steps is None or tape.loss or tape.notes.doubt or result.given:
        return None
    try:
        return Recording(tape, result, outputs, extras)
    except UntraceableError:
        return None
