"""From the result of one run to the first population of another."""

import copy

import numpy as np
from numpy.typing import ArrayLike
from pymoo.algorithms.moo.moead import default_decomp
from pymoo.core.decomposition import Decomposition
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.result import Result
from scipy.optimize import linear_sum_assignment

from pymoo_vmm.adapter import validation
from pymoo_vmm.front.selection import non_dominated
from pymoo_vmm.trials.space import Space


def seed_population(
    result: Result,
    ref_dirs: ArrayLike,
    decomposition: Decomposition | None = None,
    *,
    distinct: bool = False,
) -> Population:
    """Return one evaluated seed for each direction, for `MOEAD(ref_dirs, sampling=...)`.

    Seed i is a copy of the result's best point for direction i, so a point may serve several.
    Seeds are finite and inside the bounds, and feasible if any such point is.

    Args:
        result: What `minimize` returned.
        ref_dirs: The directions of the algorithm to be seeded.
        decomposition: The one given to `MOEAD`, if not its default.
        distinct: Repeat no point while another is unused. This suits NSGA-II and NSGA-III,
            which drop duplicates.

    Raises:
        ValueError: If the directions do not fit the problem, or no point can be a seed.
    """
    if getattr(result, "problem", None) is None or getattr(result, "pop", None) is None:
        raise ValueError("seed_population needs the Result of a run, as minimize returns it.")
    directions = validation.read_directions(ref_dirs, result.problem.n_obj)
    points = _candidates(result)
    F = points.get("F")
    decomposition = copy.copy(decomposition) or default_decomp(result.problem)
    scores = decomposition.do(F - F.min(axis=0), weights=directions, _type="many_to_many")
    chosen = scores.argmin(axis=0)
    if distinct:
        rows, served = linear_sum_assignment(scores)
        chosen[served] = rows
    return Population.create(*(_evaluated_copy(point) for point in points[chosen]))


def _candidates(result: Result) -> Population:
    """Return the non-dominated points among the least infeasible finite ones in the box."""
    points = result.pop if result.opt is None else Population.merge(result.opt, result.pop)
    space = Space.of(result.problem)
    X = space.encode([point.X for point in points])
    F, G, H = (np.asarray(column, dtype=float) for column in points.get("F", "G", "H"))
    sound = np.isfinite(np.column_stack([X, F, G, H])).all(axis=1)
    points = points[sound & space.contains(X)]
    if not len(points):
        raise ValueError(
            "The result has no finite point inside the bounds to make a seed of. "
            "See its message; VMM() keeps to the bounds, and VMM.paper() does not."
        )
    violation = points.get("CV")[:, 0]
    points = points[violation == violation.min()]
    return points[non_dominated(points.get("F"))]


def _evaluated_copy(point: Individual) -> Individual:
    seed = Individual(**{name: np.array(point.get(name), dtype=float) for name in "FGH"})
    seed.X = copy.copy(point.X)
    seed.evaluated.update("FGH")
    return seed
