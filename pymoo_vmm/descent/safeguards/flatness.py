"""Tells a flat minimum from a plateau, where the test of criticality has no slope to go by.

A minimum such as that of x⁴ looks alike at every scale, so a descent goes on until rounding stops
it. It has arrived if its gradient is then negligible beside those that it met nearby. A gradient
that is lost in rounding may also be a plateau's, which one Jacobian from nearby settles.
"""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.safeguards.bundle import Linearisation
from pymoo_vmm.descent.settings import LOOSE, Settings

# The radius of what counts as nearby, and the distance of a probe, as shares of the box.
_NEARBY, _PROBE = 0.02, 0.05
# A gradient that falls by this factor in a step that is no parabola has left a kink or a jump.
_SUDDEN = 1e4
# A value below this share of the derivatives nearby is zero up to round-off.
_ZERO = 1e-12
# Steps that change a value by less than a rounding can seem to show this much curvature.
_VISIBLE = 1e4


@dataclass
class FlatnessState(Batch):
    """What a start knows of its surroundings."""

    centre: Array  # (K, n) an earlier iterate nearby
    change: Array  # (K, m, n) the largest of each partial derivative since, in the user's units
    probing: Array  # (K,) whether the trial point is the `probe`


def _sizes(X: Array, settings: Settings) -> Array:
    """Return the widths of the box, or the size of x where they mean nothing."""
    if not settings.loose:
        return settings.width
    loose = settings.upper - settings.lower > LOOSE
    return np.where(loose, np.maximum(np.abs(X), 1.0), settings.width)


def after_step(
    state: FlatnessState,
    old: Linearisation,
    new: Linearisation,
    unit: Array,
    smooth: Array,
    settings: Settings,
) -> FlatnessState:
    """Record how the gradients changed. A step from afar counts in part, if it was `smooth`."""
    m, radius = settings.n_obj, _NEARBY * _sizes(new.X, settings)
    length, left = norm((new.X - old.X) / radius), norm((new.X - state.centre) / radius) > 1
    sudden = (_SUDDEN * norm(new.J[:, :m]) < norm(old.J[:, :m])) & ~smooth[:, None]
    change = np.abs(new.J[:, :m] - old.J[:, :m]) / unit[..., None, :]
    change *= np.where(length > 1, smooth / length, 1.0)[:, None, None]
    change = np.fmax(state.change * ~left[:, None, None], change) * ~sudden[:, :, None]
    return FlatnessState(np.where(left[:, None], new.X, state.centre), change, state.probing)


def has_vanished(
    state: FlatnessState, at: Linearisation, error: Array, unit: Array, settings: Settings
) -> Array:
    """Return (K, m) which objectives are at a minimum of their own."""
    m, X, sizes = settings.n_obj, at.X[:, None], _sizes(at.X, settings)[..., None, :]
    free = np.where(at.J[:, :m] > 0, settings.lower < X, settings.upper > X)
    J, nearby = np.abs(at.J[:, :m]) * free / unit[..., None, :], norm(state.change * sizes)
    negligible = norm(J * sizes) < settings.eps * nearby
    negligible |= np.abs(at.values[:, :m]) < _ZERO * nearby
    # Each variable answers for itself too, or a stiff one would hide the others.
    each = (settings.tolerance * state.change >= J).all(axis=2)
    return negligible & each & (error[:, :m] <= settings.tolerance * nearby)


def may_be_plateau(
    at: Linearisation, curvature: Array, n_steps: Array, settings: Settings
) -> Array:
    """Return where no objective has a slope or a curvature that its value could show.

    Values of exactly 0 are a minimum if a descent led there, or if only constraints are to be met.
    """
    F, J = at.values[:, : settings.n_obj], at.J[:, : settings.n_obj]
    level = (norm(J) + curvature <= _VISIBLE * settings.rounding * np.abs(F)).all(axis=1)
    solved = ~F.any(axis=1) & ((n_steps > 0) | settings.constrained)
    return level & ~solved & (settings.n_free > 0)


def probe(X: Array, settings: Settings) -> Array:
    """Return a point nearby, in a direction without symmetry."""
    return settings.beside(X, _PROBE * _sizes(X, settings) * np.linspace(1, 0.5, X.shape[1]))


def rises(at: Linearisation, probed: Linearisation, settings: Settings) -> Array:
    """Return where an objective is higher at the probe and still rising: that is no plateau."""
    higher = probed.values - at.values > settings.rounding * np.abs(at.values)
    rising = dot(probed.J, (probed.X - at.X)[:, None]) > 0
    return np.asarray((higher & rising)[:, : settings.n_obj].any(axis=1))
