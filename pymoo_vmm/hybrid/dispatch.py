"""Where the descents of each kind of job start, what they aim at, and what they may spend."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.descent.status import LIVE
from pymoo_vmm.front import aims
from pymoo_vmm.front.selection import farthest
from pymoo_vmm.hybrid.elite import Elite
from pymoo_vmm.hybrid.jobs import Job
from pymoo_vmm.hybrid.outlook import Outlook
from pymoo_vmm.hybrid.schedule import HOP, PLACE, POLISH, SEED, SPREAD, Schedule
from pymoo_vmm.hybrid.showcase import Showcase
from pymoo_vmm.hybrid.spacing import blended, even_stations, gaps

# Descents in a batch that looks for basins, if Jacobians are exact.
BATCH = 10
# The steps that placing a point takes at least.
_PLACING = 6
# Among ripples, spreading may add at most this share to the cost.
_AMONG_RIPPLES = 0.25
# A hop may drift this far along the normalised front, and a placed point this share of the spacing.
_HOP_ZONE, _PLACE_ZONE = 0.05, 0.05
# The first B⁻¹ near the front, in boxes and normalised objectives. Among local fronts, a step that
# is too long leaves the basin, while one that is too short soon grows.
_GAIN, _CAUTIOUS_GAIN = 1e-2, 3e-5


class _Allowance(NamedTuple):
    fewest: int  # a descent is not begun unless it can have so many steps
    steps: int  # for each point
    rounds: int
    patience: float  # sound descents may take so many times the steps and rounds
    share: float  # of what the run has left


_ALLOWANCES = {
    SEED: _Allowance(15, 50, 70, 20, 0.5),
    HOP: _Allowance(12, 25, 30, 1, 0.5),
    SPREAD: _Allowance(2, 20, 200, 20, 0.9),
    PLACE: _Allowance(3, 12, 20, 20, 0.9),
    POLISH: _Allowance(3, 30, 40, 20, 1.0),
}


@dataclass
class Dispatcher:
    """Makes the next job. Each method returns None if there is nothing to do, or no budget."""

    elite: Elite
    showcase: Showcase
    schedule: Schedule
    outlook: Outlook
    rng: np.random.Generator

    def explore(self, kind: str, points: Table, count: int | None = None) -> Job | None:
        """Return descents from the most promising points; by default, fewer if steps are costly."""
        elite, m = self.elite, self.elite.rules.n_obj
        count = count or max(int(BATCH / self.outlook.step_evaluations**0.25), 2)
        points = elite.promising(points, self._affordable(kind, count))
        X = points["X"]
        if not len(X):
            return None
        starts = self._aimed(X, elite.rivals(points["V"]), _HOP_ZONE) if kind == HOP else {"X": X}
        # Random rates keep the descents apart, and the share takes them past weak optima.
        rates = 0.5 + self.rng.dirichlet(np.ones(m), size=len(X))
        rates /= rates.mean(axis=1, keepdims=True)
        mix = aims.augmented(m, aims.FIRST_SHARE) / rates[:, :, None] / elite.frame["extent"]
        job = self._job(kind, starts | {"mix": mix}, len(X))
        if not self.schedule.trusted:
            job.book["usual"] /= 2
        return job

    def spread(self, others: Table) -> Job | None:
        """Return VMM's two stages, from a few points of the front, or if it has too few, others."""
        showcase, rules = self.showcase, self.elite.rules
        if self.schedule.rippled:
            steps = _AMONG_RIPPLES * self.outlook.cost / self.outlook.step_cost
            self.outlook = self.outlook.limited(steps)
        if rules.n_obj > 2:
            # A surface is only explored here, and placed later.
            left, effort = self.outlook.steps_left, max(self.schedule.effort, _PLACING)
            self.outlook = self.outlook.limited(max(left - effort * showcase.count, left / 2))
        count = self._affordable(SPREAD, showcase.count)
        if count < max(min(showcase.count, BATCH), 2):
            return None
        size = max(count // 10, 2 * rules.n_obj)
        X = showcase.sample(size)["X"]
        rows = farthest(others["X"] / rules.width, size - len(X), X / rules.width)
        return self._job(SPREAD, {"X": np.vstack([X, others["X"][rows]])}, count)

    def place(self) -> Job | None:
        """Return descents from the front to evenly spaced targets."""
        elite, count = self.elite, self.showcase.count
        # Points that are placed, but far from converged, are worth less than polished ones.
        affordable = self._affordable(PLACE, count, 0.6 * self.schedule.effort)
        if affordable < count or len(elite.table["X"]) <= count:
            return None
        P = elite.normalised(elite.table["V"])
        stations = even_stations(P, count, fine=True)
        X = np.clip(blended(stations, P, elite.table["X"]), elite.rules.lower, elite.rules.upper)
        starts = self._aimed(X, elite.raw(stations), _PLACE_ZONE * float(np.median(gaps(stations))))
        return self._job(PLACE, starts, count, anchors=elite.raw(stations))

    def polish(self) -> Job | None:
        """Fix the points on show, and return monotone descents from those not yet judged."""
        front, elite, m = self.showcase.front(fine=True), self.elite, self.elite.rules.n_obj
        F = front["V"][:, :m].copy()
        if elite.feasible:
            self.showcase.anchor(F)
        effort, self.outlook = self.schedule.polish_allowance(self.outlook)
        X = np.unique(front["X"][front["status"] == LIVE], axis=0)
        X = self.rng.permutation(X)[: self._affordable(POLISH, len(X), effort)]
        if not len(X):
            return None
        starts = self._aimed(X, np.zeros((len(X), m)), np.inf, share=0.0)
        return self._job(POLISH, starts, len(X), anchors=F)

    def _aimed(self, X: Array, targets: Array, zone: float, share: float = aims.SHARE) -> Table:
        extent, count = self.elite.frame["extent"], len(X)
        return {
            "X": X,
            "mix": np.tile(aims.augmented(len(extent), share) / extent, (count, 1, 1)),
            "target": targets,
            "zone": np.full(count, zone),
            "extent": np.tile(extent, (count, 1)),
            "gain": np.full(count, _CAUTIOUS_GAIN if self.schedule.rippled else _GAIN),
        }

    def _affordable(self, kind: str, count: int, effort: float = 0.0) -> int:
        allowance = _ALLOWANCES[kind]
        steps = allowance.share * self.outlook.steps_left
        return int(min(count, steps / max(allowance.fewest, effort)))

    def _job(self, kind: str, starts: Table, count: int, **notes: Array) -> Job:
        allowance, outlook, left = _ALLOWANCES[kind], self.outlook, self.outlook.steps_left
        # However few points are wanted, a front must be explored to be covered.
        steps = allowance.steps * (max(count, 40) if kind == SPREAD else count)
        usual = np.array([steps * outlook.step_cost, allowance.rounds])
        most = allowance.share * np.array([left * outlook.step_cost, outlook.rounds_left])
        book = {
            "kind": kind,
            "count": count,
            "usual": np.minimum(usual, most),
            "utmost": np.minimum(usual * allowance.patience, most),
            "leave": (1 - allowance.share) * left if left < np.inf else 0.0,
        }
        return Job(self.elite.rules, book | notes, starts, self.rng)
