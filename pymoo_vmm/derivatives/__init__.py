"""From a pymoo problem to its Jacobians: the choice of a source, its checks, and differences."""

from pymoo_vmm.derivatives.oracle import Oracle
from pymoo_vmm.derivatives.report import check_gradients

__all__ = ["Oracle", "check_gradients"]
