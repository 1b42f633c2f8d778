"""What a run has left to spend, read from its termination."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymoo.core.termination import TerminateIfAll
from pymoo.termination.delta import DeltaToleranceTermination
from pymoo.termination.max_eval import MaximumFunctionCallTermination
from pymoo.termination.max_gen import MaximumGenerationTermination
from pymoo.termination.robust import RobustTermination

from pymoo_vmm.arrays import Array
from pymoo_vmm.termination import ThetaTermination

# Their progress is no share of the cost: it jumps about, or their limit is read directly.
_NOT_PROPORTIONAL = (
    DeltaToleranceTermination,
    RobustTermination,
    MaximumFunctionCallTermination,
    ThetaTermination,
)


@dataclass
class Outlook:
    """The state of the budget before a round. Cost is `n_eval + n_obj * n_jac`.

    Attributes:
        cost: The cost so far.
        cost_left: An estimate from the termination's progress; infinite if it tells nothing.
        evaluations_left: What a limit on `n_eval` allows.
        rounds_left: What a limit on `n_gen` allows.
        step_evaluations: The evaluations that one point takes with its Jacobian.
        step_cost: The cost of the same.
        open_ended: Whether the run must end by itself.
    """

    cost: float
    cost_left: float
    evaluations_left: float
    rounds_left: float
    step_evaluations: float
    step_cost: float
    open_ended: bool

    @property
    def steps_left(self) -> float:
        """How many points with their Jacobians the rest of the run can pay for."""
        return min(self.cost_left / self.step_cost, self.evaluations_left / self.step_evaluations)

    def limited(self, steps: float) -> "Outlook":
        """Return the outlook of a job that may take at most so many steps."""
        return replace(self, cost_left=min(self.cost_left, steps * self.step_cost))

    def cost_of(self, accepted: Array) -> float:
        """Return the cost of trial points. Those that are refused need no difference probes."""
        saved = (self.step_evaluations - 1) * np.count_nonzero(~accepted)
        return float(self.step_cost * len(accepted) - saved)


def horizon(termination: Any) -> tuple[float, float]:
    """Return the share of the cost that is spent (0 if unknown), and the limit on rounds."""
    parts = getattr(termination, "criteria", getattr(termination, "terminations", ()))
    if len(parts):
        shares, limits = zip(*map(horizon, parts), strict=True)
        if isinstance(termination, TerminateIfAll):
            return min(shares), max(limits)
        return max(shares), min(limits)
    if isinstance(termination, MaximumGenerationTermination):
        return 0.0, termination.n_max_gen or np.inf
    return 0.0 if isinstance(termination, _NOT_PROPORTIONAL) else termination.perc, np.inf
