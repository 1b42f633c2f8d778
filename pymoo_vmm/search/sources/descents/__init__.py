"""Descents on true Jacobians as a source: first starts, restarts, refinement and certification."""

from dataclasses import dataclass, field

import numpy as np

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.state import Outcome, Points
from pymoo_vmm.descent.status import INFEASIBLE, UNBOUNDED
from pymoo_vmm.front import scalarizations
from pymoo_vmm.front.refinement import Refinement
from pymoo_vmm.search.diagnosis import Diagnosis, settled
from pymoo_vmm.search.neighbours import Neighbourhoods
from pymoo_vmm.search.policy import Stage
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.protocol import Jacobians
from pymoo_vmm.search.source import View
from pymoo_vmm.search.sources.descents import starts
from pymoo_vmm.search.sources.descents.wave import Wave
from pymoo_vmm.trials.trials import LOCAL_MINIMUM, Origin, Trials

# So many offspring that lie far from the population are kept as points to restart from.
_CANDIDATES = 30
# Where a variable has no derivative, the first descents keep this share of their budget.
_ON_PLATEAUS = 0.3


@dataclass
class DescentSource:
    """Runs one wave of descents at a time. The tag of a trial is the id of its descent.

    Attributes:
        refinement: What descents have learnt of the front's shape.
        candidates: Points to start from: the sample, and later offspring far from the population.
        neighbourhoods: Further such points, in a problem with discrete variables.
        diagnosis: How descents have fared.
        wave: The running wave, and the evaluations that it has `cost`.
        last_wave: The wave that the latest results belonged to.
        runaways: Descents that ran off to infinity.
        refining: Whether a refinement of the front is under way.
    """

    refinement: Refinement
    candidates: Sample
    neighbourhoods: Neighbourhoods
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    wave: Wave | None = None
    last_wave: Wave | None = None
    runaways: Points | None = None
    refining: bool = False
    n_started: int = 0
    cost: float = 0.0

    def propose(self, count: int, view: View) -> Trials:
        """Return a trial for each of `count` descents that wait for no result."""
        if self.wave is None:
            return Trials.at(self.candidates.X[:0], Origin.descent)
        return self.wave.propose(count)

    def observe(self, results: Trials, view: View) -> None:
        """Keep the points that descents may start from."""
        self.cost += np.count_nonzero(results.wants_jacobian | (results.origin == Origin.probe))
        points, scattered = Sample(results.X, results.values), results.scattered
        if scattered.any():
            self.candidates = Sample.join([self.candidates, points.take(scattered)])
        if (bred := results.origin == Origin.evolution).any():
            far = starts.novel(points.take(bred), view.population.X, view.settings)
            pool = Sample.join([far, self.candidates])
            self.candidates = starts.promising(pool, _CANDIDATES, view.archive, view.settings)

    def advance(self, results: Trials, jacobians: Jacobians, variation: Array, view: View) -> None:
        """Take a step of the descents that these results belong to."""
        wave = self.last_wave = self.wave
        if wave is None:
            return
        if len(J := jacobians.jacobian):
            served, settings = np.flatnonzero(jacobians.accepted)[: len(J)], view.settings
            G = settings.inequalities(results.values[served])
            self.diagnosis.see_constraints(G, settings.inequalities(J))
            if self.refinement.typical is None:
                self._see_first_jacobians(wave, results.X[served], J, variation, view)
        if wave.plan.starts.scalarization is None and self.refinement.typical is not None:
            wave.aim(self.refinement.typical, view.rng)
        wave.advance(results, jacobians, view.archive)

    def absorb(self, outcome: Outcome, stage: Stage, view: View) -> Trials:
        """Take in the wave's ends, which the archive has seen. Return them as trials."""
        assert self.wave is not None
        plan, ends, self.wave = self.wave.plan, outcome.points, None
        self._judge(ends, stage, plan.exploring, view)
        if self.refinement.typical is not None and not plan.monotone:
            self.refinement.absorb(outcome, view.archive, view.settings)
        self.refinement.aimed = None
        if (lost := np.flatnonzero(ends.status == UNBOUNDED)).size:
            self.runaways = ends.take(lost[: view.settings.n_obj])
        free = stage in (Stage.descend, Stage.restart)
        tag = LOCAL_MINIMUM * (free & (settled(ends) | (ends.status == INFEASIBLE)))
        trials = Trials.at(ends.X, Origin.descent, tag).finished(ends.values)
        return trials.take(finite_rows(ends.values))

    def new_ids(self, count: int) -> Array:
        """Return the ids of so many further descents."""
        self.n_started += count
        return np.arange(self.n_started - count, self.n_started)

    def _see_first_jacobians(
        self, wave: Wave, X: Array, J: Array, variation: Array, view: View
    ) -> None:
        """Look for plateaus, and find the scales of the objectives."""
        settings = view.settings
        free = (settings.upper > settings.lower) & (view.kinds == 0)
        self.diagnosis.see_first_jacobians(J[:, :, free] * settings.width[free], settings.n_obj)
        if self.diagnosis.plateaus and view.goal.evolve:
            wave.plan.steps_left *= _ON_PLATEAUS
        self.refinement.typical = scalarizations.typical_variation(X, variation, J, settings)

    def _judge(self, ends: Points, stage: Stage, exploring: bool, view: View) -> None:
        diagnosis, aimed, archive = self.diagnosis, self.refinement.aimed, view.archive
        # Those that look for gaps and ends are sent where descents may fail.
        counted = np.ones(len(ends), dtype=bool)
        if aimed is not None:
            counted = settled(ends) | (aimed.kind == scalarizations.BETWEEN)
        diagnosis.judge(ends.take(counted), bool(view.budget.exact))
        if self.refining and view.goal.evolve and not diagnosis.local_fronts:
            # If the refinement stands on a local front, evolution looks further first.
            diagnosis.local_fronts = self.refinement.is_dominated(archive)
            self.refining = not diagnosis.local_fronts
        if stage in (Stage.descend, Stage.restart):
            behind, usable = np.zeros(len(ends)), view.settings.usable(ends.values)
            if archive.feasible and usable.any():
                behind[usable] = archive.epsilon_behind(ends.values[usable])
            diagnosis.independent(ends, behind)
        elif not exploring:
            diagnosis.near_front(ends)
        if stage == Stage.descend:
            diagnosis.first(ends)
