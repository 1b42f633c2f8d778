"""Moves in discrete variables: a step of an integer, another choice, or a flip."""

from dataclasses import dataclass, field

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.search.population import Sample
from pymoo_vmm.trials.log import design_keys
from pymoo_vmm.trials.space import Kind

# New designs are sought among so many times as many candidates as are wanted.
_CANDIDATES = 8
# A finite space is listed in full once it is at most so many times the known designs, and so many.
_LISTED, _ALWAYS_LISTED = 4, 1_000


def moves(kinds: Array, settings: Settings) -> tuple[Array, Array]:
    """Return the variable of each move, and its step. An unordered variable steps in a circle."""
    pairs = []
    for j in np.flatnonzero((kinds != Kind.REAL) & (settings.upper > settings.lower)).tolist():
        steps = (-1, 1) if kinds[j] == Kind.INTEGER else range(1, int(settings.width[j]) + 1)
        pairs += [(j, step) for step in steps]
    variables, sizes = np.array(pairs, dtype=int).reshape(-1, 2).T
    return variables, sizes


def moved(X: Array, variables: Array, steps: Array, kinds: Array, settings: Settings) -> Array:
    """Return each point after its move. An integer does not pass its bound."""
    X, at = X.copy(), (np.arange(len(X)), variables)
    stepped, lower, upper = X[at] + steps, settings.lower[variables], settings.upper[variables]
    circular = np.where(stepped > upper, stepped - (upper + 1), stepped)
    X[at] = np.where(kinds[variables] == Kind.INTEGER, np.clip(stepped, lower, upper), circular)
    return X


def neighbours(X: Array, kinds: Array, settings: Settings) -> Array:
    """Return all neighbours of the points, equally many for each, point by point."""
    variables, steps = moves(kinds, settings)
    each = np.repeat(X, len(steps), axis=0)
    return moved(each, np.tile(variables, len(X)), np.tile(steps, len(X)), kinds, settings)


@dataclass
class Neighbourhoods:
    """Discrete moves from the front, which are judged only after a descent in the real variables.

    Attributes:
        expanded: The keys of the discrete parts whose neighbours have been queued.
        queue: Those neighbours, each with the values of the point that it came from.
        parents: (any,) The key of that point's discrete part.
    """

    kinds: Array
    queue: Sample
    parents: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    expanded: set[int] = field(default_factory=set)

    def remain(self, front: Array) -> bool:
        """Return whether some point of the front has a neighbour that no descent has tried."""
        keys = self._keys(front)
        return not self.expanded.issuperset(keys.tolist()) or any(np.isin(self.parents, keys))

    def pop(
        self, count: int, front: Sample, settings: Settings, rng: np.random.Generator
    ) -> Sample:
        """Return up to `count` untried neighbours, whose discrete parts are not on the front."""
        front = front.take(rng.permutation(len(front)))
        keys, rows = np.unique(self._keys(front.X), return_index=True)
        new = np.flatnonzero(~np.isin(keys, np.array([*self.expanded], dtype=keys.dtype)))[:count]
        self.expanded.update(keys[new].tolist())
        X, each = (
            neighbours(front.X[rows[new]], self.kinds, settings),
            len(moves(self.kinds, settings)[0]),
        )
        queue = Sample.join([self.queue, Sample(X, front.values[rows[new].repeat(each)])])
        parents = np.append(self.parents, keys[new].repeat(each))
        due = np.flatnonzero(np.isin(parents, keys) & ~np.isin(self._keys(queue.X), keys))
        now, later = np.split(rng.permutation(due), [count])
        self.queue, self.parents = queue.take(later), parents[later]
        return queue.take(now)

    def _keys(self, X: Array) -> Array:
        return design_keys(X[:, self.kinds != Kind.REAL])


@dataclass
class Visited:
    """The designs that have been proposed or evaluated, in a problem with discrete variables."""

    kinds: Array
    settings: Settings
    evaluated: set[int] = field(default_factory=set)
    proposed: set[int] = field(default_factory=set)

    @property
    def size(self) -> float:
        """How many designs there are."""
        width = self.settings.upper - self.settings.lower
        with np.errstate(over="ignore"):
            return float(np.where(self.kinds | (width == 0), width + 1, np.inf).prod())

    @property
    def exhausted(self) -> bool:
        """Whether all have been evaluated."""
        return len(self.evaluated) >= self.size

    def add(self, X: Array) -> None:
        """Take note of evaluated designs."""
        self.evaluated.update(design_keys(X).tolist())

    def is_surrounded(self, X: Array) -> Array:
        """Return which points have no neighbour that is still to be evaluated."""
        keys = (design_keys(neighbours(x[None], self.kinds, self.settings)) for x in X)
        return np.array([self.evaluated.issuperset(own.tolist()) for own in keys], dtype=bool)

    def renewed(self, X: Array, front: Array, rng: np.random.Generator) -> Array:
        """Return rounded points, with new designs near the front in place of the known ones."""
        X = np.where(self.kinds, np.rint(X), X)
        known = np.flatnonzero(~self._claim(X, len(X)))
        for reach in (1, 2, None):
            if len(known):
                others = self._candidates(front if len(front) else X, reach, len(known), rng)
                others = others[self._claim(others, len(known))]
                X[known[: len(others)]], known = others, known[len(others) :]
        return X

    def _claim(self, X: Array, most: int) -> Array:
        """Mark the first `most` new designs, which count as proposed from now on."""
        new = np.zeros(len(X), dtype=bool)
        for row, key in enumerate(design_keys(X).tolist()):
            if most and key not in self.evaluated and key not in self.proposed:
                self.proposed.add(key)
                new[row], most = True, most - 1
        return new

    def _candidates(
        self, front: Array, reach: int | None, count: int, rng: np.random.Generator
    ) -> Array:
        """Return designs so many moves from the front, or with None anywhere, in random order."""
        settings, (variables, steps) = self.settings, moves(self.kinds, self.settings)
        if reach is None and self.size <= _LISTED * len(self.evaluated) + _ALWAYS_LISTED:
            shape = (settings.upper - settings.lower + 1).astype(int)
            places = rng.permutation(int(self.size))[:, None] // (np.cumprod(shape) // shape)
            return settings.lower + places % shape
        X = front[rng.integers(len(front), size=_CANDIDATES * count)]
        if reach == 1 and self.size < np.inf:
            X = front[rng.permutation(len(front))[: count + 1]]
            return rng.permutation(neighbours(X, self.kinds, settings))
        for _ in range((reach or len(self.kinds)) * bool(len(steps))):
            picks = rng.integers(len(steps), size=len(X))
            X = moved(X, variables[picks], steps[picks], self.kinds, settings)
        return X
