"""Run passes on the run's own processes, a concurrent.futures.Executor or a Dask Client."""

import copy
import math
import os
import pickle
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from threading import Condition, Event, Thread
from typing import Any

from pymoo.core.problem import Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.evaluation import remote
from pymoo_vmm.evaluation.passes import Attempt, Job, overrides
from pymoo_vmm.interrupts import TimeLimitError

# Long enough for the latency of a task, some 20 ms on Dask, not to matter.
_TASK_SECONDS = 1.0
# Tasks a worker thread that wait on Dask's scheduler. An adaptive cluster grows only if more than
# 5 seconds of work a thread are waiting.
_BACKLOG = 16
# Tasks a worker thread, at least, on a cluster that is known to adapt.
_TO_GROW = 4
# Tasks a worker of a pool, at most: the last one then holds up the others for an eighth of a round.
_MOST_TASKS = 8
# How often the clocks of running tasks are read.
_POLL_SECONDS = 0.05
# Ample seconds for a process of a user's pool to start and import what it needs.
_START = 30.0


@dataclass(eq=False)
class Task:
    """Points on their way through a worker. `work` has the arguments of `remote.run`."""

    X: Array
    work: bytes | tuple[Job, Array, float | None]
    sent: float = 0.0
    began: float | None = None
    outcome: Attempt | None = None


class Workers:
    """An executor, or else `count` processes of our own, and the problem that they hold.

    A thread hands out the tasks and watches their time, so both go on while the search computes.
    An outcome with an error and no evaluation says nothing of its points.

    Attributes:
        timeout: The seconds that a point may take.
        deadline: The `time.time()` at which all tasks end with a `TimeLimitError`.
        persist: Whether to go on after an error. If not, the tasks that wait end with it too.
    """

    def __init__(
        self, executor: Any, problem: Problem, count: int = 1, timeout: float | None = None
    ) -> None:
        self.executor, self.count, self.timeout = executor, count, timeout
        self.deadline, self.persist = math.inf, False
        self._is_dask = hasattr(executor, "scheduler_info")
        self._token, self._problem = uuid.uuid4().hex, problem
        self._packed = self._pack()
        self._pool = None
        if executor is None and self._packed is not None:
            from pymoo_vmm.evaluation.pool import Pool  # loky is slow to import

            self._pool = Pool(partial(remote.load, self._token, self._packed), self.close)
        self._waiting: deque[Task] = deque()
        self._running: dict[Future, Task] = {}
        self._changed, self._wake, self._watched = Condition(), Event(), False
        self._seconds_a_point = self._broadcast = self._counted = 0.0

    def capacity(self) -> int:
        """Return how many tasks can run at once."""
        if self._is_dask:
            if time.monotonic() > self._counted + _TASK_SECONDS:  # asking takes a round trip
                self.count = max(1, sum(self.executor.nthreads().values()))
                self._counted = time.monotonic()
        elif self.executor is not None:
            # The standard pools and loky's use the first name, and mpi4py's the second.
            known = (getattr(self.executor, name, 0) for name in ("_max_workers", "num_workers"))
            self.count = next(filter(None, known), None) or os.cpu_count() or 1
        return self.count

    def share(self, n_points: int, uneven: bool) -> int:
        """Return how many points one task should take.

        Several tasks a worker even out points of `uneven` cost, but each has its latency.
        """
        if uneven and (self._pool or self.timeout or self.deadline < math.inf):
            return 1  # a task that is killed takes no other point with it
        seconds = n_points * self._seconds_a_point / self.capacity()
        each = max(int(seconds / _TASK_SECONDS), 1) if uneven else 1
        if not self._is_dask:
            each = min(each, _MOST_TASKS)
        elif getattr(getattr(self.executor, "cluster", None), "_adaptive", None) is not None:
            each = max(each, _TO_GROW)
        return -(-n_points // (self.count * each))

    def run(self, job: Job, chunks: Sequence[Array]) -> Iterator[tuple[int, Attempt]]:
        """Yield each chunk's index and outcome as it finishes."""
        tasks: dict[Task, int] = {}
        try:
            with self._changed:
                for index, chunk in enumerate(chunks):
                    tasks[self.submit(job, chunk)] = index
            while tasks:
                for task, outcome in self.collect(tasks):
                    yield tasks.pop(task), outcome
        finally:
            self.cancel(tasks)

    def submit(self, job: Job, X: Array) -> Task:
        """Queue a pass for the next free worker, without waiting."""
        work = job, X, None if self._pool else self.timeout
        task = Task(X, work if self._packed is None else remote.dumps(work))
        self.capacity()
        with self._changed:
            self._waiting.append(task)
            self._fill()
            if not self._watched:
                self._watched = True
                Thread(target=self._watch, daemon=True).start()
        return task

    def collect(self, tasks: Collection[Task], wait: bool = True) -> list[tuple[Task, Attempt]]:
        """Return those of the tasks that have finished: at least one, if told to `wait`."""
        with self._changed:
            while True:
                finished = [(task, task.outcome) for task in tasks if task.outcome is not None]
                if finished or not (wait and tasks):
                    return finished
                self._changed.wait(_TASK_SECONDS)  # on Windows, Ctrl-C ends no wait

    def cancel(self, tasks: Collection[Task]) -> None:
        """Withdraw or stop the tasks, which get no outcome."""
        with self._changed:
            self._waiting = deque(task for task in self._waiting if task not in tasks)
            for future in [future for future, task in self._running.items() if task in tasks]:
                self._release(future)

    def close(self) -> None:
        """End all tasks and our processes. An executor stays open, and drops the problem."""
        with self._changed:
            self.cancel({*self._waiting, *self._running.values()})
        if self._pool:
            self._pool.close()
        elif self._packed is not None:
            with suppress(Exception):  # it may be shut down or broken already
                if self._is_dask:
                    self.executor.run(remote.forget, self._token)
                else:
                    for _ in range(self.count):
                        self.executor.submit(remote.forget, self._token)

    def _watch(self) -> None:
        while True:
            self._wake.wait(_POLL_SECONDS)
            self._wake.clear()
            with self._changed:
                for future, task in list(self._running.items()):
                    try:
                        task.outcome = self._outcome(future, task)
                    except BaseException as error:
                        task.outcome = Attempt(len(task.X) * self._has_died(error), error=error)
                    if task.outcome is not None and future in self._running:
                        self._release(future)
                    while (
                        task.outcome and task.outcome.error and self._waiting and not self.persist
                    ):
                        self._waiting.pop().outcome = Attempt(0, error=task.outcome.error)
                self._fill()
                self._changed.notify_all()
                if not self._running:
                    self._watched = False
                    return

    def _fill(self) -> None:
        """Give each worker of a pool one task at a time, so that slow points hold up no others."""
        while self._waiting and len(self._running) < self.count * _BACKLOG**self._is_dask:
            task = self._waiting.popleft()
            try:
                if time.time() >= self.deadline:
                    raise TimeLimitError
                self._send(task)
            except (Exception, TimeLimitError) as error:
                task.outcome = Attempt(0, error=error)

    def _send(self, task: Task, packed: bytes | None = None) -> None:
        mark = uuid.uuid4().hex
        call: Callable[[], object] = (
            partial(remote.run_packed, self._token, packed, task.work, mark)
            if isinstance(task.work, bytes)
            else partial(remote.run, self._problem, *task.work)
        )
        # Dask learns durations by a key's prefix, so each run has its own.
        key = {"key": f"vmm_{self._token[:8]}-{mark}"} if self._is_dask else {}
        future = (self._pool or self.executor).submit(call, **key)
        self._running[future], task.sent, task.began = task, time.monotonic(), None
        future.add_done_callback(lambda _: self._wake.set())

    def _outcome(self, future: Future, task: Task) -> Attempt | None:
        """Return how a task has ended, or None if it goes on."""
        if not future.done():
            return self._overdue(future, task)
        if (result := future.result()) is None:
            self._release(future)
            # As a dependency, the problem would draw all of Dask's tasks to the worker that has it.
            served = task.sent < self._broadcast
            if self._is_dask and not served:
                self.executor.run(remote.load, self._token, self._packed, on_error="ignore")
                self._broadcast = time.monotonic()
            self._send(task, None if served else self._packed)
            return None
        outcome = pickle.loads(result) if isinstance(result, bytes) else result
        self._seconds_a_point = outcome.seconds / len(task.X)
        return outcome

    def _overdue(self, future: Future, task: Task) -> Attempt | None:
        if time.time() >= self.deadline:
            return Attempt(len(task.X), error=TimeLimitError())
        if not self.timeout or self._is_dask:  # Dask restarts a worker that is stuck
            return None
        seconds = self.timeout * len(task.X)
        if self._pool.has_begun(future) if self._pool else future.running():
            task.began = task.began or time.monotonic()
            # An executor's worker keeps the time itself, unless hung code holds its GIL. There a
            # task counts as running while it waits for another one, or for the process to start.
            if time.monotonic() - task.began > (seconds if self._pool else 2 * seconds + _START):
                return remote.timed_out(len(task.X), self.timeout)
        return None

    def _has_died(self, error: BaseException) -> bool:
        """Tell whether a task's own worker died. A user's broken pool fails all tasks alike."""
        if self._pool:
            return isinstance(error, BrokenExecutor)
        return type(error).__name__ == "KilledWorker"

    def _release(self, future: Future) -> None:
        del self._running[future]
        if self._pool:
            self._pool.release(future)
        elif not future.done():
            with suppress(Exception):
                future.cancel()

    def _pack(self) -> bytes | None:
        """Return the problem as bytes; None for threads and where it does not pickle."""
        problem = self._problem
        if isinstance(self.executor, ThreadPoolExecutor):
            return None
        # Only the standard pool's processes run the main script, and none has a notebook.
        shared = isinstance(self.executor, ProcessPoolExecutor) and hasattr(
            sys.modules["__main__"], "__file__"
        )
        try:
            if problem.callback is not None and not overrides(problem, "evaluate"):
                problem = copy.copy(problem)
                problem.callback = None  # it runs in the caller's process
            return remote.dumps(problem, by_value=not shared)
        except Exception as error:
            if self.executor is not None:
                return None
            raise ValueError(
                f"workers= and timeout= need a problem that pickles, but: {error}. Open files, "
                "locks and connections inside _evaluate, or pass executor=ThreadPoolExecutor()."
            ) from error
