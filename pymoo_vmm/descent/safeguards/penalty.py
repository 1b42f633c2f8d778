"""An exact penalty on the largest violation, with steering (Byrd, Nocedal and Waltz, 2008).

The multipliers may sum to at most `bound` times the objectives' slope. Where that binds, the step
is *elastic*: it lowers a penalty function, and need not meet the linearised constraints. The bound
starts low, which keeps the Lagrangian steady, and rises while steps gain too little feasibility.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.model import Direction
from pymoo_vmm.descent.qp import BINDING, MANY_ROWS
from pymoo_vmm.descent.settings import Settings

# Rows are scaled alike, so multipliers beyond the first are rare, and beyond the last degenerate.
FIRST_BOUND, LAST_BOUND = 10.0, 1e5
_RISE = 100.0
# Along a chain of p constraints the multipliers add up, and their sum grows like p^1.5. With many
# rows the bounds grow likewise, from this p.
_SHORT_CHAIN = 4
# An elastic step should leave at most this share of the linearised violation.
_MOST_LEFT = 0.9
# The merit function weighs a violation by at least this share of the objectives' slope.
_LEAST_WEIGHT = 0.01
# A violation that the model can lower by less than this share is at a local minimum.
_STATIONARY = 1e-3
# So many steps there end a start, which leaves it time to slide off a saddle.
_MOST_INFEASIBLE = 8


@dataclass
class PenaltyState(Batch):
    """What a start pays for violating constraints."""

    bound: Array  # (K,) on the sum of the multipliers, per slope of the objectives
    weight: Array  # (K,) of the violation in the merit function
    elastic: Array  # (K,) whether the bound binds
    n_infeasible: Array  # (K,) elastic steps at a local minimum of the violation

    @classmethod
    def initial(cls, count: int) -> Self:
        """Return the state at a start."""
        elastic, n_infeasible = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
        return cls(np.full(count, FIRST_BOUND), np.zeros(count), elastic, n_infeasible)


def cap(penalty: PenaltyState, level: Array, settings: Settings) -> Array:
    """Return the most that the multipliers may sum to."""
    count = settings.n_ieq + settings.n_eq
    return penalty.bound * level * ((count / _SHORT_CHAIN) ** 1.5 if count >= MANY_ROWS else 1.0)


def update(penalty: PenaltyState, multipliers: Array, cap: Array, level: Array) -> None:
    """Set `elastic`, and the weight, which must exceed the multipliers and falls only slowly."""
    total = multipliers.sum(axis=1)
    penalty.elastic = total >= BINDING * cap
    wanted = np.where(penalty.elastic, total, 2 * total)
    penalty.weight = np.maximum(wanted, np.sqrt(wanted * penalty.weight)) + _LEAST_WEIGHT * level


def is_restoring(penalty: PenaltyState) -> Array:
    """Return where a raised penalty rules the Lagrangian."""
    return penalty.elastic & (penalty.bound > FIRST_BOUND)


def steer(penalty: PenaltyState, direction: Direction, n_obj: int) -> tuple[Array, Array]:
    """Raise the bound where the step would leave most of the violation.

    Return where, and the factor by which the Lagrangian's curvature grows with it.
    """
    before = direction.offsets[:, n_obj:].max(axis=1, initial=0.0)
    after = (direction.offsets + direction.slope)[:, n_obj:].max(axis=1, initial=0.0)
    raised = penalty.elastic & (penalty.bound < LAST_BOUND) & (after > _MOST_LEFT * before)
    penalty.bound = np.where(raised, _RISE * penalty.bound, penalty.bound)
    return raised, np.where(raised & (after <= before), _RISE, 1.0)


def gives_up(penalty: PenaltyState, offsets: Array, theta: Array, n_obj: int) -> Array:
    """Count the steps at a local minimum of the violation, and return where they are enough."""
    violation = offsets[:, n_obj:].max(axis=1, initial=0.0)
    stuck = penalty.elastic & (penalty.bound >= LAST_BOUND) & (-theta < _STATIONARY * violation)
    penalty.n_infeasible = (penalty.n_infeasible + stuck) * penalty.elastic
    return stuck & (penalty.n_infeasible >= _MOST_INFEASIBLE)
