"""The source "jax": problems written in jax.numpy, differentiated by JAX."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import Notes, finishing
from pymoo_vmm.autodiff.interception import leftovers
from pymoo_vmm.autodiff.interception.handlers import watch
from pymoo_vmm.autodiff.interception.interpreter import summary
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.outputs import Layout, Pass, on_bounds


def _double_precision() -> AbstractContextManager[Any]:
    """Switch JAX to float64, for this thread and this block only."""
    import jax

    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax import experimental

    return experimental.enable_x64()


def _primal(item: Any) -> Any:
    import jax

    return getattr(item, "primal", item) if issubclass(type(item), jax.core.Tracer) else item


def trace(
    call: Callable[[Any, Any], dict[str, Any]],
    problem: Any,
    x: Array,
    layout: Layout,
    notes: Notes,
    double: bool,
) -> Pass:
    """Run `call(problem, x)` under jax.vjp, and pull back one objective or constraint at a time."""
    import jax
    import jax.numpy as jnp

    batch = x.shape[:-1]
    leaves: list[Any] = []
    structure: Any = None
    tape = Tape(x, notes, lambda tape, item: item)  # only to watch for handlers
    reach = leftovers.reachable(problem)
    handles = any(type(f) is FunctionType and summary(f.__code__).handles for f in reach)

    def function(point: Any) -> Any:
        nonlocal leaves, structure
        if handles:
            watch(tape)
        out = call(problem, point)
        tape.leave()
        leaves, structure = jax.tree.flatten(out)
        blocks = [
            jnp.column_stack(out[name]) if batch and type(out[name]) is list else out[name]
            for name in layout.rows
        ]
        joined = jnp.concatenate([jnp.asarray(b).reshape(*batch, -1) for b in blocks], axis=-1)
        return joined, {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def finish() -> None:
        tape.leave()
        leftovers.clear(leftovers.reachable(problem), _primal)

    with _double_precision() if double else nullcontext():
        forward = partial(jax.vjp, function, jnp.asarray(x), has_aux=True)
        joined, pull, arrays = finishing(forward, finish)
        out = jax.tree.unflatten(structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
        result = layout.read(out, batch, slopes=True)
        jacobian = np.empty((len(result.values), layout.n_rows, layout.n_var))
        for row, unit in enumerate(np.eye(layout.n_rows, dtype=joined.dtype)):
            jacobian[:, row] = pull(jnp.asarray(np.broadcast_to(unit, joined.shape)))[0]
    # A guard such as `where(x > 0, ...)` hides a variable on its bound: ask for the slope inside.
    hidden = on_bounds(problem, x) & ~jacobian.any(axis=1)
    jacobian.swapaxes(0, 1)[:, hidden] = np.nan
    result.complete(jacobian, layout)
    return result
