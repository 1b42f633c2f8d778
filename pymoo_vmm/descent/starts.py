"""The state of many starts, and the round that advances them all."""

from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array, Table, join, take
from pymoo_vmm.descent.curvature import PREFIX
from pymoo_vmm.descent.guarded import GuardedSteps
from pymoo_vmm.descent.metrics import numbers_per_start
from pymoo_vmm.descent.printed import PrintedSteps
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.status import CONVERGED, LIVE, NON_FINITE, STALLED

# What is known of every point. `weights` belong to F, G and H in the user's units.
REPORT = ("start", "X", "V", "theta", "weights", "n_steps", "n_trials", "status")
# Starts are worked on in blocks of about this many numbers a column, which stay in the cache.
_BLOCK = 200_000
# A finished start keeps a metric of up to this many numbers, for its neighbours to inherit.
_LARGEST_LEGACY = 50_000


class Descent:
    """Independent starts that advance in rounds.

    A round is: evaluate `trials()`; ask which points are `wanted`; `advance` with their Jacobians.
    Only `advance` changes anything, so a round that fails can be repeated.
    """

    needs_jacobians = True

    def __init__(self, rules: Settings, starts: Table | None = None, bequeath: bool = False):
        self.rules = rules
        self.bequeath = bequeath
        self.steps = self._steps()
        self.blocks: list[Table] = []
        self.finished: list[Table] = []
        self.n_rounds = 0
        if starts is not None:
            self._enter(starts)

    def _steps(self) -> Any:
        return (PrintedSteps if self.rules.as_printed else GuardedSteps)(self.rules)

    def _enter(self, starts: Table) -> None:
        rules, (count, n) = self.rules, starts["X"].shape
        width = rules.n_obj + rules.n_ieq + rules.n_eq
        table = {
            "start": np.arange(count),
            "trial": starts["X"],
            "V": np.full((count, width), np.nan),
            "weights": np.full((count, width), np.nan),
            "theta": np.full(count, np.nan),
            "n_steps": np.zeros(count, dtype=int),
            "n_trials": np.zeros(count, dtype=int),
            "status": np.full(count, LIVE),
        } | starts
        size = max(_BLOCK // (n * width), 1)
        self.blocks = [
            {name: column[first : first + size] for name, column in table.items()}
            for first in range(0, count, size)
        ]

    @property
    def n_live(self) -> int:
        """How many starts are still running."""
        return sum(len(block["X"]) for block in self.blocks)

    @property
    def done(self) -> bool:
        """Whether every start has stopped."""
        return not self.blocks

    def trials(self) -> Array:
        """Return one point for each live start."""
        return np.concatenate([block["trial"] for block in self.blocks])

    def aim(self, columns: Table) -> None:
        """Give the starts further columns, before the first round ends."""
        for block, rows in self._slices():
            block.update({name: column[rows] for name, column in columns.items()})

    def wanted(self, values: Array) -> Array:
        """Return which trial points are accepted, and so need a Jacobian."""
        accepted: Any = np.isfinite(values).all(axis=1)
        if self.n_rounds:
            with np.errstate(all="ignore"):
                for block, rows in self._slices():
                    accepted[rows] &= self.steps.accepts(block, values[rows])
        return accepted

    def advance(self, values: Array, accepted: Array, J: Array, error: Array) -> None:
        """End the round. J and `error` have a row for each accepted point, and J is used up.

        If they have fewer rows, the budget has run out: the other points stop where they are.
        """
        before = np.concatenate([[0], np.cumsum(accepted)])
        slices, self.blocks = self._slices(), []
        with np.errstate(all="ignore"):
            while slices:
                block, rows = slices.pop(0)
                own = slice(before[rows.start], before[rows.stop])
                self._advance_block(block, values[rows], accepted[rows], J[own], error[own])
        self.n_rounds += 1

    def _advance_block(
        self, block: Table, values: Array, accepted: Array, J: Array, error: Array
    ) -> None:
        begun = self.n_rounds > 0
        block["n_trials"] = block["n_trials"] + begun
        served = accepted & (np.cumsum(accepted) <= len(J))
        finite = np.isfinite(J.sum(axis=(1, 2)))
        moves = served.copy()
        moves[served] = finite
        parts = []
        if moves.any():
            part, slopes = take(block, moves), take({"J": J, "error": error}, finite)
            if begun:
                part["n_steps"] = part["n_steps"] + 1
                self.steps.move(part, values[moves], slopes["J"], slopes["error"])
            else:
                part["V"] = values[moves]
                self.steps.begin(part, slopes["J"], slopes["error"])
            parts.append(part)
        unserved = accepted & ~served
        if unserved.any():
            part = take(block, unserved)
            unknown = np.full(unserved.sum(), np.nan)
            part.update(X=part["trial"], V=values[unserved], theta=unknown)
            self._retire(part | {"n_steps": part["n_steps"] + begun})
        refused = ~moves & ~unserved
        if refused.any():
            part = take(block, refused)
            if begun:
                self.steps.refuse(part, values[refused])
                parts.append(part)
            else:
                failed = np.full(refused.sum(), NON_FINITE)
                self._retire(part | {"V": values[refused], "status": failed})
        going = []
        for part in parts:
            live = part["status"] == LIVE
            if not live.all():
                self._retire(part, ~live)
            if live.any():
                going.append(take(part, live))
        if going:
            block = join(going)
            block["trial"] = self.steps.trial(block)
            self.blocks.append(block)

    def _retire(self, part: Table, mask: Array | None = None) -> None:
        m, count = self.rules.n_obj, len(part["X"])
        kept = {name: part[name] for name in REPORT}
        kept["flat"] = part.get("flat", np.zeros((count, m), dtype=bool))
        if self.bequeath:
            kept |= self._legacy(part)
            # How much each objective would vary over one unit from here.
            kept["nearby"] = np.full((count, m), np.inf)
            if "J" in part:
                kept["nearby"] = np.abs(part["J"][:, :m]).sum(axis=2) + part["curvature"]
        self.finished.append(kept if mask is None else take(kept, mask))

    def _legacy(self, part: Table) -> Table:
        """Return the curvature that a neighbour can inherit: `gain`, and the metric if small."""
        rules, (count, n) = self.rules, part["X"].shape
        unknown = np.full(count, np.nan)
        if numbers_per_start(rules.metric, n) > _LARGEST_LEGACY:
            return {"gain": part.get("size", unknown)}
        if "gain" not in part:
            blank = rules.metric.initial(count, n)
            return {PREFIX + name: column for name, column in blank.items()} | {"gain": unknown}
        return {name: part[name] for name in part if name.startswith(PREFIX) or name == "gain"}

    def _slices(self) -> list[tuple[Table, slice]]:
        ends = np.cumsum([0] + [len(block["X"]) for block in self.blocks])
        return [(block, slice(ends[i], ends[i + 1])) for i, block in enumerate(self.blocks)]

    def stop(self, starts: Array) -> None:
        """End the given starts where they are."""
        blocks, self.blocks = self.blocks, []
        for block in blocks:
            leaving = np.isin(block["start"], starts)
            if leaving.any():
                self._retire(block, leaving)
            if not leaving.all():
                self.blocks.append(take(block, ~leaving))

    def live(self, *names: str) -> Table:
        """Return some columns of the live starts."""
        return join([{name: block[name] for name in names} for block in self.blocks])

    def outcome(self) -> Table:
        """Return the finished starts in their order, with their legacy."""
        table = join(self.finished)
        return take(table, np.argsort(table["start"]))

    def report(self) -> Table:
        """Return every start in order, finished or not."""
        m = self.rules.n_obj
        parts = [{name: part[name] for name in (*REPORT, "flat")} for part in self.finished]
        if self.blocks:
            parts.append(self.live(*REPORT) | {"flat": np.zeros((self.n_live, m), dtype=bool)})
        table = join(parts)
        return without_plateaus(take(table, np.argsort(table["start"])), self.rules)

    def state(self) -> dict[str, Any]:
        """Return the state as plain arrays and numbers."""
        return {"blocks": self.blocks, "finished": self.finished, "n_rounds": self.n_rounds}

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from a `state()`."""
        self.blocks, self.finished = state["blocks"], state["finished"]
        self.n_rounds = state["n_rounds"]


def without_plateaus(table: Table, rules: Settings) -> Table:
    """Call a start stalled if it never saw a slope in an objective that is lower elsewhere."""
    F = table["V"][:, : rules.n_obj]
    lowest = np.where(np.isfinite(F), F, np.inf).min(axis=0)
    plateau = (table.pop("flat") & (lowest < F)).any(axis=1) & (table["n_steps"] == 0)
    table["status"] = np.where(plateau & (table["status"] == CONVERGED), STALLED, table["status"])
    return table
