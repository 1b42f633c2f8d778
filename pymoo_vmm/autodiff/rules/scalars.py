"""Stand-ins for the `math` module and the builtins that insist on Python's own floats.

Each value comes from the function itself, so its errors and its rounding stay as they are.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.rules.basic import entrywise, note_tie, observe, restated
from pymoo_vmm.autodiff.rules.dispatch import attempt
from pymoo_vmm.autodiff.tape import Entrywise, Tape
from pymoo_vmm.autodiff.values import leaves, node_of, operand, plain, value_of, wrap

_SAME_NAME = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh fabs fmod
    copysign hypot degrees radians ldexp"""
_UFUNCS = {
    **{name: name for name in _SAME_NAME.split()},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "power",
}
_SPECIAL = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}
_TESTS = {"isnan", "isinf", "isfinite", "isclose"}
# The other functions, in terms that have derivatives.
_FORMULAS: dict[str, Callable[..., Any]] = {
    "log": lambda x, base: np.log(x) / np.log(base),
    "remainder": lambda x, y: x - np.rint(x / y) * y,
    "fma": lambda x, y, z: x * y + z,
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
    if name in ("modf", "frexp"):
        return partial(_split, function)
    if name not in _UFUNCS and name not in _SPECIAL and name not in _FORMULAS:
        return function
    takes_sequences = name in ("fsum", "dist", "sumprod")

    def rule(tape: Tape, *args: Any) -> Any:
        if (ufunc := _ufunc(name)) is not None and ufunc.nin == len(args):
            if any(np.ndim(value_of(a)) for a in args):
                raise UntraceableError
            return entrywise(tape, ufunc, args, function)
        return restated(_FORMULAS[name](*args), function(*plain(args)))

    return lambda *args: attempt(
        rule, function, [*map(list, args)] if takes_sequences else args, {}
    )


def _split(function: Any, x: Any) -> tuple[Any, Any]:
    """math.modf and math.frexp. The second part is constant nearby."""
    whole = observe(lambda value: function(value)[1], x)
    if node_of(x) is None:
        return function(x)
    rest = x - whole if function is math.modf else x * 2.0**-whole
    return restated(rest, function(plain(x))[0]), whole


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
        tape.fail("a traced value was turned into text, and a float was read from text")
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
    node = Entrywise(tape, wins.shape, links)
    tape.log(node, "choose", (operand(best), operand(rival)), beats)
    if int in (type(a), type(b)) or any(parent in tape.integers for parent, _ in links):
        tape.integers[node] = not wins.ndim and float(value).is_integer()
    return wrap(tape, float(value) if type(value) is int else value, node)


def _extreme(function: Any, beats: np.ufunc, tape: Tape, *args: Any, **kwargs: Any) -> Any:
    """max() and min(). A clipped constraint then has one path, not two."""
    if kwargs or not args:
        return function(*args, **kwargs)
    items = list(args[0]) if len(args) == 1 else list(args)
    numbers = all(type(value_of(item)) in (float, int, np.float64) for item in items)
    if not numbers or not tape.live or not any(map(node_of, leaves(items))):
        return function(items)
    tape.path.append(function.__name__)
    return reduce(partial(choose, tape, beats), items)


def _sum(tape: Tape, terms: Any, /, start: Any = 0) -> Any:
    """sum(). From Python 3.12 it is compensated, for as long as the terms are Python's numbers."""
    terms, numbers = iter(terms), [start]
    for term in terms:
        if type(value_of(term)) not in (float, int):  # the next term may overwrite this one
            return sum(chain([term], terms), _sum(tape, numbers[1:], start))
        numbers.append(term)
    total = sum(numbers[1:], start)
    return restated(total, sum(plain(numbers[1:]), plain(start))) if node_of(total) else total


# What stands for a builtin where it is called. Each takes the tape first.
BUILTINS: dict[str, Callable[..., Any]] = {
    "float": to_float,
    "sum": _sum,
    "max": partial(_extreme, max, np.greater),
    "min": partial(_extreme, min, np.less),
}
