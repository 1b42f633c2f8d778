"""Send a NumPy call on traced values to its rule, or note a trace failure."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import UntraceableError, located
from pymoo_vmm.autodiff.rules import algebra, tables
from pymoo_vmm.autodiff.rules.basic import entrywise, lift, observe, write
from pymoo_vmm.autodiff.rules.functions import RULES, UFUNC_METHODS, cast, fillable
from pymoo_vmm.autodiff.tape import Node, Tape, positions
from pymoo_vmm.autodiff.values import Traced, expose, is_table, leaves, node_of, plain, wrap

_FORMS = """shape ndim size isrealobj iscomplexobj result_type can_cast may_share_memory
    shares_memory"""
_ORDERS = """argsort argmax argmin argpartition argwhere nonzero flatnonzero count_nonzero
    searchsorted digitize lexsort all any allclose isclose array_equal isin isreal iscomplex
    isposinf isneginf nanargmax nanargmin"""
# These need no rule. They do not read the values, or are constant nearby, or write text.
_FORMAL = {getattr(np, name) for name in _FORMS.split()}
_DISCRETE = {getattr(np, name) for name in _ORDERS.split()}
_TEXT = {np.array2string, np.array_str, np.array_repr, np.savetxt}
# A view of a constant must follow what is later written into it.
_VIEWING = {np.atleast_1d, np.atleast_2d, np.atleast_3d}
_UNSET = np._NoValue
_DEFAULTS = {"out": None, "dtype": None}


def attempt(rule: Callable[..., Any], function: Any, args: Any, kwargs: Any) -> Any:
    """Apply `rule(tape, ...)`, and where it cannot serve, `function` to the plain values."""
    traced = [leaf for leaf in leaves((args, kwargs)) if leaf._tape.live]
    if not traced:
        return function(*plain(args), **plain(kwargs))
    tape = traced[0]._tape
    name = getattr(function, "__name__", "this call")
    tape.path.append(name)
    if any(map(is_table, args)):
        return tables.apply(tape, name, rule, function, args, kwargs)
    try:
        return rule(tape, *args, **kwargs)
    except Exception as error:
        signalled = isinstance(error, FloatingPointError | RuntimeWarning) and "out" not in kwargs
    try:  # If the fault is the caller's, the plain call raises it as NumPy would.
        result = function(*plain(args), **plain(kwargs))
    except Exception as error:
        tape.notes.genuine, tape.steps = error, None
        tape.path.append("raised")
        raise
    if signalled:  # the user's error state is for the value, not for its slope
        with np.errstate(all="ignore"):
            return attempt(rule, function, args, kwargs)
    if any(node_of(leaf) for leaf in traced):
        tape.fail(f"{name} has no derivative in this form")
    for leaf in traced:
        parts = result if type(result) in (list, tuple) else [result]
        if any(type(p) is np.ndarray and np.may_share_memory(p, leaf._value) for p in parts):
            expose(leaf)
    return if_new(tape, result, plain((*args, *kwargs.values())))


def attempting(rule: Callable[..., Any], function: Any) -> Callable[..., Any]:
    """Return a stand-in for a function, which attempts the rule."""
    return lambda *args, **kwargs: attempt(rule, function, args, kwargs)


def if_new(tape: Tape, result: Any, arguments: Any) -> Any:
    """Let a result be filled with traced values, unless other code may hold its memory too."""
    is_new = type(result) is np.ndarray and result.base is None and tape.live
    return fillable(tape, result) if is_new and not any(result is a for a in arguments) else result


def as_text(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a function that writes numbers as text, through which they may return unseen."""
    for leaf in leaves((args, kwargs)):
        if node_of(leaf) and not leaf._tape.printed:
            leaf._tape.printed = located("a traced value was turned into text")
    return function(*plain(args), **plain(kwargs))


def call_function(function: Any, args: Any, kwargs: Any) -> Any:
    """Serve `__array_function__`. Without a rule, NumPy's own Python code is traced."""
    if function in _FORMAL:
        return function(*plain(args), **plain(kwargs))
    if function in _TEXT:
        return as_text(function, *args, **kwargs)
    if function in _DISCRETE:
        if function in (np.array_equal, np.allclose):
            _notice_cache(args)
        return observe(function, *args, **kwargs)
    kwargs = {
        k: v for k, v in kwargs.items() if v is not _DEFAULTS.get(k, _UNSET) and v is not _UNSET
    }

    def through_source(tape: Tape, *args: Any, **kwargs: Any) -> Any:
        source = function.__wrapped__
        constant = not any(map(node_of, leaves((args, kwargs))))
        if not hasattr(source, "__code__") or (constant and function not in _VIEWING):
            raise UntraceableError
        return tape.rebind(source)(*args, **kwargs)

    return attempt(RULES.get(function, through_source), function, args, kwargs)


def _notice_cache(args: Any) -> None:
    """A problem that finds x among stored points will answer with values that are not traced."""
    live = [item._tape for item in args[:2] if node_of(item)]
    if len(live) == 1 and any(
        not node_of(a) and np.array_equal(plain(a), live[0].point) for a in args[:2]
    ):
        live[0].fail("x was found in a cache")


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, kwargs: Any) -> Any:
    """Serve `__array_ufunc__`."""

    def rule(tape: Tape, *inputs: Any, out: Any = None, **kwargs: Any) -> Any:
        where = plain(kwargs.pop("where", True)) if method == "__call__" else True
        result = _apply(tape, ufunc, method, inputs, kwargs)
        if out is None:
            return result
        (target,) = out
        if isinstance(target, Traced):
            write(target, ..., result if where is True else np.where(where, result, out[0]))
        elif node_of(result) is None:
            np.copyto(target, plain(result), where=where)
        else:
            raise UntraceableError
        return target

    return attempt(rule, ufunc if method == "__call__" else getattr(ufunc, method), inputs, kwargs)


def _apply(tape: Tape, ufunc: np.ufunc, method: str, inputs: Any, kwargs: Any) -> Any:
    if (ufunc, method) in UFUNC_METHODS:
        return UFUNC_METHODS[ufunc, method](*inputs, **{"axis": 0, **kwargs})
    if (ufunc, method) == (np.add, "at") and isinstance(inputs[0], Traced):
        return _add_at(tape, *inputs)
    dtype = kwargs.pop("dtype", None)
    if kwargs.keys() - {"subok"} or method not in ("__call__", "outer"):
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


def _add_at(tape: Tape, target: Any, index: Any, terms: Any) -> None:
    terms, index = lift(tape, terms), plain(index)
    sums, parent = np.zeros(target.shape), node_of(terms)
    np.add.at(sums, index, plain(terms))
    places = positions(target.shape, 0)[index]

    def pull(node: Node) -> None:
        assert parent is not None
        parent.add(node.first, node.adjoint.reshape(len(node.adjoint), -1)[:, places])

    target += wrap(tape, sums, parent and Node(tape, sums.shape, pull))
