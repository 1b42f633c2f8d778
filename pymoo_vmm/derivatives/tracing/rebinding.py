"""Run the user's code with array constructors that accept traced values.

NumPy lets other array types take over `np.sum(x)`, but not `np.array(x)` or an assignment into
`np.zeros(n)`. So a function is run as a temporary copy, with the same code, whose global names are
looked up through a filter that swaps those constructors. NumPy, the user's modules and the problem
are not changed. Code that the filter does not reach runs as it is.
"""

import dis
import operator
import sys
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.derivatives.blame import is_library
from pymoo_vmm.derivatives.tracing import algebra, reductions
from pymoo_vmm.derivatives.tracing.dispatch import attempt, call_function, convert, create
from pymoo_vmm.derivatives.tracing.functions import RULES, fillable
from pymoo_vmm.derivatives.tracing.partials import autograd_rule
from pymoo_vmm.derivatives.tracing.tape import Tape
from pymoo_vmm.derivatives.tracing.values import Traced, leaves, lift, wrap

_CREATORS = {np.zeros, np.ones, np.empty, np.eye, np.identity, np.arange}
_CONVERTERS = {np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.asarray_chkfinite}
_DISPATCHER = type(np.sum)
_CALLABLES = (FunctionType, type(len), _DISPATCHER)
_NAMESPACES = {"numpy", "autograd", "scipy"}
# Special methods that a filter passes on, or that computing does not use.
_HARMLESS = {f"__{name}__" for name in "init post_init call eq hash repr str".split()}  # noqa: SIM905


def _softmax(tape: Tape, x: Any, axis: Any = None) -> Any:
    return np.exp(x - reductions.log_sum_exp(tape, x, axis, keepdims=True))


# SciPy functions that convert their argument before NumPy can pass it on.
_SCIPY: dict[str, Any] = {
    "logsumexp": reductions.log_sum_exp,
    "softmax": _softmax,
    **{name: RULES[getattr(np.linalg, name)] for name in ("norm", "solve", "inv", "det")},
}


def rebind(tape: Tape, item: Any) -> Any:
    """Return what stands for `item` during a trace. Most things stand for themselves."""
    if id(item) not in tape.copies:
        if (stand_in := _stand_in(tape, item)) is item:
            return item
        tape.copies[id(item)] = item, stand_in  # remembered, so that `is` keeps its meaning
    return tape.copies[id(item)][1]


def _stand_in(tape: Tape, item: Any) -> Any:
    kind: Any = type(item)
    if kind in _CALLABLES:
        return _callable(tape, item)
    if kind is MethodType and type(item.__func__) is FunctionType:
        return MethodType(rebind(tape, item.__func__), rebind(tape, item.__self__))
    if kind is partial:
        return partial(rebind(tape, item.func), *item.args, **item.keywords)
    if kind in (list, tuple) and item and all(type(entry) is FunctionType for entry in item):
        return kind(rebind(tape, entry) for entry in item)
    if kind is ModuleType:
        name = item.__name__.partition(".")[0]
        return _Filtered(tape, item) if name in _NAMESPACES or not is_library(name) else item
    if kind is np.ndarray and item.dtype.kind == "f" and tape.live:
        # What is computed from it, such as a copy, can then be filled with traced values.
        tape.borrowed[id(item)] = item
        return wrap(tape, item)
    if isinstance(item, type) and not is_library(item.__module__):
        kind = item  # for static methods, and calls such as Parent._evaluate(self, ...)
    return _Filtered(tape, item) if _is_filtered(kind) else item


@lru_cache(maxsize=1024)
def _is_filtered(kind: Any) -> bool:
    """Tell whether a filter can stand for the instances of a class."""
    if issubclass(kind, Problem | np.ufunc) or kind.__module__ == "pymoo.gradient.toolbox":
        return True
    if kind.__module__.startswith("scipy.sparse") and hasattr(kind, "tocsr"):
        return True
    bases = kind.__mro__[:-1]
    if any(is_library(base.__module__) for base in bases) or issubclass(kind, Traced):
        return False
    code = (FunctionType, staticmethod, classmethod)
    methods = {name for base in bases for name, v in vars(base).items() if type(v) in code}
    special = {name for name in methods if name.startswith("__")} - _HARMLESS
    return bool(methods - _HARMLESS - special or "__call__" in methods) and not special


def _callable(tape: Tape, function: Any) -> Any:
    package = (getattr(function, "__module__", None) or "").partition(".")[0]
    name = function.__name__
    if getattr(function, "_is_autograd_primitive", False):
        return _primitive(tape, function)
    if function.__module__ == "autograd.numpy.numpy_wrapper" and hasattr(np, name):
        return rebind(tape, getattr(np, name))
    if function in _CREATORS:
        return partial(create, tape, function)
    if function in _CONVERTERS:
        return partial(convert, tape, function)
    if function is np.full:
        return partial(_full, tape)
    if type(function) is _DISPATCHER:
        return partial(_offer, tape, function)
    if package == "scipy" and name in _SCIPY and "sparse" not in function.__module__:
        return lambda *args, **kwargs: attempt(_SCIPY[name], function, args, kwargs)
    if type(function) is not FunctionType or (is_library(package) and package != "numpy"):
        return function
    return _copy(tape, function)


def _primitive(tape: Tape, primitive: Any) -> Any:
    raw = primitive.fun
    package = (getattr(raw, "__module__", None) or "numpy").partition(".")[0]
    if package in _NAMESPACES or autograd_rule(primitive) is None:
        return rebind(tape, raw)

    def rule(tape: Tape, *args: Any, **kwargs: Any) -> Any:
        return algebra.by_autograd(tape, primitive, *args, **kwargs)

    return lambda *args, **kwargs: attempt(rule, primitive, args, kwargs)


def _offer(tape: Tape, function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a NumPy function, also when the traced values hide in a list or an object array."""
    if leaves(args):
        if function in RULES:
            return call_function(function, args, kwargs, rebind)
        args = tuple(lift(tape, a) if type(a) is np.ndarray else a for a in args)
    result = function(*args, **kwargs)
    is_new = type(result) is np.ndarray and result.base is None
    is_new = is_new and tape.live and not any(result is a for a in (*args, *kwargs.values()))
    return fillable(tape, result) if is_new else result


def _full(tape: Tape, shape: Any, fill_value: Any, dtype: Any = None, **kwargs: Any) -> Any:
    dtype = np.result_type(lift(tape, fill_value)) if dtype is None else dtype
    if not leaves(fill_value):
        return create(tape, np.full, shape, fill_value, dtype, **kwargs)
    array = create(tape, np.empty, shape, dtype, **kwargs)
    array[...] = fill_value
    return array


@lru_cache(maxsize=4096)
def _writes_globals(code: CodeType) -> bool:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    names = {instruction.opname for instruction in dis.get_instructions(code)}
    writes = names & {"STORE_GLOBAL", "DELETE_GLOBAL"} or "globals" in code.co_names
    return bool(writes) or any(map(_writes_globals, inner))


def _copy(tape: Tape, function: Any) -> Any:
    # A copy would keep its writes to globals and function attributes to itself.
    if _writes_globals(function.__code__) or set(vars(function)) - {"__wrapped__"}:
        return function
    tape.copies[id(function)] = function, function  # ends the recursion of a recursive closure
    cells = tuple(_cell(tape, cell) for cell in function.__closure__ or ())
    names = _Globals(tape, function.__globals__)
    copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _cell(tape: Tape, cell: CellType) -> CellType:
    try:
        content = cell.cell_contents
    except ValueError:
        return cell
    # Data keeps its cell, since any function that shares it may assign to it.
    is_fixed = callable(content) or isinstance(content, ModuleType | Problem | list | tuple)
    swapped = rebind(tape, content) if is_fixed or hasattr(type(content), "tocsr") else content
    return cell if swapped is content else CellType(swapped)


class _Globals(dict[str, Any]):
    """The globals of a function, filtered as they are read."""

    def __init__(self, tape: Tape, names: dict[str, Any]) -> None:
        identity = ("__name__", "__package__", "__file__")
        super().__init__({key: names[key] for key in identity if key in names})
        self.tape, self.names = tape, names

    def __missing__(self, name: str) -> Any:
        if name == "super" and name not in self.names:
            return self._super
        return rebind(self.tape, self.names[name])

    def _super(self, *args: Any) -> Any:
        if not args:
            frame = sys._getframe(1)
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        return _Filtered(self.tape, super(*map(_target, args)))


class _Filtered:
    """A module or object whose attributes are filtered as they are read. Writes go through."""

    __slots__ = ("_pair",)
    __array_ufunc__ = None  # leaves `array @ matrix` to the matrix

    def __init__(self, tape: Tape, target: Any) -> None:
        object.__setattr__(self, "_pair", (tape, target))

    def __getattribute__(self, name: str) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        if name == "dot" and hasattr(target, "tocsr"):
            return partial(operator.matmul, self)
        found = getattr(target, name)
        return found if name == "__class__" else rebind(tape, found)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        if type(target) is np.ufunc:
            return target(*(lift(tape, a) if leaves(a) else a for a in args), **kwargs)
        if isinstance(target, type):
            return rebind(tape, target(*args, **kwargs))
        return rebind(tape, target.__call__)(*args, **kwargs)

    def __matmul__(self, other: Any) -> Any:
        # A sparse matrix would hand a traced array straight to compiled code.
        return attempt(algebra.matmul, operator.matmul, (_target(self), _target(other)), {})

    def __instancecheck__(self, item: Any) -> bool:
        return isinstance(item, _target(self))

    def __hash__(self) -> int:
        return hash(_target(self))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_target(self), name, _target(value))


def _target(item: Any) -> Any:
    return object.__getattribute__(item, "_pair")[1] if type(item) is _Filtered else item


def _forward(name: str) -> None:
    def method(self: Any, *args: Any) -> Any:
        tape, target = object.__getattribute__(self, "_pair")
        result = getattr(target, name)(*map(_target, args))
        return result if type(result) is np.ndarray else rebind(tape, result)

    setattr(_Filtered, name, method)


for _name in ("eq", "neg", "add", "sub", "mul", "rmul", "truediv", "rmatmul", "getitem"):
    _forward(f"__{_name}__")
