"""`HybridMOEAD`: its options, and how they become a search."""

import copy
from typing import Any

import numpy as np
from pymoo.algorithms.moo.moead import default_decomp
from pymoo.core.decomposition import Decomposition
from pymoo.core.operator import Operator
from pymoo.core.sampling import Sampling
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM

from pymoo_vmm import starting, validation
from pymoo_vmm.algorithm import VMM
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.hybrid.schedule import Outlook
from pymoo_vmm.hybrid.search import Hybrid
from pymoo_vmm.hybrid.spacing import cover_evenly
from pymoo_vmm.hybrid.subproblems import Subproblems
from pymoo_vmm.hybrid.variation import Variation, K, MixedMutation, MixedCrossover
from pymoo_vmm.rounds import RoundAlgorithm, Search, _uninterrupted
from pymoo_vmm.termination import ThetaTermination

# Choosing and checking the source of gradients takes up to about this many evaluations.
_CHOICE = 40


class HybridMOEAD(RoundAlgorithm):
    """MOEA/D and the variable metric method in one run, for problems with local fronts.

    Descents seed the population, start again from promising offspring while that pays, and
    polish the front at the end. Objectives are normalised, and feasible points come first. A point
    at which no descent has ended has the status `interrupted`. The algorithm has `n_jac`, `cost`
    and `gradient_source`.

    Args:
        ref_dirs: One row of weights for each point wanted.
        n_neighbors: The size of each direction's neighbourhood.
        decomposition: A pymoo `Decomposition`; by default Tchebicheff, or PBI above two objectives.
        prob_neighbor_mating: How often parents come from the neighbourhood.
        sampling: A pymoo `Sampling`, or points, for the first population.
        crossover: A pymoo `Crossover`; by default `SBX(prob=1.0, eta=20)`.
        mutation: A pymoo `Mutation`; by default `PM(eta=20)`.
        repair: A pymoo `Repair` for the offspring.
        n_offsprings: Offspring in a generation; by default one for each direction.
        vmm: A `VMM` whose options rule the descents, the gradients and the executor.
        spacing: "even" spaces the result over the front; with "directions", point i is the best
            for direction i. "auto" is "even" if the directions cover the simplex evenly.
        **kwargs: The options of every pymoo algorithm, such as `seed` or `callback`.
    """

    # Checkpoints name the class by this path, which will not move.
    __module__ = "pymoo_vmm"

    def __init__(
        self,
        ref_dirs: Any,
        n_neighbors: int = 20,
        decomposition: Decomposition | None = None,
        prob_neighbor_mating: float = 0.9,
        sampling: Any = None,
        crossover: Operator | None = None,
        mutation: Operator | None = None,
        *,
        repair: Operator | None = None,
        n_offsprings: int | None = None,
        vmm: VMM | None = None,
        spacing: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.ref_dirs, self.n_neighbors, self.decomposition = ref_dirs, n_neighbors, decomposition
        self.prob_neighbor_mating, self.sampling = prob_neighbor_mating, sampling
        self.crossover, self.mutation, self.repair = crossover, mutation, repair
        self.n_offsprings, self.spacing = n_offsprings, spacing
        self.vmm = VMM() if vmm is None else vmm
        self._check_options()
        self.executor = self.vmm.executor

    @property
    def cost(self) -> int:
        """The evaluations so far, with each exact Jacobian counted as `n_obj` more."""
        return self.evaluator.n_eval + (self.n_jac and self.problem.n_obj * self.n_jac)

    @property
    def gradient(self) -> Any:
        """The `gradient` option of `vmm`."""
        return self.vmm.gradient

    def _check_options(self) -> None:
        """Check what needs no problem, and bring arrays into their stored form."""
        self.ref_dirs = validation.read_directions(self.ref_dirs)
        self.pop_size = len(self.ref_dirs)
        validation.require_count("n_neighbors", self.n_neighbors)
        if self.n_offsprings is not None:
            validation.require_count("n_offsprings", self.n_offsprings)
        if self.prob_neighbor_mating not in (0, 1):
            validation.require_between("prob_neighbor_mating", self.prob_neighbor_mating, 0, 1)
        validation.require_choice("spacing", self.spacing, ("auto", "even", "directions"))
        for name, (need, example) in _PARTS.items():
            part = getattr(self, name)
            if part is not None and (isinstance(part, type) or not hasattr(part, need)):
                raise ValueError(f"{name} must be a pymoo object such as {example}, not {part!r}.")
        if not isinstance(self.vmm, VMM) or self.vmm.as_printed:
            raise ValueError(
                "vmm must be a VMM(...), and not VMM.paper(), which does not keep to the bounds."
            )
        if self.vmm.ref_dirs is not None:
            raise ValueError("Give ref_dirs to HybridMOEAD alone, with spacing='directions'.")
        if self.sampling is not None:
            if self.vmm.x0 is not None or self.vmm.sampling is not None:
                raise ValueError("Give the first points to HybridMOEAD or to its vmm, not to both.")
            if not isinstance(self.sampling, Sampling):
                self.sampling = starting.read_points(self.sampling, "sampling")

    def _configured(self) -> VMM:
        """Return a copy of `vmm` that is bound to the problem and draws the first population."""
        vmm = copy.copy(self.vmm)
        vmm.problem = self.problem
        if self.sampling is not None:
            vmm.sampling = self.sampling
        return vmm

    def _equip(self) -> tuple[Settings, Oracle]:
        self._check_options()
        equipment = self._configured()._equip()
        validation.read_directions(self.ref_dirs, self.problem.n_obj)
        return equipment

    def _new_search(self, resuming: bool) -> Search:
        rules, problem = self._rules, self.problem
        decomposition = self.decomposition or default_decomp(problem)
        population = Subproblems(rules, self.ref_dirs, decomposition, self.n_neighbors)
        crossover = self.crossover or MixedCrossover()
        mutation = self.mutation or MixedMutation(prob=K['pm'])
        variation = Variation(
            problem, rules, crossover, mutation, self.repair, self.prob_neighbor_mating
        )
        even = cover_evenly(self.ref_dirs) if self.spacing == "auto" else self.spacing == "even"
        options = {
            "count": self.pop_size,
            "directed": not even,
            "n_offsprings": self.n_offsprings,
            "n_starts": self.vmm.n_starts,
            "spread": self.vmm.spread,
        }
        X = None
        if not resuming:
            vmm = self._configured()
            vmm._check_options()
            vmm.pop_size = vmm.n_starts = max(len(population), vmm.n_starts or 0)
            X = vmm._starting_points(rules, self._oracle, self.random_state)
        return Hybrid(rules, population, variation, options, X, self.random_state)

    def _begin_round(self) -> None:
        super()._begin_round()
        search = self._search
        if search.round is not None:
            return
        if self.gradient_source is None and self._oracle.evaluable and self._budget() > _CHOICE:
            # The plan depends on what a Jacobian costs. Without a budget, none is computed yet.
            with self._counting() as oracle:
                oracle.differentiate(*search.population.table.values(), budget=0)
        with _uninterrupted(), np.errstate(all="ignore"):
            search.plan(self._outlook())

    def _outlook(self) -> Outlook:
        termination, budget = self.termination, self._budget()
        open_ended = type(termination) is ThetaTermination
        progress = 0.0 if open_ended or budget < np.inf else termination.perc
        probes = 0 if self.gradient_source == "analytic" else self._oracle.jacobian_cost
        exact = self.gradient_source not in (None, "finite")
        rounds = getattr(termination, "n_max_gen", np.inf) - self._run["n_rounds"]
        return Outlook(
            cost=self.cost,
            cost_left=self.cost * (1 / progress - 1)
            if progress > 0 and rounds == np.inf
            else np.inf,
            evaluations_left=budget,
            rounds_left=rounds,
            step_evaluations=1 + probes,
            step_cost=1 + probes + exact * self.problem.n_obj,
            open_ended=open_ended,
        )


# What each part must have, and an example of it.
_PARTS = {
    "decomposition": ("do", "PBI()"),
    "crossover": ("n_parents", "SBX()"),
    "mutation": ("do", "PM()"),
    "repair": ("do", "RoundingRepair()"),
}
