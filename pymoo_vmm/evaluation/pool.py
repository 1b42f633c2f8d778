"""The processes of `workers=`. Each has a loky executor to itself, so that it can die alone.

loky starts a fresh interpreter and does not import the main script, which thus needs no guard.
"""

import os
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from multiprocessing.connection import wait

from loky import ProcessPoolExecutor

from pymoo_vmm.evaluation import guard

# What an idle worker gets to flush its files and run its exit handlers.
_EXIT_SECONDS = 5.0


def _start_guard(parent: int) -> None:
    command = [sys.executable, "-P", guard.__file__, str(os.getpid()), str(parent)]
    if sys.platform == "win32":
        subprocess.Popen(command)
    else:
        os.setsid()  # all that the worker starts is then in its process group
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)


class Pool:
    """Starts a process whenever none is idle. Each calls `prepare` before its first task."""

    def __init__(self, prepare: Callable[[], object], at_exit: Callable[[], None]) -> None:
        self._prepare, self._at_exit, self._started = prepare, weakref.WeakMethod(at_exit), False
        self._idle: list[tuple[ProcessPoolExecutor, Future]] = []
        self._busy: dict[Future, tuple[ProcessPoolExecutor, Future]] = {}

    def submit(self, function: Callable[[], object]) -> Future:
        """Run the function on a process of its own, which is busy until `release`."""
        while self._idle:
            executor, ready = self._idle.pop()
            with suppress(BrokenExecutor):  # its process has died
                future = executor.submit(function)
                break
        else:
            executor = ProcessPoolExecutor(1, initializer=_start_guard, initargs=(os.getpid(),))
            ready, future = executor.submit(self._prepare), executor.submit(function)
        if not self._started:
            # At exit loky waits for every task, even a hung one. The later handler runs first.
            self._started, at_exit = True, self._at_exit
            threading._register_atexit(lambda: (at_exit() or int)())  # type: ignore[attr-defined]
        self._busy[future] = executor, ready
        return future

    def has_begun(self, future: Future) -> bool:
        """Tell whether the process of a task has started up."""
        return self._busy[future][1].done()

    def release(self, future: Future) -> None:
        """Take back the process of a finished task, and kill that of an unfinished one."""
        executor, ready = self._busy.pop(future)
        if future.done():
            self._idle.append((executor, ready))
            return
        executor._result_queue._writer.close()  # or loky waits for the rest of a half-sent result
        for pid in list(executor._processes):
            guard.kill(pid)
        executor.shutdown(wait=False, kill_workers=True)

    def close(self) -> None:
        """End all processes, and wait for the idle ones."""
        for future in list(self._busy):
            self.release(future)
        processes = [p for executor, _ in self._idle for p in list(executor._processes.values())]
        while self._idle:
            self._idle.pop()[0].shutdown(wait=False)
        for process in processes:
            if not wait([process.sentinel], _EXIT_SECONDS):
                guard.kill(process.pid)
            process.join()
