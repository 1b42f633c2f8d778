"""Estimates the mean values of a noisy problem, and their standard errors."""

from pymoo_vmm.noise.estimates import CONFIDENCE, Estimates, estimate

__all__ = ["CONFIDENCE", "Estimates", "estimate"]
