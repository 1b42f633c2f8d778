"""The methods that the paper measures itself against, as pymoo algorithms.

They share the derivatives, starts, counters, result fields and checkpoints of `VMM`.
"""

from pymoo_vmm.baselines._newton import Newton
from pymoo_vmm.baselines._qnm import QNM
from pymoo_vmm.baselines._weighted_sum import WeightedSum

__all__ = ["QNM", "Newton", "WeightedSum"]
