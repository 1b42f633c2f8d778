"""Replace the traced values that a problem kept, in attributes or logs, by plain ones.

The search meets anybody's objects, which may raise or load something on any attribute. So it reads
them only through `type` and the built-in containers' own methods, which run none of their code.
"""

import gc
import sys
import types
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count, islice
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from pymoo_vmm.autodiff.failures import is_library, is_users

Replace = Callable[[Any], Any]
# A key, what is held under it, and what assigns to it.
Entry = tuple[Any, Any, Callable[[Any, Any], None]]

_DEPTH = 5
# Logs grow at their end, so the search goes backwards and stops after this many plain entries.
_PATIENCE = 64
# The most objects that the search for logs looks at. The nearest come first.
_REACH = 2000
_ATOMS = (float, int, str)
_BOUND = (types.MethodType, types.BuiltinMethodType, staticmethod, classmethod, partial, property)
_bases, _names_in = (vars(type)[name].__get__ for name in ("__mro__", "__dict__"))


def clear(holders: Iterable[Any], plain: Replace) -> list[Any]:
    """Apply `plain`, which returns other things as they are. Return the holders that it changed."""
    seen: dict[int, Any] = {}
    return [holder for holder in holders if _visit(holder, plain, _DEPTH, seen)[1]]


def reachable(problem: Any) -> Iterator[Any]:
    """Yield what the problem's code can reach by name: attributes, closures and globals."""
    waiting, seen = deque([problem]), {id(problem): problem}
    while waiting:
        yield (item := waiting.popleft())
        with suppress(Exception):  # another thread may change it meanwhile
            for child in _children(item):
                if id(child) not in seen and not issubclass(type(child), _ATOMS):
                    seen[id(child)] = child
                    waiting.extend([child] if len(seen) <= _REACH else [])


def _is_namespace(item: Any) -> bool:
    return type(item) is dict and "__name__" in item and "__builtins__" in item


def _names(code: CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _children(item: Any) -> Iterable[Any]:
    kind = type(item)
    if kind is FunctionType:
        if not is_users(item.__globals__.get("__name__")):
            return item.__closure__ or ()  # a decorator's
        names = sorted(_names(item.__code__))
        modules = [item.__globals__.get(name, sys.modules.get(name)) for name in names]
        spaces = [vars(m) for m in modules if type(m) is ModuleType and is_users(m.__name__)]
        spaces.append(item.__globals__)
        named = [space[name] for space in spaces for name in names if name in space]
        return [*named, *spaces, *(item.__closure__ or ()), item.__defaults__, vars(item)]
    if issubclass(kind, _BOUND):
        return gc.get_referents(item)
    entries = () if _is_namespace(item) else islice(_entries(item), _PATIENCE)
    return [*_bases(item if issubclass(kind, type) else kind), *(entry[1] for entry in entries)]


def _entries(item: Any) -> Iterator[Entry]:
    """Yield what an object holds, the latest first."""
    kind: Any = type(item)
    module = _names_in(item if issubclass(kind, type) else kind).get("__module__")
    is_own = type(module) is str and not is_library(module)
    if issubclass(kind, dict):
        pairs = list(islice(reversed(dict.items(item)), _REACH))
        yield from ((*pair, partial(dict.__setitem__, item)) for pair in pairs)
    elif issubclass(kind, list | deque | tuple):
        base: Any = next(base for base in (list, deque, tuple) if issubclass(kind, base))
        entries = base.__iter__(item) if base is tuple else base.__reversed__(item)
        for place, entry in zip(count(-1, -1), entries, strict=False):
            yield place, entry, lambda place, new: base.__setitem__(item, place, new)
    elif kind is types.CellType:
        yield from (("cell_contents", v, partial(setattr, item)) for v in gc.get_referents(item))
    elif issubclass(kind, type):
        pairs = list(_names_in(item).items()) if is_own and is_users(module) else []
        yield from ((*pair, partial(type.__setattr__, item)) for pair in pairs)
    elif is_own or kind is SimpleNamespace:
        for name, field in [pair for base in _bases(kind) for pair in _names_in(base).items()]:
            is_slot = type(field) is types.MemberDescriptorType
            if name == "__dict__" and (is_slot or type(field) is types.GetSetDescriptorType):
                yield from _entries(field.__get__(item))
            elif is_slot:
                with suppress(AttributeError):  # an empty one
                    yield item, field.__get__(item), field.__set__


def _clear_keys(item: Any, plain: Replace) -> bool:
    """Replace the keys of a cache or the members of a set, keeping their order."""
    base: Any = next(base for base in (set, OrderedDict, dict) if issubclass(type(item), base))
    if base is set:  # all or none, as the order of a set depends on the hash seed
        latest: Any = set.copy(item) if set.__len__(item) <= _REACH else ()
    else:
        latest = islice(dict.__reversed__(item), _PATIENCE)
    if all(_visit(key, plain, 1, {})[0] is key for key in latest):
        return False
    keys = [_visit(key, plain, 1, {})[0] for key in base.__iter__(item)]
    cleared = keys if base is set else list(zip(keys, base.values(item), strict=True))
    base.clear(item)
    base.update(item, cleared)
    return True


def _visit(item: Any, plain: Replace, depth: int, seen: dict[int, Any]) -> tuple[Any, bool]:
    """Return what replaces the item, and whether it held anything traced."""
    kind, found, idle = type(item), False, 0
    if issubclass(kind, _ATOMS):
        return item, False
    with suppress(Exception):  # a value that stays behind acts as a plain one
        if (swapped := plain(item)) is not item:
            return swapped, True
        if issubclass(kind, tuple) and depth:
            entries, found = _visit(list(tuple.__iter__(item)), plain, depth, seen)
            return tuple.__new__(kind, entries) if found else item, found
        if not depth or seen.get(id(item), (0,))[0] >= depth:
            return item, False
        seen[id(item)] = depth, item
        # Of a module's names, only the values themselves are looked at.
        is_namespace = _is_namespace(item)
        is_log = issubclass(kind, list | deque | dict) and not is_namespace
        found = issubclass(kind, set | dict) and not is_namespace and _clear_keys(item, plain)
        for key, old, assign in _entries(item):
            entry, hit = _visit(old, plain, 0 if is_namespace else depth - 1, seen)
            if entry is not old:
                assign(key, entry)
            found, idle = found or hit, 0 if hit else idle + 1
            if is_log and idle > _PATIENCE:
                break
    return item, found
