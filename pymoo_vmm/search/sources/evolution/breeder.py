"""Makes offspring by a mix of operators, rewards these, and selects survivors."""

from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import TINY, Settings
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.front.normalisation import Frame, additive_epsilon, epsilon_ahead
from pymoo_vmm.front.selection import farthest
from pymoo_vmm.search.population import (
    Box,
    Mating,
    Ranked,
    Sample,
    Selection,
    finite_box,
    infeasibility,
)
from pymoo_vmm.search.sources.evolution import mutations


class Operator(IntEnum):
    """How an offspring is made. From `BASIN_STEP` on, one variable changes."""

    MATING, NEAR_MATING, DIFFERENTIAL, GAUSSIAN, WHOLE_BASIN_STEP = range(5)
    BASIN_STEP, COPY, SCAN, CREEP, BOUND = range(5, 10)


class Purpose(Enum):
    """What a generation is for: any progress, a lower basin, or a fault in a finished front."""

    USUAL, MULTIMODAL, TEST = range(3)


# The operators' shares before any has paid.
_SHARES = {
    Purpose.USUAL: np.array([0.22, 0.13, 0.12, 0.03, 0.06, 0.15, 0.05, 0.12, 0.10, 0.02]),
    Purpose.MULTIMODAL: np.array([0.18, 0.05, 0.05, 0.02, 0.08, 0.38, 0.08, 0.12, 0.03, 0.01]),
    Purpose.TEST: np.array([0.08, 0.0, 0.08, 0.05, 0.0, 0.04, 0.0, 0.65, 0.0, 0.10]),
}
# This share of the offspring follows the operators' recent rewards (probability matching).
_ADAPTED = 0.5
# The weight of the earlier generations in those rewards.
_MEMORY = 0.85
# The least and the largest share of offspring from the population that ignores the constraints.
_RELAXED_SHARE = (0.2, 0.5)
# How often the donors of a basin step are local minima rather than members.
_FROM_MINIMA = 0.6
# How often its length comes from another variable, as the donors may all agree in its own.
_BORROWED = 0.35
# So many of the latest local minima are kept, and as many older ones that differ most from them.
_MINIMA = 15
# A variable that the members agree on is scanned this much more often: they sample the others.
_SETTLED_WEIGHT, _SETTLED_RANGE = 5.0, 0.05


@dataclass
class Offspring:
    """A generation that waits for its values.

    Attributes:
        X: (K, n) The points.
        parents: (K,) The member that each came from, or -1 if it is of the relaxed population.
        operators: (K,) The `Operator` that made each.
    """

    X: Array
    parents: Array
    operators: Array


@dataclass
class Evolution:
    """The state of evolution.

    Attributes:
        members: The population.
        relaxed: A second one that ignores the constraints, and so crosses infeasible regions
            (Tian, Zhang, Xiao, Zhang and Jin, 2021). It is empty without constraints.
        minima: (any, n) Where independent descents have ended, however bad or infeasible.
        phase: (n,) Where the scan of each variable stands, as a share of its range.
        rewards, uses: (operators,) Fading sums of each operator's gains and offspring.
        relaxed_reward: The fading share of the gains that came from the relaxed population.
    """

    members: Sample
    relaxed: Sample
    minima: Array
    phase: Array
    rewards: Array = field(default_factory=lambda: np.zeros(len(Operator)))
    uses: Array = field(default_factory=lambda: np.zeros(len(Operator)))
    relaxed_reward: float = 0.5

    @classmethod
    def empty(cls, settings: Settings) -> Self:
        """Return the state before any point is known."""
        n = len(settings.lower)
        nobody = Sample(np.zeros((0, n)), np.zeros((0, settings.n_values)))
        return cls(nobody, nobody, nobody.X, np.zeros(0))


@dataclass
class Breeder:
    """Makes offspring and selects survivors. It changes the `Evolution` that it is given."""

    settings: Settings
    selection: Selection
    mating: Mating
    rng: np.random.Generator

    def offer(
        self,
        state: Evolution,
        new: Sample,
        size: int,
        archive: Archive,
        parents: Array | None = None,
    ) -> None:
        """Let points from any source compete for the populations."""
        if not len(new):
            return
        state.members = self.selection.survivors(state.members, new, parents, size, archive)
        if self.settings.constrained:
            relaxed = Ranked(self.settings, relaxed=True)
            state.relaxed = relaxed.survivors(state.relaxed, new, None, size // 2, archive)

    def remember(self, state: Evolution, minima: Array) -> None:
        """Keep the ends of descents as donors."""
        X = np.vstack([minima, state.minima])
        latest, unit = np.arange(min(len(X), _MINIMA)), self.settings.width
        state.minima = X[np.append(latest, farthest(X / unit, _MINIMA, X[latest] / unit))]

    def breed(self, state: Evolution, count: int, purpose: Purpose, n_gaussian: int) -> Offspring:
        """Return a generation.

        At least `n_gaussian` offspring, or all, are random steps in every variable.
        """
        rng, box = self.rng, finite_box(state.members.X, self.settings.lower, self.settings.upper)
        if not len(state.phase):
            state.phase = rng.random(len(box[0]))
        operators = rng.choice(len(Operator), count, p=self._shares(state, purpose))
        if not self.mating.exclusive:
            operators[max(count - n_gaussian, 0) :] = Operator.GAUSSIAN
        share = np.clip(state.relaxed_reward, *_RELAXED_SHARE) if len(state.relaxed) else 0.0
        n_relaxed = rng.binomial(count, share)
        X, parents = self._vary(state, state.members, self.selection, operators[n_relaxed:], box)
        if n_relaxed:
            ranked = Ranked(self.settings, relaxed=True)
            more = self._vary(state, state.relaxed, ranked, operators[:n_relaxed], box)[0]
            X, parents = np.vstack([more, X]), np.append(np.full(n_relaxed, -1), parents)
        X = np.clip(X, self.settings.lower, self.settings.upper, out=X)
        again = self.mating.duplicates(X, state.members)
        if again.any() and not self.mating.exclusive:
            variables = self._variables(again.sum(), box)
            X[again] = mutations.one_of(
                variables, X[again], mutations.scan(variables, state.phase, box)
            )
            operators[again] = Operator.SCAN
        return Offspring(X, parents, operators)

    def select(
        self, state: Evolution, offspring: Offspring, new: Sample, size: int, archive: Archive
    ) -> None:
        """Reward the operators, and choose the survivors."""
        gains = self._gains(state.members, new, archive.frame)
        if archive.preference is not None:
            gains *= archive.excess(new.values) <= np.median(archive.excess(state.members.values))
        state.rewards *= _MEMORY
        state.uses = _MEMORY * state.uses + np.bincount(offspring.operators, None, len(Operator))
        relaxed = offspring.parents < 0
        if gains.any():
            gains /= gains.sum()
            state.rewards += np.bincount(offspring.operators, gains, len(Operator))
        if archive.feasible:
            state.relaxed_reward += (1 - _MEMORY) * (gains[relaxed].sum() - state.relaxed_reward)
        anywhere = self.rng.integers(len(state.members), size=len(new))
        self.offer(state, new, size, archive, np.where(relaxed, anywhere, offspring.parents))

    def _shares(self, state: Evolution, purpose: Purpose) -> Array:
        if self.mating.exclusive:
            return np.eye(len(Operator))[Operator.MATING]
        if purpose is Purpose.TEST:
            return _SHARES[purpose] / _SHARES[purpose].sum()
        usual, rate = _SHARES[purpose], state.rewards / (state.uses + 1)
        # Each generation hands out a reward of 1 at most, so old rewards count for little.
        adapted = _ADAPTED * min(state.rewards.sum(), 1.0) * rate / max(rate.sum(), TINY)
        return adapted + (1 - adapted.sum()) * usual / usual.sum()

    def _gains(self, members: Sample, new: Sample, frame: Frame) -> Array:
        """Return by how much each point beats a member, or opens new ground, or nears feasibility.

        Filling the spaces between members is easy, and earns nothing.
        """
        held, own = (infeasibility(part.values, self.settings) for part in (members, new))
        if held.min() > 0:
            return np.nan_to_num(np.maximum(1 - own / np.median(held), 0.0))
        gains, feasible = np.zeros(len(new)), own == 0
        front = frame.normalised(members.values[held == 0])
        P = frame.normalised(new.values[feasible])
        beyond = epsilon_ahead(P, front) - len(members) ** (-1 / max(P.shape[1] - 1, 1))
        depth = -additive_epsilon(P, front).min(axis=1)
        gains[feasible] = np.clip(np.maximum(depth, beyond), 0.0, 1.0)
        return gains

    def _variables(self, count: int, box: Box, weights: Array | float = 1.0) -> Array:
        chance = (box[1] > box[0]) * weights + TINY
        return self.rng.choice(len(chance), count, p=chance / chance.sum())

    def _basin_steps(self, donors: Array, variables: Array, box: Box) -> Array:
        """Return a step for each variable, as seen in the donors: in it, or in another one."""
        others, width = self._variables(len(variables), box), np.maximum(box[1] - box[0], TINY)
        seen = np.where(self.rng.random(len(variables)) < _BORROWED, others, variables)
        steps = mutations.basin_step(donors, seen[:, None], box, self.rng)[:, 0]
        return steps / width[seen] * width[variables]

    def _vary(
        self,
        state: Evolution,
        members: Sample,
        selection: Selection,
        operators: Array,
        box: Box,
    ) -> tuple[Array, Array]:
        """Return an offspring of the members for each operator, and its first parent."""
        rng, pool = self.rng, members.X
        parents = selection.parents(members, len(operators), rng)
        near = np.isin(operators, (Operator.NEAR_MATING, Operator.DIFFERENTIAL))
        mates = selection.mates(members, parents, near, max(self.mating.n_parents - 1, 2), rng)
        X = pool[parents]
        if (rows := operators <= Operator.NEAR_MATING).any():
            couples = np.column_stack([parents, mates])[rows, : self.mating.n_parents]
            X[rows] = self.mating.children(members, couples, box, rng)
        if (rows := operators == Operator.DIFFERENTIAL).any():
            X[rows] = mutations.differential(
                X[rows], pool[mates[rows, 0]], pool[mates[rows, 1]], rng
            )
        if (rows := operators == Operator.GAUSSIAN).any():
            X[rows] = mutations.gaussian(X[rows], box, rng)
        variables = self._variables(len(X), box)
        from_minima = (rng.random(len(X)) < _FROM_MINIMA) & (len(state.minima) > 1)
        for donors, used in ((state.minima, from_minima), (pool, ~from_minima)):
            if (rows := used & (operators == Operator.WHOLE_BASIN_STEP)).any():
                every = np.tile(np.arange(X.shape[1]), (rows.sum(), 1))
                X[rows] += mutations.basin_step(donors, every, box, rng)
            if (rows := used & (operators == Operator.BASIN_STEP)).any():
                X[rows, variables[rows]] += self._basin_steps(donors, variables[rows], box)
            if (rows := used & (operators == Operator.COPY)).any():
                donor = rng.integers(len(donors), size=rows.sum())
                X[rows, variables[rows]] = donors[donor, variables[rows]]
        if (rows := operators == Operator.SCAN).any():
            best = pool[: max(len(pool) // 4, 2)]
            settled = np.ptp(best, axis=0) < _SETTLED_RANGE * (box[1] - box[0])
            scanned = self._variables(rows.sum(), box, np.where(settled, _SETTLED_WEIGHT, 1.0))
            X[rows, scanned] = mutations.scan(scanned, state.phase, box)
        if (rows := operators == Operator.CREEP).any():
            X[rows, variables[rows]] += mutations.creep(variables[rows], box, rng)
        if (rows := operators == Operator.BOUND).any():
            X[rows, variables[rows]] = mutations.bound(X[rows], variables[rows], box, rng)
        return np.where(np.isfinite(X), X, pool[parents]), parents
