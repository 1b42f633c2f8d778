"""How the front grew with the evaluations, and where these went."""

from collections.abc import Iterator

import numpy as np
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_vmm.adapter.rounds import RoundAlgorithm, evaluations
from pymoo_vmm.arrays import Array
from pymoo_vmm.comparison._indicators import Scorer
from pymoo_vmm.comparison._runs import usable_objectives
from pymoo_vmm.decision._designs import Designs
from pymoo_vmm.front.selection import non_dominated

# Enough for smooth pictures: the moments shown, the points of each front, and the evaluations.
_STEPS, _FRONT_POINTS, _CLOUD_POINTS = 24, 200, 2000


def progress(res: Result, final: Array) -> dict[str, object]:
    """Return the fronts on the way to `final`: from the run's log, or else from its history."""
    log = Designs(evaluations(res) if isinstance(res.algorithm, RoundAlgorithm) else Population())
    sources, states = (np.array(log.points.get(f"vmm_{key}"), str) for key in ("source", "state"))
    valid = np.flatnonzero(log.usable & (states == "finished"))
    fronts = list(_logged_fronts(log.F, valid) if len(log) else _kept_fronts(res))
    steps = []
    if len(final) and fronts:
        score = Scorer(_spaced(final, _FRONT_POINTS), np.vstack([F for _, F in fronts]))
        steps = [(n, score("igd_plus", F), _spaced(F, _FRONT_POINTS)) for n, F in fronts]
    cloud = _spaced(valid, _CLOUD_POINTS)
    return {"steps": steps, "sources": sources, "states": states, "cloud": (cloud, log.F[cloud])}


def _logged_fronts(F: Array, valid: Array) -> Iterator[tuple[int, Array]]:
    counts = np.union1d(np.geomspace(1, len(F), _STEPS).round(), np.linspace(0, len(F), _STEPS)[1:])
    front, done = F[:0], 0
    for count in np.unique(np.ceil(counts).astype(int)):
        front, done = np.vstack([front, F[valid[(done <= valid) & (valid < count)]]]), count
        front = np.unique(front[non_dominated(front)], axis=0) if len(front) else front
        yield count, front


def _kept_fronts(res: Result) -> Iterator[tuple[int, Array]]:
    history = getattr(res, "history", None) or []
    for row in _spaced(np.arange(len(history)), 2 * _STEPS):
        yield history[row].evaluator.n_eval, usable_objectives(history[row].opt, res.problem.n_obj)


def _spaced(rows: Array, most: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]
