"""The points that a search shows."""

from dataclasses import replace

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import INFEASIBLE, LIVE, NON_FINITE, STALLED
from pymoo_vmm.front import subset
from pymoo_vmm.front.archive import Archive, unjudged
from pymoo_vmm.front.selection import extremes
from pymoo_vmm.search.diagnosis import Diagnosis
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.progress import Progress
from pymoo_vmm.search.sources.descents import DescentSource

# An end that reaches farther by this share of the range is worth more than a converged one.
_FARTHER = 1e-3


def chosen(archive: Archive, progress: Progress, diagnosis: Diagnosis) -> Points:
    """Return the points of an archive that stand for it."""
    if not archive.feasible:
        return archive.points.view()
    goal = progress.goal
    rows = subset.select(archive, goal.count, progress.references, goal.scores)
    if diagnosis.binary_constraints and goal.scores is None and len(rows) > len(archive.typical):
        # Descents stop short of such a constraint, and evolution finds its edge: that end is shown.
        P, proper = archive.frame.normalised(archive.points.values), np.flatnonzero(archive.wanted)
        for axis, end in enumerate(proper[extremes(P[proper])]):
            if P[rows, axis].min() > P[end, axis] + _FARTHER:
                rows[P[rows, axis].argmin()] = end
    return archive.points.take(rows)


def points(
    archive: Archive, progress: Progress, descents: DescentSource, failed: Sample, done: bool
) -> Points:
    """Return the points to show of an archive, or else the failed ones. It changes nothing."""
    if not len(archive.points):
        return replace(unjudged(failed.X, failed.values), status=np.full(len(failed), NON_FINITE))
    shown = chosen(archive, progress, descents.diagnosis)
    if done:
        verdict = STALLED if archive.feasible else INFEASIBLE
        shown.status = np.where(shown.status == LIVE, verdict, shown.status)
    if descents.runaways is None or progress.goal.scores is not None:
        return shown
    # The user must learn that the front has no end.
    if descents.refinement.ends is None and progress.settings.unbounded:
        return descents.runaways
    return Points.join([shown, descents.runaways])


def recorded(known: Points, typical: Array | None, progress: Progress) -> Archive:
    """Return the archive of some stored points."""
    archive = Archive.empty(progress.settings, progress.goal.preference)
    archive = archive if typical is None else replace(archive, typical=typical)
    return archive.merged(known, progress.settings)
