"""Look up what a traced call reads from outside: each thing, or what stands for it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.handlers import watching
from pymoo_vmm.autodiff.tape import Tape

_ATOMS = {float, int, bool, str, type(None), np.float64}


def rebind(tape: Tape, item: Any) -> Any:
    """Return what stands for `item` during a trace, the same each time."""
    if type(item) in _ATOMS:
        return item
    if id(item) not in tape.copies:
        if tape.closed or (stand_in := tape.stand_in(tape, item)) is item:
            return item
        tape.copies[id(item)] = item, stand_in  # remembered, so that `is` keeps its meaning
    return tape.copies[id(item)][1]


def flush(tape: Tape) -> None:
    """Pass on assignments to global names, which Python makes without telling the filter."""
    for names in tape.writers:
        names.flush()


def fetch(tape: Tape, get: Callable[[Any, Any], Any], holder: Any, key: Any) -> Any:
    """Fetch something from outside the call, through the filter."""
    if tape.writers:
        flush(tape)
    item = get(holder, key)
    stand_in = rebind(tape, item)
    if tape.reads is not None and not tape.reads.note(get, holder, key, stand_in is not item):
        tape.taint()
    return stand_in


def entry_of(tape: Tape, item: Any) -> Any:
    """Filter and judge an entry of a container that holds code."""
    return fetch(tape, lambda holder, key: holder, item, None)


def watch(tape: Tape) -> None:
    """Watch the rest of the call, as it may catch an error of the trace."""
    if not tape.watched:
        tape.watched = True
        tape.exits.enter_context(watching(tape.notes))


def argument(tape: Tape, item: Any) -> Any:
    """Filter a value that a function brings along. Data stays as it is, for others may share it."""
    if type(item) is not np.ndarray:
        return entry_of(tape, item)
    entry_of(tape, [item])  # in a list it is judged, and not swapped
    return item
