"""Checks of options and sizes. Each error names the cause and the remedy."""

import contextlib
import difflib
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path

import numpy as np
import psutil

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent import memory
from pymoo_vmm.descent.metrics import DenseBFGS
from pymoo_vmm.descent.settings import Settings


class TooLargeError(MemoryError, ValueError):
    """The options ask for more memory than the machine has."""


def reject_unknown(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Raise for a keyword that pymoo would drop in silence."""
    known = sorted(known)
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes: {', '.join(known)}."
            raise TypeError(f"{owner} has no option {name!r}. {hint}")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Raise unless the value is a large enough integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def require_between(name: str, value: object, low: float, high: float) -> None:
    """Raise unless the value is a number strictly between two others."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number above {low} and below {high}, not {value!r}.")


def require_choice(name: str, value: object, choices: tuple[object, ...], other: str = "") -> None:
    """Raise unless the value is one of the choices."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{other}, not {value!r}.")


def require_part(name: str, part: object, need: str, example: str) -> None:
    """Raise unless the part is None, or a pymoo object with the attribute that it needs."""
    if part is not None and (isinstance(part, type) or not hasattr(part, need)):
        raise ValueError(f"{name} must be a pymoo object such as {example}, not {part!r}.")


def read_rows(rows: object, name: str, n_obj: int | None = None) -> Array:
    """Return a row, an array or nested lists as a new array; with `n_obj` columns, if given."""
    try:
        X = np.array(rows, dtype=float, ndmin=2, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, in rows of equal length: {error}") from None
    if rows is None or X.ndim != 2 or not X.size:
        raise ValueError(f"{name} needs one row of numbers for each point, not {rows!r}.")
    for row in np.flatnonzero(~finite_rows(X))[:1]:
        raise ValueError(f"{name} must be finite, but row {row} holds NaN or inf.")
    if n_obj is not None and X.shape[1] != n_obj:
        raise ValueError(
            f"{name} has {X.shape[1]} columns, but the problem has n_obj={n_obj}: "
            "give a value for every objective."
        )
    return X


def read_directions(rows: object, n_obj: int | None = None, name: str = "ref_dirs") -> Array:
    """Return weights, such as reference directions, as a new array of rows."""
    directions = read_rows(rows, name, n_obj)
    if (directions < 0).any() or not directions.any(axis=1).all():
        raise ValueError(f"Each row of {name} must be non-negative and not all zero.")
    return directions


def memory_limit() -> float:
    """Return the bytes that this process could have at most."""
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_bytes(subject: str, need: float, remedy: str) -> None:
    """Refuse what cannot fit in memory."""
    if need > (limit := memory_limit()):
        raise TooLargeError(
            f"{subject} need about {need / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def require_memory(settings: Settings, n_points: int, in_waves: bool) -> None:
    """Refuse a run that cannot fit. Its descents run in waves, or all at once."""
    need, limit = memory.estimate(settings, n_points, in_waves), memory_limit()
    if sum(need) <= limit:
        return
    if isinstance(settings.metric, DenseBFGS) and sum(need) - need.metrics < limit:
        remedy = "Use metric='lbfgs', which keeps no dense matrix, or lower pop_size."
    elif sum(one := memory.estimate(settings, 1, False)) - one.metrics > limit:
        remedy = (
            "Jacobians are stored dense, so not even one descent fits. Use fewer variables, merge "
            "constraints into a few smooth maxima, or use a sparse solver such as IPOPT."
        )
    elif sum(memory.estimate(settings, n_points, True)) < limit and not settings.as_printed:
        remedy = "Lower pop_size, or use VMM(spread=True), which runs a few descents at a time."
    else:
        remedy = "Lower pop_size and n_starts."
    sizes = f"{len(settings.lower):,} variables and {settings.n_ieq + settings.n_eq:,} constraints"
    require_bytes(f"{n_points:,} points with {sizes}", sum(need), remedy)
