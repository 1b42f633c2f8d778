"""Run passes on a concurrent.futures.Executor or a Dask Client.

Workers cache the problem under a token. A task carries only the token, and a worker that does not
know it (a new or restarted one) says so and is sent the problem. That needs nothing from the engine
but `submit`, and no worker holds anything that cannot be sent again. Dask moves data by itself, so
there every task names the problem as a dependency.
"""

import copy
import importlib
import os
import pickle
import time
import traceback
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from queue import SimpleQueue
from threading import Lock
from typing import Any

from pymoo_vmm.arrays import Array
from pymoo_vmm.evaluation.passes import Job, Outcome, overrides

# Problems held by this process as a worker. The oldest go, in case a run never releases its own.
_HELD: dict[str, Any] = {}
_MOST_HELD = 8
_LOCK = Lock()
# Long enough for the latency of a task, some 20 ms on Dask, not to matter.
_TASK_SECONDS = 1.0
# Tasks a worker thread that wait on Dask's scheduler. An adaptive cluster grows only if more than
# 5 seconds of work a thread are waiting.
_BACKLOG = 16
# Tasks a worker thread, at least, on a cluster that is known to adapt.
_TO_GROW = 4
# Tasks a worker of a pool, at most: the last one then holds up the others for an eighth of a round.
_MOST_TASKS = 8


@dataclass
class _Task:
    job: Job
    X: Array
    token: str
    problem: Any
    sender: int
    # Dask's own Executor merges equal tasks, and would hand out one outcome for two.
    mark: uuid.UUID = field(default_factory=uuid.uuid4)

    def run(self, packed: bytes | None = None) -> Outcome | None:
        problem = packed or self.problem
        if problem is None or isinstance(problem, bytes):
            with _LOCK:
                if self.token not in _HELD:
                    if problem is None:
                        return None
                    _HELD[self.token] = pickle.loads(problem)
                    if len(_HELD) > _MOST_HELD:
                        del _HELD[next(iter(_HELD))]
                problem = _HELD[self.token]
        outcome = self.job.run(problem, self.X)
        if outcome.error is not None and os.getpid() != self.sender:
            frames = traceback.format_tb(outcome.error.__traceback__)
            outcome.error.add_note("Raised on a worker:\n" + "".join(frames))
            outcome.error = _portable(outcome.error)
        return outcome


def _portable(error: BaseException) -> BaseException:
    """An exception that does not unpickle would break the whole pool."""
    try:
        pickle.loads(_dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception_only(error)))
    return error


def _dumps(item: Any) -> bytes:
    try:
        return pickle.dumps(item)
    except Exception:
        return _dumps_by_value(item)


def _dumps_by_value(item: Any) -> bytes:
    """Also take lambdas and classes of the main script. cloudpickle comes with Dask and joblib."""
    return importlib.import_module("cloudpickle").dumps(item)


def _forget(token: str) -> None:
    with _LOCK:
        _HELD.pop(token, None)


class Workers:
    """An executor, and the problem that its workers hold."""

    def __init__(self, executor: Any, problem: Any) -> None:
        self.executor, self._problem = executor, problem
        self._is_dask = hasattr(executor, "scheduler_info")
        self._token = uuid.uuid4().hex
        self._payload: Any = None
        self._on_cluster: Any = None
        self._count = 1
        self._seconds_a_point = 0.0

    def share(self, n_points: int, uneven: bool) -> int:
        """Return how many points one task should take.

        Several tasks a worker even out points of `uneven` cost, but each has its latency.
        """
        self._count = self._capacity()
        seconds = n_points * self._seconds_a_point / self._count
        each = max(int(seconds / _TASK_SECONDS), 1) if uneven else 1
        if not self._is_dask:
            each = min(each, _MOST_TASKS)
        elif getattr(getattr(self.executor, "cluster", None), "_adaptive", None) is not None:
            each = max(each, _TO_GROW)
        return -(-n_points // (self._count * each))

    def _capacity(self) -> int:
        if self._is_dask:
            return max(1, sum(self.executor.nthreads().values()))
        # The standard pools and loky's use the first name, and mpi4py's the second.
        known = (getattr(self.executor, name, None) for name in ("_max_workers", "num_workers"))
        return next(filter(None, known), None) or os.cpu_count() or 1

    def run(self, job: Job, chunks: Sequence[Array]) -> Iterator[Outcome]:
        """Yield the outcome of each chunk, in order. After an error, only of those under way.

        Each worker of a pool has one task at a time. Thus a task that is sent again with the
        problem finds the worker that lacked it idle, and slow points hold up no others.
        """
        if self._payload is None:
            self._payload = self._pack()
            if self._is_dask and isinstance(self._payload, bytes):
                # As a task's result, unlike scattered data, it outlives the workers that hold it.
                key = f"problem-{uuid.uuid4().hex}"
                self._on_cluster = self.executor.submit(bytes, self._payload, key=key)
        packed = () if self._on_cluster is None else (self._on_cluster,)
        most = self._count * (_BACKLOG if self._is_dask else 1)
        problem = None if isinstance(self._payload, bytes) else self._payload
        waiting = deque(range(len(chunks)))
        running: dict[int, Any] = {}
        finished: SimpleQueue[int] = SimpleQueue()
        outcomes: dict[int, Outcome] = {}
        due, began = 0, time.perf_counter()

        def send(i: int, problem: Any) -> None:
            task = _Task(job, chunks[i], self._token, problem, os.getpid())
            running[i] = self._submit(task.run, *packed)
            running[i].add_done_callback(lambda _: finished.put(i))

        try:
            while waiting or running:
                while waiting and len(running) < most:
                    send(waiting.popleft(), problem)
                i = finished.get()
                outcome = running.pop(i).result()
                if outcome is None:
                    send(i, self._payload)
                    continue
                if outcome.error is not None:
                    waiting.clear()
                outcomes[i] = outcome
                while due in outcomes:
                    yield outcomes.pop(due)
                    due += 1
            busy = min(self._count, len(chunks))
            self._seconds_a_point = (time.perf_counter() - began) * busy / sum(map(len, chunks))
        finally:
            for future in running.values():
                future.cancel()

    def _submit(self, function: Any, *args: Any) -> Any:
        if self._is_dask:
            # Dask learns durations by a key's prefix. After a quick run under the same one, it
            # would keep all tasks on the worker that holds the problem.
            key = f"vmm_{self._token[:8]}-{uuid.uuid4().hex}"
            return self.executor.submit(function, *args, key=key)
        return self.executor.submit(function, *args)

    def _pack(self) -> Any:
        """Return the problem as bytes, or as it is for threads and where it does not pickle."""
        problem = self._problem
        if isinstance(self.executor, ThreadPoolExecutor):
            return problem
        try:
            if problem.callback is not None and not overrides(problem, "evaluate"):
                problem = copy.copy(problem)
                problem.callback = None  # it runs in the caller's process
            return _dumps_by_value(problem) if self._is_dask else _dumps(problem)
        except Exception:
            return problem

    def close(self) -> None:
        """Ask the workers to drop the problem. The executor itself stays open."""
        if isinstance(self._payload, bytes):
            with suppress(Exception):  # it may be shut down or broken already
                if self._is_dask:
                    self.executor.run(_forget, self._token)
                else:
                    for _ in range(self._count):
                        self._submit(_forget, self._token)
        self._payload = self._on_cluster = None
