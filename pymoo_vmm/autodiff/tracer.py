"""One traced call of a problem, from its input to its Jacobian: on our tape, or by JAX."""

import weakref
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import Notes, finishing, located
from pymoo_vmm.autodiff.interception import leftovers
from pymoo_vmm.autodiff.interception.arrays import TracedArray
from pymoo_vmm.autodiff.interception.handlers import watch
from pymoo_vmm.autodiff.interception.interpreter import summary
from pymoo_vmm.autodiff.interception.proxies import Proxy, flush, pair, unproxied
from pymoo_vmm.autodiff.interception.rebinding import follow_tensors, stand_in
from pymoo_vmm.autodiff.jacobian import Output, differentiate, on_bounds
from pymoo_vmm.autodiff.replay import Memory
from pymoo_vmm.autodiff.rules.basic import lift
from pymoo_vmm.autodiff.tape import Node, Tape
from pymoo_vmm.autodiff.values import Traced, holds_objects, node_of, plain, value_of
from pymoo_vmm.outputs import Layout, Pass

# After this many searches that did not find a kept value, it is taken to be out of reach.
_MISSES = 8


@dataclass
class Tracer:
    """Runs `call(problem, x)` on traced values, and differentiates the rows that lack a dF."""

    call: Callable[[Problem, Any], dict[str, Any]]
    problem: Problem
    layout: Layout
    memory: Memory
    notes: Notes

    def trace(self, x: Array, record: bool = False) -> Pass:
        """Trace a point or a batch. With `record`, the memory keeps the trace for replays."""
        tapes = [Tape(x, self.notes, stand_in, record)]
        holders, kept, memory = [self.problem], weakref.ref(tapes[0]), self.memory

        def finish() -> None:
            if tapes:
                tapes[0].close()
                tapes.clear()
            if kept() is not None:  # the tape lives on only if the problem has kept a traced value
                leftovers.clear([*holders, *memory.holders], _finished)
            if kept() is not None and memory.misses < _MISSES:
                found = leftovers.clear(leftovers.reachable(self.problem), _finished)
                memory.holders = found or memory.holders
                memory.misses += kept() is not None

        return finishing(lambda: self._run(tapes[0], holders, record), finish)

    def _run(self, tape: Tape, holders: list[object], record: bool) -> Pass:
        x, layout = tape.point, self.layout
        tape.exits.append(partial(flush, tape))
        follow_tensors(tape)
        out = self.call(tape.rebind(self.problem), TracedArray(tape, x.copy(), Node(tape, x.shape)))
        out.update({name: tape.adopted(out[name]) for name in layout.rows if name in out})
        tape.leave()
        result = layout.read(plain(out), x.shape[:-1], derivatives=True)
        result.uses_torch = tape.precision > 0
        result.precision = max(result.precision, tape.precision)
        result.paths = np.full(len(result.values), tape.digest())
        outputs: list[Output] = []
        try:
            with np.errstate(all="ignore"):
                for name, rows in layout.rows.items():
                    outputs += [] if name in result.given else _outputs(tape, out[name], rows)
                if tape.live:
                    found, result.weight = differentiate(tape, outputs, layout.n_rows, self.problem)
                    result.complete(found, layout)
        except Exception as error:
            tape.failure = tape.failure or located(f"a derivative rule failed ({error})", error)
        result.failure, result.printed = tape.failure, tape.printed
        for column in result.extras.values():
            if column.dtype.kind == "O":
                column[...] = np.frompyfunc(unproxied, 1, 1)(column)
                holders.extend(column.flat)
        if tape.failure or self.notes.doubt or result.given:
            tape.steps = None
        if record:
            self.memory.keep(tape, result, outputs)
        return result

    def by_jax(self, x: Array, double: bool) -> Pass:
        """Trace with jax.vjp, in float64 if `double`, and pull back one row at a time."""
        import jax
        import jax.experimental
        import jax.numpy as jnp

        batch, layout, problem = x.shape[:-1], self.layout, self.problem
        tape, flat = Tape(x, self.notes), list[Any]()  # the tape only watches for handlers
        reach = leftovers.reachable(problem)
        handles = any(type(f) is FunctionType and summary(f.__code__).handles for f in reach)

        def function(point: Any) -> Any:
            if handles:
                watch(tape)
            out = self.call(problem, point)
            tape.leave()
            flat[:] = jax.tree.flatten(out)
            blocks = [
                jnp.column_stack(out[name]) if batch and type(out[name]) is list else out[name]
                for name in layout.rows
            ]
            joined = jnp.concatenate([jnp.asarray(b).reshape(*batch, -1) for b in blocks], axis=-1)
            return joined, {i: a for i, a in enumerate(flat[0]) if isinstance(a, jax.Array)}

        def primal(item: object) -> object:
            is_traced = issubclass(type(item), jax.core.Tracer)
            return getattr(item, "primal", item) if is_traced else item

        def finish() -> None:
            tape.leave()
            leftovers.clear(leftovers.reachable(problem), primal)

        # This switch holds for one thread and one block. Older releases have it elsewhere.
        in_double = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
        with in_double(True) if double else nullcontext():
            forward = partial(jax.vjp, function, jnp.asarray(x), has_aux=True)
            joined, pull, arrays = finishing(forward, finish)
            out = jax.tree.unflatten(flat[1], [arrays.get(i, a) for i, a in enumerate(flat[0])])
            result = layout.read(out, batch, derivatives=True)
            jacobian = np.empty((len(result.values), layout.n_rows, layout.n_var))
            for row, unit in enumerate(np.eye(layout.n_rows, dtype=joined.dtype)):
                jacobian[:, row] = pull(jnp.asarray(np.broadcast_to(unit, joined.shape)))[0]
        # A guard such as `where(x > 0, ...)` hides a variable on its bound: ask again from inside.
        jacobian.swapaxes(0, 1)[:, on_bounds(problem, x) & ~jacobian.any(axis=1)] = np.nan
        result.complete(jacobian, layout)
        return result


def _finished(item: Any) -> object:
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
