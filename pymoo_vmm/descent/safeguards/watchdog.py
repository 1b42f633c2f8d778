"""The watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

The aggregated line search lets the merit function rise. A start may take a few such steps without
progress, and then its search is monotone. Progress can recur endlessly only if the start converges,
which closes the gap that the paper leaves open for Algorithm 3.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.model import RowMap, merit, rows
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points

# Relaxed steps without progress: enough to round a bend of a curved valley.
RELAXED_STEPS = 6
# For so many steps, a point that the Lagrangians of both ends prefer is progress too.
_LENIENT_STEPS = 300
# For so many steps the reference may follow a start that has left for another part of the front.
_ROAMING_STEPS = 60


@dataclass
class WatchdogState(Batch):
    """The point that progress is measured against."""

    steps_left: Array  # (K,) relaxed steps; the search is monotone from 0 down
    values: Array  # (K, R) at the reference point
    weights: Array  # (K, R) of the Lagrangian there
    least_theta: Array  # (K,) the record of |θ|

    @classmethod
    def at(cls, values: Array) -> Self:
        """Return the state at a start."""
        count = len(values)
        steps = np.full(count, RELAXED_STEPS)
        return cls(steps, values.copy(), np.zeros(values.shape), np.full(count, np.inf))


def update(
    state: WatchdogState,
    points: Points,
    model: RowMap,
    offsets: Array,
    penalty: Array,
    settings: Settings,
) -> None:
    """Count a step, or renew the count where the merit beat the reference or |θ| halved."""
    m, lost = settings.n_obj, state.values - points.values
    back = rows(model, lost, settings)
    common = (offsets[:, :m] == 0).all(axis=1)
    back[common, :m] = back[common, :m].min(axis=1, keepdims=True)
    better = merit(offsets + back, penalty, settings) > merit(offsets, penalty, settings)
    preferred = (dot(points.weights, lost) > 0) & (dot(state.weights, lost) > 0)
    better |= preferred & (points.n_steps < _LENIENT_STEPS)
    halved = -points.theta < 0.5 * state.least_theta
    moved = better | ((state.steps_left <= 1) & (points.n_steps < _ROAMING_STEPS))
    state.weights = np.where(moved[:, None], points.weights, state.weights)
    state.values = np.where(moved[:, None], points.values, state.values)
    state.least_theta = np.where(halved, -points.theta, state.least_theta)
    state.steps_left = np.where(better | halved, RELAXED_STEPS, state.steps_left - 1)
