"""What a start learns from a trial point that has a Jacobian: curvatures, kinks and cuts."""

import numpy as np

from pymoo_vmm.arrays import Array, combine, dot, norm
from pymoo_vmm.descent import partitioned, quasi_newton
from pymoo_vmm.descent.metrics import PartitionedBFGS
from pymoo_vmm.descent.safeguards import (
    bundle,
    flatness,
    null_step,
    sampling,
    scaling,
    stiffness,
    units,
)
from pymoo_vmm.descent.safeguards.bundle import Linearisation
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.sqp_state import SQPState


def learn(
    state: SQPState, new: Linearisation, s: Array, null: Array, exact: Array, settings: Settings
) -> Array:
    """Learn from a step s, which may be `null`, and return where it looked smooth.

    Only starts whose Jacobians are `exact` look for kinks.
    """
    points, direction, search, old = state.points, state.direction, state.search, state.iterate
    m, y = settings.n_obj, combine(points.weights, new.J)
    y -= direction.v
    # Variables held at a bound are no part of the problem whose curvature is being learned.
    moving = ~direction.active | settings.inside(new.X)
    F, gradients = (old.values[:, :m], new.values[:, :m]), (old.J[:, :m], new.J[:, :m])
    smooth = scaling.after_step(state.scales, F, gradients, state.error[:, :m], s, moving)
    # On a front of several objectives, their ranges give the test of criticality its scale.
    if (recorded := ~null & ~(state.scales.on_front & (m > 1))).any():
        unit = units.of(state.unit, settings)
        found = flatness.after_step(state.flatness, old, new, unit, smooth, settings)
        state.flatness.put(recorded, found.take(recorded))
    crossed = _keep_cuts(state, new, s, null, exact, settings) if exact.any() else exact
    if isinstance(settings.metric, PartitionedBFGS):
        metric, alpha = state.metric, search.alpha[:, None]
        # A shortened step shows only α² of the curvature that the whole one would have met.
        slack = alpha**2 * np.abs(new.values) + alpha * dot(np.abs(new.J), np.abs(s)[:, None])
        wanted = settings.metric.needs_elements(metric.arrays) & ~state.bundle.in_use
        weights, Y = points.weights * metric.scale[:, None], new.J - old.J
        metric.arrays = partitioned.update(metric.arrays, s, Y, weights, slack, wanted)
    if not moving.all():
        s = s * moving
        y *= moving
    if crossed.any():
        _learn_across_kinks(state, s, moving, crossed, null, settings)
        s, y = s * ~crossed[:, None], y * ~crossed[:, None]
    scale = state.metric.scale
    stiffness.after_step(state.stiffness, s, y)
    seen = quasi_newton.damped_update(
        state.metric, settings.metric, s, y, direction, search, points.n_steps
    )
    state.metric.scale = np.where(crossed, scale, state.metric.scale)
    null_step.after_step(
        state.null_steps, null, smooth, seen, search, direction.length, points.theta
    )
    return smooth


def _keep_cuts(
    state: SQPState, new: Linearisation, s: Array, null: Array, exact: Array, settings: Settings
) -> Array:
    """Keep the point that a start leaves or refuses, and return whose step met a kink."""
    kept, old, m = state.bundle, state.iterate, settings.n_obj
    bundle.mark_clipped(kept, new, exact, settings)
    parabolic = bundle.detect(kept, old, new, s, null, exact, settings)
    bundled = kept.in_use & exact
    if not bundled.any():
        return bundled
    unit, length = units.of(state.unit, settings), norm(s)
    crossed = bundled & (~parabolic | kept.w.any(axis=(1, 2)) | state.sampling.probing)
    # Outside a clipped constraint its gradient is known, and the step is one of smooth SQP.
    outside = ((state.points.weights[:, m:] == 0) | new.J[:, m:].any(axis=2)).all(axis=1)
    far = kept.w.any(axis=2) & (2 * bundle.distances(kept, old.X, unit) > length[:, None])
    crossed &= kept.kinked[:, :m].any(axis=1) | ~outside | far.any(axis=1)
    secants = bundle.least_secants(kept, old, new, unit)
    scaling.limit_curvature(state.scales, np.where(kept.kinked, secants, np.inf)[:, :m])
    left = old.take(np.arange(len(old)))
    left.put(null, new.take(null))
    bundle.add(kept, left, bundled, settings)
    sampling.after_trial(state.sampling, bundled, null, length)
    return crossed


def _learn_across_kinks(
    state: SQPState, s: Array, moving: Array, crossed: Array, null: Array, settings: Settings
) -> None:
    """Put a step aside until its bundle is complete, or shorten a far too long direction."""
    v, alpha = state.direction.v, state.search.alpha
    # A probe's gradient lacks the cuts that it is looking for.
    sampling.defer(state.sampling, crossed & ~null & ~state.sampling.probing, s, v, alpha)
    curved = bundle.curvatures(state.bundle).any(axis=1)
    if (long := crossed & null & curved & (alpha < 1) & ~state.sampling.probing).any():
        y, Bs = sampling.null_secant(v, alpha) * moving, v * -alpha[:, None] * moving
        quasi_newton.aggregate_update(state.metric, settings.metric, s, y, Bs * long[:, None], long)
