"""A pymoo `Repair` as a function of points, whose results are finite and inside the bounds."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair

from pymoo_vmm.arrays import Array
from pymoo_vmm.trials.space import Space

# A repaired point may pass a bound by rounding: by this share of the bound's size.
_ROUNDING = 1e-14
# So many bisections leave an error of 1e-12, which differences of the repair can bear.
_BISECTIONS = 40
# So many points are tried for one that the repair can handle.
_ANCHORS = 100


@dataclass
class Repairing:
    """Applies the repair. Where it fails, as x / sum(x) does at 0, it gets a point nearby.

    It fails where its result is not finite or leaves the bounds. Clipping would undo the repair.
    """

    problem: Problem
    repair: Repair
    space: Space

    def __call__(self, X: Array) -> Array:
        repaired = self._apply(X)
        if (failed := ~self._is_valid(repaired)).any():
            repaired[failed] = self._nearby(X[failed], repaired[failed])
        return self.space.clip(repaired)

    def _apply(self, X: Array) -> Array:
        # The same numbers each time, so that a random repair leaves the problem a function.
        rng = np.random.default_rng(0)
        pop = Population.new(X=self.space.decode(self.space.rounded(X).copy()))
        with np.errstate(divide="ignore", invalid="ignore"):
            pop = self.repair(self.problem, pop, random_state=rng)
        repaired = self.space.rounded(self.space.encode([point.X for point in pop]))
        if repaired.shape != X.shape:
            raise ValueError(f"repair turned points of shape {X.shape} into {repaired.shape}.")
        return repaired

    def _is_valid(self, X: Array) -> Array:
        inside = np.isclose(X, self.space.clip(X), rtol=_ROUNDING, atol=_ROUNDING)
        return np.asarray((inside & np.isfinite(X)).all(axis=1))

    @cached_property
    def _anchor(self) -> Array:
        """A point whose repair is valid, the middle of the box if possible: (1, n), or (0, n)."""
        lower, upper = self.space.lower, self.space.upper
        low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - 1)
        high = np.where(np.isfinite(upper), upper, np.maximum(low, 0) + 1)
        scattered = np.random.default_rng(0).uniform(low, high, (_ANCHORS, len(low)))
        X = np.vstack([(low + high) / 2, scattered])
        return X[self._is_valid(self._apply(X))][:1]

    def _nearby(self, X: Array, failed: Array) -> Array:
        """Return the repairs of points on the way to the anchor, just where they become valid."""
        if not len(self._anchor):
            warnings.warn(
                "The repair gives points that are not finite or lie outside the bounds. They are "
                "clipped, so it may not hold in the result. Make it keep to xl and xu.",
                stacklevel=2,
            )
            return np.where(np.isfinite(failed), failed, X)
        bad, good = X, np.repeat(self._anchor, len(X), axis=0)
        best = self._apply(good)
        for _ in range(_BISECTIONS):
            middle = (bad + good) / 2
            valid = self._is_valid(repaired := self._apply(middle))[:, None]
            bad, good = np.where(valid, bad, middle), np.where(valid, middle, good)
            best = np.where(valid, repaired, best)
        return best
