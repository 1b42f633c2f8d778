"""The length in which each variable is measured: the width of its box, where that means something.

Bounds such as ±1e9 stand for none at all, and every tolerance would grow with them. So a descent
that stops where |x| is tiny beside its unit goes on with a smaller one.
"""

import numpy as np

from pymoo_vmm.arrays import Array, Table, norm
from pymoo_vmm.descent.settings import LOOSE, Settings


def of(t: Table, rules: Settings) -> Array:
    """Return the units of a table of starts."""
    return t.get("unit", rules.width)


def first(X: Array, J: Array, rules: Settings) -> Array:
    """Return units at a start. Without bounds: |x|, raised toward 1 unless its slope dominates."""
    if not rules.open_ended.any():
        return np.tile(rules.width, (len(X), 1))
    size = np.where(rules.open_ended, np.abs(X), rules.width)
    slopes = np.abs(J)
    balanced = norm(slopes * size[:, None, :])[:, :, None] / slopes
    balanced = np.where(balanced > 0, balanced, 1.0).min(axis=1, initial=1.0)
    return np.where(rules.open_ended, np.maximum(size, balanced), rules.width)


def fitted(unit: Array, X: Array, rules: Settings) -> Array:
    """Return the units, cut down where they dwarf both x and 1."""
    size = np.maximum(np.abs(X), 1.0)
    return np.where((unit > 100 * size) & (rules.upper - rules.lower > LOOSE), 10 * size, unit)


def on_front(unit: Array, farthest: Array, J: Array, rules: Settings) -> Array:
    """Return units fitted to the front so far, but not so small that a slope of J is lost.

    A variable of a truly large scale may have stayed near 0 until now.
    """
    smaller, slopes = fitted(unit, farthest, rules), np.abs(J)
    others = (slopes * (unit * (smaller == unit))[:, None, :]).max(axis=2, keepdims=True)
    balanced = np.where(slopes > 0, others / slopes, 0.0).max(axis=1)
    balanced[~slopes.any(axis=1) & others.any(axis=1)] = np.inf
    return np.clip(balanced, smaller, unit)


def error_in(unit: Array, error: Array, rules: Settings) -> Array:
    """Convert errors of gradients from box widths to the given units, as an upper bound."""
    if not rules.loose or rules.open_ended.any():
        return error
    return error * (unit / rules.width)[:, rules.upper > rules.lower].max(axis=1, keepdims=True)
