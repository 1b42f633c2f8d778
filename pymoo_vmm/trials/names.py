"""The names that users give to variables and results, and the objectives that they maximise."""

from collections.abc import Iterable
from numbers import Integral
from typing import TypeAlias

import numpy as np

from pymoo_vmm.arrays import Array

Maximize: TypeAlias = Iterable[str | int] | str | int


def read_names(argument: str, given: Iterable[str] | None, default: list[str]) -> list[str]:
    """Return the names that a user gave, which must be as many as the default ones."""
    if given is None:
        return default
    names = [] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if len(names) != len(default) or isinstance(given, str | set | dict):
        raise ValueError(f"{argument} must be a list of {len(default)} name(s), not {given!r}.")
    return [str(name) for name in names]


def read_signs(maximize: Maximize, objectives: list[str]) -> Array:
    """Return -1 for each objective that `maximize` gives by name, as f1 or by index; else 1."""
    known: dict[object, int] = {key: j for j in range(len(objectives)) for key in (j, f"f{j + 1}")}
    known |= {name: j for j, name in enumerate(objectives)}
    signs = np.ones(len(objectives))
    single = isinstance(maximize, str)
    for item in maximize if isinstance(maximize, Iterable) and not single else [maximize]:
        if isinstance(item, bool) or not isinstance(item, str | Integral) or item not in known:
            raise ValueError(
                f"maximize must name objectives among {objectives}, not {item!r}. "
                "Their indices, from 0, will also do."
            )
        signs[known[item]] = -1.0
    return signs
