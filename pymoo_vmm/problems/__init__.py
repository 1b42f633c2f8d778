"""The 17 test problems in Table 1 of Chen, Li and Yang, as pymoo problems."""

import copyreg
from collections.abc import Callable
from functools import partial
from numbers import Integral

from pymoo.core.problem import Problem

from pymoo_vmm.problems._formulas import JOS1, PNR, WIT, WIT0, Deb

__all__ = ["get_problem"]

_JOS1_SIZES = {  # variables, and half the width of the box
    "JOS1": (100, 2),
    "JOS1a": (100, 2),
    "JOS1b": (200, 2),
    "JOS1c": (500, 2),
    "JOS1d": (1000, 2),
    "JOS1e": (100, 10),
    "JOS1f": (100, 50),
    "JOS1g": (100, 100),
    "JOS1h": (200, 100),
}
_WIT_PARAMETERS = (0.0, 0.5, 0.9, 0.99, 0.999, 1.0)

_BUILDERS: dict[str, Callable[..., Problem]] = {
    "Deb": Deb,
    **{name: partial(JOS1, n_var=n, limit=limit) for name, (n, limit) in _JOS1_SIZES.items()},
    "PNR": PNR,
    "WIT0": WIT0,
    **{f"WIT{i}": partial(WIT, lam=lam) for i, lam in enumerate(_WIT_PARAMETERS, start=1)},
}
# The rows of Table 1, in its order.
NAMES = tuple(name for name in _BUILDERS if name != "JOS1")


def get_problem(name: str, *, n_var: int | None = None) -> Problem:
    """Return a new instance of one of the paper's problems.

    Each has two objectives and the box of Table 1. `pareto_front(n_pareto_points=100)` gives
    evenly spaced points of the true front within that box, and `pareto_set` their variables,
    row for row. Both are computed, never downloaded.

    Args:
        name: "Deb", "JOS1a" to "JOS1h", "PNR" or "WIT0" to "WIT6", in any case. "JOS1" is
            "JOS1a".
        n_var: The number of variables of a JOS1 problem, in place of the paper's.

    Raises:
        ValueError: If the name is unknown, or the problem cannot have `n_var` variables.
    """
    label = {known.lower(): known for known in _BUILDERS}.get(str(name).lower())
    if label is None:
        raise ValueError(
            f"Unknown problem {name!r}. Choose from {', '.join(_BUILDERS)}. "
            "ZDT, DTLZ and the like come from pymoo.problems.get_problem."
        )
    if n_var is None:
        return _BUILDERS[label](label)
    if isinstance(n_var, bool) or not isinstance(n_var, Integral) or n_var < 1:
        raise ValueError(f"n_var must be a positive integer, not {n_var!r}.")
    if label in _JOS1_SIZES:
        return _BUILDERS[label](label, n_var=int(n_var))
    problem = _BUILDERS[label](label)
    if n_var != problem.n_var:
        raise ValueError(
            f"{label} has {problem.n_var} variables, not {n_var}. Only JOS1 takes any n_var."
        )
    return problem


# Checkpoints name a problem by its public path, so that they open after its class has moved.
for _kind in (Deb, JOS1, PNR, WIT0, WIT):
    copyreg.pickle(_kind, lambda problem: (get_problem, (problem.name(),), problem.__getstate__()))
