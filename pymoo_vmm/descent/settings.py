"""What all starts of a run share: the method's parameters and the problem's dimensions."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.metrics import Metric, ScaledBFGS, numbers_per_start

# By default, pymoo counts |H| up to this as feasible.
EQUALITY_TOLERANCE = 1e-4
# A wider box than this may say nothing of the problem's scale.
LOOSE = 1e4
# A divisor below this counts as zero: its reciprocal is about to overflow.
TINY = 1e-300
# A finished start keeps a metric of up to this many numbers, for its neighbours to inherit.
_LARGEST_SHARED = 50_000


@dataclass
class Settings:
    """The parameters of a descent. A row of values holds F, then G, then H."""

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
    ieq_tolerance: float = 0.0
    eq_tolerance: float = EQUALITY_TOLERANCE
    # The rows of G that are h and -h. They have the tolerance of an equality.
    paired: Array | bool = False

    @property
    def ieq_tolerances(self) -> Array:
        """How far each row of G may exceed 0."""
        return np.where(self.paired, self.eq_tolerance, self.ieq_tolerance)

    @property
    def n_values(self) -> int:
        """The length of a row of values."""
        return self.n_obj + self.n_ieq + self.n_eq

    @property
    def monotone(self) -> bool:
        """Whether the line search is the classical one, which lets no objective rise."""
        return self.line_search == "armijo"

    @property
    def rounding(self) -> float:
        """The relative error of a value that took a few operations to compute."""
        return 4 * self.precision

    @property
    def tolerance(self) -> float:
        """The largest residual of a critical point, if its Jacobian is exact."""
        # Constraints hold objectives where they are steep, so the same share of a slope is more.
        return (0.1 if self.constrained else 0.5) * math.sqrt(self.eps)

    @cached_property
    def shares_metric(self) -> bool:
        """Whether a warm start holds the whole metric."""
        small = numbers_per_start(self.metric, len(self.lower)) <= _LARGEST_SHARED
        # With many constraints, the steps that it saves are dear, and Jacobians are larger.
        return small or isinstance(self.metric, ScaledBFGS)

    @cached_property
    def n_free(self) -> int:
        """How many variables can move."""
        return int(np.sum(self.upper > self.lower))

    @cached_property
    def unbounded(self) -> bool:
        """Whether any variable lacks a bound."""
        return bool(self.open_ended.any())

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

    def inequalities(self, values: Array) -> Array:
        """Return G among rows of values, or its gradients among Jacobians."""
        return values[:, self.ieq_rows]

    @property
    def ieq_rows(self) -> slice:
        """The columns of G in a row of values."""
        return slice(self.n_obj, self.n_obj + self.n_ieq)

    def contains(self, X: Array) -> Array:
        """Return which rows lie within the bounds."""
        return np.asarray(((self.lower <= X) & (self.upper >= X)).all(axis=1))

    def inside(self, X: Array) -> Array:
        """Return which variables are on neither bound."""
        return (self.lower < X) & (self.upper > X)

    def beside(self, X: Array, step: Array) -> Array:
        """Return X with each variable moved by so much toward its farther bound."""
        step = np.where(self.upper - X >= X - self.lower, step, -step)
        return np.clip(X + step, self.lower, self.upper)

    def violation(self, values: Array) -> Array:
        """Return pymoo's constraint violation of each row of values: 0 means feasible."""
        G = values[:, self.ieq_rows] - self.ieq_tolerances
        H = np.abs(values[:, self.n_obj + self.n_ieq :]) - self.eq_tolerance
        return np.maximum(G, 0).sum(axis=1) + np.maximum(H, 0).sum(axis=1)

    def usable(self, values: Array) -> Array:
        """Return which rows of values are finite and feasible."""
        return np.isfinite(values).all(axis=1) & (self.violation(values) == 0)
