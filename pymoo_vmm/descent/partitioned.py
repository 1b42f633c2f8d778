"""A sparse Hessian of the Lagrangian, by partitioned updates (Griewank and Toint, 1982).

A function that is nonlinear in a few variables is an *element*, with a small Hessian of its own
that a few steps determine. It holds whatever the multipliers are, so neighbours can inherit it.
"""

import numpy as np
from scipy.linalg.lapack import dpbtrf
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymoo_vmm.arrays import Array, combine, dot, norm
from pymoo_vmm.descent.qp import Inverse
from pymoo_vmm.descent.qp.problem import Banded

# The most variables of an element: those of two joints in space, and two more.
SIZE = 8
# A Hessian is trusted if it predicted its function's change of gradient within this share.
_TRUSTED = 0.5
# The sparse matrix is used while the other functions have at most this share of the curvature.
_UNEXPLAINED = 0.1
# A multiplier falls to no less than this share in a step. The second number is the multiple of the
# barrier parameter, as an interior-point method would choose it, from which slack rows get theirs.
_FADE, _BARRIER = 0.1, 20.0
# Smaller shares of a vector's length, or of a diagonal entry, are taken for rounding.
_SMALL = 1e-6


def initial(count: int, n: int, n_obj: int, n_values: int) -> dict[str, Array]:
    """Return the state that knows no element."""
    return {
        "columns": np.zeros(
            (count, n_values, SIZE), dtype=int
        ),  # each row's variables from 1, or 0
        "elements": np.zeros((count, n_values, SIZE, SIZE)),  # its convex Hessian in them
        "separable": np.zeros((count, n_obj, n)),  # each objective's Hessian, if that is diagonal
        "multipliers": np.zeros(
            (count, n_values)
        ),  # of the elements in B; all 0 while B is not used
        "diagonal": np.zeros((count, n)),  # the rest of B
    }


def update(
    state: dict[str, Array], s: Array, Y: Array, weights: Array, slack: Array, wanted: Array
) -> dict[str, Array]:
    """Return the state after a step s that changed the Jacobian by Y.

    `weights` are the Lagrangian's, and `slack` is each row's distance from 0 and change over s.
    The sparse matrix is used only where it is `wanted`.
    """
    (count, R), h = weights.shape, state["separable"]
    m = h.shape[1]
    columns, H, y, whole = _gather(state["columns"], state["elements"], Y)
    y *= np.where(weights < 0, -1.0, 1.0)[..., None]
    z = s[np.arange(count)[:, None, None], columns - 1] * (columns > 0)
    Hz = dot(H, z[:, :, None])
    miss = y - Hz
    missed, changed = dot(miss, miss), dot(y, y)
    trusted = whole & (missed <= _TRUSTED**2 * changed)
    # The symmetric rank-one update where it adds curvature, and else BFGS: both keep H convex.
    adds = (dot(miss, z) > 0)[..., None]
    U = np.stack([np.where(adds, miss, y), Hz * ~adds], axis=2)
    along, new = dot(U, z[:, :, None]), missed > _SMALL**2 * changed
    stable = along > _SMALL * np.sqrt(dot(U, U) * dot(z, z)[..., None])
    U *= np.where(stable & new[..., None], along**-0.5, 0.0)[..., None]
    H = H + (U.mT * [1.0, -1.0]) @ U

    separable = norm(Y[:, :m] - h * s[:, None]) <= _TRUSTED * norm(Y[:, :m])
    moved = np.abs(s) > _SMALL * norm(s)[:, None]
    h = np.where(moved[:, None], np.maximum(Y[:, :m] / s[:, None], 0.0), h)
    trusted[:, :m] &= ~separable
    multipliers, own = np.abs(weights) * trusted, weights[:, :m] * separable
    diagonal = combine(own, h)
    explained = dot(multipliers, np.abs(dot(y, z))) + dot(diagonal, s * s)
    others = weights - np.copysign(multipliers, weights)
    others[:, :m] -= own
    rest = dot(np.abs(combine(others, Y)), np.abs(s))
    # A slack row without a multiplier would add no curvature, and the next step would overrun it.
    size = np.einsum("krii->kr", H)
    most = np.maximum((multipliers * size).max(axis=1), diagonal.max(axis=1))[:, None] / size
    least = _BARRIER * np.fmin(explained[:, None] / (R * slack), most)
    least = np.maximum(least, _FADE * state["multipliers"])
    used = trusted & (size > 0) & ((rest < _UNEXPLAINED * explained) & wanted)[:, None]
    return state | {
        "columns": columns,
        "elements": H,
        "separable": h,
        "multipliers": np.where(used, np.maximum(multipliers, least), 0.0),
        "diagonal": diagonal + (rest / dot(s, s))[:, None],
    }


def _gather(columns: Array, H: Array, Y: Array) -> tuple[Array, Array, Array, Array]:
    """Begin anew the elements that show a further variable.

    Return `columns`, H, the rows of Y in those columns, and which rows have no other entry.
    """
    size = np.count_nonzero(Y, axis=2)
    y = np.take_along_axis(Y, columns - 1, axis=2) * (columns > 0)
    grown = (np.count_nonzero(y, axis=2) < size) & (size <= SIZE)
    if grown.any():
        used = np.pad(Y[grown] != 0, ((0, 0), (1, 0)))
        np.put_along_axis(used, columns[grown], True, axis=1)
        columns, H = columns.copy(), H * ~grown[..., None, None]
        columns[grown] = np.sort(used * np.arange(used.shape[1]), axis=1)[:, -SIZE:]
        y = np.take_along_axis(Y, columns - 1, axis=2) * (columns > 0)
    return columns, H, y, np.count_nonzero(y, axis=2) == size


def inverse(state: dict[str, Array], scale: Array, otherwise: Inverse) -> Inverse:
    """Return the product with scale · B⁻¹, by banded Cholesky factors where B is used."""
    (count, n), used = state["diagonal"].shape, state["multipliers"].any(axis=1)
    if not used.any():
        return otherwise
    entries = state["elements"] * state["multipliers"][..., None, None]
    k, row, a, b = where = np.unravel_index(np.flatnonzero(entries != 0), entries.shape)
    i, j = state["columns"][k, row, a] - 1, state["columns"][k, row, b] - 1
    order = reverse_cuthill_mckee(csr_matrix((np.ones(len(i)), (i, j)), (n, n)), True)
    place = np.argsort(order)
    j, below = place[j], place[i] - place[j]
    width = below.max() + 1
    places, lower = (k * n + j) * width + np.abs(below), entries[where] * (below >= 0)
    bands: Array = np.bincount(places, lower, count * n * width).reshape(count, n, width)
    diagonal = bands[:, :, 0]
    diagonal += state["diagonal"][:, order]
    diagonal += _SMALL * np.where(diagonal > 0, diagonal, diagonal.mean(axis=1, keepdims=True))
    bands /= scale[:, None, None]
    factors, failed = zip(*(dpbtrf(band.T, lower=True) for band in bands), strict=True)
    used &= np.equal(failed, 0)
    return Banded(order, factors, used, otherwise)
