"""Replace the traced values that a problem kept, in attributes or logs, by plain ones."""

from collections.abc import Callable
from typing import Any

from pymoo_vmm.derivatives.blame import is_library

_DEPTH = 4
# Logs grow at their end, so the search goes backwards and stops after this many plain entries.
_PATIENCE = 64


def clear(problem: Any, plain: Callable[[Any], Any]) -> None:
    """Apply `plain`, which returns other things as they are, to what the problem holds."""
    _visit(problem, plain, _DEPTH + 1)


def _visit(item: Any, plain: Callable[[Any], Any], depth: int) -> tuple[Any, bool]:
    """Return what replaces the item, and whether it held anything traced."""
    kind = type(item)
    if (swapped := plain(item)) is not item:
        return swapped, True
    if not depth:
        return item, False
    if kind is tuple:
        entries, found = _visit(list(item), plain, depth)
        return tuple(entries) if found else item, found
    if kind is list or isinstance(item, dict):
        holder = item
    elif is_library(kind.__module__):
        return item, False
    else:
        holder = getattr(item, "__dict__", {})
    found, idle = False, 0
    for key in reversed(range(len(holder)) if kind is list else list(holder)):
        entry, hit = _visit(holder[key], plain, depth - 1)
        if hit:
            holder[key] = entry
        found, idle = found or hit, 0 if hit else idle + 1
        if idle > _PATIENCE:
            break
    return item, found
