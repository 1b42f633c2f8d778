"""What all starts of a run share: the method's parameters and the problem's dimensions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.metrics import Metric

# pymoo counts |H| up to this as feasible.
EQUALITY_TOLERANCE = 1e-4
# A wider box than this may say nothing of the problem's scale.
LOOSE = 1e4


@dataclass
class Settings:
    """The rules of a descent. A row of values holds F, then G, then H."""

    lower: Array
    upper: Array
    n_obj: int
    n_ieq: int
    n_eq: int
    metric: Metric
    line_search: str = "aggregated"
    dual: str = "exact"
    sigma: float = 0.1
    gamma: float = 0.5
    eps: float = 1e-8
    max_iter: int = 500
    as_printed: bool = False
    precision: float = float(np.finfo(float).eps)

    @property
    def constrained(self) -> bool:
        """Whether the problem has G or H."""
        return self.n_ieq + self.n_eq > 0

    @cached_property
    def open_ended(self) -> Array:
        """Which variables lack a bound."""
        return ~np.isfinite(self.upper - self.lower)

    @cached_property
    def width(self) -> Array:
        """The unit of each variable: the width of its box, or 1 if that is zero or infinite."""
        width = self.upper - self.lower
        return np.where(self.open_ended | (width == 0), 1.0, width)

    @cached_property
    def loose(self) -> bool:
        """Whether any variable may need a unit other than its width."""
        return bool((self.upper - self.lower > LOOSE).any())

    def violation(self, values: Array) -> Array:
        """Return pymoo's constraint violation of each row of values: 0 means feasible."""
        G = values[:, self.n_obj : self.n_obj + self.n_ieq]
        H = np.abs(values[:, self.n_obj + self.n_ieq :]) - EQUALITY_TOLERANCE
        return np.maximum(G, 0).sum(axis=1) + np.maximum(H, 0).sum(axis=1)

    def usable(self, values: Array) -> Array:
        """Return which rows of values are finite and feasible."""
        return np.isfinite(values).all(axis=1) & (self.violation(values) == 0)
