"""The variable metric method for smooth multiobjective problems, as a pymoo algorithm."""

from pymoo_vmm import baselines, plot
from pymoo_vmm.algorithm import VMM
from pymoo_vmm.comparison import compare
from pymoo_vmm.derivatives import check_gradients

__all__ = ["VMM", "baselines", "check_gradients", "compare", "plot"]
