"""How the SQP method gets its direction at an iterate: it scales, solves, steers and judges."""

from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.descent import line_search, model, quasi_newton, verdict
from pymoo_vmm.descent.line_search import LineSearchState
from pymoo_vmm.descent.metrics import PartitionedBFGS
from pymoo_vmm.descent.model import Direction
from pymoo_vmm.descent.qp import QP, Solution, Solver
from pymoo_vmm.descent.quasi_newton import MetricState
from pymoo_vmm.descent.safeguards import bundle, cuts, penalty, sampling, scaling, units
from pymoo_vmm.descent.safeguards.cuts import Cuts, Extension
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.sqp_state import SQPState

# A direction is lost when rounding exceeds this share of |θ|, or of the second if that is larger.
_MOST_ROUNDOFF, _LEAST_THETA = 0.01, 1e-8
# The surplus lets the projection put a full step exactly on its bound.
_ONTO_BOUND = 1 + 1e-15

S = TypeVar("S", bound=SQPState)


class Directions(Generic[S]):
    """The part of `SQPSteps` that works at the iterate. Baselines replace its subproblem."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.solver = Solver(settings.n_obj, settings.dual, settings.n_eq)

    def _direct(self, state: S, effort: Array, crawling: Array | bool = False) -> None:
        """Take a direction and decide who stops."""
        settings, points = self.settings, state.points
        restoring = penalty.is_restoring(state.penalty)
        qp, found = self._solve(state)
        if state.bundle.age.size:
            self._sample(state)
        # Damping can inflate a metric until its direction is lost in rounding.
        most = _MOST_ROUNDOFF * state.metric.level * np.maximum(-points.theta, _LEAST_THETA)
        # With many rows this bound is far too high, and a search would lose its sparse Hessians.
        lost = (found.roundoff > most) & (not isinstance(settings.metric, PartitionedBFGS))
        lost |= ~np.isfinite(points.theta)
        self._redirect(state, lost | (restoring & ~state.penalty.elastic))
        self._steer(state)
        self._redirect(state, verdict.judge(state, qp, effort, crawling, settings))

    def _solve(self, state: S) -> tuple[QP, Solution]:
        """Set the direction, θ and the weights, and begin a line search."""
        settings, m, points, metric = self.settings, self.settings.n_obj, state.points, state.metric
        c = model.offsets(state.model, points.values, settings)
        qp = self._subproblem(state, c)
        found, rise, state.bundle.w = self._minimise_with_cuts(state, qp, c)
        w, v, d = found.w, found.v, found.d
        rate = dot(state.J, d[:, None, :])
        slope = model.rows(state.model, rate, settings) + rise
        if settings.constrained:
            penalty.update(state.penalty, w[:, m:], qp.cap, metric.level)
        row_slopes, weight = np.ones(c.shape), state.penalty.weight
        row_slopes[:, :m] = scaling.row_slopes(state.model, state.scales.local)
        metric.size, metric.level = found.size, dot(w[:, :m], row_slopes[:, :m])
        predicted = model.merit(c + slope, weight, settings) - model.merit(c, weight, settings)
        decrease = 0.5 * np.abs(dot(v, d)) + dot(np.abs(c), w)
        elastic, level = state.penalty.elastic, metric.level
        if state.bundle.age.size:
            # The cuts' own gaps are part of what is left to gain.
            decrease += np.abs(dot(v, d) - dot(w, slope)) * state.bundle.w.any(axis=(1, 2))
            worth = scaling.worth(state.model, state.scales, points.values[:, :m], w, level)
            level = np.where(state.bundle.in_use, worth, level)
        points.theta = -np.where(elastic, -predicted / qp.cap, decrease / level)
        points.weights = model.raw_weights(state.model, w, settings)
        state.direction = Direction(
            w, v, d, found.active, norm(d), c, rate, slope, row_slopes, np.minimum(predicted, 0.0)
        )
        alpha = line_search.first_alpha(d, points.X, state.unit, settings)
        if state.bundle.in_use.any():
            sampling.end_probing(state.sampling, state.direction.length)
            alpha = np.minimum(alpha, sampling.most_alpha(state.sampling, state.direction.length))
        state.search = LineSearchState.along(alpha, state.search.refused_length)
        return qp, found

    def _subproblem(self, state: S, offsets: Array) -> QP:
        settings, X = self.settings, state.points.X
        per_unit = _ONTO_BOUND / units.of(state.unit, settings)
        return QP(
            A=model.rows(state.model, state.J, settings),
            c=offsets,
            w=state.direction.w,
            cap=penalty.cap(state.penalty, state.metric.level, settings),
            size=state.metric.size,
            low=(settings.lower - X) * per_unit,
            high=(settings.upper - X) * per_unit,
            exact_face=state.exact_face,
        )

    def _minimise(self, state: S, qp: QP) -> Solution:
        return self.solver.solve(qp, state.metric.inverse(self.settings.metric))

    def _cuts(self, state: S) -> Cuts:
        unit = units.of(state.unit, self.settings)
        return Cuts.of(state.bundle, state.iterate, state.model, unit, self.settings)

    def _minimise_with_cuts(
        self, state: S, qp: QP, offsets: Array
    ) -> tuple[Solution, Array | float, Array]:
        """Return the solution in the QP's rows, what cuts add to them, and the cuts' weights."""
        settings, guess = self.settings, state.bundle.w
        if not guess.size or not (planes := self._cuts(state)).valid.any():
            return self._minimise(state, qp), 0.0, np.zeros(guess.shape)
        drop = cuts.drops(planes, state.points.values, state.model, offsets, settings)
        extension = Extension(qp, planes, drop, guess, settings)
        inverse = state.metric.inverse(settings.metric)
        found = extension.solver(self.solver).solve(extension.qp, inverse)
        found.w, each = extension.fold(found.w)
        return found, cuts.rise(planes, drop, found.d), each

    def _sample(self, state: S) -> None:
        """Drop the cuts that are too far away, or else learn from the last step across kinks."""
        settings, kept, direction = self.settings, state.bundle, state.direction
        planes, settled = self._cuts(state), -state.points.theta < settings.eps
        bend = np.abs(model.rows(state.model, bundle.curvatures(kept), settings))
        limit = sampling.horizon(state.sampling, planes, kept.w, bend, direction, settled, settings)
        bundle.forget(kept, planes.distance > limit[:, None])
        s, y, Bs, full = sampling.secant(
            state.sampling, direction, planes.distance, dot(kept.w, bend[:, None])
        )
        if (learning := np.asarray(s.any(axis=1))).any():
            quasi_newton.aggregate_update(state.metric, settings.metric, s, y, Bs, full)
        if (mask := learning | (limit < np.inf)).any():
            with state.part(mask) as part:
                self._solve(part)

    def _redirect(self, state: S, mask: Array) -> None:
        """Take the direction again with a fresh metric."""
        if mask.any():
            with state.part(mask) as part:
                part.direction.w = model.even_weights(len(part), self.settings)
                self._reset_metric(part, np.ones(len(part), dtype=bool))
                part.penalty.bound = np.full(len(part), penalty.FIRST_BOUND)
                self._solve(part)
                self._steer(part)

    def _steer(self, state: S) -> None:
        """Take the direction again at higher penalties, until it makes for the feasible set."""
        while state.penalty.elastic.any():
            raised, growth = penalty.steer(state.penalty, state.direction, self.settings.n_obj)
            if not raised.any():
                break
            state.metric.scale = state.metric.scale / growth
            with state.part(raised) as part:
                self._solve(part)

    def _correct(self, state: S, change: Array, finite: Array) -> Array:
        """Bend the refused steps of a monotone search that had the right length; return which."""
        settings, search = self.settings, state.search
        mask = ((state.watchdog.steps_left <= 0) | settings.monotone) & finite
        mask &= ~state.null_steps.blocked & ~search.correction.any(axis=1)
        if not mask.any():
            return mask
        part = state.take(mask)
        direction, alpha = part.direction, part.search.alpha
        c = line_search.shifted_offsets(direction, alpha, change[mask], settings)
        found = self._minimise_with_cuts(part, self._subproblem(part, c), direction.offsets)[0]
        correction = found.d - direction.d
        mask[mask] = useful = line_search.is_useful(correction, alpha, direction.length)
        if useful.any():
            search.put(mask, replace(search.take(mask), correction=correction[useful]))
        return mask

    def _measure(self, state: S) -> None:
        """Scale the objectives and constraints at the iterate."""
        settings, m, X = self.settings, self.settings.n_obj, state.points.X
        values, inside = state.points.values, settings.inside(X)
        objectives = values[:, :m], state.J[:, :m], state.error[:, :m]
        resolution = units.resolution(state.unit, X, settings)
        scaling.measure(state.scales, *objectives, inside, resolution, settings)
        if settings.constrained:
            lengths = np.maximum(norm(state.J[:, m:]), bundle.steepest(state.bundle, m))
            # A penalty function can only be minimised while it stays the same function.
            state.model.constraint_scale = np.where(
                state.penalty.elastic[:, None],
                state.model.constraint_scale,
                model.constraint_scales(values[:, m:], lengths),
            )

    def _rescale(self, state: S, found_kink: Array) -> None:
        """Measure a new iterate, and reset the metrics that no longer fit."""
        self._measure(state)
        if found_kink.any():
            # So far, the metric has taken jumps of the gradient for curvature.
            self._reset_metric(state, found_kink)
            sampling.open_up(state.sampling, found_kink)
        level = scaling.level(state.model, state.scales.local, state.direction.w)
        outgrown = quasi_newton.is_outgrown(state.metric, level)
        self._reset_metric(state, outgrown & ~state.bundle.in_use)
        if self.settings.monotone:
            w = state.direction.w
            state.direction.w = scaling.rebalance(state.model, state.scales.local, w)

    def _reset_metric(self, state: S, mask: Array) -> None:
        """Scale the objectives anew, and forget the curvature."""
        if mask.any():
            rows, local = state.model.take(mask), state.scales.local[mask]
            scaling.equalise(rows, local)
            least = scaling.row_slopes(rows, local).min(axis=1)
            level = np.maximum(least, scaling.level(rows, local, state.direction.w[mask]))
            state.model.put(mask, rows)
            if (bundled := state.bundle.in_use[mask]).any():
                F, w = state.points.values[mask, : local.shape[1]], state.direction.w[mask]
                worth = scaling.worth(rows, state.scales.take(mask), F, w, least)
                least = np.where(bundled, worth, least)
            state.metric.put(mask, MetricState.fresh(least, level, self.settings))
            state.penalty.weight = np.where(mask, 0.0, state.penalty.weight)
