"""Algorithms 2 and 4 as the paper prints them: no bounds, no scaling and no safeguards."""

import numpy as np

from pymoo_vmm.arrays import Array, Table, combine, dot
from pymoo_vmm.descent import curvature, line_search
from pymoo_vmm.descent.direction import Subproblem
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.status import CONVERGED, LIVE, MAX_ITER, STALLED, UNBOUNDED


class PrintedSteps:
    """The steps of a table of starts. `Descent` calls them; they change the table."""

    def __init__(self, rules: Settings) -> None:
        self.rules = rules

    def begin(self, t: Table, J: Array, error: Array) -> None:
        """Take the first direction, from B₀ = I."""
        t.update(curvature.initial(len(J), self.rules), J=J)
        self._direct(t)

    def trial(self, t: Table) -> Array:
        """Return the points to evaluate next."""
        return t["X"] + t["alpha"][:, None] * t["d"]

    def accepts(self, t: Table, values: Array) -> Array:
        """Return which trial points pass the line search."""
        return line_search.accepts_as_printed(t, values, self.rules)

    def refuse(self, t: Table, values: Array) -> None:
        """Shrink the step."""
        t["alpha"] = t["alpha"] * self.rules.gamma
        lost = (self.trial(t) == t["X"]).all(axis=1) | (t["alpha"] < 1e-30)
        t["status"] = np.where(lost, STALLED, LIVE)

    def move(self, t: Table, values: Array, J: Array, error: Array) -> None:
        """Go to the trial point, update the metric, and take the next direction."""
        self._learn(t, t["trial"] - t["X"], J - t["J"])
        t.update(X=t["trial"], V=values, J=J)
        self._direct(t)

    def _learn(self, t: Table, s: Array, Y: Array) -> None:
        """Update the metric from a step s, and the change Y of the Jacobian along it."""
        curvature.update(t, s, combine(t["w"], Y), self.rules)

    def _solve(self, t: Table) -> Table:
        """Return the weights w, the aggregated gradient v and the direction d."""
        subproblem = Subproblem(self.rules.n_obj, self.rules.dual)
        return subproblem.unbounded(t["J"], curvature.inverse(t, self.rules))

    def _direct(self, t: Table) -> None:
        rules = self.rules
        t.update(self._solve(t))
        # Equation (E3.9); the algorithms print θ with the opposite sign.
        theta = 0.5 * dot(t["d"], t.pop("v"))
        t.update(theta=-np.abs(theta), weights=t["w"], alpha=np.ones(len(theta)))
        t["rate"] = dot(t["J"], t["d"][:, None, :])
        t["status"] = np.select(
            [np.abs(theta) < rules.eps, ~np.isfinite(theta), t["n_steps"] >= rules.max_iter],
            [CONVERGED, UNBOUNDED, MAX_ITER],
            LIVE,
        )
