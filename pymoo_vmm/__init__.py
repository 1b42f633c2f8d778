"""The variable metric method for smooth multiobjective problems, as a pymoo algorithm."""

from pymoo_vmm import baselines, plot
from pymoo_vmm.algorithm import VMM
from pymoo_vmm.comparison import compare
from pymoo_vmm.derivatives import check_gradients
from pymoo_vmm.hybrid import HybridMOEAD, seed_population

__all__ = [
    "VMM",
    "HybridMOEAD",
    "baselines",
    "check_gradients",
    "compare",
    "plot",
    "seed_population",
]
