"""Appends a run's evaluations to its journal."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.journal import storage
from pymoo_vmm.journal.layout import Schema
from pymoo_vmm.journal.table import Table
from pymoo_vmm.trials.trials import Extras, Trials

# Waiting for the disk takes milliseconds, so cheap evaluations share one wait in so many seconds.
_SYNC_SECONDS = 1.0
# The system's locks do not keep the runs of one process apart.
_WRITERS: WeakValueDictionary[Path, "Writer"] = WeakValueDictionary()


class Writer:
    """The one writer of a journal, from `open` to `close`.

    It takes over from an earlier one of this process, unless that is `busy`: a notebook or a
    traceback keeps abandoned runs alive.
    """

    def __init__(self) -> None:
        self.busy, self.displaced = False, False
        self.lock: storage.Lock | None = None
        self._table: Table | None = None
        self.unwritten: list[tuple[Trials, Extras, str]] = []
        self._synced = time.monotonic()

    def open(self, layout: Schema) -> Table:
        """Take the lock, and read the file."""
        self.layout, other = layout, _WRITERS.get(layout.path, self)
        if self.displaced or (other.lock and other.busy):
            self.displaced = False
            raise storage.second_writer(layout.path)
        if other.lock:
            self.lock, other.lock, other.displaced = other.lock, None, True
        self.lock = self.lock or storage.Lock(self.layout.path)
        _WRITERS[self.layout.path] = self
        self._flush()
        return Table(self.layout)

    def close(self) -> None:
        """Let others write."""
        self.lock = self._table = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Be `busy` during a block. An exception may end the run, so it frees the file."""
        self.busy = True
        try:
            yield
        except BaseException:
            self.close()
            raise
        finally:
            self.busy = False

    def write(self, trials: Trials, extras: Extras, fingerprint: str) -> None:
        """Append evaluations. After an error they are kept, and written with the next ones."""
        own = {key: column.ravel() for key, column in extras.items() if _is_scalar(column)}
        self.unwritten.append((trials, own, fingerprint))
        self._flush()

    def discard(self, ids: Array) -> None:
        """Mark the rows of a run whose values have turned out not to be the problem's."""
        self._table, table = None, Table(self.layout)
        table.discard(ids)
        table.sheet.replace([])

    def _flush(self) -> None:
        while self.unwritten and self.lock:
            batch, table, path = self.unwritten[0], self._table, self.layout.path
            headings = [*map(self.layout.heading, batch[1])]
            known = table is not None and table.columns.keys() >= {*headings}
            if table and known and table.sheet.stamp == storage.stamp(path):
                sync = time.monotonic() - self._synced > _SYNC_SECONDS
                table.sheet.append(table.format(*batch), sync)
                self._synced = time.monotonic() if sync else self._synced
            else:
                # The first rows, a new output, or a file that someone has saved meanwhile.
                table = Table(self.layout)
                table.widen([*dict.fromkeys(self.layout.header + headings)])
                table.sheet.replace(table.format(*batch))
                self._table, table.sheet.lines, table.sheet.rows = table, [], []
            del self.unwritten[0]


def _is_scalar(column: Array) -> bool:
    plain = column.dtype.kind != "O" or all(v is None or np.isscalar(v) for v in column.flat)
    return column.size == len(column) and plain
