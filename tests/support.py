"""Small problems, and a criticality check that shares no code with the solver."""

import numpy as np
from pymoo.core.problem import Problem
from scipy.optimize import nnls


class Plain(Problem):
    """A problem from functions of the rows of X. It records every call's points."""

    def __init__(self, F, n_var, xl=-2.0, xu=2.0, G=None, H=None, n_obj=2, n_ieq=0, n_eq=0):
        super().__init__(
            n_var=n_var, n_obj=n_obj, n_ieq_constr=n_ieq, n_eq_constr=n_eq, xl=xl, xu=xu
        )
        self.functions = {"F": F, "G": G, "H": H}
        self.calls = []
        self.callback = self._record

    def _record(self, X, out):
        self.calls.append(np.array(X))

    def _evaluate(self, x, out, *args, **kwargs):
        for name, function in self.functions.items():
            if function is not None:
                out[name] = np.column_stack(function(x))


def two_bowls(x):
    """The Pareto set is the segment from (0, …, 0) to (1, …, 1)."""
    return [np.sum(x**2, axis=1), np.sum((x - 1) ** 2, axis=1)]


def off_segment(X):
    """Return how far each point is from the Pareto set of `two_bowls`."""
    return np.abs(X - np.clip(X.mean(axis=1, keepdims=True), 0, 1)).max(axis=1)


def random_smooth(seed, n_var, n_obj, n_ieq=0):
    """Return rotated quadratics with a ripple, in odd units, maybe inside some balls."""
    rng = np.random.default_rng(seed)
    width = 10 ** rng.uniform(-3, 4, n_var)
    low = width * rng.uniform(-2, 2, n_var)
    size = 10 ** rng.uniform(-6, 6, n_obj + n_ieq)
    roots = rng.normal(size=(n_obj, n_var, n_var)) + np.eye(n_var)
    centres = rng.uniform(-0.2, 1.2, (n_obj, n_var))
    waves = rng.normal(size=(n_obj, n_var))
    balls = rng.uniform(0.2, 0.8, (n_ieq, n_var))

    def objectives(x):
        u = (x - low) / width
        parts = zip(size, roots, centres, waves, strict=False)
        return [s * (np.sum(((u - c) @ R) ** 2, axis=1) + np.sin(u @ k)) for s, R, c, k in parts]

    def constraints(x):
        u = (x - low) / width
        parts = zip(size[n_obj:], balls, strict=True)
        return [
            s * (np.sum((u - b) ** 2, axis=1) - np.sum((b - 0.5) ** 2) - 0.05) for s, b in parts
        ]

    G = constraints if n_ieq else None
    return Plain(objectives, n_var, low, low + width, G=G, n_obj=n_obj, n_ieq=n_ieq)


def _values(problem, X):
    return np.hstack(problem.evaluate(X, return_values_of=["F", "G", "H"]))


def slopes(problem, x):
    """Return the values at x, and second-order differences per box width that stay in the box."""
    width, h = problem.xu - problem.xl, 1e-6
    step = np.diag(np.where(x + 2 * h * width <= problem.xu, h, -h))
    here = _values(problem, x[None])
    near, far = (_values(problem, x + k * step * width) for k in (1, 2))
    return here[0], ((4 * near - far - 3 * here) / (2 * np.diag(step)[:, None])).T


def kkt_residuals(problem, X, scale=None):
    """Return the length of the shortest KKT combination of gradients at each point.

    Variables are measured in box widths, and each objective by the larger of its slope and
    `scale`: by default a hundredth of its range over the box.
    """
    m, end = problem.n_obj, problem.n_obj + problem.n_ieq_constr
    if scale is None:
        sample = np.random.default_rng(0).uniform(problem.xl, problem.xu, (200, problem.n_var))
        quartiles = np.percentile(_values(problem, sample)[:, :m], [10, 90], axis=0)
        scale = 0.01 * np.ptp(quartiles, axis=0)
    residuals = []
    for x in np.atleast_2d(X):
        values, J = slopes(problem, x)
        length = np.maximum(np.linalg.norm(J, axis=1), 1e-300)
        length[:m] = np.maximum(length[:m], scale)
        J /= length[:, None]
        active = values[m:end] / length[m:end] > -1e-5
        room, eye = 1e-5 * (problem.xu - problem.xl), np.eye(len(x))
        normals = [J[m:end][active], J[end:], -J[end:]]
        normals += [-eye[x <= problem.xl + room], eye[x >= problem.xu - room]]
        A = np.vstack([J[:m], *normals]).T
        total = np.arange(A.shape[1]) < m
        w = nnls(np.vstack([A, total]), np.append(np.zeros(len(x)), 1.0), maxiter=10_000)[0]
        residuals.append(np.linalg.norm(A @ w) / w[:m].sum())
    return np.array(residuals)


def converged(res):
    """Return the converged points of a result."""
    return res.pop[res.pop.get("status") == "converged"]


def is_non_dominated(F):
    """Return whether no row is at most as large as another in every column."""
    return (F[:, None] <= F[None]).all(axis=2).sum() == len(F)
