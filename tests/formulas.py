"""Problems made from a formula, with derivatives that owe nothing to the package."""

from itertools import combinations

import numpy as np
from pymoo.core.problem import Problem


class Formula(Problem):
    """`objectives` maps variables along the last axis to a list. `seen` keeps every point."""

    def __init__(self, objectives, n_var, xl=-2.0, xu=2.0):
        n_obj = len(objectives(np.ones(n_var)))
        super().__init__(n_var=n_var, n_obj=n_obj, xl=xl, xu=xu)
        self.objectives, self.seen = objectives, []

    def _evaluate(self, x, out, *args, **kwargs):
        self.seen.extend(x.copy())
        out["F"] = np.column_stack(self.objectives(x))
        out["dF"] = np.array([self.jacobian(point) for point in x])

    def values(self, x):
        return np.array(self.objectives(x))

    def jacobian(self, x):
        """Differentiate by complex steps, which are exact to rounding."""
        return self.values(x + 1e-30j * np.eye(len(x))).imag / 1e-30


def simplex_minimum(Q):
    """Minimise wᵀQw over the simplex by trying every face."""
    m, candidates = len(Q), []
    for face in (list(f) for size in range(1, m + 1) for f in combinations(range(m), size)):
        system = np.pad(Q[np.ix_(face, face)] / (np.trace(Q) or 1), (0, 1), constant_values=1.0)
        system[-1, -1] = 0.0
        w = np.zeros(m)
        w[face] = np.linalg.lstsq(system, np.eye(len(system))[-1])[0][:-1]
        if (w >= 0).all():
            candidates.append(w / w.sum())
    return min(candidates, key=lambda w: w @ Q @ w)


def iterates(res, field):
    """Return, for each start of a run with a history, the field at each of its iterates."""
    paths = [{} for _ in res.pop]
    for snapshot in res.history:
        for path, point in zip(paths, snapshot.pop, strict=True):
            path[point.get("n_steps")] = point.get(field)
    return [np.array(list(path.values())) for path in paths]


def pnr(x):
    a, b = x.T
    return [a**4 + b**4 - a**2 + b**2 - 10 * a * b + 0.25 * a + 20, (a - 1) ** 2 + b**2]


def smooth_convex(x):
    """Neither objective is quadratic, and their Hessians differ."""
    sizes = np.linspace(1, 3, x.shape[-1])
    return [np.mean(np.cosh(x - 1) * sizes, axis=-1), np.mean(x**4 / 4 + (x + 1) ** 2, axis=-1)]


def three_bowls(x):
    return [
        np.sum((x - centre) ** 2 * np.roll([1, 2, 5], i) + 0.3 * (x - centre) ** 4, axis=-1)
        for i, centre in enumerate(np.eye(3))
    ]
