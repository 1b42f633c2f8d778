"""Kill a worker with all that it started. As a script: `guard.py WORKER PARENT`, once either ends.

A thread of the worker could not keep this watch: compiled code that hangs may hold the GIL.
"""

import os
import signal
import sys
import time
from contextlib import suppress

import psutil

_POLL_SECONDS = 0.2


def kill(pid: int) -> None:
    """Kill a process, its descendants, and those in its group, which may have lost their parent."""
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        for process in [worker, *reversed(worker.children(recursive=True))]:
            with suppress(psutil.Error):
                process.kill()
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


# The fork hides the guard from code that waits for the worker's children, or kills them.
if __name__ == "__main__" and (sys.platform == "win32" or os.fork() == 0):
    with suppress(psutil.NoSuchProcess):
        watched = [psutil.Process(int(pid)) for pid in sys.argv[1:]]
        while all(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in watched):
            time.sleep(_POLL_SECONDS)
    kill(int(sys.argv[1]))
