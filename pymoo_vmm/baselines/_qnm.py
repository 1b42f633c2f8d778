"""Povalej's quasi-Newton method: one BFGS matrix for each objective."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.baselines._base import MatrixBaseline
from pymoo_vmm.baselines._steps import MatrixState, MatrixSteps, identities
from pymoo_vmm.baselines._subproblem import MinimaxQP, solve
from pymoo_vmm.descent.engine import Engine
from pymoo_vmm.descent.paper import PaperState, PaperSteps
from pymoo_vmm.descent.quasi_newton import DAMPING, damped
from pymoo_vmm.descent.safeguards import units
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.sqp_state import SQPState
from pymoo_vmm.descent.state import Starts


def _bfgs(B: Array, s: Array, Y: Array, damp: bool) -> Array:
    """Return the matrices after a step s that changed the gradients by Y; skip where sᵀy ≤ 0."""
    s = s[:, None, :]
    Bs = dot(B, s[:, :, None, :])
    sBs = dot(s, Bs)
    if damp:
        Y = damped(Y, Bs, dot(s, Y), sBs, DAMPING)
    gained, lost = Y / np.sqrt(dot(s, Y))[..., None], Bs / np.sqrt(sBs)[..., None]
    pair = np.stack([gained, lost], axis=2)
    pair[~np.isfinite(pair).all(axis=(2, 3))] = 0.0
    updated = (pair.mT * [1.0, -1.0]) @ pair
    updated += B
    return updated


@dataclass
class _PaperState(PaperState):
    B: Array  # (K, m, n, n) the matrix of each objective


class _PaperSteps(PaperSteps[_PaperState]):
    state_type = _PaperState

    def _extend(self, state: PaperState) -> _PaperState:
        state.points.weights = np.full(state.J.shape[:2], 1 / state.J.shape[1])
        return _PaperState(**vars(state), B=identities(*state.J.shape))

    def _predicted(self, state: _PaperState) -> Array:
        return state.points.theta[:, None]

    def _learn(self, state: _PaperState, s: Array, Y: Array) -> None:
        state.B = _bfgs(state.B, s, Y, damp=False)

    def _solve(self, state: _PaperState) -> tuple[Array, Array, Array]:
        far = np.full(state.d.shape, np.inf)
        found = solve(MinimaxQP(state.J, state.B, -far, far), state.points.weights)
        return found.w, found.v, found.d


@dataclass
class _QuasiNewtonState(MatrixState):
    unlearned: Array  # (K, m) whether a matrix has had no update since its reset


class _QuasiNewtonSteps(MatrixSteps[_QuasiNewtonState]):
    state_type = _QuasiNewtonState

    def move(self, state: _QuasiNewtonState, values: Array, J: Array, error: Array) -> None:
        settings, X = self.settings, state.trial
        unit = units.of(state.unit, settings)
        s = (X - state.points.X) / unit
        Y = units.convert(J.copy(), error, unit, settings)[0] - state.J
        # A variable that stays on its bound tells nothing about the curvature of the others.
        Y *= ((s != 0) | settings.inside(X))[:, None, :]
        # The first curvature that an objective shows sets the size of its whole matrix.
        size = dot(Y, s[:, None, :]) / dot(s, s)[:, None]
        first = state.unlearned & (size > 0) & (size < np.inf)
        B = np.where(first[..., None, None], size[..., None, None] * np.eye(X.shape[1]), state.B)
        state.B, state.unlearned = _bfgs(B, s, Y, damp=True), np.zeros_like(first)
        super().move(state, values, J, error)

    def _extend(self, state: SQPState) -> _QuasiNewtonState:
        B, unlearned = identities(*state.J.shape), np.ones(state.J.shape[:2], dtype=bool)
        return _QuasiNewtonState(**vars(state), B=B, value=np.zeros(len(B)), unlearned=unlearned)

    def _reset_metric(self, state: _QuasiNewtonState, mask: Array) -> None:
        super()._reset_metric(state, mask)
        state.unlearned = state.unlearned | mask[:, None]


class _QuasiNewtonDescent(Engine[Any]):
    def __init__(self, settings: Settings, starts: Starts | None = None) -> None:
        steps = _PaperSteps(settings) if settings.as_printed else _QuasiNewtonSteps(settings)
        super().__init__(settings, steps, starts)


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
