"""The front that runs are scored against, and IGD, IGD+ and hypervolume on its scale."""

import inspect
from contextlib import suppress
from functools import partial
from itertools import count
from math import comb
from types import CodeType

import numpy as np
from pymoo.core.problem import Problem
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.front.selection import hypervolume, non_dominated

INDICATORS = {"igd": "IGD", "igd_plus": "IGD+", "hv": "hypervolume"}
CORNER = 1.1
_MOST_EXACT = 5  # objectives; the time for an exact hypervolume grows exponentially
_N_POINTS = 1000
# pymoo's own downloader, and the usual ones.
_DOWNLOADERS = {"Remote", "urlopen", "urlretrieve", "HTTPSConnection", "requests", "httpx"}


class Scorer:
    """Scores sets of points against one front. `found` holds the points of all the runs."""

    def __init__(self, front: Array, found: Array) -> None:
        self.exact = front.shape[1] <= _MOST_EXACT
        if not len(front):  # no run found a point, so there is none to score either
            return
        self._ideal, span = front.min(axis=0), np.ptp(front, axis=0)
        # Where the front has no extent beyond rounding, the runs give the scale.
        noise = 4 * np.finfo(float).eps * np.abs(front).max(axis=0)
        wider = np.ptp(np.vstack([front, found]), axis=0)
        self._span = np.select([span > noise, wider > noise], [span, wider], 1.0)
        unit = (front - self._ideal) / self._span
        corner = np.full(len(span), CORNER)
        hv = partial(hypervolume, corner=corner, exact=self.exact)
        self._indicators = {"igd": IGD(unit), "igd_plus": IGDPlus(unit), "hv": hv}

    def __call__(self, indicator: str, F: Array) -> float:
        """Return an indicator's value. An empty set has the worst there is."""
        if not len(F):
            return 0.0 if indicator == "hv" else np.inf
        return float(self._indicators[indicator]((F - self._ideal) / self._span))


def choose_reference(problem: Problem, found: Array) -> tuple[Array, str]:
    """Return the problem's dense front, or its default one, or the best found; and which it is."""
    dense, source = _dense_options(problem), "pooled"
    for options in [dense, {}] if dense else [{}]:
        twin = _twin(problem, forget=bool(options), made={})
        with suppress(Exception):  # most problems know no front, and say so in their own way
            if not _may_download(twin, set()):
                front = np.array(twin.pareto_front(**options), dtype=float)
                if front.shape[1:] == (problem.n_obj,) and finite_rows(front).any():
                    found, source = front[finite_rows(front)], "problem"
                    break
    found = np.unique(found, axis=0)
    return found[non_dominated(found)], source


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
