"""The recordings of an elementwise problem, and the decision whether to go on replaying them."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.purity import Reads
from pymoo_vmm.autodiff.replay.recording import Recording
from pymoo_vmm.outputs import Pass

# Where a recording hangs: among these, under this key.
Address = tuple[dict[Any, Recording], Any]

# The traces and replays that may be spent before replaying must have paid for itself.
_CREDIT = 48
# The most elements that the recordings of one problem may hold.
_KEPT_ELEMENTS = 2**24
# A replay may add the terms of a sum or a matrix product in another order.
_ROUNDING = 1e-12


class Replay:
    """What a recording gave for some points."""

    def __init__(self, recording: Recording, X: Array, result: Pass) -> None:
        self.recording, self.X, self.result = recording, X, result
        self._tolerance: Array | None = None

    def row(self, row: int) -> Pass:
        """Return the pass of one point."""
        assert self.result.jacobian is not None
        part = slice(row, row + 1)
        return replace(self.result.take(part), jacobian=self.result.jacobian[part])

    def lend(self, row: int, called: Pass) -> bool:
        """Give a call of the problem the slopes of a point, if it had the same values."""
        whole = self.result
        assert whole.jacobian is not None and whole.paths is not None
        if self._tolerance is None:
            with np.errstate(all="ignore"):  # a value near 0 may be a difference of large terms
                terms = np.abs(whole.jacobian) @ np.abs(self.X)[:, :, None]
                terms = np.where(np.isfinite(terms), terms, 0.0)[:, :, 0]
                self._tolerance = _ROUNDING * (np.abs(whole.values) + terms)
        mine, theirs = whole.values[row].tolist(), called.values[0].tolist()
        limits = zip(mine, theirs, self._tolerance[row].tolist(), strict=True)
        if not all(a == b or abs(a - b) <= limit for a, b, limit in limits):
            return False
        called.jacobian, called.paths = whole.jacobian[row : row + 1], whole.paths[row : row + 1]
        return True


@dataclass
class Memory:
    """What the traces of one problem have learnt. A copy or a pickle of it is empty."""

    # Whether replaying is still right and worth its cost, and whether it may stand for the calls.
    open: bool = True
    pure: bool = True
    credit: int = _CREDIT
    kept: int = 0
    reads: Reads = field(default_factory=Reads)
    root: dict[Any, Recording] = field(default_factory=dict)
    # Where the problem keeps traced values, and how often a search for that place has failed.
    holders: list[Any] = field(default_factory=list)
    misses: int = 0

    def __reduce__(self) -> Any:
        return Memory, ()

    def begin(self, count: int) -> bool:
        """Tell whether a pass may replay. Forget the recordings if what they read has changed."""
        self.open = self.open and self.credit > 0
        if not self.open or (self.pure and not self.reads.unchanged()):
            self.root, self.reads, self.kept = {}, Reads(), 0
        self.credit = min(self.credit + count, 10 * _CREDIT)
        return self.open

    def judge(self, reads: Reads | None) -> None:
        """Take in what a traced call has read; None if it may have had effects."""
        if reads is not None and self.pure and reads.unchanged():
            self.reads.include(reads)
        else:
            self.pure = False

    def keep(self, recording: Recording | None, address: Address | None) -> None:
        """Hang up the recording of a traced call, if it has one."""
        self.credit -= 1 if recording else 3
        if recording is not None and address is not None:
            address[0].setdefault(address[1], recording)
            self.kept += recording.template.weight
            self.open = self.open and self.kept <= _KEPT_ELEMENTS

    def replay(
        self, problem: Any, X: Array, points: Array, address: Address
    ) -> tuple[dict[int, tuple[Replay, int]], dict[int, Address | None]]:
        """Send points of X down the recordings from an address.

        Returns the replay and the row of each point that one holds for, and for each other point
        the address for a recording of its own (None if it should not get one).
        """
        hits: dict[int, tuple[Replay, int]] = {}
        left: dict[int, Address | None] = {}
        waiting = [(points, address)]
        while waiting:
            points, (branches, name) = waiting.pop()
            if (recording := branches.get(name)) is None:
                left |= dict.fromkeys(points.tolist(), name and (branches, name))
                continue
            if len(points) > recording.size:
                waiting.append((points[recording.size :], (branches, name)))
                points = points[: recording.size]
            self.credit -= 1
            with np.errstate(all="ignore"):
                result, failed = recording.run(X[points], problem)
            groups = defaultdict(list)
            for row, branch in failed.items():
                groups[branch].append(row)
            waiting += [(points[rows], (recording.branches, b)) for b, rows in groups.items()]
            if result is not None:
                done = Replay(recording, X[points], result)
                hits |= {p: (done, i) for i, p in enumerate(points.tolist()) if i not in failed}
        return hits, left
