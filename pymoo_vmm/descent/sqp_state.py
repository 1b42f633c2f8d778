"""The state of the SQP method. Each part is declared in the file that keeps it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, norm
from pymoo_vmm.descent.line_search import LineSearchState
from pymoo_vmm.descent.model import Direction, RowMap
from pymoo_vmm.descent.quasi_newton import MetricState
from pymoo_vmm.descent.safeguards.bundle import Bundle, Linearisation
from pymoo_vmm.descent.safeguards.flatness import FlatnessState
from pymoo_vmm.descent.safeguards.null_step import NullStepState
from pymoo_vmm.descent.safeguards.penalty import PenaltyState
from pymoo_vmm.descent.safeguards.sampling import SamplingState
from pymoo_vmm.descent.safeguards.scaling import GradientScales
from pymoo_vmm.descent.safeguards.stiffness import StiffnessState
from pymoo_vmm.descent.safeguards.watchdog import WatchdogState
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points, Running
from pymoo_vmm.descent.stopping import StallState


@dataclass
class SQPState(Running):
    """An iterate. Derivatives are in the user's units of F, G and H, per `unit` of x."""

    J: Array  # (K, R, n) with steep partial derivatives softened
    error: Array  # (K, R) the estimated error of each gradient, in norm
    unit: Array  # (K, n) of each variable; see `units.of`
    steep: Array  # (K, m) the slope from which J is softened
    flat: Array  # (K, m) whether an objective had no slope above its error at the start
    exact_face: Array  # (K,) whether a step with active bounds has ever been shortened
    model: RowMap
    direction: Direction
    search: LineSearchState
    metric: MetricState
    scales: GradientScales
    watchdog: WatchdogState
    penalty: PenaltyState
    null_steps: NullStepState
    stall: StallState
    stiffness: StiffnessState
    bundle: Bundle
    sampling: SamplingState
    flatness: FlatnessState

    @property
    def iterate(self) -> Linearisation:
        """The point with its values and Jacobian."""
        return Linearisation(self.points.X, self.points.values, self.J)

    @contextmanager
    def part(self, mask: Array) -> Iterator[Self]:
        """Lend the starts of a mask, and write them back afterwards."""
        part = self.take(mask)
        yield part
        self.put(mask, part)

    def go_to(self, new: Linearisation, error: Array, null: Array) -> None:
        """Make a trial point the iterate, except where the step is `null`. Its J is used up."""
        points, X, values = self.points, new.X, new.values
        if null.any():
            stay = null[:, None]
            X, values = np.where(stay, points.X, X), np.where(stay, points.values, values)
            new.J[null], error = self.J[null], np.where(stay, self.error, error)
        points.X, points.values, self.J, self.error = X, values, new.J, error

    @classmethod
    def at(
        cls,
        points: Points,
        J: Array,
        error: Array,
        unit: Array,
        steep: Array,
        model: RowMap,
        scales: GradientScales,
        settings: Settings,
    ) -> Self:
        """Return the state at a start, before it has a metric or a direction."""
        count, m = len(points), settings.n_obj
        scale, size, level, level_at_reset = np.ones((4, count))
        return cls(
            points,
            trial=points.X.copy(),
            J=J,
            error=error,
            unit=unit,
            steep=steep,
            flat=norm(J[:, :m]) <= error[:, :m],
            exact_face=np.zeros(count, dtype=bool),
            model=model,
            direction=Direction.none(count, settings),
            search=LineSearchState.along(np.ones(count), np.full(count, np.inf)),
            metric=MetricState(scale, size, level, level_at_reset, {}),
            scales=scales,
            watchdog=WatchdogState.at(points.values),
            penalty=PenaltyState.initial(count),
            null_steps=NullStepState.initial(count),
            stall=StallState.initial(count),
            stiffness=StiffnessState.initial(count),
            bundle=Bundle.empty(points.values, J, settings),
            sampling=SamplingState.initial(count),
            flatness=FlatnessState(
                points.X.copy(), np.zeros_like(J[:, :m]), np.zeros(count, dtype=bool)
            ),
        )
