"""Which source serves F, G and H, and what happens when a trace gives out."""

import importlib.util
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from pymoo_vmm.arrays import Array
from pymoo_vmm.evaluation.passes import ANALYTIC, JAX_MODES, VALUES
from pymoo_vmm.outputs import TraceFailure

# The name of a source, or the user's function from rows of points to derivatives.
Gradient = str | Callable[[Array], Any]

# The values of `gradient` that demand a trace.
DEMANDS = ("autograd", "jax", "torch")
_NAMES = ("auto", "analytic", *DEMANDS, "finite")
_UNWARNED = ContextVar("unwarned", default=False)


class GradientWarning(UserWarning):
    """Derivatives cost more, or mean something else, than the user may expect."""


def warn(message: str) -> None:
    """Issue a `GradientWarning`, unless this context is `unwarned`."""
    if not _UNWARNED.get():
        warnings.warn(message, GradientWarning, stacklevel=3)


@contextmanager
def unwarned() -> Iterator[None]:
    """Issue no `GradientWarning` in the block. Warning filters would act on other threads too."""
    token = _UNWARNED.set(True)
    try:
        yield
    finally:
        _UNWARNED.reset(token)


def validate(gradient: object) -> None:
    """Refuse a value of the option `gradient` that names no source."""
    if not callable(gradient) and not (isinstance(gradient, str) and gradient in _NAMES):
        raise ValueError(f"gradient must be one of {_NAMES} or a function, not {gradient!r}.")
    if gradient in ("jax", "torch") and importlib.util.find_spec(str(gradient)) is None:
        name = "JAX" if gradient == "jax" else "PyTorch"
        raise ImportError(
            f'gradient="{gradient}" needs {name}: pip install "pymoo-vmm[{gradient}]".'
        )


@dataclass
class Plan:
    """The blocks (F, G, H) that the user's function and the problem give, and those left over.

    The rest is traced by the first of `tracers`, or differenced once none is left. For the
    `unfilled` blocks among them, the problem hands on pymoo's placeholders as derivatives.
    """

    function: list[str] = field(default_factory=list)
    analytic: list[str] = field(default_factory=list)
    rest: list[str] = field(default_factory=list)
    tracers: list[str] = field(default_factory=list)
    unfilled: list[str] = field(default_factory=list)

    @property
    def mode(self) -> str:
        """The kind of pass that gives all that the problem can give."""
        return self.tracers[0] if self.tracers else ANALYTIC if self.analytic else VALUES

    @property
    def differenced(self) -> list[str]:
        """The blocks that need finite differences."""
        return [] if self.tracers else self.rest

    def source(self, block: str, uses_torch: bool) -> str:
        """Name the source of one block."""
        if block not in self.rest:
            return "function" if block in self.function else "analytic"
        if not self.tracers:
            return "finite"
        return "jax" if self.mode in JAX_MODES else "torch" if uses_torch else "autograd"

    def drop_tracer(self, failure: TraceFailure, gradient: Gradient, n_free: int) -> None:
        """Move on to the next source. After the last trace, warn, or raise if it was demanded."""
        advice = (
            "For exact gradients, keep x within NumPy, math, pandas and PyTorch arithmetic "
            '(see docs/gradients.md), or set out["dF"].'
        )
        if len(self.tracers) == 1 and gradient in DEMANDS:
            raise ValueError(
                f'gradient="{gradient}" cannot differentiate the problem: {failure}\n{advice} '
                'gradient="auto" falls back on finite differences.'
            )
        del self.tracers[0]
        if not self.tracers:
            warn(
                f"Using finite differences, at {n_free} or more evaluations a Jacobian, because "
                f'the problem could not be traced: {failure}\n{advice} Pass gradient="finite" to '
                "accept differences without this warning."
            )
