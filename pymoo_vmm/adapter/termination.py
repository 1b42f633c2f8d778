"""When a run ends, and what a termination tells of the budget."""

from dataclasses import dataclass

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.termination import TerminateIfAll, Termination
from pymoo.termination.delta import DeltaToleranceTermination
from pymoo.termination.max_eval import MaximumFunctionCallTermination
from pymoo.termination.max_gen import MaximumGenerationTermination
from pymoo.termination.robust import RobustTermination


class ThetaTermination(Termination):
    """Ends a run when the method has ended by itself.

    It is the default, and it also holds beside any termination of the user's.
    """

    def _update(self, algorithm: Algorithm) -> float:
        return 1.0 if algorithm.is_finished else algorithm._state.completion


# Their progress is no share of the cost: it jumps about, or their limit is read directly.
_NOT_PROPORTIONAL = (
    DeltaToleranceTermination,
    RobustTermination,
    MaximumFunctionCallTermination,
    MaximumGenerationTermination,
    ThetaTermination,
)


@dataclass
class Limits:
    """Where a termination is sure to end the run.

    Attributes:
        n_eval, n_gen: The limits on the counters; infinite if there is none.
        spent: The progress of any other limit, such as time, taken for a share of the cost.
        open_ended: Whether the user gave no termination.
        seconds: The limit on the time.
    """

    n_eval: float = np.inf
    n_gen: float = np.inf
    spent: float = 0.0
    open_ended: bool = False
    seconds: float = np.inf


def limits_of(termination: Termination) -> Limits:
    """Read a termination, and those that it combines."""
    parts = getattr(termination, "criteria", getattr(termination, "terminations", ()))
    n_eval, n_gen = (getattr(termination, name, None) for name in ("n_max_evals", "n_max_gen"))
    unrelated = len(parts) or isinstance(termination, _NOT_PROPORTIONAL)
    own = Limits(
        np.inf if n_eval is None else n_eval,
        np.inf if n_gen is None else n_gen,
        0.0 if unrelated else getattr(termination, "perc", 0.0),
        type(termination) is ThetaTermination,
        getattr(termination, "max_time", np.inf),
    )
    if not len(parts):
        return own
    each, first, last = [limits_of(part) for part in parts], max, min
    if not isinstance(termination, TerminateIfAll):
        each, first, last = [*each, own], min, max
    return Limits(
        first(part.n_eval for part in each),
        first(part.n_gen for part in each),
        last(part.spent for part in each),
        seconds=first(part.seconds for part in each),
    )
