"""Noisy problems, judged by their true values, beside NSGA-II.

python -m benchmarks.noise --seeds 10             # every problem
python -m benchmarks.noise inventory beam
"""

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from benchmarks.peers import CACHE
from benchmarks.shares import shares
from benchmarks.tables import chosen_tables, print_table
from pymoo_vmm import VMM

BUDGETS, POPULATIONS = (300, 3_000), (20, 100)


class Inventory(ElementwiseProblem):
    """Cost against lost sales over 50 random days, under a limit on the days with a shortage."""

    MEANS, HOLDING = np.array([40, 25, 60.0]), np.array([1, 2.5, 0.6])

    def __init__(self, seed):
        super().__init__(n_var=6, n_obj=2, n_ieq_constr=1, xl=0.0, xu=1.0)
        self.rng = np.random.default_rng(seed)

    def simulate(self, x, rng, days):
        demand = self.MEANS * rng.lognormal(-0.08, 0.4, (days, 3))
        stock, express = 2.5 * x[:3] * self.MEANS, x[3:] * self.MEANS
        short = np.maximum(demand - stock, 0)
        rushed = np.minimum(short, express)
        cost = (np.maximum(stock - demand, 0) + 3 * rushed + 0.35 * express) @ self.HOLDING
        lost = short - rushed
        return [cost.mean(), 100 * lost.sum() / demand.sum(), np.mean(lost[:, 1] > 0) - 0.2]

    def _evaluate(self, x, out, *args, **kwargs):
        cost, lost, shortage = self.simulate(x, self.rng, 50)
        out["F"], out["G"] = [cost, lost], [shortage]

    def truth(self, X):
        values = np.array([self.simulate(x, np.random.default_rng(0), 20_000) for x in X])
        return values[:, :2], values[:, 2:]


class Noisy(Problem):
    """A problem of pymoo's with normal noise, whose deviation is a function of X, F and G."""

    def __init__(self, problem, deviation, seed):
        super().__init__(
            problem.n_var, problem.n_obj, problem.n_ieq_constr, xl=problem.xl, xu=problem.xu
        )
        self.problem, self.deviation, self.rng = problem, deviation, np.random.default_rng(seed)

    def truth(self, X):
        return self.problem.evaluate(X, return_values_of=["F", "G"])

    def _evaluate(self, X, out, *args, **kwargs):
        F, G = self.truth(X)
        for name, mean, deviation in zip("FG", (F, G), self.deviation(X, F, G), strict=True):
            out[name] = mean + deviation * self.rng.standard_normal(mean.shape)


def beam(seed):
    """The welded beam, with 5% on each objective and each load."""
    return Noisy(get_problem("welded_beam"), lambda X, F, G: (F / 20, (G + 1) / 20), seed)


def sphere(seed):
    """DTLZ2 in 7 variables, with noise that grows from 1% to 20% across the box."""
    return Noisy(get_problem("dtlz2", n_var=7), lambda X, F, G: (0.01 + 0.19 * X[:, :1], 0), seed)


def pieces(seed):
    """ZDT3 in 10 variables: one objective is exact, and the other has 10% of the front's range."""
    return Noisy(get_problem("zdt3", n_var=10), lambda X, F, G: (np.array([0, 0.18]), 0), seed)


def ripples(seed):
    """Kursawe's problem, which no smooth model fits, with 3% of the front's ranges."""
    return Noisy(get_problem("kursawe"), lambda X, F, G: (np.array([0.17, 0.35]), 0), seed)


PROBLEMS = {"inventory": Inventory} | {f.__name__: f for f in (beam, sphere, pieces, ripples)}


def true_front(problem, X):
    """Return the true objectives of the designs that are truly feasible."""
    if X is None:
        return np.empty((0, problem.n_obj))
    F, G = problem.truth(X)
    return F[(G <= 0).all(axis=1)]


def nsga2_front(name, seed, budget, pop_size):
    path = CACHE / f"noise-{name}-{pop_size}-{budget}-{seed}.npy"
    if not path.exists():
        problem = PROBLEMS[name](seed)
        res = minimize(problem, NSGA2(pop_size), ("n_eval", budget), seed=seed)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, true_front(problem, res.X))
    return np.load(path)


def judged(problem, res):
    """Return the share of infeasible designs, the largest bias, and the share within two errors."""
    F, G = problem.truth(res.X)
    bias = np.abs((res.F - F).mean(axis=0) / np.ptp(F, axis=0)).max()
    noisy = res.F_error.any(axis=0)
    within = (np.abs(res.F - F) <= 2 * res.F_error)[:, noisy]
    return (G > 0).any(axis=1).mean(), bias, within.mean()


def rows(name, seeds):
    found = []
    for seed in seeds:
        fronts, quality = [], []
        for budget in BUDGETS:
            problem = PROBLEMS[name](seed)
            res = minimize(problem, VMM(), ("n_eval", budget), seed=seed)
            fronts.append(true_front(problem, res.X))
            fronts += [nsga2_front(name, seed, budget, size) for size in POPULATIONS]
            quality.append(judged(problem, res))
        # Both budgets share one union, so that their shares can be compared.
        found.append(np.hstack([np.reshape(shares(*fronts), (len(BUDGETS), -1)), quality]))
    for budget, (own, *peers, infeasible, bias, within) in zip(
        BUDGETS, np.median(found, axis=0), strict=True
    ):
        yield [
            name,
            f"{budget:,}",
            own,
            max(peers),
            f"{infeasible:.0%}",
            f"{bias:.1%}",
            f"{within:.0%}",
        ]


def main():
    names, seeds = chosen_tables(PROBLEMS, __doc__)
    header = ["problem", "evaluations", "VMM", "NSGA-II", "infeasible", "bias", "within 2 errors"]
    print_table(header, (row for name in names for row in rows(name, seeds)))


if __name__ == "__main__":
    main()
