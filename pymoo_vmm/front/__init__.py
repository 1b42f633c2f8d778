"""Spreading points over a front, on arrays: normalisation, targets, selection. Imports no pymoo."""
