"""Gradient-based scaling of the objectives (as in Wächter and Biegler, 2006, section 3.8).

Each objective is measured by its *local slope*: the length of its gradient, or, where that vanishes
by itself, how much the gradient changes over a short distance. Distances are in units of x.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.line_search import LineSearchState
from pymoo_vmm.descent.model import Direction, RowMap
from pymoo_vmm.descent.settings import TINY, Settings

# The short distance. Within these limits it follows the problem.
_SHORTEST, _LONGEST = 1e-5, 1e-2
# A step below this share of the short distance could show any curvature at all across a kink.
_TOO_SHORT = 0.01
# A slope below this share of an objective's range on the front is flat for any purpose.
_SHARE_OF_EXTENT = 0.01
# Beside a slope against a bound, one this much smaller is rounding.
_LOST = 1e-14
# A monotone search resolves a decrease of about this many roundings.
_RESOLVED = 20
# A path is a parabola if the values miss it by at most this share of its second-order term.
_PARABOLIC = 0.1
# The error of a difference Jacobian is an estimate, which may be this many times too small.
_ERROR_MARGIN = 10
# Curvature from longer steps is forgotten when a short one shows this many times less.
_FORGOTTEN = 30
# A refused trial tells of curvature within this distance, and this many roundings above noise.
_NEARBY, _ABOVE_NOISE = 1e-3, 100
# Two refused trials must differ by this factor in length, and agree within this share.
_DISTINCT, _AGREEMENT = 5, 0.05
# A local slope is seldom below this share of the next one.
_SUDDEN = 0.01
# A slope above this multiple of the objective's value, or range on the front, is a penalty's. It
# still counts with the second share, since the value may be 0.
_STEEPEST, _LEAST_WORTH = 30, 1e-4
# A monotone search scales its objectives anew when their slopes differ by this factor.
_UNBALANCED = 4


@dataclass
class GradientScales(Batch):
    """The sizes of the objectives' derivatives near the iterate, in the units of F."""

    local: Array  # (K, m) the local slope
    span: Array  # (K,) the short distance
    curvature: Array  # (K, m) the change of the gradient per distance, where it can be trusted
    secant: Array  # (K, m) the same over the last step, trusted or not
    last_refused: Array  # (K, m) the curvature that the last refused trial showed
    rounding: Array  # (K,) the relative rounding error of a value
    on_front: Array  # (K,) whether the start came with facts of the front
    extent: Array  # (K, m) the range on the front, or 0
    peak: Array  # (K, n) each variable's largest slope per local slope; (K, 0) if all on the front

    @classmethod
    def initial(cls, extent: Array, on_front: Array, settings: Settings) -> Self:
        """Return the state at a start."""
        count = len(extent)
        curvature, secant, last_refused = np.zeros((3, *extent.shape))
        return cls(
            local=np.ones(extent.shape),
            span=np.full(count, _LONGEST),
            curvature=curvature,
            secant=secant,
            last_refused=last_refused,
            rounding=np.full(count, settings.rounding),
            on_front=on_front,
            extent=extent,
            peak=np.zeros((count, 0 if on_front.all() else len(settings.lower))),
        )


def measure(
    scales: GradientScales,
    F: Array,
    J: Array,
    error: Array,
    inside: Array,
    resolution: Array | float,
    settings: Settings,
) -> None:
    """Set `local`, `span` and `peak` from the objectives' values, gradients and their errors."""
    curvature, tolerance = scales.curvature, settings.tolerance
    full = norm(J)
    # A slope against a bound may be enormous, and would make all the others look negligible.
    free = full if inside.all() else norm(J * inside[:, None, :])
    free = np.where(free > _LOST * full, free, 0.0)
    straight = free / np.maximum(curvature, scales.secant)
    span = np.fmax.reduce(straight, axis=1, initial=_SHORTEST)
    scales.span = np.minimum(np.maximum(span, resolution / tolerance), _LONGEST)
    floor = np.maximum(curvature * scales.span[:, None], np.minimum(error / tolerance, curvature))
    if settings.monotone:
        # A search that never lets a value rise cannot follow a slope below their rounding.
        unseen = np.sqrt(_RESOLVED * scales.rounding[:, None] * np.abs(F) * curvature)
        floor = np.maximum(floor, np.minimum(unseen / tolerance, _LONGEST * curvature))
    local = np.maximum(np.maximum(free, floor), np.minimum(_SHARE_OF_EXTENT * scales.extent, full))
    local = np.where(local > 0, local, full)
    before, scales.local = scales.local, np.where(local > TINY, local, scales.local)
    if scales.peak.size:
        # A slope has not fallen just because a stiff variable has raised the local slope.
        fall = (before / scales.local).max(axis=1, keepdims=True)
        if (fall < _SUDDEN).any():
            scales.peak = scales.peak * np.where(fall < _SUDDEN, fall, 1.0)
        partials = np.abs(J)
        partials /= scales.local[:, :, None]
        scales.peak = np.maximum(scales.peak, partials.max(axis=1))


def after_step(
    scales: GradientScales,
    F: tuple[Array, Array],
    J: tuple[Array, Array],
    error: Array,
    s: Array,
    moving: Array,
) -> Array:
    """Set `curvature` from both ends of a step s, and return where the step looked smooth."""
    Y = J[1] - J[0]
    turn = dot(Y, s[:, None, :])
    defect = F[1] - F[0] - dot(J[1], s[:, None, :]) + 0.5 * turn
    length = norm(s)[:, None]
    noise = scales.rounding[:, None] * np.abs(F[0]) + error * length
    change = norm(Y if moving.all() else Y * moving[:, None, :])
    # A secant from a steep place says nothing about this one, unless the path was a parabola.
    second_order = np.maximum(np.abs(turn), _PARABOLIC * change * length)
    parabolic = np.abs(defect) <= _PARABOLIC * second_order + noise
    shortest = _TOO_SHORT * scales.span[:, None]
    per_length = parabolic / np.maximum(length, shortest)
    doubt = _ERROR_MARGIN * error
    seen = np.clip(scales.curvature, (change - doubt) * per_length, (change + doubt) * per_length)
    # An objective whose curvature is in doubt must not pass for a straight one.
    scales.secant = np.maximum(change - doubt, 0.0) / np.maximum(length, shortest)
    most = _FORGOTTEN * (change + doubt + 1e-15 * norm(J[1])) / length
    remembered = np.fmin(scales.curvature, most)
    scales.curvature = np.where(length >= shortest, seen, np.maximum(seen, remembered))
    return parabolic.all(axis=1)


def after_refusal(
    scales: GradientScales, F: tuple[Array, Array], direction: Direction, search: LineSearchState
) -> None:
    """Set `curvature` from refused trials nearby: a start at a minimum has no other source."""
    alpha, span, change = search.alpha[:, None], scales.span[:, None], F[1] - F[0]
    length = alpha * direction.length[:, None]
    excess = np.minimum(change - alpha * direction.rate[:, : change.shape[1]], change)
    telling = (length <= np.maximum(span, _NEARBY)) & (length >= _TOO_SHORT * span)
    telling = telling & np.isfinite(change)
    telling &= excess > _ABOVE_NOISE * scales.rounding[:, None] * np.abs(F[0])
    # Noise, a jump or a kink would show another curvature at each distance.
    seen = 2 * excess / length**2
    telling &= search.refused_length[:, None] > _DISTINCT * length
    telling &= np.abs(seen - scales.last_refused) < _AGREEMENT * seen
    scales.curvature, scales.last_refused = np.where(telling, seen, scales.curvature), seen


def limit_curvature(scales: GradientScales, secants: Array) -> None:
    """Keep the jump of a gradient from passing for curvature, given the least `secants` nearby."""
    most = _FORGOTTEN * secants
    scales.curvature, scales.secant = np.fmin(scales.curvature, most), np.fmin(scales.secant, most)


def row_slopes(model: RowMap, local: Array) -> Array:
    """Return the local slope of each objective row."""
    return dot(model.weights, local[:, None, :])


def level(model: RowMap, local: Array, w: Array) -> Array:
    """Return the local slope of the Lagrangian's objective part, before any cancellation."""
    return dot(w[:, : local.shape[1]], row_slopes(model, local))


def worth(model: RowMap, scales: GradientScales, F: Array, w: Array, slope: Array) -> Array:
    """Return the Lagrangian's `slope`, but less where it is that of a steep penalty."""
    size = np.where(scales.on_front[:, None], scales.extent, np.abs(F))
    return np.clip(_STEEPEST * level(model, size, w), _LEAST_WORTH * slope, slope)


def equalise(model: RowMap, local: Array) -> None:
    """Give each objective of a self-scaled start the slope 1."""
    own = np.eye(local.shape[1]) / local[:, None, :]
    model.weights = np.where(model.self_scaled[:, None, None], own, model.weights)


def rebalance(model: RowMap, local: Array, w: Array) -> Array:
    """Give all objectives the same slope again, and return the w that keeps the Lagrangian.

    Otherwise a monotone search holds the steepest one to its level set.
    """
    m, slopes = local.shape[1], row_slopes(model, local)
    mask = model.self_scaled & (slopes.max(axis=1) > _UNBALANCED * slopes.min(axis=1))
    if not mask.any():
        return w
    common = level(model, local, w)[:, None]
    weights = np.eye(m) * (common / local)[:, None, :]
    model.weights = np.where(mask[:, None, None], weights, model.weights)
    return np.where(mask[:, None], np.column_stack([w[:, :m] * slopes / common, w[:, m:]]), w)
