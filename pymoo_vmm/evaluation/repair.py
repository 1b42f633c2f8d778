"""A repair as part of the problem: f(repair(x)), and the chain rule through it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.outputs import CHUNK_ELEMENTS, DOUBLE
from pymoo_vmm.trials.space import Space

# As a share of each range: the cube root of the rounding, which is best for central differences.
_STEP = 6e-6
# A side that moves the point this many times as far as the other, and as the step, met a jump.
_JUMP = 30.0
# So did a lone side that moves it by a hundredth of the range.
_LONE_JUMP = 0.01 / _STEP
# A step spans at least this many roundings of x.
_LEAST_ROUNDINGS = 1e3


@dataclass
class Repair:
    """The user's map from points to points. Its differences cost no evaluation of the problem."""

    function: Callable[[Array], Array]
    box: Space

    def __call__(self, X: Array) -> Array:
        """Return the repaired points, and leave X as it is."""
        return self.function(X.copy())

    def chain(self, X: Array, repaired: Array, jacobian: Array) -> Array:
        """Turn Jacobians of f at `repaired` into those of f(repair(x)) at X."""
        free = np.flatnonzero(self.box.free)
        jacobian = np.where(self.box.free, jacobian, 0.0)
        point, variable = np.repeat(np.arange(len(X)), len(free)), np.tile(free, len(X))
        chained = np.zeros_like(jacobian)
        size = max(1, CHUNK_ELEMENTS // jacobian[0].size)
        for start in range(0, len(point), size):
            k, j = point[start : start + size], variable[start : start + size]
            columns = self._columns(X[k], repaired[k], j)[:, None]
            with np.errstate(all="ignore"):
                # An infinite slope must not spread to the variables that do not move its own.
                terms = np.where(columns == 0, 0.0, jacobian[k] * columns)
                chained[k, :, j] = terms.sum(axis=2)
        return chained

    def _columns(self, X: Array, repaired: Array, variable: Array) -> Array:
        """Return the derivative of the repair in one variable for each point."""
        at, box = (np.arange(len(X)), variable), self.box
        step = np.maximum(_STEP * box.length[variable], _LEAST_ROUNDINGS * DOUBLE * np.abs(X[at]))
        moves, offsets = [], []
        for sign in (1.0, -1.0):
            probes = X.copy()
            probes[at] += sign * step
            probes = box.clip(probes)
            moves.append(sign * (self(probes) - repaired))
            offsets.append(sign * (probes[at] - X[at]))
        move, offset = np.array(moves), np.array(offsets)
        with np.errstate(all="ignore"):
            rate = np.abs(move / box.scale).max(axis=2) / (offset / box.scale[variable])
            # A side that a bound cut off has the rate NaN, and counts as 1.
            smooth = rate <= _JUMP * np.fmax(rate[::-1], 1.0)
            # A lone side has nothing to be compared with, so only a very high rate is a jump.
            smooth |= np.isnan(rate[::-1]) & (rate < _LONE_JUMP)
            span = np.where(smooth, offset, 0.0).sum(axis=0)[:, None]
            total = np.where(smooth[..., None], move, 0.0).sum(axis=0)
            return np.where(span > 0, total / span, 0.0)
