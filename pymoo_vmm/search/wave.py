"""Runs a wave of descents, a few at a time where steps are dear, and drops its stragglers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent import memory
from pymoo_vmm.descent.engine import Descent
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Outcome, Points, Scalarization, Starts
from pymoo_vmm.descent.status import CONVERGED, STALLED
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.plain import from_plain, to_plain
from pymoo_vmm.search.protocol import Request

# An exploring descent is content with this |θ| after so many trials, or in twice the wave's tail.
NEARLY_THERE, _SLOW = 1e-4, 12
# The last share of an exploring wave gets this multiple of the others' trials, and so many more.
_TAIL, _TAIL_FACTOR, _TAIL_TRIALS = 0.15, 1.5, 3
# Before that, its slower half gets this multiple.
_HALF, _HALF_FACTOR = 0.5, 4
# A descent that pushes an end of the front gets this multiple of the usual limit on trials.
_END_FACTOR = 3
# In a race, a descent is given up when a step makes up less than this share of its lag.
_SLUGGISH = 0.1


@dataclass
class WavePlan:
    """The descents of a wave, whose ids count up from the first, and its limits.

    Attributes:
        starts: All of them. Those from `n_begun` on wait for their turn.
        steps_left: The trial points that the wave may still spend.
        most_trials: The limit on one descent's trials.
        values: (K, rows) The values at the starts, if they are known.
        exploring: Whether the ends need only be near the front, so that stragglers can go.
        pushing: (K,) Which push an end of the front, which nothing else would take further.
        corners: (K,) For descents without aims yet, the corner that each will seek, or -1.
        lags: (K,) In a race, how far each was behind the front at the last look.
        verdicts: How many must converge or stall before any may be content with less.
        monotone: Whether no objective may rise.
        tail_trials: The limit on trials, once only the tail of an exploring wave is left.
    """

    starts: Starts
    steps_left: float
    most_trials: float = np.inf
    values: Array | None = None
    exploring: bool = False
    pushing: Array | None = None
    corners: Array | None = None
    lags: Array | None = None
    verdicts: int = 0
    monotone: bool = False
    tail_trials: float = np.inf
    n_begun: int = 0


class Wave:
    """A `WavePlan` in execution."""

    def __init__(self, plan: WavePlan, settings: Settings) -> None:
        self.plan, self.settings = plan, settings
        own = replace(settings, line_search="armijo") if plan.monotone else settings
        self.descent = Descent(own, warm_starts=not plan.monotone)

    @property
    def done(self) -> bool:
        """Whether every descent has ended."""
        return self.descent.done and self.plan.n_begun == len(self.plan.starts)

    def admit(self, width: int, affordable: float) -> None:
        """Keep at most `width` descents running, and no more than the budget can pay a step for."""
        plan, descent = self.plan, self.descent
        affordable = min(affordable, plan.steps_left)
        if descent.n_live > affordable:
            live = descent.live()
            # Those that are nearest to converging gain most from a last step.
            descent.stop(live.start[np.argsort(-live.theta)[max(int(affordable), 0) :]])
        room = int(min(width, affordable, memory.most_running(self.settings))) - descent.n_live
        if descent.done and room < 1:
            room = len(plan.starts)
        rows = np.arange(plan.n_begun, min(plan.n_begun + room, len(plan.starts)))
        if len(rows):
            descent.add(plan.starts.take(rows))
            plan.n_begun += len(rows)
        if affordable < 1:
            descent.stop(plan.starts.ids)

    def request(self, reuse: bool) -> Request:
        """Return the trial points. With `reuse`, known values at the starts are not asked again."""
        X, plan = self.descent.trials(), self.plan
        n_new = sum(map(len, self.descent.waiting))
        if not reuse or plan.values is None or not n_new:
            return Request(X, slopes=True)
        values = plan.values[plan.n_begun - n_new : plan.n_begun]
        return Request(X, True, np.arange(len(X) - n_new, len(X)), values)

    def aim(self, scalarization: Scalarization, variation: Array) -> None:
        """Say what the descents minimise, in the round in which the first of them begin."""
        self.plan.starts.scalarization, self.plan.starts.variation = scalarization, variation
        rows = np.arange(self.plan.n_begun - sum(map(len, self.descent.waiting)), self.plan.n_begun)
        self.descent.aim(scalarization.take(rows), variation[rows])

    def advance(
        self, values: Array, accepted: Array, J: Array, error: Array, archive: Archive
    ) -> None:
        """End the round."""
        self.descent.settings.precision = self.settings.precision
        self.descent.advance(values, accepted, J, error)
        self.plan.steps_left -= len(values)
        if not self.descent.done:
            live = self.descent.live()
            leaving = self._stragglers(live, archive.feasible) | self._losers(live, archive)
            if leaving.any():
                self.descent.stop(live.start[leaving])

    def outcome(self) -> Outcome:
        """Return the ends of all descents, in the order of the plan."""
        return self.descent.outcome()

    @property
    def _n_verdicts(self) -> int:
        ended = (part.points.status for part in self.descent.finished)
        return sum(int(np.isin(status, (CONVERGED, STALLED)).sum()) for status in ended)

    def _stragglers(self, live: Points, has_front: bool) -> Array:
        plan, trials = self.plan, live.n_trials
        share = (len(live) + len(plan.starts) - plan.n_begun) / len(plan.starts)
        leaving = trials >= plan.most_trials * (
            1 if plan.exploring or plan.monotone or share <= _TAIL else _END_FACTOR
        )
        if plan.exploring:
            if share <= _HALF:
                longest = max(part.points.n_trials.max() for part in self.descent.finished)
                factor = _TAIL_FACTOR if share <= _TAIL else _HALF_FACTOR
                if longest or share <= _TAIL:
                    plan.tail_trials = min(plan.tail_trials, factor * (longest + 1) + _TAIL_TRIALS)
            # Until something feasible is known, any descent may be the only one to find it.
            leaving |= (trials + 1 >= plan.tail_trials) & has_front
            content = (trials + 1 >= _SLOW) | (share <= 2 * _TAIL)
            if content.any() and self._n_verdicts >= plan.verdicts:
                leaving |= (
                    content & (-live.theta < NEARLY_THERE) & self.settings.usable(live.values)
                )
        if plan.pushing is not None:
            pushing = plan.pushing[live.start - plan.starts.ids[0]]
            leaving &= ~pushing | (trials >= _END_FACTOR * plan.most_trials)
        return leaving

    def _losers(self, live: Points, archive: Archive) -> Array:
        """Return the descents of a race that settle behind the front, all but the best."""
        lags = self.plan.lags
        if lags is None or not archive.feasible:
            return np.zeros(len(live), dtype=bool)
        rows, lag = live.start - self.plan.starts.ids[0], archive.epsilon_behind(live.values)
        before, lags[rows] = lags[rows], lag
        slow = (lag != before) & (np.abs(before - lag) < _SLUGGISH * lag) & (live.n_steps >= 2)
        return slow & self.settings.usable(live.values) & (lag > lags.min())

    def state(self) -> dict[str, Any]:
        """Return the state as plain arrays and numbers."""
        return {"plan": to_plain(self.plan), "descent": self.descent.state()}

    @classmethod
    def restored(cls, state: dict[str, Any], settings: Settings) -> Self:
        """Continue from a `state()`."""
        wave = cls(from_plain(WavePlan, state["plan"]), settings)
        wave.descent.restore(state["descent"])
        return wave
