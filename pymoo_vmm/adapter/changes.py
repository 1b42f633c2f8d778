"""Notices that the problem has changed during a run, and tells that from noise."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from types import CodeType, FunctionType, UnionType

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.repeats import relative_change
from pymoo_vmm.evaluation.facts import Facts, distance, typical_size
from pymoo_vmm.trials.log import Log, design_keys
from pymoo_vmm.trials.trials import Origin, State, Trials

# A run repeats at most so many designs to look for noise or a change.
MOST_REPEATS = 3
# A smaller relative change may be the rounding of float32 inside the problem.
_LEAST_CHANGE = 1e-5
# A sum of terms has at most this share of their size as its rounding.
_CANCELLATION = 1e-13
# Noise below this share of an output's typical spread is left to the steps of differences.
_LEAST_NOISE = 1e-5
# A fingerprint looks so deep into an attribute, at so many entries of each container, and at so
# many numbers of an array.
_DEPTH, _ENTRIES, _NUMBERS = 3, 32, 100_000
# Attributes of pymoo's that have no part in the values.
_IGNORED = {"cache", "callback", "elementwise_runner", "exclude_from_serialization"}
_DATA = int | float | str | list | tuple | dict | np.ndarray
BOUNDS = {"xl", "xu", "vars"}


def fingerprint(problem: Problem, kinds: UnionType | type = _DATA) -> dict[str, int]:
    """Return a checksum of each attribute of a problem, and of the data that its code names.

    Globals and closures count if they are of these `kinds`. It runs none of the problem's code.
    """
    classes = [cls for cls in type(problem).__mro__ if not issubclass(Problem, cls)]
    named = {f"{c.__name__}.{k}": v for c in classes for k, v in vars(c).items() if k[:2] != "__"}
    named |= {name: value for name, value in vars(problem).items() if name not in _IGNORED}
    functions = [item for item in named.values() if type(item) is FunctionType]
    for name, value in (pair for function in functions for pair in _outer_values(function)):
        if type(value) is FunctionType and value not in functions[:_ENTRIES]:
            functions += [value] * (len(functions) < _ENTRIES)
        if issubclass(type(value), FunctionType | kinds):
            named[name] = value
    return {name: _checksum(value, _DEPTH) for name, value in named.items()}


def _outer_values(function: FunctionType) -> Iterator[tuple[str, object]]:
    """Yield the globals that a function names, and what it closes over."""
    for name in _read_code(function.__code__)[0]:
        yield f"{function.__module__}.{name}", function.__globals__.get(name)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not yet bound
            yield f"{function.__qualname__}.{name}", cell.cell_contents


@lru_cache(maxsize=256)
def _read_code(code: CodeType) -> tuple[tuple[str, ...], int]:
    """Return the names in some code and the functions inside it, and a checksum of it all."""
    inner = [_read_code(item) for item in code.co_consts if isinstance(item, CodeType)]
    names = code.co_names + tuple(name for own, _ in inner for name in own)
    return names, _checksum((code.co_code.hex(), names, code.co_consts, [n for _, n in inner]), 2)


def _checksum(value: object, depth: int) -> int:
    kind = type(value)
    if value is None or issubclass(kind, int | float | str | np.number | np.bool_):
        return zlib.crc32(str(value).encode(errors="replace"))
    if kind is np.ndarray and isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return zlib.crc32(value.flat[:: value.size // _NUMBERS + 1].tobytes())
    parts: list[object] = []
    if kind is FunctionType and isinstance(value, FunctionType):
        parts = [_read_code(value.__code__)[1], value.__defaults__]
    elif kind in (list, tuple) and isinstance(value, list | tuple):
        parts = [len(value), *value[:_ENTRIES]]
    elif depth:
        named = value if kind is dict else _attributes(value)
        assert isinstance(named, Mapping)
        parts = list(islice(named.values(), _ENTRIES))
    sums = [_checksum(part, depth - 1) for part in parts] if depth else []
    return zlib.crc32(f"{kind.__name__}{sums}".encode())


def _attributes(value: object) -> dict[str, object]:
    try:
        own = object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}
    return {name: item for name, item in own.items() if not str(name).startswith("_")}


@dataclass
class Monitor:
    """Follows up a doubt about the logged values by evaluating one design again.

    Attributes:
        attributes: The problem's fingerprint when the user's code last got control.
        harmless, decisive: The attributes whose change has left the values alone, or has not.
        suspects: Those that have changed, and have not been judged.
        design: (1, n) The design under test, and its values so far in `seen`; None without a doubt.
        since: The log's values are in doubt before this position.
        wants_repeat: Whether the design is to be evaluated again, and has not yet been proposed.
        changed: Whether the problem has changed, and the run has yet to be rebuilt.
        last_checked: Whether the check near the end of the run has been made.
    """

    attributes: dict[str, int] = field(default_factory=dict)
    harmless: set[str] = field(default_factory=set)
    decisive: set[str] = field(default_factory=set)
    suspects: set[str] = field(default_factory=set)
    design: Array | None = None
    seen: list[Array] = field(default_factory=list)
    since: int = 0
    wants_repeat: bool = False
    changed: bool = False
    last_checked: bool = False

    @property
    def in_doubt(self) -> bool:
        """Whether there is a reason to think that logged values no longer hold."""
        return self.changed or bool(self.suspects) or len(self.seen) > 1

    def altered(self, problem: Problem) -> set[str]:
        """Return the attributes that have changed since the last look, but for harmless ones."""
        before, self.attributes = self.attributes, fingerprint(problem)
        pairs = before.items() ^ self.attributes.items() if before else ()
        return {name for name, _ in pairs} - self.harmless

    def doubt(
        self, design: Array, seen: list[Array], since: int, suspects: set[str], facts: Facts
    ) -> None:
        """Begin a test at a design, unless the problem is noisy or the answer is known."""
        if facts.is_noisy:
            return
        if suspects & self.decisive or (suspects and facts.n_repeats >= MOST_REPEATS):
            self.changed, self.since = True, since
        elif suspects or (self.design is None and facts.n_repeats < MOST_REPEATS):
            self.design, self.seen, self.since, self.wants_repeat = design, seen, since, True
            self.suspects |= suspects

    def repeat(self, facts: Facts) -> Trials:
        """Return the trial that the test wants, and count it."""
        assert self.design is not None
        self.wants_repeat, facts.n_repeats = False, facts.n_repeats + 1
        return Trials.at(self.design, Origin.check, repeat=True)

    def restart(self) -> None:
        """Follow a run that has lost its pending trials: a test with a reason is made again."""
        self.last_checked, self.wants_repeat = False, self.in_doubt and self.design is not None
        if not self.in_doubt:
            self.end_test()

    def end_test(self) -> None:
        """Drop the doubt."""
        self.design, self.seen, self.suspects, self.wants_repeat = None, [], set(), False

    def compare(self, results: Trials, keys: Array, log: Log, facts: Facts, final: bool) -> None:
        """Compare new results with those that the log has of the same designs."""
        note_replicates(results, facts, results.origin == Origin.user)
        tested = self.design is not None and (self.design == results.X).all(axis=1)
        if final and (tested & (results.state == State.failed)).any():
            self.design, self.seen = None, []  # such a test says nothing
        before, finished = log.find(keys), results.state == State.finished
        if (tested & finished).any() and self.seen:
            new = results.values[tested & finished][0]
            self._judge(_without_rounding(self.seen[0], new, log), facts)
        elif len(again := np.flatnonzero((before >= 0) & finished)):
            old = log.values(before[again])
            new = _without_rounding(old, results.values[again], log)
            for i in np.flatnonzero(np.isfinite(old + new).all(axis=1) & (old != new).any(axis=1)):
                if differ(old[i], new[i], facts):
                    self.doubt(results.X[again[[i]]], [old[i], new[i]], log.length, set(), facts)

    def _judge(self, values: Array, facts: Facts) -> None:
        first, *later = self.seen
        if not differ(first, values, facts, 0.0 if self.suspects else _LEAST_CHANGE):
            self.harmless |= self.suspects
        elif not later:
            self.seen, self.wants_repeat = [first, values], True
            return
        elif differ(later[0], values, facts, 0.0):
            facts.add_noise(np.maximum(distance(first, values), distance(later[0], values)))
        else:
            self.changed = True
            self.decisive |= self.suspects
        self.end_test()


def note_replicates(trials: Trials, facts: Facts, mask: Array | bool = True) -> None:
    """Take the differences between results of one design that arrive together for noise."""
    if np.count_nonzero(mask := mask & (trials.state == State.finished)) > 1:
        trials = trials.take(mask)
        first, own = np.unique(design_keys(trials.X), return_index=True, return_inverse=True)[1:]
        if len(first) < len(trials):
            facts.add_noise(distance(trials.values, trials.values[first[own]]).max(axis=0))


def shows_noise(facts: Facts, log: Log) -> bool:
    """Return whether repeats have differed by enough to matter."""
    if facts.noise is None or not facts.is_noisy or not log.length:
        return False
    values = np.vstack([trials.values for trials, _ in islice(log.batches(), _ENTRIES)])
    spread = typical_size(distance(values, np.roll(values, len(values) // 2, axis=0)))
    return bool((facts.noise > _LEAST_NOISE * spread).any())


def _without_rounding(old: Array, new: Array, log: Log) -> Array:
    """Return repeated values, with the old ones where they differ only by cancellation.

    A value that has fallen to 0 keeps the rounding of its terms, which the first values show.
    """
    if np.array_equal(old, new) or not log.length:
        return new
    first = typical_size(next(log.batches())[0].values)
    return np.where(np.isclose(new, old, rtol=0, atol=_CANCELLATION * first), old, new)


def differ(a: Array, b: Array, facts: Facts, least: float = _LEAST_CHANGE) -> bool:
    """Return whether two results of one design differ by more than rounding and known noise."""
    # A constraint's value near 0 has the rounding of larger terms, such as the other values.
    size = np.full(len(a), np.median(np.abs(np.nan_to_num(a))))
    size = np.where(np.abs(a) < _LEAST_CHANGE * size, size, 0.0)
    return not facts.agree(a, b, size).all() and relative_change(a, b, size) > least
