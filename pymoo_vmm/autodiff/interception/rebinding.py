"""Choose what stands for a module, a function or an object that the user's code reads."""

import inspect
import sys
from abc import ABC
from functools import lru_cache, partial
from types import FunctionType, MethodType, ModuleType
from typing import Any, Generic, Protocol

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.autodiff.failures import is_library
from pymoo_vmm.autodiff.interception import library
from pymoo_vmm.autodiff.interception.copies import copy_function
from pymoo_vmm.autodiff.interception.handlers import watch
from pymoo_vmm.autodiff.interception.proxies import (
    ContainerProxy,
    ModuleProxy,
    Proxy,
    argument,
    entry_of,
)
from pymoo_vmm.autodiff.purity import PROTOCOLS, methods
from pymoo_vmm.autodiff.rules import tables
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import Traced, is_table, wrap

_CALLABLES = (FunctionType, type(len), library.DISPATCHER)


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
        tape.taint()
        follow_tensors(tape)
    if tape.tensors is not None and (swapped := tape.tensors.swap(item)) is not item:
        return swapped
    if library.is_scaler(type(item.__self__) if kind is MethodType else kind):
        tape.taint()
        return library.scaling(tape, item) if kind is MethodType else Proxy(tape, item)
    if package == "torch":
        return item
    if kind in _CALLABLES:
        if (swapped := library.swap(tape, item)) is not item:
            return library.adopting(tape, swapped)
        is_open = kind is FunctionType and (package == "numpy" or not is_library(package))
        return copy_function(tape, item, package != "numpy") if is_open else item
    if kind is MethodType:
        function = tape.rebind(item.__func__)
        if function is item.__func__:
            return item
        owner = tape.rebind(item.__self__)
        if not issubclass(type(owner), Proxy):
            tape.taint()
        return MethodType(function, owner)
    if kind is partial:
        keywords = {key: argument(tape, value) for key, value in item.keywords.items()}
        return partial(
            entry_of(tape, item.func), *map(partial(argument, tape), item.args), **keywords
        )
    if kind in (list, tuple, dict):
        first = next(iter(item.values() if kind is dict else item), None)
        if not _has_code(tape, first):
            return item
        if kind is tuple:
            return tuple(entry_of(tape, entry) for entry in item)
        return ContainerProxy(tape, item)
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
    if wraps or (not is_library(kind.__module__) and methods(kind)):
        watch(tape)
    return item


def _has_code(tape: Tape, item: Any) -> bool:
    is_data = type(item) in (list, tuple, dict, np.ndarray) or is_table(item)
    return not is_data and tape.rebind(item) is not item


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
    return bool(methods(kind)) and not methods(kind) & PROTOCOLS
