"""The one reader of results: the points of any pymoo algorithm, as arrays."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.result import Result

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.status import Status

# A range below this share of the values is rounding.
_CONSTANT = 1e-12


@dataclass(frozen=True)
class Designs:
    """Evaluated points, and their problem if it is known."""

    points: Population
    problem: Problem | None = None

    @classmethod
    def front(cls, res: Result, required: bool = True) -> Self:
        """Return the distinct, finite points of `res.opt`, sorted by their objectives."""
        if not hasattr(res, "opt"):
            raise TypeError(f"res must be the result of minimize, not a {type(res).__name__}.")
        distinct = {_key(p.X): p for p in (() if res.opt is None else res.opt)}
        finite = [p for p in distinct.values() if np.isfinite(p.F).all()]
        if required and not finite:
            raise ValueError(
                "The run found no feasible point with finite objectives, so it has no front. "
                "res.pop holds the points that it ended with."
            )
        return cls(Population(sorted(finite, key=lambda p: list(p.F))), res.problem)

    def __len__(self) -> int:
        return len(self.points)

    def values(self, name: str) -> Array:
        """Return an output such as G, with NaN for the points that lack it."""
        rows = [np.ravel(() if (row := p.get(name)) is None else row) for p in self.points]
        missing = np.full(max(map(len, rows), default=0), np.nan)
        rows = [row if len(row) == len(missing) else missing for row in rows]
        return np.array(rows, dtype=float).reshape(len(rows), len(missing))

    def errors(self, name: str) -> Array:
        """Return the standard errors of F, G or H, which are 0 without noise."""
        errors, values = self.values(f"{name}_error"), self.values(name)
        return errors if errors.shape == values.shape else np.zeros_like(values)

    @cached_property
    def F(self) -> Array:
        """The objectives, as the problem returns them."""
        return self.values("F")

    @cached_property
    def usable(self) -> Array:
        """Which points are feasible and have finite objectives."""
        return np.array([p.feas for p in self.points], dtype=bool) & finite_rows(self.F)

    @cached_property
    def extent(self) -> Array:
        """The range of each objective; its size, or 1, if it is constant."""
        extent, size = np.ptp(self.F, axis=0), np.abs(self.F).max(axis=0)
        return np.where(extent > _CONSTANT * size, extent, np.where(size > 0, size, 1.0))

    @cached_property
    def status(self) -> Array | None:
        """The status of each point, or None if the algorithm gives none."""
        words = [own_field(point, "status") for point in self.points]
        return np.array([str(word or "no status") for word in words]) if any(words) else None

    @property
    def converged(self) -> Array:
        """Which points have converged."""
        return np.full(len(self), False) if self.status is None else self.status == "converged"

    def certified(self, name: str, width: int) -> Array:
        """Return `weights` or `multipliers`, with NaN for points that have not converged."""
        found = np.full((len(self), width), np.nan)
        for row in np.flatnonzero(self.converged):
            found[row] = own_field(self.points[row], name)
        return found


def own_field(point: Individual, name: str) -> Array | str | float | None:
    """Return a field that this package gave the point, and never an output of the problem."""
    data = point.data
    if "vmm_status" in data or "vmm_id" in data:
        return data.get(f"vmm_{name}")
    # Results stored by earlier releases have the plain names only.
    ours = "theta" in data and str(data.get("status")) in Status.__members__
    return data.get(name) if ours else None


def _key(x: object) -> Hashable:
    if isinstance(x, np.ndarray) and x.dtype != object:
        return x.tobytes()
    return frozenset(map(repr, x.items())) if isinstance(x, dict) else id(x)
