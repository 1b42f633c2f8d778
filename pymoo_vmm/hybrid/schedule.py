"""How the cost of a run is shared between evolution and descent."""

from dataclasses import dataclass

import numpy as np

# What descents may spend for each unit that evolution spends.
_LEAST_SHARE, _USUAL_SHARE, _MOST_SHARE = 0.03, 0.4, 2.0
# Progress that counts as news, and the generations without news that end a run by default.
_NEWS, _PATIENCE, _MOST_GENERATIONS = 2e-3, 60, 1000


@dataclass
class Outlook:
    """What a run has spent and has left. Cost is `n_eval + n_obj * n_jac`.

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


@dataclass
class Ledger:
    """Evolution earns `credit`, at a rate that follows who makes progress; descents spend it."""

    credit: float = 0.0
    descent_gain: float = 0.0
    descent_cost: float = 0.0
    evolution_gain: float = 0.0
    evolution_cost: float = 0.0
    # The recent share of descents that converged.
    trust: float = 1.0
    n_generations: int = 0
    last_news: int = 0
    last_upset: int = 0
    unreported: float = 0.0

    def generation(self, gain: float, cost: float, step_evaluations: float) -> None:
        """Book a generation."""
        self.n_generations += 1
        self.evolution_gain = 0.9 * self.evolution_gain + gain
        self.evolution_cost = 0.9 * self.evolution_cost + cost
        self.credit += cost * self._share(step_evaluations)
        self.note(gain)

    def descents(self, gain: float, cost: float, converged: float) -> None:
        """Book a batch of descents, of which the given share converged."""
        self.descent_gain = 0.5 * self.descent_gain + gain
        self.descent_cost = 0.5 * self.descent_cost + cost
        self.trust = 0.5 * (self.trust + converged)

    def note(self, gain: float) -> None:
        """Add up progress until it is news."""
        self.unreported += gain
        if self.unreported > _NEWS:
            self.unreported, self.last_news = 0.0, self.n_generations

    def _share(self, step_evaluations: float) -> float:
        # When nobody makes progress, descents that work and are cheap still try other basins.
        floor = max(_USUAL_SHARE * self.trust / np.sqrt(step_evaluations), _LEAST_SHARE)
        descent = self.descent_gain / max(self.descent_cost, 1.0)
        evolution = (self.evolution_gain + _NEWS) / self.evolution_cost
        return float(np.clip(_USUAL_SHARE * descent / evolution, floor, _MOST_SHARE))

    @property
    def calm(self) -> int:
        """The generations since the last news."""
        return self.n_generations - self.last_news

    @property
    def exhausted(self) -> bool:
        """Whether more generations are unlikely to pay."""
        patience = max(_PATIENCE, self.last_news // 2)
        return self.calm >= patience or self.n_generations >= _MOST_GENERATIONS
