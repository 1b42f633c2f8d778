"""Designs as named columns, which tables, pictures and the page all show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.decision._designs import Designs
from pymoo_vmm.trials.names import Maximize, read_names, read_signs

Names: TypeAlias = Sequence[str] | None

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
class Table:
    """Makes the columns of designs. `numbering` formats the names that the user does not give."""

    designs: Designs
    numbering: str = "{}{}"

    def variables(self, given: Names, argument: str = "variables") -> list[Column]:
        """Return the variables, under their own names if they have any."""
        X = [point.X for point in self.designs.points]
        xl, xu = (getattr(self.designs.problem, side, None) for side in ("xl", "xu"))
        if isinstance(X[0], dict):
            # pymoo's operators shuffle the keys of a design. Its bounds keep the declared order.
            keys = list(xl if isinstance(xl, dict) and xl.keys() == X[0].keys() else X[0])
            data, default = [[x[key] for x in X] for key in keys], [str(key) for key in keys]
            xl, xu = ([*map(s.get, keys)] if isinstance(s, dict) else None for s in (xl, xu))
        else:
            data = list(self.designs.points.get("X").reshape(len(X), -1).T)
            default = self._numbered("x", len(data))
        bounds = (np.resize(np.array(side, dtype=float), len(data)) for side in (xl, xu))
        return list(map(self._variable, read_names(argument, given, default), data, *bounds))

    def objectives(
        self, given: Names, maximize: Maximize, argument: str = "objectives"
    ) -> list[Column]:
        """Return the objectives, with the sign of the maximised ones turned."""
        F = self.designs.F
        names = read_names(argument, given, self._numbered("f", F.shape[1]))
        signs = read_signs(maximize, names)
        return [
            Column(name, "objective", sign * f + 0.0, errors if errors.any() else None, sign)
            for name, f, errors, sign in zip(
                names, F.T, self.designs.errors("F").T, signs, strict=True
            )
        ]

    def constraints(self, given: Names) -> list[Column]:
        """Return the inequalities, and then the equalities."""
        G, H = self.designs.values("G").T, self.designs.values("H").T
        default = self._numbered("g", len(G)) + self._numbered("h", len(H))
        names = read_names("constraints", given, default)
        errors = [*self.designs.errors("G").T, *self.designs.errors("H").T]
        multipliers, columns = self.designs.certified("multipliers", len(names)).T, []
        for j, g in enumerate([*G, *H]):
            scale = np.abs(g).max(initial=0.0, where=np.isfinite(g))
            # A g of 0 throughout may be a clipped violation, which tells nothing of its margin.
            active = (multipliers[j] > 0) | (g > -self._tolerance * scale) | (j >= len(G))
            role = "inequality" if j < len(G) else "equality"
            column = Column(names[j], role, g, errors[j] if errors[j].any() else None, upper=0.0)
            scale = max(scale, active.all()) or 1.0
            columns.append(replace(column, scale=float(scale), side=active.astype(int)))
        return columns

    @property
    def _tolerance(self) -> Array:
        return np.where(self.designs.converged, _ON, _NEAR)

    def _numbered(self, letter: str, count: int) -> list[str]:
        return [self.numbering.format(letter, i + 1) for i in range(count)]

    def _variable(self, name: str, data: Sequence[object], lower: float, upper: float) -> Column:
        x = typed(data)
        if x.dtype.kind not in "iuf":
            return Column(name, "variable", x)
        lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)  # NaN is no bound
        # A huge or missing bound says nothing of the scale.
        scale = min(upper - lower, np.abs(x).max(initial=1, where=np.isfinite(x))) or 1.0
        near = self._tolerance * scale * (x.dtype.kind == "f")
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
