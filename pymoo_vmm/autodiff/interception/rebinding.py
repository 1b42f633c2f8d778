"""Choose what stands for a module, a function or an object that the user's code reads.

A function gets a temporary copy, whose globals, closure and defaults give stand-ins in turn.
"""

import inspect
import operator
import sys
import threading
from abc import ABC
from functools import lru_cache, partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, Generic, Protocol

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.autodiff.failures import is_library
from pymoo_vmm.autodiff.interception import library
from pymoo_vmm.autodiff.interception.handlers import watch
from pymoo_vmm.autodiff.interception.interpreter import CALL, callers_role, implicit_super, summary
from pymoo_vmm.autodiff.interception.proxies import (
    ContainerProxy,
    ModuleProxy,
    Proxy,
    brought,
    flush,
    unproxied,
)
from pymoo_vmm.autodiff.rules import tables
from pymoo_vmm.autodiff.rules.scalars import BUILTINS, to_float
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import Traced, is_table, wrap

_CALLABLES = (FunctionType, type(len), library.DISPATCHER)
# The special methods by which Python's syntax or NumPy acts on an object, and which no proxy has.
_SYNTAX = """len iter next reversed bool int float complex round floor ceil trunc divmod enter exit
    get set getattr getattribute copy format fspath array array_ufunc array_function"""
_OPERATORS = [name[2:-2] for name in vars(operator) if name.startswith("__")]
_PROTOCOLS = {f"__{r}{name}__" for name in _OPERATORS + _SYNTAX.split() for r in ("", "r")}
_PROTOCOLS -= {"__eq__", "__ne__", "__call__"}


def follow_tensors(tape: Tape) -> None:
    """Follow PyTorch for the rest of the call. It is imported only once the user has done so."""
    if tape.tensors is None and tape.live and hasattr(sys.modules.get("torch"), "overrides"):
        from pymoo_vmm.autodiff.interception.tensors import Tensors

        Tensors(tape).start()


def stand_in(tape: Tape, item: Any) -> Any:
    """Choose what stands for an item during a trace. Most things stand for themselves."""
    kind: Any = type(item)
    if kind is np.ndarray:
        if item.dtype.kind != "f" or not tape.live:
            return item
        # What is computed from it, such as a copy, can then be filled with traced values.
        tape.borrowed[id(item)] = item
        return wrap(tape, item)
    if kind is np.ufunc:
        return Proxy(tape, item)
    if issubclass(kind, Proxy | Traced):
        return item
    named = kind in _CALLABLES or issubclass(kind, type)
    module = item.__name__ if issubclass(kind, ModuleType) else (item if named else kind).__module__
    package = (module or "").partition(".")[0]
    if package == "torch":
        follow_tensors(tape)
    if tape.tensors is not None and (swapped := tape.tensors.swap(item)) is not item:
        return swapped
    if library.is_scaler(type(item.__self__) if kind is MethodType else kind):
        return library.scaling(tape, item) if kind is MethodType else Proxy(tape, item)
    if package == "torch":
        return item
    if kind in _CALLABLES:
        if (swapped := library.swap(tape, item)) is not item:
            return library.adopting(tape, swapped)
        is_open = kind is FunctionType and (package == "numpy" or not is_library(package))
        return _copy(tape, item, package != "numpy") if is_open else item
    if kind is MethodType:
        function = tape.rebind(item.__func__)
        is_copied = function is not item.__func__
        return MethodType(function, tape.rebind(item.__self__)) if is_copied else item
    if kind is partial:
        keywords = {key: brought(tape, value) for key, value in item.keywords.items()}
        return partial(tape.rebind(item.func), *map(partial(brought, tape), item.args), **keywords)
    if kind in (list, tuple, dict):
        first = next(iter(item.values() if kind is dict else item), None)
        is_data = type(first) in (list, tuple, dict, np.ndarray) or is_table(first)
        if is_data or tape.rebind(first) is first:
            return item
        return tuple(map(tape.rebind, item)) if kind is tuple else ContainerProxy(tape, item)
    if module == "pymoo.gradient.toolbox" or (kind is ModuleType and package in library.NAMESPACES):
        return ModuleProxy(tape, item)
    if kind is ModuleType:
        return item if is_library(package) else Proxy(tape, item)
    if item is np.r_ or item is np.c_:
        return library.Joiner(tape, item)
    if package == "pandas" and is_table(item):
        return tables.labelled(tape, item)
    if issubclass(kind, type) and not is_library(package):
        kind = item  # for static methods, and calls such as Parent._evaluate(self, ...)
    if _is_proxied(kind):
        return Proxy(tape, item)
    # Code of the user's that no proxy reaches may have handlers.
    wraps = callable(item) and inspect.getattr_static(item, "__wrapped__", None) is not None
    if wraps or (not is_library(kind.__module__) and _methods(kind)):
        watch(tape)
    return item


@lru_cache(maxsize=1024)
def _is_proxied(kind: Any) -> bool:
    """Tell whether a proxy can stand for the instances of a class."""
    if issubclass(kind, Problem):
        return True
    if kind.__module__.startswith("scipy.sparse") and hasattr(kind, "tocsr"):
        return True
    bases = [base for base in kind.__mro__ if base not in (object, ABC, Generic, Protocol)]
    if any(is_library(base.__module__) for base in bases):
        return False
    return bool(_methods(kind)) and not _methods(kind) & _PROTOCOLS


@lru_cache(maxsize=1024)
def _methods(kind: type) -> set[str]:
    """Name the methods and properties of a class with which code computes."""
    found = {name: v for base in kind.__mro__[-2::-1] for name, v in vars(base).items()}
    code = (FunctionType, staticmethod, classmethod, property)
    names = [name for name, v in found.items() if type(v) in code]
    return {n for n in names if n[:2] != "__" or n in _PROTOCOLS or n == "__call__"}


def _copy(tape: Tape, function: Any, users: bool) -> Any:
    """Return a function with the same code. The `users` get more stand-ins than NumPy does."""
    known = summary(function.__code__)
    # A lock must not be released before the assignment that it guards has been passed on.
    racy = known.handles and threading.current_thread() is not threading.main_thread()
    copyable = known.copyable and not (known.stored_globals and racy)
    if users and (known.handles or not copyable):
        watch(tape)
    if not copyable:
        return function
    tape.copies[id(function)] = function, function  # ends the recursion of a recursive closure
    names = _Globals(tape, function, users)
    free = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    cells = tuple(
        _cell(tape, cell, name in known.stored_cells) if users and name != "__class__" else cell
        for name, cell in free
    )
    defaults = [function.__defaults__, function.__kwdefaults__]
    if users and any(defaults):
        defaults[0] = tuple(brought(tape, value) for value in defaults[0] or ())
        defaults[1] = {name: brought(tape, value) for name, value in (defaults[1] or {}).items()}
    copy = FunctionType(function.__code__, names, function.__name__, defaults[0], cells)
    copy.__kwdefaults__, copy.__dict__ = defaults[1], function.__dict__
    return copy


def _cell(tape: Tape, cell: CellType, assigned: bool) -> CellType:
    """Return a cell with a stand-in, unless some function assigns to the variable."""
    if id(cell) in tape.copies:
        known = tape.copies[id(cell)][1]
        if assigned and known is not cell:
            tape.notes.suspect("its values change when functions that share a variable are traced")
        return cell if assigned else known
    try:
        content = cell.cell_contents
    except ValueError:
        return cell
    swapped = content if assigned else brought(tape, content)
    tape.copies[id(cell)] = cell, cell if swapped is content else CellType(swapped)
    return tape.copies[id(cell)][1]


class _Globals(dict[str, Any]):
    """The globals of a function, fetched as they are read."""

    def __init__(self, tape: Tape, function: Any, users: bool) -> None:
        self.tape, self.users = tape, users
        self.names, self.builtins = function.__globals__, function.__builtins__
        for key in ("__name__", "__package__", "__file__"):
            if key in self.names:
                self[key] = self.names[key]
        known = summary(function.__code__)
        self.stored = known.stored_globals
        if self.stored:
            tape.writers.append(self)
        if known.imports and users:
            self["__builtins__"] = self.builtins | {"__import__": self._import}

    def _import(self, *args: Any, **kwargs: Any) -> Any:
        return self.tape.rebind(self.builtins["__import__"](*args, **kwargs))

    def flush(self) -> None:
        for name in filter(self.__contains__, self.stored):
            self.names[name] = unproxied(self.pop(name))

    def __missing__(self, name: str) -> Any:
        tape = self.tape
        if not self.users:
            return tape.rebind(self.names[name])
        flush(tape)
        if name in self.names:
            return tape.rebind(self.names[name])
        if name in _CALLED and not tape.closed and (name == "super" or callers_role() == CALL):
            return partial(_CALLED[name], tape)
        return self.builtins[name]


def _super(tape: Tape, *args: Any) -> Any:
    return Proxy(tape, super(*map(unproxied, args or implicit_super())))


def _type(tape: Tape, item: Any, *rest: Any) -> Any:
    if rest:
        return type(item, *rest)
    return item.__class__ if isinstance(item, Traced) else tape.rebind(type(unproxied(item)))


def _map(tape: Tape, function: Any, *iterables: Any, **options: Any) -> Any:
    return map(partial(to_float, tape) if function is float else function, *iterables, **options)


_CALLED: dict[str, Any] = BUILTINS | {"super": _super, "type": _type, "map": _map}
