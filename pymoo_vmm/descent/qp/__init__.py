"""The quadratic subproblem that gives a direction, and its dual."""

from pymoo_vmm.descent.qp.box import MANY_ROWS, Solver, has_many_rows
from pymoo_vmm.descent.qp.dual import solve_dual
from pymoo_vmm.descent.qp.problem import BINDING, QP, Inverse, LowRank, Solution

__all__ = ["BINDING", "MANY_ROWS", "QP", "Inverse", "LowRank", "Solution", "Solver"]
__all__ += ["has_many_rows", "solve_dual"]
