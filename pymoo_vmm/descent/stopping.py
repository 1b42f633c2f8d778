"""When a start stops, and with which status."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import INFEASIBLE, LIVE, STALLED, UNBOUNDED

# Idle steps that end an attempt; a step that looks like a kink or noise counts as several.
PATIENCE, ROUGH = 24, 6
# A step is idle unless it brings the residual below this share of its record.
_PROGRESS = 0.7
# A fresh metric has helped if the record has fallen to this share since.
_HELPED = 0.1
# Null steps and restarts count toward no other limit, so the trials for each step have their own.
_MOST_TRIALS_A_STEP = 30
# A start this many units from the origin has run away: one unit is lost in its rounding.
_FAR = 1e15


@dataclass
class StallState(Batch):
    """The progress of a start that seems to be near its end."""

    idle: Array  # (K,) the patience used since the last progress
    least: Array  # (K,) the record of the residual, as a multiple of what is allowed
    least_at_reset: Array  # (K,) the record when a stall last earned a fresh metric
    saw_minus_inf: Array  # (K,) whether a trial had F = −inf since the last full step
    n_walls: Array  # (K,) trials behind a wall; see `safeguards.wall`

    @classmethod
    def initial(cls, count: int) -> Self:
        """Return the state at a start."""
        least, least_at_reset = np.full((2, count), np.inf)
        saw_minus_inf, n_walls = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
        return cls(np.zeros(count), least, least_at_reset, saw_minus_inf, n_walls)


def is_stuck(stall: StallState, residual: Array, effort: Array) -> Array:
    """Charge `effort` unless the residual set a record, and return whose patience has run out."""
    closer = (residual < _PROGRESS * stall.least) & (effort < PATIENCE)
    stall.least = np.where(closer, residual, stall.least)
    stall.idle = np.where(closer, 0.0, stall.idle + effort)
    return stall.idle >= PATIENCE


def retries(stall: StallState, stuck: Array) -> Array:
    """Return which stuck starts go on: a collapsed metric earns a fresh one while that helps."""
    retry = stuck & (
        (stall.least < _HELPED * stall.least_at_reset) | np.isinf(stall.least_at_reset)
    )
    record = np.fmin(stall.least, np.finfo(float).max)
    stall.least_at_reset = np.where(retry, record, stall.least_at_reset)
    stall.idle = np.where(retry, PATIENCE / 2, stall.idle)
    return retry


def name_failures(points: Points, stall: StallState, unit: Array, settings: Settings) -> None:
    """Stop starts that have no direction or have run away, and name the cause of each stop."""
    status = points.status
    status[~np.isfinite(points.theta)] = STALLED
    endless = points.n_trials > _MOST_TRIALS_A_STEP * (points.n_steps + 10)
    status[(status == LIVE) & endless] = STALLED
    status[(status != LIVE) & stall.saw_minus_inf] = UNBOUNDED
    if settings.unbounded:
        status[(np.abs(points.X) > _FAR * np.maximum(unit, 1.0)).any(axis=1)] = UNBOUNDED
    if settings.constrained:
        status[(status != LIVE) & (settings.violation(points.values) != 0)] = INFEASIBLE
