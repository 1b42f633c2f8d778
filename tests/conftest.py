"""What every test may rely on."""

import signal

import pytest


@pytest.fixture(autouse=True, scope="session")
def control_c_interrupts():
    """A shell starts background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
