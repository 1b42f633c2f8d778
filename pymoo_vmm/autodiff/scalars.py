"""Stand-ins for the `math` module and the builtins that insist on Python's own floats.

Each value comes from the function itself, so its errors and its rounding stay as they are.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.dispatch import attempt
from pymoo_vmm.autodiff.tape import Chain, Tape
from pymoo_vmm.autodiff.values import (
    UntraceableError,
    entrywise,
    leaves,
    node_of,
    note_tie,
    observe,
    operand,
    plain,
    restated,
    value_of,
    wrap,
)

_SAME_NAME = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh fabs fmod
    copysign hypot degrees radians"""
_UFUNCS = {
    **{name: name for name in _SAME_NAME.split()},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "power",
}
_SPECIAL = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}
_TESTS = {"isnan", "isinf", "isfinite", "isclose"}
_FORMULAS: dict[str, Callable[..., Any]] = {
    "log": lambda x, base: np.log(x) / np.log(base),
    "hypot": lambda *sides: reduce(np.hypot, sides, 0.0),
    "dist": lambda p, q: reduce(np.hypot, map(operator.sub, p, q), 0.0),
    "fsum": sum,
    "sumprod": lambda p, q: sum(map(operator.mul, p, q)),
}


def from_math(tape: Tape, function: Any) -> Any:
    """Return what stands for a function of `math`."""
    name = function.__name__
    if name in _TESTS:
        return partial(observe, function)
    if name not in _UFUNCS and name not in _SPECIAL and name not in _FORMULAS:
        return function

    def rule(tape: Tape, *args: Any) -> Any:
        ufunc = _ufunc(name)
        if ufunc is None or ufunc.nin != len(args):
            value = function(*plain(args))
            return restated(_FORMULAS[name](*args), value)
        if any(np.ndim(value_of(a)) for a in args):
            raise UntraceableError
        return entrywise(tape, ufunc, args, function)

    def stand_in(*args: Any) -> Any:
        if name in ("fsum", "dist", "sumprod"):
            args = tuple(map(list, args))  # they take any iterable
        return attempt(rule, function, args, {})

    return stand_in


def _ufunc(name: str) -> Any:
    if name in _SPECIAL:
        from scipy import special

        return getattr(special, _SPECIAL[name])
    return getattr(np, _UFUNCS.get(name, ""), None)


def to_float(tape: Tape, item: Any = 0.0, /) -> Any:
    """float()."""
    if tape.tensors is not None and tape.tensors.is_followed(item):
        item = item.item()  # unlike an array, a tensor of any shape may have one entry
    value = float(value_of(item))
    if node_of(item) is not None:
        return wrap(item._tape, value, node_of(np.ravel(item)[0] if np.ndim(item) else item))
    if tape.printed and isinstance(item, str | bytes) and math.isfinite(value):
        tape.lose("a traced value was turned into text, and a float was read from text")
    return value


def choose(tape: Tape, beats: np.ufunc, best: Any, rival: Any) -> Any:
    """Return `rival if beats(rival, best) else best`, as one operation instead of a branch."""
    a, b = value_of(best), value_of(rival)
    wins = beats(b, a)
    note_tie(rival, best)
    sides = ((node_of(best), ~wins), (node_of(rival), wins))
    links = [(node, side) for node, side in sides if node is not None]
    value = np.where(wins, b, a) if wins.ndim else b if wins else a
    if not links:
        return value
    node = Chain(tape, wins.shape, links)
    tape.log(node, "choose", (operand(best), operand(rival)), beats)
    if int in (type(a), type(b)) or any(parent in tape.integers for parent, _ in links):
        tape.integers[node] = not wins.ndim and float(value).is_integer()
    return wrap(tape, float(value) if type(value) is int else value, node)


def extreme(function: Any, beats: np.ufunc, tape: Tape, *args: Any, **kwargs: Any) -> Any:
    """max() and min(). A clipped constraint then has one path, not two."""
    if kwargs or not args:
        return function(*args, **kwargs)
    items = list(args[0]) if len(args) == 1 else list(args)
    numbers = all(type(value_of(item)) in (float, int, np.float64) for item in items)
    if not numbers or not tape.live or not any(map(node_of, leaves(items))):
        return function(items)
    tape.path.append(function.__name__)
    return reduce(partial(choose, tape, beats), items)


# What stands for a builtin where it is called. Each takes the tape first.
BUILTINS: dict[Any, Callable[..., Any]] = {
    float: to_float,
    max: partial(extreme, max, np.greater),
    min: partial(extreme, min, np.less),
}
