"""Derivatives such as that of √x at 0, which would draw a start off its bound in tiny steps.

Steps are planned with a softened slope. Softening can be undone, and criticality is judged on the
true one. This is akin to gradient clipping (Pascanu, Mikolov and Bengio, 2013), but invertible.
"""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings

# A slope is steep from this multiple of the objective's variation over the box or the front.
STEEP = 15.0
# Beyond the limit a slope grows by its logarithm over this: 1e9 times the limit becomes twice it.
_FLATTENING = 20.0


def limits(variation: Array) -> Array:
    """Return the slope from which each objective is softened; inf if its variation is unknown."""
    return STEEP * np.where(variation > 0, variation, np.inf)


def _steep(
    J: Array, X: Array, limit: Array, settings: Settings
) -> tuple[tuple[Array, ...], Array] | None:
    """Return where an objective falls steeply away from a bound, and the limit that it passes."""
    J = J[:, : settings.n_obj]
    if (np.maximum(J.max(axis=2), -J.min(axis=2)) <= limit).all():
        return None
    k, i, j = np.nonzero(np.abs(J) > limit[:, :, None])
    inward = X[k, j] == np.where(J[k, i, j] < 0, settings.lower[j], settings.upper[j])
    k, i, j = k[inward], i[inward], j[inward]
    return ((k, i, j), np.copysign(limit[k, i], J[k, i, j])) if len(k) else None


def soften(J: Array, X: Array, limit: Array, settings: Settings) -> None:
    """Compress the steep entries of J in place."""
    if found := _steep(J, X, limit, settings):
        where, signed = found
        J[where] = signed * (1 + np.log(J[where] / signed) / _FLATTENING)


def true_jacobian(J: Array, X: Array, limit: Array, settings: Settings) -> tuple[Array, Array]:
    """Return J as it was before `soften`, and the starts for which that differs."""
    softened = np.zeros(len(J), dtype=bool)
    if found := _steep(J, X, limit, settings):
        where, signed = found
        J = J.copy()
        J[where] = signed * np.exp(_FLATTENING * (J[where] / signed - 1))
        softened[where[0]] = True
    return J, softened
