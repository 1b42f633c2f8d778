"""Turns a start's values and Jacobian, in the user's units, into the r rows of the subproblem.

Objective rows are those of the `Scalarization`. Each constraint is scaled to a distance, and an
equality gives two rows of opposite sign.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, combine, dot
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.settings import TINY, Settings
from pymoo_vmm.descent.state import Scalarization

# Steps aim this far inside an inequality, so that rounding cannot leave G above zero.
_MARGIN = 1e-8


@dataclass
class RowMap(Scalarization):
    """The linear map from values to rows."""

    self_scaled: Array  # (K,) whether `weights` follow the objectives' gradients
    constraint_scale: Array  # (K, R − m) turns G and H into distances, in units of x

    @classmethod
    def of(cls, given: Scalarization | None, values: Array, n_obj: int) -> Self:
        """Return the model at a start. Its scales are set once the gradients are known."""
        count = len(values)
        own, scale = np.full(count, given is None), np.ones((count, values.shape[1] - n_obj))
        if given is None:
            blank = np.zeros((count, n_obj, n_obj))
            return cls(blank, values[:, :n_obj].copy(), np.full(count, np.inf), own, scale)
        return cls(given.weights, given.reference, given.zone, own, scale)


@dataclass
class Direction(Batch):
    """A solved subproblem, in its own rows and in the units of `safeguards.units`."""

    w: Array  # (K, r) the dual weights; also the guess for the next solve
    v: Array  # (K, n) the Lagrangian's gradient
    d: Array  # (K, n) the step
    active: Array  # (K, n) the variables held at a bound
    length: Array  # (K,) of d
    offsets: Array  # (K, r) the value of each row at d = 0
    rate: Array  # (K, R) the linear change of F, G and H along d, in the user's units
    slope: Array  # (K, r) the linear change of each row along d
    row_slopes: Array  # (K, r) the size of each row's gradient
    predicted: Array  # (K,) the predicted change of the merit function, at most 0

    @classmethod
    def none(cls, count: int, settings: Settings) -> Self:
        """Return the direction before the first solve."""
        shape, w = (count, len(settings.lower)), even_weights(count, settings)
        v, d, active = np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=bool)
        offsets, slope, row_slopes = np.zeros((3, *w.shape))
        rate, (length, predicted) = np.zeros((count, settings.n_values)), np.zeros((2, count))
        return cls(w, v, d, active, length, offsets, rate, slope, row_slopes, predicted)


def even_weights(count: int, settings: Settings) -> Array:
    """Return dual weights that are equal for the objectives, and zero for the constraints."""
    w = np.zeros((count, settings.n_values + settings.n_eq))
    w[:, : settings.n_obj] = 1 / settings.n_obj
    return w


def rows(model: RowMap, raw: Array, settings: Settings) -> Array:
    """Map differences of values (K, R), or Jacobians (K, R, n), to the subproblem's rows."""
    if raw.ndim == 2:
        return rows(model, raw[:, :, None], settings)[:, :, 0]
    m = settings.n_obj
    objectives = model.weights @ raw[:, :m]
    if not settings.constrained:
        return objectives
    # Written in place: with many constraints these are the largest arrays of a step.
    A, R = np.empty((len(raw), raw.shape[1] + settings.n_eq, raw.shape[2])), raw.shape[1]
    A[:, :m] = objectives
    np.multiply(raw[:, m:], model.constraint_scale[:, :, None], out=A[:, m:R])
    np.negative(A[:, m + settings.n_ieq : R], out=A[:, R:])
    return A


def raw_weights(model: RowMap, w: Array, settings: Settings) -> Array:
    """Return the weights of F, G and H that make up the subproblem's Lagrangian."""
    return with_multipliers(model, combine(w[:, : settings.n_obj], model.weights), w, settings)


def with_multipliers(model: RowMap, objectives: Array, w: Array, settings: Settings) -> Array:
    """Return the weights of F, followed by the multipliers of G and H that the rows' w imply."""
    if not settings.constrained:
        return objectives
    multipliers = w[:, settings.n_obj : settings.n_values].copy()
    multipliers[:, settings.n_ieq :] -= w[:, settings.n_values :]
    return np.concatenate([objectives, multipliers * model.constraint_scale], axis=1)


def constraint_scales(values: Array, lengths: Array) -> Array:
    """Return factors that turn G and H into distances to their boundary, at most 1."""
    size = np.maximum(lengths, np.abs(values))
    return 1 / np.where(size > TINY, size, 1.0)


def offsets(model: RowMap, values: Array, settings: Settings) -> Array:
    """Return the vector c of the subproblem."""
    m = settings.n_obj
    c = dot(model.weights, (values[:, :m] - model.reference)[:, None, :])
    c -= c.max(axis=1, keepdims=True)
    c[c > -model.zone[:, None]] = 0.0
    if not settings.constrained:
        return c
    scaled = values[:, m:] * model.constraint_scale
    G, H = scaled[:, : settings.n_ieq], scaled[:, settings.n_ieq :]
    G = with_margin(G, settings)
    if settings.monotone:
        # Closing the last of an equality's tolerance could cost an objective.
        outside = (settings.violation(values) > 0)[:, None]
        G, H = np.where(settings.paired, G * outside, G), H * outside
    return np.concatenate([c, G, H, -H], axis=1)


def with_margin(G: Array, settings: Settings) -> Array:
    """Return scaled inequalities, raised so that steps end inside."""
    margin = np.where(settings.paired, 0.0, max(_MARGIN, settings.rounding))
    # A feasible point stays feasible for the subproblem, however thin the feasible set.
    return np.where(G > 0, G + margin, np.minimum(G + margin, 0.0))


def merit(row_values: Array, penalty: Array, settings: Settings) -> Array:
    """Return the largest objective row plus the penalty on the largest violation."""
    m = settings.n_obj
    worst = row_values[:, :m].max(axis=1)
    if not settings.constrained:
        return worst
    return worst + penalty * row_values[:, m:].max(axis=1, initial=0.0)
