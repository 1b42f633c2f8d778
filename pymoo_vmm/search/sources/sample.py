"""The first sample: the user's points, and those of the sampling."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.selection import farthest
from pymoo_vmm.search.source import View
from pymoo_vmm.trials.trials import Origin, Trials


@dataclass
class SampleSource:
    """Hands out its queue, and after that fresh points of the sampling.

    Attributes:
        queue: (any, n) The points that have not been proposed.
        n_given: How many of them, the first ones, are the user's.
        size: The scattered points that have their values.
        complete: Whether the queue has been topped up to the sample's final size.
    """

    queue: Array
    n_given: int
    size: int = 0
    complete: bool = False

    def top_up(self, size: int, view: View) -> None:
        """Complete the sample, once it is known how large it should be."""
        self.complete, missing = True, size - self.size - len(view.pending)
        if view.goal.draw is not None and missing > 0 and view.settings.n_free:
            self.queue = view.goal.draw(missing)

    def propose(self, count: int, view: View) -> Trials:
        """Return the next points of the queue."""
        if not len(self.queue) and view.goal.draw is not None:
            self.queue = view.goal.draw(count)
        X, self.queue = self.queue[:count], self.queue[count:]
        self.n_given = max(self.n_given - count, 0)
        return Trials.at(X, Origin.sample)

    def observe(self, results: Trials, view: View) -> None:
        """Count the scattered points. Earlier ones stand in for the drawn ones nearest to them."""
        self.size += int(results.scattered.sum())
        given, drawn = np.split(self.queue, [self.n_given])
        if len(drawn) and (earlier := results.origin == Origin.user).any():
            known, width = results.X[earlier], view.settings.width
            rows = farthest(drawn / width, len(drawn) - len(known), known / width)
            self.queue = np.vstack([given, drawn[rows]])
