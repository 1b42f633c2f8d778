"""Decides whether a point is critical, in a way that depends on no unit and on no metric.

Each gradient is divided by its own local slope (see `safeguards.scaling`). The point is critical if
some convex combination of the results, with the normals of active constraints and bounds, is nearly
zero.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymoo_vmm.arrays import Array, combine, dot, norm
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.qp import QP, Solver
from pymoo_vmm.descent.safeguards import stiffness
from pymoo_vmm.descent.safeguards.cuts import Extension
from pymoo_vmm.descent.safeguards.scaling import GradientScales
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.subgradients import Nearby

# Errors of finite differences excuse no larger residual than this.
_MOST_EXCUSED = 1e-3
# With larger errors than this, a small residual may be luck.
_MOST_TRUSTED = 2e-2
# The slope that a descent on the front may leave in its scalarization, per tolerance.
_SCALARIZED = 4.0
# Each variable's slope must fall to this share of its peak, or to the second of the whole slope.
_SHARE_OF_PEAK, _NEGLIGIBLE = 0.01, 1e-12
# A front that spans fewer roundings than this is one point.
_LEAST_EXTENT = 1e7
# Multipliers are as good as unbounded here.
_NO_CAP = 1e8


@dataclass
class Candidate(Batch):
    """What the test reads of an iterate."""

    F: Array  # (K, m)
    theta: Array  # (K,)
    J: Array  # (K, m, n) the objectives' true gradients
    error: Array  # (K, R) of each gradient
    weights: Array  # (K, R) of the Lagrangian
    w: Array  # (K, r) the same in the subproblem's rows
    v: Array  # (K, n) its gradient
    diagonal: Array  # (K, n) or (K, 0) of its Hessian
    scales: GradientScales
    qp: QP


@dataclass
class Residuals(Batch):
    """Residuals as multiples of what is allowed."""

    whole: Array  # (K,) in norm
    detail: Array  # (K,) in the worst variable; on the front, in the scalarization
    neglect: Array  # (K,) in the worst variable that a stiff one hides
    factors: Array  # (K, n) or (K, 0) for the units, which would bring that variable out
    w: Array  # (K, r) the weights that give `whole`: of F itself, then of the constraints' rows


def noise_tolerance(weights: Array, error: Array, level: Array) -> Array:
    """Return the residual that errors in the Jacobian can explain."""
    return np.minimum(_doubt(weights, error, level), _MOST_EXCUSED)


def _doubt(weights: Array, error: Array, level: Array) -> Array:
    return 2 * dot(np.abs(weights), error) / level


def residuals(at: Candidate, near: Nearby | None, settings: Settings) -> Residuals:
    """Return how far the points are from critical, with the cuts `near` them."""
    if near is not None:
        gain = (at.scales.local / near.local).max(axis=1, keepdims=True)
        at.scales = replace(at.scales, local=near.local, peak=at.scales.peak * gain)
    m, scales, count = settings.n_obj, at.scales, len(at)
    # The objectives as the user wrote them: the scalarization is no part of the question.
    A = np.concatenate([at.J / scales.local[:, :, None], at.qp.A[:, m:]], axis=1)
    w = np.concatenate([at.weights[:, :m] * scales.local, at.w[:, m:]], axis=1)
    level = w[:, :m].sum(axis=1)
    c = np.minimum(at.qp.c, 0.0)
    c[:, :m] = 0.0
    low, high, cap = at.qp.low, at.qp.high, np.full(count, _NO_CAP)
    qp = QP(A, c, w / level[:, None], cap, np.ones(count), low, high, at.qp.exact_face)
    excused = noise_tolerance(at.weights, at.error, level)
    allowed = settings.tolerance + excused

    solver = Solver(m, "exact", settings.n_eq)
    if near is not None:
        extension = Extension(qp, near.cuts, near.drop, near.w / level[:, None, None], settings)
        qp, solver = extension.qp, extension.solver(solver)
    qp.w, d, length = _shortest(qp, allowed, solver)
    w = qp.w if near is None else extension.fold(qp.w)[0]
    whole = np.maximum(length / allowed, _doubt(at.weights, at.error, level) / _MOST_TRUSTED)
    neglect, factors = _at_own_scale(at, qp, w, level, allowed, settings)
    w = w * level[:, None]
    w[:, :m] /= scales.local
    # At the edge of a front one objective is critical by itself, so the others' shares must be too.
    detail = norm(np.clip(-at.v / level[:, None], low, high)) / (_SCALARIZED * allowed)
    if scales.peak.size:
        # A variable's slope may be small only because its unit is.
        share = max(_SHARE_OF_PEAK, settings.tolerance)
        each = np.abs(d) / (share * scales.peak + (_NEGLIGIBLE + excused)[:, None])
        detail = np.where(scales.on_front, detail, each.max(axis=1))
    return Residuals(whole, detail, neglect, factors, w)


def _at_own_scale(
    at: Candidate, qp: QP, w: Array, level: Array, allowed: Array, settings: Settings
) -> tuple[Array, Array]:
    """Return the `neglect` and `factors` of `Residuals`."""
    m, scales = settings.n_obj, at.scales
    # A weight that is rounding would lend its slopes to an objective that has none.
    w, weights = (np.where(np.abs(each) < _NEGLIGIBLE, 0.0, each) for each in (w, qp.w))
    shares = w[:, :m] / scales.local
    value = dot(shares, np.abs(at.F))
    # On the front, its extent says what a slope is worth.
    extent = np.maximum(dot(shares, scales.extent), _LEAST_EXTENT * settings.rounding * value)
    extent = np.where(scales.on_front, extent, np.inf)
    peak = np.minimum(extent, 1.0)[:, None]
    if scales.peak.size:
        peak = np.where(scales.on_front[:, None], peak, scales.peak)
    if not stiffness.may_hide(np.minimum(peak.min(axis=1), value), allowed).any():
        return np.zeros(len(w)), np.zeros((len(w), 0))
    v = combine(weights, qp.A)
    free = ~np.where(v > 0, qp.low == 0, qp.high == 0)
    terms, error = combine(weights, np.abs(qp.A)) * free, _doubt(at.weights, at.error, level)
    # Beside one objective's minimum of zero, a step need explain only that objective's value.
    leading = (shares * np.abs(at.F))[np.arange(len(w)), w[:, :m].argmax(axis=1)]
    theta = np.where(leading > 0, at.theta * value / leading, at.theta)
    partials = stiffness.Partials(
        np.abs(v) * free, terms, value, theta, at.diagonal / level[:, None], error, allowed
    )
    neglect, scale = stiffness.neglect(partials, peak, settings)
    leaving = stiffness.leaves_bound(partials, (qp.low == 0) | (qp.high == 0)) & ~scales.on_front
    scale = np.minimum(scale, np.where(extent < stiffness.FAINT, extent, np.inf))
    factors = stiffness.shrinkage(scale, partials)
    return np.maximum(neglect, 2.0 * leaving), factors


def _shortest(qp: QP, enough: Array, solver: Solver) -> tuple[Array, Array, Array]:
    """Return the weights, step and residual of the QP's guess, or the best if that is too long."""
    w = qp.w
    d, length = _residual(qp, w)
    doubtful = ~(length < enough)
    if doubtful.any():
        part = qp.take(doubtful)
        w[doubtful] = best = solver.scalar(part).w
        d[doubtful], length[doubtful] = _residual(part, best)
    return w, d, length


def _residual(qp: QP, w: Array) -> tuple[Array, Array]:
    # Any weights give an upper bound, so an inexact solve can never pass a bad point.
    v = combine(w, qp.A)
    d = np.clip(-v, qp.low, qp.high)
    return d, np.sqrt(-2 * (dot(qp.c, w) + dot(v, d) + 0.5 * dot(d, d)))
