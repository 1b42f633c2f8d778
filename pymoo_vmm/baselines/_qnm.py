"""Povalej's quasi-Newton method: one BFGS matrix for each objective."""

from typing import Any, Self

import numpy as np

from pymoo_vmm.arrays import Array, Table, dot
from pymoo_vmm.baselines._base import MatrixBaseline
from pymoo_vmm.baselines._steps import MatrixSteps, identities
from pymoo_vmm.baselines._subproblem import solve
from pymoo_vmm.descent import units
from pymoo_vmm.descent.printed import PrintedSteps
from pymoo_vmm.descent.starts import Descent

# Powell's damping: a step that shows no curvature leaves this share of the old one.
_DAMPING = 0.2


def _bfgs(B: Array, s: Array, Y: Array, damped: bool) -> Array:
    """Return the matrices after a step s that changed the gradients by Y; skip where sᵀy ≤ 0."""
    s = s[:, None, :]
    Bs = dot(B, s[:, :, None, :])
    sBs = dot(s, Bs)
    if damped:
        sy = dot(s, Y)
        share = np.where(sy < _DAMPING * sBs, (1 - _DAMPING) * sBs / (sBs - sy), 1.0)[..., None]
        Y = share * Y + (1 - share) * Bs
    gained, lost = Y / np.sqrt(dot(s, Y))[..., None], Bs / np.sqrt(sBs)[..., None]
    pair = np.stack([gained, lost], axis=2)
    pair[~np.isfinite(pair).all(axis=(2, 3))] = 0.0
    updated = (pair.mT * [1.0, -1.0]) @ pair
    updated += B
    return updated


class _PrintedSteps(PrintedSteps):
    def begin(self, t: Table, J: Array, error: Array) -> None:
        t.update(B=identities(*J.shape), w=np.full(J.shape[:2], 1 / J.shape[1]))
        super().begin(t, J, error)

    def accepts(self, t: Table, values: Array) -> Array:
        return super().accepts(t | {"rate": t["theta"][:, None]}, values)

    def _learn(self, t: Table, s: Array, Y: Array) -> None:
        t["B"] = _bfgs(t["B"], s, Y, damped=False)

    def _solve(self, t: Table) -> Table:
        far = np.full(t["X"].shape, np.inf)
        return solve({"A": t["J"], "B": t["B"], "w": t["w"], "low": -far, "high": far})


class _GuardedSteps(MatrixSteps):
    def move(self, t: Table, values: Array, J: Array, error: Array) -> None:
        rules, X = self.rules, t["trial"]
        unit = units.of(t, rules)
        s = (X - t["X"]) / unit
        Y = self._in_units(t, J.copy()) - t["J"]
        # A variable that stays on its bound tells nothing about the curvature of the others.
        Y *= ((s != 0) | ((rules.lower < X) & (rules.upper > X)))[:, None, :]
        # The first curvature that an objective shows sets the size of its whole matrix.
        size = dot(Y, s[:, None, :]) / dot(s, s)[:, None]
        first = t["unlearned"] & (size > 0) & (size < np.inf)
        B = np.where(first[..., None, None], size[..., None, None] * np.eye(X.shape[1]), t["B"])
        t.update(B=_bfgs(B, s, Y, damped=True), unlearned=np.zeros_like(first))
        super().move(t, values, J, error)


class _QuasiNewtonDescent(Descent):
    def _steps(self) -> Any:
        return (_PrintedSteps if self.rules.as_printed else _GuardedSteps)(self.rules)


class QNM(MatrixBaseline):
    """The quasi-Newton method of Povalej (2014), from independent starts.

    A direction minimises the largest of the objectives' quadratic models, each with its own BFGS
    matrix, and no objective ever rises. Bounds, scaling and the test for `converged` are those of
    `VMM(spread=False)`. Other constraints are refused.

    Args:
        pop_size: The number of starts; with `x0`, its number of rows.
        **options: `sampling`, `x0`, `sigma`, `gamma`, `eps`, `max_iter`, `gradient`,
            `check_gradients` and `executor`, as for `VMM`, and those of every pymoo algorithm.
    """

    __module__ = "pymoo_vmm.baselines"
    _DESCENT = _QuasiNewtonDescent

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Return the method in the setting of `VMM.paper()`, from the same 200 starts.

        Every matrix starts at I, bounds are not enforced, and nothing is scaled or confirmed.
        """
        algorithm = cls(**({"pop_size": 200} | overrides))
        algorithm.as_printed = True
        return algorithm
