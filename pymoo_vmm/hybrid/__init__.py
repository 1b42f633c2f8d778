"""Descent together with MOEA/D: seeds for pymoo's algorithms, and one algorithm that does both."""

from pymoo_vmm.hybrid.algorithm import HybridMOEAD
from pymoo_vmm.hybrid.seeding import seed_population

__all__ = ["HybridMOEAD", "seed_population"]
