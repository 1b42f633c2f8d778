"""The mean-variance frontier of 200 assets, checked against a quadratic programming solver.

The data are synthetic: a few factors and some specific risk. Weights lie in [0, 1] and sum to 1.
"""

import argparse

import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy.optimize import nnls

from pymoo_vmm import VMM


class Portfolio(Problem):
    def __init__(self, n_assets):
        super().__init__(n_var=n_assets, n_obj=2, n_eq_constr=1, xl=0.0, xu=1.0)
        rng = np.random.default_rng(0)
        loadings = rng.normal(0, 0.06, (n_assets, 5))
        loadings[:, 0] += 0.12
        self.covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, n_assets) ** 2)
        self.returns = 0.02 + 0.4 * loadings[:, 0] + rng.normal(0, 0.015, n_assets)

    def _evaluate(self, x, out, *args, **kwargs):
        variance = np.sum((x @ self.covariance) * x, axis=1)
        out["F"] = np.column_stack([variance, -x @ self.returns])
        out["H"] = x.sum(axis=1) - 1


def least_variance(problem, wanted_return):
    """Solve the QP as non-negative least squares, with heavy rows for its two equalities."""
    root = np.linalg.cholesky(problem.covariance).T
    A = np.vstack([root, 1e5 * np.ones(problem.n_var), 1e6 * problem.returns])
    b = np.concatenate([np.zeros(problem.n_var), [1e5, 1e6 * wanted_return]])
    weights = nnls(A, b)[0]
    return weights @ problem.covariance @ weights


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="40 assets and 20 points")
    quick = parser.parse_args().quick
    problem = Portfolio(40 if quick else 200)
    res = minimize(problem, VMM(pop_size=20 if quick else 100), seed=1)
    print(res.message, f"{res.algorithm.evaluator.n_eval} evaluations, {res.exec_time:.1f} s.")

    order = np.argsort(res.F[:, 0])
    variance, returns = res.F[order, 0], -res.F[order, 1]
    exact = np.array([least_variance(problem, wanted) for wanted in returns])
    held = (res.X[order] > 1e-6).sum(axis=1)
    print(f"{'return':>8} {'variance':>10} {'QP solver':>10} {'assets':>7}")
    for i in np.linspace(0, len(order) - 1, 10).astype(int):
        print(f"{returns[i]:8.4f} {variance[i]:10.6f} {exact[i]:10.6f} {held[i]:7d}")
    print(f"Largest difference over {len(order)} points: {np.abs(variance / exact - 1).max():.5%}")


if __name__ == "__main__":
    main()
