"""Products of many rows with each other, which are most of the work of a large subproblem."""

import numpy as np
from scipy.linalg.blas import dtrsv

from pymoo_vmm.arrays import Array, combine
from pymoo_vmm.descent.qp.problem import Banded, Inverse, LowRank

# Below so many multiplications, a dense product takes less time than listing the nonzero entries.
_WORTH_LISTING = 2e6
# A column is sparse if at most this share of it is nonzero. A listed product costs as much as
# some 300 dense ones, and their number grows with the square of the share.
_SPARSE = 0.05
# From so many rows on, a dense product by symmetry repays its overhead.
_LONG = 64
# Room for so many later rows, and this share more, spares copying the products that are known.
_SPARE_ROWS, _SPARE_SHARE = 8, 0.1


class WeightedSquare:
    """Gives M · diag(weights) · Mᵀ. Sparse columns of M cost only their nonzero products."""

    def __init__(self, M: Array) -> None:
        self.size = len(M)
        nonzero = M != 0
        # Listing the entries of a dense matrix would cost more than its product.
        worth = self.size * M.size >= _WORTH_LISTING and np.count_nonzero(nonzero) < M.size / 4
        row, column = np.divmod(np.flatnonzero(nonzero if worth else []), M.shape[1])
        counts = np.bincount(column, minlength=M.shape[1])
        sparse = (counts <= _SPARSE * self.size) & worth
        self.dense_columns = np.flatnonzero(~sparse)
        self.dense = M if not sparse.any() else M[:, self.dense_columns]
        listed = np.flatnonzero(sparse[column])
        listed = listed[column[listed].argsort(kind="stable")]
        row, column = row[listed], column[listed]
        # Each entry is paired with every entry of its column.
        repeats = counts[column]
        left = np.repeat(np.arange(len(row)), repeats)
        first = column.searchsorted(column) + repeats - repeats.cumsum()
        right, values = first[left] + np.arange(len(left)), M[row, column]
        self.rows, self.column = (row[left], row[right]), column[left]
        self.products = values[left] * values[right]

    def add_to(self, total: Array, weights: Array) -> None:
        """Add the product for weights of at least 0 to the top left of a C-contiguous matrix."""
        if len(self.dense_columns):
            scaled = self.dense * np.sqrt(weights[self.dense_columns])
            # NumPy's symmetric product saves half the work, but is slow for a few columns.
            other = scaled if len(self.dense_columns) > _LONG else scaled.copy()
            total[: self.size, : self.size] += scaled @ other.T
        if len(self.products):
            places = self.rows[0] * total.shape[1] + self.rows[1]
            np.add.at(total.reshape(-1), places, self.products * weights[self.column])


class Gram:
    """Products through B⁻¹ of the rows of A and of the identity, as they come to be needed.

    Attributes:
        known: The rows that have been multiplied, for all starts alike.
        place: Of each row in `known`, or −1.
        Q: (K, any, any) The products of the known rows, in its top left.
    """

    def __init__(self, A: Array, inverse: Inverse) -> None:
        count, r, n = A.shape
        self.A, self.inverse = A, inverse
        self.known, self.place = np.zeros(0, dtype=int), np.full(r + n, -1)
        self.Q = np.zeros((count, 0, 0))

    def extend(self, wanted: Array) -> None:
        """Multiply the rows of a mask."""
        new = np.flatnonzero(wanted & (self.place < 0))
        if not len(new):
            return
        (count, r, _), old, Q = self.A.shape, len(self.known), self.Q
        self.known, size = np.append(self.known, new), old + len(new)
        self.place[new] = np.arange(old, size)
        own = new.searchsorted(r)
        rows = self.A.take(new, axis=1, mode="clip")
        rows[:, own:] = 0.0
        rows[:, np.arange(own, len(new)), new[own:] - r] = 1.0
        if size > Q.shape[1]:
            room = int(size * (1 + _SPARE_SHARE)) + _SPARE_ROWS
            self.Q = np.empty((count, room, room))
            self.Q[:, :old, :old] = Q[:, :old, :old]
        if not old:
            return self._square(rows)
        H_rows = self.inverse(None, rows)
        products = np.concatenate([H_rows @ self.A.mT, H_rows], axis=2).take(self.known, axis=2)
        self.Q[:, old:size, :size], self.Q[:, :size, old:size] = products, products.mT

    def _square(self, rows: Array) -> None:
        inverse, (_, size, n) = self.inverse, rows.shape
        corner = self.Q[:, :size, :size]
        if isinstance(inverse, Banded):
            for k, own in enumerate(rows):
                corner[k] = inverse.square(k, own)
            return
        if not isinstance(inverse, LowRank) or size * size * n < _WORTH_LISTING:
            np.matmul(inverse(None, rows), rows.mT, out=corner)
            return
        along = inverse.factors @ rows.mT
        np.matmul(along.mT, along[:, ::-1].copy(), out=corner)
        for Q, own, diagonal in zip(self.Q, rows, inverse.diagonal, strict=True):
            WeightedSquare(own).add_to(Q, diagonal)

    def among(self, k: int, index: Array) -> Array:
        """Return one start's products of the given known rows, as a new matrix."""
        place = self.place[index]
        return self.Q[k].take(place, 0).take(place, 1)

    def step(self, u: Array) -> Array:
        """Return the step that belongs to multipliers of all rows."""
        r = self.A.shape[1]
        return -self.inverse(None, (combine(u[:, :r], self.A) + u[:, r:])[:, None])[:, 0]

    def roundoff(self, u: Array) -> Array:
        """Return the rounding error in the model's value."""
        diagonal = np.einsum("kii->ki", self.Q)[:, : len(self.known)]
        return 1e-16 * (u[:, self.known] ** 2 * diagonal).sum(axis=1)


def cholesky_solve(L: Array, right: Array) -> Array:
    """Solve L Lᵀ x = right for one vector, which LAPACK's routine for matrices does slowly."""
    return dtrsv(L, dtrsv(L, right, lower=1), lower=1, trans=1, overwrite_x=1)
