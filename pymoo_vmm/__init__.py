"""The variable metric method for smooth multiobjective problems, as a pymoo algorithm."""

from pymoo_vmm import baselines, plot
from pymoo_vmm.adapter.rounds import evaluations
from pymoo_vmm.algorithm import VMM
from pymoo_vmm.campaign import suggest
from pymoo_vmm.comparison import compare
from pymoo_vmm.decision import pick, to_frame
from pymoo_vmm.derivatives import check_gradients
from pymoo_vmm.hybrid import HybridMOEAD, seed_population
from pymoo_vmm.journal.layout import Journal
from pymoo_vmm.page import report

__version__ = "0.2.0"

__all__ = [
    "VMM",
    "HybridMOEAD",
    "Journal",
    "baselines",
    "check_gradients",
    "compare",
    "evaluations",
    "pick",
    "plot",
    "report",
    "seed_population",
    "suggest",
    "to_frame",
]
