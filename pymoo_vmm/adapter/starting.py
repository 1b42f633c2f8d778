"""The starting points of a run."""

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.sampling import Sampling
from pymoo.operators.sampling import rnd

from pymoo_vmm.adapter.results import users_outputs
from pymoo_vmm.adapter.telling import values_of
from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.trials.log import Outputs, design_keys
from pymoo_vmm.trials.trials import State

_DISCRETE = {
    rnd.BinaryRandomSampling: "binary",
    rnd.IntegerRandomSampling: "integer",
    rnd.PermutationRandomSampling: "permutation",
}


def read_points(points: object, name: str) -> Array:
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
        row = np.flatnonzero(~finite_rows(X))[0]
        raise ValueError(f"{name} must be finite, but row {row} holds NaN or inf.")
    return X


def with_data(X: Array, given: object) -> Array | Population:
    """Return the points X, as a new Population if those that they were read from hold more."""
    if not isinstance(given, Population) or not any(
        users_outputs(point) or (point.F is not None and np.size(point.F)) for point in given
    ):
        return X
    copies = [Individual(X=x) for x in X]
    for copied, own in zip(copies, given, strict=True):
        copied.data = users_outputs(own)
        # What a run has discarded is no value of the problem.
        for name in "FGH" if own.get("vmm_state") != State.discarded.name else "":
            if own.get(name) is not None:
                copied.set(name, np.array(own.get(name), dtype=float, ndmin=1))
    return Population.create(*copies)


def known_rows(x0: Array | Population | None, settings: Settings, oracle: Oracle) -> Array:
    """Return the rows of x0 that come with all their values, and that no repair would move."""
    points = x0 if isinstance(x0, Population) else []
    rows = np.flatnonzero([values_of(point, settings) is not None for point in points])
    if oracle.caller.repair is None or not len(rows):
        return rows
    X = oracle.space.encode([points[row].X for row in rows])
    return rows[np.isclose(oracle.caller.repaired(X), X, rtol=1e-12, atol=0).all(axis=1)]


def outputs(x0: Array | Population | None, oracle: Oracle) -> dict[int, Outputs]:
    """Return the user's keys on the points of x0, by the keys of their designs."""
    points = [point for point in x0 if point.data] if isinstance(x0, Population) else []
    if not points:
        return {}
    keys = design_keys(oracle.caller.repaired(oracle.space.encode([point.X for point in points])))
    return dict(zip(keys.tolist(), (point.data for point in points), strict=True))


def require_continuous(sampling: Sampling | None, X: Array | None = None) -> None:
    """Refuse a sampling of discrete variables, by its class or by the type of its points."""
    kinds = [kind for cls, kind in _DISCRETE.items() if isinstance(sampling, cls)]
    if X is not None and X.dtype.kind in "biu":
        kinds.append("binary" if X.dtype.kind == "b" else "integer or permutation")
    if kinds:
        raise ValueError(
            f"{type(sampling).__name__} draws {kinds[0]} variables, and VMM needs continuous ones. "
            "Use NSGA2; or sample real numbers, and round them with repair=RoundingRepair()."
        )


def check_points(X: Array, name: str, lower: Array, upper: Array) -> Array:
    """Return points that fit the problem. One that is outside by rounding alone is moved in."""
    if X.shape[1] != len(lower):
        raise ValueError(
            f"{name} has shape {X.shape}, but the problem has n_var={len(lower)}: "
            f"give one row of {len(lower)} numbers for each point."
        )
    if not len(X) or ((X.min(axis=0) >= lower).all() and (X.max(axis=0) <= upper).all()):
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
    problem: Problem,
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
                drawn = sampling.do(problem, count, random_state=rng)
                X = read_points(drawn, "The sampling")
        except (TypeError, ValueError) as error:
            if bounded:
                raise
            raise ValueError(advice) from error
        require_continuous(sampling, drawn.get("X") if isinstance(drawn, Population) else None)
        return X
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
