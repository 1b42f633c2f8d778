"""Test problems that pymoo lacks, and a change of units for any problem."""

import numpy as np
import pymoo.gradient.toolbox as anp
from pymoo.core.problem import Problem
from pymoo.problems.many.dtlz import DTLZ2
from scipy.linalg import eigh
from scipy.special import expit
from scipy.stats import ortho_group


class Fonseca(Problem):
    """Fonseca and Fleming's two wells. Nearly all of the box [-4, 4]³ is a plateau."""

    def __init__(self):
        super().__init__(n_var=3, n_obj=2, xl=-4.0, xu=4.0)

    def _evaluate(self, x, out, *args, **kwargs):
        wells = [anp.exp(-anp.sum((x - centre) ** 2, axis=1)) for centre in (3**-0.5, -(3**-0.5))]
        out["F"] = 1 - anp.column_stack(wells)

    def optimal_points(self, n_points):
        return np.outer(np.linspace(-1, 1, n_points), np.full(3, 3**-0.5))


class InvertedDTLZ2(DTLZ2):
    """DTLZ2 with each objective taken from 1 + g: the front is an inverted triangle."""

    def _evaluate(self, x, out, *args, **kwargs):
        super()._evaluate(x, out, *args, **kwargs)
        out["F"] = 1 + self.g2(x[:, self.n_obj - 1 :])[:, None] - out["F"]

    def _calc_pareto_front(self, ref_dirs=None):
        return 1 - super()._calc_pareto_front(ref_dirs)


class Quadratics(Problem):
    """Two convex quadratics with the same spectrum, each under its own rotation."""

    def __init__(self, n_var=50, condition=1e4):
        super().__init__(n_var=n_var, n_obj=2, xl=-5.0, xu=5.0)
        rng = np.random.default_rng(0)
        spectrum = np.geomspace(1, condition, n_var)
        self.hessians = [Q * spectrum @ Q.T for Q in ortho_group.rvs(n_var, 2, random_state=rng)]
        self.centres = rng.uniform(-1, 1, (2, n_var))

    def _evaluate(self, x, out, *args, **kwargs):
        pairs = zip(self.hessians, self.centres, strict=True)
        out["F"] = anp.column_stack([anp.sum((x - c) @ A * (x - c), axis=1) / 2 for A, c in pairs])

    def optimal_points(self, n_points):
        """Minimise weighted sums in the basis where both Hessians are diagonal."""
        ratios, basis = eigh(*self.hessians)
        first, second = np.linalg.solve(basis, self.centres.T).T
        share = expit(np.linspace(-20, 20, n_points)[:, None] + np.log(ratios))
        return (share * first + (1 - share) * second) @ basis.T


class Rosenbrock(Problem):
    """Two extended Rosenbrock functions, with minima at opposite ends of the curved valleys."""

    def __init__(self, n_var=10):
        super().__init__(n_var=n_var, n_obj=2, xl=-2.0, xu=2.0)

    def _evaluate(self, x, out, *args, **kwargs):
        along, across = x[:, ::2], x[:, 1::2]
        walls = 100 * (across - along**2) ** 2
        out["F"] = anp.column_stack([anp.sum(walls + (along - a) ** 2, axis=1) for a in (1, -1)])

    def optimal_points(self, n_points):
        t = np.linspace(-1, 1, n_points)
        return np.tile(np.column_stack([t, t**2]), self.n_var // 2)


class Rescaled(Problem):
    """The same problem in other units.

    The objectives become `F * factors + offsets`. With `widths`, variable i runs over
    [0, widths[i]] in place of its own range. Each is a number, or one number a column.
    """

    def __init__(self, problem, factors=1.0, offsets=0.0, widths=None):
        self.problem = problem
        self.factors = np.full(problem.n_obj, factors, dtype=float)
        self.offsets = np.full(problem.n_obj, offsets, dtype=float)
        self.widths = None if widths is None else np.full(problem.n_var, widths, dtype=float)
        xl, xu = problem.bounds() if widths is None else (0.0, self.widths)
        super().__init__(
            n_var=problem.n_var,
            n_obj=problem.n_obj,
            n_ieq_constr=problem.n_ieq_constr,
            n_eq_constr=problem.n_eq_constr,
            xl=xl,
            xu=xu,
        )

    def original_x(self, X):
        """Return variables in the units of the wrapped problem."""
        if self.widths is None:
            return X
        share = X / self.widths
        return self.problem.xl * (1 - share) + self.problem.xu * share

    def original_f(self, F):
        """Return objectives in the units of the wrapped problem, to score against its front."""
        return (F - self.offsets) / self.factors

    def _evaluate(self, x, out, *args, **kwargs):
        sizes = {"F": self.n_obj, "G": self.n_ieq_constr, "H": self.n_eq_constr}
        names = [name for name, size in sizes.items() if size]
        values = self.problem.do(self.original_x(x), names)
        out.update({name: values[name] for name in names})
        out["F"] = out["F"] * self.factors + self.offsets
