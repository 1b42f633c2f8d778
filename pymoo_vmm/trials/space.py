"""The variables of a problem: their kinds, names and bounds, and their form as rows of floats."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from itertools import compress, count
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.problem import Problem
from pymoo.core.variable import Binary, Choice, Integer, Real, Variable

from pymoo_vmm.arrays import Array


class Kind(IntEnum):
    """What a variable may hold. A choice is encoded as the number of its option."""

    REAL, INTEGER, BINARY, CHOICE = range(4)


# A bound that is open is approached up to this share of the range: far below what descents resolve.
_BOUND_TOLERANCE = 1e-9
_KINDS = {Real: Kind.REAL, Integer: Kind.INTEGER, Binary: Kind.BINARY, Choice: Kind.CHOICE}
_TYPES = {Kind.REAL: float, Kind.INTEGER: int, Kind.BINARY: bool}


@dataclass
class Space:
    """The designs of a problem. Inside the package a design is a row of floats.

    Attributes:
        lower, upper: (n,) The bounds; infinite where there are none.
        kinds: (n,) The `Kind` of each variable.
        keys: The names under which the problem gets its variables; None if it gets an array.
        options: The options of each choice, by its column.
        scale: (n,) A typical length of each variable: its range, where that is finite.
        inside: Whether evaluated points must keep to the bounds.
    """

    lower: Array
    upper: Array
    kinds: Array
    keys: list[str] | None = None
    options: dict[int, list[object]] = field(default_factory=dict)
    scale: Array = field(init=False)
    inside: bool = True

    def __post_init__(self) -> None:
        width = self.upper - self.lower
        self.scale = np.where(np.isfinite(width) & (width > 0), width, 1.0)

    @classmethod
    def of(cls, problem: Problem, kind: Kind | None = None, inside: bool = True) -> Self:
        """Read a problem. `kind` is that of an array's entries, if only the operators tell it."""
        # This name may also be the user's own, and then holds something else.
        declared = getattr(problem, "vars", None)
        keys, options = None, {}
        declared = declared if isinstance(declared, Mapping) else {}
        if any(isinstance(variable, Variable) for variable in declared.values()):
            keys = list(declared)
            kinds, lower, upper = np.array([_read_variable(*item) for item in declared.items()]).T
            columns = np.flatnonzero(kinds == Kind.CHOICE).tolist()
            options = {j: list(declared[keys[j]].options) for j in columns}
        else:
            lower, upper = _read_side(problem, "xl", -np.inf), _read_side(problem, "xu", np.inf)
            kinds = np.full(len(lower), _declared_kind(problem) or kind or Kind.REAL)
        kinds = kinds.astype(np.int8)
        lower = np.where(kinds == Kind.BINARY, np.maximum(lower, 0), lower)
        upper = np.where(kinds == Kind.BINARY, np.minimum(upper, 1), upper)
        lower, upper = np.where(kinds, [np.ceil(lower), np.floor(upper)], [lower, upper])
        for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
            raise ValueError(
                f"The bounds leave no value for variable {keys[i] if keys else i}: xl[{i}] = "
                f"{lower[i]:g} and xu[{i}] = {upper[i]:g}. Each xl must be at most its xu; are "
                "they swapped?"
            )
        return cls(lower, upper, kinds, keys, options, inside)

    @property
    def names(self) -> list[str]:
        """The variables' own names, or else x1, x2 and so on."""
        return [str(key) for key in self.keys or (f"x{j + 1}" for j in range(len(self.lower)))]

    @cached_property
    def discrete(self) -> Array:
        """Which variables take whole numbers only."""
        return self.kinds != Kind.REAL

    @property
    def is_plain(self) -> bool:
        """Whether the problem takes its designs as rows of floats."""
        return self.keys is None and not self.kinds.any()

    @cached_property
    def free(self) -> Array:
        """Which variables have derivatives: the real ones that can move."""
        return (self.lower < self.upper) & ~self.discrete

    @cached_property
    def is_finite(self) -> bool:
        """Whether there are discrete variables, and no others that can move."""
        return bool(self.discrete.any() and not self.free.any())

    @property
    def length(self) -> Array:
        """The scale, but never more than the width."""
        return np.minimum(self.scale, self.upper - self.lower)

    @property
    def centre(self) -> Array:
        """The middle of the box, or the point nearest to 0 where it is open."""
        lower = np.where(np.isfinite(self.upper - self.lower), self.lower, -self.scale / 2)
        return self.rounded(np.clip(lower + self.length / 2, self.lower, self.upper))

    def narrowed(self, bounds: Array | None) -> Self:
        """Return the space with the marked lower and upper bounds (2, n) moved just inside."""
        if bounds is None:
            return self
        with np.errstate(invalid="ignore"):
            least = 4 * np.spacing(np.abs([self.lower, self.upper]))
        margin = np.where(bounds, np.fmax(_BOUND_TOLERANCE * self.length, least), 0.0)
        return replace(self, lower=self.lower + margin[0], upper=self.upper - margin[1])

    def contains(self, X: Array) -> Array:
        """Return which rows lie within the bounds."""
        return np.asarray(((self.lower <= X) & (self.upper >= X)).all(axis=1))

    def rounded(self, X: Array) -> Array:
        """Return the points with whole numbers in the discrete variables."""
        return np.where(self.kinds, np.rint(X), X) if self.kinds.any() else X

    def clip(self, X: Array) -> Array:
        """Move points into the box, if they must stay inside."""
        return np.clip(X, self.lower, self.upper) if self.inside else X

    def nudge(self, X: Array, distance: float) -> Array:
        """Move points away from their nearest bounds, by a small share of the box."""
        above, below = self.upper - X, X - self.lower
        # Unequal steps also leave the kinks at which two variables are equal.
        uneven = np.where((above == 0) | (below == 0), 1.0, np.linspace(1.0, 0.5, X.shape[1]))
        step = np.maximum(distance * self.length * uneven, 2 * np.spacing(np.abs(X))) * self.free
        return self.clip(X + np.where(above >= below, step, -step))

    def neighbour(self, x: Array, attempt: int = 0) -> Array:
        """Return the point (1, n) with one variable drawn anew. Equal points get equal ones."""
        rng, near = np.random.default_rng([zlib.crc32(x.tobytes()), attempt]), x.copy()
        j = rng.choice(np.flatnonzero(self.lower < self.upper))
        reach = max(self.scale[j], self.discrete[j])
        low, high = max(self.lower[j], x[0, j] - reach), min(self.upper[j], x[0, j] + reach)
        near[0, j] = rng.uniform(min(low, high), high)
        if self.discrete[j]:
            other = rng.integers(low, high)
            near[0, j] = other + (other >= x[0, j])
        return near

    def column(self, X: Array, j: int) -> Array:
        """Return variable j of each row in its own type: float, int, bool, or the option itself."""
        if j in self.options:
            return np.fromiter((self.options[j][int(i)] for i in X[:, j]), object, len(X))
        return X[:, j].astype(_TYPES[Kind(self.kinds[j])])

    def decode(self, X: Array) -> Array:
        """Return designs as pymoo holds them: a typed array, or an array of dictionaries."""
        if self.keys is None:
            return X.astype(_TYPES[Kind(self.kinds[0])], copy=False)
        rows = zip(*(self.column(X, j) for j in range(len(self.keys))), strict=True)
        return np.fromiter((dict(zip(self.keys, row, strict=True)) for row in rows), object, len(X))

    def encode(self, designs: ArrayLike | list[Mapping[str, object]]) -> Array:
        """Undo `decode`, into a new array. Raises ValueError for what is no design."""
        if self.keys is None:
            return np.array(designs, dtype=float, ndmin=2, order="C")
        rows = np.array(designs, dtype=object, ndmin=1).ravel()
        X = [[self._number(row, j, key) for j, key in enumerate(self.keys)] for row in rows]
        return np.array(X, dtype=float).reshape(len(rows), len(self.keys))

    def _number(self, design: object, j: int, key: str) -> float:
        if not isinstance(design, Mapping) or key not in design:
            raise ValueError(f"A design must be a dictionary with {key!r}, not {design!r}.")
        if j not in self.options:
            return float(design[key])
        # Identity comes first: 1 equals True, and arrays have no plain equality.
        value, options = design[key], self.options[j]
        for matches in ((o is value for o in options), (_equal(o, value) for o in options)):
            for number in compress(count(), matches):
                return number
        raise ValueError(f"{key!r} is {design[key]!r}, which is not among {self.options[j]}.")


def _equal(a: object, b: object) -> bool:
    return np.array_equal(np.array(a, dtype=object), np.array(b, dtype=object))


def _read_variable(key: str, variable: object) -> tuple[Kind, float, float]:
    kind = next((kind for cls, kind in _KINDS.items() if isinstance(variable, cls)), None)
    if kind is None:
        raise ValueError(
            f"Variable {key!r} is a {type(variable).__name__}, not a Real, Integer, Binary or "
            "Choice. Use pymoo's MixedVariableGA, with operators of your own."
        )
    if isinstance(variable, Choice):
        if variable.options is None or not len(variable.options):
            raise ValueError(f"The Choice {key!r} has no options. Pass options=[...].")
        return kind, 0, len(variable.options) - 1
    low, high = (0, 1) if kind == Kind.BINARY else getattr(variable, "bounds", (None, None))
    return kind, -np.inf if low is None else low, np.inf if high is None else high


def _declared_kind(problem: Problem) -> Kind | None:
    vtype, options = getattr(problem, "vtype", None), getattr(problem, "data", None)
    if vtype is None and isinstance(options, dict):
        vtype = options.get("type_var")
    name = getattr(vtype, "__name__", str(vtype)).lower()
    if name.startswith(("bool", "bin")):
        return Kind.BINARY
    if name.startswith(("int", "uint")):
        return Kind.INTEGER
    real = name.startswith(("float", "real", "double", "longdouble", "continuous"))
    if isinstance(vtype, type | np.dtype) and not real:
        raise ValueError(
            f"The problem has non-continuous variables (vtype={name}) that are neither integers "
            "nor booleans. Use pymoo's NSGA2, with operators of your own."
        )
    return None


def _read_side(problem: Problem, name: str, missing: float) -> Array:
    n_var, bound = problem.n_var, getattr(problem, name)
    if not isinstance(n_var, int | np.integer) or n_var < 1:
        raise ValueError(
            f"The problem has n_var={n_var!r}. Pass the number of variables to its constructor."
        )
    if bound is None:
        return np.full(n_var, missing)
    try:
        side = np.array(bound, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The bounds {name} must be numbers, not {bound!r}.") from error
    if side.shape not in ((), (1,), (n_var,)):
        raise ValueError(
            f"The bounds {name} have shape {side.shape}, but n_var is {n_var}. "
            "Give one number, or one for each variable."
        )
    side = np.full(int(n_var), side)
    if np.isnan(side).any():
        raise ValueError(
            f"The bound {name}[{np.isnan(side).argmax()}] is None or NaN. "
            f"Write {'-' if missing < 0 else ''}np.inf for a variable without that bound."
        )
    return side
