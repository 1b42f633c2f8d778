"""The front that runs are scored against: given, computed by the problem, or pooled."""

import inspect
from itertools import count
from math import comb
from types import CodeType

import numpy as np
from pymoo.core.problem import Problem
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.front.selection import non_dominated

_N_POINTS = 1000
# pymoo's own downloader, and the usual ones.
_DOWNLOADERS = {"Remote", "urlopen", "urlretrieve", "HTTPSConnection", "requests", "httpx"}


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
    return F[non_dominated(F)] if len(F) else F


def _known_front(problem: Problem) -> Array | None:
    """Ask the problem for a dense front, or else for its default one."""
    dense = _dense_options(problem)
    for options in [dense, {}] if dense else [{}]:
        front = _offline_front(_twin(problem, forget=bool(options), made={}), options)
        if front is not None and front.shape[1:] == (problem.n_obj,):
            front = front[finite_rows(front)]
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


def _dense_options(problem: Problem) -> dict[str, Array | int]:
    """Return arguments that ask for about 1,000 points. Most problems default to 100."""
    accepted = inspect.signature(problem._calc_pareto_front).parameters
    m = problem.n_obj
    if "ref_dirs" in accepted and m > 1:
        enough = (p for p in count(1) if comb(p + m - 1, p) >= _N_POINTS)
        partitions = 40 if m == 3 else next(enough)  # 861 points, as is customary
        return {"ref_dirs": get_reference_directions("das-dennis", m, n_partitions=partitions)}
    return {name: _N_POINTS for name in ("n_pareto_points", "n_points") if name in accepted}


def _offline_front(problem: Problem, options: dict[str, Array | int]) -> Array | None:
    """Return `problem.pareto_front(**options)`, or None if it fails or may turn to the network."""
    if _may_download(problem, set()):
        return None
    try:
        return np.array(problem.pareto_front(**options), dtype=float)
    except Exception:
        return None


def _may_download(problem: Problem, seen: set[int]) -> bool:
    """Return whether the code behind the front names a downloader, here or in a wrapped problem."""
    if id(problem) in seen or "pareto_front" in getattr(problem, "cache", ()):
        return False
    seen.add(id(problem))
    names = _names_used(type(problem))
    wrapped = [part for part in vars(problem).values() if isinstance(part, Problem)]
    delegates = any("pareto_front" in name for name in names)
    return bool(names & _DOWNLOADERS) or (
        delegates and any(_may_download(part, seen) for part in wrapped)
    )


def _names_used(kind: type) -> set[str]:
    """Return the names in the methods for the front, and in the functions that they name."""
    names: set[str] = set()
    waiting = [getattr(kind, name) for name in ("pareto_front", "_calc_pareto_front")]
    seen = {Problem.pareto_front}
    while waiting:
        function = waiting.pop()
        if not inspect.isfunction(function) or function in seen:
            continue
        seen.add(function)
        own = _names_in(function.__code__)
        names.update(own)
        waiting.append(getattr(function, "__wrapped__", None))
        for name in own:
            waiting.append(function.__globals__.get(name))
            bases = kind.__mro__ if "super" in own else [kind]
            waiting += [getattr(base, name, None) for base in bases]
    return names


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)
