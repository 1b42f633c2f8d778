"""Choose finite-difference steps from the rounding and the curvature that were seen.

Lengths are in units of each variable's scale. With rounding δ and curvature c, a forward difference
errs by about 2δ/h + ch/2, and a central one by δ/h + c′h²/6.
"""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.survey import REACH, ROUNDINGS, SHORT, TREND, Survey
from pymoo_vmm.outputs import DOUBLE

# Forward differences are used while their relative error stays below this.
ACCURACY = 1e-5
# Limits of a step: rounding hides a shorter one, and a longer one no longer gives a local slope.
_SHORTEST, _LONGEST = 1e-14, 0.05
# Steps where no slope was seen: long enough to show one under a large offset, and in float32.
_BLIND_DOUBLE, _BLIND_SINGLE = 1e-3, 5e-3
# Constraints end near 0 by cancellation, and keep the rounding of their terms. Objectives may
# really become small, so theirs may fall to this share.
_OBJECTIVE_FLOOR = 1e-8


@dataclass
class StepRule:
    """For each row: a floor under its rounding, and its typical size, slope and curvature."""

    floor: Array
    size: Array
    slope: Array
    curvature: Array
    precision: float
    central: bool

    @classmethod
    def measure(cls, survey: Survey, n_obj: int, n_free: int, precision: float) -> "StepRule":
        """Measure the problem along the survey's directions."""
        noise = survey.noise()
        step = REACH / 10 if precision == DOUBLE else REACH
        slopes, gaps = survey.differences(step)
        size = _typical(survey.known)
        # A variable that is rounded on its way, as in an input file, shows no slope up close.
        local = survey.differences(SHORT)[0]
        rounding = ROUNDINGS * (precision * size + noise) / SHORT
        if (np.median(np.abs(slopes - local), axis=0) > TREND * _typical(slopes) + rounding).any():
            noise = np.maximum(noise, survey.staircase(local, rounding)[1])
        slope = _typical(slopes) / np.sqrt(max(n_free, 1))
        curvature = np.maximum(_typical(2 * gaps / step) / max(n_free, 1), slope)
        share = np.where(np.arange(len(size)) < n_obj, _OBJECTIVE_FLOOR, 1.0)
        hidden = np.where(noise > ROUNDINGS * precision * size, 2 * noise, 0.0)
        floor = np.maximum(hidden, share * precision * (size + slope))
        rule = cls(floor, size, slope, curvature, precision, central=False)
        error = 2 * np.sqrt(rule.rounding(size) * curvature)
        rule.central = bool(np.any((error > ACCURACY * slope) & (slope > 0)) or not slope.any())
        return rule

    @classmethod
    def assume(cls, n_rows: int, precision: float) -> "StepRule":
        """Return a cautious rule for a problem that cannot be measured."""
        zero = np.zeros(n_rows)
        return cls(zero, zero, zero, zero, precision, central=True)

    def rounding(self, values: Array) -> Array:
        """Return the absolute error of values."""
        return np.maximum(self.floor, self.precision * np.abs(values))

    def steps(self, count: int, values: Array | None) -> Array:
        """Return one step a point, the one with the least sum of relative errors over the rows."""
        used = self.slope > 0
        if not used.any():
            return np.full(count, _BLIND_DOUBLE if self.precision == DOUBLE else _BLIND_SINGLE)
        # Where a row is larger than it was in the survey, its slope is taken to have grown too.
        sizes = self.size if values is None else np.fmin(np.abs(values), self.size)
        rounding = np.broadcast_to(self.rounding(sizes), (count, len(used)))
        rounding = (rounding[:, used] / self.slope[used]).sum(axis=1)
        bend = self.curvature[used] / self.slope[used]
        if self.central:
            best = np.cbrt(3 * rounding / (bend**2).sum())
        else:
            best = 2 * np.sqrt(rounding / bend.sum())
        return np.clip(best, _SHORTEST, _LONGEST)


def _typical(samples: Array) -> Array:
    """The root mean square of the finite entries in each column."""
    finite = np.isfinite(samples)
    return np.hypot.reduce(np.where(finite, samples, 0.0)) / np.sqrt(np.maximum(finite.sum(0), 1))
