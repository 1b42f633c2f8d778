"""Run passes on a concurrent.futures.Executor or a Dask Client.

Workers cache the problem under a token. A task carries only the token, and a worker that does not
know it (a new or restarted one) says so and is sent the problem. That needs nothing from the engine
but `submit`, and no worker holds anything that cannot be sent again.
"""

import copy
import os
import pickle
import traceback
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.passes import Job, Outcome, overrides

# Problems held by this process as a worker. The oldest go, in case a run never releases its own.
_HELD: dict[str, Any] = {}
_MOST_HELD = 8
_LOCK = Lock()


@dataclass
class _Task:
    job: Job
    X: Array
    token: str
    problem: Any
    sender: int

    def run(self) -> Outcome | None:
        problem = self.problem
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
        import cloudpickle  # comes with Dask and joblib; it also takes lambdas and local classes

        return cloudpickle.dumps(item)


def _forget(token: str) -> None:
    with _LOCK:
        _HELD.pop(token, None)


class Workers:
    """An executor, and the problem that its workers hold."""

    def __init__(self, executor: Any, problem: Any) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client, "
                f"not {type(executor).__name__}."
            )
        self.executor, self._problem = executor, problem
        self._is_dask = hasattr(executor, "scheduler_info")
        self._token = uuid.uuid4().hex
        self._payload: Any = None

    def count(self) -> int:
        """Return how many tasks can run at once."""
        if self._is_dask:
            return max(1, sum(self.executor.nthreads().values()))
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def run(self, job: Job, chunks: Sequence[Array]) -> Iterator[Outcome]:
        """Yield the outcome of each chunk, in order. After an error, only of those under way."""
        first_calls = self.count() if self._payload is None else 0
        if self._payload is None:
            self._payload = self._pack()
        shared = not isinstance(self._payload, bytes)
        pending: deque[tuple[_Task, Any]] = deque()
        try:
            for i, X in enumerate(chunks):
                problem = self._payload if shared or i < first_calls else None
                task = _Task(job, X, self._token, problem, os.getpid())
                pending.append((task, self._submit(task.run)))
            failed = False
            while pending:
                task, future = pending.popleft()
                if failed and not self._is_dask and future.cancel():
                    continue
                outcome = future.result()
                if outcome is None and not failed:
                    outcome = self._submit(replace(task, problem=self._payload).run).result()
                if outcome is not None:
                    failed |= outcome.error is not None
                    yield outcome
        finally:
            for _, future in pending:
                future.cancel()

    def _submit(self, function: Any, *args: Any) -> Any:
        if self._is_dask:
            return self.executor.submit(function, *args, key=f"vmm-{uuid.uuid4().hex}")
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
            if self._is_dask:
                import cloudpickle  # sends classes of the main script by value

                return cloudpickle.dumps(problem)
            return _dumps(problem)
        except Exception:
            return problem

    def close(self) -> None:
        """Ask the workers to drop the problem. The executor itself stays open."""
        if isinstance(self._payload, bytes):
            with suppress(Exception):  # it may be shut down or broken already
                if self._is_dask:
                    self.executor.run(_forget, self._token)
                else:
                    for _ in range(self.count()):
                        self._submit(_forget, self._token)
        self._payload = None
