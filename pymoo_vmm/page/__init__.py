"""`report`: one HTML file from the parts in `assets/`, whose `state.js` describes its data."""

import json
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_vmm.adapter.rounds import RoundAlgorithm, evaluations
from pymoo_vmm.arrays import Array
from pymoo_vmm.comparison._reference import Scorer
from pymoo_vmm.decision._designs import Designs, Maximize, Names, objectives_of
from pymoo_vmm.decision._frame import tabulate
from pymoo_vmm.front.selection import non_dominated

_INSERT = re.compile(r"/\* insert (\S+) \*/")
# Enough for smooth pictures: the moments shown, the points of each front, and the evaluations.
_STEPS, _FRONT_POINTS, _CLOUD_POINTS = 24, 200, 2000


def report(
    res: Result,
    path: str | Path,
    variables: Names = None,
    objectives: Names = None,
    constraints: Names = None,
    maximize: Maximize = (),
) -> Path:
    """Write a page to explore the result of any pymoo algorithm, and return its path.

    The page is one HTML file that works offline. Its reader can filter, inspect, compare and
    download the designs, and see the run's progress. Names and `maximize` are as for `to_frame`.
    """
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError('report needs Plotly: pip install "pymoo-vmm[report]".') from error

    front = shown = Designs.front(res, required=False)
    if not len(front) and res.pop is not None:  # the page then explains the nearest miss
        ranked = sorted(res.pop, key=lambda p: (not np.isfinite([*p.F, *p.CV]).all(), *p.CV))
        shown = Designs(Population(ranked[:1]), res.problem)
    columns = tabulate(shown, variables, objectives, constraints, maximize)
    data = {
        "problem": str(res.problem.name()),
        "algorithm": type(res.algorithm).__name__ if res.algorithm else None,
        "evaluations": res.algorithm.evaluator.n_eval if res.algorithm else None,
        "seconds": getattr(res, "exec_time", None),
        "message": str(getattr(res, "message", None) or ""),
        "empty": not front.usable.any(),
        "columns": [vars(c) | {"whole": c.values.dtype.kind in "iu"} for c in columns],
        "weights": shown.converged_field("weights", res.problem.n_obj),
        "progress": _progress(res, front.F[front.usable]),
    }
    # Without "<", no text of the user's can end the script that holds it.
    parts = {"data": json.dumps(data, default=_plain).replace("<", r"\u003c")}
    parts["plotly"] = get_plotlyjs()
    page = _INSERT.sub(lambda found: parts.get(found[1]) or _asset(found[1]), _asset("page.html"))
    Path(path).write_text(page, "utf-8")
    return Path(path)


def _progress(res: Result, final: Array) -> dict[str, object]:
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
        yield history[row].evaluator.n_eval, objectives_of(history[row])


def _spaced(rows: Array, most: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]


def _plain(value: np.ndarray | np.generic) -> object:
    """Return numbers as they are, and all else as text."""
    return value.tolist() if value.dtype.kind in "iuf" else [str(item) for item in value.flat]


def _asset(name: str) -> str:
    return (files("pymoo_vmm.page") / "assets" / name).read_text("utf-8")
