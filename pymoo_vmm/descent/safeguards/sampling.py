"""Keeps the cuts of a bundle local, by the shrinking radius of gradient sampling.

See Burke, Lewis and Overton (2005). A cut from afar has the slope of another place. When that
misleads the step, or the point seems critical, distant cuts are dropped and the next trials are
short *probes*, which find the same kinks again nearby. The metric learns from the aggregated
gradients of completed bundles, which do not jump (Lemaréchal and Sagastizábal, 1997).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.model import Direction
from pymoo_vmm.descent.safeguards.bundle import capacity
from pymoo_vmm.descent.safeguards.cuts import Cuts
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.stopping import PATIENCE

# Cuts are stale if their gradients may be wrong by this share of the aggregated gradient.
_STALE = 0.1
# A probe goes this share of the way to the cuts that it replaces, and at least so many times the
# distance to their kinks. It is of no use unless it stays within the last share.
_PROBE, _PAST_KINK, _USEFUL = 0.02, 3.0, 0.3
# The probes for a verdict go this share of the radius, which leaves the iterate room to move.
_LAST_PROBE = 0.1
# A start beside a kink expects a step of this length.
_FIRST_STEP = 1e-3
# A start that has just found a kink may go this far.
_FIRST_REACH = 0.03
# A probe that meets no kink is followed by one so many times longer.
_FARTHER = 30.0
# Probing ends once the step is within this multiple of the one that the old cuts gave.
_RECOVERED = 3.0
# The limit on a trial's length follows a step by this factor, and a null step by the second.
_GROWTH, _DECAY = 10.0, 0.9
# A trial within this share of the last one would be refused again.
_REPEATED = 0.2
# A start is stuck when the trials for so many bundles bring it no closer to a critical point.
_BUNDLES = 2


def radius(settings: Settings) -> float:
    """Return the distance within which Jacobians count toward criticality, in units of x."""
    return max(math.sqrt(settings.eps), 1e3 * settings.precision)


@dataclass
class SamplingState(Batch):
    """How far the trials of a start with a bundle may go, and the step it has yet to learn from."""

    reach: Array  # (K,) the limit on a trial's length
    probe: Array  # (K,) the same while probing, or else inf
    expected: Array  # (K,) the length of the step before cuts were dropped
    n_null: Array  # (K,) null steps since the last move
    s: Array  # (K, n) or (K, 0) the step; 0 if there is none
    v: Array  # the aggregated gradient before it, in the same shape
    alpha: Array  # (K,) its share of the direction; 0 if there is none

    @classmethod
    def initial(cls, count: int) -> Self:
        """Return the state at a start."""
        reach, probe = np.full((2, count), np.inf)
        expected, n_null, alpha = np.zeros((3, count))
        return cls(
            reach, probe, expected, n_null, np.zeros((count, 0)), np.zeros((count, 0)), alpha
        )

    @property
    def probing(self) -> Array:
        """(K,) Which starts are rebuilding their bundle."""
        return self.probe < np.inf


def begin_beside_kink(state: SamplingState, mask: Array, settings: Settings) -> None:
    """Begin with probes: between neighbours on a kink, a start often lies right on it."""
    state.probe = np.where(mask, _LAST_PROBE * radius(settings), state.probe)
    state.expected = np.where(mask, _FIRST_STEP, state.expected)


def open_up(state: SamplingState, mask: Array) -> None:
    """Let the starts that have just found a kink, often by a tiny step, take longer ones."""
    state.reach = np.where(mask, np.maximum(state.reach, _FIRST_REACH), state.reach)


def after_trial(state: SamplingState, mask: Array, null: Array, length: Array) -> None:
    """Adjust the limits of the starts of a mask after a step of this length, null or not."""
    moved, refused = mask & ~null, mask & null
    state.reach = np.where(moved, np.maximum(state.reach, _GROWTH * length), state.reach)
    state.reach = np.where(refused & ~state.probing, _DECAY * length, state.reach)
    state.probe = np.where(moved, _FARTHER * state.probe, state.probe)
    state.n_null = (state.n_null + 1) * refused


def effort(state: SamplingState, settings: Settings) -> Array:
    """Return what a trial costs in patience: it takes a whole bundle of them to see progress."""
    trials = _BUNDLES * capacity(settings)
    return np.where(state.n_null > _BUNDLES * trials, PATIENCE, PATIENCE / trials)


def defer(state: SamplingState, mask: Array, s: Array, v: Array, alpha: Array) -> None:
    """Keep a step until the bundle at its end is complete. An earlier one that waits stays."""
    if not state.s.size:
        state.s, state.v = np.zeros((2, *s.shape))
    mask = mask & (state.alpha == 0)
    state.s, state.v = np.where(mask[:, None], s, state.s), np.where(mask[:, None], v, state.v)
    state.alpha = np.where(mask, alpha, state.alpha)


def secant(
    state: SamplingState, direction: Direction, distance: Array, curvature: Array
) -> tuple[Array, Array, Array, Array]:
    """Hand over the steps that need wait no longer, as s, y, Bs and whether they were full.

    The kept points lie at `distance`, and add `curvature` to the Lagrangian: both (K, B).
    """
    ready = (state.alpha > 0) & ~state.probing
    alpha, state.alpha = state.alpha, np.where(ready, 0.0, state.alpha)
    if not ready.any():
        none = np.zeros((len(ready), 0))
        return none, none, none, ready
    moving = ready[:, None] & (~direction.active | (state.s != 0))
    y, Bs = direction.v - state.v, -alpha[:, None] * state.v
    s, y, Bs = state.s * moving, y * moving, Bs * moving
    # A cut that was not renewed hides its piece's curvature, so the metric's guess of it stays.
    unseen = (curvature * (distance > _USEFUL * norm(s)[:, None])).sum(axis=1)
    unseen = np.fmin(unseen, np.maximum(dot(s, Bs - y), 0.0) / dot(s, s))
    return s, y + unseen[:, None] * s, Bs, alpha == 1


def null_secant(v: Array, alpha: Array) -> Array:
    """Return a y that shortens the direction to a null step which was far shorter already."""
    return v * -np.minimum(_GROWTH * alpha, 1.0)[:, None]


def horizon(
    state: SamplingState,
    cuts: Cuts,
    w: Array,
    bend: Array,
    direction: Direction,
    settled: Array,
    settings: Settings,
) -> Array:
    """Begin to probe where that is due, and return the distance beyond which cuts must go.

    `w` are the cuts' weights, `bend` the rows' curvatures, and `settled` says where θ is small.
    """
    near, active = radius(settings), cuts.valid & (w > 0)
    distance = np.where(active, cuts.distance[:, :, None], 0.0)
    farthest = distance.max(axis=(1, 2))
    last = settled & (direction.length < near) & (farthest > near)
    error = np.where(active, w * distance * bend[:, None, :], 0.0).sum(axis=(1, 2))
    to_kink = np.where(active, cuts.gap / norm(cuts.turn), 0.0).max(axis=(1, 2))
    probe = np.maximum(_PROBE * farthest, _PAST_KINK * to_kink)
    stale = (error > _STALE * norm(direction.v * ~direction.active)) & (error < np.inf)
    stale &= (state.n_null == 0) & (probe < _USEFUL * farthest) & ~last
    # Near the end, a clipped constraint's cut is renewed by the next step that lands outside.
    stale &= ~settled | active[:, :, : settings.n_obj].any(axis=(1, 2))
    probe = np.where(last, np.maximum(_LAST_PROBE * near, _PAST_KINK * to_kink), probe)
    state.probe = np.where(last | stale, probe, state.probe)
    state.expected = np.where(last | stale, direction.length, state.expected)
    return np.where(last, near, np.where(stale, _USEFUL * farthest, np.inf))


def end_probing(state: SamplingState, length: Array) -> None:
    """Let the starts whose step has this length take it, if their kinks have been found again."""
    recovered = length <= np.maximum(_RECOVERED * state.expected, state.probe)
    state.probe = np.where(recovered, np.inf, state.probe)


def most_alpha(state: SamplingState, length: Array) -> Array:
    """Return the limit on the first α along a direction of this length."""
    return np.fmin(np.minimum(state.reach, state.probe) / length, 1.0)


def repeats(step: Array, last: Array) -> Array:
    """Return where a null step has hardly turned the next trial."""
    along = dot(step, last) / dot(last, last)
    turned = norm(step - along[:, None] * last) > _REPEATED * norm(step)
    return ~turned & (along > _DECAY - _REPEATED)
