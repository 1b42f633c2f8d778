"""Hands the results of a batch or a wave to every part of the search that can use them."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.engine import without_plateaus
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, INFEASIBLE, UNBOUNDED
from pymoo_vmm.front import scalarizations
from pymoo_vmm.search import starts
from pymoo_vmm.search.books import Books
from pymoo_vmm.search.evidence import settled
from pymoo_vmm.search.evolution import Breeder, Operator
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.situation import Stage
from pymoo_vmm.search.state import Goal, Restart
from pymoo_vmm.search.wave import Wave

# So many offspring that lie far from the population are kept as starts for hops.
_CANDIDATES = 30
# Where a variable has no slope, the first descents keep this share of their budget.
_ON_STEPS = 0.3


@dataclass
class Intake:
    """Changes the state in `books` after each round."""

    books: Books
    breeder: Breeder
    goal: Goal

    def batch(self, new: Sample, probes: int) -> None:
        """Take in a round without descents. A Jacobian costs so many `probes`."""
        books, now = self.books, self.books.now
        G, offspring = books.inequalities(new.values), now.offspring
        now.batch = now.offspring = None
        if now.given is not None:
            now.inbox.append(new)
            now.given = None
        if now.stage == Stage.sample:
            now.n_sampled += len(new)
            now.candidates = Sample.join([now.candidates, new])
            now.equalities.see_scattered(G)
        if not now.variation.all() or now.stage == Stage.sample:
            books.calibrate(now.candidates if now.stage == Stage.sample else new)
        gain = books.flush()
        if offspring is None:
            self.breeder.offer(now.evolution, new, now.population, now.archive)
        else:
            now.equalities.see_mutations(G[offspring.operators == Operator.GAUSSIAN])
            far = starts.novel(new, now.evolution.members.X, books.settings)
            pool = Sample.join([far, now.candidates])
            now.candidates = starts.promising(pool, _CANDIDATES, now.archive, books.settings)
            self.breeder.select(now.evolution, offspring, new, now.population, now.archive)
            error = 0.0 if books.surrogate is None else books.surrogate.error
            now.schedule.evolved(gain, len(new), now.evidence, probes, error)
        if now.stage == Stage.model:
            now.schedule.modelled(gain, len(new))
        now.schedule.note(books.change(gain))

    def slopes(self, wave: Wave, X: Array, values: Array, J: Array) -> None:
        """Take in Jacobians. The first give the objectives' scales, and aim free descents."""
        books, now, plan = self.books, self.books.now, wave.plan
        now.evidence.see_slopes(books.inequalities(values), books.inequalities(J))
        if now.cover.typical is None:
            free = books.settings.upper > books.settings.lower
            now.evidence.see_first_slopes(
                J[:, :, free] * books.settings.width[free], books.settings.n_obj
            )
            plan.steps_left *= _ON_STEPS if now.evidence.steps and self.goal.evolve else 1.0
            now.cover.typical = scalarizations.typical_variation(
                X, now.variation, J, books.settings
            )
            books.rescale()
        if plan.starts.scalarization is None:
            assert plan.values is not None and plan.corners is not None
            typical, F = now.cover.typical, plan.values[:, : books.settings.n_obj]
            scalarization = scalarizations.first_aims(F, plan.corners, typical, self.breeder.rng)
            wave.aim(scalarization, np.tile(typical, (len(F), 1)))

    def wave(self, wave: Wave, exact: bool) -> None:
        """Take in the ends of a finished wave, whose Jacobians were `exact` or not."""
        books, now, outcome = self.books, self.books.now, wave.outcome()
        lowest = now.archive.frame.ideal if now.archive.feasible else None
        ends = outcome.points = without_plateaus(outcome.points, outcome.flat, lowest)
        gain, was_hopeful = books.flush(ends), now.evidence.hopeful
        self._judge(ends, wave.plan.exploring, exact)
        if now.cover.typical is not None and not wave.plan.monotone:
            now.cover.absorb(outcome, now.archive, books.settings)
            books.rescale()
        now.cover.aimed = None
        reached = starts.finite(Sample(ends.X, ends.values))
        self.breeder.offer(now.evolution, reached, now.population, now.archive)
        self._book(ends, gain, was_hopeful)
        if (lost := np.flatnonzero(ends.status == UNBOUNDED)).size:
            now.runaways = ends.take(lost[: books.settings.n_obj])
            if books.settings.unbounded and not now.covering:
                uncovered = now.cover.ends is not None and not now.schedule.n_covers
                now.schedule.end([Stage.cover] if uncovered else [])

    def restart(self, restart: Restart) -> None:
        """Take in the points of a search that has lost the rest of its state."""
        now, known = self.books.now, restart.known
        known = known.take(np.flatnonzero(~np.isnan(known.values).all(axis=1)))
        now.shown, now.done = restart.shown, restart.done
        now.n_started = known.start.max(initial=0) + 1
        now.candidates, now.batch = Sample(known.X, known.values), restart.pending
        if restart.pending is not None and restart.pending_values is not None:
            told = Sample(restart.pending, restart.pending_values)
            now.candidates, now.batch = Sample.join([now.candidates, told]), restart.probed
        now.n_sampled, now.inbox = len(now.candidates), [now.candidates]
        self.books.calibrate(now.candidates)
        self.books.flush(known)
        self.breeder.offer(now.evolution, now.candidates, now.population, now.archive)

    def _judge(self, ends: Points, exploring: bool, exact: bool) -> None:
        now, evidence = self.books.now, self.books.now.evidence
        # Probes for gaps and ends are sent where descents may fail.
        counted = np.ones(len(ends), dtype=bool)
        if now.cover.aimed is not None:
            counted = settled(ends) | (now.cover.aimed.kind == scalarizations.BETWEEN)
        evidence.judge(ends.take(counted), exact)
        if now.covering and self.goal.evolve and not evidence.local_fronts:
            # If the cover stands on a local front, evolution looks further first.
            evidence.local_fronts = now.cover.is_dominated(now.archive)
            now.covering = not evidence.local_fronts
        if now.stage in (Stage.descend, Stage.hop):
            evidence.independent(ends, self.books.epsilon_behind(ends.values))
            self.breeder.remember(
                now.evolution, ends.X[settled(ends) | (ends.status == INFEASIBLE)]
            )
        elif not exploring:
            evidence.near_front(ends)

    def _book(self, ends: Points, gain: float, was_hopeful: bool) -> None:
        now, schedule = self.books.now, self.books.now.schedule
        if now.stage == Stage.hop:
            change = self.books.change(gain)
            schedule.hopped(gain, now.wave_cost, change)
            schedule.note(change)
            return
        schedule.descents.book(gain, now.wave_cost)
        if now.stage == Stage.descend:
            now.evidence.first(ends)
            schedule.last_news = schedule.exploration
            self.books.mark()
        elif now.stage == Stage.cover:
            schedule.cover_cost += now.wave_cost
        else:
            now.certifying_cost += now.wave_cost
            # Certifying that works goes on: it may have left points on show unjudged.
            kept = np.isin(ends.start, now.archive.points.start) & (ends.status == CONVERGED)
            if now.evidence.hopeful and (not was_hopeful or 2 * kept.sum() > len(ends)):
                schedule.due.insert(0, Stage.certify)
