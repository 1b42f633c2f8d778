"""What stands for a function of NumPy, SciPy, pandas, autograd, scikit-learn or Python."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.rules import algebra, reductions, scalars, tables
from pymoo_vmm.autodiff.rules.basic import lift, observe, restated
from pymoo_vmm.autodiff.rules.dispatch import as_text, attempt, attempting, call_function, if_new
from pymoo_vmm.autodiff.rules.functions import RULES, cast, fillable, restating
from pymoo_vmm.autodiff.rules.partials import autograd_rule
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import leaves, node_of, plain, wrap

DISPATCHER = type(np.sum)
NAMESPACES = {"numpy", "autograd", "scipy", "math", "json", "pandas"}
_CREATORS = {np.zeros, np.ones, np.empty, np.eye, np.identity, np.arange}
_READERS = {json.load, json.loads, np.loadtxt, np.genfromtxt, np.fromstring}
_CONVERTERS = {np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.asarray_chkfinite}
# scikit-learn's scalers, with the power of `scale_` by which `transform` multiplies.
_SCALERS = {"StandardScaler": -1, "RobustScaler": -1, "MaxAbsScaler": -1, "MinMaxScaler": 1}
_DIRECTIONS = {"transform": 1, "inverse_transform": -1}


def _softmax(tape: Tape, x: Any, axis: Any = None) -> Any:
    return np.exp(x - reductions.log_sum_exp(tape, x, axis, keepdims=True))


# SciPy functions that convert their argument before NumPy can pass it on.
_SCIPY: dict[str, Any] = {
    "logsumexp": reductions.log_sum_exp,
    "softmax": _softmax,
    **{name: RULES[getattr(np.linalg, name)] for name in ("norm", "solve", "inv", "det")},
}


def adopting(tape: Tape, function: Any) -> Any:
    """Let a stand-in take tensors too."""
    if tape.tensors is None:
        return function
    return lambda *args, **kwargs: function(*tape.adopted(args), **kwargs)


def swap(tape: Tape, function: Any) -> Any:
    """Return the function that takes traced values in its place, or else the function itself."""
    module, name = getattr(function, "__module__", None) or "", function.__name__
    if getattr(function, "_is_autograd_primitive", False):
        return _primitive(tape, function)
    if module == "autograd.numpy.numpy_wrapper" and hasattr(np, name):
        return tape.rebind(getattr(np, name))
    if function in _CREATORS:
        return partial(_create, tape, function)
    if function in _CONVERTERS:
        return partial(_convert, tape, function)
    if function is np.fromiter:
        return partial(_from_iterable, tape)
    if type(function) is DISPATCHER:
        return partial(_offer, tape, function)
    if module == "math":
        return scalars.from_math(tape, function)
    if function in _READERS or (module.startswith("pandas") and name.startswith("read_")):
        return partial(_from_text, tape, function)
    if module.startswith("pandas") and name in ("isna", "notna"):
        return partial(observe, function)
    if function in (json.dump, json.dumps):
        return partial(as_text, function)
    if module.startswith("scipy.") and name in _SCIPY and "sparse" not in module:
        return attempting(restating(function, _SCIPY[name]), function)
    return function


def _from_text(tape: Tape, function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call a function that reads numbers from text, perhaps those that the call has written."""
    if tape.printed:
        tape.fail("a traced value was turned into text, and numbers were read from text")
    return function(*plain(args), **plain(kwargs))


def _create(tape: Tape, function: Any, *args: Any, **kwargs: Any) -> Any:
    """Stand in for np.zeros and its kin, returning an array that can take traced values."""
    return fillable(tape, function(*args, **kwargs)) if tape.live else function(*args, **kwargs)


def _convert(tape: Tape, function: Any, *args: Any, **kwargs: Any) -> Any:
    """Stand in for np.array and its kin, which NumPy does not offer to other array types."""
    if not leaves((args, kwargs)):
        is_new = bool(args) and type(args[0]) in (list, tuple)
        return _create(tape, function, *args, **kwargs) if is_new else function(*args, **kwargs)

    def rule(tape: Tape, data: Any, dtype: Any = None, *, ndmin: int = 0, **options: Any) -> Any:
        array = lift(tape, data)
        dtype = array.dtype if dtype is None else dtype
        if np.dtype(dtype).kind == "O":
            return function(data, dtype, **options, **({"ndmin": ndmin} if ndmin else {}))
        if type(plain(array)) is not np.ndarray:
            array = wrap(tape, np.array(plain(array)), node_of(array))
        order = options.get("order") or ("C" if function is np.ascontiguousarray else "K")
        array = cast(tape, array, dtype, order, copy=options.get("copy", function is np.array))
        return array[(None,) * (ndmin - array.ndim)] if ndmin > array.ndim else array

    return attempt(rule, function, args, kwargs)


def _floats(tape: Tape, kind: Any, *args: Any) -> Any:
    def rule(tape: Tape, data: Any) -> Any:
        array = cast(tape, lift(tape, data), kind, copy=False)
        return array[()] if isinstance(array, np.ndarray) and not array.ndim else array

    if args and isinstance(args[0], str):
        return _from_text(tape, kind, *args)
    return attempt(rule, kind, args, {})


# What stands for a type of NumPy or pandas where it is called. Each takes the tape and the type.
CONSTRUCTORS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["float64", "float32", "double", "single"], _floats),
    **dict.fromkeys(["Series", "DataFrame"], tables.construct),
}


class Joiner:
    """Stands for np.r_ or np.c_."""

    def __init__(self, tape: Tape, original: Any) -> None:
        self.tape, self.original = tape, original

    def __getitem__(self, key: Any) -> Any:
        parts = key if type(key) is tuple else (key,)
        if not leaves(parts) or any(type(part) in (str, slice) for part in parts):
            return fillable(self.tape, self.original[key])
        arrays = [np.atleast_1d(lift(self.tape, part)) for part in parts]
        return np.concatenate(arrays) if self.original is np.r_ else np.column_stack(arrays)


def _primitive(tape: Tape, primitive: Any) -> Any:
    raw = primitive.fun
    package = (getattr(raw, "__module__", None) or "numpy").partition(".")[0]
    if package in NAMESPACES or autograd_rule(primitive) is None:
        return tape.rebind(raw)
    return attempting(partial(algebra.by_autograd, primitive), primitive)


def _offer(tape: Tape, function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a NumPy function, also when the traced values hide in a list or an object array."""
    if leaves((args, kwargs)):
        return call_function(function, args, kwargs)
    return if_new(tape, function(*args, **kwargs), (*args, *kwargs.values()))


def _from_iterable(tape: Tape, iter: Any, dtype: Any, count: int = -1) -> Any:
    if count >= 0 or np.dtype(dtype) != float:
        return np.fromiter(iter, dtype, count)
    return _convert(tape, np.array, list(iter), dtype)


def is_scaler(kind: type) -> bool:
    """Tell whether a class is one of the scalers. A subclass may do something else."""
    return kind.__name__ in _SCALERS and kind.__module__.startswith("sklearn.")


def scaling(tape: Tape, method: Any) -> Any:
    """Return what stands for a bound method of a scaler, which shifts and scales columns."""
    scaler, name = method.__self__, method.__name__

    def rule(tape: Tape, X: Any) -> Any:
        is_linear = scaler.copy and not getattr(scaler, "clip", False)
        if not is_linear or type(value := method(plain(X))) is not np.ndarray:
            raise UntraceableError
        power = _SCALERS[type(scaler).__name__] * _DIRECTIONS[name]
        tape.steps = None  # a replay would lack the shift
        scale = 1.0 if scaler.scale_ is None else scaler.scale_
        return restated(lift(tape, X) * scale**power, value)

    return adopting(tape, attempting(rule, method)) if name in _DIRECTIONS else method
