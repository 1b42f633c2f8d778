"""Keeps each start's metric: products with it, damped updates, and its scale.

Damping is Powell's (1978); see also Nocedal and Wright (2006), procedure 18.2. Growing the whole
inverse while it is young is the restricted self-scaling of Al-Baali (1998).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.line_search import LineSearchState
from pymoo_vmm.descent.metrics import DenseBFGS, Identity, Metric, MetricArrays, ScaledBFGS
from pymoo_vmm.descent.model import Direction
from pymoo_vmm.descent.qp import Inverse
from pymoo_vmm.descent.settings import TINY, Settings
from pymoo_vmm.descent.state import WarmStart

# Powell's value: a step that shows too little curvature multiplies the next by about 1 / DAMPING.
DAMPING = 0.2
# Below this share of the metric's curvature a stretch is straight, and damping is halved.
_STRAIGHT = 0.05
# With no curvature known, the first step moves a typical variable by this share of its box.
_FIRST_STEP = 0.25
# The metric starts afresh when the gradients have outgrown it by this factor.
_OUTGROWN = 1e3
# An inherited scale outside these multiples of a fresh one would take long to unlearn.
_LEAST_INHERITED, _MOST_INHERITED = 1e-6, 30
# A step this many times too long is seldom so in one direction alone: all of B⁻¹ shrinks,
# though to no less than the given share.
_FAR_TOO_LONG, _MOST_SHRINKAGE = 30, 0.01


@dataclass
class MetricState(Batch):
    """B⁻¹ is `scale` times the metric's own matrix. Gradients are those of the QP's rows."""

    scale: Array  # (K,) the inverse-Hessian scale
    size: Array  # (K,) one number that stands in for B⁻¹: its Rayleigh quotient in the last solve
    level: Array  # (K,) the slope of the Lagrangian's objective part, before any cancellation
    level_at_reset: Array  # (K,)
    arrays: MetricArrays  # the metric's own

    @classmethod
    def fresh(cls, level: Array, level_at_reset: Array, settings: Settings) -> Self:
        """Return a metric that knows nothing, for gradients whose length is `level`."""
        scale = _FIRST_STEP * np.sqrt(max(settings.n_free, 1)) / level
        arrays = settings.metric.initial(len(level), len(settings.lower))
        return cls(scale, scale.copy(), level, level_at_reset, arrays)

    def inverse(self, rule: Metric) -> Inverse:
        """Return the product with B⁻¹."""
        if isinstance(rule, ScaledBFGS):
            return rule.expanded(self.arrays, self.scale)
        own, scale = inverse(rule, self.arrays), self.scale[:, None, None]
        return lambda rows, vectors: own(rows, vectors) * (scale if rows is None else scale[rows])


@dataclass
class _Rows(Batch):
    """Lends the row operations of a batch to a metric's arrays."""

    arrays: MetricArrays


def inherit(metric: MetricState, warm: WarmStart) -> Array:
    """Replace a fresh metric by a neighbour's, and return where that is from too unlike a place."""
    foreign = warm.scale > _MOST_INHERITED * metric.scale
    foreign |= warm.scale < _LEAST_INHERITED * metric.scale
    metric.scale = np.where(np.isfinite(warm.scale), warm.scale, metric.scale)
    metric.size, metric.arrays = metric.scale.copy(), warm.metric or metric.arrays
    return foreign


def warm_start(metric: MetricState, settings: Settings) -> WarmStart:
    """Return what a neighbour can inherit: the whole metric if it is small, or else its size."""
    if settings.shares_metric:
        return WarmStart(metric.scale, metric.arrays)
    return WarmStart(metric.size, {})


def is_outgrown(metric: MetricState, level: Array) -> Array:
    """Return where the gradients have grown so much that the metric should start afresh."""
    return level > _OUTGROWN * metric.level_at_reset


def inverse(rule: Metric, arrays: MetricArrays) -> Inverse:
    """Return the product with the inverse of the metric's own matrix."""
    whole = _Rows(arrays)
    return lambda rows, V: rule.apply(arrays if rows is None else whole.take(rows).arrays, V)


def updated(rule: Metric, arrays: MetricArrays, s: Array, y: Array) -> MetricArrays:
    """Return the arrays after steps s with gradient changes y; skip where sᵀy ≤ 0."""
    sy = dot(s, y)
    good = (sy > TINY) & (sy < np.inf)
    if good.all():
        return arrays | rule.update(dict(arrays), s, y)
    rows = _Rows(dict(arrays))
    if good.any():
        rows.put(good, _Rows(rule.update(rows.take(good).arrays, s[good], y[good])))
    return rows.arrays


def damped(y: Array, Bs: Array, sy: Array, sBs: Array, least: Array | float) -> Array:
    """Return y, moved toward Bs until sᵀy = least · sᵀBs wherever it shows too little curvature."""
    share = np.where(sy < DAMPING * sBs, (1 - least) * sBs / (sBs - sy), 1.0)[..., None]
    return share * y + (1 - share) * Bs


def _least_curvature(sy: Array, sBs: Array, full: Array) -> Array:
    """A straight stretch earns a longer next step; one that was not `full` earns none."""
    return np.where(full, np.where(np.abs(sy) < _STRAIGHT * sBs, DAMPING / 2, DAMPING), 1.0)


def aggregate_update(
    metric: MetricState, rule: Metric, s: Array, y: Array, Bs: Array, full: Array
) -> None:
    """Update the metric from aggregated gradients."""
    sy, sBs = dot(s, y), dot(s, Bs)
    least = _least_curvature(sy, sBs, full)
    if isinstance(rule, Identity):
        metric.scale = metric.scale * np.where(sBs > 0, sBs / np.maximum(sy, least * sBs), 1.0)
        return
    y = damped(y, Bs, sy, sBs, least) * (sBs > 0)[:, None]
    metric.arrays = updated(rule, metric.arrays, s, y * metric.scale[:, None])


def damped_update(
    metric: MetricState,
    rule: Metric,
    s: Array,
    y: Array,
    direction: Direction,
    search: LineSearchState,
    n_steps: Array,
) -> Array:
    """Update the metric with Powell's damping, so that B stays positive and steps can grow.

    Return the curvature along the step as a multiple of the metric's.
    """
    alpha = search.alpha
    Bs = direction.v * -alpha[:, None]
    if direction.active.any():
        Bs = np.where(direction.active, s / metric.size[:, None], Bs)
    sy, sBs = dot(s, y), dot(s, Bs)
    weak = sy < DAMPING * sBs
    if isinstance(rule, Identity):
        # It learns nothing, so its size follows the line search, and doubles where that would fit.
        growth = np.where(sy < 0.5 * sBs, 2.0, 1.0)
        metric.scale = metric.scale * np.where(alpha < 1, alpha, growth)
        return sy / sBs
    if isinstance(rule, DenseBFGS):
        # BFGS corrects a large B slowly, so all of it shrinks until each direction had its turn.
        young = ~weak & (sy > 0) & (n_steps <= s.shape[1])
        metric.scale = metric.scale * np.where(young, np.maximum(sBs / sy, 1.0), 1.0)
        shrinkage = np.clip(_FAR_TOO_LONG * alpha, _MOST_SHRINKAGE, 1)
        metric.scale = metric.scale * np.where(sy > _FAR_TOO_LONG * sBs, shrinkage, 1.0)
    if weak.any():
        y = damped(y, Bs, sy, sBs, _least_curvature(sy, sBs, ~(alpha < 1)))
        shortened = weak & (search.n_refused > 0)
        y *= np.where(shortened, direction.length / search.refused_length, 1.0)[:, None]
    metric.arrays = updated(rule, metric.arrays, s, y * metric.scale[:, None])
    return sy / sBs
