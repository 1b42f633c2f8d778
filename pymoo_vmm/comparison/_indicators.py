"""IGD, IGD+ and hypervolume, on objectives scaled by the reference front."""

from functools import partial

import numpy as np
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.selection import hypervolume

INDICATORS = {"igd": "IGD", "igd_plus": "IGD+", "hv": "hypervolume"}
CORNER = 1.1
_MOST_EXACT = 5  # objectives; the time for an exact hypervolume grows exponentially


class Scorer:
    """Scores sets of points against one front. `found` holds the points of all the runs."""

    def __init__(self, front: Array, found: Array) -> None:
        self.exact = front.shape[1] <= _MOST_EXACT
        if not len(front):  # no run found a point, so there is none to score either
            return
        self._ideal, span = front.min(axis=0), np.ptp(front, axis=0)
        # Where the front has no extent beyond rounding, the runs give the scale.
        noise = 4 * np.finfo(float).eps * np.abs(front).max(axis=0)
        wider = np.ptp(np.vstack([front, found]), axis=0)
        self._span = np.select([span > noise, wider > noise], [span, wider], 1.0)
        unit = (front - self._ideal) / self._span
        corner = np.full(len(span), CORNER)
        hv = partial(hypervolume, corner=corner, exact=self.exact)
        self._indicators = {"igd": IGD(unit), "igd_plus": IGDPlus(unit), "hv": hv}

    def __call__(self, indicator: str, F: Array) -> float:
        """Return an indicator's value. An empty set has the worst there is."""
        if not len(F):
            return 0.0 if indicator == "hv" else np.inf
        return float(self._indicators[indicator]((F - self._ideal) / self._span))
