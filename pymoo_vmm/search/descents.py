"""The source of descents on true Jacobians: plans each wave, and takes in its ends."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points, Starts
from pymoo_vmm.descent.status import LIVE
from pymoo_vmm.search import starts
from pymoo_vmm.search.modelling import Modelling
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.protocol import Budget
from pymoo_vmm.search.state import Goal, SearchState
from pymoo_vmm.search.wave import WavePlan

# First descents: so many at least, and the second number for each objective.
_FEWEST_STARTS, _STARTS_PER_OBJECTIVE = 16, 4
# This share of them runs to its end, to show whether descents can be trusted.
_VERDICTS = 0.25
# Hops come in waves of this size, or the second while the problem has shown only one basin,
# or the third where descents fail.
_HOPS, _FIRST_HOPS, _ROUGH_HOPS = 10, 5, 2
# So many entries in the constraints' Jacobian make a step as dear as one more evaluation does.
_ENTRIES_PER_EVALUATION = 200
# A descent is not begun unless it can have so many steps: from afar, and from the front.
_STEPS_FROM_AFAR, _STEPS_FROM_NEAR = 10, 3
# Beyond two for each objective, first descents are begun only if each can have so many.
_AMPLE_STEPS = 60
# The share of the remaining budget for the first descents, for a wave of hops, and for a wave of a
# cover on a problem that has local fronts.
_FIRST_SHARE, _HOP_SHARE, _DOUBTFUL_COVER_SHARE = 0.5, 0.3, 0.5
# Covering or certifying what may be a local front is given up once it has taken this share of the
# remaining budget, and so many steps for each point.
_SUSPECT_SHARE, _SLOW_COVER = 0.25, 30
# A descent is given up after so many trials, plus a multiple of the longest first descent's.
_HOP_TRIALS, _COVER_TRIALS, _LONGEST_FACTOR = 25, 60, 3
# Where descents fail, certifying takes this share of the run, at so many steps a point.
_ROUGH_SHARE, _ROUGH_EFFORT = 0.025, 20
# A cover begins from at most so many points of the front for each dimension of it. They lie at
# least this far from the anchors.
_ANCHORS, _ANCHOR_DISTANCE = 15, 0.03


@dataclass
class Planner:
    """Makes the next wave. Each method returns None if there is nothing to do, or no budget."""

    state: SearchState
    goal: Goal
    settings: Settings
    budget: Budget
    modelling: Modelling | None
    rng: np.random.Generator

    def first(self) -> WavePlan | None:
        """Return the first descents: from the sample's best points, or from a model's front."""
        state, settings = self.state, self.settings
        usual = max(_FEWEST_STARTS, _STARTS_PER_OBJECTIVE * settings.n_obj)
        count = self.goal.n_starts or self._count(usual, 2 * settings.n_obj - 1)
        share = _FIRST_SHARE if self.goal.evolve and not self.goal.n_starts else 1.0
        steps = share * self.budget.steps
        if not self.goal.n_starts:
            count = int(min(count, max(steps / _AMPLE_STEPS, 2 * settings.n_obj)))
        count = int(max(min(count, steps / _STEPS_FROM_AFAR), 1))
        if self.modelling is not None and self.modelling.accurate and state.archive.feasible:
            return self._from_front(count, steps)
        pool = state.candidates if not state.schedule.exploration else state.evolution.members
        rows, corners = starts.independent(pool, count, state.archive, settings)
        unused = np.delete(np.arange(len(pool)), rows)
        state.candidates = pool.take(unused[:0] if self.goal.evolve else unused)
        plan = self._independent(pool.take(rows), corners, steps, np.inf)
        if plan is not None and self.budget.exact:
            plan.verdicts = int(_VERDICTS * len(rows))
        return plan

    def hop(self) -> WavePlan | None:
        """Return descents from points that may lie in other basins (basin hopping)."""
        state, settings, evidence = self.state, self.settings, self.state.evidence
        pool, state.candidates = state.candidates, state.candidates.take(np.zeros(0, dtype=int))
        steps, most = self.budget.steps, _HOP_TRIALS + _LONGEST_FACTOR * evidence.longest
        if evidence.flags:
            pool = pool.take(settings.usable(pool.values))
        count = len(pool)
        if self.goal.evolve:
            count = self._count(_HOPS if evidence.local_fronts else _FIRST_HOPS, 1)
            steps *= _HOP_SHARE
        if not evidence.trusted:
            count, most = min(count, _ROUGH_HOPS), _HOP_TRIALS
        # Waves that bring nothing become rarer and wider: a round takes time however narrow it is.
        count *= 1 + state.schedule.n_fruitless // 2
        count = int(min(count, steps / _STEPS_FROM_AFAR))
        points = starts.promising(pool, count, state.archive, settings)
        # Descents to the known front cannot find a piece beyond its ends, so free ones take turns.
        free = state.schedule.n_fruitless % 2 and not evidence.rippled
        if free or not state.archive.feasible or not self.goal.evolve or not len(points):
            rows, corners = starts.independent(points, len(points), state.archive, settings)
            return self._independent(points.take(rows), corners, steps, most)
        scale = starts.CAUTIOUS_SCALE if evidence.rippled else np.nan
        aimed = starts.toward_front(points, self._ids(len(points)), scale, state.archive, settings)
        lags = np.full(len(points), np.inf) if evidence.local_fronts else None
        return WavePlan(aimed, steps, most, points.values, exploring=True, lags=lags)

    def begin_cover(self) -> WavePlan | None:
        """Begin a cover. Return descents from where other sources are ahead of the anchors."""
        state = self.state
        count = int(max(min(self.goal.count, self.budget.steps / _STEPS_FROM_NEAR), 2))
        state.cover.begin(
            min(count, self.goal.count), state.evidence.first_trials, self.goal.use_budget
        )
        if state.cover.ends is not None and state.schedule.exploration == state.schedule.origin:
            return None
        most = min(_ANCHORS * max(self.settings.n_obj - 1, 1), max(count // 4, 2))
        return self._from_front(most, self._cover_steps())

    @property
    def cover_is_dear(self) -> bool:
        """Whether the running cover has used up its allowance."""
        return self._allowance(self.state.schedule.cover_cost) < 1

    def cover(self) -> WavePlan | None:
        """Return the cover's next wave, or None once it has ended or has cost too much."""
        state, goal = self.state, self.goal
        if self.cover_is_dear:
            return None
        wave = state.cover.next_wave(goal.placing, state.n_started, self.settings, self.rng)
        if wave is None:
            return None
        aimed, pushing = wave
        state.n_started += len(aimed)
        exploring, steps = state.cover.exploring, self._cover_steps()
        return WavePlan(
            self._warmed(aimed), steps, self._most_trials(), exploring=exploring, pushing=pushing
        )

    def certify(self, shown: Points) -> WavePlan | None:
        """Return monotone descents from the points on show that no descent has judged."""
        state, evidence, schedule = self.state, self.state.evidence, self.state.schedule
        steps, effort = min(self.budget.steps, self._allowance(0.0)), evidence.effort
        most = self._most_trials() if evidence.trusted else _ROUGH_EFFORT
        if not evidence.hopeful:
            allowance = _ROUGH_SHARE * schedule.exploration - state.certifying_cost
            steps, effort = min(steps, allowance / self.budget.step_evaluations), _ROUGH_EFFORT
        rows = np.flatnonzero(shown.status == LIVE)
        rows = rows[np.unique(shown.values[rows], axis=0, return_index=True)[1]]
        rows = self.rng.permutation(rows)[: int(max(min(len(rows), np.ceil(steps / effort)), 0))]
        if not len(rows):
            return None
        points = Sample(shown.X[rows], shown.values[rows])
        aimed = starts.in_place(
            points, self._ids(len(rows)), self._scale(), state.archive, self.settings
        )
        return WavePlan(self._warmed(aimed), steps, most, points.values, monotone=True)

    def _independent(
        self, points: Sample, corners: Array, steps: float, most_trials: float
    ) -> WavePlan | None:
        """Return descents that get their aims from their first Jacobians."""
        if not len(points):
            return None
        own = Starts(points.X, self._ids(len(points)))
        exploring = self.settings.n_obj > 1
        return WavePlan(own, steps, most_trials, points.values, exploring, corners=corners)

    def _from_front(self, count: int, steps: float) -> WavePlan | None:
        archive, ends = self.state.archive, self.state.cover.ends
        covered = None if ends is None else ends.points.values
        points = starts.uncovered(archive, covered, count, _ANCHOR_DISTANCE)
        if not len(points):
            return None
        aimed = starts.toward_front(
            points, self._ids(len(points)), self._scale(), archive, self.settings
        )
        return WavePlan(
            self._warmed(aimed), steps, self._most_trials(), points.values, exploring=True
        )

    def _warmed(self, aimed: Starts) -> Starts:
        return aimed if self.modelling is None else self.modelling.warmed(aimed, self.state.archive)

    def _scale(self) -> float:
        return starts.CAUTIOUS_SCALE if self.state.evidence.rippled else starts.NEAR_SCALE

    def _most_trials(self) -> float:
        return _COVER_TRIALS + _LONGEST_FACTOR * self.state.evidence.longest

    def _cover_steps(self) -> float:
        state = self.state
        doubtful = state.evidence.local_fronts and state.cover.exploring and self.goal.evolve
        steps = self.budget.steps * (_DOUBTFUL_COVER_SHARE if doubtful else 1.0)
        return min(steps, self._allowance(state.schedule.cover_cost))

    def _allowance(self, cost: float) -> float:
        """Return the steps left for finishing a front that evolution may still surpass."""
        evidence, schedule = self.state.evidence, self.state.schedule
        last = schedule.n_finishes or schedule.ending or not self.goal.evolve
        if last or not (evidence.local_fronts or evidence.bumpy):
            return np.inf
        spent = cost / self.budget.step_evaluations
        share = _SUSPECT_SHARE * (self.budget.steps + spent)
        return max(share, _SLOW_COVER * self.goal.count) - spent

    def _count(self, usual: int, least: int) -> int:
        """Return how many independent descents to run: fewer where a step is dear."""
        entries = (self.settings.n_ieq + self.settings.n_eq) * len(self.settings.lower)
        dearness = 1 + self.budget.probes + entries / _ENTRIES_PER_EVALUATION
        return max(round(usual / np.sqrt(dearness)), least)

    def _ids(self, count: int) -> Array:
        self.state.n_started += count
        return np.arange(self.state.n_started - count, self.state.n_started)
