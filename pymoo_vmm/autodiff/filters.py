"""Proxies for modules, objects and containers, which filter what is read from them."""

import operator
import sys
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.autodiff import algebra, library, torch_bridge
from pymoo_vmm.autodiff.blame import is_library
from pymoo_vmm.autodiff.bytecode import is_calling
from pymoo_vmm.autodiff.dispatch import attempt
from pymoo_vmm.autodiff.lookups import entry_of, fetch, rebind
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import leaves, lift


def unfiltered(item: Any) -> Any:
    """Return the object behind a filter, and anything else as it is."""
    return object.__getattribute__(item, "_pair")[1] if type(item) in FILTERS else item


def is_spent(item: Any) -> bool:
    """Tell whether an item is the filter of a call that has ended."""
    return type(item) in FILTERS and object.__getattribute__(item, "_pair")[0].closed


def _construct(tape: Tape, kind: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Make an instance of a class of the user's, with its `__init__` filtered too."""
    usual = type(kind).__call__ is type.__call__ and kind.__new__ is object.__new__
    usual = usual and kind.__setattr__ is object.__setattr__
    if not usual or type(kind.__init__) is not FunctionType or issubclass(kind, Problem):
        tape.taint()
        return rebind(tape, kind(*args, **kwargs))
    made = object.__new__(kind)
    if tape.reads is not None:
        tape.reads.fresh.add(id(made))
    made = rebind(tape, made)
    fetch(tape, getattr, kind, "__init__")(made, *args, **kwargs)
    return made


def _call_lifted(tape: Tape, function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call a ufunc or its method, which would make an array of objects from a list."""
    lifted = [lift(tape, a) if type(a) in _NESTS and leaves(a) else a for a in args]
    return torch_bridge.call_ufunc(tape, function, *lifted, **kwargs)


class Filtered:
    """A module or object whose attributes are filtered as they are read. Writes go through."""

    __slots__ = ("_pair",)
    __array_ufunc__ = None  # leaves `array @ matrix` to the matrix

    def __init__(self, tape: Tape, target: Any) -> None:
        object.__setattr__(self, "_pair", (tape, target))

    def __getattribute__(self, name: str) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        kind = type(target)
        if name == "__class__":
            return target.__class__
        if kind is not ModuleType:
            if name == "dot" and hasattr(target, "tocsr"):
                return partial(operator.matmul, self)
            getter = getattr(getattr(kind, name, None), "fget", None)
            if type(getter) is FunctionType and not is_library(getter.__module__):
                return rebind(tape, getter)(self)
            if kind is np.ufunc and name in ("reduce", "accumulate", "outer"):
                return partial(_call_lifted, tape, getattr(target, name))
            if kind is np.ufunc or kind.__module__.startswith("scipy.sparse"):
                return rebind(tape, getattr(target, name))  # they are judged as a whole
        return fetch(tape, getattr, target, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        if type(target) is np.ufunc:
            return _call_lifted(tape, target, *args, **kwargs)
        if torch_bridge.is_network(target):
            return torch_bridge.call_method(tape, rebind, target, target.__call__, *args, **kwargs)
        if not isinstance(target, type):
            return fetch(tape, getattr, target, "__call__")(*args, **kwargs)
        make = torch_bridge.construct if torch_bridge.is_open(target) else _construct
        return make(tape, target, *args, **kwargs)

    def __matmul__(self, other: Any) -> Any:
        # A sparse matrix would hand a traced array straight to compiled code.
        return attempt(algebra.matmul, operator.matmul, (unfiltered(self), unfiltered(other)), {})

    def __instancecheck__(self, item: Any) -> bool:
        return isinstance(item, unfiltered(self))

    def __hash__(self) -> int:
        return hash(unfiltered(self))

    def __repr__(self) -> str:
        return repr(unfiltered(self))

    def __str__(self) -> str:
        return str(unfiltered(self))

    def __setattr__(self, name: str, value: Any) -> None:
        tape, target = object.__getattribute__(self, "_pair")
        is_fresh = tape.reads is not None and id(target) in tape.reads.fresh
        if not is_fresh or hasattr(getattr(type(target), name, None), "fset"):
            tape.taint()
        setattr(target, name, unfiltered(value))

    def __delattr__(self, name: str) -> None:
        tape, target = object.__getattribute__(self, "_pair")
        tape.taint()
        delattr(target, name)


class FilteredModule(Filtered):
    """NumPy or a module like it, whose names keep their meaning during a call."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        if tape.closed or name == "__class__":
            return getattr(target, name)
        if (found := tape.copies.get((id(target), name))) is None:
            found = tape.copies[id(target), name] = fetch(tape, getattr, target, name)
        if name in library.CONSTRUCTORS and is_calling(sys._getframe(1)):
            return torch_bridge.adopting(tape, partial(library.CONSTRUCTORS[name], tape, found))
        return found


class FilteredContainer(Filtered):
    """A list or dictionary of functions, or of objects with methods."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        if name in ("values", "items", "get") and type(target) is dict:
            return getattr({key: entry_of(tape, entry) for key, entry in target.items()}, name)
        if name not in ("__class__", "keys"):
            tape.taint()
        return getattr(target, name)

    def __iter__(self) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        return (entry_of(tape, entry) for entry in target)


def _forward(kind: type, name: str) -> None:
    def method(self: Any, *args: Any) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        result = getattr(target, name)(*map(unfiltered, args))
        if not is_library(type(target).__module__) and name != "__eq__":
            tape.taint()
        if type(result) is np.ndarray:
            return result
        return entry_of(tape, result) if type(self) is FilteredContainer else rebind(tape, result)

    setattr(kind, name, method)


FILTERS = (Filtered, FilteredModule, FilteredContainer)
_NESTS = (list, tuple, np.ndarray)
for _name in ("eq", "neg", "add", "sub", "mul", "rmul", "truediv", "rmatmul", "getitem"):
    _forward(Filtered, f"__{_name}__")
for _name in ("len", "contains", "setitem", "delitem", "iadd"):
    _forward(FilteredContainer, f"__{_name}__")
