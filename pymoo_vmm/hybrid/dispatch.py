"""Where the descents of each kind of job start, what they aim at, and what they may spend."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.descent.status import LIVE
from pymoo_vmm.front import aims
from pymoo_vmm.front.selection import farthest
from pymoo_vmm.hybrid.basins import Basins
from pymoo_vmm.hybrid.jobs import Job
from pymoo_vmm.hybrid.outlook import Outlook
from pymoo_vmm.hybrid.schedule import HOP, PLACE, POLISH, SEED, SPREAD
from pymoo_vmm.hybrid.showcase import Showcase
from pymoo_vmm.hybrid.spacing import blended, even_stations, gaps

# Descents in a batch that looks for basins, if Jacobians are exact.
BATCH = 10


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
# The steps that placing a point usually takes.
_PLACING = 6
# A hop may drift this far along the normalised front, and a placed point this share of the spacing.
_HOP_ZONE, _PLACE_ZONE = 0.05, 0.05


@dataclass
class Dispatcher:
    """Makes jobs. Each method returns None if there is nothing to do, or no budget for it."""

    showcase: Showcase
    basins: Basins
    rng: np.random.Generator

    def explore(
        self, kind: str, points: Table, count: int | None, outlook: Outlook, brief: bool = False
    ) -> Job | None:
        """Return descents from the most promising points; by default, fewer if steps are costly.

        If `brief`, they have half the usual allowance unless they prove sound.
        """
        elite, m = self.showcase.elite, self.basins.rules.n_obj
        count = count or max(int(BATCH / outlook.step_evaluations**0.25), 2)
        points = elite.promising(points, _affordable(kind, count, outlook))
        X, extent = points["X"], elite.frame["extent"]
        if not len(X):
            return None
        # Random rates keep the descents apart, and the share takes them past weak optima.
        rates = 0.5 + self.rng.dirichlet(np.ones(m), size=len(X))
        rates /= rates.mean(axis=1, keepdims=True)
        starts = {"X": X, "mix": aims.augmented(m, aims.FIRST_SHARE) / rates[:, :, None] / extent}
        if kind == HOP:
            starts |= self._aimed(X, elite.rivals(points["V"]), _HOP_ZONE) | starts
        job = self._job(kind, starts, len(X), outlook)
        if brief:
            job.book["usual"] /= 2
        return job

    def spread(self, others: Table, outlook: Outlook) -> Job | None:
        """Return VMM's two stages, from a few points of the front, or if it has too few, others."""
        showcase, m = self.showcase, self.basins.rules.n_obj
        if m > 2:
            # A surface is only explored here, and placed later.
            outlook = outlook.less(min(_PLACING * showcase.count, outlook.steps_left / 2))
        count = _affordable(SPREAD, showcase.count, outlook)
        if count < max(min(showcase.count, BATCH), 2):
            return None
        size = max(count // 10, 2 * m)
        X, width = showcase.sample(size)["X"], self.basins.rules.width
        X = np.vstack([X, others["X"][farthest(others["X"] / width, size - len(X), X / width)]])
        return self._job(SPREAD, {"X": X}, count, outlook)

    def place(self, outlook: Outlook) -> Job | None:
        """Return descents from the front to evenly spaced targets."""
        elite, count = self.showcase.elite, self.showcase.count
        if _affordable(PLACE, count, outlook) < count or len(elite.table["X"]) <= count:
            return None
        P = elite.normalised(elite.table["V"])
        stations = even_stations(P, count, fine=True)
        X = blended(stations, P, elite.table["X"])
        X = np.clip(X, elite.rules.lower, elite.rules.upper)
        starts = self._aimed(X, elite.raw(stations), _PLACE_ZONE * float(np.median(gaps(stations))))
        return self._job(PLACE, starts, count, outlook, anchors=starts["target"].copy())

    def polish(self, effort: float, outlook: Outlook) -> Job | None:
        """Fix the points on show, and return monotone descents from those not yet judged."""
        front, elite = self.showcase.front(fine=True), self.showcase.elite
        F = front["V"][:, : elite.rules.n_obj].copy()
        if elite.feasible:
            self.showcase.anchor(F)
        X = np.unique(front["X"][front["status"] == LIVE], axis=0)
        X = self.rng.permutation(X)[: _affordable(POLISH, len(X), outlook, effort)]
        if not len(X):
            return None
        starts = self._aimed(X, np.zeros((len(X), F.shape[1])), np.inf)
        starts["mix"] = np.tile(np.diag(1 / elite.frame["extent"]), (len(X), 1, 1))
        return self._job(POLISH, starts, len(X), outlook, anchors=F)

    def _aimed(self, X: Array, targets: Array, zone: float) -> Table:
        extent, count = self.showcase.elite.frame["extent"], len(X)
        return self.basins.legacy(X, self.showcase.elite) | {
            "X": X,
            "mix": np.tile(aims.augmented(len(extent), aims.SHARE) / extent, (count, 1, 1)),
            "target": targets,
            "zone": np.full(count, zone),
            "extent": np.tile(extent, (count, 1)),
        }

    def _job(self, kind: str, starts: Table, count: int, outlook: Outlook, **notes: Array) -> Job:
        allowance, left = _ALLOWANCES[kind], outlook.steps_left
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
        return Job(self.basins.rules, book | notes, starts, self.rng)


def _affordable(kind: str, count: int, outlook: Outlook, effort: float = 0.0) -> int:
    allowance = _ALLOWANCES[kind]
    return int(min(count, allowance.share * outlook.steps_left / max(allowance.fewest, effort)))
