"""The offspring of a generation: from pymoo's mating, as in its MOEA/D, and from leaps."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.core.population import Population

from pymoo_vmm import results
from pymoo_vmm.arrays import Array
from pymoo_vmm.hybrid.leaps import leaps
from pymoo_vmm.hybrid.subproblems import Subproblems

# The chance that an offspring is a leap.
_LEAPING = 0.5
# A child that equals a parent would waste an evaluation, so it is mutated again.
_MUTATIONS = 4


@dataclass
class Variation:
    """pymoo's operators, called as pymoo calls them, for a whole generation at once."""

    problem: Any
    population: Subproblems
    selection: Any
    crossover: Any
    mutation: Any
    repair: Any

    def offspring(self, homes: Array, bottoms: Array, rng: np.random.Generator) -> Array:
        """Return one offspring for each of the given subproblems."""
        members = self.population.table["X"]
        problem, X = self._boxed(members), members[homes]
        leaping = rng.random(len(homes)) < _LEAPING
        if leaping.any():
            X[leaping] = leaps(X[leaping], bottoms, members, (problem.xl, problem.xu), rng)
        if not leaping.all():
            X[~leaping] = self._children(problem, homes[~leaping], rng)
        return self.repaired(X, members[homes], rng)

    def scattered(self, rng: np.random.Generator) -> Array:
        """Return a point from anywhere in the box for each subproblem."""
        members = self.population.table["X"]
        problem = self._boxed(members)
        return self.repaired(rng.uniform(problem.xl, problem.xu, members.shape), members, rng)

    def repaired(self, X: Array, fallback: Array, rng: np.random.Generator) -> Array:
        """Return the points after the user's repair, finite and inside the bounds."""
        if self.repair is not None:
            X = _points(self.repair(self.problem, Population.new(X=X.copy()), random_state=rng))
        rules = self.population.rules
        return np.clip(np.where(np.isfinite(X), X, fallback), rules.lower, rules.upper)

    def _children(self, problem: Any, homes: Array, rng: np.random.Generator) -> Array:
        population, count, n_parents = self.population, len(homes), self.crossover.n_parents
        table = population.table
        pop = results.evaluated(table["X"], table["V"], population.rules, {})
        near = population.neighbours[homes]
        # A neighbourhood may have fewer members than a crossover has parents.
        near = np.tile(near, -(-n_parents // near.shape[1]))
        mates = self.selection.do(
            problem, pop, count, n_parents, to_pop=False, neighbors=near, random_state=rng
        )
        brood = self.crossover(problem, pop[mates], random_state=rng)
        brood = brood[rng.integers(len(brood) // count, size=count) * count + np.arange(count)]
        rows, parents = np.arange(count), table["X"][mates]
        for _ in range(_MUTATIONS):
            brood[rows] = self.mutation(problem, brood[rows], random_state=rng)
            rows = rows[(_points(brood[rows])[:, None] == parents[rows]).all(axis=2).any(axis=1)]
            if not len(rows):
                break
        return _points(brood)

    def _boxed(self, X: Array) -> Any:
        """Return the problem with finite bounds, which operators need: open sides follow X."""
        rules, problem = self.population.rules, copy.copy(self.problem)
        room = np.maximum(np.ptp(X, axis=0), np.abs(X).max(axis=0))
        room[room == 0] = 1.0
        problem.xl = np.where(np.isfinite(rules.lower), rules.lower, X.min(axis=0) - room)
        problem.xu = np.where(np.isfinite(rules.upper), rules.upper, X.max(axis=0) + room)
        return problem


def _points(pop: Population) -> Array:
    return np.array([point.X for point in pop], dtype=float)
