"""Partial derivatives of NumPy's and SciPy's entrywise functions.

autograd supplies most of NumPy's. The table has the commonest, where its overhead would dominate,
the selections, which must not pass on a NaN, and what it lacks.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

Partial = Callable[..., Any]

_ONE = np.float64(1.0)
_ROOT_PI = np.sqrt(np.pi)
_LOG10_E = np.log10(np.e)

STEPS = {"floor", "ceil", "rint", "trunc", "sign", "floor_divide", "heaviside", "spacing"}
# These switch where their first argument is 0, and those where their two arguments are equal.
SWITCH_AT_ZERO = {np.absolute, np.fabs, np.sign, np.heaviside}
SWITCH_AT_TIE = {np.maximum, np.minimum, np.fmax, np.fmin, np.equal, np.not_equal}
SWITCH_AT_TIE |= {np.less, np.less_equal, np.greater, np.greater_equal}


def _power_base(z: Any, x: Any, y: Any) -> Any:
    if type(y) is not np.ndarray:
        return 2.0 * x if y == 2 else float(y) if y in (0, 1) else y * np.power(x, y - 1.0)
    return y * x ** np.where(y == 0, 1.0, y - 1.0)


def _power_exponent(z: Any, x: Any, y: Any) -> Any:
    return z * np.log(np.where(x == 0, 1.0, x))


def _divisor(z: Any, x: Any, y: Any) -> Any:
    return -np.rint((x - z) / y)


_POWER = (_power_base, _power_exponent)
_CHOICE = (lambda z, x, y: np.equal(z, x), lambda z, x, y: np.not_equal(z, x))

# Each entry takes the result and the arguments. A result of None means 1.
_NUMPY: dict[str, tuple[Partial, ...]] = {
    "add": (lambda z, x, y: None, lambda z, x, y: None),
    "subtract": (lambda z, x, y: None, lambda z, x, y: -1.0),
    # The product with 1.0 is a copy, safe from later writes, and never a boolean.
    "multiply": (lambda z, x, y: 1.0 * y, lambda z, x, y: 1.0 * x),
    "divide": (lambda z, x, y: _ONE / y, lambda z, x, y: -z / y),
    "power": _POWER,
    "float_power": _POWER,
    "negative": (lambda z, x: -1.0,),
    "positive": (lambda z, x: None,),
    "conjugate": (lambda z, x: None,),
    "absolute": (lambda z, x: np.sign(x),),
    "sqrt": (lambda z, x: 0.5 / z,),
    "square": (lambda z, x: 2.0 * x,),
    "exp": (lambda z, x: 1.0 * z,),
    "log": (lambda z, x: 1.0 / x,),
    "sin": (lambda z, x: np.cos(x),),
    "cos": (lambda z, x: -np.sin(x),),
    "tanh": (lambda z, x: 1.0 / np.square(np.cosh(x)),),
    "log10": (lambda z, x: _LOG10_E / x,),
    "cbrt": (lambda z, x: 1 / (3 * z * z),),
    "maximum": _CHOICE,
    "minimum": _CHOICE,
    "fmax": _CHOICE,
    "fmin": _CHOICE,
    "remainder": (lambda z, x, y: None, _divisor),
    "fmod": (lambda z, x, y: None, _divisor),
    "ldexp": (lambda z, x, i: np.exp2(i),),
    "copysign": (lambda z, x, y: np.sign(x) * np.sign(z), lambda z, x, y: 0.0),
}


def _scipy() -> dict[str, tuple[Partial | None, ...]]:
    from scipy import special as s

    def density(x: Any) -> Any:
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)

    def gamma_density(a: Any, x: Any) -> Any:
        return np.exp(s.xlogy(a - 1, x) - x - s.gammaln(a))

    def in_beta(a: Any, b: Any) -> Any:
        return s.psi(a) - s.psi(a + b)

    return {
        "erf": (lambda z, x: 2 / _ROOT_PI * np.exp(-x * x),),
        "erfc": (lambda z, x: -2 / _ROOT_PI * np.exp(-x * x),),
        "erfcx": (lambda z, x: 2 * x * z - 2 / _ROOT_PI,),
        "erfinv": (lambda z, x: _ROOT_PI / 2 * np.exp(z * z),),
        "erfcinv": (lambda z, x: -_ROOT_PI / 2 * np.exp(z * z),),
        "ndtr": (lambda z, x: density(x),),
        "ndtri": (lambda z, x: 1 / density(z),),
        "log_ndtr": (lambda z, x: np.exp(-x * x / 2 - z) / np.sqrt(2 * np.pi),),
        "expit": (lambda z, x: z * s.expit(-x),),
        "log_expit": (lambda z, x: s.expit(-x),),
        "logit": (lambda z, x: 1 / (x * (1 - x)),),
        "gamma": (lambda z, x: z * s.psi(x),),
        "gammaln": (lambda z, x: s.psi(x),),
        "loggamma": (lambda z, x: s.psi(x),),
        "psi": (lambda z, x: s.polygamma(1, x),),
        "gammainc": (None, lambda z, a, x: gamma_density(a, x)),
        "gammaincc": (None, lambda z, a, x: -gamma_density(a, x)),
        "beta": (lambda z, a, b: z * in_beta(a, b), lambda z, a, b: z * in_beta(b, a)),
        "betaln": (lambda z, a, b: in_beta(a, b), lambda z, a, b: in_beta(b, a)),
        "entr": (lambda z, x: -1 - np.log(x),),
        "xlogy": (lambda z, x, y: np.log(y), lambda z, x, y: np.where(x == 0, 0.0, x / y)),
        "xlog1py": (lambda z, x, y: np.log1p(y), lambda z, x, y: x / (1 + y)),
        "exp10": (lambda z, x: z * np.log(10),),
        "j0": (lambda z, x: -s.j1(x),),
        "j1": (lambda z, x: s.jvp(1, x),),
        "y0": (lambda z, x: -s.y1(x),),
        "y1": (lambda z, x: s.yvp(1, x),),
        "i0": (lambda z, x: s.i1(x),),
        "i1": (lambda z, x: s.ivp(1, x),),
        "k0": (lambda z, x: -s.k1(x),),
        "k1": (lambda z, x: s.kvp(1, x),),
        "jv": (None, lambda z, v, x: s.jvp(v, x)),
        "yv": (None, lambda z, v, x: s.yvp(v, x)),
        "iv": (None, lambda z, v, x: s.ivp(v, x)),
        "kv": (None, lambda z, v, x: s.kvp(v, x)),
    }


def autograd_rule(primitive: Any) -> Any:
    """Return autograd's maker of vector-Jacobian products for a primitive, or None."""
    from autograd.core import primitive_vjps

    return primitive_vjps.get(primitive)


@cache
def partial_of(ufunc: np.ufunc, position: int) -> Partial:
    """Return the derivative of `ufunc` in one argument. Raise LookupError if it is not known."""
    name = ufunc.__name__
    if name in _NUMPY:
        return _NUMPY[name][position]
    if getattr(np, name, None) is not ufunc:
        if (known := _scipy()[name][position]) is None:
            raise LookupError(name)
        return known
    import autograd.numpy as anp

    rule = autograd_rule(getattr(anp, name, None))
    if rule is None:
        raise LookupError(name)
    if ufunc.nin == 1:
        return lambda z, x: rule((0,), z, (x,), {})(1.0)[0]
    return lambda z, *args: rule((position,), z, np.broadcast_arrays(*args), {})(np.ones_like(z))[0]
