"""Pure descent as a `Method`: independent starts, and nothing else."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.engine import Engine
from pymoo_vmm.descent.state import Points, Running
from pymoo_vmm.search.protocol import Budget, Jacobians
from pymoo_vmm.trials.trials import Origin, Trials

# A guess at the trial points that a running descent has left, for the progress bar alone.
_TRIALS_LEFT = 10


@dataclass
class Independent:
    """A generation is one trial point for each running descent. Row i of the result is start i."""

    descent: Engine[Running]
    in_lockstep = True
    stage = "descend"

    @property
    def done(self) -> bool:
        return self.descent.done

    @property
    def n_live(self) -> int:
        return self.descent.n_live

    def remaining(self) -> float:
        return _TRIALS_LEFT * self.n_live

    def sites(self) -> None:
        return None

    def plan(self, budget: Budget) -> None:
        """There is nothing to decide."""

    def propose(self, count: int | None, pending: Array) -> Trials:
        X, starts = self.descent.trials(), self.descent.ids
        return Trials.at(X, Origin.descent, starts, wants_jacobian=True)

    def conclude(self) -> None:
        """Descents end by themselves."""

    def accepts(self, results: Trials) -> Array:
        return self.descent.wanted(results.values)

    def observe(self, results: Trials, jacobians: Jacobians | None = None) -> None:
        if jacobians is not None:
            values = np.array(results.values)
            self.descent.advance(values, jacobians.accepted, jacobians.jacobian, jacobians.error)

    def report(self, unobserved: Trials | None = None) -> Points:
        return self.descent.report()

    def queued(self) -> Array:
        return np.zeros((0, len(self.descent.settings.lower)))

    def reportable(self) -> Points:
        return self.descent.report()

    def iterates(self) -> None:
        return None

    def findings(self) -> None:
        return None
