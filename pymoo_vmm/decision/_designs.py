"""The one reader of results: the points of any pymoo algorithm, as arrays and named columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Self, TypeAlias

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.result import Result

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.status import Status
from pymoo_vmm.trials.names import Maximize, read_names, read_signs

Names: TypeAlias = Sequence[str] | None

# A range below this share of the values is rounding.
_CONSTANT = 1e-12
# The distance from a limit, as a share of the scale, that counts as on it. Descents land on a
# limit, while evolution only comes near.
_ON, _NEAR = 1e-6, 5e-3


@dataclass(frozen=True)
class Column:
    """One quantity of all the designs.

    Attributes:
        role: "variable", "objective", "inequality", "equality", or what else it holds.
        values: Numbers, booleans or other objects. A maximised objective has its `sign` applied.
        errors: The standard errors, if there is noise.
        scale: A typical size of the values.
        side: -1 where the value is on the limit `lower`, 1 on `upper`, and else 0.
    """

    name: str
    role: str
    values: Array
    errors: Array | None = None
    sign: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf
    scale: float = 1.0
    side: Array | int = 0


@dataclass(frozen=True)
class Designs:
    """Evaluated points, and their problem if it is known. `numbering` formats default names."""

    points: Population
    problem: Problem | None = None
    numbering: str = "{}{}"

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

    def converged_field(self, name: str, width: int) -> Array:
        """Return `weights` or `multipliers`, with NaN for points that have not converged."""
        found = np.full((len(self), width), np.nan)
        for row in np.flatnonzero(self.converged):
            found[row] = own_field(self.points[row], name)
        return found

    def variables(self, given: Names, argument: str = "variables") -> list[Column]:
        """Return the variables, under their own names if they have any."""
        X = [point.X for point in self.points]
        xl, xu = (getattr(self.problem, side, None) for side in ("xl", "xu"))
        if isinstance(X[0], dict):
            # pymoo's operators shuffle the keys of a design. Its bounds keep the declared order.
            keys = list(xl if isinstance(xl, dict) and xl.keys() == X[0].keys() else X[0])
            data, default = [[x[key] for x in X] for key in keys], [str(key) for key in keys]
            xl, xu = ([*map(s.get, keys)] if isinstance(s, dict) else None for s in (xl, xu))
        else:
            data = list(self.points.get("X").reshape(len(X), -1).T)
            default = self._numbered("x", len(data))
        bounds = (np.resize(np.array(side, dtype=float), len(data)) for side in (xl, xu))
        return list(map(self._variable, read_names(argument, given, default), data, *bounds))

    def objectives(
        self, given: Names, maximize: Maximize, option: str = "objectives"
    ) -> list[Column]:
        """Return the objectives, with the sign of the maximised ones turned."""
        names = read_names(option, given, self._numbered("f", self.F.shape[1]))
        parts = names, self.F.T, self.errors("F").T, read_signs(maximize, names)
        return [
            Column(name, "objective", sign * f + 0.0, errors if errors.any() else None, sign)
            for name, f, errors, sign in zip(*parts, strict=True)
        ]

    def constraints(self, given: Names) -> list[Column]:
        """Return the inequalities, and then the equalities."""
        G, H = self.values("G").T, self.values("H").T
        default = self._numbered("g", len(G)) + self._numbered("h", len(H))
        names = read_names("constraints", given, default)
        errors = [*self.errors("G").T, *self.errors("H").T]
        multipliers, columns = self.converged_field("multipliers", len(names)).T, []
        tolerance = np.where(self.converged, _ON, _NEAR)
        for j, g in enumerate([*G, *H]):
            scale = np.abs(g).max(initial=0.0, where=np.isfinite(g))
            # A g of 0 throughout may be a clipped violation, which tells nothing of its margin.
            active = (multipliers[j] > 0) | (g > -tolerance * scale) | (j >= len(G))
            role = "inequality" if j < len(G) else "equality"
            column = Column(names[j], role, g, errors[j] if errors[j].any() else None, upper=0.0)
            scale = max(scale, active.all()) or 1.0
            columns.append(replace(column, scale=float(scale), side=active.astype(int)))
        return columns

    def _numbered(self, letter: str, count: int) -> list[str]:
        return [self.numbering.format(letter, i + 1) for i in range(count)]

    def _variable(self, name: str, data: Sequence[object], lower: float, upper: float) -> Column:
        x = typed(data)
        if x.dtype.kind not in "iuf":
            return Column(name, "variable", x)
        lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)  # NaN is no bound
        # A huge or missing bound says nothing of the scale.
        scale = min(upper - lower, np.abs(x).max(initial=1, where=np.isfinite(x))) or 1.0
        near = np.where(self.converged, _ON, _NEAR) * scale * (x.dtype.kind == "f")
        side = np.select([x <= lower + near, x >= upper - near], [-1, 1])
        return Column(name, "variable", x, None, 1.0, lower, upper, float(scale), side)


def typed(data: Sequence[object]) -> Array:
    """Return numbers and booleans in their own type, and other objects as they are."""
    plain = all(issubclass(kind, Real | np.bool_) for kind in set(map(type, data)))
    return np.array(list(data)) if plain else np.fromiter(data, object, len(data))


def read_index(argument: str, given: object, count: int, kind: str = "an objective") -> int:
    """Return a position among `count` objectives or variables."""
    if isinstance(given, bool) or not isinstance(given, Integral) or given not in range(count):
        raise ValueError(
            f"{argument} must be the index of {kind}, from 0 to {count - 1}, not {given!r}."
        )
    return int(given)


def own_field(point: Individual, name: str) -> Array | str | float | None:
    """Return a field that this package gave the point, and never an output of the problem."""
    data = point.data
    if "vmm_status" in data or "vmm_id" in data:
        return data.get(f"vmm_{name}")
    # Results stored by earlier releases have the plain names only.
    ours = "theta" in data and str(data.get("status")) in Status.__members__
    return data.get(name) if ours else None


def objectives_of(algorithm: Algorithm) -> Array:
    """Return the distinct objectives of an algorithm's optimum that are finite and feasible."""
    designs = Designs(Population() if algorithm.opt is None else algorithm.opt)
    return np.unique(designs.F[designs.usable].reshape(-1, algorithm.problem.n_obj), axis=0)


def _key(x: object) -> Hashable:
    if isinstance(x, np.ndarray) and x.dtype != object:
        return x.tobytes()
    return frozenset(map(repr, x.items())) if isinstance(x, dict) else id(x)
