"""Gets the Jacobians that descents need: from the pass that gave their values, or by probes."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.derivatives.differences import JacobianTask
from pymoo_vmm.search.protocol import Jacobians
from pymoo_vmm.trials.log import Pending, design_keys
from pymoo_vmm.trials.trials import Origin, Trials

# Exact Jacobians are kept up to so many numbers, as later descents often start at earlier points.
_MOST_KEPT = 1_000_000


@dataclass
class _Probing:
    """Results of descents that wait for probes, whose tags count up from `first_tag`."""

    results: Trials
    accepted: Array
    task: JacobianTask
    first_tag: int = 0
    answers: Array = field(default_factory=lambda: np.zeros((0, 0)))
    n_missing: int = 0


@dataclass
class Differentiator:
    """Holds the results of descents until their Jacobians are complete.

    Attributes:
        known: The exact Jacobians at the latest designs, by their keys.
        n_probes: The probes that have been proposed.
    """

    known: dict[int, Array] = field(default_factory=dict)
    n_probes: int = 0
    _open: list[_Probing] = field(default_factory=list)

    @property
    def held(self) -> list[Trials]:
        """The results that wait."""
        return [probing.results for probing in self._open]

    @property
    def can_advance(self) -> bool:
        """Whether some result waits for no probe, nor for the steps that another measures."""
        for probing in self._open:
            if not probing.n_missing or probing.task.steps is not None:
                return not probing.n_missing
        return False

    def keep(self, designs: Array, jacobian: Array | None) -> None:
        """Remember the exact Jacobians at some designs, if there are any."""
        if jacobian is not None:
            self.known.update(zip(design_keys(designs).tolist(), jacobian, strict=True))

    def has(self, keys: Array) -> Array:
        """Return which designs have a known Jacobian."""
        return np.array([key in self.known for key in keys.tolist()], dtype=bool)

    def trim(self) -> None:
        """Forget all Jacobians if they take too much memory."""
        if self.known and len(self.known) * next(iter(self.known.values())).size > _MOST_KEPT:
            self.known = {}

    def begin(
        self, steps: Pending, accepted: Array, oracle: Oracle, told: bool, budget: float
    ) -> None:
        """Begin on the Jacobians of the accepted steps. Those that were `told` are complete."""
        own = steps.take(accepted)
        X, designs, values = own.X, own.trials.X, own.trials.values
        known = None
        if len(own) and self.has(own.key).all():
            known = np.array([self.known[key] for key in own.key.tolist()])
        if not len(own):
            task = JacobianTask(X, values, np.zeros((0, values.shape[1], X.shape[1])), values, 0)
        elif told and known is not None:
            J = oracle.caller.chained(X, designs, known) * oracle.space.free
            task = JacobianTask(X, values, J, np.zeros(values.shape), 0)
        else:
            task = oracle.begin(X, designs, values, known, budget)
        self._open.append(_Probing(steps.trials, accepted, task))

    def answer(self, results: Trials) -> None:
        """Take in the probes among some results."""
        for probing in self._open:
            rows = results.tag - probing.first_tag
            own = (results.origin == Origin.probe) & (rows >= 0) & (rows < len(probing.answers))
            if own.any():
                probing.answers[rows[own]] = results.values[own]
                probing.n_missing -= int(own.sum())
                if not probing.n_missing:
                    probing.task.tell(probing.answers)

    def advance(self, oracle: Oracle) -> Iterator[tuple[Trials, Jacobians | None]]:
        """Yield results with their finished Jacobians, and probes that are needed, with None."""
        for probing in list(self._open):
            task = probing.task
            X = None if probing.n_missing else oracle.probes(task)
            if X is not None:
                probing.first_tag, probing.n_missing = self.n_probes, len(X)
                probing.answers = np.empty((len(X), task.values.shape[1]))
                self.n_probes += len(X)
                tags = np.arange(probing.first_tag, self.n_probes)
                yield Trials.at(X, Origin.probe, tags, repeat=task.repeats), None
            elif not probing.n_missing:
                self._open = [other for other in self._open if other is not probing]
                yield probing.results, Jacobians(probing.accepted, task.jacobian, task.error)
            if task.steps is not None:
                return  # the others need the steps that this one measures
