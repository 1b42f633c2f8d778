"""Spot checks of traced values against plain calls, on new paths and on new ground."""

import zlib
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.repeats import is_excused
from pymoo_vmm.evaluation.caller import Caller
from pymoo_vmm.evaluation.facts import typical_size
from pymoo_vmm.evaluation.passes import TRACE, VALUES
from pymoo_vmm.front.selection import farthest_first
from pymoo_vmm.outputs import Pass, TraceFailure

# Plain calls earned by each traced point.
SHARE = 0.02
# A new path is checked at once, for up to this many calls ahead of what was earned.
_ADVANCE = 4
# New ground is measured in this many directions, from this many of the latest checked points.
_DIRECTIONS, _REMEMBERED = 8, 64


def _no_array() -> Array:
    return np.empty((0, 0))


@dataclass
class Audit:
    """Which traced values have been confirmed by plain calls."""

    # The mode of the trace whose values were handed out; empty if there are none.
    mode: str = ""
    # Plain calls that were earned and not yet made. The first is due halfway through its share.
    credit: float = 0.5
    # The paths on which a point was confirmed.
    paths: set[int] = field(default_factory=set)
    # The path of each point, by its checksum, that was handed out on an unconfirmed path.
    doubtful: dict[int, int] = field(default_factory=dict)
    # (points, directions): where the confirmed points lie, in ranges of the variables.
    ground: Array = field(default_factory=_no_array)
    # (rows,): a typical magnitude of the values, which sets the tolerance near 0.
    size: Array = field(default_factory=_no_array)

    def begin(self, caller: Caller, mode: str, sample: Array, verified: Pass | None) -> None:
        """Start on a trace, given a sample of its values and the point that was compared."""
        self.mode, self.size = mode, typical_size(sample)
        self.paths, self.ground = set(), _no_array()
        if verified is not None:
            self._confirm(caller, verified.X, _paths(verified))

    def pick(self, caller: Caller, result: Pass) -> Array:
        """Return the points of a traced pass that are due for a plain call."""
        self.credit += SHARE * len(result.X)
        paths, picked = _paths(result), []
        if not self.paths.issuperset(paths.tolist()):
            kinds, first, counts = np.unique(paths, return_index=True, return_counts=True)
            order = np.argsort(-counts, kind="stable")
            picked = [first[i] for i in order if int(kinds[i]) not in self.paths]
            picked = picked[: max(int(self.credit + _ADVANCE), 0)]
        if self.credit >= len(picked) + 1:
            picked += self._farthest(caller, result.X, picked, int(self.credit) - len(picked))
        if 0 < len(picked) < caller.fewest_rows:
            picked += self._farthest(caller, result.X, picked, 1)
        picked = picked[: caller.affordable(len(picked))]
        self.credit -= len(picked)
        return np.array(picked, dtype=int)

    def check(self, caller: Caller, result: Pass) -> TraceFailure | None:
        """Call the problem plainly at all points of `result`, and describe the first mismatch."""
        if caller.skips:  # a failure need not repeat, and so says nothing of the trace
            result = result.take(np.flatnonzero(~np.isnan(result.values).all(axis=1)))
        if not len(result.X):
            return None
        plain = caller.run_repaired(result.X, VALUES).values
        if not self.size.size:
            self.size = typical_size(plain)
        plain, traced = caller.replaced(plain), caller.replaced(result.values)
        for i in np.flatnonzero(~caller.facts.agree(plain, traced, self.size).all(axis=1)):
            # An excuse widens the tolerance, which may then cover the next point too.
            agrees = caller.facts.agree(plain[i], traced[i], self.size)
            point = result.X[[i]], traced[[i]], plain[[i]]
            if not agrees.all() and not is_excused(caller, *point, self.size, self.mode):
                row = int(agrees.argmin())
                x = np.array2string(result.X[i], precision=6, threshold=8, separator=", ")
                return TraceFailure(
                    f"its values change when it is traced: at x = {x}, {caller.layout.label(row)} "
                    f"is {plain[i, row]:.10g}, but {traced[i, row]:.10g} in the trace"
                )
        self._confirm(caller, result.X, _paths(result))
        return None

    def check_refused(self, caller: Caller, result: Pass) -> TraceFailure | None:
        """Trace and check a point at which a replay has missed the values of a plain call.

        Such a point has plain values, no path and no Jacobian, and traces take over after it.
        """
        if self.mode != TRACE or result.jacobian is None or caller.spare < 2 * caller.fewest_rows:
            return None
        refused = np.flatnonzero(np.isnan(result.jacobian[:, 0, 0]) & (_paths(result) == 0))
        refused = refused[~np.isnan(result.values[refused]).all(axis=1)]
        if not len(refused):
            return None
        return self.check(caller, caller.run_repaired(result.X[refused[:1]], TRACE))

    def record(self, result: Pass) -> None:
        """Remember the points that are handed out although their path is unconfirmed."""
        for i, path in enumerate(_paths(result).tolist()):
            if path not in self.paths:
                self.doubtful[_checksum(result.X[i])] = path

    def final(self, caller: Caller, X: Array, values: Array) -> Pass:
        """Pick from a result one point of each unconfirmed path, and the remotest ones."""
        paths = np.zeros(len(X), dtype=np.int64)
        first: dict[int, int] = {}
        for i, x in enumerate(X if self.doubtful else ()):
            path = self.doubtful.get(_checksum(x))
            if path is not None and path not in self.paths:
                paths[i] = path
                first.setdefault(path, i)
        picked = list(first.values())
        count = max(int(np.ceil(SHARE * len(X))), caller.fewest_rows)
        picked += self._farthest(caller, X, picked, count)
        rows = np.array(picked[: caller.affordable(len(picked))], dtype=int)
        return Pass(values[rows], paths=paths[rows], X=X[rows])

    def _confirm(self, caller: Caller, X: Array, paths: Array) -> None:
        self.paths.update(paths.tolist())
        places = _places(caller, X)
        self.ground = (
            np.vstack([self.ground, places])[-_REMEMBERED:] if len(self.ground) else places
        )

    def _farthest(self, caller: Caller, X: Array, picked: list[int], count: int) -> list[int]:
        """Choose points greedily, each the farthest from those confirmed or picked."""
        places = _places(caller, X)
        near = np.vstack([self.ground.reshape(-1, places.shape[1]), places[picked]])
        gaps = np.abs(places[:, None] - near).sum(axis=2).min(axis=1, initial=np.inf)
        return farthest_first(
            gaps, lambda i: np.abs(places - places[i]).sum(axis=1), count
        ).tolist()


def _paths(result: Pass) -> Array:
    if result.failure is not None:  # a lost trace stopped recording, so each point stands alone
        return np.array([_checksum(x) for x in result.X], dtype=np.int64)
    # Values that are not finite take other ways through the same operations.
    broken = np.any(~np.isfinite(result.values), axis=1)
    return broken.astype(np.int64) if result.paths is None else result.paths ^ broken


def _checksum(x: Array) -> int:
    return zlib.crc32(x.tobytes())


def _places(caller: Caller, X: Array) -> Array:
    scaled = np.nan_to_num(X / caller.box.scale, posinf=0.0, neginf=0.0)
    return scaled if X.shape[1] <= _DIRECTIONS else scaled @ _projection(X.shape[1])


@lru_cache(maxsize=1)
def _projection(n_var: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (n_var, _DIRECTIONS))
