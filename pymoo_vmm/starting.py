"""The starting points of a run."""

from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.sampling import Sampling

from pymoo_vmm.arrays import Array


def read_points(points: Any, name: str) -> Array:
    """Return one point, an array, nested lists or a Population as a new array of rows."""
    if isinstance(points, Population):
        points = points.get("X")
    elif isinstance(points, Individual):
        points = points.X
    try:
        X = np.array(points, dtype=float, ndmin=2, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, in rows of equal length: {error}") from None
    if X.ndim != 2 or not X.size:
        raise ValueError(f"{name} has shape {X.shape}; give one point, or one row for each point.")
    if not np.isfinite(X).all():
        row = np.flatnonzero(~np.isfinite(X).all(axis=1))[0]
        raise ValueError(f"{name} must be finite, but row {row} holds NaN or inf.")
    return X


def check_points(X: Array, name: str, lower: Array, upper: Array) -> Array:
    """Return points that fit the problem. One that is outside by rounding alone is moved in."""
    if X.shape[1] != len(lower):
        raise ValueError(
            f"{name} has shape {X.shape}, but the problem has n_var={len(lower)}: "
            f"give one row of {len(lower)} numbers for each point."
        )
    if (X.min(axis=0) >= lower).all() and (X.max(axis=0) <= upper).all():
        return X
    inside = np.clip(X, lower, upper)
    outside = np.argwhere(np.abs(inside - X) > 1e-14 * np.abs(X))
    if len(outside):
        i, j = outside[0]
        raise ValueError(
            f"{name} lies outside the bounds: variable {j} of row {i} is {X[i, j]:g}, not in "
            f"[{lower[j]:g}, {upper[j]:g}]. Use np.clip, or widen xl and xu."
        )
    return inside


def draw(
    problem: Any,
    sampling: Sampling | None,
    count: int,
    box: tuple[Array, Array],
    rng: np.random.Generator,
    stratified: bool,
) -> Array:
    """Return points from a sampling, or else from a Latin hypercube or uniformly from the box."""
    lower, upper = box
    bounded = np.isfinite(upper - lower).all()
    advice = (
        "The problem has no finite bounds to draw starts from. "
        "Give x0, or a sampling that needs no bounds, or set finite xl and xu."
    )
    if sampling is not None:
        try:
            with np.errstate(all="ignore"):
                return read_points(sampling.do(problem, count, random_state=rng), "The sampling")
        except (TypeError, ValueError) as error:
            if bounded:
                raise
            raise ValueError(advice) from error
    if not bounded:
        raise ValueError(advice)
    X = rng.random((count, len(lower)))
    if stratified:
        # pymoo's own hypercube draws twenty designs and compares all their pairs of points.
        X += rng.permuted(np.tile(np.arange(count, dtype=np.int32), (len(lower), 1)), axis=1).T
        X /= count
    X *= upper - lower
    X += lower
    return np.minimum(X, upper, out=X)
