"""A run as a checkpoint: a stable record, and a cache from which this same code resumes exactly."""

import hashlib
import io
import pickle
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from pymoo_vmm.adapter.monitoring import update_estimates
from pymoo_vmm.adapter.run import Run, RunState
from pymoo_vmm.arrays import Array
from pymoo_vmm.checkpoint import Plain, Stored
from pymoo_vmm.derivatives.finite import Stencil
from pymoo_vmm.derivatives.oracle import OracleState
from pymoo_vmm.derivatives.steps import StepRule
from pymoo_vmm.descent.state import Points
from pymoo_vmm.plain import from_plain, to_plain
from pymoo_vmm.search.independent import Independent
from pymoo_vmm.search.search import Search, SearchRecord
from pymoo_vmm.trials.log import Log, design_keys
from pymoo_vmm.trials.trials import Origin, Trials


@dataclass
class Record:
    """What every later release reads of a run. Its fields, and theirs, are the format.

    Attributes:
        scale: (n,) The typical length of each variable.
        finished, sizes: The trials of the log, and how many of them arrived together.
        n_forgotten, n_ids, counts: As in the `Log`.
        asked: The trials that are out. For one that wants a Jacobian, its probes are.
        designs: (any, n) Points whose outputs are stored beside the record.
        search, descent: The state of the one or the other.
    """

    state: RunState
    oracle: OracleState
    scale: Array
    finished: Trials
    sizes: list[int]
    n_forgotten: int
    n_ids: int
    counts: Array
    asked: Trials
    designs: Array
    search: SearchRecord | None
    descent: Plain | None


@dataclass
class Snapshot:
    """What an entry of a history shows: the points, and the trials of its generation."""

    state: RunState
    points: Points
    offspring: Trials


def store(run: Run) -> Stored:
    """Return a run as plain data. The problem's own outputs may be any objects, and stay apart."""
    log, method, batches = run.log, run.method, list(run.log.batches())
    asked = log.pending.trials.take(run.queue.out)
    designs = run.reportable() if log.attached else asked.X[:0]
    search = method.record(run.report()) if isinstance(method, Search) else None
    if search is not None:
        waiting = log.pending.trials.scattered & run.queue.waiting
        search.queue = np.vstack([log.pending.trials.X[waiting], search.queue])
    record = Record(
        run.state,
        run.oracle.state,
        run.oracle.space.scale,
        log.trials(),
        [len(trials) for trials, _ in batches],
        log.first,
        log.n_ids,
        log.counts,
        replace(asked, wants_jacobian=np.zeros(len(asked), dtype=bool)),
        designs,
        search,
        method.descent.state() if isinstance(method, Independent) else None,
    )
    outputs = [log.attached.get(key, {}) for key in design_keys(designs).tolist()]
    stored = Stored(to_plain(record), [extras for _, extras in batches], outputs)
    file = io.BytesIO()
    _Pickler(file, _shared(run)).dump((run.work, log.pending, log.n_proposed, run.queue.ready))
    stored.cache = {"schema": _schema(), "data": np.frombuffer(file.getvalue(), np.uint8)}
    return stored


def read(stored: Stored) -> tuple[Record, Log]:
    """Return the record of a run, and its log."""
    record = from_plain(Record, stored.record)
    log = Log.empty(len(record.scale))
    log.length, ends = record.n_forgotten, np.cumsum(record.sizes, dtype=int)
    keys = design_keys(record.finished.X)
    for end, size, extras in zip(ends, record.sizes, stored.columns, strict=True):
        rows = np.arange(end - size, end)
        log.append(record.finished.take(rows), keys[rows], extras)
    for key, outputs in zip(design_keys(record.designs).tolist(), stored.outputs, strict=True):
        log.attach(key, outputs)
    log.n_ids, log.counts[: len(record.counts)] = max(record.n_ids, log.n_ids), record.counts
    return record, log


def resume(run: Run, record: Record, cached: Plain | None) -> None:
    """Continue a new run from the cache if this code wrote it, and else from the record."""
    method, log = run.method, run.log
    if isinstance(method, Independent) and record.descent is not None:
        method.descent.restore(record.descent)
    # A damaged cache may raise anything, and the record holds all that matters.
    with suppress(Exception):
        if cached is not None and cached["schema"] == _schema():
            data = _Unpickler(io.BytesIO(cached["data"].tobytes()), _shared(run)).load()
            run.work, log.pending, log.n_proposed, run.queue.ready = data
            return
    state, asked = run.state, record.asked
    state.n_inherited, first = log.length, state.first_of_generation
    state.monitor.wants_repeat = state.monitor.design is not None
    if isinstance(method, Search) and record.search is not None:
        earlier = log.valid()
        method.resume(record.search, Trials.at(earlier.X, Origin.user).finished(earlier.values))
        if asked.wants_jacobian.any():
            rule = StepRule.assume(run.settings.n_values, run.settings.precision)
            stencil = Stencil(asked.X, None, run.oracle.space, rule)
            asked = Trials.at(stencil.probes(np.arange(stencil.targets.size)), Origin.probe)
        run.adopt(asked, {})
        if state.last_asked:
            state.last_asked = log.pending.trials.id.tolist()
    state.first_of_generation = first
    update_estimates(run)


def _shared(run: Run) -> dict[str, object]:
    """Return the objects that a resumed run makes anew. They may hold the user's own."""
    shared: dict[str, object] = {"settings": run.settings, "metric": run.settings.metric}
    if isinstance(run.method, Search):
        return shared | {"goal": run.method.goal, "rng": run.method.rng, "log": run.log}
    return shared | {"method": run.method}


@cache
def _schema() -> str:
    """Return a hash of the package's code, which defines all that the cache holds."""
    digest = hashlib.blake2b(np.__version__.encode(), digest_size=16)
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, shared: dict[str, object]) -> None:
        super().__init__(file)
        self.names = {id(item): name for name, item in shared.items()}

    def persistent_id(self, item: object) -> str | None:
        return self.names.get(id(item))


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: dict[str, object]) -> None:
        super().__init__(file)
        self.shared = shared

    def persistent_load(self, name: str) -> object:
        return self.shared[name]
