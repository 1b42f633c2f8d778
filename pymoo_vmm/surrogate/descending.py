"""Runs the package's own descents on a model."""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.engine import Descent
from pymoo_vmm.descent.metrics import DenseBFGS
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import FrontFacts, Scalarization, Starts
from pymoo_vmm.surrogate import work
from pymoo_vmm.surrogate.gain import FrontScale
from pymoo_vmm.surrogate.model import ProblemModel

# Descents start near their goal, and the next batch's go on from where these end. More rounds take
# most of a run's time, and mainly find where the model is wrong. A curved equality needs more.
_ROUNDS, _EQUALITY_ROUNDS = 4, 8
# A model is not worth solving more exactly than this.
_TOLERANCE = 1e-6


def descend(
    model: ProblemModel,
    scale: FrontScale,
    U: Array,
    moving: Array,
    weights: Array,
    reference: Array,
    margin: Array,
) -> tuple[Array, float]:
    """Minimise the largest of weights @ (normalised F − reference) from points of the unit box.

    Only the `moving` columns change, and each start stays its `margin` inside the inequalities.
    Return the ends, and the work done.
    """
    count, n, m, U = len(U), int(moving.sum()), model.n_obj, U.copy()
    settings = Settings(
        np.zeros(n), np.ones(n), m, model.n_ieq, model.n_eq, DenseBFGS(True), eps=_TOLERANCE
    )
    scalarization = Scalarization(weights, reference, np.zeros(count))
    front = FrontFacts(np.ones((count, m)), np.ones((count, n)))
    starts = Starts(U[:, moving].copy(), np.arange(count), scalarization, front=front)
    descent, spent = Descent(settings, starts), 0.0
    rounds = _EQUALITY_ROUNDS if model.n_eq else _ROUNDS
    while not descent.done and descent.n_rounds < rounds:
        trials, live = descent.trials(), descent.live().start
        U[np.ix_(live, moving)] = trials
        values, J = model.values_and_jacobians(U[live])
        J = np.compress(moving, J, axis=2)
        values[:, :m] = scale(values[:, :m])
        values[:, m : m + model.n_ieq] += margin[live]
        J[:, :m] /= scale.extent[:, None]
        wanted = descent.wanted(values)
        descent.advance(values, wanted, J[wanted], np.zeros((wanted.sum(), J.shape[1])))
        spent += model.cost(len(values)) + work.descent_round(len(values), n, len(model.rows) - m)
    U[:, moving] = descent.report().X
    return U, spent
