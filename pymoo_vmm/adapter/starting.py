"""From the options and a problem to the first points of a run, and to its search."""

import math
from dataclasses import dataclass

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_vmm.adapter import operators, telling, validation
from pymoo_vmm.adapter.options import Options
from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.search.population import Selection, finite_box
from pymoo_vmm.search.search import Search
from pymoo_vmm.search.source import Goal
from pymoo_vmm.surrogate import Surrogate
from pymoo_vmm.trials.space import Space

# A point may pass a bound by this share of its size, as rounding has it do.
_ROUNDING = 1e-14
_NO_BOUNDS = (
    "The problem has no finite bounds to draw starts from. "
    "Give x0, or a sampling that needs no bounds, or set finite xl and xu."
)


def known_rows(x0: Array | Population | None, settings: Settings, oracle: Oracle) -> Array:
    """Return the rows of x0 that come with all their values, and that no repair would move."""
    points = x0 if isinstance(x0, Population) else []
    rows = np.flatnonzero([telling.values_of(point, settings) is not None for point in points])
    if oracle.caller.repair is None or not len(rows):
        return rows
    X = oracle.space.encode([points[row].X for row in rows])
    return rows[np.isclose(oracle.caller.repaired(X), X, rtol=1e-12, atol=0).all(axis=1)]


@dataclass
class Beginning:
    """What a run begins with."""

    options: Options
    problem: Problem
    settings: Settings
    oracle: Oracle
    rng: np.random.Generator

    def draw(self, count: int) -> Array:
        """Return points of the user's sampling, or else of a Latin hypercube."""
        space, sampling, rng = self.oracle.space, self.options.sampling, self.rng
        lower, upper = space.lower, space.upper
        if self.options.x0 is not None:
            lower, upper = finite_box(self._read(self.options.x0, "x0"), lower, upper)
        bounded = np.isfinite(upper - lower).all()
        if sampling is not None:
            try:
                with np.errstate(all="ignore"):
                    drawn = sampling.do(self.problem, count, random_state=rng)
                X = self._read(drawn, "The sampling")
            except (TypeError, ValueError) as error:
                if bounded:
                    raise
                raise ValueError(_NO_BOUNDS) from error
            return self._inside(X, "The sampling")
        if not bounded:
            raise ValueError(_NO_BOUNDS)
        X = rng.random((count, len(lower)))
        if not self.options.as_printed:  # the paper draws uniformly
            # pymoo's own hypercube draws twenty designs and compares all their pairs of points.
            X += rng.permuted(np.tile(np.arange(count, dtype=np.int32), (len(lower), 1)), axis=1).T
            X /= count
        X *= upper - lower + space.discrete
        X[:, space.discrete] = np.floor(X[:, space.discrete])
        X += lower
        return np.minimum(X, upper, out=X)

    def points(self, count: int) -> Array:
        """Return x0, topped up to `count` points, once it is clear that the run fits in memory."""
        given, space, most = self._given(), self.oracle.space, max(count, self.options.pop_size)
        validation.require_memory(self.settings, most, in_waves=self.options.spread)
        X = np.vstack([given, self.draw(count - len(given))]) if count > len(given) else given
        if (open_ended := ~np.isfinite(space.upper - space.lower)).any():
            x0 = X if self.options.x0 is None else self._read(self.options.x0, "x0")
            size = np.abs(np.vstack([X, x0])).max(axis=0)
            space.scale = np.where(open_ended, np.where(size > 0, size, 1.0), space.scale)
        return X

    def goal(self, selection: Selection) -> Goal:
        """Return what a search is asked for."""
        options, settings, space = self.options, self.settings, self.oracle.space
        parts = *options.operators, options.eliminate_duplicates
        hidden = any(map(operators.hides_constraint, options.operators))
        can_draw = not settings.unbounded or (options.sampling is not None and options.x0 is None)
        return Goal(
            options.pop_size,
            space.kinds,
            selection,
            operators.PymooMating(self.problem, space, settings, *parts, exclusive=hidden),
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

    def _read(self, designs: object, name: str) -> Array:
        """Return the user's designs as rows of floats."""
        X, space = telling.read_designs(designs, name), self.oracle.space
        if X.dtype.hasobject and space.keys is None:
            raise ValueError(f"{name} holds dictionaries, but the problem declares no `vars`.")
        X, n = space.encode(X) if X.dtype.hasobject else X, len(space.lower)
        if X.shape[1] != n:
            raise ValueError(
                f"{name} has shape {X.shape}, but the problem has n_var={n}: "
                f"give one row of {n} numbers for each point."
            )
        return X

    def _given(self) -> Array:
        """Return the points of x0 that need values. The others may lie outside the bounds."""
        if (x0 := self.options.x0) is None:
            return np.zeros((0, len(self.settings.lower)))
        X = np.delete(self._read(x0, "x0"), known_rows(x0, self.settings, self.oracle), axis=0)
        return self._inside(X, "x0")

    def _inside(self, X: Array, name: str) -> Array:
        """Return points within the bounds. One that is outside by rounding alone is moved in."""
        # The run's own bounds may be a little narrower than the problem's.
        own = self.settings if self.options.as_printed else Space.of(self.problem)
        excess = np.maximum(own.lower - X, X - own.upper)
        for i, j in np.argwhere(excess > _ROUNDING * np.abs(X))[:1]:
            raise ValueError(
                f"{name} lies outside the bounds: variable {j} of row {i} is {X[i, j]:g}, not in "
                f"[{own.lower[j]:g}, {own.upper[j]:g}]. Use np.clip, or widen xl and xu."
            )
        return self.oracle.space.clip(X)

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
