"""What a search is asked for, and all that changes while it runs."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.front.rays import Placing
from pymoo_vmm.front.refinement import Refinement
from pymoo_vmm.front.subset import Scores
from pymoo_vmm.search.equalities import Equalities
from pymoo_vmm.search.evidence import Evidence
from pymoo_vmm.search.evolution import Evolution, Offspring
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.scheduler import Schedule
from pymoo_vmm.search.situation import Stage
from pymoo_vmm.surrogate import SurrogateState


@dataclass
class Goal:
    """What the user asked for. It never changes, and is no part of a checkpoint.

    Attributes:
        count: The points wanted.
        placing: Aims a cover at the user's directions, in place of even spacing.
        scores: Chooses a point for each direction, in place of even spacing.
        n_starts: The number of first descents, if the user has set it.
        n_offsprings: The size of a generation, if the user has set it.
        population: The size of the population, if it is fixed.
        cover, evolve, surrogate: Which sources may run.
        use_budget: Whether a budget is spent in full, whatever the problem is like.
        sampled: Whether the first sample is topped up to the population's size.
    """

    count: int
    placing: Placing | None = None
    scores: Scores | None = None
    n_starts: int | None = None
    n_offsprings: int | None = None
    population: int | None = None
    cover: bool = True
    evolve: bool = True
    surrogate: bool = True
    use_budget: bool = False
    sampled: bool = True


@dataclass
class Restart:
    """A search of which only the points are left, as in a checkpoint of an earlier format.

    Attributes:
        known: Its evaluated points.
        shown: Those that it reported.
        pending: (K, n) The points of an open round, and their values if these have been told.
        probed: The difference probes of that round, if they have been asked for.
    """

    known: Points
    shown: Points | None
    done: bool
    pending: Array | None
    pending_values: Array | None
    probed: Array | None


@dataclass
class SearchState:
    """The state of a search, but for its running wave.

    Attributes:
        queue: (any, n) Points of the first sample that wait for their values.
        given: Points that came with their values, until it is known whether these can be used.
        inbox: Evaluated points that the archive has not yet taken in.
        candidates: Points that descents may start from: the sample, and later far offspring.
        variation: (m,) How much each objective varies over the sample; 0 if that is unknown.
        references: (any, m) The objectives of a finished front, while it stands.
        benchmark: (any, m) Objectives of the front at the last news.
        batch: (K, n) The points of a round without descents, and its `offspring`.
        runaways: Descents that ran off to infinity.
        shown: The points to report until the next round, in a run from an earlier format.
        wave_cost, certifying_cost: The evaluations of the running wave, and of all certifying.
    """

    archive: Archive
    cover: Refinement
    evolution: Evolution
    equalities: Equalities
    queue: Array
    candidates: Sample
    variation: Array
    given: Sample | None = None
    inbox: list[Sample] = field(default_factory=list)
    schedule: Schedule = field(default_factory=Schedule)
    evidence: Evidence = field(default_factory=Evidence)
    surrogate: SurrogateState | None = None
    stage: Stage = Stage.sample
    references: Array | None = None
    benchmark: Array | None = None
    batch: Array | None = None
    offspring: Offspring | None = None
    runaways: Points | None = None
    shown: Points | None = None
    n_sampled: int = 0
    n_started: int = 0
    population: int = 0
    wave_cost: float = 0.0
    certifying_cost: float = 0.0
    topped_up: bool = False
    covering: bool = False
    done: bool = False

    @classmethod
    def first(cls, X: Array, given: Sample | None, settings: Settings, phase: Array) -> Self:
        """Return the state before the points X are evaluated."""
        evolution, m = Evolution.empty(settings, phase), settings.n_obj
        return cls(
            Archive.empty(settings),
            Refinement.empty(m),
            evolution,
            Equalities.unknown(settings.n_ieq),
            queue=X,
            candidates=evolution.members,
            variation=np.zeros(m),
            given=given,
        )
