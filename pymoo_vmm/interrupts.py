"""Ctrl-C and a time limit take effect while the problem runs, not while the solver does."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType


class TimeLimitError(BaseException):
    """The time of the whole run ended before an evaluation did. No `except Exception` stops it."""


@dataclass
class _Deferral:
    """A signal handler that keeps a signal for `handler` until it is `open`."""

    handler: Callable[[int, FrameType | None], object]
    open: bool = False
    waiting: bool = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.waiting = True
        if self.open:
            self.deliver()

    def deliver(self) -> None:
        if self.waiting:
            self.waiting = False
            self.handler(signal.SIGINT, None)


def _handler() -> object:
    on_main_thread = threading.current_thread() is threading.main_thread()
    return signal.getsignal(signal.SIGINT) if on_main_thread else None


@contextmanager
def deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends, or until a block in it has it `allowed`."""
    handler = _handler()
    if not callable(handler):
        yield
        return
    deferral = _Deferral(handler)
    try:
        signal.signal(signal.SIGINT, deferral)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        deferral.deliver()


@contextmanager
def allowed() -> Iterator[None]:
    """Let Ctrl-C through, also one that has been held back."""
    deferral = _handler()
    if not isinstance(deferral, _Deferral):
        yield
        return
    try:
        deferral.open = True
        deferral.deliver()
        yield
    finally:
        deferral.open = False


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Raise TimeLimitError in the block at that `time.time()`, where a signal can do so."""
    if deadline == math.inf or _handler() is None or not hasattr(signal, "pthread_kill"):
        yield
        return

    def expire(number: int, frame: FrameType | None) -> None:
        raise TimeLimitError

    # SIGALRM is often in use. This one is not, and does no harm if it comes late.
    arguments = threading.get_ident(), signal.SIGURG
    timer = threading.Timer(deadline - time.time(), signal.pthread_kill, arguments)
    previous = signal.signal(signal.SIGURG, expire)
    try:
        timer.start()
        yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGURG, previous)
