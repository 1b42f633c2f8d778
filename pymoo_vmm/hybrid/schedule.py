"""When descents are due, and how the cost of a run is shared between them and evolution."""

from dataclasses import dataclass, field

import numpy as np

from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.descent.status import CONVERGED
from pymoo_vmm.hybrid.outlook import Outlook

# Descents from the first population, from offspring, across the front, to evenly spaced targets,
# and from the points on show.
SEED, HOP, SPREAD, PLACE, POLISH = "seed", "hop", "spread", "place", "polish"

# What descents may spend for each unit that evolution spends.
_LEAST_SHARE, _USUAL_SHARE, _MOST_SHARE = 0.04, 0.2, 1.0
# Progress that counts as news, and the generations without news after which a search is exhausted.
_NEWS, _PATIENCE, _MOST_GENERATIONS = 5e-3, 60, 1000
# Generations that a front must survive before it is covered: at first, and once one has fallen.
_FIRST_WAIT, _WAIT = 3, 40
# Among ripples evolution covers a front better, until it has no news for so many generations.
_LULL = 15
# Without ripples, more than this share of the trial points is accepted.
_SMOOTH = 0.88
# Progress after which a front must be covered again.
_MOVED = 0.03
# The finish begins when this multiple of its likely steps is left, or so many rounds.
_FINISH_MARGIN, _FINISH_ROUNDS, _LEAST_EFFORT = 2.0, 50, 3.0
# It adds at most this share to the cost.
_FINISH_SHARE = 0.5
# What a finish leaves over goes to evolution, but for this share, which is for the next finish.
_ENCORE, _MOST_FINISHES = 0.3, 3
# With room for so many finishes after one has begun, the user has raised the budget.
_RAISED = 10
# Where descents seldom converge, polishing takes this share of the cost, at so many steps a point.
_DOUBTFUL_SHARE, _DOUBTFUL_EFFORT = 0.06, 20


@dataclass
class Schedule:
    """Evolution earns `credit`, at a rate that follows who makes progress; descents spend it.

    An upset is a point that clearly dominates a converged one: proof of a local front.
    """

    due: list[str] = field(default_factory=lambda: [SEED])
    credit: float = 0.0
    descent_gain: float = 0.0
    descent_cost: float = 0.0
    evolution_gain: float = 0.0
    evolution_cost: float = 0.0
    # The recent share of descents that went well.
    trust: float = 1.0
    # The steps that a descent near the front takes.
    effort: float = 4.0
    # The progress since the front was last covered.
    uncovered: float = 1.0
    polish_cost: float = 0.0
    n_generations: int = 0
    # Hops in a row that brought no news.
    n_fruitless: int = 0
    n_spreads: int = 0
    n_finishes: int = 0
    last_news: int = 0
    last_upset: int = -1
    last_spread: int = -1
    last_finish: int = -1
    unreported: float = 0.0
    # Whether seeding descents had many steps refused.
    bumpy: bool = False
    ending: bool = False

    def generation(self, gain: float, cost: float, step_evaluations: float) -> None:
        """Book a generation."""
        self.n_generations += 1
        self.evolution_gain = 0.9 * self.evolution_gain + gain
        self.evolution_cost = 0.9 * self.evolution_cost + cost
        self.credit += cost * self._share(step_evaluations)

    def descents(self, kind: str, gain: float, cost: float, ends: Table, verdicts: Array) -> None:
        """Book a batch of descents, with whether each that can be judged went well."""
        doubted = not self.trusted
        weight = len(verdicts) / (len(verdicts) + (1 if kind == SEED else 10))
        if len(verdicts):
            self.trust += weight * (float(verdicts.mean()) - self.trust)
        if kind == SEED:
            self.bumpy |= bool(ends["n_steps"].sum() < _SMOOTH * ends["n_trials"].sum())
        converged = ends["status"] == CONVERGED
        if kind in (HOP, PLACE) and converged.any():
            self.effort += weight * (1 + float(ends["n_trials"][converged].mean()) - self.effort)
        if kind == HOP:
            self.descent_gain = 0.5 * self.descent_gain + gain
            self.descent_cost = 0.5 * self.descent_cost + cost
            self.credit -= cost
            self.n_fruitless = 0 if gain > _NEWS else self.n_fruitless + 1
        elif kind == POLISH:
            self.polish_cost += cost
            if doubted and self.trusted:
                # The few points tried have shown that the rest are worth it.
                self.due.append(POLISH)
        elif kind == SPREAD:
            self.n_spreads, self.last_spread = self.n_spreads + 1, self.n_generations
            self.uncovered = 0.0

    def progress(self, gain: float, upset: bool) -> None:
        """Note what some evaluated points have changed."""
        self.unreported += gain
        self.uncovered += gain + upset
        if self.unreported > _NEWS:
            self.unreported, self.last_news = 0.0, self.n_generations
        if upset:
            self.last_upset = self.n_generations

    def _share(self, step_evaluations: float) -> float:
        # When nobody makes progress, descents that work and are cheap still try other basins.
        hope = self.trust / np.sqrt(step_evaluations) / (1 + self.n_fruitless / 3)
        floor = max(_USUAL_SHARE * hope, _LEAST_SHARE)
        descent = self.descent_gain / max(self.descent_cost, 1.0)
        evolution = (self.evolution_gain + _NEWS) / self.evolution_cost
        return float(max(min(_USUAL_SHARE * descent / evolution, _MOST_SHARE * self.trust), floor))

    @property
    def trusted(self) -> bool:
        """Whether descents converge often enough to be sent to targets."""
        return self.trust > 0.5

    @property
    def rugged(self) -> bool:
        """Whether the problem has shown a local front."""
        return self.last_upset >= 0

    @property
    def rippled(self) -> bool:
        """Whether its local fronts lie so close together that descents stumble."""
        return self.rugged and self.bumpy

    @property
    def calm(self) -> int:
        """The generations since the last news."""
        return self.n_generations - self.last_news

    @property
    def exhausted(self) -> bool:
        """Whether more generations are unlikely to pay."""
        return self.calm >= min(max(_PATIENCE, self.last_news // 3), 2 * _PATIENCE)

    def review(self, outlook: Outlook, count: int, n_offsprings: int) -> None:
        """Decide what is `due` between two generations, for a front of `count` points."""
        if self.due or self.ending:
            return
        room = self._room(outlook, count, n_offsprings)
        if room > _RAISED and self.n_finishes:
            # Descents that the old budget cut short say nothing of what they can do.
            self.due, self.trust, self.credit, self.n_finishes = [SEED], 1.0, 0.0, 0
            return
        if room > 2:
            # Even a smaller raise leaves time to evolve and finish again.
            self.n_finishes = 0
        quiet = self.n_generations - max(self.last_upset, self.last_spread, 0)
        uncovered = self.uncovered > _MOVED
        finish = [SPREAD] * uncovered + [PLACE, POLISH]
        if outlook.open_ended and (self.exhausted or self.n_generations >= _MOST_GENERATIONS):
            self.end(finish)
        elif room <= _ENCORE**self.n_finishes and self.n_finishes < _MOST_FINISHES:
            # Given time, evolution has covered the front itself.
            self.due = finish if quiet < _WAIT and self.calm < _LULL else [PLACE, POLISH]
            self.n_finishes += 1
        elif self.exhausted and self.last_finish < self.last_news:
            # A termination that watches for stagnation ends the run without notice.
            self.due, self.last_finish = finish, self.n_generations
        elif uncovered and self._may_spread(quiet, outlook.step_evaluations):
            self.due = [SPREAD]
        elif self.credit > 0 and self.n_generations >= _FIRST_WAIT - 1 and not self.n_finishes:
            self.due = [HOP]

    def polish_allowance(self, outlook: Outlook) -> tuple[float, Outlook]:
        """Return the steps that a polished point is likely to need, and what all may spend."""
        if self.trusted:
            return self.effort, outlook
        left = max(_DOUBTFUL_SHARE * outlook.cost - self.polish_cost, 0.0)
        return _DOUBTFUL_EFFORT, outlook.limited(left / outlook.step_cost)

    def end(self, last: list[str]) -> None:
        """End the run after the given jobs."""
        self.due, self.ending = last, True

    def _may_spread(self, quiet: int, step_evaluations: float) -> bool:
        """Return whether the front has lasted long enough: longer, the costlier a mistake is."""
        if not self.trusted or (self.rippled and self.calm < _LULL):
            return False
        if not self.rugged:
            return quiet >= _FIRST_WAIT * 5**self.n_spreads * step_evaluations
        return quiet >= _WAIT * (1 + self.n_spreads) * step_evaluations**0.5

    def _room(self, outlook: Outlook, count: int, n_offsprings: int) -> float:
        """Return what the run has left, as a multiple of what a finish needs."""
        steps = count * _FINISH_MARGIN * max(self.effort, _LEAST_EFFORT) * max(self.trust, 0.2)
        steps = min(steps, _FINISH_SHARE * outlook.cost / outlook.step_cost)
        rounds = min(_FINISH_ROUNDS, self.n_generations + 1)
        # The next chance comes a generation later.
        spare = outlook.steps_left - n_offsprings / outlook.step_evaluations
        return min(spare / steps, outlook.rounds_left / rounds)
