"""One subproblem by the predictor-corrector method (Mehrotra, 1992).

It needs no guess and cannot cycle, and takes 10 to 20 factorisations whatever the number of rows.
The unknowns are x = (d, largest objective, largest violation), under one-sided rows c + G x ≤ 0.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from pymoo_vmm.arrays import Array, norm
from pymoo_vmm.descent.qp.problem import TwoSided
from pymoo_vmm.descent.qp.products import WeightedSquare, cholesky_solve

_MOST_STEPS = 60
# It ends when the duality gap is this share of dᵀBd plus the second share of the penalty, or is
# the third number.
_GAP, _PENALTY_SHARE, _LEAST_GAP = 1e-9, 1e-3, 1e-20
# The least slack at the start, in boxes.
_FIRST_SLACK = 0.3
# Rows are this soft beside B⁻¹, which bounds the matrix's condition (Friedlander and Orban, 2012).
_PROXIMAL = 1e-10
# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.995
# The shares of the diagonal that are added, in turn, until a matrix has a Cholesky factor.
_JITTERS = (1e-15, 1e-12, 1e-9, 1e-6)


def solve(rows: TwoSided, k: int, H: Array) -> tuple[Array, Array, Array, bool]:
    """Solve subproblem k for B⁻¹ = H.

    Return the signed multipliers, the step, the sides that hold, and whether the cap binds. The
    first two are NaN if the data are not finite.
    """
    (r, n), m = rows.A.shape[1:], rows.n_obj
    # Objectives are scaled to gradients of about 1, as the constraints are.
    unit = norm(rows.A[k, :m]).max() or 1 / H.diagonal().max()
    sides = _Sides(rows, k, unit)
    L = _factor(lambda: H * unit)
    if L is None:
        return np.full(r + n, np.nan), np.full(n, np.nan), np.zeros(r + n), False
    B = np.zeros((n + 2, n + 2))
    B[:n, :n] = np.tril(dpotri(L, lower=True)[0])
    B += np.tril(B, -1).T
    cost = np.append(np.zeros(n), [1.0, rows.cap[k] / unit])
    x, w, slack = _iterate(B, cost, sides, _PROXIMAL * unit * H.diagonal().mean())
    # A row holds if its multiplier moves it further than its slack.
    holds = w * unit * H.diagonal().mean() > slack
    holds[w[:m].argmax()] = True
    u = sides.gathered(w * sides.sign)[:-1] * unit
    u[:m] /= u[:m].sum()
    side = np.sign(u) * (sides.gathered(holds)[:-1] > 0)
    return u, x[:n], side, not holds[-1]


class _Sides:
    """The matrix G. Its rows are the finite sides of A and of the box, and last, violation ≥ 0."""

    def __init__(self, rows: TwoSided, k: int, unit: float) -> None:
        (r, n), m = rows.A.shape[1:], rows.n_obj
        self.A = rows.A[k].copy()
        self.A[:m] /= unit
        self.square = WeightedSquare(self.A.T)
        c = np.concatenate([rows.upper[k], rows.lower[k], [0.0]])
        c[:m] /= unit
        finite = np.flatnonzero(c > -np.inf)
        self.c, self.size = c[finite], r + n + 1
        self.row = np.append(finite[:-1] % (r + n), r + n)
        self.sign = np.where(finite < r + n, 1.0, -1.0)
        self.levels = np.column_stack([self.row < m, (self.row >= m) & (self.row < r)]) * -1.0
        self.sign[-1], self.levels[-1, 1] = 0.0, -1.0

    def gathered(self, values: Array) -> Array:
        """Return the sum over each row's sides."""
        return np.bincount(self.row, values, self.size)

    def times(self, x: Array) -> Array:
        """Return G x."""
        z = np.concatenate([self.A @ x[:-2], x[:-1]])
        return self.sign * z[self.row] + self.levels @ x[-2:]

    def combined(self, w: Array) -> Array:
        """Return Gᵀw."""
        u, r = self.gathered(self.sign * w), len(self.A)
        return np.concatenate([u[:r] @ self.A + u[r:-1], w @ self.levels])

    def normal(self, weights: Array, B: Array) -> Array:
        """Return B + Gᵀ diag(weights) G."""
        (r, n), total, M = self.A.shape, self.gathered(weights), B.copy()
        self.square.add_to(M, total[:r])
        M.reshape(-1)[:: n + 3][:n] += total[r:-1]
        for j in (0, 1):
            M[n + j] = M[:, n + j] = self.combined(weights * self.levels[:, j])
        return M


def _iterate(B: Array, cost: Array, G: _Sides, proximal: float) -> tuple[Array, Array, Array]:
    """Return x, and the multipliers and slacks of the rows."""
    # The levels begin above all their rows, which share their cost.
    x, among = np.zeros(len(B)), G.levels < 0
    x[-2:] = np.where(among, G.c[:, None], -np.inf).max(axis=0) + _FIRST_SLACK
    slack = np.maximum(-G.c - G.times(x), _FIRST_SLACK)
    w = 1 / slack
    shares = cost[-2:] / (w @ among)
    w *= shares.max()
    w[among[:, 0]] *= shares[0] / shares.max()
    left = 1.0
    for _ in range(_MOST_STEPS):
        Bx, gap = B @ x, w @ slack
        if (
            gap < _GAP * (x @ Bx + _PENALTY_SHARE * cost[-1] * abs(x[-1])) + _LEAST_GAP
            and left < _GAP
        ):
            break
        soft = slack + proximal * w
        L = _factor(partial(G.normal, w / soft, B))
        if L is None:
            break
        dual, primal = Bx + cost + G.combined(w), G.c + G.times(x) + slack
        wanted = -w * slack
        for corrected in (False, True):
            dx = -cholesky_solve(L, dual + G.combined((wanted + w * primal) / soft))
            dw = (wanted + w * (primal + G.times(dx))) / soft
            ds = (wanted - slack * dw) / w
            length = _TO_BOUNDARY / max(-(ds / slack).min(), -(dw / w).min(), _TO_BOUNDARY)
            if not corrected:
                centring = ((w + length * dw) @ (slack + length * ds) / gap) ** 3
                wanted = wanted - ds * dw * length + centring * gap / len(w)
        if not np.isfinite(dw.sum()):
            break
        x, w, slack = x + length * dx, w + length * dw, slack + length * ds
        left *= 1 - length
    return x, w, slack


def _factor(build: Callable[[], Array]) -> Array | None:
    """Return the lower Cholesky factor of the matrix that is built, or of one close to it."""
    for jitter in _JITTERS:
        M = build()
        M.reshape(-1)[:: len(M) + 1] *= 1 + jitter
        L, failed = dpotrf(M.T, lower=True, clean=False, overwrite_a=True)
        if not failed and np.isfinite(L[-1, -1]):
            return L
    return None
