"""The source "autograd": one traced call of a problem, from its input to its Jacobian."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import Notes, UntraceableError, finishing, located
from pymoo_vmm.autodiff.interception import leftovers
from pymoo_vmm.autodiff.interception.arrays import TracedArray
from pymoo_vmm.autodiff.interception.proxies import Proxy, flush, pair, unproxied
from pymoo_vmm.autodiff.interception.rebinding import follow_tensors, stand_in
from pymoo_vmm.autodiff.jacobian import Output, differentiate
from pymoo_vmm.autodiff.purity import Reads
from pymoo_vmm.autodiff.replay.memory import Address, Memory
from pymoo_vmm.autodiff.replay.recording import Recording
from pymoo_vmm.autodiff.rules.basic import lift
from pymoo_vmm.autodiff.tape import Node, Tape
from pymoo_vmm.autodiff.values import Traced, holds_objects, leaves, node_of, plain, value_of
from pymoo_vmm.outputs import Layout, Pass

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
        tapes = [Tape(x, notes, stand_in, Reads() if record else None)]
        holders, kept = [self.problem], weakref.ref(tapes[0])

        def finish() -> None:
            if tapes:
                tapes[0].close()
                tapes.clear()
            if kept() is not None:  # the tape lives on only if the problem has kept a traced value
                self._clear(holders, kept)

        return finishing(lambda: self._run(tapes[0], holders, record, address), finish)

    def _clear(self, holders: list[Any], kept: Callable[[], Tape | None]) -> None:
        memory = self.memory
        leftovers.clear([*holders, *memory.holders], _finished)
        if kept() is not None and memory.misses < _MISSES:
            found = leftovers.clear(leftovers.reachable(self.problem), _finished)
            memory.holders = found or memory.holders
            memory.misses += kept() is not None

    def _run(self, tape: Tape, holders: list[Any], record: bool, address: Address | None) -> Pass:
        x, layout = tape.point, self.layout
        tape.exits.append(partial(flush, tape))
        follow_tensors(tape)
        out = self.call(tape.rebind(self.problem), TracedArray(tape, x.copy(), Node(tape, x.shape)))
        out.update({name: tape.adopted(out[name]) for name in layout.rows if name in out})
        tape.leave()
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
            tape.failure = tape.failure or located(f"a derivative rule failed ({error})", error)
        result.loss, result.printed = tape.failure, tape.printed
        for column in result.extras.values():
            if column.dtype.kind == "O":
                tape.taint()  # only a call can make such outputs
                column[...] = np.frompyfunc(unproxied, 1, 1)(column)
                holders.extend(column.flat)
        if record:
            self.memory.judge(tape.reads)
            self.memory.keep(_recording(tape, out, result, outputs), address)
        return result


def _finished(item: Any) -> Any:
    """Return the plain value of what a trace has left. An open tape belongs to another thread."""
    kind = type(item)
    if issubclass(kind, Traced):
        return item._value if item._tape.closed else item
    if issubclass(kind, Proxy):
        return unproxied(item) if pair(item)[0].closed else item
    entries = item.flat if holds_objects(item) else ()
    first = next((entry for entry in entries if issubclass(type(entry), Traced)), None)
    return plain(item) if first is not None and first._tape.closed else item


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
    if tape.steps is None or tape.failure or tape.notes.doubt or result.given:
        return None
    try:
        return Recording(tape, result, outputs, extras)
    except UntraceableError:
        return None
