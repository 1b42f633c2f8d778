"""Objectives and Pareto sets of the paper's problems. Formulas and credits follow the paper."""

from collections.abc import Callable
from numbers import Integral

import numpy as np
import pymoo.gradient.toolbox as anp
from pymoo.core.problem import Problem
from scipy.optimize import fsolve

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


def _bisect(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return, for each interval, the point where the function turns positive."""
    for _ in range(60):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


class Deb(CurveProblem):
    """Deb (1999): a narrow global valley at x₂ ≈ 0.2 and a wide local one at 0.6."""

    def __init__(self, label: str) -> None:
        super().__init__(label, n_var=2, xl=0.1, xu=1)

    @staticmethod
    def _g(y: Array) -> Array:
        narrow, wide = ((y - 0.2) / 0.004) ** 2, ((y - 0.6) / 0.4) ** 2
        return 2 - anp.exp(-narrow) - 0.8 * anp.exp(-wide)

    def _objectives(self, x: Array) -> list[Array]:
        return [x[:, 0], self._g(x[:, 1]) / x[:, 0]]

    def _curve(self, t: Array) -> Array:
        # The slope of the wide valley moves the floor of the narrow one a little off 0.2.
        floor = _bisect(lambda y: self._g(y + 1e-20j).imag, np.array(0.198), np.array(0.202))
        return np.column_stack([0.1 + 0.9 * t, np.full_like(t, floor)])


class JOS1(CurveProblem):
    """Jin, Olhofer and Sendhoff (2001): mean squared distances from 0 and from 2."""

    def __init__(self, label: str, n_var: int, limit: float) -> None:
        super().__init__(label, n_var=n_var, xl=-limit, xu=limit)

    def _objectives(self, x: Array) -> list[Array]:
        return [anp.mean(x**2, axis=1), anp.mean((x - 2) ** 2, axis=1)]

    def _curve(self, t: Array) -> Array:
        return np.outer(2 * t, np.ones(self.n_var))


class PNR(CurveProblem):
    """Preuss, Naujoks and Rudolph (2006): f₁ has two basins, so the front has two pieces."""

    def __init__(self, label: str) -> None:
        super().__init__(label, n_var=2, xl=-2, xu=2)

    @staticmethod
    def _f1(a: Array, b: Array) -> Array:
        a2, b2 = a * a, b * b
        return a2 * a2 + b2 * b2 - a2 + b2 - 10 * a * b + 0.25 * a + 20

    @staticmethod
    def _f1_gradient(a: Array, b: Array) -> tuple[Array, Array]:
        return 4 * a * a * a - 2 * a - 10 * b + 0.25, 4 * b * b * b + 2 * b - 10 * a

    def _objectives(self, x: Array) -> list[Array]:
        a, b = x[:, 0], x[:, 1]
        return [self._f1(a, b), (a - 1) ** 2 + b**2]

    def _curve(self, t: Array) -> Array:
        # Level sets of f₂ are circles about (1, 0). Take the lowest f₁ on each, from the circle
        # through the global minimum of f₁ inward. The optimal ones all lie inside the box.
        a, b = fsolve(lambda x: self._f1_gradient(*x), [-1.7, -1.5], xtol=1e-12)
        radius = (1 - t) * np.hypot(a - 1, b)

        def point(angle: Array) -> tuple[Array, Array]:
            return 1 + radius * np.cos(angle), radius * np.sin(angle)

        def derivative(angle: Array) -> Array:
            along_a, along_b = self._f1_gradient(*point(angle))
            return along_b * np.cos(angle) - along_a * np.sin(angle)

        angles, step = np.linspace(0, 2 * np.pi, 180, endpoint=False, retstep=True)
        best = angles[self._f1(*point(angles[:, None])).argmin(axis=0)]
        return np.column_stack(point(_bisect(derivative, best - step, best + step)))


class WIT0(CurveProblem):
    """Witting (2012): a front with a dent, whose middle no weighted sum reaches."""

    def __init__(self, label: str) -> None:
        super().__init__(label, n_var=2, xl=-2, xu=2)

    def _objectives(self, x: Array) -> list[Array]:
        u, v = x[:, 0] - x[:, 1], x[:, 0] + x[:, 1]
        shared = (anp.sqrt(1 + v**2) + anp.sqrt(1 + u**2)) / 2 + 0.6 * anp.exp(-(u**2))
        return [shared + u / 2, shared - u / 2]

    def _curve(self, t: Array) -> Array:
        # Both objectives are least at x₁ + x₂ = 0, and only the box ends that line.
        return np.outer(4 * t - 2, [1, -1])


class WIT(CurveProblem):
    """Witting (2012): f₁ goes from a very flat minimum at λ = 0 to a quadratic at λ = 1."""

    def __init__(self, label: str, lam: float) -> None:
        super().__init__(label, n_var=2, xl=-2, xu=2)
        self._lam = lam

    def _objectives(self, x: Array) -> list[Array]:
        lam, a, b = self._lam, x[:, 0] - 2, x[:, 1] - 2
        f1 = lam * (a**2 + b**2) + (1 - lam) * (a**4 + b**8)
        return [f1, anp.sum((x + 2 * lam) ** 2, axis=1)]

    def _curve(self, t: Array) -> Array:
        # Both objectives are convex: between their minima, opposed gradients mean optimal.
        lam = self._lam
        x2 = 2 - t * (2 + 2 * lam)

        def descent(x: Array, power: int) -> Array:
            return 2 * lam * (2 - x) + (1 - lam) * power * (2 - x) ** (power - 1)

        def cross(x1: Array) -> Array:
            return descent(x2, 8) * (x1 + 2 * lam) - descent(x1, 4) * (x2 + 2 * lam)

        x1 = _bisect(cross, np.full_like(t, -2 * lam), np.full_like(t, 2))
        return np.column_stack([x1, x2])
