"""The protocol of a source of trials, and what it may read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.front.preference import Preference
from pymoo_vmm.front.rays import Placing
from pymoo_vmm.front.subset import Scores
from pymoo_vmm.search.diagnosis import Diagnosis
from pymoo_vmm.search.policy import Policy, Situation
from pymoo_vmm.search.population import FEWEST, Mating, Sample, Selection
from pymoo_vmm.search.protocol import Budget
from pymoo_vmm.trials.trials import Trials

# A population of about the budget's square root balances its size against its generations.
_POPULATION_PER_ROOT = 0.7


@dataclass
class Goal:
    """What the user asked for. It never changes in a run, and is no part of a checkpoint.

    Attributes:
        count: The points wanted.
        kinds: (n,) The `Kind` of each variable.
        selection, mating: The rules of the population, and its crossover and mutation.
        draw: Returns so many points of the sampling; None if there is none.
        placing: Aims the refinement at the user's directions, in place of even spacing.
        scores: Chooses a point for each direction, in place of even spacing.
        preference: The region of interest, if the user does not want the whole front.
        n_starts: The number of first descents, if the user has set it.
        n_offsprings: The size of a generation, if the user has set it.
        population: The size of the population, if it is fixed.
        refine, evolve, surrogate: Which sources may run.
        use_budget: Whether a budget is spent in full, whatever the problem is like.
        sampled: Whether the first sample is topped up to the population's size.
    """

    count: int
    kinds: Array
    selection: Selection
    mating: Mating
    draw: Callable[[int], Array] | None = None
    placing: Placing | None = None
    scores: Scores | None = None
    preference: Preference | None = None
    n_starts: int | None = None
    n_offsprings: int | None = None
    population: int | None = None
    refine: bool = True
    evolve: bool = True
    surrogate: bool = True
    use_budget: bool = False
    sampled: bool = True

    def population_size(self, evaluations: float) -> int:
        """Return the size of the population in a run of so many evaluations."""
        fitting = _POPULATION_PER_ROOT * np.sqrt(evaluations)
        return self.population or int(max(min(self.count, fitting), FEWEST))


@dataclass(frozen=True)
class View:
    """What a source may read. It changes nothing of this, but for drawing from `rng`.

    Attributes:
        archive: The best points, without the steps of the descents that are still running.
        policy: The evaluations and gains so far.
        population: The members of evolution's population, and the `size` that it should have.
        pending: (any, n) The designs that wait for their values.
        situation: Returns what the policy would decide on now.
    """

    settings: Settings
    goal: Goal
    rng: np.random.Generator
    archive: Archive
    diagnosis: Diagnosis
    budget: Budget
    policy: Policy
    population: Sample
    size: int
    pending: Array
    situation: Callable[[], Situation]

    @property
    def kinds(self) -> Array:
        """The `Kind` of each variable."""
        return self.goal.kinds


class Source(Protocol):
    """Proposes trials, and learns from results. It pickles, and holds only its own state."""

    def propose(self, count: int, view: View) -> Trials:
        """Return up to `count` trials, possibly none."""

    def observe(self, results: Trials, view: View) -> None:
        """Take in results, of any source, in any order. Some trials never get one.

        X may have been repaired. The end of each descent comes once more, as no `intermediate`.
        """
