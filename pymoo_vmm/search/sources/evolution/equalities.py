"""Recognises equalities that were written as inequalities, which hardly any point can meet."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.front.selection import neighbours

# Columns of unit length whose sum is this close to 0 are h and -h, not the sides of a thin band.
_OPPOSITE = 1e-13
# A pair is judged on at least so many scattered points, and a single row on so many mutations.
_FEWEST_POINTS, _FEWEST_MUTATIONS = 5, 8
# A small step from the boundary of a region stays in it half the time, and from a surface never.
_MOST_INSIDE = 0.02
# A row comes close to 0 if it falls to this share of its largest value.
_TOUCHING = 1e-4


@dataclass
class Equalities:
    """Evidence on each row of G. Every array has shape (n_ieq,).

    Attributes:
        paired: Whether another row is its negative.
        scattered: (any, n_ieq) The first scattered points, until they are enough to tell that.
        least, largest: Its range over all evaluated points.
        n_mutations: The random steps in all variables that it has seen.
        n_inside: Those of them, and of the scattered points, at which it held.
    """

    paired: Array
    scattered: Array
    least: Array
    largest: Array
    n_inside: Array
    n_mutations: int = 0

    @classmethod
    def unknown(cls, n_ieq: int) -> Self:
        """Return the evidence of no points."""
        zero = np.zeros(n_ieq)
        return cls(
            zero.astype(bool), np.zeros((0, n_ieq)), zero + np.inf, zero.copy(), zero.astype(int)
        )

    def see(self, G: Array) -> None:
        """Take in any evaluated points."""
        self.least = np.fmin(self.least, np.fmin.reduce(G, axis=0, initial=np.inf))
        self.largest = np.maximum(self.largest, G.max(axis=0, where=np.isfinite(G), initial=0.0))

    def see_scattered(self, G: Array) -> None:
        """Take in points from all over the box."""
        G = G[finite_rows(G)]
        self.n_inside = self.n_inside + (G <= 0).sum(axis=0)
        if len(self.scattered) >= _FEWEST_POINTS:
            return
        G = self.scattered = np.vstack([self.scattered, G])[: 4 * _FEWEST_POINTS]
        if len(G) >= _FEWEST_POINTS:
            unit = (G / np.maximum(np.linalg.norm(G, axis=0), np.finfo(float).tiny)).T
            self.paired = (neighbours(-unit, unit, 1)[0][:, 0] < _OPPOSITE) & (np.ptp(G, 0) > 0)

    def see_mutations(self, G: Array) -> None:
        """Take in random steps in all variables from the best points."""
        self.n_mutations += len(G)
        self.n_inside = self.n_inside + (G <= 0).sum(axis=0)

    @property
    def wanted(self) -> int:
        """How many more mutations it takes to judge the rows that only touch 0."""
        return max(_FEWEST_MUTATIONS - self.n_mutations, 0) * bool(self._suspects.any())

    @property
    def rows(self) -> Array:
        """The rows like |h| or h², which only touch 0, and so have no gradient to follow there."""
        return np.flatnonzero(self._suspects & (not self.wanted))

    @property
    def _suspects(self) -> Array:
        touching = (self.least >= 0) & (self.least < _TOUCHING * self.largest)
        return touching & ~self.paired & (self.n_inside <= _MOST_INSIDE * self.n_mutations)
