"""Send a NumPy call on traced values to its rule, or note that the derivative is lost."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymoo_vmm.derivatives.tracing import algebra
from pymoo_vmm.derivatives.tracing.functions import RULES, UFUNC_METHODS, cast, fillable
from pymoo_vmm.derivatives.tracing.tape import Tape
from pymoo_vmm.derivatives.tracing.values import (
    Traced,
    UntraceableError,
    entrywise,
    leaves,
    lift,
    node_of,
    plain,
    wrap,
    write,
)

# Their results have no derivative, so they need no rule.
_DISCRETE = {
    getattr(np, name)
    for name in """shape ndim size argsort argmax argmin argpartition argwhere nonzero flatnonzero
    count_nonzero searchsorted digitize lexsort all any allclose isclose array_equal isin isreal
    isrealobj iscomplex iscomplexobj isposinf isneginf result_type can_cast may_share_memory
    shares_memory array2string array_str array_repr""".split()  # noqa: SIM905
}


def attempt(rule: Callable[..., Any], function: Any, args: Any, kwargs: Any) -> Any:
    """Apply `rule(tape, ...)`, and where it cannot serve, `function` to the plain values."""
    traced = [leaf for leaf in leaves((args, kwargs)) if leaf._tape.live]
    if not traced:
        return function(*plain(args), **plain(kwargs))
    tape = traced[0]._tape
    try:
        return rule(tape, *args, **kwargs)
    except Exception:
        pass  # If the fault is the caller's, the plain call raises it as NumPy would.
    result = function(*plain(args), **plain(kwargs))
    if any(node_of(leaf) for leaf in traced):
        tape.lose(f"{getattr(function, '__name__', 'this call')} has no derivative in this form")
    return result


def call_function(function: Any, args: Any, kwargs: Any, rebind: Callable[..., Any]) -> Any:
    """Serve `__array_function__`. Without a rule, NumPy's own Python code is traced."""
    if function in _DISCRETE:
        return function(*plain(args), **plain(kwargs))
    kwargs = {k: v for k, v in kwargs.items() if v is not None or k not in ("out", "dtype")}

    def through_source(tape: Tape, *args: Any, **kwargs: Any) -> Any:
        source = function.__wrapped__
        if not hasattr(source, "__code__") or not any(map(node_of, leaves((args, kwargs)))):
            raise UntraceableError
        return rebind(tape, source)(*args, **kwargs)

    return attempt(RULES.get(function, through_source), function, args, kwargs)


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, kwargs: Any) -> Any:
    """Serve `__array_ufunc__`."""

    def rule(tape: Tape, *inputs: Any, out: Any = None, **kwargs: Any) -> Any:
        where = plain(kwargs.pop("where", True)) if method == "__call__" else True
        result = _apply(tape, ufunc, method, inputs, kwargs)
        if out is None:
            return result
        target = _writable(tape, out[0], result)
        result = result if where is True else np.where(where, result, target)
        if isinstance(target, Traced):
            write(target, ..., result)
        else:
            np.copyto(target, plain(result))
        return target

    return attempt(rule, ufunc if method == "__call__" else getattr(ufunc, method), inputs, kwargs)


def _apply(tape: Tape, ufunc: np.ufunc, method: str, inputs: Any, kwargs: Any) -> Any:
    if (ufunc, method) in UFUNC_METHODS:
        return UFUNC_METHODS[ufunc, method](*inputs, **{"axis": 0, **kwargs})
    dtype = kwargs.pop("dtype", None)
    if kwargs or method not in ("__call__", "outer"):
        raise UntraceableError
    if method == "outer":
        a, b = (lift(tape, item) for item in inputs)
        inputs = (np.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b)
    if ufunc is np.matmul:
        result = algebra.matmul(tape, *inputs)
    elif ufunc is np.vecdot:
        result = np.multiply(*inputs).sum(axis=-1)
    else:
        result = entrywise(tape, ufunc, inputs)
    return result if dtype is None else cast(tape, result, dtype)


def _writable(tape: Tape, target: Any, result: Any) -> Any:
    """Return what stands for the target of `out=` or `+=`, which may be a plain array."""
    target = lift(tape, target) if id(target) in tape.adopted else target
    if isinstance(target, Traced) or node_of(result) is None:
        return target
    if not tape.lenient or target.base is not None or target.dtype.kind != "f":
        raise UntraceableError
    tape.adopted[id(target)] = wrap(tape, target)
    return tape.adopted[id(target)]


def create(tape: Tape, function: Any, *args: Any, **kwargs: Any) -> Any:
    """Stand in for np.zeros and its kin, returning an array that can take traced values."""
    return fillable(tape, function(*args, **kwargs)) if tape.live else function(*args, **kwargs)


def convert(tape: Tape, function: Any, *args: Any, **kwargs: Any) -> Any:
    """Stand in for np.array and its kin, which NumPy does not offer to other array types."""
    if not leaves(args):
        is_new = bool(args) and type(args[0]) in (list, tuple)
        return create(tape, function, *args, **kwargs) if is_new else function(*args, **kwargs)

    def rule(tape: Tape, data: Any, dtype: Any = None, *, ndmin: int = 0, **options: Any) -> Any:
        array = lift(tape, data)
        dtype = array.dtype if dtype is None or np.dtype(dtype).kind == "O" else dtype
        if type(plain(array)) is not np.ndarray:
            array = wrap(tape, np.array(plain(array)), node_of(array))
        array = cast(tape, array, dtype, copy=options.get("copy", function is np.array))
        return array[(None,) * (ndmin - array.ndim)] if ndmin > array.ndim else array

    return attempt(rule, function, args, kwargs)
