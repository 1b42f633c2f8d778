"""What runs on a worker, and how problems and outcomes travel.

Workers cache the problem under a token. A task carries only the token, and a worker that does not
know it (a new or restarted one) says so and is sent the problem. That needs nothing from an
executor but `submit`, and no worker holds anything that cannot be sent again.
"""

import ctypes
import pickle
import time
import traceback
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from threading import Lock, Thread

import cloudpickle
from pymoo.core.problem import Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.evaluation.passes import Attempt, Job

# Problems held by this process as a worker. The oldest go, in case a run never releases its own.
_HELD: dict[str, Problem] = {}
_MOST_HELD = 8
_LOCK = Lock()
_PACKAGE = str(Path(__file__).parents[1])


def dumps(item: object, by_value: bool = False) -> bytes:
    """Pickle in whichever way works. By value, lambdas and classes of the main script go along."""
    first, second = (cloudpickle, pickle) if by_value else (pickle, cloudpickle)
    try:
        return first.dumps(item)
    except Exception:
        return second.dumps(item)


def hold(token: str, packed: bytes | None) -> Problem | None:
    """Return the problem of a token, which is unpacked if this process lacks it."""
    with _LOCK:
        if packed is not None and token not in _HELD:
            _HELD[token] = pickle.loads(packed)
            if len(_HELD) > _MOST_HELD:
                del _HELD[next(iter(_HELD))]
        return _HELD.get(token)


def load(token: str, packed: bytes) -> None:
    """Hold a problem, without sending it back."""
    hold(token, packed)


def forget(token: str) -> None:
    """Drop a problem."""
    with _LOCK:
        _HELD.pop(token, None)


def run_packed(token: str, packed: bytes | None, work: bytes, mark: str) -> bytes | None:
    """Do `run` in another process, or return None if that lacks the problem.

    The `mark` keeps equal tasks apart, which Dask's own Executor would merge.
    """
    if (problem := hold(token, packed)) is None:
        return None
    outcome = run(problem, *pickle.loads(work))
    if (error := outcome.error) is not None:
        error.add_note(f"Raised on a worker:\n{users_traceback(error)}")
        if isinstance(error, SystemExit) or not _is_portable(error):
            outcome.error = RuntimeError("".join(traceback.format_exception_only(error)).rstrip())
    return dumps(outcome)


def _is_portable(error: BaseException) -> bool:
    with suppress(Exception):
        return isinstance(pickle.loads(dumps(error)), BaseException)
    return False


def users_traceback(error: BaseException) -> str:
    """Return the lines of a traceback that lie in the user's code and what that has called."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(_PACKAGE)]
    return "".join(traceback.format_list(theirs))


def run(problem: Problem, job: Job, X: Array, timeout: float | None = None) -> Attempt:
    """Run the job. With a timeout it gets a thread, so that a hung one leaves the worker free."""
    if timeout is None:
        began, outcome = time.perf_counter(), job.run(problem, X)
        outcome.seconds = time.perf_counter() - began
        return outcome
    context, outcomes = copy_context(), []
    thread = Thread(target=lambda: outcomes.append(context.run(run, problem, job, X)), daemon=True)
    thread.start()
    thread.join(timeout * len(X))
    if outcomes:
        return outcomes[0]
    # This ends the thread as soon as it runs Python code again.
    ident = ctypes.c_ulong(thread.ident or 0)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(SystemExit))
    return timed_out(len(X), timeout)


def timed_out(count: int, timeout: float) -> Attempt:
    """Return the outcome of points that took too long."""
    error = TimeoutError(f"An evaluation exceeded timeout={timeout:g} seconds.")
    return Attempt(count, error=error, seconds=count * timeout)
