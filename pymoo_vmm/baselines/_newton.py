"""Newton's method of Fliege, Drummond and Svaiter, with Hessians from differences of Jacobians."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array, finite_rows, norm
from pymoo_vmm.baselines._base import MatrixBaseline
from pymoo_vmm.baselines._steps import MatrixState, MatrixSteps, identities
from pymoo_vmm.descent.engine import Engine
from pymoo_vmm.descent.safeguards import units
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.sqp_state import SQPState
from pymoo_vmm.descent.state import Starts

# Limits on the length of a probe, as a share of the variable's unit.
_SHORTEST, _LONGEST = 1e-7, 1e-2
# The least curvature, as a share of the objective's slope; differences resolve little below it.
_FLOOR = 1e-6


@dataclass
class _NewtonState(MatrixState):
    due: Array  # (K,) whether the Hessians are still those of the point before


class _NewtonSteps(MatrixSteps[_NewtonState]):
    """Marks the starts that have moved as `due` for new Hessians.

    A point is first judged with the Hessians of the one before, so the last point needs none.
    """

    state_type = _NewtonState

    def _extend(self, state: SQPState) -> _NewtonState:
        B, due = identities(*state.J.shape), np.ones(len(state), dtype=bool)
        return _NewtonState(**vars(state), B=B, value=np.zeros(len(B)), due=due)

    def move(self, state: _NewtonState, values: Array, J: Array, error: Array) -> None:
        super().move(state, values, J, error)
        state.due = np.ones(len(J), dtype=bool)

    def probes(self, state: _NewtonState) -> Array:
        """Return, for each start, a point beside it for each variable that can move."""
        X, free = state.points.X, np.flatnonzero(self.settings.lower < self.settings.upper)
        probes = np.repeat(X[:, None, :], len(free), axis=1)
        probes[:, np.arange(len(free)), free] = self._beside(state)[:, free]
        return probes.reshape(-1, X.shape[1])

    def measure(self, state: _NewtonState, J: Array) -> None:
        """Set the Hessians from the Jacobians at `probes`, and take the direction again."""
        settings, (count, m, n) = self.settings, state.J.shape
        free = settings.lower < settings.upper
        unit = np.broadcast_to(units.of(state.unit, settings), (count, n))
        lengths = ((self._beside(state) - state.points.X) / unit)[:, free]
        H = np.zeros((count, m, n, n))
        # Row k of a Hessian is the change of the gradient along variable k.
        J = J.reshape(count, -1, m, n).swapaxes(1, 2) * (unit * free)[:, None, None, :]
        H[:, :, free] = (J - state.J[:, :, None, :]) / lengths[:, None, :, None]
        known = np.isfinite(H).all(axis=(2, 3), keepdims=True)
        sizes, axes = np.linalg.eigh(np.where(known, 0.5 * (H + H.mT), 0.0))
        # The method assumes convexity. Elsewhere, negative curvature counts as positive.
        floor = _FLOOR * state.scales.local[..., None]
        positive = (axes * np.maximum(np.abs(sizes), floor)[..., None, :]) @ axes.mT
        state.B, state.due = np.where(known, positive, state.B), np.zeros(count, dtype=bool)
        self._solve(state)
        state.trial = self.trial(state)

    def _beside(self, state: _NewtonState) -> Array:
        """Return the value that each variable takes in its probe, toward its farther bound."""
        settings, X = self.settings, state.points.X
        with np.errstate(all="ignore"):
            error = np.nan_to_num(state.error / norm(state.J)).max(axis=1) + settings.precision
        share = np.clip(np.sqrt(error), _SHORTEST, _LONGEST)[:, None]
        return settings.beside(X, share * units.of(state.unit, settings))


class _NewtonDescent(Engine[_NewtonState]):
    """Probes take rounds of their own, so they are counted, told and saved like any point."""

    steps: _NewtonSteps

    def __init__(self, settings: Settings, starts: Starts | None = None) -> None:
        super().__init__(settings, _NewtonSteps(settings), starts)

    def _due(self) -> list[_NewtonState]:
        return [block for block in self.blocks if block.due.any()]

    @property
    def ids(self) -> Array:
        own = [block.points.start[block.due] for block in self._due()]
        return np.concatenate(own).repeat(self.settings.n_free) if own else super().ids

    def trials(self) -> Array:
        probes = [self.steps.probes(block.take(block.due)) for block in self._due()]
        return np.concatenate(probes) if probes else super().trials()

    def wanted(self, values: Array) -> Array:
        return finite_rows(values) if self._due() else super().wanted(values)

    def advance(self, values: Array, accepted: Array, J: Array, error: Array) -> None:
        if not self._due():
            super().advance(values, accepted, J, error)
            return
        found = np.full((len(values), *J.shape[1:]), np.nan)
        found[np.flatnonzero(accepted)[: len(J)]] = J
        for block in self._due():
            due = block.due
            own, found = np.split(found, [self.settings.n_free * due.sum()])
            with block.part(due.copy()) as part, np.errstate(all="ignore"):
                self.steps.measure(part, own)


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
