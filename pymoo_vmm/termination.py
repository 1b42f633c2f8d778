"""When a run ends."""

from typing import Any

import numpy as np
from pymoo.core.termination import TerminateIfAll, Termination


class ThetaTermination(Termination):
    """Ends a run when every start has |θ| < eps, has taken max_iter steps, or can go no further.

    It is the default, and it also holds beside any termination of the user's.
    """

    def _update(self, algorithm: Any) -> float:
        if algorithm.is_finished:
            return 1.0
        # The number of rounds is not known in advance, so this only ever approaches 1.
        return algorithm.n_gen / (algorithm.n_gen + 20)


def evaluation_limit(termination: Any) -> float:
    """Return the number of evaluations at which a termination is sure to end the run."""
    parts = getattr(termination, "criteria", getattr(termination, "terminations", ()))
    limits = [evaluation_limit(part) for part in parts]
    if isinstance(termination, TerminateIfAll):
        return max(limits, default=np.inf)
    own = getattr(termination, "n_max_evals", None)
    return min([*limits, np.inf if own is None else own])
