"""`pick`: its arguments, and the choices that need no evaluation."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_vmm.arrays import Array
from pymoo_vmm.decision._designs import Designs, read_index
from pymoo_vmm.decision._solving import MinimaxSolver
from pymoo_vmm.noise import CONFIDENCE

# A knee lowers the sum of the normalised objectives by at least this much against the front's ends.
# The scatter of an evolved, straight front is smaller.
_LEAST_BULGE = 0.02


def pick(
    res: Result,
    *,
    weights: ArrayLike | None = None,
    minimize: int | None = None,
    near: ArrayLike | None = None,
    at_most: Mapping[int, float] | None = None,
) -> Individual:
    """Return one design of the front: by default its knee. `res` is left as it is.

    The knee has the least sum of the objectives, each scaled to span 0 to 1 on the front. A
    straight or concave front has none, and gives the compromise with equal weights.

    Args:
        res: The result of `minimize`, with any algorithm.
        weights: How much each objective matters. The design has the least maximum of weight times
            scaled objective.
        minimize: The index of the objective to make least. Descents from the nearest points find
            the design, which is never worse than the front's best within the limits.
        near: A wish for each objective, attainable or not. Descents find the design whose largest
            scaled excess over it, times any `weights`, is least.
        at_most: Upper limits by the index of the objective. They and `near` are in the units and
            signs of `res.F`. Under noise they hold with 95% confidence, and no descent is run.

    Returns:
        A new `Individual`. Its `get("n_eval")` and `get("n_jac")` are what the choice cost: only
        `minimize` and `near` evaluate the problem. After them, `get("solved")` says whether a
        descent confirmed a local optimum in the real variables.

    Raises:
        ValueError: If there is no feasible point, or the front cannot meet the limits.
    """
    front = Designs.front(res)
    n_obj = front.F.shape[1]
    if not front.usable.all():
        raise ValueError("The run found no feasible point to pick. res.X is the least infeasible.")
    if minimize is not None and not (weights is None and near is None):
        raise ValueError(f"Give {'weights' if near is None else 'near'} or minimize, not both.")
    limits, assured = _read_limits(at_most, n_obj), front.F + CONFIDENCE * front.errors("F")
    assured[np.isnan(assured)] = np.inf
    shares = np.ones(n_obj) if weights is None else _read_weights(weights, n_obj)
    allowed = front.points[(assured <= limits).all(axis=1)]
    if (limits < assured.min(axis=0)).any():
        design = None
    elif minimize is None and near is None:
        design = _choose(front, allowed, shares, knee=weights is None)
    else:
        if near is None:
            shares = np.eye(n_obj)[read_index("minimize", minimize, n_obj)]
        wish = np.zeros(n_obj) if near is None else _read_numbers("near", near, n_obj)
        solver = MinimaxSolver(res, front, shares / _ranges(res, front), wish, limits)
        design = solver.solve(allowed)
    if design is None:
        raise ValueError(_conflict(front, assured, limits))
    return design


def _ranges(res: Result, front: Designs) -> Array:
    """Return the ranges of the whole front, of which a run with `ref_points` reports a part."""
    with suppress(AttributeError, RuntimeError):  # there is no such run
        return res.algorithm._running().method.progress.archive.preference.ranges.copy()
    return front.extent


def _choose(front: Designs, allowed: Population, weights: Array, knee: bool) -> Individual | None:
    """Return a copy of the knee, or of the compromise, among the allowed points."""
    if not len(allowed):
        return None
    whole, P = ((F - front.F.min(axis=0)) / front.extent for F in (front.F, Designs(allowed).F))
    total, ends = whole.sum(axis=1), np.concatenate([whole.argmin(axis=0), whole.argmax(axis=0)])
    knee = knee and total[ends].min() - total.min() >= _LEAST_BULGE
    score = P.sum(axis=1) if knee else (P * weights).max(axis=1)
    design = copy.deepcopy(allowed[np.lexsort([P.sum(axis=1), score])[0]])
    design.set_by_dict(n_eval=0, n_jac=0)
    return design


def _read_numbers(argument: str, given: ArrayLike, n_obj: int) -> Array:
    try:
        numbers = np.atleast_1d(np.array(given, dtype=float).squeeze())
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape != (n_obj,) or not np.isfinite(numbers).all():
        raise ValueError(f"{argument} must be {n_obj} finite number(s), not {given!r}.")
    return numbers


def _read_weights(given: ArrayLike, n_obj: int) -> Array:
    weights = _read_numbers("weights", given, n_obj)
    if weights.min() < 0 or not weights.any():
        raise ValueError(f"weights must be {n_obj} finite numbers >= 0, not all zero: {given!r}.")
    return weights / weights.max()


def _read_limits(given: object, n_obj: int) -> Array:
    """Return one limit for each objective, which is inf where there is none."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"at_most must map objectives to limits, as {{0: 350}}, not {given!r}.")
    limits = np.full(n_obj, np.inf)
    for key, limit in (given or {}).items():
        j = read_index("Each key of at_most", key, n_obj)
        if not isinstance(limit, Real) or np.isnan(float(limit)):
            raise ValueError(f"at_most[{j}] must be a number, not {limit!r}.")
        limits[j] = limit
    return limits


def _conflict(front: Designs, F: Array, limits: Array) -> str:
    """Say how far each limit would have to give, if the others stay."""
    noise = f" F includes {CONFIDENCE} standard errors." if front.errors("F").any() else ""
    for j in np.flatnonzero(limits < F.min(axis=0)):
        return (
            f"The front cannot meet F[{j}] <= {limits[j]:.10g}: on it, F[{j}] runs from "
            f"{float(F[:, j].min())!r} to {F[:, j].max():.6g}.{noise}"
        )
    met, text = limits >= F, "The front cannot meet these limits together."
    for j in np.flatnonzero(np.isfinite(limits)):
        values, where = F[np.delete(met, j, axis=1).all(axis=1), j], "Within the others"
        if not len(values):
            values, where = F[:, j], "On the whole front"
        text += f" {where}, F[{j}] runs from {values.min():.6g} to {values.max():.6g}."
    return text + noise
