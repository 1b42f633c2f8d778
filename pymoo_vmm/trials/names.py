"""The names that users give to variables and results, and the objectives that they maximise."""

from collections.abc import Iterable

import numpy as np

from pymoo_vmm.arrays import Array


def read_names(argument: str, given: Iterable[str] | None, default: list[str]) -> list[str]:
    """Return the names that a user gave, which must be as many as the default ones."""
    if given is None:
        return default
    names = [] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if len(names) != len(default) or isinstance(given, str | set | dict):
        raise ValueError(f"{argument} must be a list of {len(default)} name(s), not {given!r}.")
    return [str(name) for name in names]


def read_signs(maximize: Iterable[str], objectives: list[str]) -> Array:
    """Return -1 for each objective that `maximize` names, and 1 for the others."""
    several = isinstance(maximize, Iterable) and not isinstance(maximize, str)
    named = list(maximize) if several else [maximize]
    if unknown := [name for name in named if name not in objectives]:
        raise ValueError(f"maximize must name objectives among {objectives}, not {unknown[0]!r}.")
    return np.array([-1.0 if name in named else 1.0 for name in objectives])
