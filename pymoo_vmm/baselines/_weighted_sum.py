"""The weighted sum: each start minimises one fixed combination of the objectives."""

from typing import Any

import numpy as np

from pymoo_vmm.adapter import validation
from pymoo_vmm.adapter.options import Options
from pymoo_vmm.arrays import Array
from pymoo_vmm.baselines._base import Baseline
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Scalarization, Starts
from pymoo_vmm.front.selection import fill

# With three objectives or more, weights are picked from this many candidates for each.
_CANDIDATES = 20


class WeightedSum(Baseline):
    """Minimises one weighted sum of the objectives from each start, by BFGS.

    The sums are in the problem's own units. Their minima leave out any non-convex part of a front.
    Bounds, constraints and the test for `converged` are those of `VMM(spread=False)`.

    Args:
        pop_size: The number of sums. `weights`, or an `x0` of several rows, sets it to its length.
        weights: One row for each sum, in place of weights spread evenly over the simplex.
        **options: Those of `QNM`, and `metric` as for `VMM`. A single point `x0` starts every sum.
    """

    __module__ = "pymoo_vmm.baselines"
    _FIXED = Baseline._FIXED | {"line_search": "aggregated"}
    _OWN = ("metric", "weights")

    def __init__(self, pop_size: int = 100, *, weights: Any = None, **options: Any) -> None:
        self.weights = weights
        super().__init__(pop_size, **options)

    def _read_options(self) -> Options:
        if self.weights is not None:
            self.weights = validation.read_directions(self.weights, name="weights")
            self.pop_size = len(self.weights)
        wanted = self.pop_size
        super()._read_options()
        if self.x0 is not None and len(self.x0) == 1:
            self.x0, self.pop_size = np.repeat(self.x0, wanted, axis=0), wanted
        if self.weights is not None and self.pop_size != wanted:
            raise ValueError(
                f"x0 has {self.pop_size} rows and weights has {wanted}. "
                "Give one start for each row of weights, or a single start for all."
            )
        return super()._read_options()

    def _equip(self) -> tuple[Settings, Oracle]:
        rules, oracle = super()._equip()
        if self.weights is not None and self.weights.shape[1] != rules.n_obj:
            raise ValueError(
                f"weights has {self.weights.shape[1]} columns, but the problem has "
                f"n_obj={rules.n_obj}. Give one weight for each objective."
            )
        return rules, oracle

    def _starts(self, X: Array) -> Starts:
        m = self._settings.n_obj
        weights = _even_weights(len(X), m) if self.weights is None else self.weights
        weights = weights / weights.sum(axis=1, keepdims=True)
        rows = np.repeat(weights[:, None, :], m, axis=1)
        sums = Scalarization(rows, np.zeros(weights.shape), np.full(len(X), np.inf))
        return Starts(X, np.arange(len(X)), sums)


def _even_weights(count: int, m: int) -> Array:
    """Return weights that cover the simplex, corners included; a single one is its centre."""
    if count == 1 or m == 1:
        return np.ones((count, m))
    if m == 2:
        return np.linspace([1.0, 0.0], [0.0, 1.0], count)
    # The weights are a property of the method, so they do not follow the run's seed.
    inside = np.random.default_rng(0).dirichlet(np.ones(m), _CANDIDATES * count)
    candidates = np.vstack([np.eye(m), inside])
    return candidates[fill(candidates, np.arange(m), count)]
