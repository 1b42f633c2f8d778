"""Offspring from pymoo's crossover, mutation and repair."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.core.crossover import Crossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.core.mutation import Mutation
from pymoo.operators.mutation.pm import mut_pm
from pymoo.core.population import Population

from pymoo_vmm import results
from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.descent.settings import Settings

# A child that equals a parent would waste an evaluation, so it is mutated again.
_MUTATIONS = 4


K = dict(de=0.5, pm=0.3, wide=.25, pv=.3, whole=0.3, f1=0.5)
class MixedCrossover(Crossover):
    def __init__(self) -> None:
        super().__init__(3, 1, prob=1.0)
        self.sbx = SBX(eta=20, n_offsprings=1)

    def _do(self, problem: Any, X: Array, *args: Any, random_state: Any = None, **kw: Any) -> Array:
        rng, (_, count, n) = random_state, X.shape
        child = self.sbx._do(problem, X[:2], random_state=rng)[0]
        factor = np.where(rng.random((count, 1)) < K["f1"], 1.0, 0.5)
        rate = np.where(rng.random((count, 1)) < K["whole"], 1.0, 1/n)
        changed = rng.random((count, n)) < rate
        changed[np.arange(count), rng.integers(n, size=count)] = True
        moved = np.clip(X[0] + changed * factor * (X[1] - X[2]), problem.xl, problem.xu)
        return np.where(rng.random((count, 1)) < K["de"], moved, child)[None]


class MixedMutation(Mutation):
    def _do(self, problem, X, *args, random_state=None, **kw):
        rng, (count, n) = random_state, X.shape
        eta = np.where(rng.random(count) < K["wide"], 1.0, 20.0)
        return mut_pm(X, problem.xl, problem.xu, eta, np.full(count, K["pv"] / n), True, random_state=rng)


@dataclass
class Variation:
    """The user's operators, called as pymoo calls them, for a whole generation at once."""

    problem: Any
    rules: Settings
    crossover: Any
    mutation: Any
    repair: Any
    prob_neighbor_mating: float

    def children(self, table: Table, mates: Array, rng: np.random.Generator) -> Array:
        """Return one child for each row of parents."""
        problem, count = self._boxed(table["X"]), len(mates)
        parents = results.evaluated(table["X"], table["V"], self.rules, {})
        brood = self.crossover(problem, parents[mates], random_state=rng)
        brood = brood[rng.integers(len(brood) // count, size=count) * count + np.arange(count)]
        rows, known = np.arange(count), table["X"][mates]
        for _ in range(_MUTATIONS):
            brood[rows] = self.mutation(problem, brood[rows], random_state=rng)
            rows = rows[(_points(brood[rows])[:, None] == known[rows]).all(axis=2).any(axis=1)]
            if not len(rows):
                break
        if self.repair is not None:
            brood = self.repair(problem, brood, random_state=rng)
        X = _points(brood)
        return np.clip(np.where(np.isfinite(X), X, known[:, 0]), self.rules.lower, self.rules.upper)

    def _boxed(self, X: Array) -> Any:
        """Return the problem with finite bounds, which operators need: open sides follow X."""
        rules = self.rules
        if not rules.open_ended.any():
            return self.problem
        room = np.maximum(np.ptp(X, axis=0), np.abs(X).max(axis=0))
        room[room == 0] = 1.0
        problem = copy.copy(self.problem)
        problem.xl = np.where(np.isfinite(rules.lower), rules.lower, X.min(axis=0) - room)
        problem.xu = np.where(np.isfinite(rules.upper), rules.upper, X.max(axis=0) + room)
        return problem


def _points(pop: Population) -> Array:
    return np.array([point.X for point in pop], dtype=float)
