"""What goes into a descent, and what comes out.

In all shapes K counts starts, n variables, m objectives, and R the values F, G and H together.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.metrics import MetricArrays
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.status import LIVE


@dataclass
class Points(Batch):
    """What is known of every point, in the user's units."""

    start: Array  # (K,) the id of the descent that led here
    X: Array  # (K, n)
    values: Array  # (K, R) F, then G, then H
    theta: Array  # (K,) the subproblem's optimal value, at most 0; NaN without a Jacobian
    weights: Array  # (K, R) of F, G and H in the Lagrangian, up to a common factor
    n_steps: Array  # (K,) accepted steps, and null steps along a kink
    n_trials: Array  # (K,) points tried after the first
    status: Array  # (K,) a code of `status`

    @classmethod
    def at(cls, start: Array, X: Array, values: Array) -> Self:
        """Return points of which nothing is known but their values."""
        count = len(X)
        theta, weights = np.full(count, np.nan), np.full(values.shape, np.nan)
        n_steps, n_trials = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
        return cls(start, X, values, theta, weights, n_steps, n_trials, np.full(count, LIVE))


@dataclass
class Scalarization(Batch):
    """A descent minimises the largest entry of `weights @ (F − reference)`.

    Diagonal weights give a Chebyshev function, other entries add a share of one objective to
    another, and equal rows make a weighted sum.
    """

    weights: Array  # (K, m, m) per unit of F
    reference: Array  # (K, m) the reference point, in the units of F
    zone: Array  # (K,) entries this close to the largest all descend; inf is common descent


@dataclass
class WarmStart(Batch):
    """The curvature that a finished descent hands to a neighbour."""

    scale: Array  # (K,) the inverse-Hessian scale for the Lagrangian of `Points.weights`, or NaN
    metric: MetricArrays  # the metric's own arrays; empty where they are too large to keep
    unit: Array = field(default_factory=lambda: np.zeros(0))  # (K, n) or (K, 0); see `units.of`
    # (K, R) or (K, 0): the curvature of each function whose kink it ended on, or else 0
    kinks: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if self.unit.ndim == 1:
            self.unit = np.zeros((len(self.scale), 0))
        if self.kinks.ndim == 1:
            self.kinks = np.zeros((len(self.scale), 0))

    @classmethod
    def blank(cls, count: int, settings: Settings) -> Self:
        """Return warm starts that know nothing, and can be joined with any others."""
        n = len(settings.lower)
        metric = settings.metric.initial(count, n) if settings.shares_metric else {}
        return cls(np.full(count, np.nan), metric)


@dataclass
class FrontFacts(Batch):
    """What the front found so far tells a descent that begins on it."""

    extent: Array  # (K, m) the range of each objective
    farthest: Array  # (K, n) the largest |x|; read only if `Settings.loose`


@dataclass
class Starts(Batch):
    """Where descents begin, and what they minimise."""

    X: Array  # (K, n)
    ids: Array  # (K,) distinct integers, which come back as `Points.start`
    scalarization: Scalarization | None = None  # None: common descent, each slope scaled to 1
    warm: WarmStart | None = None
    front: FrontFacts | None = None
    variation: Array | None = None  # (K, m) of each objective over the box; None: the extent

    @classmethod
    def at(cls, X: Array) -> Self:
        """Return independent starts, numbered from 0."""
        return cls(X, np.arange(len(X)))


@dataclass
class Outcome(Batch):
    """Finished descents."""

    points: Points
    warm: WarmStart
    flat: Array  # (K, m) whether an objective had no slope at the start
    nearby: Array  # (K, m) how much each objective would vary over one unit from here, or inf

    @classmethod
    def of(cls, points: Points, warm: WarmStart, n_obj: int) -> Self:
        """Return the outcome for points whose gradients are unknown."""
        shape = (len(points), n_obj)
        return cls(points, warm, np.zeros(shape, dtype=bool), np.full(shape, np.inf))


@dataclass
class Running(Batch):
    """What the state of every method has."""

    points: Points
    trial: Array  # (K, n) the points to evaluate next
