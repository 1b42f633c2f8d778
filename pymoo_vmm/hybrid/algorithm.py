"""`HybridMOEAD`: its options, and how they become a search."""

import copy
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.algorithms.moo.moead import default_decomp
from pymoo.core.decomposition import Decomposition
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.infill import InfillCriterion
from pymoo.core.operator import Operator
from pymoo.core.sampling import Sampling
from scipy.spatial import KDTree

from pymoo_vmm.adapter import telling, validation
from pymoo_vmm.adapter.execution import Execution
from pymoo_vmm.adapter.options import Options
from pymoo_vmm.adapter.rounds import RoundAlgorithm
from pymoo_vmm.algorithm import OPTIONS, VMM
from pymoo_vmm.arrays import Array
from pymoo_vmm.front.rays import at_best_scores
from pymoo_vmm.front.selection import gaps
from pymoo_vmm.search.population import Decomposed
from pymoo_vmm.search.protocol import Method

# Directions cover the simplex if this share of so many random ones lie within two spacings of them.
_COVERED, _RANDOM_DIRECTIONS = 0.95, 500
# The numbers in the tables of a pair of directions, and those for each objective.
_PAIR_NUMBERS, _PAIR_NUMBERS_PER_OBJECTIVE = 30, 10
# Where these are given, they take the place of the options of `vmm`.
_SHARED = "crossover", "mutation", "mating", "repair", "n_offsprings", "eliminate_duplicates"


class HybridMOEAD(RoundAlgorithm):
    """The search of `VMM`, with MOEA/D's subproblems and a bias to evolution.

    It looks for a better front for longer, and spends a budget in full. Objectives are normalised,
    and feasible points come first. It has `n_jac`, `cost`, `gradient_source` and `stage`.

    Args:
        ref_dirs: One row of weights for each point wanted.
        n_neighbors: The size of each direction's neighbourhood.
        decomposition: A pymoo `Decomposition`; by default Tchebicheff, or PBI above two objectives.
        prob_neighbor_mating: How often parents come from the neighbourhood.
        sampling: A pymoo `Sampling`, or points, for the first population.
        crossover: A pymoo `Crossover`; by default simulated binary crossover.
        mutation: A pymoo `Mutation`; by default polynomial mutation.
        mating: A pymoo mating, such as `MixedVariableMating`, in place of the last two.
        repair: A pymoo `Repair`. Every point passes through it before it is evaluated.
        n_offsprings: Offspring in a generation; by default one for each direction.
        eliminate_duplicates: Whether offspring must be new, or a pymoo `DuplicateElimination`.
        pop_size: The points wanted; by default one for each direction. Another number needs even
            spacing.
        vmm: A `VMM` whose options rule the descents, the gradients and the evaluation.
        spacing: "even" spaces the result over the front; with "directions", point i is the best
            for direction i. "auto" is "even" if the directions cover the simplex evenly.
        **kwargs: The options of every pymoo algorithm, such as `seed` or `callback`.
    """

    # Checkpoints name the class by this path, which will not move.
    __module__ = "pymoo_vmm"

    def __init__(
        self,
        ref_dirs: ArrayLike,
        n_neighbors: int = 20,
        decomposition: Decomposition | None = None,
        prob_neighbor_mating: float = 0.9,
        sampling: Sampling | ArrayLike | None = None,
        crossover: Operator | None = None,
        mutation: Operator | None = None,
        *,
        mating: InfillCriterion | None = None,
        repair: Operator | None = None,
        n_offsprings: int | None = None,
        eliminate_duplicates: bool | DuplicateElimination = True,
        pop_size: int | None = None,
        vmm: VMM | None = None,
        spacing: str = "auto",
        **kwargs: object,
    ) -> None:
        super().__init__(**kwargs)
        self.ref_dirs = validation.read_directions(ref_dirs)
        self.n_neighbors, self.decomposition = n_neighbors, decomposition
        self.prob_neighbor_mating, self.sampling = prob_neighbor_mating, sampling
        self.crossover, self.mutation, self.repair = crossover, mutation, repair
        self.mating, self.n_offsprings, self.spacing = mating, n_offsprings, spacing
        self.eliminate_duplicates, self.pop_size = eliminate_duplicates, pop_size
        self.vmm = VMM() if vmm is None else vmm
        self._read_options()
        for name in Execution.__annotations__:
            setattr(self, name, getattr(self.vmm, name))

    @property
    def cost(self) -> int:
        """The evaluations so far, with each exact Jacobian counted as `n_obj` more."""
        return self.evaluator.n_eval + (self.n_jac and self.problem.n_obj * self.n_jac)

    @property
    def gradient(self) -> object:
        """The `gradient` option of `vmm`."""
        return self.vmm.gradient

    def _read_options(self) -> Options:
        self.ref_dirs = validation.read_directions(self.ref_dirs)
        if self.pop_size is None:
            self.pop_size = len(self.ref_dirs)
        validation.require_count("n_neighbors", self.n_neighbors)
        chance = self.prob_neighbor_mating
        if not isinstance(chance, Real) or not 0 <= float(chance) <= 1:
            raise ValueError(f"prob_neighbor_mating must be a number from 0 to 1, not {chance!r}.")
        validation.require_choice("spacing", self.spacing, ("auto", "even", "directions"))
        validation.require_part("decomposition", self.decomposition, "do", "PBI()")
        if type(self.vmm) is not VMM or self.vmm.as_printed:
            raise ValueError(
                "vmm must be a VMM(...): not a baseline or another subclass, since only its "
                "options are used, and not VMM.paper(), which does not keep to the bounds."
            )
        if self.vmm.ref_points is not None:
            raise ValueError("MOEA/D follows its directions, not ref_points. Use VMM alone.")
        if self.vmm.ref_dirs is not None:
            raise ValueError("Give ref_dirs to HybridMOEAD alone, with spacing='directions'.")
        own: dict[str, object] = {"pop_size": self.pop_size, "spread": True, "evolve": True}
        if self.sampling is not None:
            if self.vmm.x0 is not None or self.vmm.sampling is not None:
                raise ValueError("Give the first points to HybridMOEAD or to its vmm, not to both.")
            if not isinstance(self.sampling, Sampling):
                X = telling.read_designs(self.sampling, "sampling")
                self.sampling = telling.with_data(X, self.sampling)
            own["sampling"] = self.sampling
        own |= {name: getattr(self, name) for name in _SHARED if getattr(self, name) is not None}
        options = Options.of(self.vmm, **own)
        if options.pop_size != len(self.ref_dirs) and self._is_directed():
            raise ValueError(
                f"pop_size is {options.pop_size}, but the result has one point for each of the "
                f"{len(self.ref_dirs)} directions. Drop pop_size, or pass spacing='even'."
            )
        return options

    def _is_directed(self) -> bool:
        """Return whether the directions favour parts of the front, or must be followed."""
        if self.spacing != "auto":
            return self.spacing == "directions"
        points = np.unique(self.ref_dirs / self.ref_dirs.sum(axis=1, keepdims=True), axis=0)
        anywhere = np.random.default_rng(0).dirichlet(np.ones(points.shape[1]), _RANDOM_DIRECTIONS)
        holes = KDTree(points).query(anywhere)[0]
        return bool(np.quantile(holes, _COVERED) > 2 * np.median(gaps(points)) + 1e-12)

    def _new_method(self, X: Array | None) -> Method:
        problem, settings, beginning = self.problem, self._settings, self._beginning()
        validation.read_directions(self.ref_dirs, problem.n_obj)
        count = len(self.ref_dirs)
        need = 8.0 * count**2 * (_PAIR_NUMBERS + _PAIR_NUMBERS_PER_OBJECTIVE * problem.n_obj)
        validation.require_bytes(f"{count} directions", need, "Give ref_dirs fewer rows.")
        decomposition = partial(_score, copy.copy(self.decomposition) or default_decomp(problem))
        neighbourhoods = self.n_neighbors, self.prob_neighbor_mating
        population = Decomposed(settings, self.ref_dirs, decomposition, *neighbourhoods)
        goal = replace(
            beginning.goal(population),
            population=len(population.weights),
            refine=self.vmm.spread,
            use_budget=True,
        )
        if self._is_directed():
            goal.placing = partial(at_best_scores, population.scores)
            goal.scores = population.scores
        return beginning.search(goal, X, np.inf)

    def __getstate__(self) -> dict[str, Any]:
        options = {name: getattr(self.vmm, name) for name in OPTIONS}
        return super().__getstate__() | {"vmm": options | {"executor": None}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"vmm": VMM(**state["vmm"])})


def _score(decomposition: Decomposition, P: Array, weights: Array) -> Array:
    """Score row i of P by row i of the weights."""
    return decomposition.do(P, weights=weights, _type="one_to_one")
