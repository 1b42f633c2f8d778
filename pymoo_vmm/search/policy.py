"""Decides which source spends the next evaluations. It reads counts, never the clock.

The order is: refine the front, test it, and certify it last. Its lengths of time are counted in
*exploration*: the evaluations of the surrogate, of evolution and of basin hopping.
"""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from pymoo_vmm.descent.settings import TINY
from pymoo_vmm.front.subset import Change
from pymoo_vmm.search.diagnosis import Diagnosis
from pymoo_vmm.search.protocol import Budget

# Generations without improvement that end a run: if the problem has shown nothing but one smooth
# basin,
# if it has local fronts, and if descents fail on it. A longer history of improvement earns more, up
# to the
# fourth number. Where the problem is in doubt and the user has named a budget, the last one holds.
_CHALLENGE, _DOUBTFUL, _ROUGH, _MOST_PATIENCE, _WITH_BUDGET = 2.0, 3.5, 15.0, 40.0, 250.0
# A smooth problem is challenged with this share of a budget, in case it hides a narrow basin.
_LEAST_EXPLORATION = 0.04
# If descents stumble, a refined front is challenged with so many evaluations for each variable, up
# to the second number. A few percent of the scans of one variable hit a lower ripple.
_TEST_PER_VARIABLE, _LONGEST_TEST = 40, 400
# A run that keeps finding improvement ends after so many generations, as pymoo's default does. A
# larger budget is taken for a safety net.
_MOST_GENERATIONS = 1000
# Among local fronts, the least generations that one must last before it is refined, the same if
# they lie close together or on steps, and the most.
_FIRST_WAIT, _MULTIMODAL_WAIT, _LONGEST_WAIT = 1.5, 8.0, 15.0
# Between these it must last this share of the time that it kept moving, and of the cost of the last
# refinement; and the second share of the next one's difference probes, or of its steps from afar.
_WAIT, _WAIT_FOR_NEXT = 0.5, 0.25
# The model hands over after this share of its evaluations without improvement, and at least so
# many.
_MODEL_PATIENCE, _MODEL_LULL = 0.25, 40
# So many evaluations are the model's alone; more, while it is accurate.
_MODEL_ALONE, _ACCURATE_ALONE = 120, 300
# Neither the model nor evolution gets less than this share while both can run.
_LEAST_SHARE = 0.15
# A gain of this much an evaluation is as good as none, and then evolution is the cheaper source.
_NO_GAIN = 1e-4
# A model that errs by this share of the front's extent gains by luck alone.
_BLIND = 0.9
# What restarts may spend for each evaluation of evolution.
_LEAST_RESTARTS, _USUAL_RESTARTS, _MOST_RESTARTS = 0.02, 0.25, 1.0
# So many fruitless waves halve that.
_HALVING_WAVES = 3
# The weight of the earlier batches in a source's rate of gain.
_MEMORY = 0.7
# First descents are begun with so many steps in the budget. Beside a model that has filled the
# front they need the second number, unless it has shown the problem smooth.
_FEWEST_STEPS, _AMPLE_STEPS = 12, 200
# With so many, they relieve an accurate model that has had its own evaluations and still gains.
_SOME_STEPS = 40
# The finish begins when this multiple of its likely steps is left. It gets at most the second
# share of the run, or the third where descents fail.
_FINISH_MARGIN, _FINISH_SHARE, _ROUGH_FINISH_SHARE = 1.5, 0.35, 0.03
# Finding the ends and the shape takes as long as so many descents from afar. Ripples double all.
_END_DESCENTS = 12
# What a finish leaves over goes to evolution, but for this share, which is for the next finish.
_RESERVE, _MOST_FINISHES = 0.3, 3
# With room for so many finishes after one has begun, the user has raised the budget.
_RAISED = 4


class Stage(StrEnum):
    """What a round is for."""

    sample = "sample"
    model = "model"
    descend = "descend"
    refine = "cover"
    evolve = "evolve"
    restart = "restart"
    certify = "certify"


@dataclass
class Situation:
    """What a decision rests on, apart from the policy's own history.

    Attributes:
        count: The points wanted.
        n_free: The variables that can move.
        generation: The evaluations in which patience is measured.
        can_descend: Whether a finite point and the source of gradients are known.
        has_front: Whether a feasible point is.
        sparse: Whether the front has fewer points than are wanted.
        single: Whether it is one point.
        collapsed: See `Progress.is_collapsed`.
        refined: Whether descents have finished a front that still stands.
        can_refine, can_evolve, can_model: What the options and the problem allow.
        model_accurate, model_smooth: See `ModelSource`.
        use_budget: Whether a budget is spent in full, whatever the problem is like.
    """

    budget: Budget
    diagnosis: Diagnosis
    count: int
    n_free: int
    generation: int
    can_descend: bool
    has_front: bool
    sparse: bool
    single: bool
    collapsed: bool
    refined: bool
    can_refine: bool
    can_evolve: bool
    can_model: bool
    model_accurate: bool
    model_smooth: bool
    use_budget: bool

    @property
    def rough(self) -> bool:
        """Whether slopes are unlikely to lead to the whole front."""
        flat = self.collapsed or (self.diagnosis.plateaus and not self.single)
        return flat or not self.diagnosis.trusted or not self.has_front

    @property
    def suspect(self) -> bool:
        """Whether the front of the first descents may be a local one, or is taken for one."""
        diagnosis = self.diagnosis
        return (
            diagnosis.local_fronts
            or diagnosis.low_acceptance
            or diagnosis.plateaus
            or self.use_budget
        )


@dataclass
class Rewards:
    """A source's evaluations in all, and fading sums of its gains and their cost."""

    spent: float = 0.0
    gain: float = 0.0
    cost: float = 0.0

    def book(self, gain: float, cost: float) -> None:
        """Add a batch."""
        self.spent += cost
        self.gain, self.cost = _MEMORY * self.gain + gain, _MEMORY * self.cost + cost

    @property
    def rate(self) -> float:
        """The recent gain to the archive for each evaluation."""
        return self.gain / max(self.cost, 1.0)


@dataclass
class Policy:
    """The history of a search, in counts.

    Attributes:
        model, evolution, restarts, descents: Each source's account; the last is of all other
            descents.
        due: Stages that have been decided on.
        origin: The exploration before the first descents; None until they have run.
        last_improvement: The exploration when the front last changed.
        last_advance: The same for its last move forward, or the fall of a converged point.
        last_refinement: The same for the end of the last refinement, which cost `refinement_cost`.
        last_finish: The same for the last finish that was made in case the run ends unannounced.
        refinement_failed: Whether the last refinement left the front unfinished, though it had the
            budget.
        refinement_short: Whether it lacked the budget, or more than its share of that.
        model_credit, restart_credit: The evaluations that these have earned and not yet spent.
        n_fruitless: Waves of restarts in a row that did not advance the front.
        n_refinements, n_finishes: The covers that have ended, and the finishes due to the budget.
        ending: Whether the run ends when nothing more is due.
    """

    model: Rewards = field(default_factory=Rewards)
    evolution: Rewards = field(default_factory=Rewards)
    restarts: Rewards = field(default_factory=Rewards)
    descents: Rewards = field(default_factory=Rewards)
    due: list[Stage] = field(default_factory=list)
    origin: float | None = None
    last_improvement: float = 0.0
    last_advance: float = 0.0
    last_refinement: float = 0.0
    last_finish: float = -1.0
    refinement_cost: float = 0.0
    refinement_failed: bool = False
    refinement_short: bool = False
    model_credit: float = 0.0
    restart_credit: float = 0.0
    n_fruitless: int = 0
    n_refinements: int = 0
    n_finishes: int = 0
    ending: bool = False

    @property
    def exploration(self) -> float:
        """The evaluations that have looked for a better front."""
        return self.model.spent + self.evolution.spent + self.restarts.spent

    @property
    def moving_time(self) -> float:
        """The exploration from the first descents to the last advance of the front."""
        return 0.0 if self.origin is None else max(self.last_advance - self.origin, 0.0)

    def note(self, change: Change) -> None:
        """Book what the last batch did to the front."""
        if change:
            self.last_improvement = self.exploration
        if change.advanced:
            self.last_advance, self.refinement_failed = self.exploration, False

    def evolved(
        self, gain: float, cost: float, diagnosis: Diagnosis, probes: int, model_error: float
    ) -> None:
        """Book a generation, which earns the other sources their share."""
        self.evolution.book(gain, cost)
        odds = self.model.rate / (self.evolution.rate + _NO_GAIN) * (model_error < _BLIND)
        most = (1 - _LEAST_SHARE) / _LEAST_SHARE
        self.model_credit = min(self.model_credit, 0) + cost * float(np.clip(odds, 1 / most, most))
        # When nobody gains, restarts that work and are cheap still try other basins.
        hope = diagnosis.trust / np.sqrt(1 + probes)
        earned = _USUAL_RESTARTS * self.restarts.rate / (self.evolution.rate + TINY)
        share = max(min(earned, _MOST_RESTARTS * diagnosis.trust), _USUAL_RESTARTS * hope)
        share = max(share / (1 + self.n_fruitless / _HALVING_WAVES), _LEAST_RESTARTS)
        self.restart_credit += cost * share * (self.origin is not None)

    def modelled(self, gain: float, cost: float) -> None:
        """Book a batch of the surrogate."""
        self.model.book(gain, cost)
        self.model_credit -= cost * (self.evolution.spent > 0)

    def restarted(self, gain: float, cost: float, change: Change) -> None:
        """Book a wave of restarts."""
        self.restarts.book(gain, cost)
        self.restart_credit -= cost
        self.n_fruitless = 0 if change.advanced else self.n_fruitless + 1

    def refined(self, stands: bool, short: bool, dear: bool) -> None:
        """Book the end of a refinement. One that was too `dear` gets another chance in a finish."""
        self.last_refinement, self.refinement_short = self.exploration, short or dear
        self.refinement_failed = not stands and not short
        if not self.n_refinements:
            # That the front grew before it was refined is no improvement.
            self.last_improvement = max(self.last_advance, self.origin or 0.0)
        self.n_refinements += 1

    def end(self, last: list[Stage]) -> None:
        """End the run after the given stages."""
        self.due, self.ending = last, True

    def postpones_finish(self, now: Situation) -> bool:
        """Call off a finish if the budget has been raised since it began, and return whether so."""
        raised = self.n_finishes > 0 and not self.ending and self._room(now) > _RAISED
        if raised:
            self.due, self.n_finishes = [], 0
        return raised

    def next_stage(self, now: Situation) -> Stage | None:
        """Return what comes next, or None at the end of the run."""
        if not self.due and not self.ending:
            self._review(now)
        return self.due.pop(0) if self.due else None

    def patience(self, now: Situation) -> float:
        """Return the exploration without improvement that ends the run."""
        diagnosis, size = now.diagnosis, now.generation
        rough = now.rough or self.origin is None or self.refinement_failed
        doubtful = rough or diagnosis.local_fronts
        if not now.budget.open_ended and now.use_budget:
            return np.inf
        if doubtful and now.budget.evaluations < np.inf:
            return _WITH_BUDGET * size
        least = _DOUBTFUL if doubtful else _CHALLENGE
        if rough or now.use_budget or diagnosis.multimodal:
            least = _ROUGH
        earned = (
            self.last_improvement
            if rough
            else (1 + diagnosis.multimodal) * self.moving_time * doubtful
        )
        earned = max(earned, self._least_exploration(now))
        return float(np.clip(earned, least * size, _MOST_PATIENCE * size))

    def _least_exploration(self, now: Situation) -> float:
        """Return the exploration that a budget buys, whatever the problem is like."""
        total = self.exploration + now.budget.evaluations
        return _LEAST_EXPLORATION * total if total < _MOST_GENERATIONS * now.generation else 0.0

    def _test(self, now: Situation) -> float:
        """Return the exploration that a refined front must stand, whatever came before."""
        if not now.diagnosis.low_acceptance:
            return now.generation
        # Descents stumble on kinks, and also on ripples that no descent has yet given away.
        scans = min(_TEST_PER_VARIABLE * now.n_free, _LONGEST_TEST)
        return max(now.generation, scans, self._least_exploration(now))

    def _review(self, now: Situation) -> None:
        stagnation, room = self.exploration - self.last_improvement, self._room(now)
        wanted = self._wants_refinement(now)
        finish = [Stage.refine, Stage.certify] if wanted else [Stage.certify]
        endless = now.budget.open_ended and self.exploration > _MOST_GENERATIONS * now.generation
        tested = not now.refined or self.exploration - self.last_refinement >= self._test(now)
        if self.origin is None and self._may_descend(now, stagnation):
            self.due = [Stage.descend]
        elif wanted and not self.refinement_failed and self._has_lasted(now):
            self.due = [Stage.refine]
        elif not now.can_evolve:
            self._without_evolution(now, stagnation, finish)
        elif (stagnation >= self.patience(now) and tested) or endless:
            self.end(finish)
        elif room <= _RESERVE**self.n_finishes and self.n_finishes < _MOST_FINISHES:
            self.due, self.n_finishes = finish, self.n_finishes + 1
        elif stagnation >= _ROUGH * now.generation and self.last_finish < self.last_advance:
            # A termination that watches for stagnation ends the run without notice.
            self.due, self.last_finish = finish, self.exploration
        elif self.restart_credit > 0 and not self.n_finishes and not self._is_plain(now):
            self.due = [Stage.restart]
        else:
            self.due = [Stage.model if self._wants_model(now) else Stage.evolve]

    def _is_plain(self, now: Situation) -> bool:
        """Return whether the first descents found one front, and its first challenge is on."""
        young = self.exploration - self.last_refinement < _CHALLENGE * now.generation
        return now.refined and young and not now.diagnosis.local_fronts

    def _without_evolution(self, now: Situation, stagnation: float, finish: list[Stage]) -> None:
        if now.can_model and self.origin is None and stagnation < _ROUGH * now.generation:
            self.due = [Stage.model]
        elif self.origin is not None and not self.n_fruitless + self.restarts.spent:
            self.due = [Stage.restart]
        else:
            self.end(finish)

    def _may_descend(self, now: Situation, stagnation: float) -> bool:
        if not now.can_descend or now.budget.steps < _FEWEST_STEPS * now.can_evolve:
            return False
        lull = stagnation >= max(_MODEL_PATIENCE * self.exploration, _MODEL_LULL)
        # In a narrow valley a model keeps gaining a little, long after slopes would have arrived.
        enough = now.budget.steps >= (_SOME_STEPS if now.model_accurate else _AMPLE_STEPS)
        if now.can_model and not lull and not (enough and self.exploration >= _ACCURATE_ALONE):
            return False
        filled = self.model.spent > 0 and not now.sparse
        return not filled or now.model_smooth or now.budget.steps >= _AMPLE_STEPS

    def _wants_model(self, now: Situation) -> bool:
        if not now.can_model or (self.origin is not None and now.diagnosis.trusted):
            return False
        alone = _ACCURATE_ALONE if now.model_accurate else _MODEL_ALONE
        # On a front that stands still, evolution finds as little and takes less time.
        moving = self.exploration - self.last_improvement < _MODEL_ALONE
        return self.model.spent < alone or (self.model_credit > 0 and moving)

    def _wants_refinement(self, now: Situation) -> bool:
        able = (
            now.can_refine and self.origin is not None and now.has_front and now.diagnosis.trusted
        )
        # A dense front that cannot be placed in full is better certified where it is.
        ample = now.budget.steps >= now.count * now.diagnosis.effort
        affordable = ample or (now.sparse and not self.refinement_short)
        hopeless = self.refinement_failed and not self.refinement_short
        return able and affordable and not now.refined and not hopeless

    def _has_lasted(self, now: Situation) -> bool:
        """Return whether the front is safe to refinement: later, the longer it has kept moving."""
        # A model that errs shows that descents on differences may refinement a local front, dearly.
        suspect = now.suspect or (self.model.spent > 0 and not now.model_smooth)
        if not now.can_evolve or not (
            suspect or (self.n_refinements and not self.refinement_short)
        ):
            return True
        least = (
            _MULTIMODAL_WAIT if now.diagnosis.multimodal or now.diagnosis.plateaus else _FIRST_WAIT
        )
        generations = np.clip(_WAIT * self.moving_time / now.generation, least, _LONGEST_WAIT)
        probes = now.count * now.diagnosis.effort * now.budget.probes
        # If the first descents were slow, refining the wrong front could take the whole budget.
        slow = now.count * now.diagnosis.first_trials * now.diagnosis.local_fronts
        wait = max(generations * now.generation, _WAIT_FOR_NEXT * max(probes, slow))
        # That is spent in any case, and better before a front in doubt is refined than after.
        wait = max(wait, min(self._least_exploration(now), _MULTIMODAL_WAIT * now.generation))
        lasted = self.exploration - max(self.last_advance, self.origin or 0.0)
        again = self.exploration - self.last_refinement >= _WAIT * self.refinement_cost * (
            self.n_refinements - 1
        )
        return bool(lasted >= wait and again)

    def _room(self, now: Situation) -> float:
        """Return what the run has left, as a multiple of what a finish needs."""
        budget, diagnosis = now.budget, now.diagnosis
        if self.origin is None or not now.has_front:
            return np.inf
        total = (self.exploration + self.descents.spent) / budget.step_evaluations + budget.steps
        share = _FINISH_SHARE if diagnosis.hopeful else _ROUGH_FINISH_SHARE
        steps = now.count * diagnosis.effort + _END_DESCENTS * diagnosis.first_trials
        need = min(_FINISH_MARGIN * steps * (1 + diagnosis.multimodal), share * total)
        # The next chance comes a generation later.
        return (budget.steps - min(now.generation / budget.step_evaluations, need)) / max(need, 1.0)
