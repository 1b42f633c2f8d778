"""Tell whether a call only computes: whether skipping it would go unnoticed.

The proxies report all that the code reads from outside. A call is pure if each of these is of a
kind known to be harmless, and is afterwards as it was before. Anything unknown makes it impure.
"""

import builtins
import operator
from collections.abc import Callable
from enum import Enum, EnumType
from functools import lru_cache, partial
from types import FunctionType, MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import is_library

_BUILTINS = """abs all any bool complex dict divmod enumerate filter float frozenset int isinstance
    iter len list map max min next pow range reversed round set slice sorted str sum super tuple
    type zip"""
_PURE_BUILTINS = {getattr(builtins, name) for name in _BUILTINS.split()}
_PURE_MODULES = """numpy math autograd.numpy scipy.special scipy.linalg operator _operator itertools
    _functools functools"""
_IMPURE_MODULES = ("random", "matlib", "testing", "ctypeslib", "f2py")
# NumPy's functions that read or change something besides their arguments.
_EFFECTS = """load save savez savez_compressed savetxt loadtxt genfromtxt fromfile fromregex memmap
    open_memmap seterr seterrcall set_printoptions datetime64 info"""
_ATOMS = {float, int, bool, complex, str, bytes, NoneType, range, slice, type(...)}
# The special methods by which Python's syntax or NumPy acts on an object, and which no proxy has.
_SYNTAX = """len iter next reversed bool int float complex round floor ceil trunc divmod enter exit
    get set getattr getattribute copy format fspath array array_ufunc array_function"""
_OPERATORS = [name[2:-2] for name in vars(operator) if name.startswith("__")]
PROTOCOLS = {f"__{r}{name}__" for name in _OPERATORS + _SYNTAX.split() for r in ("", "r")}
PROTOCOLS -= {"__eq__", "__ne__", "__call__"}
# Beyond so many entries, comparing a list or an array in each round costs more than is saved.
_LONGEST, _LARGEST = 10_000, 2**20


class ImpureError(Exception):
    """The item may have effects, or change unseen."""


def fingerprint(item: Any, proxied: bool) -> Any:
    """Return a value that stays equal while the item acts the same.

    Code counts only if it is `proxied`, as what it reads is then reported too.
    """
    kind: Any = type(item)
    if kind in _ATOMS or issubclass(kind, np.generic | np.dtype):
        return kind, item
    if issubclass(kind, Enum | EnumType):
        members = vars(item if issubclass(kind, EnumType) else kind).items()
        if not any(type(v) in (FunctionType, property) for k, v in members if k[0] != "_"):
            return kind, item
    if kind is np.ndarray and not item.dtype.hasobject and item.size <= _LARGEST:
        return item.shape, item.dtype, item.tobytes()
    if kind in (list, set, frozenset, dict) or issubclass(kind, tuple):
        if len(item) > _LONGEST:
            raise ImpureError
        entries = item.items() if kind is dict else item
        return kind, [fingerprint(entry, proxied) for entry in entries]
    module = kind.__module__
    if module.startswith("pandas") and kind.__name__ in ("Series", "DataFrame"):
        if item.size > _LARGEST:
            raise ImpureError
        cells = item.to_numpy()
        cells = cells.tolist() if cells.dtype.hasobject else cells
        return fingerprint(cells, False), [(id(axis), [axis]) for axis in item.axes]
    if module.startswith("scipy.sparse") and hasattr(item, "indptr"):
        return fingerprint((item.shape, item.data, item.indices, item.indptr), False)
    if kind is partial:
        return fingerprint((item.func, item.args, item.keywords), proxied)
    if kind is MethodType and proxied:
        return fingerprint(item.__func__, True), id(item.__self__)
    if kind is ModuleType and (proxied or _is_pure_module(item.__name__)):
        return item
    if kind is SimpleNamespace or (not proxied and _is_record(kind)):
        shared = {k: v for k, v in vars(kind).items() if not k.startswith("_")}
        return kind, fingerprint((vars(item), shared), False)
    if kind is type and not proxied and _is_record(item):
        return fingerprint({k: v for k, v in vars(item).items() if not k.startswith("_")}, False)
    if (is_library(module) and _is_pure_callable(item)) or module.startswith(
        "numpy.lib._index_tricks"
    ):
        return id(item), [item]
    if proxied and kind is FunctionType and not is_library(item.__module__):
        return item, item.__code__, fingerprint(vars(item), True)
    if proxied and not is_library((item if issubclass(kind, type) else kind).__module__):
        return id(item), [item]
    raise ImpureError


def _is_pure_module(name: str) -> bool:
    return f"{name}.".startswith(tuple(f"{m}." for m in _PURE_MODULES.split())) and not any(
        word in name for word in _IMPURE_MODULES
    )


def _is_pure_callable(item: Any) -> bool:
    if type(item) is np.ufunc:
        return "(vectorized)" not in item.__name__  # np.frompyfunc hides Python code
    if not callable(item) or not isinstance(name := getattr(item, "__name__", None), str):
        return False
    if getattr(builtins, name, None) is item:
        return item in _PURE_BUILTINS or (isinstance(item, type) and issubclass(item, Exception))
    owner = getattr(item, "__self__", None)
    if owner is not None and type(owner) is not ModuleType:
        return False
    plain = isinstance(item, type) or type(item).__name__ != "vectorize"
    return (
        plain
        and name not in _EFFECTS.split()
        and _is_pure_module(getattr(item, "__module__", "") or "")
    )


@lru_cache(maxsize=1024)
def methods(kind: type) -> frozenset[str]:
    """Name the methods and properties of a class with which code computes."""
    found = {name: v for base in kind.__mro__[-2::-1] for name, v in vars(base).items()}
    code = (FunctionType, staticmethod, classmethod, property)
    names = [name for name, v in found.items() if type(v) in code]
    return frozenset(n for n in names if n[:2] != "__" or n in PROTOCOLS or n == "__call__")


def _is_record(kind: type) -> bool:
    """Tell whether a class of the user's only holds data."""
    is_simple = kind.__bases__ == (object,) and "__slots__" not in vars(kind)
    return is_simple and not is_library(kind.__module__) and not methods(kind)


class Reads:
    """What a call has read from outside, and how to read it again."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, Any], tuple[Callable[..., Any], Any, Any, bool, Any]] = {}
        # The objects that the call itself has made, by id.
        self.fresh: set[int] = set()

    def note(self, get: Callable[..., Any], holder: Any, key: Any, proxied: bool) -> bool:
        """Remember `get(holder, key)` as it is now, and tell whether it is harmless."""
        if id(holder) in self.fresh:
            if key in getattr(holder, "__dict__", ()):
                return True
            holder = type(holder)
        if (id(holder), key) not in self._seen:
            try:
                mark = fingerprint(get(holder, key), proxied)
            except (ImpureError, RecursionError):
                return False
            self._seen[id(holder), key] = get, holder, key, proxied, mark
        return True

    def include(self, other: "Reads") -> None:
        """Add what another call has read."""
        self._seen.update(other._seen)

    def unchanged(self) -> bool:
        """Tell whether all is still as it was when it was first read."""
        try:
            return all(
                fingerprint(get(holder, key), proxied) == mark
                for get, holder, key, proxied, mark in list(self._seen.values())
            )
        except Exception:
            return False
