"""The search of a noisy problem: the model and evolution work on estimates, beside replicates."""

from dataclasses import replace

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import LIVE, STALLED
from pymoo_vmm.front.archive import unjudged
from pymoo_vmm.noise import Estimates, estimate
from pymoo_vmm.search.policy import Stage
from pymoo_vmm.search.protocol import Findings, Jacobians
from pymoo_vmm.search.search import Search
from pymoo_vmm.trials.log import Log, Outputs
from pymoo_vmm.trials.trials import Origin, State, Trials

# The share of replicates. They measure the noise, and decide where no regression fits.
_REPLICATES = 0.25
# Estimates are renewed when the log has grown by this share, or by the second number.
_GROWTH, _MOST_UNSEEN = 0.14, 1_000
# The model's evaluations before it shares them evenly with evolution.
_MODEL_ALONE = 300
# More evaluations always help, so a run without a termination gets so many for each variable, and
# at least so many generations of at least 40.
_PER_VARIABLE, _GENERATIONS = 200, 15
_ERRORS = "F_error", "G_error", "H_error"


class NoisySearch(Search):
    """Takes over from a search. Its archive holds each constraint at its confidence bound."""

    def __init__(self, search: Search, log: Log) -> None:
        super().__init__(search.queued(), 0, search.settings, search.goal, search.rng)
        self.log, self.budget = log, search.budget
        self.sample = self.sources[Stage.sample] = search.sample
        self.estimates: Estimates | None = None
        self.n_estimated, self.unseen = 0, search.queued()[:0]
        if self.goal.surrogate:
            self.model.activate(self.goal.kinds)
        self.update()

    def remaining(self) -> float:
        least = _GENERATIONS * max(self.goal.count, 40)
        return max(_PER_VARIABLE * self.settings.n_free, least, self.log.length) - self.log.length

    def sites(self) -> None:
        return None

    def propose(self, count: int | None, pending: Array) -> Trials:
        trials = super().propose(count, np.vstack([pending, self.unseen]))
        if self.estimates is not None and self._stage != Stage.sample:
            n_replicates = int(_REPLICATES * len(trials) + self.rng.random())
            X = self.estimates.contenders(self.settings, n_replicates, self.rng)
            kept = trials.take(np.arange(len(trials) - len(X)))
            trials = Trials.join([kept, Trials.at(X, Origin.replicate)])
        return replace(trials, repeat=np.ones(len(trials), dtype=bool))

    def observe(self, results: Trials, jacobians: Jacobians | None = None) -> None:
        results = results.take(
            (results.state != State.discarded) & self.settings.contains(results.X)
        )
        self.sample.observe(results, self.view)
        self.unseen = np.vstack([self.unseen, results.X])
        if len(self.progress.archive.points) and (bred := results.origin == Origin.evolution).any():
            # Raw values keep evolution going until the next estimates replace its population.
            with np.errstate(all="ignore"):
                self.evolution.observe(results.take(bred), self.view)
        due = min(_GROWTH * self.n_estimated, _MOST_UNSEEN, self.budget.evaluations)
        if self.log.length - self.n_estimated >= due:
            self.update()

    def update(self) -> None:
        """Estimate all designs from the log, and rank them as a search of exact values would."""
        if self.log.length == self.n_estimated or not len(raw := self.log.valid()):
            return
        self.n_estimated, self.unseen = self.log.length, raw.X[:0]
        with np.errstate(all="ignore"):
            found = estimate(raw.X, raw.values, self.settings, self.goal.kinds, self.estimates)
            self.estimates, values = found, found.bounds(self.settings)
            self.model.relearn(found.X, values)
        ranking = Search(raw.X[:0], 0, self.settings, self.goal, self.rng)
        ranking.size = self.size
        ranking.observe(Trials.at(found.X, Origin.user).finished(values))
        self.progress, own, new = ranking.progress, self.evolution.state, ranking.evolution.state
        own.members, own.relaxed = new.members, new.relaxed

    def report(self, unobserved: Trials | None = None) -> Points:
        points = super().report()
        if self.estimates is not None and self.progress.archive.feasible:
            points = replace(points, values=self.estimates.values[self.estimates.find(points.X)])
        return replace(points, status=np.where(points.status == LIVE, STALLED, points.status))

    def errors(self, X: Array) -> list[Outputs]:
        """Return the standard errors of reported designs, as the keys of their Individuals."""
        found, ends = self.estimates, np.cumsum([self.settings.n_obj, self.settings.n_ieq])
        rows = X[:0] if found is None else found.error[found.find(X)]
        return [dict(zip(_ERRORS, np.split(row, ends), strict=True)) for row in rows]

    def reportable(self) -> Points:
        X = self.unseen if self.estimates is None else np.vstack([self.estimates.X, self.unseen])
        return unjudged(X, np.zeros((len(X), self.settings.n_values)))

    def findings(self) -> Findings:
        found, X = self.estimates, self.report().X
        noise = None if found is None or not len(X) else found.noise[found.find(X)].mean(axis=0)
        return replace(super().findings(), noise=noise)

    def _next_stage(self) -> None:
        budget, counts, goal = self.budget, self.log.counts, self.goal
        self.size = goal.population_size(
            self.log.length + min(budget.evaluations, self.remaining())
        )
        self._complete_sample()
        owed = counts[Origin.model] < _MODEL_ALONE + counts[Origin.evolution] or not goal.evolve
        stage = Stage.model if owed and self.model.available else Stage.evolve
        if (
            len(self.sample.queue)
            or not self.estimates
            or not (stage == Stage.model or goal.evolve)
        ):
            stage = Stage.sample
        spent = budget.open_ended and not budget.endless and self.remaining() <= 0
        self.done = spent or (stage == Stage.sample and not (len(self.sample.queue) or goal.draw))
        self._stage = self._turn = stage
