"""The subproblem of QNM and Newton's method, for many starts at once.

    min over low ≤ d ≤ high of   max_i q_i(d),      q_i(d) = A_i d + ½ dᵀB_i d,   B_i positive

Its dual is to maximise φ(w) = min_d Σ w_i q_i(d) over the simplex. φ is concave with gradient q, so
Newton's method applies, and each of its steps is a dual of the kind that VMM solves once.
"""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm import arrays
from pymoo_vmm.arrays import Array, combine, dot
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.qp import solve_dual

_DUAL_STEPS, _LINE_STEPS = 100, 30
# The duality gap that ends a solve, as a share of the optimal value.
_GAP = 1e-9
_ROUNDING = 2e-15
# Exchanges of whole sets of bounds that may fail to help before they go one at a time.
_BLOCK_FAILURES = 3
# A line search on φ ends where its slope has fallen to this share.
_LEVEL = 0.1


@dataclass
class MinimaxQP(Batch):
    """K subproblems."""

    A: Array  # (K, m, n)
    B: Array  # (K, m, n, n)
    low: Array  # (K, n)
    high: Array  # (K, n)


@dataclass
class DualPoint(Batch):
    """Weights, and the step that minimises their sum of models."""

    w: Array  # (K, m)
    v: Array  # (K, n) Aᵀw
    d: Array  # (K, n)
    side: Array  # (K, n) where each variable ends: at `low` (−1), inside (0) or at `high` (1)
    q: Array  # (K, m) the gradient of φ
    Q: Array  # (K, m, m) minus its Hessian
    value: Array  # (K,) φ
    noise: Array  # (K,) the rounding error of q


@dataclass
class _Line(Batch):
    """Line searches on φ. A mark is a row of length, φ and slope."""

    row: Array  # (K,) in the batch that began
    w: Array  # (K, m) at length 0
    step: Array  # (K, m)
    side: Array  # (K, n) at the last point
    first_slope: Array  # (K,)
    left: Array  # (K, 3) the nearest mark before the top
    right: Array  # (K, 3) and after it


@dataclass
class _BoxQP(Batch):
    """Problems of `_box_minimum`, and their progress."""

    row: Array  # (K,) in the batch that began
    M: Array  # (K, n, n)
    v: Array  # (K, n)
    low: Array  # (K, n)
    high: Array  # (K, n)
    x: Array  # (K, n) a point in the box that only descends
    least: Array  # (K,) the fewest wrong bounds so far
    failures: Array  # (K,) exchanges that did not lower that


@np.errstate(all="ignore")
def solve(qp: MinimaxQP, guess: Array) -> DualPoint:
    """Solve from a guess of the weights.

    The value φ(w) cannot lie above the optimum: an inexact solve never makes a point look critical.
    """
    v = combine(guess, qp.A)
    side = 1 * ((qp.high == 0) & (v < 0)) - 1 * ((qp.low == 0) & (v > 0))
    point = _minimise(qp, guess, side)
    going = np.ones(len(v), dtype=bool)
    for _ in range(_DUAL_STEPS):
        gap = point.q.max(axis=1) - point.value
        going &= gap > _GAP * np.abs(point.value) + point.noise
        if not going.any():
            break
        here = point.take(going)
        there = _ascend(qp.take(going), here)
        moved = np.abs(there.w - here.w) > _ROUNDING * here.w
        point.put(going, there)
        going[going] = moved.any(axis=1)
    return point


def _ascend(qp: MinimaxQP, here: DualPoint) -> DualPoint:
    """Take Newton's step on φ, or as much of it as leads near the top along its line."""
    w, Q, rows = here.w, here.Q, np.arange(len(here))
    c = here.q - here.value[:, None] + dot(Q, w[:, None, :])
    step = solve_dual(Q, c, w.shape[1], guess=w) - w

    def mark(point: DualPoint, length: Array, step: Array) -> Array:
        return np.column_stack([length, point.value, dot(point.q - point.value[:, None], step)])

    left = mark(here, np.zeros(len(w)), step)
    line = _Line(rows, w, step, here.side, left[:, 2], left, left)
    best, length = here.take(rows), np.ones(len(w))
    for _ in range(_LINE_STEPS):
        point = _minimise(qp, np.maximum(line.w + length[:, None] * line.step, 0.0), line.side)
        found = mark(point, length, line.step)
        higher = point.value >= best.value[line.row] - point.noise
        improved = np.zeros(len(best), dtype=bool)
        improved[line.row] = higher
        best.put(improved, point.take(higher.nonzero()[0]))
        rising = found[:, 2] > 0
        flat = np.abs(found[:, 2]) <= _LEVEL * line.first_slope + point.noise
        again = ~(higher & flat) & ~(rising & (length == 1)) & (line.first_slope > 0)
        if not again.any():
            break
        line.left = np.where(rising[:, None], found, line.left)
        line.right = np.where(rising[:, None], line.right, found)
        line.side = point.side
        qp, line = qp.take(again), line.take(again)
        length = _where_tangents_meet(line.left, line.right)
    return best


def _where_tangents_meet(left: Array, right: Array) -> Array:
    """This bisects a parabola, and goes straight to a kink, which a nearly linear q gives φ."""
    width, rise, _ = (right - left).T
    share = (rise / width - right[:, 2]) / (left[:, 2] - right[:, 2])
    return left[:, 0] + width * np.clip(np.nan_to_num(share, nan=0.5), 0.02, 0.98)


def _minimise(qp: MinimaxQP, w: Array, side: Array) -> DualPoint:
    """Return the minimiser d of Σ w_i q_i in the box, with φ, its gradient q and −Hessian Q."""
    A, B = qp.A, qp.B
    count, m, n = A.shape
    M = combine(w, B.reshape(count, m, n * n)).reshape(count, n, n)
    v = combine(w, A)
    d, side = _box_minimum(M, v, qp.low, qp.high, side)
    Bd = (B @ d[:, None, :, None])[..., 0]
    q = dot(A + 0.5 * Bd, d[:, None, :])
    G = (A + Bd) * (side == 0)[:, None, :]
    Q = G @ _solve_free(M, side == 0, G.mT)
    # Rounding in w, and so in v, moves each q by about this much.
    root = np.sqrt(np.abs(np.einsum("kii->ki", Q)))
    terms = root * dot(root, w)[:, None] + dot(np.abs(A) + np.abs(Bd), np.abs(d)[:, None, :])
    noise = _ROUNDING * terms.max(axis=1)
    return DualPoint(w, v, d, side, q, Q, dot(w, q), noise)


def _box_minimum(M: Array, v: Array, low: Array, high: Array, side: Array) -> tuple[Array, Array]:
    """Minimise vᵀd + ½ dᵀMd in the box, by exchanging the bounds that are wrongly held or free.

    `side` guesses where each variable ends: at `low` (−1), inside (0) or at `high` (1). Exchanging
    all at once is quick but can cycle. Where it stops helping, the primal active-set method takes
    over: it exchanges one at a time, from a point x in the box that only descends.
    """
    count, n = side.shape
    result, sides = np.empty((count, n)), side.copy()
    least, failures = np.full(count, n + 1), np.zeros(count, dtype=int)
    qp = _BoxQP(np.arange(count), M, v, low, high, np.zeros((count, n)), least, failures)
    for _ in range(30 + 10 * n):
        M, v, low, high, x = qp.M, qp.v, qp.low, qp.high, qp.x
        free = side == 0
        d = np.where(free, 0.0, np.where(side < 0, low, high))
        pull = v + dot(M, d[:, None, :])
        d += _solve_free(M, free, (-pull * free)[:, :, None])[:, :, 0]
        inside = np.clip(d, low, high)
        result[qp.row], sides[qp.row] = inside, side
        outside = (d < low) | (d > high)
        inward = side * (v + dot(M, d[:, None, :])) * (low < high) - _ROUNDING * np.abs(v)
        wrong = outside | (inward > 0)
        n_wrong = wrong.sum(axis=1)
        if not n_wrong.any():
            break
        qp.failures += n_wrong >= qp.least
        qp.least = np.minimum(qp.least, n_wrong)
        careful = (qp.failures > _BLOCK_FAILURES)[:, None]
        room = np.where(outside, (inside - x) / (d - x), 1.0)
        chosen = np.where(outside.any(axis=1), room.argmin(axis=1), inward.argmax(axis=1))
        wrong &= ~careful | (np.arange(n) == chosen[:, None])
        nearer = np.clip(x + room.min(axis=1, keepdims=True) * (d - x), low, high)
        qp.x = np.where(careful, nearer, inside)
        side = np.where(wrong, 1 * (d > high) - 1 * (d < low), side)[n_wrong > 0]
        qp = qp.take(n_wrong > 0)
    return result, sides


def _solve_free(M: Array, free: Array, right: Array) -> Array:
    """Solve with the free rows and columns of M. `right` is zero in the other rows."""
    M = M * (free[:, :, None] & free[:, None, :])
    diagonal = np.einsum("kii->ki", M)
    # A matrix that is positive in exact arithmetic may be singular after rounding.
    diagonal += _ROUNDING * diagonal + ~(diagonal > 0)
    return arrays.solve(M, right)
