"""Newton's method of Fliege, Drummond and Svaiter, with Hessians from differences of Jacobians."""

from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array, Table, norm, put, take
from pymoo_vmm.baselines._base import MatrixBaseline
from pymoo_vmm.baselines._steps import MatrixSteps
from pymoo_vmm.descent import units
from pymoo_vmm.descent.starts import Descent

# Limits on the length of a probe, as a share of the variable's unit.
_SHORTEST, _LONGEST = 1e-7, 1e-2
# The least curvature, as a share of the objective's slope; differences resolve little below it.
_FLOOR = 1e-6


class _NewtonSteps(MatrixSteps):
    """Marks the starts that have moved as `due` for new Hessians.

    A point is first judged with the Hessians of the one before, so the last point needs none.
    """

    def begin(self, t: Table, J: Array, error: Array) -> None:
        super().begin(t, J, error)
        t["due"] = np.ones(len(J), dtype=bool)

    def move(self, t: Table, values: Array, J: Array, error: Array) -> None:
        super().move(t, values, J, error)
        t["due"] = np.ones(len(J), dtype=bool)

    def probes(self, t: Table) -> Array:
        """Return, for each start, a point beside it for each variable that can move."""
        X, free = t["X"], np.flatnonzero(self.rules.lower < self.rules.upper)
        probes = np.repeat(X[:, None, :], len(free), axis=1)
        probes[:, np.arange(len(free)), free] = self._beside(t)[:, free]
        return probes.reshape(-1, X.shape[1])

    def measure(self, t: Table, J: Array) -> None:
        """Set the Hessians from the Jacobians at `probes`, and take the direction again."""
        rules, (count, m, n) = self.rules, t["J"].shape
        free = rules.lower < rules.upper
        unit = np.broadcast_to(units.of(t, rules), (count, n))
        lengths = ((self._beside(t) - t["X"]) / unit)[:, free]
        H = np.zeros((count, m, n, n))
        # Row k of a Hessian is the change of the gradient along variable k.
        J = J.reshape(count, -1, m, n).swapaxes(1, 2) * (unit * free)[:, None, None, :]
        H[:, :, free] = (J - t["J"][:, :, None, :]) / lengths[:, None, :, None]
        known = np.isfinite(H).all(axis=(2, 3), keepdims=True)
        sizes, axes = np.linalg.eigh(np.where(known, 0.5 * (H + H.mT), 0.0))
        # The method assumes convexity. Elsewhere, negative curvature counts as positive.
        floor = _FLOOR * t["local"][..., None]
        positive = (axes * np.maximum(np.abs(sizes), floor)[..., None, :]) @ axes.mT
        t.update(B=np.where(known, positive, t["B"]), due=np.zeros(count, dtype=bool))
        self._solve(t)
        t["trial"] = self.trial(t)

    def _beside(self, t: Table) -> Array:
        """Return the value that each variable takes in its probe, toward its farther bound."""
        rules, X = self.rules, t["X"]
        with np.errstate(all="ignore"):
            error = np.nan_to_num(t["error"] / norm(t["J"])).max(axis=1) + rules.precision
        step = np.clip(np.sqrt(error), _SHORTEST, _LONGEST)[:, None] * units.of(t, rules)
        step = np.where(rules.upper - X >= X - rules.lower, step, -step)
        return np.clip(X + step, rules.lower, rules.upper)


class _NewtonDescent(Descent):
    """Probes take rounds of their own, so they are counted, told and saved like any point."""

    def _steps(self) -> Any:
        return _NewtonSteps(self.rules)

    def _due(self) -> list[Table]:
        return [block for block in self.blocks if np.any(block.get("due"))]

    def trials(self) -> Array:
        probes = [self.steps.probes(take(block, block["due"])) for block in self._due()]
        return np.concatenate(probes) if probes else super().trials()

    def wanted(self, values: Array) -> Array:
        if self._due():
            return np.asarray(np.isfinite(values).all(axis=1))
        return super().wanted(values)

    def advance(self, values: Array, accepted: Array, J: Array, error: Array) -> None:
        if not self._due():
            super().advance(values, accepted, J, error)
            return
        found = np.full((len(values), *J.shape[1:]), np.nan)
        found[np.flatnonzero(accepted)[: len(J)]] = J
        each = np.count_nonzero(self.rules.lower < self.rules.upper)
        for block in self._due():
            due = block["due"]
            own, found = np.split(found, [each * due.sum()])
            part = take(block, due)
            with np.errstate(all="ignore"):
                self.steps.measure(part, own)
            put(block, due.copy(), part)


class Newton(MatrixBaseline):
    """Newton's method of Fliege, Drummond and Svaiter (2009), from independent starts.

    It is `QNM` with true Hessians. They come from differences of Jacobians, so each step costs
    `n_var` more evaluations and Jacobians, all counted in `n_eval` and `n_jac`. The method assumes
    convex objectives; negative eigenvalues are replaced by their absolute values.

    Args:
        pop_size: The number of starts; with `x0`, its number of rows.
        **options: As for `QNM`.
    """

    __module__ = "pymoo_vmm.baselines"
    _DESCENT = _NewtonDescent
    _COPIES = 10
