"""The 17 test problems in Table 1 of Chen, Li and Yang, as pymoo problems."""

from pymoo_vmm.problems._catalogue import get_problem

__all__ = ["get_problem"]
