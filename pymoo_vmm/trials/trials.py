"""`Trials`: the one form in which points are proposed, evaluated and observed."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch

# A problem's further outputs, by name, with one row for each point. None stands for a missing one.
Extras = dict[str, Array]
# The names of ours among them: the exception of a failed trial, and the time that a trial took.
ERROR, SECONDS = "vmm_error", "vmm_seconds"
# The tag at the end of a descent that was free to go anywhere, and has come to rest.
LOCAL_MINIMUM = 1


class Origin(IntEnum):
    """Who proposed a trial. Checkpoints hold these codes and journals these names: only add."""

    user = 0  # told without an ask, or evaluated before the run
    check = 1  # of gradients, of noise, or of a change in the problem
    sample = 2
    descent = 3
    probe = 4  # of a finite difference
    model = 5
    evolution = 6
    cma = 7
    replicate = 8


class State(IntEnum):
    """How far a trial has got. Checkpoints hold these codes and journals these names: only add."""

    pending = 0
    finished = 1
    failed = 2  # it raised, timed out, or gave no objective
    discarded = 3  # it was paid for, but its values are not, or no longer, the problem's


@dataclass
class Trials(Batch):
    """Points with an identity, and their values once these are known.

    Attributes:
        X: (K, n) The designs, encoded by the `Space`.
        origin: (K,) The `Origin` of each.
        tag: (K,) A number of the source's own, which comes back with the result.
        wants_jacobian: (K,) Whether a Jacobian may be needed here.
        repeat: (K,) Whether to evaluate the design although it is known.
        id: (K,) The number that the log gives; -1 before that.
        state: (K,) The `State` of each.
        values: (K, rows) F, G and H side by side; (K, 0) while they are unknown.
    """

    X: Array
    origin: Array
    tag: Array
    wants_jacobian: Array
    repeat: Array
    id: Array
    state: Array
    values: Array

    @classmethod
    def at(
        cls,
        X: Array,
        origin: Origin,
        tag: Array | None = None,
        wants_jacobian: bool = False,
        repeat: bool = False,
    ) -> Self:
        """Return pending trials at the points."""
        count = len(X)
        return cls(
            X,
            np.full(count, origin, dtype=np.int8),
            np.zeros(count, dtype=int) if tag is None else tag,
            np.full(count, wants_jacobian),
            np.full(count, repeat),
            np.full(count, -1),
            np.zeros(count, dtype=np.int8),
            np.zeros((count, 0)),
        )

    @property
    def intermediate(self) -> Array:
        """Which are steps of a descent, probes or checks, and so no candidates of their own."""
        return self.wants_jacobian | (self.origin == Origin.probe) | (self.origin == Origin.check)

    @property
    def scattered(self) -> Array:
        """Which are of the sample or the user's, and so say what the whole box is like."""
        return (self.origin == Origin.sample) | (self.origin == Origin.user)

    def finished(self, values: Array) -> Self:
        """Return these trials with their values. One whose values are all NaN has failed."""
        trials = self.view()
        failed = np.isnan(values).all(axis=1)
        trials.values = values
        trials.state = np.where(failed, np.int8(State.failed), np.int8(State.finished))
        return trials

    def discarded(self) -> Self:
        """Return these trials, marked as having no values that may be used."""
        trials = self.view()
        trials.state = np.full_like(self.state, State.discarded)
        return trials
