"""The length in which each variable is measured: the width of its box, where that means something.

Bounds such as ±1e9 stand for none at all, and every tolerance would grow with them. So a descent
that stops where |x| is tiny beside its unit goes on with a smaller one. Units play
the part of the typical x of Dennis and Schnabel (1983, section 7.1).
"""

import numpy as np

from pymoo_vmm.arrays import Array, norm
from pymoo_vmm.descent.settings import LOOSE, Settings
from pymoo_vmm.descent.state import Starts

# A unit this many times larger than x is cut down to the second multiple of x.
_DWARFS, _FITS = 100, 10
# A unit holds at least so many roundings of x, which the test of criticality needs.
_RESOLVED = 1e8
# A unit is not worth changing unless it shrinks to this share.
_SMALLER = 0.1


def of(own: Array, settings: Settings) -> Array:
    """Return the units of some starts: their `own`, or the widths where those are 0 or absent."""
    if settings.loose:
        return own
    return np.where(own > 0, own, settings.width) if own.size else settings.width


def at_start(starts: Starts, J: Array, settings: Settings) -> Array:
    """Return the starts' own units: inherited ones, unless the box is loose."""
    if not settings.loose:
        return np.zeros((len(starts), 0)) if starts.warm is None else starts.warm.unit.copy()
    unit = first(starts.X, J, settings)
    return unit if starts.front is None else on_front(unit, starts.front.farthest, J, settings)


def shrunk(unit: Array, factors: Array, X: Array, settings: Settings) -> Array:
    """Return the units times the factors, as far as the rounding of x allows."""
    wanted = np.maximum(unit * factors, _RESOLVED * settings.precision * np.abs(X))
    return np.where((factors > 0) & (wanted < _SMALLER * unit), wanted, unit)


def resolution(own: Array, X: Array, settings: Settings) -> Array | float:
    """Return the rounding of x, in units that may have been shrunk."""
    return (settings.precision * np.abs(X) / of(own, settings)).max(axis=1) if own.size else 0.0


def convert(J: Array, error: Array, unit: Array, settings: Settings) -> tuple[Array, Array]:
    """Return the Jacobian, changed in place, and its error per unit of x."""
    J *= unit[..., None, :]
    if settings.n_free < len(settings.lower):
        J[:, :, settings.lower == settings.upper] = 0.0
    return J, error_in(unit, error, settings)


def first(X: Array, J: Array, settings: Settings) -> Array:
    """Return units at a start. Without bounds: |x|, raised toward 1 unless its slope dominates."""
    if not settings.unbounded:
        return np.tile(settings.width, (len(X), 1))
    size = np.where(settings.open_ended, np.abs(X), settings.width)
    partials = np.abs(J)
    balanced = norm(partials * size[:, None, :])[:, :, None] / partials
    balanced = np.where(balanced > 0, balanced, 1.0).min(axis=1, initial=1.0)
    return np.where(settings.open_ended, np.maximum(size, balanced), settings.width)


def fitted(unit: Array, X: Array, settings: Settings) -> Array:
    """Return the units, cut down where they dwarf both x and 1."""
    size = np.maximum(np.abs(X), 1.0)
    dwarfs = (unit > _DWARFS * size) & (settings.upper - settings.lower > LOOSE)
    return np.where(dwarfs, _FITS * size, unit)


def on_front(unit: Array, farthest: Array, J: Array, settings: Settings) -> Array:
    """Return units fitted to the front so far, but not so small that a slope of J is lost.

    A variable of a truly large scale may have stayed near 0 until now.
    """
    smaller, partials = fitted(unit, farthest, settings), np.abs(J)
    others = (partials * (unit * (smaller == unit))[:, None, :]).max(axis=2, keepdims=True)
    balanced = np.where(partials > 0, others / partials, 0.0).max(axis=1)
    balanced[~partials.any(axis=1) & others.any(axis=1)] = np.inf
    return np.clip(balanced, smaller, unit)


def error_in(unit: Array, error: Array, settings: Settings) -> Array:
    """Convert errors of gradients from box widths to the given units, as an upper bound."""
    if not settings.loose or settings.unbounded:
        return error
    free = settings.upper > settings.lower
    return error * (unit / settings.width)[:, free].max(axis=1, keepdims=True)
