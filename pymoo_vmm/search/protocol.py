"""What passes between the pymoo side and a method that works on arrays."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.state import Points
from pymoo_vmm.trials.trials import Trials


@dataclass
class Budget:
    """What a run has left, and what a step of a descent costs.

    Attributes:
        allowed: The evaluations that a limit on `n_eval` leaves. They are never exceeded.
        evaluations: The evaluations that the run can expect under any limit.
        steps: The points with their Jacobians that it can expect.
        probes: The difference probes of one Jacobian; 0 if it is exact.
        step_evaluations: The most evaluations that one point takes with its Jacobian.
        setup: What the first Jacobian takes besides.
        exact: Whether Jacobians take no differences; None until their source is chosen.
        open_ended: Whether the user gave no termination.
        endless: Whether the caller's own loop decides the end.
        precise: Whether points can move by small steps, and are evaluated just as they are asked.
        partly_flat: Whether many variables have no derivative: they are discrete, or rounded.
    """

    allowed: float = np.inf
    evaluations: float = np.inf
    steps: float = np.inf
    probes: int = 0
    step_evaluations: int = 1
    setup: int = 0
    exact: bool | None = None
    open_ended: bool = True
    endless: bool = False
    precise: bool = True
    partly_flat: bool = False

    @property
    def affordable(self) -> float:
        """How many descents can take a step now."""
        return float(np.floor(max(self.allowed - self.setup, 0) / self.step_evaluations))


@dataclass
class Jacobians:
    """The Jacobians that come with the results of descents.

    Attributes:
        accepted: (K,) Which of the results asked for one.
        jacobian: (accepted, rows, n) If it has fewer rows, the budget has ended after the first.
        error: (accepted, rows) The 2-norm of each gradient's error, in the variables' scales.
    """

    accepted: Array
    jacobian: Array
    error: Array


@dataclass
class Findings:
    """What a search has learnt of the problem, for the message.

    Attributes:
        tested: Whether descents have been judged, and evolution has tried to beat them.
        unbeaten: The evaluations that have looked for a better front in vain, since the last.
        local_fronts: Whether descents ended behind the front.
        plateaus: Whether some variable or objective has no derivative in most places.
        rough: Whether most descents failed, as on steps, kinks and noise.
        equalities: The rows of G that can hold only where they are exactly 0.
        noise: (rows,) The mean deviation of one evaluation on the front; None without noise.
    """

    tested: bool
    unbeaten: int
    local_fronts: bool
    plateaus: bool
    rough: bool
    equalities: list[int]
    noise: Array | None = None


class Method(Protocol):
    """Proposes trials and observes their results: a search, or pure descent.

    Attributes:
        in_lockstep: Whether it needs the results of a whole proposal at once, and each anew.
    """

    in_lockstep: bool

    @property
    def done(self) -> bool:
        """Whether the method has ended by itself."""

    @property
    def n_live(self) -> int:
        """How many descents are running."""

    @property
    def stage(self) -> str:
        """What the method is doing, in a word."""

    def remaining(self) -> float:
        """Return a guess at the evaluations until the method ends by itself."""

    def sites(self) -> tuple[Array, Array] | None:
        """Return points, with their values, at which to choose the source of gradients now."""

    def plan(self, budget: Budget) -> None:
        """Decide who proposes next, or end."""

    def propose(self, count: int | None, pending: Array) -> Trials:
        """Return up to `count` trials after `plan`, or else a batch of the method's own size."""

    def conclude(self) -> None:
        """Look for no further designs: all that are proposed are known."""

    def accepts(self, results: Trials) -> Array:
        """Return which results of descents need a Jacobian. It changes nothing."""

    def observe(self, results: Trials, jacobians: Jacobians | None = None) -> None:
        """Take in results. Those of descents come by themselves, with their Jacobians."""

    def report(self, unobserved: Trials | None = None) -> Points:
        """Return the points to show, given any results that are on their way to `observe`."""

    def queued(self) -> Array:
        """Return the first points that it has not yet proposed, unless `report` shows them."""

    def reportable(self) -> Points:
        """Return all points that a later report may show, but for those still to come."""

    def iterates(self) -> Points | None:
        """Return where the descents of the last results stand, unless `report` shows that."""

    def findings(self) -> Findings | None:
        """Return what was learnt of the problem, if this is a search for a whole front."""
