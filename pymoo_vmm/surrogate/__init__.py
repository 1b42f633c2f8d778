"""Chooses where to evaluate a black box, by descents on a model of the evaluated points."""

from pymoo_vmm.surrogate.surrogate import Surrogate

__all__ = ["Surrogate"]
