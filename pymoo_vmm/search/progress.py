"""Keeps the archive of a search up to date, and tells what has changed in it."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.front.archive import Archive, unjudged
from pymoo_vmm.front.normalisation import variation_of_sample
from pymoo_vmm.front.refinement import Refinement
from pymoo_vmm.front.selection import nearest, thin
from pymoo_vmm.front.subset import Change, change_since
from pymoo_vmm.search.diagnosis import Diagnosis, at_bottom
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.source import Goal

# The steps of descents wait for the end of their wave, unless they hold more numbers than this.
_MOST_WAITING = 2_000_000
# Improvements are measured against so many points of the front.
_BENCHMARK = 100
# While nothing is feasible, an improvement removes this share of the least violation.
_NEARER = 0.01
# An objective has no range on a front if that is below this share of its variation over the box.
_NO_RANGE = 1e-12
# An objective's variation counts up to this multiple of what its gradients near the front give.
_STEEPER = 1e3


@dataclass
class Progress:
    """The archive, and the earlier fronts that it is compared with.

    Attributes:
        refinement: The descents' anchor points, which are kept in the archive and set its scale.
        waiting: Evaluated points that the archive has not yet taken in.
        variation: (m,) How much each objective varies over the sample; 0 if that is unknown.
        references: (any, m) The objectives of a finished front, while it stands.
        benchmark: (any, m) Objectives of the front at the last improvement.
        gained: The gain of points that could not wait for `merge`.
    """

    settings: Settings
    goal: Goal
    refinement: Refinement
    archive: Archive
    waiting: list[Sample] = field(default_factory=list)
    variation: Array = field(init=False)
    references: Array | None = None
    benchmark: Array | None = None
    gained: float = 0.0

    def __post_init__(self) -> None:
        self.variation = np.zeros(self.settings.n_obj)

    def is_collapsed(self, placed_in_full: bool) -> bool:
        """Return whether a refined front lacks points or a range, though it is more than a point.

        That is how a front looks whose rest hides behind plateaus.
        """
        archive = self.archive
        if not archive.feasible or archive.frame.is_point:
            return False
        flat = np.ptp(archive.F, axis=0) < _NO_RANGE * self.variation
        lacking = 2 * archive.wanted.sum() < self.goal.count and placed_in_full
        return bool(lacking or (flat.any() and not flat.all()))

    def add(self, points: Sample) -> None:
        """Let points wait for the next `merge`, as far as memory allows and a front is known."""
        self.waiting.append(points)
        size = sum(part.X.size + part.values.size for part in self.waiting)
        if size > _MOST_WAITING or (
            not self.archive.feasible and self.refinement.typical is not None
        ):
            self.gained += self._merge([])

    def preview(self, parts: list[Points]) -> Archive:
        """Return the archive as it would be with the given points and the waiting ones."""
        if self.waiting:
            seen = Sample.join(self.waiting)
            parts = [*parts, unjudged(seen.X, seen.values)]
        return self.archive.merged(Points.join(parts), self.settings) if parts else self.archive

    def merge(self, ends: Points | None = None) -> float:
        """Take in the waiting points and the ends of descents, and return their gain."""
        gain, self.gained = self.gained + self._merge([] if ends is None else [ends]), 0.0
        return gain

    def _merge(self, parts: list[Points]) -> float:
        if (preference := self.archive.preference) is not None:
            preference = replace(preference, fixed=self.refinement.n_focusing > 0)
            self.archive = replace(self.archive, preference=preference)
        before, archive, ends = self.archive, self.preview(parts), self.refinement.ends
        spared = [
            np.zeros((0, self.settings.n_obj)) if self.references is None else self.references
        ]
        if ends is not None:
            spared.append(ends.points.values[:, : self.settings.n_obj])
        self.archive, self.waiting = archive.bounded(self.goal.count, np.vstack(spared)), []
        return archive.gain(before, self.settings)

    def calibrate(self, scattered: list[Array], anew: bool) -> None:
        """Measure how much each objective varies over some values, where that is not yet known."""
        F = np.vstack(scattered)[:, : self.settings.n_obj]
        F = F[finite_rows(F)]
        if len(F) > 1:
            known = (self.variation > 0) & (not anew)
            self.variation = np.where(known, self.variation, variation_of_sample(F))
            self.rescale()

    def rescale(self) -> None:
        """Give the archive the best known measure of each objective's variation."""
        linear, ends = self.refinement.typical, self.refinement.ends
        typical = np.where(self.variation > 0, self.variation, 1.0 if linear is None else linear)
        if ends is not None:
            # Bounds that stand for none, or are far too wide, say nothing of the front's scale.
            nearby = ends.variation * (1 if self.settings.loose else _STEEPER)
            typical = np.where(nearby > 0, np.minimum(typical, nearby), typical)
        if not np.array_equal(typical, self.archive.typical):
            self.archive = replace(self.archive, typical=typical).reframed(self.settings)

    def mark(self) -> None:
        """Measure improvements from the front as it is now."""
        if self.archive.feasible:
            F = self.archive.F
            self.benchmark = F[thin(F, max(_BENCHMARK, self.goal.count))]

    def follow(self, starts: Array, ends: Array) -> None:
        """Keep showing the points that descents have moved from the first values to the second."""
        if self.references is not None and len(starts):
            normalised, self.references = self.archive.frame.normalised, self.references.copy()
            rows = nearest(normalised(starts), normalised(self.references))
            self.references[rows] = ends[:, : self.settings.n_obj]

    def check_references(self) -> None:
        """Give up a finished front that the archive has surpassed."""
        if self.references is not None and self._since(self.references):
            self.references = None

    def _since(self, earlier: Array) -> Change:
        scores = self.goal.scores if earlier is self.references else None
        return change_since(earlier, self.archive, self.goal.count, scores)

    def change(self, gain: float, diagnosis: Diagnosis) -> Change:
        """Return what a batch of this gain has made of the front since the last improvement.

        If it has beaten converged points, `diagnosis` learns that there are local fronts.
        """
        if not self.archive.feasible:
            return Change(gain > _NEARER, False)
        if self.benchmark is None:
            self.mark()
            return Change(True, True)
        if not gain:
            return Change(False, False)
        earlier = self.benchmark if self.references is None else self.references
        change, refinement = self._since(earlier), self.refinement
        # The subproblems of a running wave refer to the anchor points by their rows.
        idle = refinement.aimed is None
        dominated = idle and bool(at_bottom(refinement.drop_local_ends(self.archive)).any())
        # Only a whole front that a refinement placed was believed to be the best.
        placed = refinement.result is not None and np.array_equal(earlier, refinement.result)
        stood = placed and self.references is not None and len(earlier) >= self.goal.count
        if change:
            self.references = None
        change.advanced |= dominated
        diagnosis.local_fronts |= dominated or (stood and self.references is None)
        if change:
            self.mark()
        return change
