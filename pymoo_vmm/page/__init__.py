"""The page: one HTML file to explore a result. `assets/` holds its template, style and scripts."""

from pymoo_vmm.page._report import report

__all__ = ["report"]
