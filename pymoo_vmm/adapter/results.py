"""From arrays of points to what a pymoo user sees: populations and the optimum."""

from collections.abc import Mapping, Sequence

import numpy as np
from pymoo.core.individual import Individual, default_config
from pymoo.core.population import Population
from pymoo.core.result import Result
from pymoo.util.archive import Archive
from scipy.spatial import KDTree

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.settings import TINY, Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, Status
from pymoo_vmm.front.archive import admissible
from pymoo_vmm.front.normalisation import rounding
from pymoo_vmm.front.selection import non_dominated, pareto_ranks
from pymoo_vmm.trials.log import Outputs
from pymoo_vmm.trials.space import Space
from pymoo_vmm.trials.trials import Origin, State, Trials

_STATUSES = list(Status)
# Each key of ours is on a point under this prefix, and without it unless the user has that name.
_PREFIX = "vmm_"
# What pymoo's algorithms note on their points.
_PYMOOS = {"n_gen", "n_iter", "rank", "crowding"}
# The keys of ours on the points of earlier releases, which had no prefix.
_UNPREFIXED = {"theta", "n_steps", "n_trials", "start", "weights", "multipliers", "status"}


def evaluated(
    X: Array, values: Array, settings: Settings, outputs: Sequence[Outputs] = ()
) -> Population:
    """Return evaluated Individuals that share no array with X and the values."""
    m, end = settings.n_obj, settings.n_obj + settings.n_ieq
    pop = np.empty(len(X), dtype=object)
    # pymoo would work out the violation one point at a time, as it must under the user's own rules.
    usual = Individual.default_config() == default_config()
    parts = X, values[:, :m], values[:, m:end], values[:, end:], settings.violation(values)[:, None]
    for i, (x, F, G, H, CV) in enumerate(zip(*(part.copy() for part in parts), strict=True)):
        pop[i] = point = Individual()
        point.X, point.F, point.G, point.H = x, F, G, H
        if usual:
            point.CV = CV
        point.evaluated.update("FGH")
        if outputs and outputs[i]:
            point.set_by_dict(**outputs[i])
    return pop.view(Population)


def population(
    points: Points, outputs: Sequence[Outputs], settings: Settings, space: Space
) -> Population:
    """Return the points with their θ, weights, counters, status and rank."""
    m, pop = settings.n_obj, evaluated(space.decode(points.X), points.values, settings, outputs)
    with np.errstate(all="ignore"):
        weights = points.weights / points.weights[:, :m].sum(axis=1, keepdims=True)
    columns = {
        "theta": points.theta.tolist(),
        "n_steps": points.n_steps.tolist(),
        "n_trials": points.n_trials.tolist(),
        "start": points.start.tolist(),
        "weights": weights[:, :m],
        "multipliers": weights[:, m:],
        "status": [_STATUSES[code] for code in points.status.tolist()],
        "rank": _ranks(points, settings).tolist(),
    }
    return _labelled(pop, columns | {_PREFIX + name: own for name, own in columns.items()})


def trial_population(
    trials: Trials, outputs: Sequence[Outputs], settings: Settings, space: Space
) -> Population:
    """Return finished trials, each with its id, its source and its state."""
    values = trials.values.reshape(len(trials), settings.n_values)
    columns = {
        "vmm_id": trials.id.tolist(),
        "vmm_source": [Origin(code).name for code in trials.origin.tolist()],
        "vmm_state": [State(code).name for code in trials.state.tolist()],
    }
    return _labelled(evaluated(space.decode(trials.X), values, settings, outputs), columns)


def _labelled(pop: Population, columns: Mapping[str, Sequence[object] | Array]) -> Population:
    for point, row in zip(pop.tolist(), zip(*columns.values(), strict=True), strict=True):
        point.data = dict(zip(columns, row, strict=True)) | point.data
    return pop


def errors(res: Result, name: str) -> Array | None:
    """Return the standard errors of `res.F` or `res.G`, which are 0 without noise."""
    if (values := getattr(res, name)) is None:
        return None
    own = res.opt.get(f"{name}_error")
    known = own.dtype == float and own.size == values.size
    return own.reshape(values.shape) if known else np.zeros(values.shape)


def users_outputs(point: Individual) -> Outputs:
    """Return the keys of a point that neither we nor pymoo have set."""
    data = point.data
    ours = _UNPREFIXED if data.keys() >= _UNPREFIXED and "vmm_status" not in data else set()
    return {
        name: value
        for name, value in data.items()
        if not (name in ours or name in _PYMOOS or str(name).startswith(_PREFIX))
        and not (_PREFIX + name in data and _is_same(data[_PREFIX + name], value))
    }


def _is_same(ours: object, other: object) -> bool:
    return ours is other or repr(ours) == repr(other)


def steps(iterates: Points, settings: Settings, space: Space) -> Population:
    """Return each iterate of each descent once, as it was last seen."""
    keys = np.column_stack([iterates.start, iterates.n_steps])[::-1]
    rows = len(keys) - 1 - np.unique(keys, axis=0, return_index=True)[1]
    return population(iterates.take(rows), (), settings, space)


def archived(archive: Archive, new: Population) -> Archive:
    """Return a pymoo archive with the finite new points. Descents repeat some, which count once."""
    new = new[new.get("vmm_state") == State.finished.name]
    if not len(new):
        return archive
    values = np.hstack(new.get("F", "G", "H"))
    known = np.hstack(archive.get("F", "G", "H")) if len(archive) else values[:0]
    rows = np.unique(np.vstack([known, values]), axis=0, return_index=True)[1] - len(known)
    rows = np.sort(rows[rows >= 0])
    rows = rows[finite_rows(values[rows])]
    return archive.add(new[rows]) if len(rows) else archive


def _ranks(points: Points, settings: Settings) -> Array:
    """Return 0 for the optimum, and for the others their front as NSGA-II counts, from 1."""
    rank, rows = np.full(len(points), -1), np.flatnonzero(admissible(points, settings))
    rank[optimum(points, settings)] = 0
    if len(rows := rows[rank[rows] < 0]):
        rank[rows] = 1 + pareto_ranks(points.values[rows, : settings.n_obj])
    return np.where(rank < 0, max(rank.max(initial=0), 0) + 1, rank)


def optimum(points: Points, settings: Settings) -> Array:
    """Return the rows of the feasible non-dominated points, or else of the least infeasible one.

    Points that differ by rounding alone are one point.
    """
    if not len(rows := np.flatnonzero(admissible(points, settings))):
        violation = settings.violation(points.values)
        rows = np.flatnonzero(finite_rows(points.values) & (violation > 0))
        return rows[np.argsort(violation[rows])[:1]]
    rows = rows[np.argsort(points.status[rows] != CONVERGED, kind="stable")]
    rows = rows[non_dominated(points.values[rows, : settings.n_obj])]
    F = points.values[rows, : settings.n_obj]
    digits = (F - F[0]) / np.maximum(rounding(F, np.finfo(float).eps), TINY)
    twins = KDTree(digits).query_pairs(1.0, p=np.inf, output_type="ndarray")
    return np.sort(np.delete(rows, twins[:, 1]))
