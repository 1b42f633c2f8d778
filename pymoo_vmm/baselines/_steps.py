"""Steps inside the bounds with one matrix an objective, under the safeguards of `VMM`."""

import numpy as np

from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.baselines._subproblem import solve
from pymoo_vmm.descent.direction import Inverse, Subproblem
from pymoo_vmm.descent.guarded import GuardedSteps


def identities(count: int, m: int, n: int) -> Array:
    """Return an identity matrix for each start and objective."""
    return np.tile(np.eye(n), (count, m, 1, 1))


class MatrixSteps(GuardedSteps):
    """Keeps the column B: the curvature of each row of the subproblem, in its scaled units."""

    def accepts(self, t: Table, values: Array) -> Array:
        """Ask each objective for a share of the decrease that the quadratic models promise."""
        return super().accepts(t | {"slope": t["value"][:, None]}, values)

    def _scales(self, t: Table) -> Table:
        scales = super()._scales(t)
        B = identities(*t["J"].shape)
        B /= scales["gain"][:, None, None, None]
        return scales | {"B": B, "unlearned": np.ones(B.shape[:2], dtype=bool)}

    def _solve(self, t: Table) -> Table:
        shared = self.subproblem
        self.subproblem = _Separate(self.rules.n_obj, t["B"])
        try:
            return super()._solve(t)
        finally:
            self.subproblem = shared


class _Separate(Subproblem):
    """The subproblem with separate matrices, in the place of the one with a common metric."""

    def __init__(self, n_obj: int, B: Array) -> None:
        super().__init__(n_obj, "exact")
        self.B = B

    def solve(self, task: Table, inverse: Inverse) -> Table:
        return solve({name: task[name] for name in ("A", "w", "low", "high")} | {"B": self.B})
