"""Replace the traced values that a problem kept, in attributes or logs, by plain ones."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from pymoo_vmm.autodiff.blame import is_library

_DEPTH = 5
# Logs grow at their end, so the search goes backwards and stops after this many plain entries.
_PATIENCE = 64
# The most objects that the search for logs looks at. The nearest come first.
_REACH = 2000


def clear(holders: Iterable[Any], plain: Callable[[Any], Any]) -> list[Any]:
    """Apply `plain`, which returns other things as they are. Return the holders that it changed."""
    seen: dict[int, Any] = {}
    return [holder for holder in holders if _visit(holder, plain, _DEPTH, seen)[1]]


def reachable(problem: Any) -> Iterator[Any]:
    """Yield what the problem's code can reach by name: attributes, closures and globals."""
    waiting, seen = deque([problem]), {id(problem): problem}
    while waiting:
        yield (item := waiting.popleft())
        for child in _children(item):
            if (
                id(child) not in seen
                and len(seen) < _REACH
                and type(child) not in (float, int, str)
            ):
                seen[id(child)] = child
                waiting.append(child)


def _is_users(module: str | None) -> bool:
    return not is_library(module or "") and not (module or "").startswith("pymoo.core")


def _is_namespace(item: Any) -> bool:
    return type(item) is dict and "__name__" in item and "__builtins__" in item


def _names(code: CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _children(item: Any) -> Iterable[Any]:
    kind = type(item)
    if kind is FunctionType:
        if not _is_users(item.__globals__.get("__name__")):
            return item.__closure__ or ()  # a decorator's
        names = sorted(_names(item.__code__))
        modules = [item.__globals__.get(name, sys.modules.get(name)) for name in names]
        spaces = [vars(m) for m in modules if type(m) is ModuleType and _is_users(m.__name__)]
        spaces.append(item.__globals__)
        named = [space[name] for space in spaces for name in names if name in space]
        return [*named, *spaces, *(item.__closure__ or ()), item.__defaults__, vars(item)]
    if kind in (MethodType, staticmethod, classmethod, type([].append)):
        return getattr(item, "__func__", None), getattr(item, "__self__", None)
    if kind is partial:
        return item.func, item.args, item.keywords
    if kind is property:
        return [item.fget]
    if _is_namespace(item):
        return ()
    bases = item.__bases__ if issubclass(kind, type) else [kind]
    return [*bases, *(entry for _, entry in islice(_entries(item)[0], _PATIENCE))]


def _entries(item: Any) -> tuple[Iterable[tuple[Any, Any]], Callable[[Any, Any], Any]]:
    """Return what an object holds, by key and the latest first, and the way to replace it."""
    kind = type(item)
    if issubclass(kind, list | deque):
        return ((i, item[i]) for i in reversed(range(len(item)))), item.__setitem__
    if issubclass(kind, dict):
        return list(islice(reversed(item.items()), _REACH)), item.__setitem__
    assign = partial(setattr if issubclass(kind, type) else object.__setattr__, item)
    if kind is tuple:
        return enumerate(item), assign
    if kind is CellType:
        try:
            return [("cell_contents", item.cell_contents)], assign
        except ValueError:
            return (), assign
    if issubclass(kind, type):
        return list(vars(item).items()) if _is_users(item.__module__) else (), assign
    if kind is SimpleNamespace or not is_library(kind.__module__):
        if type(fields := getattr(item, "__dict__", None)) is dict:
            return list(reversed(fields.items())), fields.__setitem__
        slots = getattr(kind, "__slots__", ())
        return [(name, getattr(item, name, None)) for name in slots], assign
    return (), assign


def _clear_keys(item: Any, plain: Callable[[Any], Any]) -> bool:
    """Replace the keys of a cache or the members of a set, keeping their order."""
    is_set = isinstance(item, set)
    latest = islice(item, _REACH) if is_set else islice(reversed(item), _PATIENCE)
    if not any(_visit(key, plain, 1, {})[0] is not key for key in latest):
        return False
    keys = [_visit(key, plain, 1, {})[0] for key in item]
    cleared = keys if is_set else dict(zip(keys, item.values(), strict=True))
    item.clear()
    item.update(cleared)
    return True


def _visit(
    item: Any, plain: Callable[[Any], Any], depth: int, seen: dict[int, Any]
) -> tuple[Any, bool]:
    """Return what replaces the item, and whether it held anything traced."""
    kind = type(item)
    if kind in (float, int, str):
        return item, False
    if (swapped := plain(item)) is not item:
        return swapped, True
    if issubclass(kind, tuple) and depth:
        entries, found = _visit(list(item), plain, depth, seen)
        return getattr(kind, "_make", tuple)(entries) if found else item, found
    if not depth or seen.get(id(item), (0,))[0] >= depth:
        return item, False
    seen[id(item)] = depth, item
    # Of a module's names, only the values themselves are looked at.
    is_namespace = _is_namespace(item)
    is_log = issubclass(kind, list | deque | dict) and not is_namespace
    found = issubclass(kind, set | dict) and not is_namespace and _clear_keys(item, plain)
    (pairs, assign), idle = _entries(item), 0
    for key, old in pairs:
        entry, hit = _visit(old, plain, 0 if is_namespace else depth - 1, seen)
        if entry is not old:
            assign(key, entry)
        found, idle = found or hit, 0 if hit else idle + 1
        if is_log and idle > _PATIENCE:
            break
    return item, found
