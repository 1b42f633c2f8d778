"""The estimates at each evaluated design, and the replicates that would improve the front."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array, rows_of
from pymoo_vmm.descent.settings import TINY, Settings
from pymoo_vmm.front.selection import non_dominated
from pymoo_vmm.noise.regression import regress, tuned_kernel
from pymoo_vmm.surrogate import responses
from pymoo_vmm.surrogate.kriging import Kernel
from pymoo_vmm.surrogate.memory import UnitBox
from pymoo_vmm.trials.log import design_keys

# A limit holds with 95% confidence if the estimate is so many standard errors inside it.
CONFIDENCE = 1.645
# Replicates that agree to this share of an output's range differ by round-off alone.
_ROUND_OFF = 1e-10
# Kernels are tuned again when the values have grown by this factor.
_RETUNING = 1.6
# So many designs get an estimate, those evaluated last. Replicates keep the front among them.
MOST_DESIGNS = 4_000


@dataclass
class Estimates:
    """What is known of each design's mean F, G and H.

    Attributes:
        X: (D, n) The distinct designs, in the order of their last evaluation.
        values, error: (D, rows) The means and their standard errors; NaN if never measured.
        noise: (D, rows) The standard deviation of one evaluation.
        kernels, n_tuned: The kernel of each noisy output, and the evaluations that tuned them.
    """

    X: Array
    values: Array
    error: Array
    noise: Array
    kernels: dict[int, Kernel]
    n_tuned: int

    def bounds(self, settings: Settings, errors: float = CONFIDENCE) -> Array:
        """Return the values, with each constraint so many standard errors nearer to violation."""
        m, end = settings.n_obj, settings.n_obj + settings.n_ieq
        G, H = self.values[:, m:end], np.abs(self.values[:, end:])
        margin = errors * self.error
        H = np.copysign(np.maximum(H + margin[:, end:], 0.0), self.values[:, end:])
        return np.hstack([self.values[:, :m], G + margin[:, m:end], H])

    def find(self, X: Array) -> Array:
        """Return the rows of some of the designs."""
        return rows_of(design_keys(X), design_keys(self.X))

    def contenders(self, settings: Settings, count: int, rng: np.random.Generator) -> Array:
        """Return designs to evaluate again, from the front and the optimistic front; or none."""
        m, fronts = settings.n_obj, []
        inside = settings.contains(self.X)
        for errors, F in (CONFIDENCE, self.values), (-CONFIDENCE, self.values - self.error):
            rows = np.flatnonzero(settings.usable(self.bounds(settings, errors)) & inside)
            fronts.append(rows[non_dominated(F[rows, :m])])
        if not len(rows := np.concatenate(fronts)):
            return self.X[:0]
        # The share of its variance that one more evaluation removes from a design's estimate.
        gain = (self.error**2 / (self.error**2 + self.noise**2 + TINY))[rows].max(axis=1) + TINY
        return self.X[rng.choice(rows, count, p=gain / gain.sum())]


def estimate(
    X: Array, values: Array, settings: Settings, kinds: Array, last: Estimates | None = None
) -> Estimates:
    """Return the estimates from all evaluations. Equal rows of X are replicates.

    `last` only saves time: its kernels are kept until there are many more evaluations.
    """
    n_evaluations = len(X)
    latest, design = np.unique(X[::-1], axis=0, return_index=True, return_inverse=True)[1:]
    age = np.unique(latest[design.ravel()], return_inverse=True)[1][::-1]
    X, values, age = X[age < MOST_DESIGNS], values[age < MOST_DESIGNS], age[age < MOST_DESIGNS]
    first, design = np.unique(-age, return_index=True, return_inverse=True)[1:]
    box = UnitBox.around(X, settings, kinds)
    U, kernels, n_tuned = box.to_unit(X[first]), {}, n_evaluations
    if last is not None and n_evaluations < _RETUNING * last.n_tuned:
        kernels = {j: k for j, k in last.kernels.items() if len(k.power) == U.shape[1]}
        n_tuned = last.n_tuned
    found = np.full((3, len(U), values.shape[1]), np.nan)
    for j, measured in enumerate(~responses.penalties(values, settings.n_obj).T):
        y = values[measured, j]
        rows, earliest, own = np.unique(design[measured], return_index=True, return_inverse=True)
        if len(y) < 2:
            continue
        agree = np.abs(y - y[earliest][own]).max() <= _ROUND_OFF * np.ptp(y)
        if np.ptp(y) == 0 or (agree and len(y) > len(rows)):
            found[:, rows, j] = np.outer([1, 0, 0], y[earliest])
            continue
        if j not in kernels:
            kernels[j] = tuned_kernel(U[rows][own], box.offset, y)
        found[:, rows, j] = regress(kernels[j], U[rows], box.offset, own, y)
    mean, error, noise = found
    return Estimates(X[first], mean, error, noise, kernels, n_tuned)
