"""How a descent of the SQP method begins, and begins again where its units were too large."""

from typing import TypeVar, cast

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent import quasi_newton, stopping, verdict
from pymoo_vmm.descent.directions import Directions
from pymoo_vmm.descent.model import RowMap
from pymoo_vmm.descent.safeguards import bundle, flatness, sampling, scaling, steep, units
from pymoo_vmm.descent.sqp_state import SQPState
from pymoo_vmm.descent.state import Outcome, Points, Starts, WarmStart
from pymoo_vmm.descent.status import CONVERGED, STALLED

S = TypeVar("S", bound=SQPState)


class Beginnings(Directions[S]):
    """The part of `SQPSteps` that makes a state from starts, and the next starts from a state."""

    state_type = cast(type[S], SQPState)
    # Whether kinks get null steps and cuts.
    handles_kinks = True

    def begin(self, starts: Starts, values: Array, J: Array, error: Array) -> S:
        """Fill in what the starts did not bring, and take the first direction."""
        settings, front, count = self.settings, starts.front, len(starts)
        extent = np.zeros((count, settings.n_obj)) if front is None else front.extent
        return self._begin(
            Points.at(starts.ids, starts.X, values),
            J,
            error,
            units.at_start(starts, J, settings),
            RowMap.of(starts.scalarization, values, settings.n_obj),
            scaling.GradientScales.initial(extent, np.full(count, front is not None), settings),
            extent if starts.variation is None else starts.variation,
            starts.warm,
        )

    def outcome(self, state: S) -> Outcome:
        """Return the points, and what their neighbours can inherit."""
        nearby = np.abs(state.J[:, : self.settings.n_obj]).sum(axis=2) + state.scales.curvature
        warm = quasi_newton.warm_start(state.metric, self.settings)
        if not self.settings.loose:
            warm.unit = state.unit
        warm.kinks = bundle.kinks_to_inherit(state.bundle)
        return Outcome(state.points, warm, state.flat, nearby)

    def _begin(
        self,
        points: Points,
        J: Array,
        error: Array,
        unit: Array,
        rows: RowMap,
        scales: scaling.GradientScales,
        variation: Array,
        warm: WarmStart | None,
        nearby: flatness.FlatnessState | None = None,
    ) -> S:
        settings = self.settings
        J, error = units.convert(J, error, units.of(unit, settings), settings)
        limit = steep.limits(variation)
        steep.soften(J, points.X, limit, settings)
        state = self._extend(SQPState.at(points, J, error, unit, limit, rows, scales, settings))
        if nearby is not None:
            state.flatness = nearby
        self._measure(state)
        self._reset_metric(state, np.ones(len(state), dtype=bool))
        state.metric.level_at_reset = state.metric.level.copy()
        if warm is not None:
            self._reset_metric(state, quasi_newton.inherit(state.metric, warm))
        if self.handles_kinks:
            exact = bundle.is_exact(error)
            bundle.mark_clipped(state.bundle, state.iterate, exact, settings)
            if warm is not None and warm.kinks.size:
                beside = bundle.inherit(state.bundle, warm.kinks, exact)
                sampling.begin_beside_kink(state.sampling, beside, settings)
        self._direct(state, np.zeros(len(state)))
        self._conclude(state)
        return state

    def _extend(self, state: SQPState) -> S:
        """Add the fields of a subclass's state."""
        return cast(S, state)

    def _conclude(self, state: S) -> None:
        """Give the starts that have stopped their last chance, or their last status."""
        if self.settings.loose or state.stiffness.factors.size:
            self._refine_units(state)
        stopping.name_failures(state.points, state.stall, state.unit, self.settings)
        verdict.judge_flatness(state, self.settings)

    def _refine_units(self, state: S) -> None:
        """Begin again, in smaller units, where a start stopped in units that are too large."""
        settings, X, status = self.settings, state.points.X, state.points.status
        held = state.direction.active & ((settings.lower == X) | (settings.upper == X))
        before = np.broadcast_to(units.of(state.unit, settings), X.shape)
        unit = units.fitted(before, X, settings)
        if state.stiffness.factors.size:
            # Curvature seen across a loose box says little, so its own remedy comes first.
            shrunk = units.shrunk(before, state.stiffness.factors, X, settings)
            unit = np.where(unit < before, unit, shrunk)
            state.stiffness.factors = np.zeros((len(X), 0))
        unit = np.where(held, before, unit)
        mask = ((status == CONVERGED) | (status == STALLED)) & (unit < before).any(axis=1)
        if mask.any():
            old = state.take(mask)
            J = steep.true_jacobian(old.J, old.points.X, old.steep, settings)[0]
            J = J / before[mask][:, None, :]
            error = old.error / units.error_in(old.unit, np.ones((len(old), 1)), settings)
            extent, on_front = old.scales.extent, old.scales.on_front
            scales = scaling.GradientScales.initial(extent, on_front, settings)
            variation = old.steep / steep.STEEP
            part = self._begin(
                old.points,
                J,
                error,
                unit[mask],
                old.model,
                scales,
                variation,
                None,
                old.flatness,
            )
            state.put(mask, part)
