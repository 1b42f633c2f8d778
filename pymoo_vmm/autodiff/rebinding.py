"""Run the user's code with constructors and functions that accept traced values.

NumPy lets other array types take over `np.sum(x)`, but not `np.array(x)` or an assignment into
`np.zeros(n)`, and `math` and `float` let them take over nothing. So a function is run as a
temporary copy, with the same code, whose global names are looked up through a filter that swaps
those. NumPy, the user's modules and the problem are not changed. Code that the filter does not
reach runs as it is.
"""

from functools import lru_cache, partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.autodiff import library, scalers, tables, torch_bridge
from pymoo_vmm.autodiff.blame import is_library
from pymoo_vmm.autodiff.copies import copy_function
from pymoo_vmm.autodiff.filters import (
    FILTERS,
    Filtered,
    FilteredContainer,
    FilteredModule,
)
from pymoo_vmm.autodiff.lookups import argument, entry_of, rebind, watch
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import Traced, is_table, wrap

_CALLABLES = (FunctionType, type(len), library.DISPATCHER)
# Special methods that a filter passes on, or that computing does not use.
_PASSED = "init post_init call eq hash repr str setattr delattr replace getstate setstate"
_HARMLESS = {f"__{name}__" for name in _PASSED.split()}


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
        return Filtered(tape, item)
    if kind in FILTERS or issubclass(kind, Traced):
        return item
    named = kind in _CALLABLES or issubclass(kind, type)
    module = item.__name__ if issubclass(kind, ModuleType) else (item if named else kind).__module__
    package = (module or "").partition(".")[0]
    if torch_bridge.is_open(item):
        torch_bridge.attach(tape)
        tape.taint()
        return Filtered(tape, item)
    if kind is MethodType and torch_bridge.is_network(item.__self__):
        return partial(torch_bridge.call_method, tape, rebind, item.__self__, item)
    if scalers.is_scaler(item):
        tape.taint()
        return Filtered(tape, item)
    if kind is MethodType and scalers.is_scaler(item.__self__):
        return scalers.stand_in(tape, item)
    if package == "torch":
        tape.taint()
        return torch_bridge.stand_in(tape, item)
    if kind in _CALLABLES:
        if (swapped := library.stand_in(tape, item)) is not item:
            return torch_bridge.adopting(tape, swapped)
        is_open = kind is FunctionType and (package == "numpy" or not is_library(package))
        return copy_function(tape, item, package != "numpy") if is_open else item
    if kind is MethodType:
        function = rebind(tape, item.__func__)
        if function is item.__func__:
            return item
        owner = rebind(tape, item.__self__)
        if type(owner) not in FILTERS:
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
        return (
            tuple(entry_of(tape, e) for e in item)
            if kind is tuple
            else FilteredContainer(tape, item)
        )
    if module == "pymoo.gradient.toolbox" or (kind is ModuleType and package in library.NAMESPACES):
        return FilteredModule(tape, item)
    if kind is ModuleType:
        return item if is_library(package) else Filtered(tape, item)
    if item is np.r_ or item is np.c_:
        return library.Joiner(tape, item)
    if package == "pandas" and is_table(item):
        return tables.labelled(tape, item)
    if isinstance(item, type) and not is_library(package):
        kind = item  # for static methods, and calls such as Parent._evaluate(self, ...)
    if _is_filtered(kind):
        return Filtered(tape, item)
    if _hides_handlers(kind) or hasattr(item, "__wrapped__"):
        watch(tape)
    return item


def _has_code(tape: Tape, item: Any) -> bool:
    is_data = type(item) in (list, tuple, dict, np.ndarray) or is_table(item)
    return not is_data and rebind(tape, item) is not item


def _methods(kind: Any) -> dict[str, Any]:
    found = {name: v for base in kind.__mro__[-2::-1] for name, v in vars(base).items()}
    code = (FunctionType, staticmethod, classmethod, property)
    return {name: v for name, v in found.items() if type(v) in code}


@lru_cache(maxsize=1024)
def _is_filtered(kind: Any) -> bool:
    """Tell whether a filter can stand for the instances of a class."""
    if issubclass(kind, Problem):
        return True
    if kind.__module__.startswith("scipy.sparse") and hasattr(kind, "tocsr"):
        return True
    if any(is_library(base.__module__) and base.__name__ != "ABC" for base in kind.__mro__[:-1]):
        return False
    methods = _methods(kind).keys()
    special = {name for name in methods if name.startswith("__")} - _HARMLESS
    return bool(methods - _HARMLESS - special or "__call__" in methods) and not special


@lru_cache(maxsize=1024)
def _hides_handlers(kind: Any) -> bool:
    """Tell whether an object that the filter lets through has code of the user's."""
    return not is_library(kind.__module__) and bool(_methods(kind).keys() - _HARMLESS)
