"""The direction subproblem inside a box, for many starts at once.

    min over low ≤ d ≤ high of   max_i (c_i + A_i d) + cap · max_k (0, c_k + A_k d) + ½ dᵀBd

The first `n_obj` rows i are objectives; the others, k, are constraints.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg.lapack import dpbtrs, dtbtrs

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch

# Takes the indices of some starts (None for all) and their vectors; returns B⁻¹ times each.
Inverse = Callable[[Array | None, Array], Array]

# Multipliers that sum to this share of their cap have reached it.
BINDING = 0.999


@dataclass
class LowRank:
    """An `Inverse` that shows its form: B⁻¹ = diag(diagonal) + PᵀW + WᵀP."""

    diagonal: Array  # (K, n)
    factors: Array  # (K, 2 · rank, n) the rows of P, then those of W in reverse order

    @classmethod
    def multiple(cls, size: Array, n: int) -> Self:
        """Return B⁻¹ = size · I."""
        return cls(np.broadcast_to(size[:, None], (len(size), n)), np.zeros((len(size), 0, n)))

    def __call__(self, rows: Array | None, vectors: Array) -> Array:
        own = slice(None) if rows is None else rows
        product, factors = vectors * self.diagonal[own, None], self.factors[own]
        if factors.shape[1]:
            product += (vectors @ factors.mT)[:, :, ::-1].copy() @ factors
        return product


@dataclass
class Banded:
    """An `Inverse` by the banded Cholesky factor of each start's B, where that is `used`."""

    order: Array  # (n,) of the variables in the band
    factors: Sequence[Array]  # in LAPACK's lower band storage
    used: Array  # (K,)
    otherwise: Inverse

    def __call__(self, rows: Array | None, vectors: Array) -> Array:
        own = np.arange(len(self.used)) if rows is None else rows
        product = np.empty_like(vectors) if self.used[own].all() else self.otherwise(rows, vectors)
        for i in np.flatnonzero(self.used[own]):
            right = vectors[i].take(self.order, axis=1).T
            product[i].T[self.order] = dpbtrs(self.factors[own[i]], right, lower=True)[0]
        return product

    def square(self, k: int, rows: Array) -> Array:
        """Return rows · B⁻¹ · rowsᵀ of one start, for which one triangular solve is enough."""
        if not self.used[k]:
            return self.otherwise(np.array([k]), rows[None])[0] @ rows.T
        half = dtbtrs(self.factors[k], rows.take(self.order, axis=1).T, "L", overwrite_b=True)[0]
        return half.T @ half


@dataclass
class QP(Batch):
    """K subproblems with r rows in n variables."""

    A: Array  # (K, r, n)
    c: Array  # (K, r)
    w: Array  # (K, r) a guess of the dual weights
    cap: Array  # (K,) on the sum of the constraints' multipliers
    size: Array  # (K,) one number that stands in for B⁻¹
    low: Array  # (K, n) at most 0
    high: Array  # (K, n) at least 0
    exact_face: Array  # (K,) whether active bounds keep their coupling to the other variables


@dataclass
class Solution(Batch):
    """The solutions of a `QP`."""

    w: Array  # (K, r) the dual weights
    v: Array  # (K, n) Aᵀw
    d: Array  # (K, n) the step
    active: Array  # (K, n) the variables held at a bound
    size: Array  # (K,) the Rayleigh quotient of B⁻¹ at v
    roundoff: Array  # (K,) the rounding error in the model's value


@dataclass
class TwoSided:
    """Subproblems in which an equality is one row, and each variable a further one.

    With z = (A d, d), the rows are `upper + z ≤ level` and `lower − z ≤ level`. The level is the
    largest objective for an objective, the largest violation for a constraint, and 0 for a bound.
    """

    A: Array  # (K, R, n)
    upper: Array  # (K, R + n)
    lower: Array  # (K, R + n) −inf where a row has one side
    cap: Array  # (K,)
    n_obj: int

    @classmethod
    def of(cls, qp: QP, n_obj: int, n_eq: int) -> Self:
        """Fold the last `n_eq` rows onto those before them, whose negatives they are."""
        r = qp.c.shape[1] - n_eq
        upper = np.concatenate([qp.c[:, :r], -qp.high], axis=1)
        lower = np.concatenate([np.full((len(qp), r - n_eq), -np.inf), qp.c[:, r:], qp.low], axis=1)
        return cls(qp.A[:, :r], upper, lower, qp.cap, n_obj)

    def violation(self) -> Array:
        """Return the largest violation of a constraint at d = 0."""
        constraints = slice(self.n_obj, self.A.shape[1])
        return np.maximum(self.upper, self.lower)[:, constraints].max(axis=1, initial=0.0)

    def excess(self, d: Array, levels: Array) -> tuple[Array, Array]:
        """Return by how much each row's upper and lower side pass the levels (K, 2)."""
        z = np.concatenate([(self.A @ d[:, :, None])[:, :, 0], d], axis=1)
        level = np.zeros_like(z)
        level[:, : self.n_obj] = levels[:, :1]
        level[:, self.n_obj : self.A.shape[1]] = levels[:, 1:]
        return self.upper + z - level, self.lower - z - level
