"""Reads the points that the user hands over: told, merged into `pop`, or evaluated earlier."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_vmm.adapter import dispatch
from pymoo_vmm.adapter.results import users_outputs
from pymoo_vmm.adapter.run import Run
from pymoo_vmm.adapter.validation import read_rows
from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.outputs import dense
from pymoo_vmm.trials.log import design_keys
from pymoo_vmm.trials.space import Space
from pymoo_vmm.trials.trials import Extras, Origin, State, Trials

# Whether points are told as they were asked for is judged on about so many of them.
_RECENT = 20


@dataclass
class Told:
    """Evaluated points with the ids of their asks, or -1; and Jacobians, if all have one."""

    trials: Trials
    extras: Extras
    jacobian: Array | None


def read_designs(points: object, name: str) -> Array:
    """Return designs as a new array: of dictionaries if they are such, and else of rows."""
    points = [point.X for point in points] if isinstance(points, Population) else points
    points = points.X if isinstance(points, Individual) else points
    rows = [points] if isinstance(points, Mapping) else points
    listed = [*rows] if isinstance(rows, Sequence | np.ndarray) and np.iterable(rows) else []
    if listed and isinstance(listed[0], Mapping):
        return np.array([dict(row) for row in listed])
    return read_rows(points, name)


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


def values_of(point: Individual, settings: Settings) -> Array | None:
    """Return F, G and H side by side, or None if some are missing. A failed run needs only NaN."""
    given = point.F, point.G, point.H
    parts = [np.asarray(() if own is None else own, dtype=float).ravel() for own in given]
    if [len(part) for part in parts] == [settings.n_obj, settings.n_ieq, settings.n_eq]:
        return np.concatenate(parts)
    failed = len(parts[0]) and np.isnan(parts[0]).all()
    return np.full(settings.n_values, np.nan) if failed else None


def read_told(points: Sequence[Individual], settings: Settings, space: Space) -> Told:
    """Check and read one or more evaluated points."""
    X = space.encode([point.X for point in points])
    values = [values_of(point, settings) for point in points]
    if X.shape != (len(points), len(space.lower)) or not np.isfinite(X).all():
        raise ValueError(f"Each told point needs an X of {len(space.lower)} finite values.")
    if (space.rounded(X) != X).any():
        raise ValueError("A told point has a fraction in a discrete variable.")
    for i in (i for i, own in enumerate(values) if own is None):
        sizes = zip("FGH", (settings.n_obj, settings.n_ieq, settings.n_eq), strict=True)
        for name, size in sizes:
            if np.size(given := points[i].get(name)) * (given is not None) != size:
                raise ValueError(
                    f"tell() needs {size} value(s) of {name} for each point, but point {i} has "
                    f"{given!r}. Evaluate the points, or use pop.set({name!r}, ...); "
                    "NaN in F marks a failed run."
                )
    trials = Trials.at(X, Origin.user).finished(np.array(values))
    trials.id = np.array([point.data.get("vmm_id", -1) for point in points], dtype=int)
    outputs = [users_outputs(point) for point in points]
    names = dict.fromkeys(name for own in outputs for name in own)
    extras = {k: np.fromiter((own.get(k) for own in outputs), object, len(X)) for k in names}
    return Told(trials, extras, _jacobians(points, settings))


def _jacobians(points: Sequence[Individual], settings: Settings) -> Array | None:
    count, n, blocks = len(points), len(settings.lower), []
    for name, size in (("dF", settings.n_obj), ("dG", settings.n_ieq), ("dH", settings.n_eq)):
        given = [getattr(point, name) for point in points] if size else []
        if any(own is None or np.shape(own) == (0,) for own in given):
            return None
        if not size:
            continue
        block = dense(given)
        # pymoo fills in inf for a derivative that the problem does not set.
        if not block.size or np.isposinf(block).all():
            return None
        if block.shape != (count, size, n) and (size > 1 or block.shape != (count, n)):
            raise ValueError(f"{name} has shape {block.shape}, not {(count, size, n)}.")
        blocks.append(block.reshape(count, size, n))
    return np.concatenate(blocks, axis=1, dtype=float)


def take_merged(run: Run, points: list[Individual]) -> None:
    """Take in points that were merged into `pop`. Those without values are queued."""
    settings, space = run.settings, run.oracle.space
    done = [values_of(point, settings) is not None for point in points]
    if waiting := [point.X for point, has in zip(points, done, strict=True) if not has]:
        run.work.proposed.append(Trials.at(space.clip(space.encode(waiting)), Origin.user))
    if any(done):
        told = read_told(list(compress(points, done)), settings, space)
        # A copy of one of our own points is no new evaluation.
        told.trials.id = np.where(run.log.find(design_keys(told.trials.X)) >= 0, run.log.n_ids, -1)
        take_told(run, told, counted=False)
    dispatch.deliver(run)


def take_told(run: Run, told: Told, counted: bool = True) -> None:
    """Record and count points that the user has evaluated. Those told before are passed over."""
    log, queue, state, trials = run.log, run.queue, run.state, told.trials
    keys, was_open = design_keys(trials.X), queue.out.any()
    ids, rows, before = trials.id, queue.match(trials, keys), log.find(keys)
    new = (rows >= 0) | (before < 0) | (ids < 0)
    if not new.all():
        old, own = log.values(before[~new]), trials.values[~new]
        new[~new] = ~((old == own) | (np.isnan(old) & np.isnan(own))).all(axis=1)
    if was_open and counted and new.any():
        state.as_asked += min(new.sum() / _RECENT, 1.0) * (np.mean(rows[new] >= 0) - state.as_asked)
    for i in np.flatnonzero((rows < 0) & new & np.isin(ids, log.pending.trials.id[queue.out])):
        asked = log.pending.trials.id == ids[i]
        # A step or a probe is of no use to its descent anywhere else.
        if (asked & log.pending.trials.intermediate).any():
            queue.give_up(asked, run.settings.n_values)
        elif asked.any():
            queue.move(int(asked.argmax()), trials.X[i], keys[i])
    if not new.any():
        return
    evaluator, count = run.owner.evaluator, int(new.sum())
    # What the algorithm's own evaluator has counted meanwhile is not counted again.
    credit = max(state.credit + evaluator.n_eval - state.counted, 0)
    evaluator.n_eval += max(count - credit, 0) * counted
    state.credit, state.counted, state.last_asked = max(credit - count, 0), evaluator.n_eval, []
    if told.jacobian is not None:
        state.told_jacobians |= state.told
        run.oracle.state.n_jac += count
        run.work.differentiator.keep(trials.X, told.jacobian)
    trials.id = np.full(len(trials), -1)
    run.record(trials.take(new), {name: column[new] for name, column in told.extras.items()})
