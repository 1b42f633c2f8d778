"""Which rule serves which NumPy function. Each takes the tape, then NumPy's arguments."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.rules import algebra, reductions
from pymoo_vmm.autodiff.rules.basic import lift, move, observe, restated, rounded, write
from pymoo_vmm.autodiff.tape import Entrywise, Tape
from pymoo_vmm.autodiff.values import leaves, node_of, operand, plain, value_of, wrap

Rule = Callable[..., Any]

_MOVES = """
    reshape ravel transpose matrix_transpose swapaxes moveaxis rollaxis squeeze expand_dims flip
    fliplr flipud roll rot90 tile repeat take take_along_axis delete diag diagflat diagonal tril
    triu broadcast_to resize concatenate stack vstack hstack dstack column_stack block split
    array_split hsplit vsplit dsplit lib.stride_tricks.sliding_window_view
"""
_RESTATED = """linalg.norm linalg.eigvalsh linalg.cholesky interp linspace convolve median quantile
    percentile"""
_BY_AUTOGRAD = "inner linalg.inv linalg.det"


def _moving(function: Any) -> Rule:
    def rule(tape: Tape, data: Any, *args: Any, **kwargs: Any) -> Any:
        if leaves(args):
            raise UntraceableError  # `out`, given by position
        args, kwargs = plain(args), plain(kwargs)
        dtype = kwargs.pop("dtype", None)
        if "out" in kwargs or {"A", "K"} & {a for a in (*args, *kwargs.values()) if type(a) is str}:
            raise UntraceableError  # these depend on the layout in memory
        result = move(tape, lambda array: function(array, *args, **kwargs), data)
        return result if dtype is None else cast(tape, result, dtype)

    return rule


def _constant(function: Any) -> Rule:
    def rule(tape: Tape, *args: Any, **kwargs: Any) -> Any:
        if "out" in kwargs or leaves(args[1:]):
            raise UntraceableError
        return fillable(tape, function(*plain(args), **plain(kwargs)))

    return rule


def _round(tape: Tape, a: Any, decimals: int = 0) -> Any:
    return fillable(tape, rounded(a, np.round, decimals))


def restating(function: Any, rule: Rule) -> Rule:
    """Take the value from the function, where the rule would round, overflow or check otherwise."""
    return lambda tape, *a, **k: restated(rule(tape, *a, **k), function(*plain(a), **plain(k)))


def _on_array(rule: Rule) -> Rule:
    return lambda tape, a, *args, **kwargs: rule(tape, lift(tape, a), *args, **kwargs)


def fillable(tape: Tape, value: Any) -> Any:
    """Make a new array of floats ready to be filled with traced values."""
    return wrap(tape, value) if type(value) is np.ndarray and value.dtype.kind == "f" else value


def cast(tape: Tape, a: Any, dtype: Any, order: Any = "K", *, copy: Any = True) -> Any:
    """ndarray.astype."""
    kind = np.dtype(dtype).kind
    if kind not in "fbiu":
        raise UntraceableError
    if kind != "f":
        return observe(lambda value: value.astype(dtype, order=order), a)
    value = value_of(a).astype(dtype, order=order, copy=bool(copy))
    if value is value_of(a):
        return a
    if value.dtype != float:
        tape.steps = None
    return wrap(tape, value, node_of(a))


def _where(tape: Tape, condition: Any, *branches: Any) -> Any:
    mask = observe(lambda value: np.array(value, dtype=bool), condition)
    branches = tuple(lift(tape, branch) for branch in branches)
    result = np.where(mask, *map(value_of, branches))
    sides = zip(map(node_of, branches), (mask, ~mask), strict=False)
    links = [(node, side) for node, side in sides if node is not None]
    if not links:
        return fillable(tape, result)
    if result.dtype.kind != "f":
        raise UntraceableError
    node = Entrywise(tape, result.shape, links)
    tape.log(node, "where", (mask, *map(operand, branches)))
    return wrap(tape, result, node)


def _clip(
    tape: Tape, a: Any, a_min: Any = None, a_max: Any = None, *, out: Any = None, **limits: Any
) -> Any:
    low, high = limits.pop("min", a_min), limits.pop("max", a_max)
    if limits:
        raise UntraceableError
    a = np.maximum(lift(tape, a), -np.inf if low is None else lift(tape, low))
    return np.minimum(a, np.inf if high is None else lift(tape, high), out=out)


def _sort(tape: Tape, a: Any, axis: Any = -1, kind: Any = None) -> Any:
    a, axis = (np.ravel(a), 0) if axis is None else (a, axis)
    return np.take_along_axis(a, observe(np.argsort, a, axis, kind), axis)


def _median(tape: Tape, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    ordered = _sort(tape, a, axis)
    size = ordered.shape[axis or 0]
    middle = np.take(ordered, [(size - 1) // 2, size // 2], axis or 0)
    result = middle.mean(axis=axis, keepdims=keepdims)
    return _where(tape, np.isnan(a).any(axis, keepdims=keepdims), np.nan, result)[()]


def _quantile(tape: Tape, a: Any, q: Any, axis: Any = None) -> Any:
    ordered = np.moveaxis(_sort(tape, lift(tape, a), axis), axis or 0, 0)
    place = np.asarray(q, dtype=float) * (len(ordered) - 1)
    low, high = (ordered[whole(place).astype(int)] for whole in (np.floor, np.ceil))
    return low + (high - low) * (place % 1).reshape(place.shape + (1,) * (ordered.ndim - 1))


def _nan_to_num(tape: Tape, x: Any, **replacements: Any) -> Any:
    if not replacements.get("copy", True):
        raise UntraceableError
    x = lift(tape, x)
    return _where(tape, np.isfinite(x), x, np.nan_to_num(value_of(x), **replacements))


def _interp(tape: Tape, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = (lift(tape, item) for item in (x, xp, fp))
    if not np.all(xp[1:] > xp[:-1]):
        raise UntraceableError
    i = np.clip(observe(np.searchsorted, xp, x, "right") - 1, 0, len(xp) - 2)
    share = np.clip((x - xp[i]) / (xp[i + 1] - xp[i]), 0.0, 1.0)
    result = fp[i] + share * (fp[i + 1] - fp[i])
    if left is not None:
        result = _where(tape, x < xp[0], left, result)
    if right is not None:
        result = _where(tape, x > xp[-1], right, result)
    return result


def _linspace(tape: Tape, start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    shares = np.linspace(0.0, 1.0, num, endpoint)
    return start + np.multiply.outer(shares, lift(tape, stop) - lift(tape, start))


def _cross(tape: Tape, a: Any, b: Any) -> Any:
    a, b = lift(tape, a), lift(tape, b)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise UntraceableError
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def _broadcast(tape: Tape, *arrays: Any, subok: bool = False) -> Any:
    arrays = tuple(lift(tape, array) for array in arrays)
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return tuple(a if shape == np.shape(a) != () else np.broadcast_to(a, shape) for a in arrays)


def _meshgrid(tape: Tape, *vectors: Any, **options: Any) -> Any:
    if not options.get("copy", True):
        raise UntraceableError
    flat = [np.ravel(lift(tape, vector)) for vector in vectors]
    places = np.meshgrid(*(np.arange(len(vector)) for vector in flat), **options)
    return tuple(vector[index] for vector, index in zip(flat, places, strict=True))


def _convolve(tape: Tape, a: Any, v: Any, mode: str = "full") -> Any:
    a, v = sorted((lift(tape, a), lift(tape, v)), key=len, reverse=True)
    margin = {"full": (len(v) - 1,) * 2, "same": (len(v) // 2, (len(v) - 1) // 2), "valid": (0, 0)}
    padded = np.concatenate([np.zeros(margin[mode][0]), a, np.zeros(margin[mode][1])])
    return np.lib.stride_tricks.sliding_window_view(padded, len(v)) @ v[::-1]


def _copy_to(tape: Tape, dst: Any, src: Any, casting: Any = None, where: Any = True) -> None:
    if not leaves(dst):
        raise UntraceableError
    write(dst, ..., src if where is True else _where(tape, where, src, dst))


def _fill_diagonal(tape: Tape, a: Any, val: Any) -> None:
    write(a, np.diag_indices(min(a.shape), a.ndim), np.resize(lift(tape, val), min(a.shape)))


_variance = _on_array(reductions.variance)

RULES: dict[Any, Rule] = {
    **{function: _moving(function) for function in attrgetter(*_MOVES.split())(np)},
    **{f: _constant(f) for f in (np.zeros_like, np.ones_like, np.empty_like, np.imag)},
    **{attrgetter(name)(np): partial(algebra.like_autograd, name) for name in _BY_AUTOGRAD.split()},
    **dict.fromkeys([np.max, np.amax], _on_array(reductions.extreme(np.max))),
    **dict.fromkeys([np.min, np.amin], _on_array(reductions.extreme(np.min))),
    **dict.fromkeys([np.round, np.around], _on_array(_round)),
    np.sum: _on_array(reductions.total),
    np.mean: _on_array(reductions.mean),
    np.prod: _on_array(reductions.product),
    np.var: _variance,
    np.std: lambda *args, **kwargs: np.sqrt(_variance(*args, **kwargs)),
    np.ptp: _on_array(lambda tape, *args, **kw: np.max(*args, **kw) - np.min(*args, **kw)),
    np.cumsum: _on_array(reductions.running_total),
    np.cumprod: _on_array(reductions.running_product),
    np.linalg.norm: _on_array(reductions.norm),
    np.linalg.eigvalsh: _on_array(algebra.eigenvalues),
    np.linalg.solve: algebra.solve,
    np.linalg.cholesky: lambda tape, a: algebra.like_autograd(
        "linalg.cholesky", tape, algebra.mirrored(a)
    ),
    np.dot: algebra.dot,
    np.einsum: algebra.einsum,
    np.cross: _cross,
    np.convolve: _convolve,
    np.meshgrid: _meshgrid,
    np.broadcast_arrays: _broadcast,
    np.linalg.slogdet: _on_array(reductions.log_determinant),
    np.linspace: _linspace,
    np.vdot: lambda tape, a, b: np.ravel(a) @ np.ravel(b),
    np.trace: lambda tape, a, *args, **kwargs: np.diagonal(a, *args, **kwargs).sum(axis=-1),
    np.real: lambda tape, val: val,
    np.astype: cast,
    np.where: _where,
    np.clip: _clip,
    np.sort: _on_array(_sort),
    np.median: _on_array(_median),
    np.quantile: _quantile,
    np.percentile: lambda tape, a, q, axis=None: _quantile(tape, a, np.divide(q, 100), axis),
    np.nan_to_num: _nan_to_num,
    np.interp: _interp,
    np.copyto: _copy_to,
    np.fill_diagonal: _fill_diagonal,
}
for _function in attrgetter(*_RESTATED.split())(np):
    RULES[_function] = restating(_function, RULES[_function])

# The methods of ufuncs, by the function that does the same along an axis.
UFUNC_METHODS: dict[tuple[np.ufunc, str], Any] = {
    (np.add, "reduce"): np.sum,
    (np.multiply, "reduce"): np.prod,
    (np.maximum, "reduce"): np.max,
    (np.minimum, "reduce"): np.min,
    (np.add, "accumulate"): np.cumsum,
    (np.multiply, "accumulate"): np.cumprod,
}
