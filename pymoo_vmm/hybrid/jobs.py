"""A batch of descents with a purpose and an allowance."""

import dataclasses
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array, Table
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.starts import Descent
from pymoo_vmm.front import aims
from pymoo_vmm.front.spreading import Spreading

SEED, HOP, SPREAD, POLISH = "seed", "hop", "spread", "polish"


class Job:
    """Descents from random points (`SEED`) or offspring (`HOP`), across the front (`SPREAD`),
    or from the points on show (`POLISH`).

    `book` holds the kind, the `steps` and `rounds` still allowed, and the `gain` and `cost` so far.
    """

    def __init__(
        self, rules: Settings, book: dict[str, Any], starts: Table | None, rng: np.random.Generator
    ) -> None:
        self.book, self.kind = book, book["kind"]
        self.search: Descent | Spreading
        if self.kind == SPREAD:
            self.search = Spreading(rules, starts and starts["X"], book["count"], None, rng)
        elif self.kind == POLISH:
            self.search = Descent(dataclasses.replace(rules, line_search="armijo"), starts)
        else:
            self.search = Descent(rules, starts)

    @property
    def over(self) -> bool:
        """Whether the descents have ended, or have used up their allowance."""
        return self.search.done or min(self.book["steps"], self.book["rounds"]) <= 0

    def advance(self, values: Array, accepted: Array, J: Array, error: Array) -> None:
        """End a round."""
        self.search.advance(values, accepted, J, error)
        self.book["steps"] -= len(values)
        self.book["rounds"] -= 1
        if self.kind in (SEED, HOP) and self.search.n_live <= self.book["count"] // 5:
            # A round takes as long for one straggler as for all.
            self.book["rounds"] = min(self.book["rounds"], 4)


def downhill(X: Array, extent: Array, rng: np.random.Generator) -> Table:
    """Return starts that lower all objectives at random rates, and pass weakly optimal points."""
    count, m = len(X), len(extent)
    rates = 0.5 + rng.dirichlet(np.ones(m), size=count)
    return {"X": X, "mix": aims.augmented(m, aims.FIRST_SHARE) / rates[:, :, None] / extent}
