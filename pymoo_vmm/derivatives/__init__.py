"""From a pymoo problem to its values and Jacobians."""

from pymoo_vmm.derivatives.oracle import Evaluation, Oracle, Slopes
from pymoo_vmm.derivatives.report import check_gradients
from pymoo_vmm.outputs import dense
from pymoo_vmm.trials.space import read_bounds

__all__ = ["Evaluation", "Oracle", "Slopes", "check_gradients", "dense", "read_bounds"]
