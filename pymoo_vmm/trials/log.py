"""The log of a run: every evaluation in order, the open trials, and which designs are known."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch
from pymoo_vmm.trials.trials import Extras, Origin, State, Trials

# The log keeps this many numbers, 128 MB. Beyond them it forgets its oldest evaluations.
MOST_NUMBERS = 2**24
# An extra output with more numbers a point is kept only while the point can be reported.
LARGE_OUTPUT = 16
# A row and a batch take about as much memory for their bookkeeping as so many numbers.
_ROW_OVERHEAD, _BATCH_OVERHEAD = 20, 200

Outputs = dict[str, object]


def design_keys(X: Array) -> Array:
    """Return a 64-bit hash of each row. It is the same in every process."""
    bits = np.add(X, 0.0, order="C").view(np.uint64)  # the sum turns -0 into 0
    # Round numbers differ in their high bits alone, which a product would shift out.
    bits ^= bits >> np.uint64(31)
    return (bits @ _multipliers(X.shape[1])).view(np.int64)


@lru_cache(maxsize=4)
def _multipliers(n_var: int) -> Array:
    # PCG64's raw stream is guaranteed not to change between releases of NumPy.
    return np.random.PCG64(0).random_raw(n_var) | np.uint64(1)


@dataclass
class Pending(Batch):
    """Trials that the search has not yet observed."""

    trials: Trials  # with the designs as the problem gets them
    proposed: Array  # (K, n) the points before their repair; (K, 0) if there is none
    key: Array  # (K,) of the design
    twin: Array  # (K,) whether it waits for another trial of the same design
    due: Array  # (K,) the length of the log at which it should have finished; -1 until it is out
    order: Array  # (K,) of proposal

    @classmethod
    def of(cls, trials: Trials, keys: Array, first: int) -> "Pending":
        """Return trials that have needed no repair, and are not out."""
        count = len(keys)
        twin, due = np.zeros(count, dtype=bool), np.full(count, -1)
        return cls(trials, trials.X[:, :0], keys, twin, due, first + np.arange(count))

    @property
    def X(self) -> Array:
        """The points as their source proposed them."""
        return self.proposed if self.proposed.shape[1] else self.trials.X


@dataclass
class _Entry:
    """Trials that finished together."""

    trials: Trials
    keys: Array
    extras: Extras

    @property
    def size(self) -> int:
        arrays = (self.trials.X, self.trials.values, *self.extras.values())
        return sum(a.size for a in arrays) + _ROW_OVERHEAD * len(self.keys) + _BATCH_OVERHEAD


@dataclass
class Log:
    """Finished trials in the order of their arrival, which gives each its position.

    Attributes:
        pending: The trials without a result.
        length, n_ids, n_proposed: The trials that have finished, got an id, and been proposed.
        counts: (origins,) The finished trials of each `Origin`.
        attached: By the key of a design: its large outputs, and those that the log has forgotten.
    """

    pending: Pending
    length: int = 0
    n_ids: int = 0
    n_proposed: int = 0
    counts: Array = field(default_factory=lambda: np.zeros(len(Origin), dtype=int))
    attached: dict[int, Outputs] = field(default_factory=dict)
    _entries: list[_Entry] = field(default_factory=list)
    _starts: list[int] = field(default_factory=list)
    _known: dict[int, int] = field(default_factory=dict)
    _size: int = 0

    @classmethod
    def empty(cls, n_var: int) -> "Log":
        """Return the log of a run that has proposed nothing."""
        X, none = np.zeros((0, n_var)), np.zeros(0, dtype=np.int64)
        return cls(Pending.of(Trials.at(X, Origin.user), none, 0))

    @property
    def first(self) -> int:
        """The position of the oldest trial that is remembered."""
        return self._starts[0] if self._starts else self.length

    @property
    def has_values(self) -> bool:
        """Whether any remembered trial has finished without failing."""
        return any((entry.trials.state == State.finished).any() for entry in self._entries)

    def numbered(self, ids: Array, mask: Array | bool = True) -> Array:
        """Return the ids, with a new one in place of each -1 that the mask marks."""
        self.n_ids = max(self.n_ids, int(ids.max(initial=-1)) + 1)
        new, first = (ids < 0) & mask, self.n_ids
        self.n_ids += int(new.sum())
        return np.where(new, first + np.cumsum(new) - 1, ids)

    def append(self, trials: Trials, keys: Array, extras: Extras, known: bool = True) -> None:
        """Add finished trials. Unless they are discarded or not `known`, they serve `find`."""
        trials.id = self.numbered(trials.id)
        large = {name: own for name, own in extras.items() if _is_large(own)}
        for row, key in enumerate(keys.tolist() if large else ()):
            # A view would keep the whole batch alive.
            own = {k: v[row].copy() if v.ndim > 1 else v[row] for k, v in large.items()}
            self.attach(key, own)
        entry = _Entry(trials, keys, {k: own for k, own in extras.items() if k not in large})
        if known:
            rows = np.flatnonzero(trials.state != State.discarded)
            self._known.update(zip(keys[rows].tolist(), (self.length + rows).tolist(), strict=True))
        self._entries.append(entry)
        self._starts.append(self.length)
        self.length, self._size = self.length + len(keys), self._size + entry.size
        self.counts = self.counts + np.bincount(trials.origin, minlength=len(Origin))
        while self._size > MOST_NUMBERS and len(self._entries) > 1:
            self._forget_oldest()

    def attach(self, key: int, outputs: Outputs) -> None:
        """Keep outputs with a design for as long as it can be reported."""
        self.attached[key] = self.attached.get(key, {}) | outputs

    def prune(self, kept: Iterable[int]) -> None:
        """Drop what is attached to any design but these."""
        self.attached = {key: self.attached[key] for key in kept if key in self.attached}

    def find(self, keys: Array) -> Array:
        """Return the position of the latest result of each design, or -1."""
        return np.array([self._known.get(key, -1) for key in keys.tolist()], dtype=int)

    def values(self, positions: Array) -> Array:
        """Return the values at one or more positions."""
        return np.array([entry.trials.values[row] for entry, row in self._locate(positions)])

    def outputs(self, keys: Array) -> list[Outputs]:
        """Return the extra outputs of each design."""
        found = [dict(self.attached.get(key, ())) for key in keys.tolist()]
        positions = self.find(keys)
        rows = np.flatnonzero(positions >= 0)
        for i, (entry, row) in zip(rows, self._locate(positions[rows]), strict=True):
            found[i] |= _row(entry.extras, row)
        return found

    def batches(self, position: int = 0) -> Iterator[tuple[Trials, Extras]]:
        """Yield the remembered batches from a position on, with their small extra outputs."""
        for entry in self._entries[bisect_right(self._starts, position - 1) :]:
            yield entry.trials, entry.extras

    def trials(self, position: int = 0) -> Trials:
        """Return the remembered trials from a position on."""
        parts = [trials for trials, _ in self.batches(position)]
        return Trials.join(parts or [self.pending.trials.take(np.arange(0))])

    def since(self, position: int = 0) -> tuple[Trials, list[Outputs]]:
        """Return the remembered trials from a position on, and the extra outputs of each."""
        return self.trials(position), [
            self.attached.get(key, {}) | _row(entry.extras, row)
            for entry in self._entries[bisect_right(self._starts, position - 1) :]
            for row, key in enumerate(entry.keys.tolist())
        ]

    def valid(self) -> Trials:
        """Return the remembered trials that have finished or failed."""
        trials = self.trials()
        return trials.take(trials.state != State.discarded)

    def discard(self, end: int) -> None:
        """Take the values before a position for no longer those of the problem."""
        for entry in self._entries[: bisect_right(self._starts, end - 1)]:
            entry.trials = entry.trials.discarded()
        self._known = {key: position for key, position in self._known.items() if position >= end}

    def _locate(self, positions: Array) -> Iterator[tuple[_Entry, int]]:
        for position in positions.tolist():
            i = bisect_right(self._starts, position) - 1
            yield self._entries[i], position - self._starts[i]

    def _forget_oldest(self) -> None:
        entry, start = self._entries.pop(0), self._starts.pop(0)
        self._size -= entry.size
        for row, key in enumerate(entry.keys.tolist()):
            if self._known.get(key) == start + row:
                del self._known[key]
                if entry.extras:
                    self.attach(key, _row(entry.extras, row))


def _row(extras: Extras, row: int) -> Outputs:
    return {name: own[row] for name, own in extras.items() if own[row] is not None}


def _is_large(column: Array) -> bool:
    if column.dtype.hasobject and column.ndim == 1:
        plain = (int, float, str, np.generic, type(None))
        return not all(isinstance(item, plain) for item in column)
    return column[0].size > LARGE_OUTPUT
