"""The variable metric method for smooth multiobjective problems, as a pymoo algorithm."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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

__version__ = "0.3.0"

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

# A name is imported at its first use, so that a worker process starts without the solver and SciPy.
_HOMES = {
    "evaluations": "adapter.rounds",
    "VMM": "algorithm",
    "suggest": "campaign",
    "Journal": "journal.layout",
    "compare": "comparison",
    "pick": "decision",
    "to_frame": "decision",
    "check_gradients": "derivatives",
    "HybridMOEAD": "hybrid",
    "seed_population": "hybrid",
    "report": "page",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(f"{__name__}.{_HOMES.get(name, name)}")
        return getattr(module, name) if name in _HOMES else module

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
