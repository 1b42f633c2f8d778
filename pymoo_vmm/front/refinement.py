"""Refines a front with waves of scalarised descents: they explore it, then place the points."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Outcome, Scalarization, Starts
from pymoo_vmm.descent.status import CONVERGED, LIVE, STALLED
from pymoo_vmm.front import scalarizations
from pymoo_vmm.front.anchors import Anchors, Ends, finished, pruned
from pymoo_vmm.front.archive import Archive, admissible
from pymoo_vmm.front.curve import Curve
from pymoo_vmm.front.preference import NO_RANGE, Preference
from pymoo_vmm.front.rays import Placed, Placing
from pymoo_vmm.front.scalarizations import END, SCOUT, SHARE, Blends, FailedTargets, Subproblems
from pymoo_vmm.front.selection import neighbours
from pymoo_vmm.front.surface import Surface

# An end whose ε-indicator is this share of the ranges behind the archive lies on a local front.
LOCAL_EPSILON = 5e-3
_MOST_EXPLORING_WAVES, _MOST_PLACING_WAVES, _MOST_CORNER_WAVES = 10, 4, 5
# Exploring ends after so many trial points for each point wanted, or if that is more, so many
# times the trials of a descent from a random start. A small front is explored like one of 50.
_EXPLORING_TRIALS, _EXPLORING_DESCENTS, _FEWEST_POINTS = 30, 3, 50
# Exploring a surface ends when fewer than this share of a wave's points open new ground.
# Once the ends number the third share of the points wanted, placing fills in the second share.
_NOVEL, _NOVEL_IF_DENSE, _DENSE = 0.05, 0.2, 0.8
# Failed targets and fixed ranges are forgotten when the front loses this share of its ends.
_SURPASSED = 0.3


@dataclass
class Aimed(Batch):
    """The subproblems that are being solved."""

    parent: Array  # (K,) as in `Subproblems`
    kind: Array  # (K,)
    corner: Array  # (K,)
    scalarization: Scalarization  # in the units of F


@dataclass
class Refinement:
    """What descents have learnt of the front's shape, and how far its refinement has got.

    Attributes:
        failed: The reference points that were not reached.
        typical: (m,) How much each objective would vary over the box if it were linear.
        ends: The anchor points; None while there are none.
        aimed: The wave that is running.
        count: The points to place.
        fine: Whether those of a surface are placed with more care; see `Surface`.
        trials_left: What exploring may still spend.
        centres: (count, m) Where the points of a surface belong, in the units of F.
        result: (count, m) The objectives of the points chosen when the last refinement ended.
        preference: The archive's, after the last wave.
        n_focusing: 1 after the wave to its best compromises, and 2 after that to its corners.
    """

    failed: FailedTargets
    typical: Array | None = None
    ends: Ends | None = None
    aimed: Aimed | None = None
    count: int = 0
    fine: bool = False
    trials_left: float = 0.0
    exploring: bool = True
    n_exploring: int = 0
    n_placing: int = 0
    n_focusing: int = 0
    centres: Array | None = None
    result: Array | None = None
    preference: Preference | None = None

    @classmethod
    def empty(cls, n_obj: int) -> Self:
        """Return the state before any descent."""
        return cls(FailedTargets(np.zeros((0, n_obj)), np.zeros(0, dtype=int)))

    def begin(self, count: int, trials_per_descent: float, fine: bool) -> None:
        """Refine the front anew, from the ends that are known."""
        self.count, self.exploring, self.centres, self.result = count, True, None, None
        self.n_exploring, self.n_placing, self.n_focusing, self.fine = 0, 0, 0, fine
        each = max(_EXPLORING_TRIALS, _EXPLORING_DESCENTS * trials_per_descent)
        self.trials_left = each * max(count, _FEWEST_POINTS)

    def drop_local_ends(self, archive: Archive) -> Array:
        """Forget the ends that the archive has left behind, and return their θ."""
        if self.ends is None:
            return np.zeros(0)
        behind = archive.epsilon_behind(self.ends.points.values) > LOCAL_EPSILON
        theta = self.ends.points.theta[behind]
        if behind.mean() > _SURPASSED:
            self.failed, self.n_focusing = self.failed.take(np.zeros(0, dtype=int)), 0
        self.ends = None if behind.all() else self.ends.take(~behind)
        return theta

    def is_dominated(self, archive: Archive) -> bool:
        """Return whether the archive has left most of the converged ends behind."""
        if self.ends is None:
            return False
        points = self.ends.points
        behind = archive.epsilon_behind(points.values[points.status == CONVERGED]) > LOCAL_EPSILON
        return bool(2 * behind.sum() > len(behind))

    def absorb(self, outcome: Outcome, archive: Archive, settings: Settings) -> None:
        """Take in a finished wave, which the archive has seen, and note the targets it missed."""
        points, aimed, before, m = outcome.points.view(), self.aimed, self.ends, settings.n_obj
        settled = np.zeros((len(points), len(scalarizations.corner_weights(m))), dtype=bool)
        self.aimed, self.preference, warm = None, archive.preference, outcome.warm
        if aimed is not None and before is not None:
            pushed = aimed.kind == END
            settled[pushed, aimed.corner[pushed]] = True
            before.settled[aimed.parent[pushed], aimed.corner[pushed]] = True
            guide = (aimed.kind == SCOUT) & (points.status <= STALLED)
            points.status = np.where(guide, LIVE, points.status)
            if self.n_focusing > 1 and pushed.all():
                # Steps along the front spoil a metric, so these hand on the one that they got.
                parents = before.take(aimed.parent)
                sizes = [p.weights[:, :m] @ archive.scale for p in (parents.points, points)]
                warm = replace(parents.warm, scale=parents.warm.scale * sizes[0] / sizes[1])
        rows = np.flatnonzero(admissible(points, settings))
        rows = rows[archive.epsilon_behind(points.values[rows]) <= LOCAL_EPSILON]
        found = Ends(points, warm, outcome.nearby, settled).take(rows)
        if len(found):
            ends = found if before is None else Ends.join([before, found])
            self.ends = pruned(ends, self._typical, settings)
        if aimed is not None and self.ends is not None and self.n_focusing > 1:
            inside = archive.excess(self.ends.points.values) == 0
            self.ends.settled[:] = True
            self.ends = self.ends.take(inside) if inside.any() else None
        if aimed is None or before is None or self.ends is None:
            return
        if not self.exploring:
            self.ends = self.ends.take(finished(self.ends))
        self.trials_left -= int(points.n_trials.sum())
        aim, kept = aimed.scalarization, np.isin(points.start, self.ends.points.start)
        offset = dot(aim.weights, (points.values[:, :m] - aim.reference)[:, None, :])
        arrived = np.ptp(offset, axis=1) <= 2 * aim.zone
        missed = (aimed.kind < END) & (aim.zone < np.inf) & ~(arrived & kept)
        failed = FailedTargets(aim.reference, aimed.kind).take(missed)
        self.failed = FailedTargets.join([self.failed, failed])
        if m > 2 and self.exploring and self.n_exploring > 1 and self.preference is None:
            anchors = Anchors(self.ends, self._typical, settings)
            old, new = map(anchors.frame.normalised, (before.points.values, points.values[kept]))
            surface = Surface(anchors, self.failed, self.count)
            novel = (neighbours(new, old, 1)[0] > surface.spacing).sum()
            share = _NOVEL_IF_DENSE if len(self.ends) >= _DENSE * surface.size else _NOVEL
            self.exploring = bool(novel > share * max(self.count, len(kept)))

    def next_wave(
        self, placing: Placing | None, first_id: int, settings: Settings, rng: np.random.Generator
    ) -> tuple[Starts, Array] | None:
        """Return the next starts and which of them push an end; or set `result` and return None."""
        if self.ends is None:
            return None
        plan, m = None, settings.n_obj
        # A target that is missed while placing proves no gap until its edges have been probed.
        if m == 2 and placing is None and self.n_placing < _MOST_PLACING_WAVES:
            self.exploring = True
        allowed = self.n_exploring < _MOST_EXPLORING_WAVES and self.trials_left > 0
        anchors = Anchors(self.ends, self._typical, settings)
        if m > 1 and self.preference is not None and self.n_focusing < 2:
            plan = self._focus(anchors, self.preference)
        elif m > 1 and self.exploring and allowed and (m == 2 or self.preference is None):
            plan = self._shape(anchors).explore(rng)
        self.n_exploring += plan is not None
        if plan is None:
            self.exploring = False
            if self.n_placing and not anchors.finished.all():
                self.ends = self.ends.take(anchors.finished)
                anchors = Anchors(self.ends, self._typical, settings)
            chosen, plan = self._place(anchors, placing, rng)
            if plan is None and not self.n_placing:
                unfinished = np.unique(chosen[anchors.points.status[chosen] == LIVE])
                blends = Blends.at(unfinished, anchors.P[unfinished])
                onward = Subproblems.of(blends, scalarizations.augmented(m, SHARE), np.inf)
                plan = Subproblems.merged([onward])
            self.n_placing += 1
            if plan is None or self.n_placing > _MOST_PLACING_WAVES:
                self.result = anchors.points.values[chosen, :m]
                return None
        starts = scalarizations.starts_for(plan, anchors, first_id + np.arange(len(plan)))
        assert starts.scalarization is not None
        self.aimed = Aimed(plan.parent, plan.kind, plan.corner, starts.scalarization)
        return starts, plan.kind >= END

    def _focus(self, anchors: Anchors, preference: Preference) -> Subproblems:
        """Return descents to the front's corners if one is missing, and then to the region."""
        plan = Subproblems.merged(self._shape(anchors).corners(insist=self.n_exploring > 0))
        if plan and not self.n_focusing and self.n_exploring < _MOST_CORNER_WAVES:
            ranges = np.ptp(anchors.P, axis=0) * anchors.frame.extent
            # A front that reaches some axes of objective space is likely to reach the others.
            partial = 0 < (plan.kind == SCOUT).sum() < len(ranges)
            if self.n_exploring or partial or (ranges < NO_RANGE * anchors.typical).any():
                return plan
        self.n_focusing += 1
        return preference.subproblems(anchors, corners=self.n_focusing > 1)

    @property
    def _typical(self) -> Array:
        assert self.typical is not None, "The first Jacobians set it."
        return self.typical

    def _shape(self, anchors: Anchors) -> Curve | Surface:
        if anchors.settings.n_obj == 2:
            return Curve(anchors, self.failed, self.count)
        return Surface(anchors, self.failed, self.count, self.fine)

    def _place(self, anchors: Anchors, placing: Placing | None, rng: np.random.Generator) -> Placed:
        if anchors.frame.is_point:
            best = anchors.P.sum(axis=1).argmin()
            return np.full(1 if placing is None else len(placing(anchors, 0)[0]), best), None
        if placing is not None:
            return placing(anchors, self.n_placing)
        shape = self._shape(anchors)
        if isinstance(shape, Curve):
            return shape.place()
        whole = self.preference is None
        if self.centres is not None and (whole or len(anchors.P) >= self.count):
            return shape.choose(anchors.frame.normalised(self.centres)), None
        # The points of a region lie so close together that their exact places are not worth steps.
        centres, plan = shape.place(rng, loosely=not whole)
        if not shape.too_coarse or self.n_placing or not whole:
            self.centres = anchors.frame.raw(centres)
        return shape.choose(centres), plan
