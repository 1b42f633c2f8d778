"""Side-by-side runs of any pymoo algorithms."""

from pymoo_vmm.comparison._compare import compare
from pymoo_vmm.comparison._result import Comparison

__all__ = ["Comparison", "compare"]
