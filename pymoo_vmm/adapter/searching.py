"""From the options and a problem to the first points of a run, and to its search."""

import math
from dataclasses import dataclass

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.adapter import operators, starting, validation
from pymoo_vmm.adapter.options import Options
from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.search.population import Selection, finite_box
from pymoo_vmm.search.search import Search
from pymoo_vmm.search.source import Goal
from pymoo_vmm.surrogate import Surrogate
from pymoo_vmm.trials.space import Space


@dataclass
class Beginning:
    """What a run begins with."""

    options: Options
    problem: Problem
    settings: Settings
    oracle: Oracle
    rng: np.random.Generator

    def draw(self, count: int) -> Array:
        """Return points of the user's sampling, or of ours."""
        space, sampling = self.oracle.space, self.options.sampling
        box = space.lower, space.upper
        if self.options.x0 is not None:
            box = finite_box(starting.encoded(self.options.x0, "x0", space), *box)
        return self._checked(
            starting.draw(self.problem, sampling, count, space, box, self.rng), "The sampling"
        )

    def points(self, count: int) -> Array:
        """Return x0, topped up to `count` points, once it is clear that the run fits in memory."""
        given = self._given()
        most = max(count, self.options.pop_size)
        validation.require_memory(self.settings, most, in_waves=self.options.spread)
        X = np.vstack([given, self.draw(count - len(given))]) if count > len(given) else given
        space = self.oracle.space
        if (open_ended := ~np.isfinite(space.upper - space.lower)).any():
            x0 = X if self.options.x0 is None else starting.encoded(self.options.x0, "x0", space)
            size = np.abs(np.vstack([X, x0])).max(axis=0)
            space.scale = np.where(open_ended, np.where(size > 0, size, 1.0), space.scale)
        return X

    def goal(self, selection: Selection) -> Goal:
        """Return what a search is asked for."""
        options, settings = self.options, self.settings
        hidden = any(
            map(operators.hides_constraint, (options.crossover, options.mutation, options.mating))
        )
        parts = options.crossover, options.mutation, options.mating, options.eliminate_duplicates
        can_draw = not settings.unbounded or (options.sampling is not None and options.x0 is None)
        return Goal(
            options.pop_size,
            self.oracle.space.kinds,
            selection,
            operators.PymooMating(
                self.problem, self.oracle.space, settings, *parts, exclusive=hidden
            ),
            self.draw if can_draw else None,
            n_starts=options.n_starts,
            n_offsprings=options.n_offsprings,
            evolve=options.evolve,
            surrogate=options.surrogate,
            sampled=options.x0 is None and options.n_starts is None,
        )

    def search(self, goal: Goal, X: Array | None, evaluations: float) -> Search:
        """Return the search, from the given points or else from its first sample."""
        if X is not None:
            return Search(X, len(X), self.settings, goal, self.rng)
        size, given = self._sample_size(goal, evaluations), self._given()
        # Points of x0 that have their values make room for themselves.
        n_known = 0 if self.options.x0 is None else len(self.options.x0) - len(given)
        X = self.points(size if size > n_known + len(given) else 0)
        return Search(X, len(given), self.settings, goal, self.rng)

    def _given(self) -> Array:
        """Return the points of x0 that need values. The others may lie outside the bounds."""
        x0, n = self.options.x0, len(self.settings.lower)
        X = np.zeros((0, n)) if x0 is None else starting.encoded(x0, "x0", self.oracle.space)
        if X.shape[1] == n:
            X = np.delete(X, starting.known_rows(x0, self.settings, self.oracle), axis=0)
        return self._checked(X, "x0")

    def _checked(self, X: Array, name: str) -> Array:
        # The run's own bounds may be a little narrower than the problem's.
        own = self.settings if self.options.as_printed else Space.of(self.problem)
        return self.oracle.space.clip(starting.check_points(X, name, own.lower, own.upper))

    def _sample_size(self, goal: Goal, evaluations: float) -> int:
        """Return the first points to evaluate: no more than a model would want, if one may run."""
        size = goal.population_size(evaluations)
        if not self.settings.n_free:
            return 1
        if goal.population is not None:
            return max(size, goal.n_starts or 0)
        if not goal.sampled:
            return goal.n_starts or 0
        if goal.surrogate and (surrogate := Surrogate(self.settings, kinds=goal.kinds)).available:
            # Whole batches keep the user's workers busy.
            batch = goal.n_offsprings or 1
            return min(size, batch * max(math.ceil(surrogate.design_size(evaluations) / batch), 1))
        return size
