"""`HybridMOEAD`: its options, and how they become a search."""

import copy
import inspect
from numbers import Real
from typing import Any

import numpy as np
from pymoo.algorithms.moo.moead import NeighborhoodSelection, default_decomp
from pymoo.core.decomposition import Decomposition
from pymoo.core.operator import Operator
from pymoo.core.sampling import Sampling
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM

from pymoo_vmm import starting, validation
from pymoo_vmm.algorithm import VMM
from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.status import CONVERGED, REMEDIES, Status
from pymoo_vmm.hybrid.outlook import Outlook, horizon
from pymoo_vmm.hybrid.search import Hybrid, Options
from pymoo_vmm.hybrid.spacing import cover_evenly
from pymoo_vmm.hybrid.subproblems import Subproblems
from pymoo_vmm.hybrid.variation import Variation
from pymoo_vmm.rounds import RoundAlgorithm, Search, _uninterrupted
from pymoo_vmm.termination import ThetaTermination

# Choosing and checking the source of gradients takes up to about this many evaluations.
_CHOICE = 40
# What each part must have, and an example of it.
_PARTS = {
    "decomposition": ("do", "PBI()"),
    "crossover": ("n_parents", "SBX()"),
    "mutation": ("do", "PM()"),
    "repair": ("do", "NoRepair()"),
}
# In place of the advice that suits VMM.
_REMEDIES = {
    Status.stalled: "found no step that helps (the problem is kinked, noisy or flat there, "
    "or its gradient is wrong: run check_gradients)",
    Status.interrupted: "went unconfirmed (the budget ran out, or descents do not "
    "converge on this problem)",
}


class HybridMOEAD(RoundAlgorithm):
    """MOEA/D and the variable metric method in one run, for problems with local fronts.

    Descents seed the population, start again from promising offspring while that pays, and
    polish the front at the end. Half the offspring come from pymoo's mating, and half leap between
    basins. Objectives are normalised, and feasible points come first. A point at which no descent
    has ended has the status `interrupted`. The algorithm has `n_jac`, `cost` and `gradient_source`.

    Args:
        ref_dirs: One row of weights for each point wanted.
        n_neighbors: The size of each direction's neighbourhood.
        decomposition: A pymoo `Decomposition`; by default Tchebicheff, or PBI above two objectives.
        prob_neighbor_mating: How often parents come from the neighbourhood.
        sampling: A pymoo `Sampling`, or points, for the first population.
        crossover: A pymoo `Crossover`; by default `SBX(prob=1.0, eta=20)`.
        mutation: A pymoo `Mutation`; by default `PM(eta=20)`.
        repair: A pymoo `Repair` for the first population and the offspring.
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
        chance = self.prob_neighbor_mating
        if not isinstance(chance, Real) or not 0 <= float(chance) <= 1:
            raise ValueError(f"prob_neighbor_mating must be a number from 0 to 1, not {chance!r}.")
        validation.require_choice("spacing", self.spacing, ("auto", "even", "directions"))
        for name, (need, example) in _PARTS.items():
            part = getattr(self, name)
            if part is not None and (isinstance(part, type) or not hasattr(part, need)):
                raise ValueError(f"{name} must be a pymoo object such as {example}, not {part!r}.")
        if type(self.vmm) is not VMM or self.vmm.as_printed:
            raise ValueError(
                "vmm must be a VMM(...): not a baseline or another subclass, since only its "
                "options are used, and not VMM.paper(), which does not keep to the bounds."
            )
        if self.vmm.ref_dirs is not None:
            raise ValueError("Give ref_dirs to HybridMOEAD alone, with spacing='directions'.")
        if self.sampling is not None:
            if self.vmm.x0 is not None or self.vmm.sampling is not None:
                raise ValueError("Give the first points to HybridMOEAD or to its vmm, not to both.")
            if not isinstance(self.sampling, Sampling):
                self.sampling = starting.read_points(self.sampling, "sampling")

    def _equip(self) -> tuple[Settings, Oracle]:
        self._check_options()
        equipment = self._bound_vmm()._equip()
        validation.read_directions(self.ref_dirs, self.problem.n_obj)
        return equipment

    def _bound_vmm(self, **changes: Any) -> VMM:
        vmm = VMM(**(_options_of(self.vmm) | changes))
        vmm.problem = self.problem
        return vmm

    def _new_search(self, resuming: bool) -> Search:
        problem, vmm = self.problem, self.vmm
        decomposition = copy.copy(self.decomposition) or default_decomp(problem)
        _require_memory(len(self.ref_dirs), problem.n_obj)
        population = Subproblems(self._rules, self.ref_dirs, decomposition, self.n_neighbors)
        variation = Variation(
            problem,
            population,
            NeighborhoodSelection(prob=self.prob_neighbor_mating),
            self.crossover or SBX(prob=1.0, eta=20),
            self.mutation or PM(eta=20),
            self.repair,
        )
        even = cover_evenly(self.ref_dirs) if self.spacing == "auto" else self.spacing == "even"
        options = Options(self.pop_size, not even, self.n_offsprings, vmm.n_starts, vmm.spread)
        X = None if resuming else self._first_population(variation)
        return Hybrid(variation, options, X, self.random_state)

    def _first_population(self, variation: Variation) -> Array:
        """Return the points given, topped up with drawn ones as `VMM` does."""
        sampling = self.vmm.sampling if self.sampling is None else self.sampling
        x0, sampling = (
            (sampling, None) if isinstance(sampling, np.ndarray) else (self.vmm.x0, sampling)
        )
        count = max(len(variation.population), self.vmm.n_starts or 0, 0 if x0 is None else len(x0))
        vmm = self._bound_vmm(pop_size=count, n_starts=count, sampling=sampling, x0=x0)
        X = vmm._starting_points(self._rules, self._oracle, self.random_state)
        return variation.repaired(X, X, self.random_state)

    def _begin_round(self) -> None:
        super()._begin_round()
        search = self._search
        if search.round is not None:
            return
        if self.gradient_source is None and self._oracle.evaluable and self._budget() > _CHOICE:
            best = search.elite.promising(search.population.table, len(search.population))
            # The plan depends on what a Jacobian costs. With no budget, only the source is chosen.
            with self._counting() as oracle:
                oracle.differentiate(best["X"], best["V"], budget=0)
        with _uninterrupted(), np.errstate(all="ignore"):
            search.plan(self._outlook())

    def _outlook(self) -> Outlook:
        spent, n_rounds = horizon(self.termination)
        exact = self.gradient_source not in (None, "finite")
        # Told Jacobians need no probes, though the problem itself could give none.
        told = exact and not self._oracle.evaluable
        probes = 0 if told else self._oracle.jacobian_cost
        return Outlook(
            cost=self.cost,
            cost_left=float(self.cost * (1 / spent - 1)) if spent > 0 else np.inf,
            evaluations_left=self._budget(),
            rounds_left=n_rounds - self._run["n_rounds"],
            step_evaluations=1 + probes,
            step_cost=1 + probes + exact * self.problem.n_obj,
            open_ended=type(self.termination) is ThetaTermination,
        )

    def _verdict(self) -> tuple[str, bool]:
        message, alarming = super()._verdict()
        for status, remedy in _REMEDIES.items():
            message = message.replace(REMEDIES[status], remedy)
        # A run that ended by itself cannot blame the budget for its unconfirmed points.
        few = np.mean(self._report()["status"] == CONVERGED) < 0.5
        return message, bool(alarming or (few and self.is_finished))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"vmm": _options_of(self.vmm) | {"executor": None}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"vmm": VMM(**state["vmm"])})


def _require_memory(count: int, n_obj: int) -> None:
    """Refuse directions whose tables of pairs, with each other and with the elite, cannot fit."""
    need, limit = 8.0 * count**2 * (30 + 10 * n_obj), validation.memory_limit()
    if need > limit:
        raise validation.TooLargeError(
            f"{count} directions need about {need / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB. Give ref_dirs fewer rows."
        )


def _options_of(vmm: VMM) -> dict[str, Any]:
    names = inspect.signature(VMM).parameters
    return {name: getattr(vmm, name) for name in names if name != "kwargs"}
