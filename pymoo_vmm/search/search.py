"""The one search. The policy says whose turn it is, and every source sees every result."""

from dataclasses import dataclass, replace

import numpy as np

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.engine import without_plateaus
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, STALLED, UNBOUNDED
from pymoo_vmm.front.archive import Archive, unjudged
from pymoo_vmm.front.refinement import Refinement
from pymoo_vmm.front.selection import non_dominated, thin
from pymoo_vmm.search import report
from pymoo_vmm.search.neighbours import Neighbourhoods, Visited
from pymoo_vmm.search.policy import Policy, Situation, Stage
from pymoo_vmm.search.population import FEWEST, Sample
from pymoo_vmm.search.progress import Progress
from pymoo_vmm.search.protocol import Budget, Findings, Jacobians
from pymoo_vmm.search.source import Goal, Source, View
from pymoo_vmm.search.sources.cma import CMASource, movable
from pymoo_vmm.search.sources.descents import DescentSource, starts
from pymoo_vmm.search.sources.descents.planner import Planner
from pymoo_vmm.search.sources.descents.wave import Wave, WavePlan
from pymoo_vmm.search.sources.evolution import EvolutionSource
from pymoo_vmm.search.sources.evolution.breeder import Evolution
from pymoo_vmm.search.sources.evolution.equalities import Equalities
from pymoo_vmm.search.sources.model import ModelSource
from pymoo_vmm.search.sources.sample import SampleSource
from pymoo_vmm.trials.trials import Origin, State, Trials

# Patience is measured in generations of at least so many evaluations.
_LEAST_GENERATION = 40
# Where derivatives vanish, a refinement misses parts that evolution finds. An archive with this
# multiple of the points wanted gives a more even choice.
_DENSE = 4
# Sources compare all pairs of a batch, so of a larger one they see so many: half of them the best.
_MOST_OBSERVED = 2_000
# The population of a black box suits a run that goes on for this multiple of its evaluations.
_AHEAD = 3
_STAGES = {Origin.model: Stage.model, Origin.evolution: Stage.evolve, Origin.cma: Stage.cma}


@dataclass
class SearchRecord:
    """What a checkpoint is sure to keep of a search, beside the log.

    Attributes:
        known: The points of its archive, with what descents have found at them.
        shown: Those that it reported; None to choose them from `known` by the next four.
        typical, references, runaways, binary_constraints: As in the parts of a search.
        queue: The points of its sample that it had not proposed.
    """

    known: Points
    shown: Points | None
    typical: Array | None
    references: Array | None
    runaways: Points | None
    binary_constraints: bool
    queue: Array
    done: bool


class Search:
    """A `Method` that returns a whole front, beginning with the points X.

    The first `n_given` of these are the user's, and the others are drawn.
    """

    in_lockstep = False

    def __init__(
        self, X: Array, n_given: int, settings: Settings, goal: Goal, rng: np.random.Generator
    ) -> None:
        self.settings, self.goal, self.rng = settings, goal, rng
        self.policy, self.budget, self.done = Policy(), Budget(), False
        evolution, refinement = Evolution.empty(settings), Refinement.empty(settings.n_obj)
        self.progress = Progress(
            settings, goal, refinement, Archive.empty(settings, goal.preference)
        )
        self.sample, self.model = SampleSource(X, n_given), ModelSource(settings)
        nobody = evolution.members
        self.descents = DescentSource(refinement, nobody, Neighbourhoods(goal.kinds, nobody))
        self.evolution = EvolutionSource(evolution, Equalities.unknown(settings.n_ieq))
        # In the order in which they observe.
        self.sources: dict[Stage, Source] = {
            Stage.sample: self.sample,
            Stage.descend: self.descents,
            Stage.model: self.model,
            Stage.evolve: self.evolution,
            Stage.cma: CMASource(),
        }
        self.size = goal.population_size(np.inf)
        self.visited = Visited(goal.kinds, settings) if goal.kinds.any() else None
        self._stage = Stage.sample
        self._turn: Stage | None = None
        self._pending = X[:0]
        # The points to report until the next results, in a search that was rebuilt from its record.
        self._shown: Points | None = None

    @property
    def n_live(self) -> int:
        return 0 if self.descents.wave is None else self.descents.wave.descent.n_live

    @property
    def stage(self) -> str:
        return self._stage.value

    @property
    def view(self) -> View:
        """What the sources may read."""
        return View(
            self.settings,
            self.goal,
            self.rng,
            self.progress.archive,
            self.descents.diagnosis,
            self.budget,
            self.policy,
            self.evolution.state.members,
            self.size,
            self._pending,
            self._situation,
        )

    def remaining(self) -> float:
        state, policy = self._situation(), self.policy
        patience = policy.patience(state) - policy.stagnation
        finish = self.goal.count * state.diagnosis.effort * (1 + self.budget.probes)
        # A search that has needed long is likely to need as long again.
        exploring = (max(patience, 0.0) + policy.exploration) * (not policy.ending)
        return exploring + finish * (not state.refined)

    def sites(self) -> tuple[Array, Array] | None:
        if len(self.sample.queue):
            return None
        members, archive = self.evolution.state.members, self.progress.archive
        best = starts.best_of(members, FEWEST, archive, self.settings)
        return (best.X, best.values) if len(best) else None

    def plan(self, budget: Budget) -> None:
        self.budget = budget
        self._pair_constraints()
        budget.endless &= self.visited is None or not self.visited.exhausted
        if self.done and budget.endless and (self.goal.evolve or self.goal.draw):
            self._reopen()
        with np.errstate(all="ignore"):
            while not self.done and self._turn is None:
                if (wave := self.descents.wave) is None:
                    self._next_stage()
                    continue
                generation = self.goal.n_offsprings or self.goal.count
                wave.admit(max(generation // (1 + budget.probes), 1), budget)
                if not wave.done:
                    return
                self._collect(wave)

    def propose(self, count: int | None, pending: Array) -> Trials:
        self._pending, turn, self._turn = pending, self._turn, None
        # While the source whose turn it is waits for results, the others fill the free slots.
        spare = [Stage.model] * self.model.available + [Stage.evolve] * self.goal.evolve
        with np.errstate(all="ignore"):
            if count and (wave := self.descents.wave) is not None:
                wave.admit(self.n_live + 1, self.budget)
            for stage in [turn or Stage.descend, *spare, Stage.sample]:
                size = int(min(count or self._batch_size(stage), max(self.budget.allowed, 1)))
                if len(trials := self.sources[stage].propose(size, self.view)):
                    break
        if self.visited is not None and stage in (Stage.evolve, Stage.sample):
            trials.X = self.visited.renewed(trials.X, self.progress.archive.front.X, self.rng)
        self._pending = pending[:0]
        return trials

    def conclude(self) -> None:
        if not self.policy.ending:
            self._turn = None
            self.policy.end([Stage.certify])

    def accepts(self, results: Trials) -> Array:
        wave = self.descents.wave
        return np.zeros(len(results), dtype=bool) if wave is None else wave.accepts(results)

    def observe(self, results: Trials, jacobians: Jacobians | None = None) -> None:
        self._shown, wave, progress = None, self.descents.wave, self.progress
        with np.errstate(all="ignore"):
            if jacobians is not None:
                scaled = self.descents.refinement.typical is not None
                self.descents.advance(results, jacobians, progress.variation, self.view)
                if not scaled:
                    progress.rescale()
            self._take_in(results.take(results.state != State.discarded))
            if wave is not None and wave.done:
                self._collect(wave)

    def report(self, unobserved: Trials | None = None) -> Points:
        self._pair_constraints()
        if self._shown is not None:
            return self._shown
        with np.errstate(all="ignore"):
            archive = self._preview(unobserved)
            failed = self.evolution.state.members
            shown = report.points(archive, self.progress, self.descents, failed, self.done)
        if self.visited is not None and self.visited.size < np.inf and archive.feasible:
            # With nothing to descend in, a point has converged once its neighbours are known.
            shown.status = np.where(self.visited.is_surrounded(shown.X), CONVERGED, shown.status)
        return shown

    def queued(self) -> Array:
        return self.sample.queue

    def reportable(self) -> Points:
        with np.errstate(all="ignore"):
            return Points.join([self._preview(None).points, *self._running()])

    def iterates(self) -> Points | None:
        wave, self.descents.last_wave = self.descents.last_wave, None
        return None if wave is None else wave.report()

    def findings(self) -> Findings:
        diagnosis, policy = self.descents.diagnosis, self.policy
        return Findings(
            tested=diagnosis.n_judged > 0 and policy.rewards[Stage.evolve].spent > 0,
            unbeaten=int(policy.exploration - max(policy.last_advance, policy.origin or 0.0)),
            local_fronts=diagnosis.local_fronts,
            plateaus=diagnosis.plateaus,
            rough=not diagnosis.trusted or diagnosis.binary_constraints,
            equalities=self.evolution.equalities.rows.tolist(),
        )

    def record(self, shown: Points) -> SearchRecord:
        """Return what lets a later release go on from here, given the points on show."""
        with np.errstate(all="ignore"):
            archive = self._preview(None)
        learnt = self.descents.runaways, self.descents.diagnosis.binary_constraints
        return SearchRecord(
            archive.points, shown, archive.typical, None, *learnt, self.sample.queue, self.done
        )

    def resume(self, record: SearchRecord, earlier: Trials) -> None:
        """Go on from the record of a search, and from its evaluations."""
        with np.errstate(all="ignore"):
            self._pair_constraints(earlier)
            self.progress.archive = report.recorded(record.known, record.typical, self.progress)
            self.progress.references, self.done = record.references, record.done
            self.descents.runaways = record.runaways
            self.descents.diagnosis.binary_constraints = record.binary_constraints
            shown = record.shown or (self.report() if len(record.known) else None)
            self.progress.references = None
            self.descents.n_started = int(record.known.start.max(initial=0)) + 1
            self.observe(earlier)
        self._shown = shown

    def _pair_constraints(self, results: Trials | None = None) -> None:
        """Make equalities of opposite inequalities. Settings are no part of a checkpoint."""
        equalities = self.evolution.equalities
        if results is not None and len(results) and self.settings.n_ieq:
            equalities.see_scattered(self.settings.inequalities(results.values[results.scattered]))
        self.settings.paired = equalities.paired if equalities.paired.any() else False

    def _running(self) -> list[Points]:
        return [] if self.descents.wave is None else [self.descents.wave.report()]

    def _preview(self, unobserved: Trials | None) -> Archive:
        parts = self._running()
        if unobserved is not None:
            inside = self.settings.contains(unobserved.X)
            parts.append(unjudged(unobserved.X[inside], unobserved.values[inside]))
        return self.progress.preview(parts)

    def _batch_size(self, stage: Stage) -> int:
        if stage == Stage.sample:
            return len(self.sample.queue) or self.size
        if stage == Stage.descend:
            return self.n_live
        return self.goal.n_offsprings or (
            max(self.goal.count, FEWEST) if stage == Stage.model else self.size
        )

    def _take_in(self, results: Trials) -> None:
        """Hand results to the archive, then to the sources, and book their gain."""
        if (results.origin <= Origin.check).any():
            # Earlier points may lie outside today's bounds. They are of use to the model alone.
            inside = self.settings.contains(results.X)
            self.model.observe(results.take(~inside), self.view)
            results = results.take(inside)
        if not len(results):
            return
        if self.visited is not None:
            self.visited.add(results.X)
        progress, policy, candidates = self.progress, self.policy, ~results.intermediate
        progress.add(Sample(results.X, results.values))
        if not candidates.any():
            self._show(results)
            return
        if (scattered := results.scattered).any():
            self._pair_constraints(results)
            progress.calibrate(
                [self.descents.candidates.values, results.values[scattered]], not policy.exploration
            )
        elif not progress.variation.all():
            progress.calibrate([results.values[candidates]], not policy.exploration)
        gain = progress.merge()
        self._show(self._digest(results))
        counts = np.bincount(results.origin[candidates], minlength=len(Origin))
        for origin, stage in _STAGES.items():
            if count := int(counts[origin]):
                policy.book(stage, gain * count / counts.sum(), count)
        policy.note(progress.change(gain, self.descents.diagnosis))

    def _show(self, results: Trials) -> None:
        view = self.view
        for source in self.sources.values():
            source.observe(results, view)

    def _digest(self, results: Trials) -> Trials:
        """Return a batch that the sources can take in."""
        if len(results) <= _MOST_OBSERVED or not results.scattered.all():
            return results
        rows = np.flatnonzero(self.settings.usable(results.values))
        rows = rows[non_dominated(results.values[rows, : self.settings.n_obj])]
        best = rows[thin(results.values[rows, : self.settings.n_obj], _MOST_OBSERVED // 2)]
        others = np.linspace(0, len(results) - 1, _MOST_OBSERVED // 2).astype(int)
        return results.take(np.union1d(best, others))

    def _collect(self, wave: Wave) -> None:
        """Take in the ends of a finished wave."""
        progress, policy, descents, stage = self.progress, self.policy, self.descents, self._stage
        outcome, archive = wave.outcome(), progress.archive
        lowest = archive.frame.ideal if archive.feasible else None
        ends = outcome.points = without_plateaus(outcome.points, outcome.flat, lowest)
        if descents.diagnosis.plateaus:
            # Where no objective has a gradient, a descent proves nothing, however low the plateau.
            blind = outcome.flat.all(axis=1) & (ends.n_steps == 0) & (ends.status == CONVERGED)
            ends.status = np.where(blind, STALLED, ends.status)
        gain, before = progress.merge(ends), replace(descents.diagnosis)
        reached = descents.absorb(outcome, stage, self.view)
        if descents.diagnosis.local_fronts > before.local_fronts and descents.runaways is None:
            policy.reopen()  # an end that was decided on took the front for the only one
        progress.rescale()
        self._show(reached)
        policy.book(stage, gain, descents.cost)
        if stage == Stage.restart:
            policy.note(change := progress.change(gain, descents.diagnosis))
            policy.restarted(change.advanced)
        elif stage == Stage.descend:
            policy.last_improvement = policy.exploration
            progress.mark()
        elif stage == Stage.certify and wave.plan.values is not None:
            # Certifying that works goes on: it may have left points on show unjudged.
            kept = np.isin(ends.start, progress.archive.points.start) & (ends.status == CONVERGED)
            progress.follow(wave.plan.values[kept], ends.values[kept])
            if descents.diagnosis.hopeful and (not before.hopeful or 2 * kept.sum() > len(ends)):
                policy.due.insert(0, Stage.certify)
        if (ends.status == UNBOUNDED).any() and self.settings.unbounded and not descents.refining:
            unrefined = descents.refinement.ends is not None and not policy.n_refinements
            policy.end([Stage.refine] if unrefined else [])

    def _situation(self) -> Situation:
        goal, archive, model = self.goal, self.progress.archive, self.model
        finite = bool(finite_rows(self.evolution.state.members.values).any())
        descend = finite and self.budget.exact is not None and self.budget.precise
        evolve, diagnosis = goal.evolve and self.settings.n_free > 0, self.descents.diagnosis
        # The user's own operators, and MOEA/D's, are all that was asked for.
        own = evolve and not goal.mating.exclusive and goal.population is None
        able = {
            Stage.descend: descend,
            Stage.refine: goal.refine and self.budget.precise,
            Stage.evolve: evolve,
            Stage.cma: own and len(archive.F) and movable(self.settings, goal.kinds).any(),
            Stage.model: model.available,
        }
        mixed = self.visited is not None and descend and archive.feasible and diagnosis.hopeful
        placed = not self.policy.refinement_short
        collapsed = self.policy.n_refinements > 0 and self.progress.is_collapsed(placed)
        return Situation(
            self.budget,
            diagnosis,
            self.settings,
            goal.count,
            generation=max(goal.count, _LEAST_GENERATION),
            able={stage for stage in able if able[stage]},
            has_front=archive.feasible,
            sparse=archive.wanted.sum() < goal.count,
            hidden=collapsed or (diagnosis.plateaus and not archive.frame.is_point),
            refined=self.progress.references is not None,
            untried=mixed and self.descents.neighbourhoods.remain(archive.front.X),
            model_error=model.error,
            model_accurate=model.accurate,
            model_smooth=model.smooth,
            use_budget=goal.use_budget,
        )

    def _next_stage(self) -> None:
        """Give a source its turn, or launch a wave; or end the run."""
        policy, budget, sample, descents = self.policy, self.budget, self.sample, self.descents
        spent = sample.size + policy.spent
        # A black box may be stopped at any time, so its population grows with the run.
        ahead = min(budget.evaluations, _AHEAD * spent if budget.exact is False else np.inf)
        self.size = self.goal.population_size(spent + ahead)
        if self.goal.surrogate and (budget.exact is False or budget.partly_flat):
            self.model.activate(self.goal.kinds)
        self._complete_sample()
        if self.visited is not None and self.visited.exhausted:
            self.done = True
            return
        if len(sample.queue) or not len(self.evolution.state.members):
            self._stage = self._turn = Stage.sample
            return
        situation = self._situation()
        planner = Planner(descents, self.model, self.view)
        if policy.postpones_finish(situation):
            descents.refining = False
        if descents.refining:
            self._go_on_refining(planner)
        elif (stage := policy.next_stage(situation)) is not None:
            self._begin(stage, planner, situation)
        elif budget.endless and (self.goal.evolve or self.goal.draw):
            self._reopen()
        else:
            self.done = True

    def _complete_sample(self) -> None:
        sample = self.sample
        if not sample.complete and not len(sample.queue) and sample.size:
            size = self.model.design_size(sample.size + self.budget.evaluations)
            sample.top_up(size or self.size * self.goal.sampled, self.view)

    def _reopen(self) -> None:
        """Explore further, as the caller keeps asking."""
        self.done = False
        self.policy.reopen()
        self._stage = self._turn = Stage.evolve if self.goal.evolve else Stage.sample

    def _begin(self, stage: Stage, planner: Planner, situation: Situation) -> None:
        policy, progress, again = self.policy, self.progress, stage == self._stage
        self._stage = stage
        if stage == Stage.descend:
            policy.origin = policy.exploration
            self._launch(planner.first())
        elif stage == Stage.restart:
            if not (Stage.descend in situation.able and self._launch(planner.restart())):
                policy.restarted(False)
        elif stage == Stage.refine:
            self.descents.refining, progress.references, policy.refinement_cost = True, None, 0.0
            self._launch(planner.begin_refinement())
        elif stage != Stage.certify:
            self._turn = stage
        elif situation.has_front and Stage.descend in situation.able:
            diagnosis, archive = situation.diagnosis, progress.archive
            if diagnosis.plateaus and not again and archive.wanted.sum() > _DENSE * self.goal.count:
                progress.references = None
            shown = report.chosen(archive, progress, diagnosis)
            progress.references = shown.values[:, : self.settings.n_obj]
            self._launch(planner.certify(shown))

    def _launch(self, plan: WavePlan | None) -> bool:
        if plan is not None:
            self.descents.wave, self.descents.cost = (
                Wave(plan, self.settings, self.goal.kinds > 0),
                0.0,
            )
        return plan is not None

    def _go_on_refining(self, planner: Planner) -> None:
        descents, progress = self.descents, self.progress
        short = min(self.budget.steps, self.budget.affordable) < 1 or not self.budget.precise
        if short or not descents.diagnosis.trusted or not self._launch(planner.refine()):
            descents.refining, progress.references = False, descents.refinement.result
            progress.check_references()
            short |= descents.refinement.count < self.goal.count
            self.policy.refined(progress.references is not None, short, planner.refinement_is_dear)
            progress.mark()
            if descents.runaways is not None and self.settings.unbounded:
                # Evolution would follow them for ever.
                self.policy.end([Stage.certify])
