"""Plans the waves of descents."""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.state import Points, Starts
from pymoo_vmm.descent.status import LIVE
from pymoo_vmm.search.policy import Stage
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.source import View
from pymoo_vmm.search.sources.descents import DescentSource, starts
from pymoo_vmm.search.sources.descents.wave import WavePlan
from pymoo_vmm.search.sources.model import ModelSource

# First descents: so many at least, and the second number for each objective.
_FEWEST_STARTS, _STARTS_PER_OBJECTIVE = 16, 4
# This share of them runs to its end, to show whether descents can be trusted.
_VERDICTS = 0.25
# Restarts come in waves of this size, or the second while the problem has shown only one basin,
# or the third where descents fail.
_RESTARTS, _FIRST_RESTARTS, _ROUGH_RESTARTS = 10, 5, 2
# So many entries in the constraints' Jacobian make a step as dear as one more evaluation does.
_ENTRIES_PER_EVALUATION = 200
# A descent is not begun unless it can have so many steps: from afar, and from the front.
_STEPS_FROM_AFAR, _STEPS_FROM_NEAR = 10, 3
# Beyond two for each objective, first descents are begun only if each can have so many.
_AMPLE_STEPS = 60
# The share of the remaining budget for the first descents, for a wave of restarts, and for a wave
# of a refinement on a problem that has local fronts.
_FIRST_SHARE, _RESTART_SHARE, _DOUBTFUL_REFINEMENT_SHARE = 0.5, 0.3, 0.5
# A descent is given up after so many trials, plus a multiple of the longest first descent's.
_RESTART_TRIALS, _REFINEMENT_TRIALS, _LONGEST_FACTOR = 25, 60, 3
# Where descents fail, certifying a point takes so many steps.
_ROUGH_EFFORT = 20
# A refinement begins from at most so many points of the front for each dimension of it. They lie at
# least this far from the anchors.
_ANCHORS, _ANCHOR_DISTANCE = 15, 0.03


class Planner:
    """Makes the next wave. Each method returns None if there is nothing to do, or no budget."""

    def __init__(self, source: DescentSource, model: ModelSource, view: View) -> None:
        self.source, self.model, self.population = source, model, view.population
        self.goal, self.settings, self.budget, self.rng = (
            view.goal,
            view.settings,
            view.budget,
            view.rng,
        )
        self.situation = view.situation
        self.archive, self.policy, self.diagnosis = view.archive, view.policy, view.diagnosis

    def first(self) -> WavePlan | None:
        """Return the first descents: from the sample's best points, or from a model's front."""
        source, settings = self.source, self.settings
        usual = max(_FEWEST_STARTS, _STARTS_PER_OBJECTIVE * settings.n_obj)
        if self.goal.preference is not None:
            # The corners give a region its scale; of the rest of the front, little is needed.
            usual = min(usual, _FEWEST_STARTS // 2 + 2 * max(settings.n_obj, 4))
        count = self.goal.n_starts or self._count(usual, 2 * settings.n_obj - 1)
        share = _FIRST_SHARE if self.goal.evolve and not self.goal.n_starts else 1.0
        steps = min(share * self.budget.steps, self._allowance(Stage.descend))
        if not self.goal.n_starts:
            count = int(min(count, max(steps / _AMPLE_STEPS, 2 * settings.n_obj)))
        count = int(max(min(count, steps / _STEPS_FROM_AFAR), 1))
        if self.model.accurate and self.archive.feasible:
            return self._from_front(count, steps)
        pool = source.candidates if not self.policy.exploration else self.population
        rows, corners = starts.independent(pool, count, self.archive, settings)
        unused = np.delete(np.arange(len(pool)), rows)
        source.candidates = pool.take(unused[:0] if self.goal.evolve else unused)
        plan = self._independent(pool.take(rows), corners, steps, np.inf)
        if plan is not None and self.budget.exact:
            plan.verdicts = int(_VERDICTS * len(rows))
        return plan

    def restart(self) -> WavePlan | None:
        """Return descents from points that may lie in other basins (basin hopping)."""
        source, settings, diagnosis = self.source, self.settings, self.diagnosis
        pool, source.candidates = source.candidates, source.candidates.take(np.zeros(0, dtype=int))
        steps, most = self.budget.steps, _RESTART_TRIALS + _LONGEST_FACTOR * diagnosis.longest
        if diagnosis.binary_constraints:
            pool = pool.take(settings.usable(pool.values))
        count = len(pool)
        if self.goal.evolve:
            count = self._count(_RESTARTS if diagnosis.local_fronts else _FIRST_RESTARTS, 1)
            steps *= _RESTART_SHARE
        if not diagnosis.trusted:
            count, most = min(count, _ROUGH_RESTARTS), _RESTART_TRIALS
        # Waves that bring nothing become rarer and wider: a round takes time however narrow it is.
        count *= 1 + self.policy.n_fruitless // 2
        count = int(min(count, steps / _STEPS_FROM_AFAR))
        points, untried = (
            starts.promising(pool, count, self.archive, settings),
            self.situation().untried,
        )
        if untried:
            front = Sample(self.archive.front.X, self.archive.front.values)
            points = source.neighbourhoods.pop(count, front, settings, self.rng)
        # Descents to the known front cannot find a piece beyond its ends, so free ones take turns.
        free = self.policy.n_fruitless % 2 and not (diagnosis.multimodal or untried)
        if free or not self.archive.feasible or not self.goal.evolve or not len(points):
            rows, corners = starts.independent(points, len(points), self.archive, settings)
            return self._independent(points.take(rows), corners, steps, most)
        scale = starts.CAUTIOUS_SCALE if diagnosis.multimodal else np.nan
        aimed = starts.toward_front(
            points, self.source.new_ids(len(points)), scale, self.archive, settings
        )
        epsilons = np.full(len(points), np.inf) if diagnosis.local_fronts else None
        return WavePlan(aimed, steps, most, exploring=True, epsilons=epsilons)

    def begin_refinement(self) -> WavePlan | None:
        """Begin a refinement. Return descents from where other sources are ahead of the anchors."""
        source = self.source
        count = int(max(min(self.goal.count, self.budget.steps / _STEPS_FROM_NEAR), 2))
        source.refinement.begin(
            min(count, self.goal.count), self.diagnosis.first_trials, self.goal.use_budget
        )
        if source.refinement.ends is not None and self.policy.exploration == self.policy.origin:
            return None
        most = min(_ANCHORS * max(self.settings.n_obj - 1, 1), max(count // 4, 2))
        return self._from_front(most, self._refinement_steps())

    @property
    def refinement_is_dear(self) -> bool:
        """Whether the running refinement has used up its allowance."""
        return self._allowance(Stage.refine) < 1

    def refine(self) -> WavePlan | None:
        """Return the refinement's next wave, or None once it has ended or has cost too much."""
        source, goal = self.source, self.goal
        if self.refinement_is_dear:
            return None
        wave = source.refinement.next_wave(goal.placing, source.n_started, self.settings, self.rng)
        if wave is None:
            return None
        aimed, pushing = wave
        if (discrete := self.goal.kinds > 0).any():
            # A blend of two choices is neither, so each descent keeps those of its parent.
            ends, planned = source.refinement.ends, source.refinement.aimed
            assert ends is not None and planned is not None
            aimed.X = np.where(discrete, ends.points.X[planned.parent], aimed.X)
        source.n_started += len(aimed)
        exploring, steps = source.refinement.exploring, self._refinement_steps()
        return WavePlan(
            self.model.warmed(aimed, self.archive),
            steps,
            self._most_trials(),
            exploring=exploring,
            pushing=pushing,
        )

    def certify(self, shown: Points) -> WavePlan | None:
        """Return monotone descents from the points on show that no descent has judged."""
        diagnosis, steps = self.diagnosis, min(self.budget.steps, self._allowance(Stage.certify))
        effort = diagnosis.effort if diagnosis.hopeful else _ROUGH_EFFORT
        most = self._most_trials() if diagnosis.trusted else _ROUGH_EFFORT
        rows = np.flatnonzero(shown.status == LIVE)
        rows = rows[np.unique(shown.values[rows], axis=0, return_index=True)[1]]
        rows = self.rng.permutation(rows)[: int(max(min(len(rows), np.ceil(steps / effort)), 0))]
        if not len(rows):
            return None
        points = Sample(shown.X[rows], shown.values[rows])
        aimed = starts.in_place(
            points, self.source.new_ids(len(rows)), self._scale(), self.archive, self.settings
        )
        aimed = self.model.warmed(aimed, self.archive)
        return WavePlan(aimed, steps, most, values=points.values, monotone=True)

    def _independent(
        self, points: Sample, corners: Array, steps: float, most_trials: float
    ) -> WavePlan | None:
        """Return descents that get their scalarisations from their first Jacobians."""
        if not len(points):
            return None
        own = Starts(points.X, self.source.new_ids(len(points)))
        exploring = self.settings.n_obj > 1
        return WavePlan(own, steps, most_trials, exploring, corners=corners, values=points.values)

    def _from_front(self, count: int, steps: float) -> WavePlan | None:
        archive, ends = self.archive, self.source.refinement.ends
        refined = None if ends is None else ends.points.values
        points = starts.uncovered(archive, refined, count, _ANCHOR_DISTANCE)
        if not len(points):
            return None
        aimed = starts.toward_front(
            points, self.source.new_ids(len(points)), self._scale(), archive, self.settings
        )
        return WavePlan(
            self.model.warmed(aimed, self.archive), steps, self._most_trials(), exploring=True
        )

    def _scale(self) -> float:
        return starts.CAUTIOUS_SCALE if self.diagnosis.multimodal else starts.NEAR_SCALE

    def _most_trials(self) -> float:
        return _REFINEMENT_TRIALS + _LONGEST_FACTOR * self.diagnosis.longest

    def _refinement_steps(self) -> float:
        source = self.source
        doubtful = self.diagnosis.local_fronts and source.refinement.exploring and self.goal.evolve
        steps = self.budget.steps * (_DOUBTFUL_REFINEMENT_SHARE if doubtful else 1.0)
        return min(steps, self._allowance(Stage.refine))

    def _allowance(self, stage: Stage) -> float:
        return self.policy.allowance(self.situation(), stage) / self.budget.step_evaluations

    def _count(self, usual: int, least: int) -> int:
        """Return how many independent descents to run: fewer where a step is dear."""
        entries = (self.settings.n_ieq + self.settings.n_eq) * len(self.settings.lower)
        dearness = 1 + self.budget.probes + entries / _ENTRIES_PER_EVALUATION
        return max(round(usual / np.sqrt(dearness)), least)
