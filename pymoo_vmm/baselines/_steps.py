"""Steps inside the bounds with one matrix an objective, under the safeguards of `VMM`."""

import numpy as np

from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.baselines._subproblem import solve
from pymoo_vmm.descent import line_search
from pymoo_vmm.descent.guarded import GuardedSteps


def identities(count: int, m: int, n: int) -> Array:
    """Return an identity matrix for each start and objective."""
    return np.tile(np.eye(n), (count, m, 1, 1))


def _factors(mix: Array) -> Array:
    """Return what the subproblem multiplies each objective, and so its matrix, by."""
    return np.einsum("kii->ki", mix)[:, :, None, None]


class MatrixSteps(GuardedSteps):
    """Keeps the column B, the curvature of each objective, and searches along straight lines."""

    def accepts(self, t: Table, values: Array) -> Array:
        """Return which trial points pass the line search. These methods take no null steps."""
        return line_search.accepts(t, values, self.rules)

    def _bend(self, t: Table, values: Array) -> Array:
        # The direction has already allowed for the curvature of each objective.
        return np.zeros(len(values), dtype=bool)

    def _scales(self, t: Table) -> Table:
        scales = super()._scales(t)
        B = identities(*t["J"].shape)
        B /= scales["gain"][:, None, None, None] * _factors(scales["mix"])
        return scales | {"B": B, "unlearned": np.ones(B.shape[:2], dtype=bool)}

    def _direction(self, t: Table, task: Table) -> Table:
        linear = {name: task[name] for name in ("A", "w", "low", "high")}
        return solve(linear | {"B": t["B"] * _factors(t["mix"])})

    def _solve(self, t: Table) -> Table:
        task = super()._solve(t)
        # Each objective must achieve a share of what the quadratic models promise.
        t["slope"] = np.repeat(t["value"][:, None], self.rules.n_obj, axis=1)
        return task
