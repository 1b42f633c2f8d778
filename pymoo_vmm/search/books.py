"""Keeps the archive of a search, and tells what has changed in it."""

from dataclasses import dataclass, replace

import numpy as np

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.front.archive import Archive, unjudged
from pymoo_vmm.front.normalisation import variation_of_sample
from pymoo_vmm.front.selection import thin
from pymoo_vmm.front.subset import Change, Scores, change_since
from pymoo_vmm.search.evidence import at_bottom
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.state import SearchState
from pymoo_vmm.surrogate import Surrogate

# Evaluated points wait for the end of their wave, unless they hold more numbers than this.
_INBOX = 2_000_000
# News are measured against so many points of the front.
_BENCHMARK = 100
# While nothing is feasible, news is a batch that removes this share of the least violation.
_NEARER = 0.01
# An objective has no range on a front if that is below this share of its variation over the box.
_NO_RANGE = 1e-12
# An objective's variation counts up to this multiple of what its slopes near the front would give.
_STEEPER = 1e3


@dataclass
class Books:
    """The archive's side of a `SearchState`, for a front of `count` points, or for `scores`.

    The `surrogate` is told of every point that the archive is.
    """

    now: SearchState
    settings: Settings
    count: int
    scores: Scores | None = None
    surrogate: Surrogate | None = None

    @property
    def is_crowded(self) -> bool:
        """Whether the waiting points take too much memory."""
        return sum(part.X.size + part.values.size for part in self.now.inbox) > _INBOX

    @property
    def is_collapsed(self) -> bool:
        """Whether the front lacks points or a range, though it is more than one point.

        That is how a front looks whose rest hides behind plateaus.
        """
        archive = self.now.archive
        if not archive.feasible or archive.frame.is_point or not self.now.schedule.n_covers:
            return False
        flat = np.ptp(archive.F, axis=0) < _NO_RANGE * self.now.variation
        lacking = 2 * archive.proper.sum() < self.count and not self.now.schedule.cover_short
        return bool(lacking or (flat.any() and not flat.all()))

    def inequalities(self, values: Array) -> Array:
        """Return G."""
        return values[:, self.settings.n_obj : self.settings.n_obj + self.settings.n_ieq]

    def preview(self, ends: Points | None) -> Archive:
        """Return the archive as it would be with the waiting points and the given ones."""
        parts = [] if ends is None else [ends]
        if self.now.inbox:
            seen = Sample.join(self.now.inbox)
            parts.append(unjudged(seen.X, seen.values))
        archive = self.now.archive
        return archive.merged(Points.join(parts), self.settings) if parts else archive

    def flush(self, ends: Points | None = None) -> float:
        """Take the waiting points and the given ones into the archive, and return their gain."""
        now, before = self.now, self.now.archive
        archive = self.preview(ends)
        if self.surrogate is not None and now.inbox:
            seen = Sample.join(now.inbox)
            self.surrogate.observe(seen.X, seen.values)
        for part in now.inbox if self.settings.n_ieq else ():
            now.equalities.see(self.inequalities(part.values))
        spared = [archive.thinned[:0]] + ([] if now.references is None else [now.references])
        if now.cover.ends is not None:
            spared.append(now.cover.ends.points.values[:, : self.settings.n_obj])
        now.archive, now.inbox = archive.bounded(self.count, np.vstack(spared)), []
        return archive.gain(before, self.settings)

    def epsilon_behind(self, values: Array) -> Array:
        """Return how far each row of values is behind the front; 0 if either is missing."""
        lag, usable = np.zeros(len(values)), self.settings.usable(values)
        if self.now.archive.feasible and usable.any():
            lag[usable] = self.now.archive.epsilon_behind(values[usable])
        return lag

    def calibrate(self, scattered: Sample) -> None:
        """Measure how much each objective varies, where that is not yet known."""
        F, now = scattered.values[:, : self.settings.n_obj], self.now
        F = F[finite_rows(F)]
        if len(F) > 1:
            known = (now.variation > 0) & (now.schedule.exploration > 0)
            now.variation = np.where(known, now.variation, variation_of_sample(F))
            self.rescale()

    def rescale(self) -> None:
        """Give the archive the best known measure of each objective's variation."""
        now, cover = self.now, self.now.cover
        slopes = 1.0 if cover.typical is None else cover.typical
        typical = np.where(now.variation > 0, now.variation, slopes)
        if cover.ends is not None:
            # Bounds that stand for none, or are far too wide, say nothing of the front's scale.
            nearby = cover.ends.nearby.max(axis=0) * (1 if self.settings.loose else _STEEPER)
            typical = np.where(nearby > 0, np.minimum(typical, nearby), typical)
        if not np.array_equal(typical, now.archive.typical):
            now.archive = replace(now.archive, typical=typical).reframed(self.settings)

    def mark(self) -> None:
        """Measure news from the front as it is now."""
        if self.now.archive.feasible:
            F = self.now.archive.F
            self.now.benchmark = F[thin(F, max(_BENCHMARK, self.count))]

    def check_references(self) -> None:
        """Give up a finished front that the archive has surpassed."""
        if self.now.references is not None and self._since(self.now.references):
            self.now.references = None

    def _since(self, earlier: Array) -> Change:
        scores = self.scores if earlier is self.now.references else None
        return change_since(earlier, self.now.archive, self.count, scores)

    def change(self, gain: float) -> Change:
        """Return what has happened to the front since the last news, after a batch of this gain."""
        now = self.now
        if not now.archive.feasible:
            return Change(gain > _NEARER, False)
        if now.benchmark is None:
            self.mark()
            return Change(True, True)
        if not gain:
            return Change(False, False)
        earlier = now.benchmark if now.references is None else now.references
        change = self._since(earlier)
        toppled = bool(at_bottom(now.cover.drop_local_ends(now.archive)).any())
        # Only a whole front that a cover placed was believed to be the best.
        placed = now.cover.result is not None and np.array_equal(earlier, now.cover.result)
        stood = placed and now.references is not None and len(earlier) >= self.count
        if change:
            now.references = None
        change.advanced |= toppled
        now.evidence.local_fronts |= toppled or (stood and now.references is None)
        if change:
            self.mark()
        return change
