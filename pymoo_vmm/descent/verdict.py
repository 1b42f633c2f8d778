"""Judges each iterate of the SQP method: it has converged, has stalled, or goes on."""

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.descent import criticality, stopping, subgradients
from pymoo_vmm.descent.model import with_multipliers
from pymoo_vmm.descent.qp import QP
from pymoo_vmm.descent.safeguards import (
    flatness,
    null_step,
    penalty,
    steep,
    stiffness,
    units,
)
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.sqp_state import SQPState
from pymoo_vmm.descent.status import CONVERGED, LIVE, MAX_ITER, STALLED

# A neglected slope often falls by itself within so many steps.
_STEPS_BEFORE_RESCALING = 2
# Hidden slopes are looked for from this |θ| down, and |θ| is at least this while there are any.
_EARLY = 1e-3


def judge(
    state: SQPState, qp: QP, effort: Array, crawling: Array | bool, settings: Settings
) -> Array:
    """Set the status, and return the starts that go on with a fresh metric.

    `effort` is what the last step costs in patience, unless it came closer to a critical point.
    """
    m, points, direction = settings.n_obj, state.points, state.direction
    noise = criticality.noise_tolerance(points.weights, state.error, state.metric.level)
    small = -points.theta < np.maximum(settings.eps, noise**2)
    points.status = np.where(points.n_steps >= settings.max_iter, MAX_ITER, LIVE)
    given_up = null_step.gives_up(state.null_steps, points.theta) & ~state.bundle.in_use
    if settings.constrained:
        given_up |= penalty.gives_up(state.penalty, direction.offsets, points.theta, m)
    motionless = direction.length == 0
    suspect = small | crawling | given_up | motionless | (effort >= stopping.PATIENCE)
    # A stiff variable makes θ small long before the others have settled.
    value = dot(points.weights[:, :m], np.abs(points.values[:, :m])) / state.metric.level
    early = (-points.theta < _EARLY) & (value < stiffness.FAINT) & ~suspect
    suspect |= early
    if not suspect.any():
        return suspect

    J, softened = steep.true_jacobian(state.J, points.X, state.steep, settings)
    evidence = criticality.Candidate(
        points.values[:, :m],
        points.theta,
        J[:, :m],
        state.error,
        points.weights,
        direction.w,
        direction.v,
        state.stiffness.diagonal,
        state.scales,
        qp,
    )
    whole, detail = np.full((2, len(small)), np.inf)
    neglect, factors = np.zeros(len(small)), np.zeros((len(small), 0))
    found = criticality.Residuals(whole, detail, neglect, factors, direction.w.copy())
    near = None
    if state.bundle.age.size:
        near = subgradients.nearby(state.take(suspect), J[suspect], qp.c[suspect], settings)
    found.put(suspect, criticality.residuals(evidence.take(suspect), near, settings))
    neglected = found.neglect > 1
    suspect &= ~early | neglected
    points.theta = np.where(neglected, np.minimum(points.theta, -_EARLY), points.theta)
    residual = np.maximum(np.maximum(found.whole, found.detail), found.neglect)
    stuck = (
        stopping.is_stuck(state.stall, np.where(suspect, residual, np.inf), suspect * effort)
        | motionless
        | given_up
    )
    critical = small & (found.whole < 1) & ((found.detail < 1) | stuck) & ~neglected
    if settings.constrained:
        critical &= settings.violation(points.values) == 0

    retry = stopping.retries(state.stall, stuck & ~critical & ~given_up)
    misled = softened & suspect & ~critical
    if misled.any():
        state.J = np.where(misled[:, None, None], J, state.J)
        state.steep = np.where(misled[:, None], np.inf, state.steep)
        retry |= misled
    if found.factors.size:
        # Such a start stops for now, and goes on in smaller units.
        unit = units.of(state.unit, settings)
        smaller = (units.shrunk(unit, found.factors, points.X, settings) < unit).any(axis=1)
        waited = stuck | (state.stall.idle >= _STEPS_BEFORE_RESCALING)
        rescaled = smaller & (waited | critical) & (points.status == LIVE)
        state.stiffness.factors = found.factors * rescaled[:, None]
        stuck, retry, critical = stuck | rescaled, retry & ~rescaled, critical & ~rescaled
    points.status[stuck & ~retry] = STALLED
    points.status[critical] = CONVERGED
    weights = with_multipliers(state.model, found.w[:, :m], found.w, settings)
    points.weights[critical] = weights[critical]
    return retry


def judge_flatness(state: SQPState, settings: Settings) -> None:
    """Certify the starts that ended at a flat minimum, and probe those that may be on a plateau."""
    points, known, m = state.points, state.flatness, settings.n_obj
    status = points.status
    if (failed := (status == STALLED) | (status == MAX_ITER)).any():
        unit = units.of(state.unit, settings)
        flat = flatness.has_vanished(known, state.iterate, state.error, unit, settings)
        failed &= np.where(state.model.self_scaled, flat.any(axis=1), flat.all(axis=1))
        status[failed], points.theta = CONVERGED, np.where(failed, 0.0, points.theta)
        points.weights[failed] = np.pad(flat, ((0, 0), (0, settings.n_values - m)))[failed]
    if (doubtful := status == CONVERGED).any():
        doubtful &= flatness.may_be_plateau(
            state.iterate, state.scales.curvature, points.n_steps, settings
        )
        status[doubtful] = np.where(known.probing, STALLED, LIVE)[doubtful]
        known.probing = known.probing | doubtful
