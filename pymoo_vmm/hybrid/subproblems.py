"""MOEA/D's population on arrays: one point for each direction, and who may replace it."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.descent.settings import Settings

# Few directions are repeated, since a smaller population cannot search.
FEWEST = 20
# One point takes at most this many places, so that a local front does not take over at once.
_MOST_PLACES = 10
# Under a weight of zero, a weakly optimal point would keep its place for ever.
# This one is so small that evolution can beat such a point by the standards of the elite.
_LEAST_WEIGHT = 1e-6


def score_table(decomposition: Any, P: Array, directions: Array) -> Array:
    """Return the score of each point (rows) for each direction; the ideal point is the origin."""
    return decomposition.do(P, weights=directions, _type="many_to_many")


class Subproblems:
    """The directions, their neighbourhoods, and the point (`X`, `V`) that serves each."""

    def __init__(
        self, rules: Settings, directions: Array, decomposition: Any, n_neighbors: int
    ) -> None:
        self.rules, self.decomposition = rules, decomposition
        directions = np.tile(directions, (-(-FEWEST // len(directions)), 1))
        self.weights = np.maximum(directions, _LEAST_WEIGHT * directions.max(axis=1, keepdims=True))
        distance = cdist(directions, directions) - np.eye(len(directions))
        self.neighbours = np.argsort(distance, axis=1, kind="stable")[:, :n_neighbors]
        self.table: Table = {}

    def __len__(self) -> int:
        return len(self.weights)

    def settle(self, X: Array, V: Array, frame: Table) -> None:
        """Make the first population, of points in any number."""
        rows = np.arange(len(self)) % len(X)
        self.table = {"X": X[rows], "V": V[rows]}
        if len(X) > len(self):
            self.offer(X[len(self) :], V[len(self) :], None, frame)

    def _standing(self, V: Array, places: Array, frame: Table) -> tuple[Array, Array]:
        """Return the violation of each row of values, and its score in each of its places."""
        finite = np.all(np.isfinite(V), axis=1)
        P = (V[:, : self.rules.n_obj] - frame["ideal"]) / frame["extent"]
        P = np.repeat(np.where(finite[:, None], P, 0.0), places.shape[1], axis=0)
        scores = self.decomposition.do(P, weights=self.weights[places.ravel()], _type="one_to_one")
        violation = np.where(finite, self.rules.violation(V), np.inf)
        return violation[:, None], scores.reshape(places.shape)

    def offer(self, X: Array, V: Array, places: Array | None, frame: Table) -> None:
        """Let each point take those of its places where it is less infeasible, or scores better.

        Without `places`, it competes everywhere.
        """
        if places is None:
            places = np.tile(np.arange(len(self)), (len(X), 1))
        own = np.arange(len(self))[:, None]
        held_violation, held = (a[places, 0] for a in self._standing(self.table["V"], own, frame))
        violation, score = self._standing(V, places, frame)
        wins = (violation < held_violation) | ((violation == held_violation) & (score < held))
        wins &= np.isfinite(violation)
        best = np.argsort(np.where(wins, score - held, np.inf), axis=1)[:, :_MOST_PLACES]
        point, column = np.repeat(np.arange(len(X)), best.shape[1]), best.ravel()
        point, column = point[wins[point, column]], column[wins[point, column]]
        order = np.lexsort((score[point, column], violation[point, 0]))
        taken, first = np.unique(places[point, column][order], return_index=True)
        winner = point[order][first]
        self.table["X"][taken], self.table["V"][taken] = X[winner], V[winner]
