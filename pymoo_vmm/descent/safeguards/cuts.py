"""Cutting planes: the linearisations at a bundle's points, as further rows of the subproblem.

Each row's model becomes the largest of its linearisations. One from another point lies below the
row's value at the iterate by its linearisation error, taken in absolute value where the row is not
convex (Mäkelä and Neittaanmäki, 1992). Functions without a kink keep the iterate's linearisation.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent import model
from pymoo_vmm.descent.model import RowMap
from pymoo_vmm.descent.qp import QP, Solver
from pymoo_vmm.descent.safeguards import bundle as bundles
from pymoo_vmm.descent.safeguards.bundle import Bundle, Linearisation
from pymoo_vmm.descent.settings import Settings

# Two points may both lie on a kink, up to so many roundings of a unit.
_ON_KINK = 10


@dataclass
class Cuts(Batch):
    """For each of B kept points and r rows, a cut as its difference from the iterate's row."""

    turn: Array  # (K, B, r, n) of the gradient
    gap: Array  # (K, B, r) of the value at the iterate, at least 0
    valid: Array  # (K, B, r) whether it belongs in the model
    distance: Array  # (K, B) of the point from the iterate

    @classmethod
    def of(
        cls, bundle: Bundle, at: Linearisation, rows: RowMap, unit: Array, settings: Settings
    ) -> "Cuts":
        """Return the cuts of the given rows at the iterate."""
        count, size, n_values, n = bundle.J.shape
        used = bundle.kinked[:, None, :] & (bundle.age > 0)[:, :, None]
        used[:, :, settings.n_obj :] &= bundle.J[:, :, settings.n_obj :].any(axis=3)
        used &= ~bundles.same_piece(bundle, at, unit, settings.rounding)
        back = ((at.X[:, None] - bundle.X) / unit[..., None, :])[:, :, None, :]
        error = at.values[:, None] - bundle.values - dot(bundle.J, back)
        noise = settings.rounding * np.abs(bundle.values)
        error -= np.clip(error, -noise, noise)
        raw = np.concatenate([bundle.J - at.J[:, None], error[..., None]], axis=3)
        raw = np.where(used[..., None], raw, 0.0).swapaxes(1, 2).reshape(count, n_values, -1)
        mapped = model.rows(rows, raw, settings).reshape(count, -1, size, n + 1).swapaxes(1, 2)
        turn, jump = mapped[..., :n], norm(mapped[..., :n])
        # Across a ridge, as that of min(a, b), the slope falls: the other side bars no step.
        convex = dot(turn, back) <= _ON_KINK * settings.rounding * jump
        distance = bundles.distances(bundle, at.X, unit)
        return cls(turn, np.abs(mapped[..., n]), convex & (jump > 0), distance)

    def within(self, radius: float) -> "Cuts":
        """Return the cuts from points within the radius."""
        return replace(self, valid=self.valid & (self.distance <= radius)[:, :, None])


class Extension:
    """A subproblem with cuts. Its rows are the objectives, their cuts, the other cuts, the rest."""

    def __init__(self, qp: QP, cuts: Cuts, drop: Array, guess: Array, settings: Settings) -> None:
        """Add each valid cut `drop` (K, B, r) below its row, with the dual weight `guess`."""
        (count, size, r), m = cuts.valid.shape, settings.n_obj
        self.shape, self.k = (count, size, r), np.arange(count)[:, None]
        is_objective = np.arange(r) < m
        picks = [
            _first((cuts.valid & kind).reshape(count, -1)) for kind in (is_objective, ~is_objective)
        ]
        slot, row = np.divmod(np.hstack([index for index, _ in picks]), r)
        real, own = np.hstack([mask for _, mask in picks]), picks[0][0].shape[1]
        # Padding repeats the first row of its kind, well below it.
        row = np.where(real, row, np.where(np.arange(real.shape[1]) < own, 0, m))
        self.slot, self.row, self.real, k = slot, row, real, self.k
        A = qp.A[k, row] + cuts.turn[k, slot, row] * real[:, :, None]
        c = qp.c[k, row] - np.where(real, drop[k, slot, row], 1 + norm(A))
        guess = guess * cuts.valid
        w = np.maximum(qp.w - guess.sum(axis=1), 0.0)
        self.added = slice(m, m + real.shape[1])
        A, c, w = (
            np.concatenate([old[:, :m], new, old[:, m:]], axis=1)
            for old, new in ((qp.A, A), (qp.c, c), (w, guess[k, slot, row] * real))
        )
        w[:, : m + own] /= w[:, : m + own].sum(axis=1, keepdims=True)
        self.qp, self.n_obj = replace(qp, A=A, c=c, w=w), m + own

    def solver(self, like: Solver) -> Solver:
        """Return a solver for the extended subproblem."""
        return replace(like, n_obj=self.n_obj)

    def fold(self, w: Array) -> tuple[Array, Array]:
        """Return each row's weight with those of its cuts (K, r), and the cuts' (K, B, r)."""
        each = np.zeros(self.shape)
        np.add.at(each, (self.k, self.slot, self.row), w[:, self.added])
        return np.delete(w, self.added, axis=1) + each.sum(axis=1), each


def drops(cuts: Cuts, values: Array, rows: RowMap, offsets: Array, settings: Settings) -> Array:
    """Return how far each cut lies below its row's offset in the subproblem."""
    drop, G = cuts.gap.copy(), settings.ieq_rows
    # A clipped constraint is 0 inside, so its offset has no room for the margin that its cuts need.
    scaled = values[:, G] * rows.constraint_scale[:, : settings.n_ieq]
    drop[:, :, G] = offsets[:, None, G] - model.with_margin(
        scaled[:, None] - drop[:, :, G], settings
    )
    return np.maximum(drop, 0.0)


def rise(cuts: Cuts, drop: Array, d: Array) -> Array:
    """Return how far each row's model lies above its linearisation at the step d."""
    above = np.where(cuts.valid, dot(cuts.turn, d[:, None, None, :]) - drop, 0.0)
    return above.max(axis=1, initial=0.0)


def _first(mask: Array) -> tuple[Array, Array]:
    """Return the columns of each row's true entries, padded, and which of them are true."""
    index = np.argsort(~mask, axis=1, kind="stable")[:, : mask.sum(axis=1).max()]
    return index, np.take_along_axis(mask, index, axis=1)
