"""Which points a run shows as its front."""

import numpy as np

from pymoo_vmm.arrays import Array, Table, join, take
from pymoo_vmm.descent.status import CONVERGED
from pymoo_vmm.front.archive import admissible
from pymoo_vmm.front.selection import non_dominated
from pymoo_vmm.hybrid.elite import TOLERANCE, Elite, shortfall, unconfirmed
from pymoo_vmm.hybrid.spacing import even_choice, gaps
from pymoo_vmm.hybrid.subproblems import Subproblems, score_table

# A placed front falls when this share of it is dominated by this much.
_FALLEN, _CLEARLY = 0.1, 1e-3


class Showcase:
    """Shows the front that descents have `placed` while it stands, and else a choice of the elite.

    With `directed`, row i is the best point for direction i; otherwise points are evenly spaced.
    """

    def __init__(self, elite: Elite, population: Subproblems, count: int, directed: bool) -> None:
        self.elite, self.population, self.count, self.directed = elite, population, count, directed
        self.placed: Table | None = None

    def stands(self) -> bool:
        """Return whether the elite neither beats the placed front nor reaches beyond it."""
        if self.placed is None:
            return False
        placed, best = (self.elite.normalised(t["V"]) for t in (self.placed, self.elite.table))
        if np.mean(shortfall(best, placed).min(axis=0) < -_CLEARLY) > _FALLEN:
            return False
        reach = np.quantile(gaps(placed), 0.9) + _CLEARLY if self.count > 1 else np.inf
        return self.directed or bool(shortfall(placed, best).min(axis=0).max() <= reach)

    def front(self) -> Table:
        """Return the points to show."""
        elite = self.elite
        if not elite.feasible:
            return elite.table
        if self.placed is not None and self.stands():
            return self._renewed(self.placed)
        if self.directed:
            return self._by_direction()
        return self.sample(self.count)

    def sample(self, count: int) -> Table:
        """Return at most `count` evenly spaced points of the elite."""
        table = self.elite.table
        P = self.elite.normalised(table["V"])
        return take(table, even_choice(P, count, table["status"] == CONVERGED))

    def _renewed(self, placed: Table) -> Table:
        """Replace each placed point that is dominated by the nearest point that dominates it."""
        table = self.elite.table
        own, best = self.elite.normalised(placed["V"]), self.elite.normalised(table["V"])
        lead = shortfall(own, best)
        beats = (shortfall(best, own).T <= 0) & (lead > 0)
        beats &= (shortfall(best, own).T < -TOLERANCE) | (placed["status"] != CONVERGED)[:, None]
        nearest: Array = np.where(beats, lead, np.inf).argmin(axis=1)
        rows = np.where(beats.any(axis=1), len(own) + nearest, np.arange(len(own)))
        return take(join([placed, table]), rows)

    def _by_direction(self) -> Table:
        population, elite = self.population, self.elite
        table = join([elite.table, admissible(unconfirmed(**population.table), elite.rules)])
        table = take(table, non_dominated(table["V"][:, : elite.rules.n_obj]))
        P, weights = elite.normalised(table["V"]), population.weights[: self.count]
        return take(table, score_table(population.decomposition, P, weights).argmin(axis=0))
