"""Pictures of a run: its front, the paths of its starts, and |θ| by iteration.

Each function returns its Matplotlib figure, neither shown nor saved, and changes no global style.
Pass `ax` to draw into a figure of your own.
"""

from pymoo_vmm.plot._pictures import front, paths, theta

__all__ = ["front", "paths", "theta"]
