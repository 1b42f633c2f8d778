"""Proxies for modules, objects and containers, which give stand-ins for what is read from them."""

import operator
from collections.abc import Callable
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.autodiff.failures import is_library
from pymoo_vmm.autodiff.interception import library
from pymoo_vmm.autodiff.interception.interpreter import CALL, callers_role
from pymoo_vmm.autodiff.rules import algebra
from pymoo_vmm.autodiff.rules.basic import lift
from pymoo_vmm.autodiff.rules.dispatch import attempt
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import leaves


def flush(tape: Tape) -> None:
    """Pass on assignments to global names, which Python makes in a copy's own dictionary."""
    for names in tape.writers:
        names.flush()


def fetch(tape: Tape, holder: object, name: str) -> Any:
    """Read an attribute, and return what stands for it."""
    if tape.writers:
        flush(tape)
    return tape.rebind(getattr(holder, name))


def brought(tape: Tape, item: object) -> Any:
    """Return what stands for a default, a closure or an entry. Arrays may be shared, and stay."""
    return item if type(item) is np.ndarray else tape.rebind(item)


def unproxied(item: Any) -> Any:
    """Return the object behind a proxy, and anything else as it is."""
    return pair(item)[1] if issubclass(type(item), Proxy) else item


def _construct(tape: Tape, kind: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Make an instance of a class of the user's, with its `__init__` intercepted too."""
    usual = type(kind).__call__ is type.__call__ and kind.__new__ is object.__new__
    usual = usual and kind.__setattr__ is object.__setattr__
    if not usual or type(kind.__init__) is not FunctionType or issubclass(kind, Problem):
        return tape.rebind(kind(*args, **kwargs))
    made = tape.rebind(object.__new__(kind))
    fetch(tape, kind, "__init__")(made, *args, **kwargs)
    return made


def _call_lifted(tape: Tape, function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call a ufunc or its method, which would make an array of objects from a list."""
    lifted = [lift(tape, a) if type(a) in _NESTS and leaves(a) else a for a in args]
    if tape.tensors is not None and any(map(tape.tensors.is_followed, lifted)):
        return tape.tensors.through(function, lifted, kwargs)
    return function(*lifted, **kwargs)


class Proxy:
    """A module or object whose attributes are fetched as they are read. Writes go through."""

    __slots__ = ("_pair",)
    __array_ufunc__ = None  # leaves `array @ matrix` to the matrix

    def __init__(self, tape: Tape, target: Any) -> None:
        object.__setattr__(self, "_pair", (tape, target))

    def __getattribute__(self, name: str) -> Any:
        tape, target = pair(self)
        kind = type(target)
        if name == "__class__":
            return target.__class__
        if kind is not ModuleType:
            if name == "dot" and hasattr(target, "tocsr"):
                return partial(operator.matmul, self)
            getter = getattr(getattr(kind, name, None), "fget", None)
            if type(getter) is FunctionType and not is_library(getter.__module__):
                return tape.rebind(getter)(self)
            if kind is np.ufunc and name in ("reduce", "accumulate", "outer"):
                return partial(_call_lifted, tape, getattr(target, name))
        return fetch(tape, target, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tape, target = pair(self)
        if type(target) is np.ufunc:
            return _call_lifted(tape, target, *args, **kwargs)
        if not isinstance(target, type):
            return fetch(tape, target, "__call__")(*args, **kwargs)
        return _construct(tape, target, *args, **kwargs)

    def __matmul__(self, other: Any) -> Any:
        # A sparse matrix would hand a traced array straight to compiled code.
        return attempt(algebra.matmul, operator.matmul, (unproxied(self), unproxied(other)), {})

    def __instancecheck__(self, item: Any) -> bool:
        return isinstance(item, unproxied(self))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(unproxied(self), name, unproxied(value))

    def __delattr__(self, name: str) -> None:
        delattr(unproxied(self), name)


class ModuleProxy(Proxy):
    """NumPy or a module like it, whose names keep their meaning during a call."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        tape, target = pair(self)
        if tape.closed or name == "__class__":
            return getattr(target, name)
        if (found := tape.copies.get((id(target), name))) is None:
            found = tape.copies[id(target), name] = fetch(tape, target, name)
        if name in library.CONSTRUCTORS and callers_role() == CALL:
            return library.adopting(tape, partial(library.CONSTRUCTORS[name], tape, found))
        return found


class ContainerProxy(Proxy):
    """A list or dictionary of functions, or of objects with methods."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        tape, target = pair(self)
        if name in ("values", "items", "get") and type(target) is dict:
            return getattr({key: tape.rebind(entry) for key, entry in target.items()}, name)
        return getattr(target, name)

    def __iter__(self) -> Any:
        tape, target = pair(self)
        return map(tape.rebind, target)


def _forward(kind: type, name: str) -> None:
    def method(self: Any, *args: Any) -> Any:
        tape, target = pair(self)
        result = getattr(target, name)(*map(unproxied, args))
        return brought(tape, result)

    setattr(kind, name, method)


def _delegate(function: Any) -> None:
    setattr(Proxy, f"__{function.__name__}__", lambda self: function(unproxied(self)))


# The tape and the object of a proxy.
pair: Callable[[Any], tuple[Tape, Any]] = vars(Proxy)["_pair"].__get__
_NESTS = (list, tuple, np.ndarray)
for _function in (hash, repr, str):
    _delegate(_function)
for _name in ("eq", "neg", "add", "sub", "mul", "rmul", "truediv", "rmatmul", "getitem"):
    _forward(Proxy, f"__{_name}__")
for _name in ("len", "contains", "setitem", "delitem", "iadd"):
    _forward(ContainerProxy, f"__{_name}__")
