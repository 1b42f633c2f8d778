"""The starting points of a run."""

import copy
from collections.abc import Mapping

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.sampling import Sampling

from pymoo_vmm.adapter.operators import is_no_repair
from pymoo_vmm.adapter.results import users_outputs
from pymoo_vmm.adapter.telling import values_of
from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.trials.log import Outputs, design_keys
from pymoo_vmm.trials.space import Kind, Space
from pymoo_vmm.trials.trials import State

# So many points of a sampling show of which type its variables are.
_TYPE_PROBES = 8


def read_designs(points: object, name: str) -> Array:
    """Return designs as a new array: of dictionaries if they are such, and else of rows."""
    points = [point.X for point in points] if isinstance(points, Population) else points
    points = points.X if isinstance(points, Individual) else points
    rows = [points] if isinstance(points, Mapping) else points
    if (
        isinstance(rows, list | tuple | np.ndarray)
        and np.iterable(rows)
        and len(rows)
        and isinstance(rows[0], Mapping)
    ):
        return np.array([dict(row) for row in rows])
    return read_points(points, name)


def read_points(points: object, name: str) -> Array:
    """Return one point, an array or nested lists as a new array of rows."""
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


def kind_of(
    problem: Problem, sampling: Sampling | None, repairs: list[Repair | None]
) -> Kind | None:
    """Return the kind of an array's variables, by the type that the sampling and repairs give."""
    space, rng = Space.of(problem), np.random.default_rng(0)
    repairs = [repair for repair in repairs if not is_no_repair(repair)]
    if space.keys is not None or (sampling is None and not repairs):
        return None
    try:
        with np.errstate(all="ignore"):
            pop = Population.new(X=space.decode(space.neighbour(space.centre[None])))
            if sampling is not None:
                pop = copy.deepcopy(sampling).do(problem, _TYPE_PROBES, random_state=rng)
            drawn = pop.get("X")
            for repair in filter(None, repairs):
                pop = copy.deepcopy(repair)(problem, pop, random_state=rng)
            X = pop.get("X")
    except Exception:  # the run itself will meet this, and say more
        return None
    ordered = np.sort(drawn, axis=1) if drawn.dtype.kind in "iu" else None
    permutes = (
        ordered is not None
        and len(drawn) > 1
        and (np.diff(ordered) == 1).all()
        and drawn.shape[1] > 2
    )
    if permutes or X.dtype.kind not in "biuf":
        raise ValueError(
            f"{type(sampling).__name__} draws {'permutations' if permutes else 'objects'}, and VMM "
            "takes real, integer, binary and categorical variables. Use pymoo's NSGA2, with a "
            "crossover and a mutation for them, such as OrderCrossover and InversionMutation."
        )
    return {"b": Kind.BINARY, "i": Kind.INTEGER, "u": Kind.INTEGER}.get(X.dtype.kind)


def encoded(designs: object, name: str, space: Space) -> Array:
    """Return the user's designs as rows of floats."""
    X = read_designs(designs, name)
    if X.dtype.hasobject and space.keys is None:
        raise ValueError(f"{name} holds dictionaries, but the problem declares no `vars`.")
    return space.encode(X) if X.dtype.hasobject else X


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
    space: Space,
    box: tuple[Array, Array],
    rng: np.random.Generator,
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
                X = encoded(drawn, "The sampling", space)
        except (TypeError, ValueError) as error:
            if bounded:
                raise
            raise ValueError(advice) from error
        return X
    if not bounded:
        raise ValueError(advice)
    X = rng.random((count, len(lower)))
    if space.inside:
        # pymoo's own hypercube draws twenty designs and compares all their pairs of points.
        X += rng.permuted(np.tile(np.arange(count, dtype=np.int32), (len(lower), 1)), axis=1).T
        X /= count
    X *= upper - lower + space.discrete
    X = np.where(space.kinds, np.floor(X), X) if space.kinds.any() else X
    X += lower
    return np.minimum(X, upper, out=X)
