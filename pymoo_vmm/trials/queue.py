"""Takes trials from their proposal to their result, and sees that no design is paid for twice."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.trials.log import Log, Pending
from pymoo_vmm.trials.trials import Extras, State, Trials


@dataclass
class Queue:
    """A trial *waits* until it is handed out, is then *out*, and is *ready* once it has a result.

    Results find their trials by the design, so they may come in any order and from anywhere.
    """

    log: Log
    ready: list[Pending] = field(default_factory=list)

    @property
    def waiting(self) -> Array:
        """Which pending trials are still to be handed out."""
        return (self.log.pending.due < 0) & ~self.log.pending.twin

    @property
    def n_waiting(self) -> int:
        """How many trials are still to be handed out."""
        return len(self.log.pending.due) and int(np.count_nonzero(self.waiting))

    @property
    def out(self) -> Array:
        """Which pending trials have been handed out."""
        return self.log.pending.due >= 0

    def submit(self, new: Pending, positions: Array, first: bool = False) -> None:
        """Add proposed trials. Those with a position in the log are ready with the values there."""
        log, known = self.log, positions >= 0
        if known.any():
            self._make_ready(new.take(known), log.values(positions[known]))
            new = new.take(~known)
        keys = np.append(log.pending.key, new.key)
        if len(set(keys.tolist())) < len(keys):
            twin = np.ones(len(keys), dtype=bool)
            twin[np.unique(keys, return_index=True)[1]] = False
            new.twin = twin[len(log.pending) :] & ~new.trials.repeat
        parts = [part for part in (log.pending, new) if len(part)] or [new]
        log.pending = Pending.join(parts[::-1] if first else parts)

    def hand_out(self, count: int) -> Trials:
        """Return up to `count` waiting trials, the oldest first."""
        pending, chosen = self.log.pending, self.waiting
        chosen &= np.cumsum(chosen) <= count
        pending.due = np.where(chosen, self.log.length + (self.out | chosen).sum(), pending.due)
        pending.trials.id = self.log.numbered(pending.trials.id, chosen)
        return pending.trials.take(chosen)

    def recall(self, mask: Array) -> None:
        """Let trials that are out wait again."""
        self.log.pending.due = np.where(mask, -1, self.log.pending.due)

    def match(self, results: Trials, keys: Array) -> Array:
        """Return the row of each result among the pending trials, or -1."""
        pending, usable = self.log.pending, results.state != State.discarded
        if np.array_equal(keys, pending.key) and not pending.twin.any():
            return np.where(usable, np.arange(len(keys)), -1)
        rows: dict[int, deque[int]] = defaultdict(deque)
        for row in np.lexsort((~self.out, pending.twin)).tolist():
            rows[pending.key[row]].append(row)
        pairs = zip(keys.tolist(), usable.tolist(), strict=True)
        return np.array([rows[k].popleft() if ok and rows[k] else -1 for k, ok in pairs], dtype=int)

    def finish(
        self,
        results: Trials,
        keys: Array,
        rows: Array,
        extras: Extras,
        final: bool,
        deliver: bool = True,
    ) -> Trials:
        """Log results that `match` the given rows. Unless `final`, their trials stay open.

        Results that match none become ready too, if they are to `deliver`.
        """
        log, pending, matched = self.log, self.log.pending, rows >= 0
        results, own = results.view(), rows[matched]
        for name in ("origin", "id", "tag") if final else ("origin",):
            column = getattr(results, name).copy()
            column[matched] = getattr(pending.trials, name)[own]
            setattr(results, name, column)
        log.append(results, keys, extras, known=final)
        if not final:
            return results
        if deliver and (others := ~matched & (results.state != State.discarded)).any():
            self.ready.append(Pending.of(results.take(others), keys[others], log.n_proposed))
        if len(own):
            answer = np.full(len(pending), -1)
            answer[own] = np.flatnonzero(matched)
            for twin in np.flatnonzero(pending.twin):
                for row in np.flatnonzero(matched & (keys == pending.key[twin]))[:1]:
                    answer[twin] = row
            self._make_ready(pending.take(answer >= 0), results.values[answer[answer >= 0]])
            log.pending = pending.take(answer < 0)
        return results

    def move(self, row: int, design: Array, key: int) -> None:
        """Let a pending trial stand for the design that was evaluated in its place."""
        pending = self.log.pending = self.log.pending.take(np.arange(len(self.log.pending)))
        pending.twin &= pending.key != pending.key[row]
        pending.trials.X[row], pending.key[row] = design, key

    def give_up(self, mask: Array, n_values: int) -> None:
        """Tell the sources that these trials, and their twins, will get no result."""
        pending = self.log.pending
        mask = mask | (pending.twin & np.isin(pending.key, pending.key[mask]))
        self._make_ready(pending.take(mask), np.full((mask.sum(), n_values), np.nan))
        self.ready[-1].trials = self.ready[-1].trials.discarded()
        self.log.pending = pending.take(~mask)

    def collect(self) -> Pending | None:
        """Return the ready trials in the order of their proposal, and forget them."""
        if not self.ready:
            return None
        ready, self.ready = Pending.join(self.ready), []
        ordered = bool((ready.order[1:] >= ready.order[:-1]).all())
        return ready if ordered else ready.take(np.argsort(ready.order, kind="stable"))

    def _make_ready(self, done: Pending, values: Array) -> None:
        done.trials = done.trials.finished(values)
        self.ready.append(done)
