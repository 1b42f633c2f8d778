"""pymoo's crossover and mutation as functions of arrays, and what they tell of a problem."""

import copy
from dataclasses import dataclass

import numpy as np
from pymoo.core.crossover import Crossover
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.infill import InfillCriterion
from pymoo.core.mutation import Mutation
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair, Repair
from pymoo.core.sampling import Sampling
from pymoo.operators.crossover.sbx import SBX, cross_sbx
from pymoo.operators.crossover.ux import UX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM, mut_pm
from pymoo.operators.repair.rounding import RoundingRepair

from pymoo_vmm.adapter import results
from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.search.population import Box, Sample
from pymoo_vmm.trials.log import design_keys
from pymoo_vmm.trials.space import Kind, Space

# NSGA2's distribution indices, and its chance that a variable is crossed or exchanged.
_CROSSOVER_ETA, _MUTATION_ETA, _CHANCE = 15.0, 20.0, 0.5
# A child that repeats a known point is bred again, at most so many times.
_ATTEMPTS = 5
# So many points of a sampling show of which type its variables are.
_TYPE_PROBES = 8


def hides_constraint(operator: object) -> bool:
    """Return whether an operator may keep points to a set that the problem does not state."""
    if operator is None:
        return False
    own_class = not type(operator).__module__.startswith("pymoo.")
    repair = getattr(operator, "repair", None)
    return own_class or not (is_no_repair(repair) or type(repair) is RoundingRepair)


def is_no_repair(repair: object) -> bool:
    """Return whether a `repair` option changes nothing."""
    return repair is None or type(repair) is NoRepair


def kind_of(problem: Problem, sampling: Sampling | None, repairs: list[Repair]) -> Kind | None:
    """Return the kind of an array's variables, by the type that the sampling and repairs give."""
    space, rng = Space.of(problem), np.random.default_rng(0)
    repairs = [repair for repair in repairs if not is_no_repair(repair)]
    if space.keys is not None or (sampling is None and not repairs):
        return None
    try:
        with np.errstate(all="ignore"):
            pop = Population.new(X=space.decode(space.neighbour(space.centre[None])))
            if sampling is not None:
                pop = copy.deepcopy(sampling).do(problem, _TYPE_PROBES, random_state=rng)
            drawn = pop.get("X")
            for repair in repairs:
                pop = copy.deepcopy(repair)(problem, pop, random_state=rng)
            X = pop.get("X")
    except Exception:  # the run itself will meet this, and say more
        return None
    whole = drawn.dtype.kind in "iu" and len(drawn) > 1 and drawn.shape[1] > 2
    permutes = whole and (np.diff(np.sort(drawn, axis=1)) == 1).all()
    if permutes or X.dtype.kind not in "biuf":
        raise ValueError(
            f"{type(sampling).__name__} draws {'permutations' if permutes else 'objects'}, and VMM "
            "takes real, integer, binary and categorical variables. Use pymoo's NSGA2, with a "
            "crossover and a mutation for them, such as OrderCrossover and InversionMutation."
        )
    return {"b": Kind.BINARY, "i": Kind.INTEGER, "u": Kind.INTEGER}.get(X.dtype.kind)


@dataclass
class PymooMating:
    """The user's crossover and mutation, called as pymoo calls them; or NSGA2's, on arrays."""

    problem: Problem
    space: Space
    settings: Settings
    crossover: Crossover | None
    mutation: Mutation | None
    mating: InfillCriterion | None
    eliminate_duplicates: bool | DuplicateElimination
    exclusive: bool

    def __post_init__(self) -> None:
        self.n_parents: int = 2 if self.crossover is None else self.crossover.n_parents

    def children(
        self, members: Sample, parents: Array, box: Box, rng: np.random.Generator
    ) -> Array:
        """Return one child for each row of `parents`."""
        if self.crossover is None and self.mutation is None and self.mating is None:
            return _default_children(members.X[parents.T], box, self.space.kinds, rng)
        problem, pop = copy.copy(self.problem), self._individuals(members)
        if self.space.keys is None:
            problem.xl, problem.xu = box
        if self.mating is not None:
            brood = self.mating._do(problem, pop, len(parents), random_state=rng)
            brood = self.mating.repair(problem, brood, random_state=rng)
            return self._points(brood[: len(parents)])
        crossover = SBX(eta=_CROSSOVER_ETA, vtype=float)
        mutation = PM(eta=_MUTATION_ETA, vtype=float)
        if self.space.kinds[0] == Kind.BINARY:
            crossover, mutation = UX(), BitflipMutation()
        crossover, mutation = self.crossover or crossover, self.mutation or mutation
        X, rows = members.X[parents[:, 0]], np.arange(len(parents))
        for _ in range(_ATTEMPTS):
            brood, count = crossover(problem, pop[parents[rows]], random_state=rng), len(rows)
            brood = brood[rng.integers(len(brood) // count, size=count) * count + np.arange(count)]
            X[rows] = self._points(mutation(problem, brood, random_state=rng))
            rows = np.flatnonzero(self.duplicates(X, members))
            if not len(rows):
                break
        return X

    def duplicates(self, X: Array, members: Sample) -> Array:
        """Return which rows repeat a member or an earlier row."""
        if self.eliminate_duplicates is False:
            return np.zeros(len(X), dtype=bool)
        X = self.space.rounded(X)
        if not isinstance(self.eliminate_duplicates, bool | np.bool_):
            pop = Population.new(X=self.space.decode(X), row=np.arange(len(X)))
            known = self._individuals(members)
            return ~np.isin(np.arange(len(X)), self.eliminate_duplicates.do(pop, known).get("row"))
        keys = np.append(design_keys(members.X), design_keys(X))
        repeated = np.ones(len(keys), dtype=bool)
        repeated[np.unique(keys, return_index=True)[1]] = False
        return repeated[len(members) :]

    def _individuals(self, members: Sample) -> Population:
        pop = results.evaluated(self.space.decode(members.X), members.values, self.settings)
        # Tournaments of pymoo's read these. The members are in order of merit.
        return pop.set("rank", np.arange(len(pop)), "crowding", np.zeros(len(pop)))

    def _points(self, pop: Population) -> Array:
        return self.space.rounded(self.space.encode([point.X for point in pop]))


def _default_children(couples: Array, box: Box, kinds: Array, rng: np.random.Generator) -> Array:
    _, count, n = couples.shape
    # Each whole number gets an equal part of the range.
    box = box[0] - 0.5 * (kinds > 0), box[1] + 0.5 * (kinds > 0)
    eta, chance = np.full((count, 1), _CROSSOVER_ETA), np.full((count, 1), _CHANCE)
    crossed = cross_sbx(couples, *box, eta, chance, chance, random_state=rng)[0]
    rate = np.full(count, min(0.5, 1 / n))
    X = mut_pm(crossed, *box, np.full(count, _MUTATION_ETA), rate, False, random_state=rng)
    if (unordered := kinds > Kind.INTEGER).any():
        inherited = np.where(rng.random(X.shape) < _CHANCE, *couples)
        mutated = np.where(rng.random(X.shape) < rate[0], rng.uniform(*box, X.shape), inherited)
        X = np.where(unordered, mutated, X)
    return X
