"""A region of interest: `VMM(ref_points=...)` beside pymoo's RNSGA2, with 100 points each."""

import numpy as np
from pymoo.algorithms.moo.rnsga2 import RNSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from scipy.optimize import minimize as scipy_minimize

from benchmarks.tables import print_table
from pymoo_vmm import VMM

PEER_EVALUATIONS, BLACK_BOX_EVALUATIONS, NEAR = 5_000, 1_000, 0.1


class Car(Problem):
    """Cost, -range, seconds to 100 km/h, minutes to charge, -cabin and consumption."""

    WISH = np.array([27, -480, 6.0, 22, -4.1, 15.0])
    SPANS = np.array([20, 500, 10, 50, 1.2, 10.0])

    def __init__(self):
        low, high = [30, 70, 6, 0, 1.4, 0.2, 1, 0], [110, 350, 13, 1, 1.75, 0.34, 3.5, 1]
        super().__init__(n_var=8, n_obj=6, n_ieq_constr=1, xl=low, xu=high)

    def _evaluate(self, X, out, *args, **kwargs):
        energy, power, gear, alloy, height, drag, rate, cooling = X.T
        mass = 1150 - 220 * alloy + energy * (5.5 + 0.35 * rate) + 0.6 * power
        mass = mass + 300 * (height - 1.4) + 60 * cooling
        efficiency = 0.93 - 0.002 * (gear - 9) ** 2 - 1e-4 * power
        use = (0.108 * mass + 729 * drag * height) / 36 / efficiency + 0.8 * cooling
        cost = 14 + energy * (0.1 + 0.012 * rate**2) + 0.018 * power + 5 * alloy**2
        cost = cost + 400 * (0.34 - drag) ** 2 + 2 * cooling
        sprint = 0.495 * mass / power + mass / (110 * gear)
        charge = 42 / (rate * (0.6 + 0.4 * cooling**0.5))
        cabin = 2.2 * height + 4 * drag - 0.006 * energy
        out["F"] = np.column_stack([cost, -100 * energy / use, sprint, charge, -cabin, use])
        out["G"] = power / energy / (1.5 * rate + 1) - 1


def least_miss(problem, wish, spans):
    """Return the least possible max((F − wish) / spans), by SLSQP from the middle of the box."""

    def slack(z):
        x = problem.xl + z[1:] * (problem.xu - problem.xl)
        F, G = problem.evaluate(x, return_values_of=["F", "G"])
        return np.append(z[0] - (F - wish) / spans, -G)

    start, bounds = np.full(problem.n_var + 1, 0.5), [(None, None)] + [(0, 1)] * problem.n_var
    constraints = {"type": "ineq", "fun": slack}
    return scipy_minimize(
        lambda z: z[0], start, bounds=bounds, constraints=constraints, tol=1e-10
    ).fun


def cases():
    """Yield names, problems, wishes and spans. DTLZ2's wishes are off its centre, out of reach."""
    yield "Car", Car(), Car.WISH, Car.SPANS
    for m in (3, 5, 10):
        wish = np.linspace(1, 2, m)
        problem = get_problem("dtlz2", n_var=m + 9, n_obj=m)
        yield f"dtlz2-{m}", problem, 0.7 * wish / np.linalg.norm(wish), np.ones(m)


def _solvers(wish, spans):
    def peer():
        # It is told the spans by which it is judged.
        return RNSGA2(wish[None], normalization="no", weights=spans**-2 / len(wish))

    yield "`VMM`", VMM(ref_points=[wish]), None
    yield "`ref_width=0.01`", VMM(ref_points=[wish], ref_width=0.01), None
    yield "RNSGA2", peer(), ("n_eval", PEER_EVALUATIONS)
    yield (
        "`VMM`, black box",
        VMM(ref_points=[wish], gradient="finite"),
        ("n_eval", BLACK_BOX_EVALUATIONS),
    )
    yield "RNSGA2", peer(), ("n_eval", BLACK_BOX_EVALUATIONS)


def beside_rnsga2(seeds):
    """A design's regret is its max((F − wish) / spans), less the least possible."""

    def rows():
        for name, problem, wish, spans in cases():
            least = least_miss(problem, wish, spans)
            for label, algorithm, termination in _solvers(wish, spans):
                runs = []
                for seed in seeds:
                    res = minimize(problem, algorithm, termination, seed=seed)
                    regret = ((res.F - wish) / spans).max(axis=1) - least
                    cost = res.algorithm.evaluator.n_eval + len(wish) * getattr(
                        res.algorithm, "n_jac", 0
                    )
                    converged = np.sum(res.pop.get("status") == "converged")
                    height = np.nan if name == "Car" else np.mean(np.linalg.norm(res.F, axis=1) - 1)
                    runs.append(
                        [
                            cost,
                            np.sum(regret < NEAR),
                            converged,
                            regret.min(),
                            regret.mean(),
                            height,
                        ]
                    )
                medians = np.median(runs, axis=0)
                yield [name, label, *(f"{count:,.0f}" for count in medians[:3]), *medians[3:]]

    header = ["problem", "solver", "cost", f"within {NEAR}", "converged", "least regret", "mean"]
    print_table([*header, "off the front"], rows())
