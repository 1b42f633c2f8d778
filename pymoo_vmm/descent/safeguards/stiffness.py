"""Finds variables whose own scale is a tiny share of their unit, and gives them a smaller unit.

The slope and curvature of such a *stiff* variable set every tolerance, and hide the slopes of the
others. The remedy is diagonal scaling by first and second derivatives (Gill, Murray and Wright,
1981, section 8.7). A *slope* here is a partial derivative over the Lagrangian's local slope.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.model import Direction
from pymoo_vmm.descent.settings import Settings

# A variable is hidden if its own scale is below this multiple of the residual that is allowed.
_HIDDEN = 200
# Its slope must then fall to this multiple of √eps of that scale, or to the second share of it.
_SETTLED, _LEAST_SETTLED = 10, 1e-3
# The error of a whole gradient may be that of the stiff variable alone. Another's is at most this
# share of its peak slope, or the second multiple of the value times the relative error.
_ERROR_OF_PEAK, _ERROR_OF_VALUE = 1e-2, 10
# A peak below this share of the gradient's error does not stem from that error.
_BELOW_ERROR = 1e-4
# A value is a remainder beside a minimum of zero, and tells nothing of a scale, if a slope would
# use it up within this distance, or the next step promises the second share of it.
_NEAR_ZERO, _EXPLAINED = 1e-4, 0.1
# Units stay while the next step still promises this share of the value.
_UNFINISHED = 1e-4
# A slope is rounding unless one unit changes the objective by so many roundings.
_VISIBLE = 1e3
# A value, or a front's extent, below this is lost in the tolerances.
FAINT = 1e-3
# A variable is stiff if it changes an objective by its whole value within this distance.
_STIFF = 1e-4
# A new unit is this multiple of the variable's own scale, as a box usually is.
_ROOM = 10
# Beginning again pays only if a unit shrinks to this share.
_WORTHWHILE = 0.05
# Curvature over a longer step than this may belong to another place.
_LOCAL = 1e-3


@dataclass
class StiffnessState(Batch):
    """The diagonal of the Lagrangian's Hessian, as far as the last steps have shown it."""

    diagonal: Array  # (K, n); (K, 0) before the first step
    length: Array  # (K,) of the last step; inf before the first
    factors: Array  # (K, n) for the units of a start that has just stopped; 0 or absent for none

    @classmethod
    def initial(cls, count: int) -> Self:
        """Return the state at a start."""
        return cls(np.zeros((count, 0)), np.full(count, np.inf), np.zeros((count, 0)))


def after_step(state: StiffnessState, s: Array, y: Array) -> None:
    """Give each variable its share of the curvature along a step s that changed the slope by y."""
    square = dot(s, s)
    seen = np.abs(s * y)
    seen /= np.where(square > 0, square, np.inf)[:, None]
    if state.diagonal.size:
        np.fmax(seen, state.diagonal, out=seen, where=(state.length < _LOCAL)[:, None])
    state.diagonal, state.length = seen, np.sqrt(square)


def after_refusal(state: StiffnessState, direction: Direction, alpha: Array, change: Array) -> None:
    """Learn from a refused first step, which follows the slope and so the stiffest variables."""
    first = np.isinf(state.length)
    if first.any():
        term = dot(direction.w, change - alpha[:, None] * direction.slope)
        curvature = np.nan_to_num(2 * term / (alpha * direction.length) ** 2, posinf=0.0)
        seen = np.abs(curvature[:, None]) * (direction.d / direction.length[:, None]) ** 2
        state.diagonal = np.where(
            first[:, None], seen, state.diagonal if state.diagonal.size else 0
        )


@dataclass
class Partials(Batch):
    """The Lagrangian's partial derivatives at a point that may be critical."""

    slope: Array  # (K, n) their sizes; 0 where a bound holds the variable
    terms: Array  # (K, n) the sum of the sizes of the terms that cancel in each
    value: Array  # (K,) the same sum of the objectives' values
    theta: Array  # (K,) the gain that the next step promises, at most 0
    diagonal: Array  # (K, n) or (K, 0) of the Hessian
    error: Array  # (K,) of the whole gradient
    allowed: Array  # (K,) the residual that the test of the whole gradient allows


def may_hide(scale: Array, allowed: Array | float) -> Array:
    """Return where the test of the whole residual says little of slopes of this scale."""
    return scale < _HIDDEN * allowed


def neglect(at: Partials, peak: Array, settings: Settings) -> tuple[Array, Array]:
    """Return the worst hidden slope as a multiple of what is allowed, and the scale of such slopes.

    A variable's own scale is its `peak` slope, or the objective's value if that is smaller, but at
    least the sum of the terms that cancel in its slope. The scale is inf if none is neglected.
    """
    value, error = at.value[:, None], at.error[:, None]
    near_zero = (_NEAR_ZERO * at.slope > value) | (-at.theta[:, None] > _EXPLAINED * value)
    # Without a stiff variable that is free, a small value is that of an objective held by a bound.
    stiff = (_reach(at.value, at) < _STIFF).any(axis=1, keepdims=True)
    stiff = (stiff | (FAINT * at.terms > value).any(axis=1, keepdims=True)) & (value < FAINT)
    own = np.maximum(at.terms, np.where(near_zero | ~stiff, peak, np.minimum(peak, value)))
    noise = np.minimum(error, np.maximum(_ERROR_OF_VALUE * error * value, _ERROR_OF_PEAK * peak))
    noise = np.where(near_zero & (peak > _BELOW_ERROR * error), error, noise)
    hidden = may_hide(own, at.allowed[:, None])
    hidden &= at.slope > noise + _VISIBLE * settings.rounding * value
    share = max(_SETTLED * math.sqrt(settings.eps), _LEAST_SETTLED)
    excess = np.where(hidden, at.slope / (share * own), 0.0)
    unfinished = (own < peak) & (-at.theta[:, None] > _UNFINISHED * value)
    scale = np.where((excess > 1) & ~unfinished, own, 0.0).max(axis=1)
    return excess.max(axis=1), np.where(scale > 0, scale, np.inf)


def leaves_bound(at: Partials, on_bound: Array) -> Array:
    """Return where a slope that is large for the objective's value leads off a bound.

    On a bound, such as a height of 0, a variable may switch all the others off.
    """
    large = _NEAR_ZERO * at.slope > np.maximum(at.value, _NEAR_ZERO * at.error)[:, None]
    return np.asarray((on_bound & large & (2 * at.slope > at.terms)).any(axis=1))


def shrinkage(scale: Array, at: Partials) -> Array:
    """Return factors for the units, after which no variable is much steeper than `scale`."""
    factors = _ROOM * _reach(scale, at)
    return np.where(factors < _WORTHWHILE, factors, 1.0)


def _reach(change: Array, at: Partials) -> Array:
    """Return the distance within which each variable changes an objective by so much."""
    reach = change[:, None] / at.terms
    return np.fmin(reach, np.sqrt(change[:, None] / at.diagonal)) if at.diagonal.size else reach
