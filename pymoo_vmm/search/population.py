"""Who survives and who mates: by rank and density, or by MOEA/D's subproblems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.front.normalisation import bulk_normalised
from pymoo_vmm.front.scalarizations import corner_rows
from pymoo_vmm.front.selection import extremes, farthest_first, pareto_ranks

# A smaller population cannot search.
FEWEST = 20
# The size of a neighbourhood in a ranked population, as a share of it.
_NEIGHBOURHOOD = 0.1
# This share of the parents are ends of the front, which alone can widen it.
_FROM_ENDS = 0.15
# In MOEA/D one point takes at most this many places, lest a local front take over at once.
_MOST_PLACES = 10
# Under a weight of zero, a weakly optimal point would keep its place for ever.
_LEAST_WEIGHT = 1e-6

Box = tuple[Array, Array]
# From normalised objectives and weights, row by row, to scores. Lower is better.
Decomposition = Callable[[Array, Array], Array]


@dataclass
class Sample(Batch):
    """Evaluated points.

    Attributes:
        X: (K, n) The variables.
        values: (K, rows) F, G and H, which may hold NaN or inf.
    """

    X: Array
    values: Array


class Selection(Protocol):
    """The rules of a population."""

    def survivors(
        self, members: Sample, new: Sample, parents: Array | None, size: int, archive: Archive
    ) -> Sample:
        """Return the next population. `parents` are the members that the new points came from."""

    def parents(self, members: Sample, count: int, rng: np.random.Generator) -> Array:
        """Return the members that get an offspring."""

    def mates(
        self, members: Sample, parents: Array, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return `count` members for each parent; where `near`, from its neighbourhood."""


class Mating(Protocol):
    """Crossover, mutation and the test for duplicates, which may be the user's.

    Attributes:
        n_parents: The parents of one crossover.
        exclusive: Whether no other operator may make offspring.
    """

    n_parents: int
    exclusive: bool

    def children(
        self, members: Sample, parents: Array, box: Box, rng: np.random.Generator
    ) -> Array:
        """Return one child for each row of `parents`."""

    def duplicates(self, X: Array, members: Sample) -> Array:
        """Return which rows of X are not worth an evaluation."""


def finite_box(X: Array, lower: Array, upper: Array) -> Box:
    """Return finite bounds, which operators and samplings need: open sides follow the points."""
    if np.isfinite(upper - lower).all():
        return lower, upper
    room = np.maximum(np.ptp(X, axis=0), np.abs(X).max(axis=0))
    room[room == 0] = 1.0
    return (
        np.where(np.isfinite(lower), lower, X.min(axis=0) - room),
        np.where(np.isfinite(upper), upper, X.max(axis=0) + room),
    )


def infeasibility(values: Array, settings: Settings) -> Array:
    """Return what ranks points before their objectives do. G guides where F is missing."""
    violation = settings.violation(values)
    violation[~np.isfinite(violation) | (values == -np.inf).any(axis=1)] = np.inf
    missing = ~np.isfinite(values[:, : settings.n_obj]).all(axis=1)
    # Feasible without objectives is a failed evaluation, which tells of no way to go.
    violation[missing & (violation == 0)] = np.finfo(float).max
    return violation


def best_first(F: Array, infeasible: Array, count: int, typical: Array) -> Array:
    """Return the best `count` rows in order: by infeasibility, by rank, and then spread out.

    The first two are NSGA-II's rules (Deb, Pratap, Agarwal and Meyarivan, 2002).
    """
    feasible = np.flatnonzero(infeasible == 0)
    others = np.argsort(infeasible, kind="stable")[len(feasible) :]
    if len(feasible) and count:
        rank = pareto_ranks(F[feasible])
        order = np.argsort(rank, kind="stable")
        last = rank[order[min(count, len(order)) - 1]]
        whole, split = feasible[order[rank[order] < last]], feasible[rank == last]
        P = bulk_normalised(F[split], typical)
        feasible = np.append(whole, split[_spread(P, count - len(whole))])
    return np.append(feasible, others)[:count]


def _spread(P: Array, count: int) -> Array:
    """Pick the ends, then each time the row that gains most over the picked one nearest to it.

    A loss adds no distance (Li, Yang and Liu, 2014), so dominated points and outliers come last.
    """
    gains = sum(np.maximum(column[:, None] - column, 0.0) ** 2 for column in P.T)
    assert isinstance(gains, np.ndarray)
    np.fill_diagonal(gains, -1.0)
    ends = list(dict.fromkeys(extremes(P).tolist()))
    others = farthest_first(gains[ends].min(axis=0), gains.__getitem__, count - len(ends), -1.0)
    return np.append(ends, others)[:count]


@dataclass
class Ranked:
    """A population in order of merit. One that is `relaxed` ignores the constraints."""

    settings: Settings
    relaxed: bool = False

    def survivors(
        self, members: Sample, new: Sample, parents: Array | None, size: int, archive: Archive
    ) -> Sample:
        """Return the best distinct points."""
        # Offspring come first, so that a population can drift across a plateau.
        points = Sample.join([new, members])
        F = points.values[:, : self.settings.n_obj]
        if self.relaxed:
            infeasible = np.where(finite_rows(F), 0.0, np.inf)
        else:
            infeasible = infeasibility(points.values, self.settings)
        if archive.preference is None or infeasible.all():
            return points.take(best_first(F, infeasible, size, archive.typical))
        # Being outside the region of interest is a violation, but less than any of a constraint.
        excess, feasible = archive.excess(F), np.flatnonzero(infeasible == 0)
        place = 1 + np.lexsort((excess, infeasible)).argsort()
        best = best_first(F, place * (infeasible + excess != 0), size, archive.typical)
        # The ends of the whole front set the region's scale, so they keep the last places.
        ends = corner_rows(archive.frame.normalised(F[feasible]))[: min(F.shape[1], size // 4)]
        ends = np.setdiff1d(feasible[ends], best[: size - len(ends)])
        return points.take(np.append(best[~np.isin(best, ends)][: size - len(ends)], ends))

    def parents(self, members: Sample, count: int, rng: np.random.Generator) -> Array:
        """Return the winners of binary tournaments, and some ends of the front."""
        F = members.values[:, : self.settings.n_obj]
        rows = np.flatnonzero(
            finite_rows(F) if self.relaxed else self.settings.usable(members.values)
        )
        winners = self._winners(members, count, rng)
        if len(rows):
            ends = rng.choice(rows[F[rows].argmin(axis=0)], count)
            return np.where(rng.random(count) < _FROM_ENDS, ends, winners)
        return winners

    def _winners(self, members: Sample, count: int, rng: np.random.Generator) -> Array:
        return rng.integers(len(members), size=(2, count)).min(axis=0)

    def mates(
        self, members: Sample, parents: Array, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return winners of tournaments, or neighbours in objective space."""
        mates = self._winners(members, len(parents) * count, rng).reshape(-1, count)
        if near.any() and len(members) > count:
            ranks = members.values[:, : self.settings.n_obj].argsort(axis=0).argsort(axis=0)
            size = max(int(_NEIGHBOURHOOD * len(members)), count + 2)
            neighbours = cdist(ranks[parents[near]], ranks).argsort(axis=1)[:, 1 : size + 1]
            mates[near] = rng.permuted(neighbours, axis=1)[:, :count]
        return mates


class Decomposed:
    """MOEA/D's population (Zhang and Li, 2007): member i serves direction i."""

    def __init__(
        self,
        settings: Settings,
        directions: Array,
        decomposition: Decomposition,
        n_neighbors: int,
        prob_neighbor_mating: float,
    ) -> None:
        self.settings, self.decomposition = settings, decomposition
        self.prob_neighbor_mating, self.n_directions = prob_neighbor_mating, len(directions)
        directions = np.tile(directions, (-(-FEWEST // len(directions)), 1))
        self.weights = np.maximum(directions, _LEAST_WEIGHT * directions.max(axis=1, keepdims=True))
        distance = cdist(directions, directions) - np.eye(len(directions))
        self.neighbours = np.argsort(distance, axis=1, kind="stable")[:, :n_neighbors]

    def scores(self, P: Array) -> Array:
        """Return each direction's scores (rows) of points that all share, or of each one's own."""
        weights = self.weights[: self.n_directions]
        P = np.broadcast_to(P, (len(weights), *P.shape[-2:]))
        pairs = P.reshape(-1, P.shape[2]), np.repeat(weights, P.shape[1], axis=0)
        return self.decomposition(*pairs).reshape(P.shape[:2])

    def survivors(
        self, members: Sample, new: Sample, parents: Array | None, size: int, archive: Archive
    ) -> Sample:
        """Let each point take the places where it is less infeasible, or scores better.

        An offspring competes in its parent's neighbourhood, and any other point everywhere.
        """
        own = np.arange(len(self.weights))
        if not len(members):
            members, new = new.take(own % len(new)), new.take(np.arange(len(own), len(new)))
        if not len(new):
            return members
        places = np.tile(own, (len(new), 1)) if parents is None else self.neighbours[parents]
        standing = self._standing(members.values, own[:, None], archive)
        held_violation, held = (column[places, 0] for column in standing)
        violation, score = self._standing(new.values, places, archive)
        wins = (violation < held_violation) | ((violation == held_violation) & (score < held))
        best = np.argsort(np.where(wins, score - held, np.inf), axis=1)[:, :_MOST_PLACES]
        point, column = np.repeat(np.arange(len(new)), best.shape[1]), best.ravel()
        point, column = point[wins[point, column]], column[wins[point, column]]
        order = np.lexsort((score[point, column], violation[point, 0]))
        taken, first = np.unique(places[point, column][order], return_index=True)
        own[taken] = len(members) + point[order][first]
        return Sample.join([members, new]).take(own)

    def _standing(self, values: Array, places: Array, archive: Archive) -> tuple[Array, Array]:
        """Return the infeasibility of each row of values, and its score in each of its places."""
        P = archive.frame.normalised(values)
        P = np.repeat(np.where(np.isfinite(P), P, 0.0), places.shape[1], axis=0)
        scores = self.decomposition(P, self.weights[places.ravel()])
        return infeasibility(values, self.settings)[:, None], scores.reshape(places.shape)

    def parents(self, members: Sample, count: int, rng: np.random.Generator) -> Array:
        """Return each member in turn."""
        return rng.permutation(max(count, len(members)))[:count] % len(members)

    def mates(
        self, members: Sample, parents: Array, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return neighbours as often as the user asked, whatever `near` is."""
        neighbours = rng.permuted(self.neighbours[parents], axis=1)
        # A neighbourhood may have fewer members than a crossover has parents.
        neighbours = neighbours[:, np.arange(count) % neighbours.shape[1]]
        anyone = rng.integers(len(members), size=neighbours.shape)
        near = rng.random((len(parents), 1)) < self.prob_neighbor_mating
        return np.where(near, neighbours, anyone)
