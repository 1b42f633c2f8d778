"""Solves the subproblem of `problem`.

With few rows, bounds fix variables and add no rows, so the dual stays small whatever the number of
variables. Many rows go to `pivoting`.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymoo_vmm.arrays import Array, combine, dot, solve
from pymoo_vmm.descent.qp import pivoting
from pymoo_vmm.descent.qp.dual import solve_dual
from pymoo_vmm.descent.qp.problem import BINDING, QP, Inverse, LowRank, Solution

# Pivoting is faster from so many constraints on, unless each has more variables than the second.
MANY_ROWS, _WIDEST = 16, 16
# Later passes over the bounds only fix variables, so that they cannot cycle.
_RELEASING_PASSES = 3
_PASSES = 30
# Holding a variable costs a product with B⁻¹: at least and at most so many, within the budget.
_FEWEST_HELD, _MOST_HELD, _HELD_BUDGET = 4, 32, 20_000
# A step that ends within this share of its length, or this distance, of a bound ends on it.
_BOUND_SHARE, _BOUND_TOLERANCE = 1e-12, 1e-14
# A row of the model may be off by this multiple of the rounding error in its value.
_ROUNDOFFS = 4
# Newton's method on the dual ends at these relative changes of the step and of the weights.
_STEP_TOLERANCE, _WEIGHT_TOLERANCE = 1e-10, 1e-13


@dataclass
class Solver:
    """Solves subproblems whose first `n_obj` rows are objectives, by a method of `solve_dual`."""

    n_obj: int
    method: str
    n_eq: int = 0  # the last 2 · n_eq rows are those of equalities, and then their negatives

    def unbounded(self, A: Array, inverse: Inverse) -> tuple[Array, Array, Array]:
        """Return w, v and d of the paper's subproblem, which has no offsets and no bounds."""
        HA = inverse(None, A)
        w = solve_dual(HA @ A.mT, np.zeros(A.shape[:2]), self.n_obj, method=self.method)
        return w, combine(w, A), -combine(w, HA)

    @np.errstate(all="ignore")
    def solve(self, qp: QP, inverse: Inverse) -> Solution:
        """Solve with any metric. The rows and columns of B⁻¹ for fixed variables are dropped.

        That is cheap, and BFGS relearns the rest. It is exact where the QP asks for `exact_face`.
        """
        if self._has_many_rows(qp):
            return _snapped(qp, pivoting.solve(qp, inverse, self.n_obj, self.n_eq))
        v = combine(qp.w, qp.A)
        at_low = (qp.low == 0) & ((v > 0) | (qp.high == 0))
        at_high = (qp.high == 0) & (v < 0)
        part, rows = qp, np.arange(len(v))
        for count in range(_PASSES):
            low, high = part.low, part.high
            face, push = self._on_face(part, at_low, at_high, inverse, rows if count else None)
            new_low, new_high = face.d < low, face.d > high
            if count < _RELEASING_PASSES:
                new_low |= at_low & ((push <= low) | (low == high))
                new_high |= at_high & (push >= high)
            else:
                new_low |= at_low
                new_high |= at_high
            again = ((new_low != at_low) | (new_high != at_high)).any(axis=1)
            if not count:
                result, unsettled = face, again
            else:
                result.put(unsettled, face)
                unsettled[rows] = again
            rows = rows[again]
            if not len(rows):
                break
            part = part.take(again)
            part.w, at_low, at_high = face.w[again], new_low[again], new_high[again]
        doubtful = ~self._improves(qp, result) | unsettled
        if doubtful.any():
            part = qp.take(doubtful)
            part.size = result.size[doubtful]
            result.put(doubtful, replace(self.scalar(part), roundoff=result.roundoff[doubtful]))
        return _snapped(qp, result)

    @np.errstate(all="ignore")
    def scalar(self, qp: QP) -> Solution:
        """Solve exactly for B⁻¹ = size · I, by Newton's method on the dual."""
        n = qp.A.shape[2]
        if self._has_many_rows(qp):
            return pivoting.solve(qp, LowRank.multiple(qp.size, n), self.n_obj, self.n_eq)
        w, rows = qp.w.copy(), np.arange(len(qp))
        part = replace(qp, exact_face=np.zeros(len(qp), dtype=bool))
        for _ in range(_PASSES):
            factor = part.size[:, None]
            push = combine(part.w, part.A) * -factor
            at_low, at_high = push < part.low, push > part.high
            face, _ = self._on_face(part, at_low, at_high, LowRank.multiple(part.size, n), None)
            change = face.w - part.w
            wanted = face.v * -factor
            miss = np.abs(np.clip(wanted, part.low, part.high) - face.d).max(axis=1)
            again = miss > _STEP_TOLERANCE * np.abs(face.d).max(axis=1) + 1e-15
            again &= (np.abs(change) > _WEIGHT_TOLERANCE * face.w).any(axis=1)
            w[rows] = face.w
            if not again.any():
                break
            part, rows, change = part.take(again), rows[again], change[again]
            length = _dual_line_search(part, change, push[again], (wanted - push)[again])
            w[rows] = part.w = part.w + length[:, None] * change
            moved = (length[:, None] * np.abs(change) > _WEIGHT_TOLERANCE * part.w).any(axis=1)
            part, rows = part.take(moved), rows[moved]
            if not len(rows):
                break
        v = combine(w, qp.A)
        push = v * -qp.size[:, None]
        d = np.clip(push, qp.low, qp.high)
        return Solution(w, v, d, d != push, qp.size, np.zeros(len(w)))

    def _has_many_rows(self, qp: QP) -> bool:
        _, r, n = qp.A.shape
        return has_many_rows(r - self.n_obj - self.n_eq, n)

    def _on_face(
        self, qp: QP, at_low: Array, at_high: Array, inverse: Inverse, rows: Array | None
    ) -> tuple[Solution, Array]:
        """Move the given variables to their bounds, and solve for the others.

        The second array is where each variable would go if it were released.
        """
        A, c, fixed = qp.A, qp.c, at_low | at_high
        bounded = fixed.any()
        held = None
        if bounded:
            shift = np.where(at_low, qp.low, 0.0)
            np.copyto(shift, qp.high, where=at_high & ~at_low)
            dropped = fixed
            if (qp.exact_face & fixed.any(axis=1)).any():
                held = _Held(fixed & qp.exact_face[:, None], shift)
                dropped = fixed & ~held.mask
            c = c + dot(A, (shift if held is None else shift * dropped)[:, None, :])
            A = A * ~dropped[:, None, :]
        if held is None:
            HA = inverse(rows, A)
        else:
            HA = held.reduce(A, inverse, rows)
            c = c + dot(A, held.carried[:, None, :])
        Q = HA @ A.mT
        w = solve_dual(Q, c, self.n_obj, qp.cap, qp.w, self.method)
        d, v = combine(-w, HA), combine(w, qp.A)
        free_v = v * ~fixed if bounded else v
        size = -dot(d, free_v) / dot(free_v, free_v)
        size = np.where((size > 0) & (size < np.inf), size, qp.size)
        push = v * -size[:, None]
        if held is not None:
            d += held.carried
            push = np.where(held.mask, shift - size[:, None] * held.forces(w), push)
        if bounded:
            np.copyto(d, shift, where=fixed)
        roundoff = 1e-16 * dot(w * w, np.einsum("kii->ki", Q))
        return Solution(w, v, d, fixed, size, roundoff), push

    def _improves(self, qp: QP, solution: Solution) -> Array:
        """Return where d lowers the linear model, up to rounding, and meets its constraints."""
        m, c = self.n_obj, qp.c
        model = c + dot(qp.A, solution.d[:, None, :])
        rounding = 1e-15 * (np.abs(qp.A[:, :m]).max(axis=(1, 2)) if c.shape[1] > m else 1.0)
        lowered = model[:, :m].max(axis=1) <= rounding + _ROUNDOFFS * solution.roundoff
        if c.shape[1] == m:
            return lowered
        feasible = c[:, m:].max(axis=1) <= 0
        met = solution.w[:, m:].sum(axis=1) < BINDING * qp.cap
        return (met & (lowered | ~feasible)) | (~met & ~solution.active.any(axis=1))


class _Held:
    """Some fixed variables of each start, held by multipliers so that their coupling is kept."""

    def __init__(self, fixed: Array, shift: Array) -> None:
        count, n = fixed.shape
        most = min(
            int(np.clip(_HELD_BUDGET // n, _FEWEST_HELD, _MOST_HELD)), fixed.sum(axis=1).max()
        )
        # Those that move to their bound matter most: nothing is learned of them afterwards.
        self.index = np.argsort(-(fixed * (1 + np.abs(shift))), axis=1, kind="stable")[:, :most]
        self.k = np.arange(count)[:, None]
        self.used = fixed[self.k, self.index]
        self.shift = shift[self.k, self.index] * self.used
        self.mask = np.zeros_like(fixed)
        self.mask[self.k, self.index] = self.used

    def reduce(self, A: Array, inverse: Inverse, rows: Array | None) -> Array:
        """Return B⁻¹Aᵀ on the face, and set `carried`, the cheapest step that reaches the face."""
        (count, size, n), most = A.shape, self.index.shape[1]
        units = np.zeros((count, most, n))
        units[self.k, np.arange(most), self.index] = self.used
        products = inverse(rows, np.concatenate([A, units], axis=1))
        at_held = products.mT[self.k, self.index] * self.used[:, :, None]
        block = at_held[:, :, size:]
        block += np.eye(most) * (~self.used[:, :, None] + 1e-13 * np.abs(block) + 1e-300)
        right = np.concatenate([at_held[:, :, :size], self.shift[:, :, None]], axis=2)
        self.response = solve(block, right)
        correction = self.response.mT @ products[:, size:]
        self.carried = correction[:, -1]
        return products[:, :size] - correction[:, :-1]

    def forces(self, w: Array) -> Array:
        """Return the multipliers of the held variables: positive ones push upward."""
        forces = np.zeros(self.mask.shape)
        forces[self.k, self.index] = dot(self.response[:, :, :-1], w[:, None, :])
        forces[self.k, self.index] += self.response[:, :, -1]
        return forces


def has_many_rows(n_constraints: int, n_var: int) -> bool:
    """Return whether subproblems of this size go to `pivoting`, where bounds are rows too."""
    return n_constraints >= MANY_ROWS and n_var <= _WIDEST * n_constraints


def _snapped(qp: QP, solution: Solution) -> Solution:
    """Put variables within the tolerance on their bound: x^¼ is far from 0 at x = 1e-14."""
    d = solution.d
    tolerance = _BOUND_SHARE * np.sqrt(dot(d, d))[:, None] + _BOUND_TOLERANCE
    np.copyto(d, qp.low, where=d - tolerance < qp.low)
    np.copyto(d, qp.high, where=d + tolerance > qp.high)
    return solution


def _dual_line_search(qp: QP, change: Array, push: Array, turn: Array) -> Array:
    """Return the step in [0, 1] at which the dual's slope, linear between bounds, is zero."""
    low, high = qp.low, qp.high
    offset, u = dot(change, qp.c), combine(change, qp.A)

    def slope(t: Array) -> Array:
        d = np.minimum(np.maximum(push + t[:, None] * turn, low), high)
        return offset + dot(u, d)

    k = np.arange(len(push))
    ends = np.tile([0.0, 1.0], (len(k), 1))
    corners = np.concatenate([ends, (low - push) / turn, (high - push) / turn], axis=1)
    corners = np.sort(np.where(corners > 0, np.minimum(corners, 1.0), corners != 0), axis=1)
    left, right = np.zeros(len(k), dtype=int), (corners < 1).sum(axis=1)
    for _ in range(int(right.max() - 1).bit_length()):
        middle = (left + right) // 2
        rising = slope(corners[k, middle]) > 0
        left, right = np.where(rising, middle, left), np.where(rising, right, middle)
    a, b = corners[k, left], corners[k, right]
    slope_a, slope_b = slope(a), slope(b)
    share = np.where(slope_a > 0, slope_a / np.maximum(slope_a - slope_b, slope_a), 0.0)
    return a + (b - a) * share
