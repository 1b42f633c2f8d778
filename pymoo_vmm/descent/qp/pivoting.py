"""The subproblem with many rows, by block pivoting (Júdice and Pires, 1994).

A *face* is a guess of the rows that hold with equality. One Cholesky factorisation gives its
multipliers; then all rows with the wrong sign leave it and all violated ones enter. From the last
step's face that takes one or two solves. It can cycle, and then `interior` finds the face.

No QP library is used: from 200 variables on, DAQP and PIQP were both slower.
"""

import numpy as np

from pymoo_vmm.arrays import Array, combine, dot, norm
from pymoo_vmm.descent.qp import interior
from pymoo_vmm.descent.qp.face import Face
from pymoo_vmm.descent.qp.problem import BINDING, QP, Inverse, Solution, TwoSided
from pymoo_vmm.descent.qp.products import Gram

# So many faces cost about as much as the interior-point method. The second number may follow it.
_FACES, _FACES_AFTER = 12, 3
# With no multipliers to go by, rows within this distance of their boundary make the first face.
_NEARLY_ACTIVE = 1e-4
# A solution must meet its rows to this share of the step's length, plus this distance.
_ACCURACY, _ROUNDING = 1e-9, 1e-14
# A row counts as violated from this multiple of the error in the face's own rows.
_ABOVE_NOISE = 4
# While some rows leave, only those enter that have this share of the worst violation. The others
# often come right by themselves, and would set off a cycle.
_SHARE_OF_WORST = 0.3


def solve(qp: QP, inverse: Inverse, n_obj: int, n_eq: int) -> Solution:
    """Solve exactly. The last 2 · n_eq rows are those of equalities, and then their negatives."""
    rows = TwoSided.of(qp, n_obj, n_eq)
    faces = _Faces(rows, inverse, qp.w)
    solved = faces.pivot(np.ones(len(qp), dtype=bool), _FACES)
    u, d, side = faces.u, faces.d, faces.side
    if not solved.all():
        for k in np.flatnonzero(~solved).tolist():
            H = inverse(np.array([k]), np.eye(d.shape[1])[None])[0]
            u[k], d[k], side[k], faces.elastic[k] = interior.solve(rows, k, H)
        faces.u, faces.d, faces.side = u.copy(), d.copy(), side.copy()
        exact = faces.pivot(~solved, _FACES_AFTER)
        u[exact], d[exact], side[exact] = faces.u[exact], faces.d[exact], faces.side[exact]
    r = rows.A.shape[1]
    held, w = side[:, r:], u[:, :r] * (side[:, :r] != 0)
    d = np.where(held > 0, qp.high, np.where(held < 0, qp.low, np.clip(d, qp.low, qp.high)))
    v = combine(w, rows.A)
    free_v = v * (held == 0)
    size = -dot(d, free_v) / dot(free_v, free_v)
    size = np.where((size > 0) & (size < np.inf), size, qp.size)
    w = np.concatenate([w, -w[:, r - n_eq :]], axis=1)
    return Solution(np.maximum(w, 0.0), v, d, held != 0, size, faces.gram.roundoff(u))


class _Faces:
    """Each start's face, in the rows of a `TwoSided`.

    Attributes:
        side: (K, rows) 1 where the upper side holds, −1 where the lower does, and else 0.
        u: (K, rows) The multipliers, which should have the signs of their sides.
        guess: (K, rows) The last step's, which dependent rows stay close to.
        d, levels: The step, and (K, 2) its largest objective and violation.
        elastic: (K,) Whether the cap binds.
    """

    def __init__(self, rows: TwoSided, inverse: Inverse, guess: Array) -> None:
        (count, r, n), m = rows.A.shape, rows.n_obj
        self.rows, self.gram = rows, Gram(rows.A, inverse)
        self.factors: dict[int, tuple[Array, Face]] = {}
        self.tight = rows.upper + rows.lower >= 0
        # Constraints are scaled to distances, like the bounds.
        longest = norm(rows.A[:, :m]).max(axis=1, keepdims=True)
        self.lengths = np.ones((count, r + n))
        self.lengths[:, :m] = np.where(longest > 0, longest, 1.0)
        self.d, self.levels = np.zeros((count, n)), np.zeros((count, 2))
        self.u = np.concatenate([guess[:, :r], self.d], axis=1)
        self.u[:, 2 * r - guess.shape[1] : r] -= guess[:, r:]
        total = guess[:, m:].sum(axis=1, keepdims=True)
        self.elastic = (total[:, 0] >= BINDING * rows.cap) & (rows.violation() > 0)
        self.guess, self.side = self.u.copy(), np.sign(self.u)
        self.side[:, m:r] += (total == 0) & (rows.upper[:, m:r] > -_NEARLY_ACTIVE)
        # A variable stays on its bound if the Lagrangian presses it there, or says nothing yet.
        v = combine(self.u[:, :r], rows.A) * (total > 0)
        at_low, at_high = (rows.lower[:, r:] == 0) & (v >= 0), (rows.upper[:, r:] == 0) & (v <= 0)
        self.side[:, r:] = np.where(at_low, -1.0, at_high)

    def pivot(self, live: Array, most: int) -> Array:
        """Try at most so many faces for the starts of a mask, and return which are solved."""
        rows, constraints = self.rows, slice(self.rows.n_obj, self.rows.A.shape[1])
        solved, live, n = np.zeros_like(live), live.copy(), self.d.shape[1]
        weight = np.where(self.u == 0, _NEARLY_ACTIVE + rows.upper, np.abs(self.u))
        held = np.where(self.side == 0, 0.0, weight)[:, constraints]
        self.side[:, constraints] *= _among_largest(held, 2 * n)
        for _ in range(most):
            # Unless the cap binds, a row with no room between its sides holds either way.
            either = self.tight.copy()
            either[self.elastic, constraints] = False
            side = np.where(either & (self.side == 0), 1.0, self.side)
            self.gram.extend(np.logical_or.reduce(side[live]))
            offsets = np.where(side > 0, rows.upper, -rows.lower)
            for k in live.nonzero()[0].tolist():
                live[k] = self._solve_face(k, side[k], offsets[k])
            np.copyto(self.d, self.gram.step(self.u), where=live[:, None])
            above, below = rows.excess(self.d, self.levels)
            excess, outside = np.maximum(above, below) / self.lengths, side == 0
            miss = np.where(outside, 0.0, np.where(side > 0, above, below)) / self.lengths
            noise = _ABOVE_NOISE * np.abs(miss).max(axis=1) + _ROUNDING * norm(self.d)
            entering, flipped = outside & (excess > noise[:, None]), side * self.u < 0
            leaving = flipped & ~either
            excess = np.where(entering, excess, 0.0)
            entering &= (
                excess >= (_SHARE_OF_WORST * excess.max(axis=1) * leaving.any(axis=1))[:, None]
            )
            entering &= _among_largest(excess, n)
            changed = (entering | leaving).any(axis=1)
            side = np.where(flipped, -side * either, side)
            side[entering] = np.sign(above - below)[entering]
            np.copyto(self.side, side, where=live[:, None])
            over = ~changed & (np.abs(self.u[:, constraints]).sum(axis=1) > rows.cap)
            switch = live & np.where(self.elastic, self.levels[:, 1] < -noise, over)
            self.elastic ^= switch
            solved |= live & ~changed & ~switch
            live &= ~solved
            if not live.any():
                break
        return self._refine(solved)

    def _solve_face(self, k: int, side: Array, offsets: Array) -> bool:
        """Set the multipliers and levels of one start, and return whether that was possible."""
        index, u, signs = side.nonzero()[0], self.u[k], None
        first, last = index.searchsorted((self.rows.n_obj, self.rows.A.shape[1])).tolist()
        if not first:
            return False
        self.elastic[k] &= last > first
        if self.elastic[k]:
            signs = np.zeros(len(index))
            signs[first:last] = side[index[first:last]]
        face = Face(self.gram.among(k, index), first, signs)
        if face.failed:
            return False
        right = offsets[index] + face.proximal * self.guess[k][index]
        u[:] = 0.0
        u[index], self.levels[k, 0], self.levels[k, 1] = face.solve(right, 1.0, self.rows.cap[k])
        self.factors[k] = index, face
        return True

    def _refine(self, solved: Array) -> Array:
        """Take a step of iterative refinement, and return which of the solved starts are accurate.

        Near a critical point d is the small sum of large terms, so the correction is added to it.
        """
        rows, change, rise = self.rows, np.zeros_like(self.u), np.zeros_like(self.levels)
        above, below = rows.excess(self.d, self.levels)
        miss = np.where(self.side > 0, above, -below)
        for k in solved.nonzero()[0].tolist():
            index, face = self.factors[k]
            change[k, index], rise[k, 0], rise[k, 1] = face.solve(miss[k][index], 0.0, 0.0)
        self.u += change
        self.d += self.gram.step(change)
        self.levels += rise
        excess = np.maximum(*rows.excess(self.d, self.levels)) / self.lengths
        excess = np.where(self.side == 0, excess, np.abs(excess)).max(axis=1)
        wrong = (-self.side * self.u * ~self.tight).max(axis=1)
        solved &= excess <= _ACCURACY * norm(self.d) + _ROUNDING
        return solved & (wrong <= _ACCURACY * np.abs(self.u).max(axis=1))


def _among_largest(sizes: Array, count: int) -> Array | bool:
    """Return the `count` largest rows: far more rows than variables make a useless face."""
    if sizes.shape[1] <= count or np.count_nonzero(sizes, axis=1).max() <= count:
        return True
    return sizes >= np.sort(sizes, axis=1)[:, -count, None]
