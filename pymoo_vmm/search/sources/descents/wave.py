"""Runs a wave of descents, a few at a time where steps are dear, and drops its stragglers."""

from dataclasses import dataclass, replace

import numpy as np

from pymoo_vmm.arrays import Array, rows_of
from pymoo_vmm.descent import memory
from pymoo_vmm.descent.engine import Descent
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Outcome, Points, Starts
from pymoo_vmm.descent.status import CONVERGED, STALLED
from pymoo_vmm.front import scalarizations
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.search.diagnosis import NEARLY_THERE
from pymoo_vmm.search.protocol import Budget, Jacobians
from pymoo_vmm.trials.trials import Origin, State, Trials

# An exploring descent may end nearly there after so many trials, or in twice the wave's tail.
_SLOW = 12
# The last share of an exploring wave gets this multiple of the others' trials, and so many more.
_TAIL, _TAIL_FACTOR, _TAIL_TRIALS = 0.15, 1.5, 3
# Before that, its slower half gets this multiple.
_HALF, _HALF_FACTOR = 0.5, 4
# A descent that pushes an end of the front gets this multiple of the usual limit on trials.
_END_FACTOR = 3
# In a race, a descent is given up when a step gains less than this share of its ε-indicator.
_SLUGGISH = 0.1


@dataclass
class WavePlan:
    """The descents of a wave, whose ids count up from the first, and its limits.

    Attributes:
        starts: All of them. Those from `n_begun` on wait for their turn.
        steps_left: The trial points that the wave may still spend.
        most_trials: The limit on one descent's trials.
        exploring: Whether the ends need only be near the front, so that stragglers can go.
        pushing: (K,) Which push an end of the front, which nothing else would take further.
        corners: (K,) Before `aim`, the corner that each descent will seek, or -1.
        values: (K, rows) The values at their starts.
        epsilons: (K,) In a race, how far each was behind the front at the last look.
        verdicts: How many must converge or stall before any may be content with less.
        monotone: Whether no objective may rise.
        tail_trials: The limit on trials, once only the tail of an exploring wave is left.
    """

    starts: Starts
    steps_left: float
    most_trials: float = np.inf
    exploring: bool = False
    pushing: Array | None = None
    corners: Array | None = None
    values: Array | None = None
    epsilons: Array | None = None
    verdicts: int = 0
    monotone: bool = False
    tail_trials: float = np.inf
    n_begun: int = 0


class Wave:
    """A `WavePlan` in execution. Each descent waits only for its own trial."""

    def __init__(self, plan: WavePlan, settings: Settings, discrete: Array) -> None:
        self.plan, self.settings = plan, settings
        own = replace(settings, line_search="armijo") if plan.monotone else settings
        # The engine sees discrete variables as fixed at 0, and each descent holds its own values.
        self._held = np.where(discrete, np.rint(plan.starts.X), 0.0) if discrete.any() else None
        if self._held is not None:
            lower, upper = np.where(discrete, 0.0, [settings.lower, settings.upper])
            own, plan.starts.X = replace(own, lower=lower, upper=upper), plan.starts.X * ~discrete
        self.descent = Descent(own, warm_starts=not plan.monotone)
        # By the descents' places in the plan: which have a trial out.
        self._out = np.zeros(len(plan.starts), dtype=bool)

    @property
    def done(self) -> bool:
        """Whether every descent has ended."""
        return self.descent.done and self.plan.n_begun == len(self.plan.starts)

    def admit(self, width: int, budget: Budget) -> None:
        """Keep at most `width` descents running, and no more than the budget can pay a step for."""
        plan, descent = self.plan, self.descent
        affordable = min(budget.affordable, plan.steps_left) if budget.precise else 0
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

    def propose(self, count: int) -> Trials:
        """Return the trial points of up to `count` descents that have none out."""
        X, ids = self.descent.trials(), self.descent.ids
        rows = np.flatnonzero(~self._out[self._places(ids)])[:count]
        self._out[self._places(ids[rows])] = True
        trials = Trials.at(self._whole(X, ids), Origin.descent, ids, wants_jacobian=True)
        return trials if len(rows) == len(ids) else trials.take(rows)

    def aim(self, typical: Array, rng: np.random.Generator) -> None:
        """Say what free descents minimise, once the scales of the objectives are known."""
        plan = self.plan
        assert plan.values is not None and plan.corners is not None
        F = plan.values[:, : self.settings.n_obj]
        own = plan.starts.scalarization = scalarizations.first(F, plan.corners, typical, rng)
        variation = plan.starts.variation = np.tile(typical, (len(F), 1))
        for starts in self.descent.waiting:
            places = self._places(starts.ids)
            starts.scalarization, starts.variation = own.take(places), variation[places]

    def accepts(self, results: Trials) -> Array:
        """Return which results are accepted steps of descents that are still running."""
        accepted, running = np.zeros(len(results), dtype=bool), self._running(results)
        with self.descent.restricted(results.tag[running]):
            rows = rows_of(self.descent.ids, results.tag)
            accepted[rows] = self.descent.wanted(results.values[rows])
        return accepted

    def advance(self, results: Trials, jacobians: Jacobians, archive: Archive) -> None:
        """Move the descents of these results on, and stop those whose trial was given up."""
        descent, accepted, J = self.descent, jacobians.accepted, jacobians.jacobian
        descent.settings.precision = self.settings.precision
        own, slot = self._running(results), np.cumsum(accepted) - 1
        served = ~accepted | (slot < len(J))
        self._out[self._places(results.tag[own])] = False
        self.plan.steps_left -= own.sum()
        # The engine takes the last of the accepted points for those that got no Jacobian.
        for part in (own & served, own & ~served):
            if part.any():
                with descent.restricted(results.tag[part]):
                    rows = rows_of(descent.ids, results.tag)
                    slots = slot[rows][(accepted & served)[rows]]
                    index = slice(None) if np.array_equal(slots, np.arange(len(J))) else slots
                    descent.advance(
                        results.values[rows], accepted[rows], J[index], jacobians.error[index]
                    )
        if (given_up := results.state == State.discarded).any():
            descent.stop(results.tag[given_up])
        if not descent.done:
            live = descent.live()
            leaving = self._stragglers(live, archive.feasible) | self._losers(live, archive)
            if leaving.any():
                descent.stop(live.start[leaving])

    def outcome(self) -> Outcome:
        """Return the ends of all descents, in the order of the plan."""
        outcome = self.descent.outcome()
        outcome.points.X = self._whole(outcome.points.X, outcome.points.start)
        return outcome

    def report(self) -> Points:
        """Return where all descents that have begun stand."""
        points = self.descent.report()
        return replace(points, X=self._whole(points.X, points.start))

    def _whole(self, X: Array, ids: Array) -> Array:
        return X if self._held is None else X + self._held[self._places(ids)]

    def _places(self, ids: Array) -> Array:
        return ids - self.plan.starts.ids[0]

    def _running(self, results: Trials) -> Array:
        ids, valid = self.descent.ids, results.state != State.discarded
        return valid if np.array_equal(ids, results.tag) else valid & np.isin(results.tag, ids)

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
            pushing = plan.pushing[self._places(live.start)]
            leaving &= ~pushing | (trials >= _END_FACTOR * plan.most_trials)
        return leaving

    def _losers(self, live: Points, archive: Archive) -> Array:
        """Return the descents of a race that settle behind the front, all but the best."""
        epsilons = self.plan.epsilons
        if epsilons is None or not archive.feasible:
            return np.zeros(len(live), dtype=bool)
        rows, behind = self._places(live.start), archive.epsilon_behind(live.values)
        before, epsilons[rows] = epsilons[rows], behind
        slow = (
            (behind != before)
            & (np.abs(before - behind) < _SLUGGISH * behind)
            & (live.n_steps >= 2)
        )
        return slow & self.settings.usable(live.values) & (behind > epsilons.min())
