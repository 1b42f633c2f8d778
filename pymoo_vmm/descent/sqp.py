"""The method as sequential quadratic programming: with bounds, constraints and reference points.

This file holds the order of a step. What each safeguard does, and why, is in its own.
"""

from typing import TypeVar

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent import learning, line_search, model, stopping
from pymoo_vmm.descent.beginnings import Beginnings
from pymoo_vmm.descent.safeguards import (
    bundle,
    flatness,
    null_step,
    sampling,
    scaling,
    steep,
    stiffness,
    units,
    wall,
    watchdog,
)
from pymoo_vmm.descent.safeguards.bundle import Linearisation
from pymoo_vmm.descent.sqp_state import SQPState
from pymoo_vmm.descent.status import CONVERGED, INFEASIBLE, LIVE, STALLED

S = TypeVar("S", bound=SQPState)


class SQPSteps(Beginnings[S]):
    """The steps of the SQP method. See `engine.Steps`."""

    def trial(self, state: S) -> Array:
        """Return the points to evaluate next."""
        alpha = state.search.alpha[:, None]
        X = state.direction.d * alpha
        if state.search.correction.size:
            X += state.search.correction * alpha**2
        X *= units.of(state.unit, self.settings)
        X += state.points.X
        if (probing := state.flatness.probing).any():
            X[probing] = flatness.probe(state.points.X[probing], self.settings)
        return np.clip(X, self.settings.lower, self.settings.upper, out=X)

    def accepts(self, state: S, values: Array) -> Array:
        """Return which trial points pass the line search, or deserve a null step."""
        passes, search, bundled = self._passes(state, values), state.search, state.bundle.in_use
        passes |= state.flatness.probing
        if passes.all() or not self.handles_kinks:
            return passes
        change, exact = self._change(state, values), bundle.is_exact(state.error)
        trial = state.direction, search.alpha, change
        null = null_step.is_allowed(state.null_steps)
        null &= null_step.is_instructive(*trial, exact, self.settings)
        null |= exact & null_step.is_corner(state.null_steps, state.direction, search, change)
        # A bent step gets its chance before the bundle takes over again.
        bent = search.correction.any(axis=1) & (search.n_refused <= 2)
        return passes | np.where(bundled, ~bent, null)

    def refuse(self, state: S, values: Array) -> None:
        """Shrink or bend the step, and give up on the direction when nothing is left of it."""
        settings, direction, search = self.settings, state.direction, state.search
        m, change = settings.n_obj, self._change(state, values)
        F = state.points.values[:, :m], values[:, :m]
        scaling.after_refusal(state.scales, F, direction, search)
        state.stall.saw_minus_inf = state.stall.saw_minus_inf | np.isneginf(F[1]).any(axis=1)
        null_step.after_refusal(state.null_steps, direction, search.alpha, change, settings)
        stiffness.after_refusal(state.stiffness, direction, search.alpha, change)
        search.n_refused = search.n_refused + 1
        search.refused_length = search.alpha * direction.length
        finite = np.asarray(np.isfinite(values).all(axis=1))
        weight = state.penalty.weight
        factor = line_search.shrinkage(search, direction, change, finite, weight, settings)
        factor[self._correct(state, change, finite)] = 1.0
        search.alpha = search.alpha * factor
        lost = line_search.is_exhausted(search.alpha, direction.d) | state.flatness.probing
        if lost.any():
            with state.part(lost) as part:
                self._measure(part)
                self._direct(part, np.full(len(part), stopping.PATIENCE))
                self._conclude(part)

    def move(self, state: S, values: Array, J: Array, error: Array) -> None:
        """Take the step to the trial point, unless that lies behind a wall."""
        settings, points, new = self.settings, state.points, Linearisation(state.trial, values, J)
        hit, trapped = wall.behind(state.iterate, new, settings)
        if (probed := state.flatness.probing).any():
            verdicts = np.where(flatness.rises(state.iterate, new, settings), CONVERGED, STALLED)
            points.status, points.n_steps = (
                np.where(probed, verdicts, LIVE),
                points.n_steps - probed,
            )
            hit &= ~probed
        going = ~(hit | probed)
        if going.all():
            self._step(state, values, J, error)
        elif going.any():
            with state.part(going) as part:
                self._step(part, values[going], J[going], error[going])
        if hit.any():
            with state.part(hit) as part:
                part.stall.n_walls = part.stall.n_walls + 1
                self._take_back(part, np.full(values[hit].shape, np.nan))
                part.points.status[part.stall.n_walls >= wall.MOST_HITS] = STALLED
                stopping.name_failures(part.points, part.stall, part.unit, settings)
        state.points.status[trapped] = INFEASIBLE

    def _step(self, state: S, values: Array, J: Array, error: Array) -> None:
        """Learn from the trial point, go there unless the step is null, and take a direction."""
        settings, points, search = self.settings, state.points, state.search
        known = state.bundle.in_use
        null = (state.null_steps.countdown > 0) | (search.n_refused > 0) | known
        if null.any():
            null &= ~self._passes(state, values)
        unit = units.of(state.unit, settings)
        J, error = units.convert(J, error, unit, settings)
        steep.soften(J, state.trial, state.steep, settings)
        new, s = Linearisation(state.trial, values, J), (state.trial - points.X) / unit
        exact = bundle.is_exact(error) & self.handles_kinks
        smooth = learning.learn(state, new, s, null, exact, settings)
        bundled, shortened = state.bundle.in_use, search.alpha < 1
        effort = np.where(~smooth | shortened | null, stopping.ROUGH, 1.0)
        if bundled.any():
            effort = np.where(bundled, sampling.effort(state.sampling, settings), effort)
        state.stall.saw_minus_inf = state.stall.saw_minus_inf & shortened
        state.exact_face = state.exact_face | (shortened & state.direction.active.any(axis=1))
        state.go_to(new, error, null)
        points.n_steps = points.n_steps - (null & ~bundled)
        state.watchdog.steps_left = state.watchdog.steps_left + null
        self._rescale(state, bundled & ~known)
        self._direct(state, effort, line_search.is_crawling(search))
        self._conclude(state)
        offsets, weight = state.direction.offsets, state.penalty.weight
        watchdog.update(state.watchdog, points, state.model, offsets, weight, settings)
        if (futile := null & bundled & (points.status == LIVE)).any():
            futile &= sampling.repeats(state.search.alpha[:, None] * state.direction.d, s)
            if futile.any():
                part = state.take(futile)
                # Along a kink that is known to matter, this is no sign of a rough problem.
                part.points.n_steps = part.points.n_steps + part.bundle.proven.any(axis=1)
                self._take_back(part, values[futile])
                length = part.search.alpha * part.direction.length
                part.sampling.reach = np.minimum(part.sampling.reach, length)
                state.put(futile, part)

    def _take_back(self, state: S, values: Array) -> None:
        """Refuse a trial point after all, whose Jacobian was of no use."""
        state.points.n_steps = state.points.n_steps - 1
        self.refuse(state, values)

    def _change(self, state: S, values: Array) -> Array:
        return model.rows(state.model, values - state.points.values, self.settings)

    def _passes(self, state: S, values: Array) -> Array:
        if self.settings.n_ieq and state.bundle.in_use.any():
            linear = state.search.alpha[:, None] * state.direction.rate
            values = bundle.unclipped(
                state.bundle, state.points.values, values, linear, self.settings
            )
        return line_search.accepts(
            state.model,
            state.direction,
            state.search.alpha,
            state.points.values,
            values,
            state.penalty.weight,
            state.watchdog.steps_left > 0,
            self.settings,
        )
