"""Remembers Jacobians from the other side of kinks, as bundle methods do (Kiwiel, 1985).

A function is taken for kinked once its gradient has jumped. From then on the start keeps the values
and Jacobians of the points that it leaves or refuses, and `cuts` makes rows of the subproblem from
them. Differences mix both sides of a kink, so only exact Jacobians are kept.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.settings import TINY, Settings

# So many signs of a kink settle it. A jump on a null step, or after a straight step, counts double.
_SIGNS = 2
# This count marks a kink that has shaped a step. Only those are handed on to neighbours.
_PROVEN = 1000
# Over a longer step than this, a smooth function is often far from a parabola too.
SHORT = 0.03
# A path is no parabola if the values miss it by this share of its second-order term, and by so
# many roundings.
_DEFECT, _ABOVE_NOISE = 0.15, 100
# A jump changes the gradient by at least this share for each unit of the step.
_JUMP = 3.0
# Within a piece, curvature is at most this multiple of the least, and a slope turns by this share.
_UNEVEN, _TURNED = 10.0, 0.5
# A minimum needs at most n + 1 points. So many more are kept, within a limit on points and numbers.
_SPARE, _MOST_POINTS, _MOST_NUMBERS = 6, 64, 200_000


@dataclass
class Linearisation(Batch):
    """Points with their values and Jacobians."""

    X: Array  # (K, n)
    values: Array  # (K, R)
    J: Array  # (K, R, n) per unit of x


@dataclass
class Bundle(Batch):
    """Up to B earlier points of each start. B is 0 until a start has met a kink."""

    signs: Array  # (K, R) of a kink in each function
    straight: Array  # (K, R) whether the last step left a slope as it was
    bend: Array  # (K, R) the least change of a kinked gradient per distance: its pieces' curvature
    age: Array  # (K, B) 1 + the points added since this one was last of use; 0 if the slot is free
    X: Array  # (K, B, n)
    values: Array  # (K, B, R)
    J: Array  # (K, B, R, n) per unit of x
    w: Array  # (K, B, r) the dual weight of each point's cut of each row

    @classmethod
    def empty(cls, values: Array, J: Array, settings: Settings) -> Self:
        """Return the state at a start."""
        count, size, n = J.shape
        shapes = (), (n,), (size,), (size, n), (size + settings.n_eq,)
        slots = [np.zeros((count, 0, *shape)) for shape in shapes]
        signs, straight = np.zeros(values.shape, dtype=int), np.zeros(values.shape, dtype=bool)
        return cls(signs, straight, np.full(values.shape, np.inf), *slots)

    @property
    def kinked(self) -> Array:
        """(K, R) Which functions are kinked."""
        return self.signs >= _SIGNS

    @property
    def proven(self) -> Array:
        """(K, R) Which functions' cuts have shaped a step."""
        return (self.signs >= _PROVEN) | (self.kinked & (self.w.sum(axis=(1, 2)) > 0)[:, None])

    @property
    def in_use(self) -> Array:
        """(K,) Which starts have a kinked function."""
        return self.signs.max(axis=1) >= _SIGNS


def is_exact(error: Array) -> Array:
    """Return whose Jacobian has no error."""
    return np.asarray(~error.any(axis=1))


def capacity(settings: Settings) -> int:
    """Return how many points a start keeps."""
    affordable = _MOST_NUMBERS // (settings.n_values * len(settings.lower))
    return max(min(settings.n_free + _SPARE, _MOST_POINTS, affordable), 2)


def mark_clipped(bundle: Bundle, at: Linearisation, exact: Array, settings: Settings) -> None:
    """Take an inequality for max(0, g) where its value and its gradient are exactly zero."""
    G = settings.ieq_rows
    if (zero := at.values[:, G] == 0).any():
        clipped = np.zeros(at.values.shape, dtype=bool)
        clipped[:, G] = zero & ~at.J[:, G].any(axis=2) & exact[:, None]
        bundle.signs = np.where(clipped, _SIGNS, bundle.signs)


def detect(
    bundle: Bundle,
    old: Linearisation,
    new: Linearisation,
    s: Array,
    null: Array,
    exact: Array,
    settings: Settings,
) -> Array:
    """Count the signs of kinks on a step s, and return whose step was a parabola in every row."""
    rounding = settings.rounding
    before, after = dot(old.J, s[:, None, :]), dot(new.J, s[:, None, :])
    defect = np.abs(new.values - old.values - 0.5 * (before + after))
    noise = _ABOVE_NOISE * rounding * np.abs(old.values)
    broken = (defect > _DEFECT * np.abs(after - before) + noise) & exact[:, None]
    was_straight, bundle.straight = bundle.straight, (before == after) & (before != 0)
    if broken.any():
        k, i = np.nonzero(broken)
        length, size = norm(s)[k], np.maximum(norm(old.J[k, i]), norm(new.J[k, i]))
        jump = norm(new.J[k, i] - old.J[k, i])
        real = (defect[k, i] > _ABOVE_NOISE * rounding * size) & (jump > _JUMP * length * size)
        # A kink in an inequality that is far from binding bars no step.
        slack = np.maximum(old.values[k, i], new.values[k, i]) < -SHORT * size
        real &= ~(slack & (i >= settings.n_obj) & (i < settings.n_obj + settings.n_ieq))
        signs = np.where(null[k] | was_straight[k, i], _SIGNS, 1) * (length < SHORT)
        bundle.signs = bundle.signs.copy()
        bundle.signs[k, i] += signs * real
        broken[k, i] = real | (length >= SHORT)
    return np.asarray(~broken.any(axis=1))


def same_piece(bundle: Bundle, at: Linearisation, unit: Array, rounding: float) -> Array:
    """Return where each function seems smooth between a kept point and `at`: (K, B, R).

    Such a point would only stand in for curvature, which the metric learns much faster.
    """
    s = ((at.X[:, None] - bundle.X) / unit[..., None, :])[:, :, None, :]
    before, after = dot(bundle.J, s), dot(at.J[:, None], s)
    defect = np.abs(at.values[:, None] - bundle.values - 0.5 * (before + after))
    size, jump = norm(at.J)[:, None], norm(bundle.J - at.J[:, None])
    noise = _ABOVE_NOISE * rounding * (np.abs(bundle.values) + size)
    gentle = jump <= np.minimum(_UNEVEN * curvatures(bundle)[:, None] * norm(s), _TURNED * size)
    return gentle & (defect <= _DEFECT * np.abs(after - before) + noise)


def add(bundle: Bundle, point: Linearisation, mask: Array, settings: Settings) -> None:
    """Keep the points of a mask, each in a free slot or in place of the longest unused."""
    most, k = capacity(settings), np.flatnonzero(mask)
    if bundle.age.shape[1] < most and bundle.age[k].all(axis=1).any():
        for name in ("age", "X", "values", "J", "w"):
            slots = getattr(bundle, name)
            free = np.zeros((len(slots), 1, *slots.shape[2:]))
            setattr(bundle, name, np.concatenate([slots, free], axis=1))
    age, weight = bundle.age[k], bundle.w[k].sum(axis=2)
    bundle.signs = np.where(bundle.proven, _PROVEN, bundle.signs)
    age = np.where(age > 0, np.where(weight > 0, 2.0, age + 1), 0.0)
    slot = np.where(age > 0, np.where(weight > 0, -weight, age), np.inf).argmax(axis=1)
    age[np.arange(len(k)), slot] = 1.0
    bundle.age[k], bundle.w[k, slot] = age, 0.0
    bundle.X[k, slot], bundle.values[k, slot] = point.X[k], point.values[k]
    bundle.J[k, slot] = point.J[k]


def distances(bundle: Bundle, X: Array, unit: Array) -> Array:
    """Return how far each kept point is from X, in units: (K, B), and inf for a free slot."""
    return np.where(bundle.age > 0, norm((bundle.X - X[:, None]) / unit[..., None, :]), np.inf)


def least_secants(bundle: Bundle, old: Linearisation, at: Linearisation, unit: Array) -> Array:
    """Return each gradient's least change per distance toward a known point, and lower `bend`.

    Two points on the same piece of a function show the curvature of that piece alone.
    """
    distance = distances(bundle, at.X, unit)[:, :, None]
    secant = norm(bundle.J - at.J[:, None]) / distance
    secant = np.where((distance > 0) & (distance < np.inf), secant, np.inf)
    last = norm(at.J - old.J) / norm((at.X - old.X) / unit)[:, None]
    least = np.fmin(secant.min(axis=1, initial=np.inf), last)
    # The flat piece of max(0, g) tells nothing of g.
    bundle.bend = np.where(at.J.any(axis=2), np.fmin(bundle.bend, least), bundle.bend)
    return least


def forget(bundle: Bundle, slots: Array) -> None:
    """Free the slots of a mask (K, B)."""
    bundle.age, bundle.w = np.where(slots, 0.0, bundle.age), bundle.w * ~slots[:, :, None]


def steepest(bundle: Bundle, n_obj: int) -> Array | float:
    """Return the length of each kinked constraint's longest kept gradient."""
    if not bundle.age.size:
        return 0.0
    lengths = norm(bundle.J[:, :, n_obj:]) * (bundle.age > 0)[:, :, None]
    return lengths.max(axis=1) * bundle.kinked[:, n_obj:]


def unclipped(
    bundle: Bundle, before: Array, after: Array, linear: Array, settings: Settings
) -> Array:
    """Return the values `after` a step, with the `linear` prediction where max(0, g) fell to 0.

    Otherwise the step would pay for the margin inside, and get nothing for it.
    """
    hidden = bundle.kinked & (before > 0) & (after == 0)
    hidden[:, : settings.n_obj] = hidden[:, settings.n_obj + settings.n_ieq :] = False
    return np.where(hidden, np.minimum(before + linear, 0.0), after)


def curvatures(bundle: Bundle) -> Array:
    """Return the curvature of each kinked function's pieces, and 0 where none is known."""
    return np.where(bundle.kinked & (bundle.bend < np.inf), bundle.bend, 0.0)


def kinks_to_inherit(bundle: Bundle) -> Array:
    """Return `WarmStart.kinks`, for the kinks that mattered."""
    if not bundle.in_use.any():
        return np.zeros((len(bundle), 0))
    return np.where(bundle.proven, np.maximum(bundle.bend, TINY), 0.0)


def inherit(bundle: Bundle, kinks: Array, exact: Array) -> Array:
    """Take over a neighbour's `WarmStart.kinks`, and return who probably begins beside a kink."""
    known = (kinks > 0) & exact[:, None]
    bundle.signs = np.where(known, _PROVEN, bundle.signs)
    bundle.bend = np.where(known, kinks, bundle.bend)
    return np.asarray(known.any(axis=1))
