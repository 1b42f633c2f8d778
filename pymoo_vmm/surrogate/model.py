"""The model of a whole problem: one kriging for each objective and each constraint that matters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch
from pymoo_vmm.surrogate import kriging, work
from pymoo_vmm.surrogate.kriging import Kernel, Kriging
from pymoo_vmm.surrogate.memory import UnitBox
from pymoo_vmm.surrogate.responses import Response

# Likelihoods spent on a new response's kernel, and on bringing a kernel up to date.
_FIRST_STEPS, _LATER_STEPS = 25, 8
# A binary constraint says too little to tune a kernel on. This nugget makes its margin hard.
_BINARY_LOG_NUGGET = -14.0
# The standard deviation of its level, where ±1 are the nearest known passes and failures.
_BINARY_DEVIATION = 0.6
# An equality that is likely to be missed is still worth this much: the next try will hit it.
_NEAR_MISS = 0.1
# The step, in the unit box, of the differences of gradients that give curvature.
_CURVATURE_STEP = 1e-3


@dataclass
class Forecast(Batch):
    """What a model expects at some points."""

    U: Array  # (K, n) the points, in the unit box
    F: Array  # (K, n_obj)
    deviation: Array  # (K, n_rows) of each response, in the units of its values
    log_chance: Array  # (K,) that the inequalities hold and the evaluation succeeds
    miss: Array  # (K,) the largest |H|, in units of what the model can tell from 0

    @property
    def chance(self) -> Array:
        """How likely each point is to be feasible, or to lead to a feasible one."""
        return np.exp(self.log_chance) * (self.miss <= 1)


@dataclass(frozen=True)
class ProblemModel:
    """The responses are objectives, then inequalities, then equalities."""

    box: UnitBox
    n_obj: int
    n_eq: int
    eq_tolerance: float
    keys: Array  # (n_rows,) as in `Response`
    binary: Array  # (n_rows,) which responses are known only by their sign
    rows: list[Kriging]

    @property
    def n_ieq(self) -> int:
        """How many inequalities are modelled."""
        return len(self.rows) - self.n_obj - self.n_eq

    def cost(self, count: int) -> float:
        """Return the work of predicting at so many points."""
        return sum(work.prediction(count, *row.Z.shape) for row in self.rows)

    def values_and_jacobians(self, U: Array) -> tuple[Array, Array]:
        """Return the predicted values (K, n_rows), and their Jacobians in the unit box."""
        values, gradients = zip(*(row.values_and_gradients(U) for row in self.rows), strict=True)
        return np.stack(values, axis=1), np.stack(gradients, axis=1)

    def forecast(self, U: Array) -> Forecast:
        """Return the predicted objectives and the prospects of feasibility."""
        values, deviations = np.empty((2, len(U), len(self.rows)))
        log_chance, m, end = np.zeros(len(U)), self.n_obj, self.n_obj + self.n_ieq
        for i, row in enumerate(self.rows):
            level, deviation = row.levels(U)
            if self.binary[i]:
                deviation = np.full(len(U), _BINARY_DEVIATION)
            values[:, i] = row.warp.values(level)
            deviations[:, i] = deviation * row.warp.derivatives(level)
            if m <= i < end:
                margin = row.warp.levels(np.zeros(1)) - level
                log_chance += log_ndtr(margin / np.maximum(deviation, np.finfo(float).eps))
        tolerance = max(self.eq_tolerance, np.finfo(float).tiny)
        spread = tolerance + deviations[:, end:]
        log_chance += np.log((tolerance / spread).prod(axis=1) + _NEAR_MISS)
        log_chance -= np.log1p(_NEAR_MISS)
        slack = 0.5 * tolerance + _NEAR_MISS * deviations[:, end:]
        miss = (np.abs(values[:, end:]) / slack).max(axis=1, initial=0.0)
        return Forecast(U, values[:, :m], deviations, log_chance, miss)

    def hessians(self, U: Array, weights: Array) -> Array:
        """Return the Hessians (K, n, n) of weights · responses, in the unit box."""
        count, n = U.shape
        steps = np.vstack([np.zeros(n), _CURVATURE_STEP * np.eye(n)])
        probes = np.minimum(U, 1 - _CURVATURE_STEP)[:, None] + steps
        J = self.values_and_jacobians(probes.reshape(-1, n))[1].reshape(count, n + 1, -1, n)
        gradients = np.einsum("kr,ksrn->ksn", weights, J)
        H = (gradients[:, 1:] - gradients[:, :1]) / _CURVATURE_STEP
        return 0.5 * (H + H.mT)

    def mean_only(self) -> "ProblemModel":
        """Return a model that is small enough to store: its deviations are the prior's."""
        return replace(self, rows=[replace(row, whiten=row.whiten[:0].copy()) for row in self.rows])


def fit(
    box: UnitBox,
    U: Array,
    groups: tuple[list[Response], list[Response], list[Response]],
    last: ProblemModel | None,
    retune: bool,
    eq_tolerance: float,
) -> tuple[ProblemModel, float]:
    """Fit every response, starting from the last model's kernels. Return the work done too."""
    responses, n, offset = [each for group in groups for each in group], U.shape[1], box.offset
    kernels = {}
    if last is not None and np.array_equal(last.box.variable, box.variable):
        tuned = zip(last.keys, last.rows, last.binary, strict=True)
        kernels = {int(key): row.kernel for key, row, is_binary in tuned if not is_binary}
    rows, binary, spent = [], [], 0.0
    for response in responses:
        known = np.isfinite(response.y)
        points, y = U[known], response.y[known]
        side = np.zeros(len(y)) if response.side is None else response.side[known]
        exact, due = side == 0, retune or response.key not in kernels
        kernel = kernels.get(response.key, Kernel.first(n))
        if not exact.any():
            kernel = Kernel.first(n, _BINARY_LOG_NUGGET)
        elif due and exact.sum() > n + 2 and np.ptp(y[exact]) > 0:
            steps = _LATER_STEPS if response.key in kernels else _FIRST_STEPS
            kernel, steps = kriging.tune(kernel, points[exact], offset, y[exact], steps)
            spent += steps * work.likelihood(int(exact.sum()), n)
        if exact.all():
            row, fits = kriging.fit(kernel, points, offset, y)
        else:
            row, fits = kriging.fit_censored(kernel, points, offset, y, side), 3
        rows.append(row)
        binary.append(not exact.any())
        spent += work.likelihood(len(y), n) * 0.5 * fits
    keys = np.array([response.key for response in responses])
    n_obj, n_eq = len(groups[0]), len(groups[2])
    return ProblemModel(box, n_obj, n_eq, eq_tolerance, keys, np.array(binary), rows), spent
