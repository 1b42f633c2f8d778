"""The normalised objective space of a front, and the points that are fit to define it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.selection import blocks, non_dominated

# Sums of many terms round by some multiple of their last digit.
_LAST_DIGITS = 64
# A range below this share of an objective's variation over the box is left of larger terms.
CANCELLATION = 1e-15
# A range is measured on this share of the points, so that a few outliers cannot stretch it.
_BULK = 0.8
# Quartiles that differ by this factor belong to an objective that fades away over the box.
_FADING = 1e4
# A level with nothing down to this share of it is a penalty for failure.
_PENALTY_GAP = 1e-7
# Comparing so many pairs of points takes less time than sorting them.
_FEW_PAIRS = 10_000


@dataclass
class Frame:
    """Maps objectives so that a front spans [0, 1] in each.

    Attributes:
        ideal: (m,) The least value of each objective.
        extent: (m,) Its range on the front, or its typical variation if that range is rounding.
        is_point: Whether every range is rounding.
    """

    ideal: Array
    extent: Array
    is_point: bool = False

    @classmethod
    def of(cls, F: Array, typical: Array, precision: float, noise: Array | float = 0.0) -> Self:
        """Return the frame of some points. A range up to `noise` is rounding too."""
        ideal = F.min(axis=0)
        extent = F.max(axis=0) - ideal
        real = extent > rounding(F, precision) + noise
        return cls(ideal, np.where(real, extent, typical), not real.any())

    def normalised(self, values: Array) -> Array:
        """Return the objectives among some rows of values, normalised."""
        return (values[:, : len(self.ideal)] - self.ideal) / self.extent

    def raw(self, P: Array) -> Array:
        """Undo `normalised`."""
        return self.ideal + P * self.extent


def rounding(F: Array, precision: float) -> Array:
    """Return by how much each objective may differ between points that are the same."""
    # Where the last digit is that of float32, the problem's own sums are no longer than ours.
    digits = _LAST_DIGITS if precision < np.finfo(np.float32).eps else 8
    return digits * precision * np.abs(F).max(axis=0)


def bulk_normalised(F: Array, typical: Array) -> Array:
    """Return objectives scaled so that most of the points lie in [0, 1]."""
    rise = F - F.min(axis=0)
    rank = int(np.ceil(_BULK * (len(F) - 1)))
    bulk = np.partition(rise, rank, axis=0)[rank]
    return rise / np.where(bulk > np.finfo(float).eps * typical, bulk, typical)


def augmented(P: Array, share: float) -> Array:
    """Return normalised objectives, each with a share of all the others."""
    return P + share * P.sum(axis=1, keepdims=True)


def properly_efficient(P: Array, trade_off: float, new: Array | None = None) -> Array:
    """Return the rows that gain at least `trade_off` for each unit that they lose to another.

    The others are weakly optimal at best, and would stretch the ranges (Geoffrion, 1968).
    """
    return non_dominated(augmented(P, trade_off), new)


def variation_of_sample(F: Array) -> Array:
    """Return how much each objective varies among scattered points, penalties left out."""
    rise = F - F.min(axis=0)
    low, middle, high = np.quantile(rise, [0.25, 0.5, 0.75], axis=0)
    fading = ((high > _FADING * middle) & (middle > _FADING * low)) | (middle == 0)
    typical = np.where(fading, rise.max(axis=0), middle)
    below = np.where(rise < 0.1 * typical, rise, 0.0).max(axis=0)
    return np.where((below > 0) & (below < _PENALTY_GAP * typical), below, typical)


def additive_epsilon(P: Array, Q: Array) -> Array:
    """Return by how much each row of P (rows) is worse than each of Q, in its worst objective.

    This is the additive ε-indicator (Zitzler, Thiele, Laumanns, Fonseca and Grunert, 2003).
    """
    worst = P[:, 0, None] - Q[:, 0]
    for own, other in zip(P.T[1:], Q.T[1:], strict=True):
        np.maximum(worst, own[:, None] - other, out=worst)
    return worst


def epsilon_ahead(P: Array, front: Array) -> Array:
    """Return how far each row of P is ahead of a front; behind it, the number is negative."""
    on_curve = P.shape[1] == 2 and len(P) * len(front) > _FEW_PAIRS
    if not (on_curve and np.isfinite(front).all()):
        negated = np.asfortranarray(-front)
        tables = (additive_epsilon(part, negated) for part in blocks(-P, len(front)))
        return np.concatenate([table.min(axis=1, initial=np.inf) for table in tables])
    # Along a sorted curve one shortfall rises and the other falls, so the least is where they meet.
    first, second = front[front[:, 0].argsort()].T
    second = np.minimum.accumulate(second)
    meeting = np.searchsorted(first - second, P[:, 0] - P[:, 1])
    rows = np.clip([meeting - 1, meeting], 0, len(front) - 1)
    return np.maximum(first[rows] - P[:, 0], second[rows] - P[:, 1]).min(axis=0)


def across(P: Array) -> Array:
    """Project along (1, …, 1), the line on which a descent to a target meets the front."""
    return P - P.mean(axis=-1, keepdims=True)
