"""Both stages of a run: independent starts descend, then aimed waves cover the front."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pymoo_vmm.arrays import Array, Table, dot, join, take
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.starts import REPORT, Descent, without_plateaus
from pymoo_vmm.descent.status import LIVE, STALLED, UNBOUNDED
from pymoo_vmm.front import aims
from pymoo_vmm.front.archive import Archive, admissible
from pymoo_vmm.front.curve import Curve
from pymoo_vmm.front.pace import Pace
from pymoo_vmm.front.rays import along_rays
from pymoo_vmm.front.selection import non_dominated, thin
from pymoo_vmm.front.surface import Surface

_MOST_PLACING_WAVES = 4
# Exploring a surface ends when fewer than this share of a wave's points open new ground.
_NOVEL = 0.05
# The attributes that a state does not hold as they are.
_REBUILT = ("rules", "count", "directions", "rng", "descent", "archive", "pace")


class Spreading:
    """Runs `Descent` wave after wave, and has the same round: trials, wanted, advance."""

    needs_jacobians = True

    def __init__(
        self,
        rules: Settings,
        X: Array | None,
        count: int,
        directions: Array | None,
        rng: np.random.Generator,
    ) -> None:
        self.rules, self.count, self.directions, self.rng = rules, count, directions, rng
        self.descent = Descent(rules, None if X is None else {"X": X}, bequeath=True)
        self.archive: Archive | None = None
        self.typical = np.ones(rules.n_obj)
        self.marks: Table = {"target": np.zeros((0, rules.n_obj)), "kind": np.zeros(0, dtype=int)}
        self.wave: Table | None = None
        self.n_started = self.descent.n_live
        self.pace = Pace(self.n_started)
        self.n_exploring = self.n_placing = 0
        self.exploring = True
        self.centres: Array | None = None
        self.result: Table | None = None
        self.runaways: Table | None = None

    @property
    def done(self) -> bool:
        """Whether the front is finished."""
        return self.result is not None

    @property
    def n_live(self) -> int:
        """How many descents are running."""
        return self.descent.n_live

    def trials(self) -> Array:
        """Return one point for each running descent."""
        return self.descent.trials()

    def wanted(self, values: Array) -> Array:
        """Return which trial points need a Jacobian."""
        return self.descent.wanted(values)

    def advance(self, values: Array, accepted: Array, J: Array, error: Array) -> None:
        """End the round, and the wave if this was its last."""
        with np.errstate(all="ignore"):
            if self.archive is None and not self.descent.n_rounds:
                X, F = self.trials()[accepted][: len(J)], values[:, : self.rules.n_obj]
                self.typical = aims.typical_variation(X, F[accepted], J, self.rules)
                self.descent.aim(aims.first_aims(F, self.typical, self.rng))
            self.descent.advance(values, accepted, J, error)
            self._drop_stragglers()
            if self.descent.done:
                self._absorb()
                if not self.done:
                    self._next_wave()

    def _drop_stragglers(self) -> None:
        """Stop the slowest descents. Their points guide the next wave, but are not reported."""
        if self.descent.done or self.rules.n_obj == 1:
            return
        wave, has_front = self.wave, self.archive is not None
        ends = np.zeros(0, dtype=int) if wave is None else wave["start"][wave["kind"] >= aims.END]
        leaving = self.pace.stragglers(self.descent, self.exploring, has_front, ends)
        if len(leaving):
            self.descent.stop(leaving)

    def _absorb(self) -> None:
        """Put a finished wave into the archive, and mark the targets that it missed."""
        rules, wave, archive = self.rules, self.wave, self.archive
        points = without_plateaus(self.descent.outcome(), rules)
        lost = np.flatnonzero(points["status"] == UNBOUNDED)
        if len(lost):
            self.runaways = {name: points[name][lost[: rules.n_obj]] for name in REPORT}
        n_corners = len(aims.corner_mixes(rules.n_obj))
        points["settled"] = np.zeros((len(points["X"]), n_corners), dtype=bool)
        if archive is None or wave is None:
            found = admissible(points, rules)
            if not len(found["X"]):
                self.result = self.descent.report()
                return
            self.pace.calibrate(self.descent.n_rounds, int(points["n_trials"].sum()), self.count)
            self.archive = Archive(found, self.typical, rules)
            self.archive.prune()
            return
        self.pace.trials_left -= int(points["n_trials"].sum())
        before = archive.table["V"][:, : rules.n_obj]
        ends = wave["kind"] == aims.END
        points["settled"][ends, wave["corner"][ends]] = True
        archive.table["settled"][wave["parent"][ends], wave["corner"][ends]] = True
        offset = dot(wave["mix"], (points["V"][:, : rules.n_obj] - wave["target"])[:, None, :])
        arrived = np.ptp(offset, axis=1) <= 2 * wave["zone"]
        points["status"][(wave["kind"] == aims.SCOUT) & (points["status"] <= STALLED)] = LIVE
        archive.add(points)
        if not self.exploring:
            archive.drop_unfinished()
        kept = np.isin(points["start"], archive.table["start"])
        missed = (wave["kind"] < aims.END) & (wave["zone"] < np.inf) & ~(arrived & kept)
        self.marks = join([self.marks, {name: wave[name][missed] for name in self.marks}])
        if rules.n_obj > 2 and self.exploring and self.n_exploring > 1:
            new = archive.normalised(points["V"][kept, : rules.n_obj])
            distance = KDTree(archive.normalised(before)).query(new)[0]
            spacing = Surface(archive, self.marks, self.count).spacing
            self.exploring = (distance > spacing).sum() > _NOVEL * max(self.count, len(kept))

    def _next_wave(self) -> None:
        archive = self.archive
        assert archive is not None
        plan, m = None, self.rules.n_obj
        # A target that is missed while placing proves no gap until its edges have been probed.
        if m == 2 and self.directions is None and self.n_placing < _MOST_PLACING_WAVES:
            self.exploring = True
        if m > 1 and self.exploring and self.pace.may_explore:
            self.n_exploring += 1
            shape = self._shape(archive)
            plan = shape.explore() if isinstance(shape, Curve) else shape.explore(self.rng)
        if plan is None:
            self.exploring = False
            chosen, plan = self._place(archive)
            unfinished = np.unique(chosen[archive.table["status"][chosen] == LIVE])
            if plan is None and not self.n_placing:
                plan = aims.merged([aims.onward(unfinished, archive)])
            self.n_placing += 1
            if plan is None or self.n_placing > _MOST_PLACING_WAVES:
                self.result = {name: archive.table[name][chosen] for name in REPORT}
                if self.runaways is not None and self.directions is None:
                    # The user must learn that the front has no end.
                    self.result = join([self.result, self.runaways])
                self.archive, self.descent = None, Descent(self.rules)
                return
        starts = aims.starts_for(plan, archive)
        size = len(plan["kind"])
        self.pace.begin_wave(size, self.exploring)
        starts["start"] = self.n_started + np.arange(size)
        self.n_started += size
        self.wave = {name: np.array(plan[name]) for name in ("parent", "kind", "zone", "corner")}
        self.wave |= {name: starts[name] for name in ("start", "target", "mix")}
        self.descent = Descent(self.rules, starts, bequeath=True)

    def _shape(self, archive: Archive) -> Curve | Surface:
        return (Curve if self.rules.n_obj == 2 else Surface)(archive, self.marks, self.count)

    def _place(self, archive: Archive) -> tuple[Array, Table | None]:
        if self.n_placing:
            archive.drop_unfinished()
        if archive.is_point:
            best = archive.P.sum(axis=1).argmin()
            return np.full(1 if self.directions is None else self.count, best), None
        if self.directions is not None:
            return along_rays(archive, self.directions, self.n_placing)
        shape = self._shape(archive)
        if isinstance(shape, Curve):
            return shape.place()
        if self.centres is not None:
            return shape.choose(archive.normalised(self.centres)), None
        centres, plan = shape.place(self.rng)
        self.centres = archive.raw(centres)
        return shape.choose(centres), plan

    def report(self) -> Table:
        """Return the front: the starts in the first stage, later the best points so far."""
        if self.result is not None:
            return self.result
        running = self.descent.report()
        if self.archive is None:
            return running
        points = {name: self.archive.table[name] for name in REPORT}
        points = join([points, admissible(running, self.rules)])
        F = points["V"][:, : self.rules.n_obj]
        rows = np.flatnonzero(non_dominated(F))
        return take(points, rows[thin(F[rows], self.count)])

    def state(self) -> dict[str, Any]:
        """Return the state as plain arrays and numbers."""
        return {name: value for name, value in vars(self).items() if name not in _REBUILT} | {
            "pace": asdict(self.pace),
            "descent": self.descent.state(),
            "archive": None if self.archive is None else self.archive.table,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from a `state()`."""
        vars(self).update({name: value for name, value in state.items() if name not in _REBUILT})
        self.pace = Pace(**state["pace"])
        self.descent.restore(state["descent"])
        if state["archive"] is not None:
            self.archive = Archive(state["archive"], self.typical, self.rules)
