"""The evaluated points that are kept for fitting, and the box that they are scaled to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.front.selection import farthest_first
from pymoo_vmm.trials.space import Kind

# Points closer than this share of the box, such as difference probes, tell a model nothing new.
RESOLUTION = 1e-4
# Within this share of the box's diagonal from the front, points are kept at an even density.
_NEAR = 0.05
# The Box-Cox offset of a variable without a natural zero below its box, and the range of others'.
_PLAIN_OFFSET, _OFFSETS = 0.1, (0.01, 2.0)


@dataclass(frozen=True)
class UnitBox:
    """The model's coordinates: the box scaled to [0, 1], with choices encoded one-hot.

    A fixed variable has a column only if some evaluated point has another value in it.
    """

    lower: Array  # (n_var,)
    upper: Array  # (n_var,)
    kinds: Array  # (n_var,) each one's `Kind`
    strayed: Array | float = 0.0  # (n_var,) how far evaluated points lie from the lower bound

    @classmethod
    def around(cls, X: Array, settings: Settings, kinds: Array) -> "UnitBox":
        """Return the problem's box, with missing bounds put half a range beyond the points."""
        low, high = X.min(axis=0), X.max(axis=0)
        margin = np.where(high > low, 0.5 * (high - low), np.maximum(np.abs(low), 1.0))
        margin = np.where(kinds, np.ceil(margin), margin)
        lower = np.where(np.isfinite(settings.lower), settings.lower, low - margin)
        upper = np.where(np.isfinite(settings.upper), settings.upper, high + margin)
        return cls(lower, upper, kinds, np.maximum(high - lower, lower - low))

    @cached_property
    def _span(self) -> Array:
        return np.where(self.upper > self.lower, self.upper - self.lower, self.strayed)

    @cached_property
    def variable(self) -> Array:
        """The variable that each column belongs to."""
        columns = np.where(self.kinds == Kind.CHOICE, self.upper - self.lower + 1, 1)
        return np.repeat(np.arange(len(columns)), columns.astype(int) * (self._span > 0))

    def columns(self, *kinds: Kind) -> Array:
        """Return which columns belong to variables of these kinds that can move."""
        return (np.isin(self.kinds, kinds) & (self.upper > self.lower))[self.variable]

    @property
    def offset(self) -> Array:
        """How far below the unit box each variable's zero lies, for powers and logarithms."""
        distance = self.lower[self.variable] / self._span[self.variable]
        return np.where(distance > 0, np.clip(distance, *_OFFSETS), _PLAIN_OFFSET)

    def to_unit(self, X: Array) -> Array:
        """Return the coordinates of some designs, also of those outside the box."""
        j, shifted = self.variable, (X - self.lower)[:, self.variable]
        option = np.arange(len(j)) - np.searchsorted(j, j)
        U = np.where(self.columns(Kind.CHOICE), shifted == option, shifted / self._span[j])
        return np.ascontiguousarray(U)

    def from_unit(self, U: Array) -> Array:
        """Return the nearest valid designs. Those on a face lie exactly on their bound."""
        X, j = np.tile(self.lower.astype(float), (len(U), 1)), self.variable
        X[:, j] = (1 - U) * self.lower[j] + U * self.upper[j]
        for choice in np.unique(j[self.columns(Kind.CHOICE)]):
            X[:, choice] = self.lower[choice] + U[:, j == choice].argmax(axis=1)
        return np.clip(np.where(self.kinds, np.rint(X), X), self.lower, self.upper)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return designs drawn uniformly, with the same chance for each whole number."""
        whole = self.kinds != Kind.REAL
        X = self.lower + rng.random((count, len(self.lower))) * (self.upper - self.lower + whole)
        return np.minimum(np.where(whole, np.floor(X), X), self.upper)


def distinct(U: Array, resolution: float = RESOLUTION) -> Array:
    """Return the first row in each cell of a fine grid, in their order."""
    # The odd shift keeps round numbers, and their probes, away from the cells' walls.
    cells = np.ascontiguousarray(np.floor(U / resolution + 0.37).astype(np.int64))
    keys = cells.view(np.dtype((np.void, cells.itemsize * U.shape[1]))).ravel()
    return np.sort(np.unique(keys, return_index=True)[1])


def graded(U: Array, front: Array, count: int, newest: int) -> Array:
    """Return up to `count` rows: the `newest` last ones, and others, densest near the front."""
    if len(U) <= count:
        return np.arange(len(U))
    weight = 1 / (cdist(U, front).min(axis=1) + _NEAR * np.sqrt(U.shape[1]))
    picks = list(range(len(U) - max(min(newest, count // 3), 1), len(U)))
    gap = cdist(U, U[picks]).min(axis=1) * weight
    more = farthest_first(gap, lambda i: cdist(U[[i]], U)[0] * weight, count - len(picks))
    return np.sort(np.append(picks, more))
