"""From a pymoo problem to its Jacobians: the choice of a source, its checks, and differences."""

from pymoo_vmm.derivatives.oracle import Oracle
from pymoo_vmm.derivatives.report import check_gradients
from pymoo_vmm.outputs import dense
from pymoo_vmm.trials.space import read_bounds

__all__ = ["Oracle", "check_gradients", "dense", "read_bounds"]
