"""Decides which source spends the next evaluations. It reads counts, never the clock.

A run has three phases. It *explores*: the model, evolution, CMA-ES and restarts share the
evaluations by their recent gain. It *refines* a front that has lasted long enough for what descents
cost, and then explores again. It *finishes* by refining and certifying what it will report.
Lengths of time are counted in the evaluations that have explored.
"""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.front.subset import Change
from pymoo_vmm.search.diagnosis import Diagnosis
from pymoo_vmm.search.protocol import Budget

# The generations without improvement that end a run. Two scan each variable of a smooth problem a
# few times; local fronts need a wave of restarts too; where descents fail, only evolution tells.
_SMOOTH, _DOUBTFUL, _ROUGH = 2.0, 3.5, 15.0
# A front that kept moving earns as long again, up to about pymoo's own window of stagnation.
_MOST_PATIENCE = 40.0
# A user who names a budget expects a doubtful problem to get it: 25,000 is the usual one.
_WITH_BUDGET = 250.0
# pymoo's default limit on generations. A larger budget is taken for a safety net.
_MOST_GENERATIONS = 1000
# The share of a budget that buys what no gain calls for: the search for a narrow basin on a
# smooth problem, and descents on a rough one.
_PRECAUTION = 0.04
# An outlay that may be lost waits for this share of its price, as in the ski rental problem.
_WAIT = 0.5
# A source gets at least this multiple of the best one's share, since gains come in bursts.
_LEAST_ODDS = 0.15
# This gain an evaluation is as good as none: a hundredth of the spacing of 100 points.
_NO_GAIN = 1e-4
# The weight of the earlier batches in a source's rate of gain.
_MEMORY = 0.7
# The evaluations in which a model shows what it can do.
_MODEL_TRIAL = 120
# A descent from afar takes about so many steps, and a front's ends and shape so many descents.
_DESCENT = 12
# The finish begins when this multiple of its likely steps is left, and gets at most this share.
_FINISH_MARGIN, _FINISH_SHARE = 1.5, 0.35


class Stage(StrEnum):
    """What a round is for."""

    sample = "sample"
    model = "model"
    descend = "descend"
    refine = "cover"
    evolve = "evolve"
    cma = "cma"
    restart = "restart"
    certify = "certify"


_EXPLORING = Stage.model, Stage.evolve, Stage.cma, Stage.restart


@dataclass
class Situation:
    """What a decision rests on, apart from the policy's own history.

    Attributes:
        count: The points wanted.
        generation: The evaluations in which patience is measured.
        able: The stages that the options, the problem and what is known so far allow.
        has_front: Whether a feasible point is known.
        sparse: Whether the front has fewer points than are wanted.
        hidden: Whether a part of it may lie behind plateaus.
        refined: Whether descents have finished a front that still stands.
        untried: Whether the front has discrete neighbours from which no descent has begun.
        model_error, model_accurate, model_smooth: See `ModelSource`.
        use_budget: Whether a budget is spent in full, whatever the problem is like.
    """

    budget: Budget
    diagnosis: Diagnosis
    settings: Settings
    count: int
    generation: int
    able: set[Stage]
    has_front: bool
    sparse: bool
    hidden: bool
    refined: bool
    untried: bool
    model_error: float
    model_accurate: bool
    model_smooth: bool
    use_budget: bool


@dataclass
class Rewards:
    """A stage's evaluations, those it is owed, and fading sums of its gains and their cost."""

    spent: float = 0.0
    credit: float = 0.0
    gain: float = 0.0
    cost: float = 0.0

    @property
    def rate(self) -> float:
        """The recent gain to the archive for each evaluation, difference probes included."""
        return self.gain / max(self.cost, 1.0) + _NO_GAIN


@dataclass
class Policy:
    """The history of a search, in counts.

    Attributes:
        shares: How the stages share the evaluations of exploring, as of the last decision.
        due: Stages that have been decided on.
        origin: The exploration before the first descents; None until they have run.
        last_improvement: The exploration when the front last changed.
        last_advance: The same for its last move forward, or the fall of a converged point.
        last_refinement: The same for the end of the last refinement, which cost `refinement_cost`.
        last_finish: The same for the last finish.
        refinement_failed: Whether the last one left the front unfinished, though it had the budget.
        refinement_short: Whether it lacked the budget, or more than its share of that.
        n_fruitless: Waves of restarts in a row that did not advance the front.
        n_finishes: The finishes due to the budget, of which the last began with `reserve` left.
        model_erred: Whether a model was inaccurate after its trial, or at the first descents.
        ending: Whether the run ends when nothing more is due.
    """

    rewards: dict[Stage, Rewards] = field(default_factory=lambda: {s: Rewards() for s in Stage})
    shares: dict[Stage, float] = field(default_factory=dict)
    due: list[Stage] = field(default_factory=list)
    origin: float | None = None
    exploration: float = 0.0
    last_improvement: float = 0.0
    last_advance: float = 0.0
    last_refinement: float = 0.0
    last_finish: float = -1.0
    refinement_cost: float = 0.0
    refinement_failed: bool = False
    refinement_short: bool = False
    n_fruitless: int = 0
    n_refinements: int = 0
    n_finishes: int = 0
    reserve: float = np.inf
    model_erred: bool = False
    ending: bool = False

    @property
    def spent(self) -> float:
        """The evaluations after the first sample."""
        return sum(rewards.spent for rewards in self.rewards.values())

    @property
    def stagnation(self) -> float:
        """The exploration since the last improvement."""
        return self.exploration - self.last_improvement

    @property
    def moving_time(self) -> float:
        """The exploration from the first descents to the last advance of the front."""
        return 0.0 if self.origin is None else max(self.last_advance - self.origin, 0.0)

    def book(self, stage: Stage, gain: float, cost: float) -> None:
        """Book a batch or a wave. Exploring earns every stage its share."""
        own = self.rewards[stage]
        own.gain, own.cost = _MEMORY * own.gain + gain, _MEMORY * own.cost + cost
        own.spent, own.credit = own.spent + cost, own.credit - cost * (stage in self.shares)
        self.refinement_cost += cost * (stage == Stage.refine)
        if stage in _EXPLORING:
            self.exploration += cost
            for other, share in self.shares.items() if stage in self.shares else ():
                self.rewards[other].credit += cost * share
            self.rewards[Stage.refine].credit = min(self.rewards[Stage.refine].credit, 0.0)

    def restarted(self, advanced: bool) -> None:
        """Book a wave of restarts, or that none could begin. The others have their turn first."""
        self.n_fruitless, own = 0 if advanced else self.n_fruitless + 1, self.rewards[Stage.restart]
        own.credit = min(own.credit, self.rewards[Stage.evolve].credit - 1)

    def note(self, change: Change) -> None:
        """Book what the last batch did to the front."""
        if change:
            self.last_improvement = self.exploration
        if change.advanced:
            self.last_advance, self.refinement_failed = self.exploration, False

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

    def reopen(self) -> None:
        """Call off the end of the run, if it was due."""
        if self.ending:
            self.due, self.ending, self.last_improvement = [], False, self.exploration

    def postpones_finish(self, state: Situation) -> bool:
        """Call off a finish if the budget has been raised since it began, and return whether so."""
        raised = (
            not self.ending and state.budget.evaluations > self.reserve and self._room(state) > 1
        )
        if raised:
            self.due, self.n_finishes, self.reserve = [], 0, np.inf
        return raised

    def next_stage(self, state: Situation) -> Stage | None:
        """Return what comes next, or None at the end of the run."""
        if not self.due and not self.ending:
            self._review(state)
        return self.due.pop(0) if self.due else None

    def patience(self, state: Situation) -> float:
        """Return the exploration without improvement that ends the run."""
        if state.use_budget and not state.budget.open_ended:
            return np.inf
        rough, local = self._is_rough(state) or state.untried, state.diagnosis.local_fronts
        # Where differences are dear, a front that descents have not finished is in doubt too.
        unfinished = self.model_erred or self.refinement_short or not state.refined
        doubtful = rough or local or (state.budget.probes and unfinished)
        if doubtful and state.budget.evaluations < np.inf:
            return _WITH_BUDGET * state.generation
        return self._doubt(state, rough, local)

    def allowance(self, state: Situation, stage: Stage) -> float:
        """Return the evaluations left for descents that exploring may still make worthless."""
        if stage == Stage.descend:
            return self.exploration if self.model_erred else np.inf
        if stage == Stage.certify and not state.diagnosis.hopeful:
            # An exact Jacobian is not free either: it is priced as one more evaluation.
            share = _PRECAUTION if state.budget.probes else _PRECAUTION / 2
            return share * self.exploration - self.rewards[stage].spent
        if self.n_finishes or self.ending or Stage.evolve not in state.able:
            return np.inf
        # Beyond its share it may take what descents from afar would. On a sound front it may take
        # as many difference probes as a finish.
        least, suspect = _DESCENT / _WAIT * state.count, self._is_suspect(state)
        if not suspect and not state.budget.probes:
            return np.inf
        if not suspect:
            total = self.spent + state.budget.evaluations
            least = min(_FINISH_MARGIN * self._price(state), _FINISH_SHARE * total)
        spent = self.refinement_cost * (stage == Stage.refine)
        share = _LEAST_ODDS * (state.budget.evaluations + spent)
        return max(share, least / (1 + suspect * state.budget.probes)) - spent

    def _review(self, state: Situation) -> None:
        self.shares, wanted = self._shares(state), self._wants_refinement(state)
        finish = [Stage.refine, Stage.certify] if wanted else [Stage.certify]
        endless = (
            state.budget.open_ended and self.exploration > _MOST_GENERATIONS * state.generation
        )
        short = self._room(state) <= _FINISH_SHARE**self.n_finishes
        # A termination that watches for stagnation ends the run without notice.
        still = (
            self.stagnation >= _ROUGH * state.generation and self.last_finish < self.last_advance
        )
        first = self.origin is None and self._may_descend(state)
        modelled = self.rewards[Stage.model].spent > (0 if first else _MODEL_TRIAL / _WAIT)
        self.model_erred |= self.origin is None and modelled and not state.model_accurate
        if first:
            self.due = [Stage.descend]
        elif wanted and not self.refinement_failed and self._has_lasted(state):
            self.due = [Stage.refine]
        elif Stage.evolve not in state.able:
            self._without_evolution(state, finish)
        elif (self.stagnation >= self.patience(state) and self._is_tested(state)) or endless:
            self.end(finish)
        elif (short or still) and self.last_finish < self.exploration:
            self.due, self.last_finish = finish, self.exploration
            if short:
                self.n_finishes, self.reserve = self.n_finishes + 1, state.budget.evaluations
        else:
            exploring = (stage for stage in self.shares if stage in _EXPLORING)
            self.due = [max(exploring, key=lambda stage: self.rewards[stage].credit)]

    def _shares(self, state: Situation) -> dict[Stage, float]:
        """Return the stages that compete, each with its share of the exploration."""
        diagnosis, rewards = state.diagnosis, self.rewards
        modelling = Stage.model in state.able and not (
            self.origin is not None and diagnosis.trusted
        )
        if modelling and (rewards[Stage.model].spent < _MODEL_TRIAL or self._model_leads(state)):
            return {Stage.model: 1.0}
        young = self.exploration - self.last_refinement < _SMOOTH * state.generation
        if state.refined and young and not diagnosis.local_fronts:
            return {Stage.evolve: 1.0}
        # On a front that stands still, the others find as little as the model, in less time.
        modelling &= self.stagnation < _MODEL_TRIAL
        odds = {Stage.model: max(1 - state.model_error, _LEAST_ODDS)} if modelling else {}
        evolving = [stage for stage in (Stage.evolve, Stage.cma) if stage in state.able]
        rates = {stage: own.rate for stage, own in rewards.items()}
        # These two gain in bursts, after long preparation, so the slower one is met halfway.
        faster = max((rates[stage] for stage in evolving), default=_NO_GAIN)
        rates |= {stage: (rates[stage] + faster) / 2 for stage in evolving}
        best = max(faster, rates[Stage.model] * modelling)
        # Descents try other basins as far as they work and are cheap. CMA-ES stands in for them.
        hope = max(diagnosis.trust, _PRECAUTION) / np.sqrt(1 + state.budget.probes)
        odds |= zip(
            evolving, (1.0, 2 * max(1 - hope, _LEAST_ODDS * diagnosis.local_fronts)), strict=False
        )
        if self.origin is not None and not self.n_finishes:
            restarts = 2 * hope if state.untried else hope / (_DOUBTFUL + self.n_fruitless)
            odds |= {Stage.restart: restarts, Stage.refine: hope}
        # Restarts are a test for other basins, which is worth its share without any gain.
        rates[Stage.restart] = max(rates[Stage.restart], best)
        for stage in odds:
            odds[stage] *= min(max(rates[stage] / best, _LEAST_ODDS), _DOUBTFUL)
        total = sum(odds[stage] for stage in odds if stage in _EXPLORING)
        return {stage: own / total for stage, own in odds.items()}

    def _model_leads(self, state: Situation) -> bool:
        return state.model_accurate and self.exploration < _MODEL_TRIAL / _WAIT

    def _price(self, state: Situation) -> float:
        """Return the evaluations that refining the front is likely to take."""
        steps = state.count * state.diagnosis.effort + _DESCENT * state.diagnosis.first_trials
        return steps * (1 + state.budget.probes)

    def _is_suspect(self, state: Situation) -> bool:
        """Return whether the front of the descents may be a local one."""
        return state.diagnosis.local_fronts or state.diagnosis.low_acceptance or self.model_erred

    def _without_evolution(self, state: Situation, finish: list[Stage]) -> None:
        moving = self.stagnation < _ROUGH * state.generation
        if Stage.model in state.able and self.origin is None and moving:
            self.due = [Stage.model]
        elif self.origin is not None and not self.n_fruitless + self.rewards[Stage.restart].spent:
            self.due = [Stage.restart]
        else:
            self.end(finish)

    def _is_rough(self, state: Situation) -> bool:
        """Return whether descents are unlikely to lead to the whole front."""
        failed = self.origin is None or self.refinement_failed or not state.diagnosis.trusted
        return failed or state.hidden or not state.has_front

    def _doubt(self, state: Situation, rough: bool, local: bool) -> float:
        """Return the exploration that it takes to believe in a front."""
        multimodal = state.diagnosis.multimodal
        least = (
            _ROUGH if rough or multimodal or state.use_budget else _DOUBTFUL if local else _SMOOTH
        )
        earned = self.last_improvement if rough else (1 + multimodal) * self.moving_time * local
        earned = max(earned, self._least_exploration(state), least * state.generation)
        return min(earned, _MOST_PATIENCE * state.generation)

    def _least_exploration(self, state: Situation) -> float:
        """Return the exploration that a budget buys, whatever the problem is like."""
        total = self.exploration + state.budget.evaluations
        return _PRECAUTION * total if total < _MOST_GENERATIONS * state.generation else 0.0

    def _is_tested(self, state: Situation) -> bool:
        """Return whether a refined front has stood for long enough, whatever came before."""
        least = float(state.generation)
        if state.diagnosis.low_acceptance:
            # Descents stumble on kinks, and also on ripples that only scans give away.
            scans = np.clip(_WAIT * state.settings.n_free, 1, _DOUBTFUL) * state.generation
            least = max(scans, self._least_exploration(state))
        return not state.refined or self.exploration - self.last_refinement >= least

    def _may_descend(self, state: Situation) -> bool:
        """Return whether the first descents are due: when a model stalls, or has had its turn."""
        budget, modelled = state.budget, self.rewards[Stage.model].spent > 0
        if Stage.descend not in state.able or budget.steps < _DESCENT * (
            Stage.evolve in state.able
        ):
            return False
        if Stage.model not in state.able and not modelled:
            return True
        price = 2 * state.settings.n_obj * _DESCENT * (1 + budget.probes)
        time = _MODEL_TRIAL if state.model_accurate else price
        # In a narrow valley a model keeps gaining a little, long after descents would have arrived.
        overdue = self.exploration >= time / _WAIT and budget.evaluations >= price
        stagnant = self.stagnation >= _WAIT * time
        worth = state.sparse or state.model_smooth or _LEAST_ODDS * budget.evaluations >= price
        return (
            (overdue or stagnant) and worth and self.exploration >= self._least_exploration(state)
        )

    def _wants_refinement(self, state: Situation) -> bool:
        able = Stage.refine in state.able and self.origin is not None and state.diagnosis.trusted
        # A dense front that cannot be placed in full is better certified where it is.
        ample = state.budget.steps >= state.count * state.diagnosis.effort
        affordable = ample or (state.sparse and not self.refinement_short)
        hopeless = self.refinement_failed and not self.refinement_short
        return able and state.has_front and affordable and not state.refined and not hopeless

    def _has_lasted(self, state: Situation) -> bool:
        """Return whether the front is safe to refine: later, the longer it has kept moving."""
        diagnosis, modelled = state.diagnosis, self.rewards[Stage.model].spent > 0
        suspect = diagnosis.local_fronts or diagnosis.low_acceptance or diagnosis.plateaus
        suspect |= state.use_budget or state.untried or (modelled and not state.model_smooth)
        again = self.n_refinements and (state.budget.probes or not self.refinement_short)
        if Stage.evolve not in state.able or not (suspect or again):
            return True
        # If the first descents were slow, refining the wrong front could take the whole budget.
        steps = max(
            diagnosis.effort * state.budget.probes, diagnosis.first_trials * diagnosis.local_fronts
        )
        wait = _WAIT * max(
            self._doubt(state, diagnosis.plateaus, True), _WAIT * state.count * steps
        )
        lasted = self.exploration - max(self.last_advance, self.origin or 0.0)
        free = self.n_refinements < (1 if state.budget.probes else 2)
        return lasted >= wait and (free or self.rewards[Stage.refine].credit >= 0)

    def _room(self, state: Situation) -> float:
        """Return what the run has left, as a multiple of what a finish needs."""
        budget, diagnosis = state.budget, state.diagnosis
        if self.origin is None or not state.has_front:
            return np.inf
        step = 1 + budget.probes
        total, need = self.spent / step + budget.steps, _FINISH_MARGIN * self._price(state) / step
        need *= 1 + diagnosis.multimodal
        # Differences are a high price for a few points of a local front, or if others gain more.
        rates = self.rewards[Stage.refine].rate, self.rewards[Stage.cma].rate
        outdone = self.n_refinements and rates[0] < rates[1]
        dear = (
            budget.probes and (self._is_suspect(state) or outdone) and need > _FINISH_SHARE * total
        )
        need = min(need, total * (_FINISH_SHARE if diagnosis.hopeful and not dear else _PRECAUTION))
        # The next chance comes a generation later.
        return (budget.steps - min(state.generation / step, need)) / max(need, 1.0)
