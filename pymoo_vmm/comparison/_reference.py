"""The front that runs are scored against: given, computed by the problem, or pooled."""

import inspect
import sys
import threading
from contextlib import suppress
from itertools import count
from math import comb
from types import FrameType
from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_vmm.arrays import Array

_N_POINTS = 1000
_NETWORK = {  # modules and functions that a download goes through
    ("pymoo.util.remote", "load"),
    ("urllib.request", "urlopen"),
    ("http.client", "putrequest"),
    ("socket", "getaddrinfo"),
}


def choose_reference(problem: Problem, given: Array | None, sets: list[Array]) -> tuple[Array, str]:
    """Return the reference front and its source: "given", "problem" or "pooled"."""
    if given is not None:
        return given, "given"
    known = _known_front(problem)
    if known is not None:
        return known, "problem"
    return _non_dominated(np.vstack(sets)), "pooled"


def _non_dominated(F: Array) -> Array:
    F = np.unique(F, axis=0)
    if len(F) < 2 or F.shape[1] == 1:
        return F[:1]
    return F[NonDominatedSorting().do(F, only_non_dominated_front=True)]


def _known_front(problem: Problem) -> Array | None:
    """Ask the problem for a dense front, or else for its default one."""
    dense = _dense_options(problem)
    for options in [dense, {}] if dense else [{}]:
        front = _offline_front(_twin(problem, forget=bool(options), made={}), options)
        if front is not None and front.shape[1:] == (problem.n_obj,):
            front = front[np.isfinite(front).all(axis=1)]
            if len(front):
                return _non_dominated(front)
    return None


def _twin(problem: Problem, forget: bool, made: dict[int, Problem]) -> Problem:
    """Return a shallow copy with its own cache, and likewise for the problems that it wraps.

    pymoo remembers the first front that it was asked for, whatever size is asked for later.
    """
    if id(problem) not in made:
        twin = made[id(problem)] = object.__new__(type(problem))
        for name, value in vars(problem).items():
            vars(twin)[name] = _twin(value, forget, made) if isinstance(value, Problem) else value
        if isinstance(cache := vars(twin).get("cache"), dict):
            stale = ("pareto_front", "pareto_set") if forget else ()
            twin.cache = {key: value for key, value in cache.items() if key not in stale}
    return made[id(problem)]


def _dense_options(problem: Problem) -> dict[str, Any]:
    """Return arguments that ask for about 1,000 points. Most problems default to 100."""
    accepted = inspect.signature(problem._calc_pareto_front).parameters
    m = problem.n_obj
    if "ref_dirs" in accepted and m > 1:
        enough = (p for p in count(1) if comb(p + m - 1, p) >= _N_POINTS)
        partitions = 40 if m == 3 else next(enough)  # 861 points, as is customary
        return {"ref_dirs": get_reference_directions("das-dennis", m, n_partitions=partitions)}
    return {name: _N_POINTS for name in ("n_pareto_points", "n_points") if name in accepted}


class _Download(BaseException):
    """Not an Exception, which problems catch in order to try another address."""


def _offline_front(problem: Problem, options: dict[str, Any]) -> Array | None:
    """Return `problem.pareto_front(**options)`, or None if it fails or turns to the network.

    Nothing tells beforehand whether a problem, or one that it wraps, will download. So the call
    is watched, and stopped as it enters a network function. A profile function holds for one
    thread, so on a thread of its own this changes nothing for the rest of the process.
    """
    found: list[Array] = []

    def watch(frame: FrameType, event: str, argument: Any) -> None:
        if event == "call" and (frame.f_globals.get("__name__"), frame.f_code.co_name) in _NETWORK:
            raise _Download

    def compute() -> None:
        sys.setprofile(watch)
        with suppress(Exception, _Download):
            found.append(np.array(problem.pareto_front(**options), dtype=float))

    thread = threading.Thread(target=compute, daemon=True)
    thread.start()
    thread.join()
    return found[0] if found else None
