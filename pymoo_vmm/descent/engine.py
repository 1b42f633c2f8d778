"""The round that advances many descents at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.paper import PaperSteps
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.sqp import SQPSteps
from pymoo_vmm.descent.state import Outcome, Points, Running, Starts, WarmStart
from pymoo_vmm.descent.status import CONVERGED, LIVE, NON_FINITE, STALLED
from pymoo_vmm.plain import from_plain, to_plain

# Starts are worked on in blocks of about this many numbers a Jacobian, which stay in the cache.
_BLOCK = 200_000

S = TypeVar("S", bound=Running)
B = TypeVar("B", bound=Batch)


class Steps(Protocol[S]):
    """A method. `refuse` and `move` change the state, and a status other than LIVE ends a start."""

    state_type: type[S]

    def begin(self, starts: Starts, values: Array, J: Array, error: Array) -> S:
        """Return the state at the starts, with its first direction."""

    def trial(self, state: S) -> Array:
        """Return the points to evaluate next."""

    def accepts(self, state: S, values: Array) -> Array:
        """Return which trial points need a Jacobian."""

    def refuse(self, state: S, values: Array) -> None:
        """Shorten the step."""

    def move(self, state: S, values: Array, J: Array, error: Array) -> None:
        """Go to the trial point, and take the next direction."""

    def outcome(self, state: S) -> Outcome:
        """Return what is kept of the descents if they end here."""


class Engine(Generic[S]):
    """Independent descents that advance in rounds.

    A round is: evaluate `trials()`; ask which points are `wanted`; `advance` with their Jacobians.
    Only `advance` changes anything, so a round that fails can be repeated. Between rounds, descents
    may be added and stopped.
    """

    def __init__(
        self,
        settings: Settings,
        steps: Steps[S],
        starts: Starts | None = None,
        warm_starts: bool = False,
    ) -> None:
        self.settings, self.steps, self.warm_starts = settings, steps, warm_starts
        self.blocks: list[S] = []
        self.waiting: list[Starts] = []
        self.finished: list[Outcome] = []
        self.n_rounds = 0
        self._block_size = max(_BLOCK // (len(settings.lower) * settings.n_values), 1)
        if starts is not None:
            self.add(starts)

    def add(self, starts: Starts) -> None:
        """Let further descents begin in the next round. Their arrays are copied."""
        rows, size = np.arange(len(starts)), self._block_size
        self.waiting += [starts.take(rows[first : first + size]) for first in rows[::size]]

    @property
    def ids(self) -> Array:
        """The ids of the live descents, in the order of `trials`."""
        parts = [block.points.start for block in self.blocks] + [s.ids for s in self.waiting]
        return np.concatenate(parts) if parts else np.zeros(0, dtype=int)

    @contextmanager
    def restricted(self, ids: Array) -> Iterator[None]:
        """Within the block, only the live descents with these ids exist. The others wait."""
        if len(ids) == self.n_live:
            yield
            return
        self.blocks, blocks = _parted(self.blocks, [b.points.start for b in self.blocks], ids)
        self.waiting, waiting = _parted(self.waiting, [s.ids for s in self.waiting], ids)
        try:
            yield
        finally:
            self.blocks += blocks
            self.waiting += waiting
            if len(self.blocks) > 1 and sum(map(len, self.blocks)) <= self._block_size:
                self.blocks = [self.steps.state_type.join(self.blocks)]

    @property
    def n_live(self) -> int:
        """How many descents have not stopped."""
        return sum(map(len, self.blocks)) + sum(map(len, self.waiting))

    @property
    def done(self) -> bool:
        """Whether every descent has stopped."""
        return not self.blocks and not self.waiting

    def trials(self) -> Array:
        """Return one point for each live descent. Those that have not begun come last."""
        parts = [block.trial for block in self.blocks] + [starts.X for starts in self.waiting]
        return np.concatenate(parts) if parts else np.zeros((0, len(self.settings.lower)))

    def wanted(self, values: Array) -> Array:
        """Return which trial points are accepted, and so need a Jacobian."""
        accepted = np.asarray(np.isfinite(values).all(axis=1))
        with np.errstate(all="ignore"):
            for block, rows in zip(self.blocks, self._slices(), strict=False):
                accepted[rows] &= self.steps.accepts(block, values[rows])
        return accepted

    def _slices(self) -> Iterator[slice]:
        first = 0
        for size in [*map(len, self.blocks), *map(len, self.waiting)]:
            yield slice(first, first := first + size)

    def advance(self, values: Array, accepted: Array, J: Array, error: Array) -> None:
        """End the round. J and `error` have a row for each accepted point, and J is used up.

        If they have fewer rows, the budget has run out: the other points stop where they are.
        """
        before = np.concatenate([[0], np.cumsum(accepted)])
        slices, blocks, waiting = list(self._slices()), self.blocks, self.waiting
        self.blocks, self.waiting = [], []
        with np.errstate(all="ignore"):
            for rows in slices:
                own = slice(before[rows.start], before[rows.stop])
                told = values[rows], accepted[rows], J[own], error[own]
                # Popping frees each old block as soon as its successor exists.
                if blocks:
                    self._continue(blocks.pop(0), *told)
                else:
                    self._begin(waiting.pop(0), *told)
        self.n_rounds += 1

    def _begin(
        self, starts: Starts, values: Array, accepted: Array, J: Array, error: Array
    ) -> None:
        moves, unserved, J, error = _sort_out(accepted, J, error)
        if not moves.all():
            points = Points.at(starts.ids, starts.X, values)
            points.status[~unserved] = NON_FINITE
            self._retire_unbegun(points.take(~moves))
        if moves.any():
            self._keep([self.steps.begin(starts.take(moves), values[moves], J, error)])
            if len(self.blocks) > 1 and sum(map(len, self.blocks[-2:])) <= self._block_size:
                self.blocks[-2:] = [self.steps.state_type.join(self.blocks[-2:])]

    def _continue(self, block: S, values: Array, accepted: Array, J: Array, error: Array) -> None:
        block.points.n_trials = block.points.n_trials + 1
        moves, unserved, J, error = _sort_out(accepted, J, error)
        parts = []
        if moves.any():
            part = block if moves.all() else block.take(moves)
            part.points.n_steps = part.points.n_steps + 1
            self.steps.move(part, values[moves], J, error)
            parts.append(part)
        if unserved.any():
            part = block.take(unserved)
            points = part.points
            points.X, points.values = part.trial, values[unserved]
            points.theta, points.n_steps = np.full(len(part), np.nan), points.n_steps + 1
            self._retire(part, np.ones(len(part), dtype=bool))
        refused = ~moves & ~unserved
        if refused.any():
            part = block.take(refused)
            self.steps.refuse(part, values[refused])
            parts.append(part)
        self._keep(parts)

    def _keep(self, parts: list[S]) -> None:
        """Retire the descents that have stopped, and make a block of the others."""
        going = []
        for part in parts:
            live = part.points.status == LIVE
            if live.all():
                going.append(part)
                continue
            self._retire(part, ~live)
            if live.any():
                going.append(part.take(live))
        if going:
            block = going[0] if len(going) == 1 else self.steps.state_type.join(going)
            block.trial = self.steps.trial(block)
            self.blocks.append(block)

    def _retire(self, part: S, mask: Array) -> None:
        outcome = self.steps.outcome(part)
        if not self.warm_starts:
            outcome.warm = self._no_warm_start(len(part))
        self.finished.append(outcome.take(mask))

    def _retire_unbegun(self, points: Points) -> None:
        warm = self._no_warm_start(len(points))
        self.finished.append(Outcome.of(points, warm, self.settings.n_obj))

    def _no_warm_start(self, count: int) -> WarmStart:
        if self.warm_starts:
            return WarmStart.blank(count, self.settings)
        return WarmStart(np.full(count, np.nan), {})

    def _unevaluated(self, ids: Array, X: Array) -> Points:
        return Points.at(ids, X, np.full((len(X), self.settings.n_values), np.nan))

    def _no_points(self) -> Points:
        return self._unevaluated(np.zeros(0, dtype=int), np.zeros((0, len(self.settings.lower))))

    def stop(self, ids: Array) -> None:
        """End the given descents where they are."""
        blocks, self.blocks = _parted(self.blocks, [b.points.start for b in self.blocks], ids)
        waiting, self.waiting = _parted(self.waiting, [s.ids for s in self.waiting], ids)
        for block in blocks:
            self._retire(block, np.ones(len(block), dtype=bool))
        for starts in waiting:
            self._retire_unbegun(self._unevaluated(starts.ids, starts.X))

    def live(self) -> Points:
        """Return where the live descents stand, in the order of `trials`. Do not write to it."""
        parts = [block.points for block in self.blocks]
        parts += [self._unevaluated(starts.ids, starts.X) for starts in self.waiting]
        return Points.join(parts) if parts else self._no_points()

    def outcome(self) -> Outcome:
        """Return the finished descents, in the order of their ids."""
        if not self.finished:
            return Outcome.of(self._no_points(), self._no_warm_start(0), self.settings.n_obj)
        outcome = Outcome.join(self.finished)
        return outcome.take(np.argsort(outcome.points.start))

    def report(self) -> Points:
        """Return every descent, finished or not, in order."""
        m, live = self.settings.n_obj, self.live()
        points = Points.join([part.points for part in self.finished] + [live])
        flat = [part.flat for part in self.finished] + [np.zeros((len(live), m), dtype=bool)]
        order = np.argsort(points.start)
        return without_plateaus(points.take(order), np.concatenate(flat)[order])

    def state(self) -> dict[str, Any]:
        """Return the state as plain arrays and numbers."""
        parts = {"blocks": self.blocks, "waiting": self.waiting, "finished": self.finished}
        return to_plain(parts) | {"n_rounds": self.n_rounds}

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from a `state()`."""
        self.blocks = [from_plain(self.steps.state_type, block) for block in state["blocks"]]
        self.waiting = [from_plain(Starts, starts) for starts in state["waiting"]]
        self.finished = [from_plain(Outcome, outcome) for outcome in state["finished"]]
        self.n_rounds = state["n_rounds"]


class Descent(Engine[Any]):
    """The engine with the steps of VMM: as the paper prints them, or the SQP method.

    With `warm_starts`, each outcome keeps its curvature for a neighbour to inherit.
    """

    def __init__(
        self, settings: Settings, starts: Starts | None = None, warm_starts: bool = False
    ) -> None:
        steps: Steps[Any] = PaperSteps(settings) if settings.as_printed else SQPSteps(settings)
        super().__init__(settings, steps, starts, warm_starts)


def _parted(batches: list[B], own_ids: list[Array], ids: Array) -> tuple[list[B], list[B]]:
    """Return the parts of the batches that have one of the ids, and the other parts."""
    pairs = [(batch, np.isin(own, ids)) for batch, own in zip(batches, own_ids, strict=True)]
    chosen = [batch.take(mask) for batch, mask in pairs if mask.any()]
    return chosen, [batch.take(~mask) for batch, mask in pairs if not mask.all()]


def _sort_out(accepted: Array, J: Array, error: Array) -> tuple[Array, Array, Array, Array]:
    """Return who has a finite Jacobian, who was owed one in vain, and the finite J and `error`."""
    served = accepted & (np.cumsum(accepted) <= len(J))
    finite = np.isfinite(J.sum(axis=(1, 2)))
    moves = served.copy()
    moves[served] = finite
    if not finite.all():
        J, error = J[finite], error[finite]
    return moves, accepted & ~served, J, error


def without_plateaus(points: Points, flat: Array, lowest: Array | None = None) -> Points:
    """Call a start stalled if it never saw a slope in an objective that is lower elsewhere.

    Elsewhere is among these points, or in `lowest`, the least known value of each objective.
    """
    F = points.values[:, : flat.shape[1]]
    least = np.where(np.isfinite(F), F, np.inf).min(axis=0, initial=np.inf)
    least = least if lowest is None else np.fmin(least, lowest)
    plateau = (flat & (least < F)).any(axis=1) & (points.n_steps == 0)
    points = points.view()
    points.status = np.where(plateau & (points.status == CONVERGED), STALLED, points.status)
    return points
