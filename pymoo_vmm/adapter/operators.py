"""pymoo's crossover, mutation and decomposition, as functions of arrays."""

import copy
from dataclasses import dataclass

import numpy as np
from pymoo.core.crossover import Crossover
from pymoo.core.decomposition import Decomposition
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.mutation import Mutation
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair
from pymoo.operators.crossover.sbx import SBX, cross_sbx
from pymoo.operators.mutation.pm import PM, mut_pm

from pymoo_vmm.adapter import results
from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.search.population import Box, Sample

# NSGA2's distribution indices, and its chance that a variable is crossed or exchanged.
_CROSSOVER_ETA, _MUTATION_ETA, _CHANCE = 15.0, 20.0, 0.5
# A child that repeats a known point is bred again, at most so many times.
_ATTEMPTS = 5


def hides_constraint(operator: object) -> bool:
    """Return whether an operator may keep points to a set that the problem does not state."""
    if operator is None:
        return False
    own_class = not type(operator).__module__.startswith("pymoo.")
    return own_class or not is_no_repair(getattr(operator, "repair", None))


def is_no_repair(repair: object) -> bool:
    """Return whether a `repair` option changes nothing."""
    return repair is None or type(repair) is NoRepair


@dataclass
class PymooMating:
    """The user's crossover and mutation, called as pymoo calls them; or NSGA2's, on arrays."""

    problem: Problem
    settings: Settings
    crossover: Crossover | None
    mutation: Mutation | None
    eliminate_duplicates: bool | DuplicateElimination
    exclusive: bool

    def __post_init__(self) -> None:
        self.n_parents: int = 2 if self.crossover is None else self.crossover.n_parents

    def children(
        self, members: Sample, parents: Array, box: Box, rng: np.random.Generator
    ) -> Array:
        """Return one child for each row of `parents`."""
        if self.crossover is None and self.mutation is None:
            return _default_children(members.X[parents.T], box, rng)
        problem = copy.copy(self.problem)
        problem.xl, problem.xu = box
        crossover = self.crossover or SBX(eta=_CROSSOVER_ETA, prob=0.9)
        mutation = self.mutation or PM(eta=_MUTATION_ETA)
        pop = results.evaluated(members.X, members.values, self.settings)
        X, rows = members.X[parents[:, 0]], np.arange(len(parents))
        for _ in range(_ATTEMPTS):
            brood, count = crossover(problem, pop[parents[rows]], random_state=rng), len(rows)
            brood = brood[rng.integers(len(brood) // count, size=count) * count + np.arange(count)]
            X[rows] = points_of(mutation(problem, brood, random_state=rng))
            rows = np.flatnonzero(self.duplicates(X, members))
            if not len(rows):
                break
        return X

    def duplicates(self, X: Array, members: Sample) -> Array:
        """Return which rows repeat a member or an earlier row."""
        if self.eliminate_duplicates is False:
            return np.zeros(len(X), dtype=bool)
        if not isinstance(self.eliminate_duplicates, bool | np.bool_):
            pop = Population.new(X=X, row=np.arange(len(X)))
            known = results.evaluated(members.X, members.values, self.settings)
            return ~np.isin(np.arange(len(X)), self.eliminate_duplicates.do(pop, known).get("row"))
        # Equal points have equal sums under any weights, and others all but never do.
        weights = np.sqrt(np.arange(2, X.shape[1] + 2)) / self.settings.width
        keys = np.append((members.X * weights).sum(axis=1), (X * weights).sum(axis=1))
        repeated = np.ones(len(keys), dtype=bool)
        repeated[np.unique(keys, return_index=True)[1]] = False
        return repeated[len(members) :]


def _default_children(couples: Array, box: Box, rng: np.random.Generator) -> Array:
    _, count, n = couples.shape
    eta, chance = np.full((count, 1), _CROSSOVER_ETA), np.full((count, 1), _CHANCE)
    crossed = cross_sbx(couples, *box, eta, chance, chance, random_state=rng)[0]
    rate = np.full(count, min(0.5, 1 / n))
    return mut_pm(crossed, *box, np.full(count, _MUTATION_ETA), rate, False, random_state=rng)


@dataclass
class Decomposing:
    """A pymoo `Decomposition` that scores row i of P by row i of the weights."""

    decomposition: Decomposition

    def __call__(self, P: Array, weights: Array) -> Array:
        return self.decomposition.do(P, weights=weights, _type="one_to_one")


def points_of(pop: Population) -> Array:
    """Return the variables of a population."""
    return np.array([point.X for point in pop], dtype=float)
