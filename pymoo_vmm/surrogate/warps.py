"""Monotone changes of scale that make engineering responses nearly linear."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from pymoo_vmm.arrays import Array

# The poles of the logarithms that are tried lie so many spreads beyond the values.
_POLES = np.geomspace(0.01, 10.0, 13)
# The linear zones of the two-sided logarithms that are tried, in spreads.
_ZONES = np.array([0.3, 1.0, 3.0])
# So wide a zone makes the arcsinh a line, and so narrow a one a logarithm.
_LINEAR, _LOGARITHMIC = 1e5, 1e-3
# A prediction beyond this would overflow, and means nothing anyway.
_LARGEST_LEVEL = 40.0


def box_cox(U: Array, offset: Array, power: Array) -> tuple[Array, Array]:
    """Map the unit box onto itself like (U + offset) ** power; return the image and its slope.

    Outside the box the map goes on along its tangent.
    """
    inside = U.clip(0.0, 1.0)
    log, top = np.log1p(inside / offset), np.log1p(1 / offset)
    whole = top * exprel(power * top)
    slope = np.exp(power * log) / ((inside + offset) * whole)
    return log * exprel(power * log) / whole + slope * (U - inside), slope


@dataclass(frozen=True)
class OutputWarp:
    """The map from values y to levels (arcsinh((y − centre) / zone) − mean) / deviation."""

    centre: float
    zone: float
    mean: float
    deviation: float

    def levels(self, y: Array) -> Array:
        """Return the levels of some values."""
        return (np.arcsinh((y - self.centre) / self.zone) - self.mean) / self.deviation

    def values(self, levels: Array) -> Array:
        """Return the values at some levels."""
        return self.centre + self.zone * np.sinh(self._argument(levels))

    def derivatives(self, levels: Array) -> Array:
        """Return the derivative of `values`."""
        return self.zone * self.deviation * np.cosh(self._argument(levels))

    def _argument(self, levels: Array) -> Array:
        return (self.mean + self.deviation * levels).clip(-_LARGEST_LEVEL, _LARGEST_LEVEL)


IDENTITY = OutputWarp(0.0, _LINEAR, 0.0, 1 / _LINEAR)


class WarpFamily:
    """The warps that are tried on values y.

    They are the identity, logarithms with a pole on either side, and two-sided logarithms.
    No pole lies between `lowest` and the values.
    """

    def __init__(self, y: Array, lowest: float = np.inf) -> None:
        low, middle, high = min(y.min(), lowest), np.median(y), y.max()
        whole = (high - low) or 1.0
        below, above = ((middle - low) or whole) * _POLES, ((high - middle) or whole) * _POLES[::2]
        typical = np.median(np.abs(y - middle)) or whole
        centre = np.concatenate([[middle], low - below, high + above, np.full(len(_ZONES), middle)])
        zone = np.concatenate(
            [[_LINEAR * whole], _LOGARITHMIC * below, _LOGARITHMIC * above, typical * _ZONES]
        )
        shifted = y[:, None] - centre
        raw = np.arcsinh(shifted / zone)
        mean, deviation = raw.mean(axis=0), raw.std(axis=0)
        deviation[deviation == 0] = 1 / _LINEAR
        self._parameters = np.column_stack([centre, zone, mean, deviation])
        self._levels = (raw - mean) / deviation
        self._log_jacobian = np.log(np.hypot(shifted, zone) * deviation).sum(axis=0)

    def likeliest(self, whiten: Array) -> tuple[OutputWarp, Array, float]:
        """Return the best warp under the inverse Cholesky factor of a correlation matrix.

        Its whitened levels and the negative log likelihood of y, up to a constant, come with it.
        """
        white = whiten @ self._levels
        variance = np.square(white).mean(axis=0) + np.finfo(float).tiny
        misfit = 0.5 * len(white) * np.log(variance) + self._log_jacobian
        best = misfit.argmin()
        value = float(misfit[best] - np.log(whiten.diagonal()).sum())
        return OutputWarp(*self._parameters[best].tolist()), white[:, best], value
