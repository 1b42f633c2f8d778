"""Two-objective problems whose Pareto set lies on a known curve."""

from numbers import Integral

import numpy as np
import pymoo.gradient.toolbox as anp
from pymoo.core.problem import Problem

from pymoo_vmm.arrays import Array

_SAMPLES = 4001


class CurveProblem(Problem):
    """A problem that derives an evenly spaced front from a curve through its Pareto set."""

    def __init__(self, label: str, n_var: int, xl: float, xu: float) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=xl, xu=xu, vtype=float)
        self._label = label

    def name(self) -> str:
        """Return the problem's name in the paper."""
        return self._label

    def _objectives(self, x: Array) -> list[Array]:
        """Return both objectives for the rows of x, which may be traced."""
        raise NotImplementedError

    def _curve(self, t: Array) -> Array:
        """Return points that cover the Pareto set, with f₂ falling as t goes from 0 to 1."""
        raise NotImplementedError

    def _evaluate(self, x: Array, out: dict[str, Array], *args: object, **kwargs: object) -> None:
        out["F"] = anp.column_stack(self._objectives(x))

    # pymoo would remember the first answer and return it for any other number of points.
    def pareto_front(self, *args: object, use_cache: bool = False, **kwargs: object) -> Array:
        """Return `n_pareto_points` (100) evenly spaced points of the front, by rising f₁."""
        return super().pareto_front(*args, use_cache=use_cache, **kwargs)

    def pareto_set(self, *args: object, use_cache: bool = False, **kwargs: object) -> Array:
        """Return the variables of the points of `pareto_front`, row for row."""
        return super().pareto_set(*args, use_cache=use_cache, **kwargs)

    def _calc_pareto_front(self, n_pareto_points: int = 100) -> Array:
        return np.column_stack(self._objectives(self._calc_pareto_set(n_pareto_points)))

    def _calc_pareto_set(self, n_pareto_points: int = 100) -> Array:
        if not isinstance(n_pareto_points, Integral) or n_pareto_points < 1:
            raise ValueError(
                f"n_pareto_points must be a positive integer, not {n_pareto_points!r}."
            )
        t = np.linspace(0, 1, _SAMPLES)
        F = np.column_stack(self._objectives(self._curve(t)))
        optimal = F[:, 0] <= np.minimum.accumulate(F[::-1, 0])[::-1]
        # A piece of the front starts between two samples, so its first may lie just outside.
        optimal[1:] &= optimal[:-1].copy()
        lengths = np.linalg.norm(np.diff(F, axis=0) / np.ptp(F[optimal], axis=0), axis=1)
        kept = np.flatnonzero(optimal[:-1] & optimal[1:] & (lengths > 0))
        ends = np.cumsum(lengths[kept])
        wanted = np.linspace(0, ends[-1], n_pareto_points)
        segment = np.searchsorted(ends, wanted)
        short = (ends[segment] - wanted) / lengths[kept[segment]]
        return self._curve(np.clip(t[kept[segment] + 1] - short * t[1], 0, 1))
