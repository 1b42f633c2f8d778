"""Reads the points that the user hands over: told, merged into `pop`, or evaluated earlier."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from pymoo.core.individual import Individual

from pymoo_vmm.adapter.results import users_outputs
from pymoo_vmm.adapter.run import Run
from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.outputs import dense
from pymoo_vmm.trials.log import design_keys
from pymoo_vmm.trials.space import Space
from pymoo_vmm.trials.trials import Extras, Origin, Trials

# Whether points are told as they were asked for is judged on about so many of them.
_RECENT = 20


@dataclass
class Told:
    """Evaluated points with the ids of their asks, or -1; and Jacobians, if all have one."""

    trials: Trials
    extras: Extras
    jacobian: Array | None


def values_of(point: Individual, settings: Settings) -> Array | None:
    """Return F, G and H side by side, or None if some are missing. A failed run needs only NaN."""
    parts = [
        np.asarray(() if own is None else own, dtype=float).ravel()
        for own in (point.F, point.G, point.H)
    ]
    if [len(part) for part in parts] == [settings.n_obj, settings.n_ieq, settings.n_eq]:
        return np.concatenate(parts)
    failed = len(parts[0]) and np.isnan(parts[0]).all()
    return np.full(settings.n_values, np.nan) if failed else None


def read_told(points: Sequence[Individual], settings: Settings, space: Space) -> Told:
    """Check and read one or more evaluated points."""
    X, values = (
        space.encode([point.X for point in points]),
        [values_of(p, settings) for p in points],
    )
    if X.shape != (len(points), len(space.lower)) or not np.isfinite(X).all():
        raise ValueError(f"Each told point needs an X of {len(space.lower)} finite values.")
    if (space.rounded(X) != X).any():
        raise ValueError("A told point has a fraction in a discrete variable.")
    for i in (i for i, own in enumerate(values) if own is None):
        sizes = zip("FGH", (settings.n_obj, settings.n_ieq, settings.n_eq), strict=True)
        name, size = next(
            (n, s) for n, s in sizes if np.size(points[i].get(n)) != s or points[i].get(n) is None
        )
        raise ValueError(
            f"tell() needs {size} value(s) of {name} for each point, but point {i} has "
            f"{points[i].get(name)!r}. Evaluate the points, or use pop.set({name!r}, ...); "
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
    run.deliver()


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
        run.work.differentiator.keep(keys, told.jacobian)
    trials.id = np.full(len(trials), -1)
    run.record(trials.take(new), {name: column[new] for name, column in told.extras.items()})
