"""Slopes such as that of √x at 0, which would lure a start off its bound by a hair at a time.

Steps are planned with a softened slope. Softening can be undone, and criticality is judged on the
true one.
"""

import numpy as np

from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.descent.settings import Settings

# A slope is steep from this multiple of the objective's variation over the box or the front.
STEEP = 15.0
_FLATTENING = 20.0


def _steep(t: Table, rules: Settings) -> tuple[tuple[Array, ...], Array] | None:
    """Return where an objective falls steeply away from a bound, and the limit that it passes."""
    J, limit = t["J"][:, : rules.n_obj], t["steep"]
    if (np.maximum(J.max(axis=2), -J.min(axis=2)) <= limit).all():
        return None
    k, i, j = np.nonzero(np.abs(J) > limit[:, :, None])
    inward = t["X"][k, j] == np.where(J[k, i, j] < 0, rules.lower[j], rules.upper[j])
    k, i, j = k[inward], i[inward], j[inward]
    return ((k, i, j), np.copysign(limit[k, i], J[k, i, j])) if len(k) else None


def soften(t: Table, rules: Settings) -> None:
    """Compress the steep entries of J in place."""
    if found := _steep(t, rules):
        where, limit = found
        t["J"][where] = limit * (1 + np.log(t["J"][where] / limit) / _FLATTENING)


def true_jacobian(t: Table, rules: Settings) -> tuple[Array, Array]:
    """Return J as it was before `soften`, and the starts for which that differs."""
    J, softened = t["J"], np.zeros(len(t["J"]), dtype=bool)
    if found := _steep(t, rules):
        where, limit = found
        J = J.copy()
        J[where] = limit * np.exp(_FLATTENING * (J[where] / limit - 1))
        softened[where[0]] = True
    return J, softened
