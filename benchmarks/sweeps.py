"""What an expert would write with SciPy. Both sweeps get our Jacobians and the true front's box."""

import numpy as np
from scipy.optimize import minimize

from pymoo_vmm.derivatives import Oracle


class _Normalised:
    """Normalised objectives with their Jacobian, from one evaluation for each point."""

    def __init__(self, problem, front):
        self.oracle = Oracle(problem, check=False)
        self.ideal, self.extent = front.min(axis=0), np.ptp(front, axis=0)
        self.known = {}

    def __call__(self, x):
        if x.tobytes() not in self.known:
            X = np.clip(x, self.oracle.space.lower, self.oracle.space.upper)[None]
            found = self.oracle.evaluate(X)
            J = self.oracle.begin(X, X, found.values, found.jacobian, np.inf).jacobian[0]
            self.known[x.tobytes()] = found.values[0], J / self.extent[:, None]
        self.F, J = self.known[x.tobytes()]
        return (self.F - self.ideal) / self.extent, J


def _sweep(solve, model, problem, directions, seed):
    """Solve from the middle of the front outward, each time from the nearest solution so far.

    Corners are degenerate, and a sweep that starts in one never leaves it. For the same reason
    the first solve is repeated from new random points until it lands in the middle.
    """
    rng = np.random.default_rng(seed)
    directions = directions[np.argsort(np.var(directions, axis=1), kind="stable")]
    for _ in range(20):
        X = [solve(rng.uniform(problem.xl, problem.xu), directions[0])]
        if np.ptp(model(X[0])[0]) < 0.5:
            break
    F = [model.F]
    for i, direction in enumerate(directions[1:], start=1):
        nearest = np.linalg.norm(directions[:i] - direction, axis=1).argmin()
        X.append(solve(X[nearest], direction))
        model(X[-1])
        F.append(model.F)
    return np.array(F), model.oracle.facts.n_eval


def slsqp_sweep(problem, front, directions, seed, along_rays=False):
    """Minimise max(f − r) for each target r by SLSQP. Return F and the evaluations.

    On a curved surface that pulls the points off the rim. `along_rays` minimises max(f / r).
    """
    model, n = _Normalised(problem, front), problem.n_var
    bounds = [*zip(problem.xl, problem.xu, strict=True), (None, None)]
    last = np.eye(1, n + 1, n)[0]

    def solve(x, target):
        rate = np.maximum(target, 0.01) if along_rays else np.ones(problem.n_obj)
        rows = {
            "type": "ineq",
            "fun": lambda z: z[n] * rate + target - model(z[:n])[0],
            "jac": lambda z: np.column_stack([-model(z[:n])[1], rate]),
        }
        z = np.append(x, np.max((model(x)[0] - target) / rate))
        options = {"method": "SLSQP", "bounds": bounds, "constraints": rows}
        return minimize(lambda z: z[n], z, jac=lambda z: last, **options).x[:n]

    return _sweep(solve, model, problem, directions, seed)


def weighted_sweep(problem, front, directions, seed):
    """Minimise each weighted sum by L-BFGS-B. Return F and the evaluations."""
    model = _Normalised(problem, front)
    bounds = np.column_stack([problem.xl, problem.xu])

    def solve(x, weights):
        def total(x):
            return tuple((weights + 1e-4) @ part for part in model(x))

        return minimize(total, x, jac=True, method="L-BFGS-B", bounds=bounds).x

    return _sweep(solve, model, problem, directions, seed)
