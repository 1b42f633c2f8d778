"""Keep the user's exception handlers and floating-point error state to their meaning.

A handler that catches an error of the trace changes what the problem computes, and nothing else
would show it. So code with handlers is watched, and such a trace is confirmed by a plain call.
"""

import dis
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType, TracebackType
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.blame import OURS, PASSES, blame, is_library
from pymoo_vmm.outputs import TraceFailure

# These do not depend on the type of a number.
_INNOCENT = (StopIteration, GeneratorExit, ArithmeticError, OSError, ImportError, KeyError, Warning)
_RAISE = dis.opmap["RAISE_VARARGS"]


@dataclass
class Notes:
    """Why the values of a trace need confirming, and the last error known to be NumPy's own."""

    doubt: TraceFailure | None = None
    genuine: Exception | None = None

    def suspect(self, cause: str) -> None:
        """Ask for a plain call."""
        self.doubt = self.doubt or blame(cause)


def _is_users(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__") or ""
    return not is_library(module) and not module.startswith(OURS)


def _may_be_caught(frame: FrameType | None) -> bool:
    """Tell whether any of the user's functions under way has a `try` or a `with`."""
    while frame is not None and frame.f_globals.get("__name__") != PASSES:
        if frame.f_code.co_exceptiontable and _is_users(frame):
            return True
        frame = frame.f_back
    return False


def _warn_handlers(kind: str, flag: int) -> None:
    if any(rule[0] == "error" for rule in warnings.filters) and _may_be_caught(sys._getframe(1)):
        warnings.warn(f"{kind} encountered", RuntimeWarning, stacklevel=2)


def error_state(state: dict[str, Any]) -> np.errstate:
    """Return the user's state, without the warnings that their code would not catch.

    Steps end on bounds, where log(0) and its kin are common and the solver copes with them.
    """
    if "warn" not in state.values() or {"call", "log"} & set(filter(_is_text, state.values())):
        return np.errstate(**state)
    modes: dict[str, Any] = {key: "call" if mode == "warn" else mode for key, mode in state.items()}
    modes["call"] = _warn_handlers
    return np.errstate(**modes)


def _is_text(item: Any) -> bool:
    return type(item) is str


def _is_innocent(error: BaseException, step: TracebackType | None) -> bool:
    """Tell whether a plain call raises the error too: by its kind, or as the user has raised it."""
    if isinstance(error, _INNOCENT):
        return "Trace" not in str(error)
    if step is None or isinstance(error, TypeError | AssertionError):
        return False
    while step.tb_next is not None:
        step = step.tb_next
    code = step.tb_frame.f_code
    meant = code.co_code[step.tb_lasti] == _RAISE and "Trace" not in f"{type(error)}{error}"
    return meant and _is_users(step.tb_frame) and "site-packages" not in code.co_filename


@contextmanager
def watching(notes: Notes) -> Iterator[None]:
    """Note each error that reaches a function of the user's, in this thread, and is caught."""
    if sys.gettrace() is not None:  # a debugger or a coverage tool has the only hook
        notes.suspect("it has an exception handler, and its values change when it is traced")
        yield
        return
    seen: list[tuple[BaseException, TraceFailure]] = []

    def on_call(frame: FrameType, event: str, arg: Any) -> Any:
        if frame.f_code.co_exceptiontable and _is_users(frame):
            frame.f_trace_lines = False
            return on_event
        return None

    def on_event(frame: FrameType, event: str, arg: Any) -> Any:
        if event == "exception" and not seen:
            error = arg[1]
            if error is not notes.genuine and not _is_innocent(error, arg[2]):
                summary = str(error).partition("\n")[0]
                cause = f"its own handler caught {type(error).__name__}: {summary}"
                seen.append((error, blame(cause)))
        return on_event

    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(None)
        if seen and seen[0][0] is not sys.exc_info()[1]:
            notes.doubt = notes.doubt or seen[0][1]
        seen.clear()
