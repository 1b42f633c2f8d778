"""Failures of a trace: whose code is running, where it failed, and how a trace always ends."""

import inspect
import linecache
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import FrameType
from typing import TypeVar

from pymoo_vmm.outputs import TraceFailure

T = TypeVar("T")

_NUMERICAL = ("numpy", "scipy", "autograd", "jax", "jaxlib", "pandas", "torch")
_LIBRARIES = {*_NUMERICAL, *sys.stdlib_module_names}
_OURS = ("pymoo_vmm.autodiff", "pymoo_vmm.evaluation", "pymoo_vmm.outputs", "pymoo.core.")


class UntraceableError(Exception):
    """An operation has no derivative rule for these arguments."""


@dataclass
class Notes:
    """Why the values of a trace need confirming, and the last error known to be NumPy's own."""

    doubt: TraceFailure | None = None
    genuine: Exception | None = None

    def suspect(self, cause: str) -> None:
        """Ask for a plain call."""
        self.doubt = self.doubt or located(cause)


def is_library(module: str | None) -> bool:
    """Tell whether a module belongs to Python or the numerical libraries."""
    return (module or "").partition(".")[0] in _LIBRARIES


def is_users(module: str | None) -> bool:
    """Tell whether a module belongs neither to those nor to the code that calls the problem."""
    return not is_library(module) and not (module or "").startswith(_OURS)


def users_frames(error: BaseException | None = None) -> Iterator[tuple[FrameType, int]]:
    """Yield the problem's frames and lines from the innermost, of the stack or of a traceback."""
    frames: Iterable[tuple[FrameType, int]] = traceback.walk_stack(inspect.currentframe())
    if error is not None:
        frames = list(traceback.walk_tb(error.__traceback__))[::-1]
    for frame, number in frames:
        if (module := frame.f_globals.get("__name__")) == "pymoo_vmm.evaluation.passes":
            return
        if is_users(module):
            yield frame, number


def located(cause: str, error: BaseException | None = None) -> TraceFailure:
    """Attach the innermost line of the user's code to a cause."""
    for frame, number in users_frames(error):
        file = frame.f_code.co_filename
        if file == "<dynamic-code>":  # what cloudpickle leaves of the name, on a worker
            file = frame.f_globals.get("__file__", file)
        line = linecache.getline(file, number).strip()
        return TraceFailure(cause, f'  File "{file}", line {number}\n    {line}'.rstrip())
    return TraceFailure(cause)


def finishing(work: Callable[[], T], finish: Callable[[], object]) -> T:
    """Like try and finally, but `finish` is repeated after Ctrl-C, which may have cut it short."""
    try:
        try:
            return work()
        finally:
            finish()
    except KeyboardInterrupt:
        finish()
        raise
