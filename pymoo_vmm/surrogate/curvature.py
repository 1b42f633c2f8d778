"""The model's curvature near the front, as the first metric of descents on true Jacobians."""

import numpy as np
from scipy.optimize import nnls

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.descent.settings import TINY
from pymoo_vmm.surrogate.model import ProblemModel
from pymoo_vmm.trials.space import Kind

# A bound or an inequality within this share of the box counts as active.
_ACTIVE = 5e-3
# The least curvature, as a share of the slope. A flatter direction would earn too long a step.
_FLATTEST = 0.03
# Active gradients that are dependent to this share count as one.
_RANK = 1e-6


def inverse_hessians(model: ProblemModel, X: Array, weights: Array) -> Array:
    """Return B⁻¹ (K, n, n), in box widths, for minimising the largest of `weights @ F` from X.

    B is the Hessian of the Lagrangian, made positive definite, in the real variables.
    """
    m, U, real = model.n_obj, model.box.to_unit(X), model.box.columns(Kind.REAL)
    values, J = model.values_and_jacobians(U)
    J = J[:, :, real]
    found = [
        _multipliers(model, *each) for each in zip(U[:, real], values, J, weights, strict=True)
    ]
    w, across = map(np.array, zip(*found, strict=True))
    H, along = model.hessians(U, w)[:, real][:, :, real], np.eye(real.sum()) - across
    # Only the part along the active set decides a step, so the rest must not distort it.
    curvatures, axes = np.linalg.eigh(along @ H @ along + across @ H @ across)
    least = np.maximum(_FLATTEST * dot(w[:, :m], norm(J[:, :m])), np.sqrt(TINY))
    curvatures = np.maximum(np.abs(curvatures), least[:, None])
    inverse = np.eye(X.shape[1]) / curvatures.max(axis=1)[:, None, None]
    free = model.box.variable[real]
    inverse[:, free[:, None], free] = (axes / curvatures[:, None]) @ axes.mT
    return inverse


def _multipliers(
    model: ProblemModel, u: Array, values: Array, J: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the responses' least-squares multipliers, and the projector across the active set."""
    m, n, end = model.n_obj, len(u), model.n_obj + model.n_ieq
    objectives, size = weights @ J[:m], np.maximum(norm(J), TINY)
    level = max(norm(objectives).mean(), TINY)
    equalities = np.arange(end, len(J))
    rows = np.concatenate([m + np.flatnonzero((values > -_ACTIVE * size)[m:end]), equalities])
    factor = np.append(1 / size[rows], -1 / size[equalities])
    rows = np.append(rows, equalities)
    bounds = -np.eye(n)[u < _ACTIVE], np.eye(n)[u > 1 - _ACTIVE]
    A = np.vstack([objectives / level, J[rows] * factor[:, None], *bounds])
    # The last equation makes the objectives' weights add up to 1.
    x = nnls(np.vstack([A.T, np.arange(len(A)) < m]), np.eye(n + 1)[n], maxiter=50 * len(A))[0]
    x /= x[:m].sum()
    w = np.zeros(len(J))
    w[:m] = x[:m] @ weights
    np.add.at(w, rows, level * factor * x[m : m + len(rows)])
    A[:m] -= A[x[:m].argmax()]
    return w, np.linalg.pinv(A[x > 0], rtol=_RANK) @ A[x > 0]
