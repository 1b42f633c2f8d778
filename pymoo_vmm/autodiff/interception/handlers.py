"""Keep the user's exception handlers and floating-point error state to their meaning.

A handler that catches an error of the trace changes what the problem computes, and nothing else
would show it. So code with handlers is watched, and such a trace is confirmed by a plain call.
"""

import re
import sys
import warnings
from types import FrameType
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import is_users, located, users_frames
from pymoo_vmm.autodiff.interception.interpreter import RAISE, role_at, summary
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.outputs import TraceFailure

# These do not depend on the type of a number.
_INNOCENT = (StopIteration, GeneratorExit, ArithmeticError, OSError, ImportError, KeyError, Warning)
_OUR_TYPES = re.compile(r"Traced(Scalar|Array|Table)|Proxy\b|Tracer")


def _warn_handlers(kind: str, flag: int) -> None:
    is_error = any(rule[0] == "error" for rule in warnings.filters)
    if is_error and any(summary(frame.f_code).handles for frame, _ in users_frames()):
        warnings.warn(f"{kind} encountered", RuntimeWarning, stacklevel=2)


def error_state(state: dict[str, Any]) -> np.errstate:
    """Return the user's state, without the warnings that their code would not catch.

    Steps end on bounds, where log(0) and its kin are common and the solver copes with them.
    """
    if "warn" not in state.values() or "call" in state:
        return np.errstate(**state)
    modes: dict[str, Any] = {key: "call" if mode == "warn" else mode for key, mode in state.items()}
    return np.errstate(**modes, call=_warn_handlers)


def names_a_tracer(error: BaseException) -> bool:
    """Tell whether an error names one of our types or JAX's: all that compiled code reveals."""
    return bool(_OUR_TYPES.search(f"{type(error)}{error}"))


def _is_innocent(error: BaseException, step: Any) -> bool:
    """Tell whether a plain call raises the error too: by its kind, or as the user has raised it."""
    if isinstance(error, _INNOCENT):
        return True
    if step is None or isinstance(error, TypeError | AssertionError):
        return False
    while step.tb_next is not None:
        step = step.tb_next
    code, module = step.tb_frame.f_code, step.tb_frame.f_globals.get("__name__")
    is_own = is_users(module) and "site-packages" not in code.co_filename
    return is_own and role_at(code, step.tb_lasti) == RAISE


def watch(tape: Tape) -> None:
    """Note the first error that reaches a handler of the user's in the rest of the call."""
    if tape.watched:
        return
    tape.watched, notes = True, tape.notes
    if sys.gettrace() is not None:  # a debugger or a coverage tool has the only hook
        return notes.suspect("it has an exception handler, and its values change when it is traced")
    seen: list[tuple[BaseException, TraceFailure]] = []

    def on_call(frame: FrameType, event: str, arg: Any) -> Any:
        frame.f_trace_lines = False
        is_watched = is_users(frame.f_globals.get("__name__")) and summary(frame.f_code).handles
        return on_event if is_watched else None

    def on_event(frame: FrameType, event: str, arg: Any) -> Any:
        is_new = event == "exception" and not seen and arg[1] is not notes.genuine
        if is_new and (names_a_tracer(error := arg[1]) or not _is_innocent(error, arg[2])):
            text = str(error).partition("\n")[0]
            seen.append((error, located(f"its own handler caught {type(error).__name__}: {text}")))
        return on_event

    def stop() -> None:
        if sys.gettrace() is on_call:
            sys.settrace(None)
        if seen and seen[0][0] is not sys.exception():  # one that ends the call was not caught
            notes.doubt = notes.doubt or seen[0][1]
        seen.clear()

    tape.exits.append(stop)
    sys.settrace(on_call)
