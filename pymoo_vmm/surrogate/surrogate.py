"""The surrogate as the search sees it: it observes evaluations and proposes batches."""

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.front.preference import Preference
from pymoo_vmm.front.selection import farthest, non_dominated, thin
from pymoo_vmm.surrogate import memory, model, responses, work
from pymoo_vmm.surrogate.memory import UnitBox
from pymoo_vmm.surrogate.model import ProblemModel
from pymoo_vmm.surrogate.proposal import Proposal
from pymoo_vmm.trials.space import Kind

# With more columns, the points that can be fitted quickly do not even determine a gradient.
MOST_COLUMNS = 500
# The work allowed in a run (see `work`) for up to ten variables. It grows with more, as the
# evaluations that differences would cost do, up to the second number times as much.
_ALLOWANCE, _MOST_ALLOWANCES = 2.7, 5.0
# A model is fitted to so many points, and so many more for each variable, up to the third number.
_FITTED, _FITTED_PER_VARIABLE, _MOST_FITTED = 110, 5, 360
# So many times that number are remembered.
_REMEMBERED = 4
# A batch is this share of the points seen so far, so the number of fits grows as their logarithm.
_BATCH_SHARE, _BATCH_SIZES = 0.1, (4, 50)
# The allowance is paced to last for so many evaluations at least.
_HORIZON = 320
# Kernels are tuned again when the points seen have grown by this factor.
_RETUNING = 1.4
# The front is thinned to this size for all model work.
_FRONT_SIZE = 300
# With a region of interest, this share of the batches is for the whole front.
_WHOLE_FRONT = 0.2
# The weight of the latest batch in the running error.
_RECENCY = 0.5
# A result within this share of the box from a proposal is its result: people round settings.
_ROUNDING = 0.02
# A point more widths than this outside the box says nothing about it.
_FARTHEST = 10.0


class Surrogate:
    """A model of the evaluated points, and the choice of the next ones.

    Attributes:
        kinds: (n_var,) Each variable's `Kind`; by default all are real.
        X, values: The remembered points, oldest first, and their F, G and H.
        ranked: (any, n_var) The points of the last fit's `batch_size` that are not yet handed out.
        unscored: (any, n_var) The proposals whose results have not come.
        n_seen: The distinct points observed: in all, at the last fit, and at the last tuning.
        work, work_per_batch: In all, and as a running mean; see `work.py`.
        error: The recent median error of predicted objectives, as a share of the front's `extent`.
    """

    def __init__(self, settings: Settings, kinds: Array | None = None) -> None:
        n = len(settings.lower)
        self.settings, self.n_free = settings, settings.n_free
        self.kinds = np.zeros(n, dtype=np.int8) if kinds is None else kinds
        options = (settings.upper - settings.lower)[self.kinds == Kind.CHOICE]
        self.n_columns = self.n_free + int(options.sum())
        self.X, self.values = np.empty((0, n)), np.empty((0, settings.n_values))
        self.ranked, self.unscored, self.batch_size = self.X, self.X, 1
        self.n_seen = self.n_seen_at_fit = self.n_seen_at_tuning = 0
        self.work = self.work_per_batch = 0.0
        self.error, self.extent = np.inf, np.ones(settings.n_obj)
        self.model: ProblemModel | None = None
        self._allowance = _ALLOWANCE * min(max(self.n_columns / 10, 1.0), _MOST_ALLOWANCES)
        self._n_fitted = min(_FITTED + _FITTED_PER_VARIABLE * self.n_columns, _MOST_FITTED)

    @property
    def available(self) -> bool:
        """Whether the problem is small enough, and some of the allowance of work is left."""
        return 0 < self.n_columns <= MOST_COLUMNS and self.work < self._allowance

    def design_size(self, budget: float) -> int:
        """Return how many points of a Latin hypercube to evaluate first."""
        n = self.n_free
        return int(min(max(min(3 * n + 3, budget / 3), n + 2), budget))

    def observe(self, X: Array, values: Array) -> None:
        """Take note of evaluated points, and score the predictions that were made for them."""
        finite = np.isfinite(X).all(axis=1)
        if finite.any() and self.available:
            self._remember(X[finite], values[finite])
        self._score(X[finite], values[finite])

    def forget(self) -> None:
        """Drop the observed points, but keep the kernels."""
        self.X, self.values, self.n_seen = self.X[:0], self.values[:0], 0

    def _remember(self, X: Array, values: Array) -> None:
        before = len(self.X)
        X, values = np.vstack([self.X, X]), np.vstack([self.values, values])
        U = UnitBox.around(X, self.settings, self.kinds).to_unit(X)
        rows = np.flatnonzero((np.abs(U) <= _FARTHEST).all(axis=1))
        rows = rows[memory.distinct(U[rows])]
        self.n_seen += int((rows >= before).sum())
        capacity = _REMEMBERED * self._n_fitted
        if len(rows) > 2 * capacity:
            rows = self._worth_remembering(rows, values, capacity)
        self.X, self.values = X[rows], values[rows]

    def _worth_remembering(self, rows: Array, values: Array, count: int) -> Array:
        """Return the oldest rows, which span the box, the best ones, and a sample of the rest."""
        usable = rows[self.settings.usable(values[rows])]
        F = values[usable, : self.settings.n_obj]
        best = non_dominated(F)
        sample = rows[np.linspace(0, len(rows) - 1, count // 2).astype(int)]
        kept = [rows[: count // 8], usable[best][thin(F[best], count // 4)], sample]
        return np.unique(np.concatenate([*kept, rows[-count // 8 :]]))

    def _measured(self, F: Array) -> Array:
        """Return which rows of objectives hold neither NaN nor a penalty."""
        ceilings = responses.ceilings(self.values[:, : self.settings.n_obj])
        return np.asarray((np.abs(F) < ceilings).all(axis=1))

    def _score(self, X: Array, values: Array) -> None:
        """Compare the results of proposals with the latest model, which has not seen them."""
        m = self.settings.n_obj
        if self.model is None or not len(self.unscored) or not len(X):
            return
        U = self.model.box.to_unit(X)
        distance = cdist(U, self.model.box.to_unit(self.unscored), "chebyshev")
        own, met = distance.argmin(axis=0), np.arange(len(self.unscored))
        met = (distance[own, met] <= _ROUNDING) & (distance[own].argmin(axis=1) == met)
        self.unscored, own = self.unscored[~met], own[met]
        own = own[self._measured(values[own, :m])]
        if not len(own):
            return
        predicted = self.model.forecast(U[own]).F
        errors = (np.abs(values[own, :m] - predicted) / self.extent).max(axis=1)
        latest = float(np.clip(np.median(errors), np.finfo(float).eps, 1.0))
        # Results that come one by one weigh as much together as a batch of them does.
        weight = 1 - (1 - _RECENCY) ** min(met.sum() / self.batch_size, 1.0)
        earlier = self.error if 0 < self.error < np.inf else latest
        self.error = float(latest**weight * earlier ** (1 - weight))

    def propose(
        self,
        front_X: Array,
        front_F: Array,
        most: int,
        budget: float,
        rng: np.random.Generator,
        least: int = 1,
        pending: Array | None = None,
        region: Preference | None = None,
    ) -> Array:
        """Return a batch of new points in the box, or none.

        The front is the feasible non-dominated set so far, `budget` the evaluations left, and
        `pending` the points that are being evaluated. The batch has at most `most` points, and at
        least `least` if so many can be found. One fit serves several small batches.
        """
        if not self.available or min(most, budget) < 1 or not len(self.X):
            return self.X[:0]
        pending = self.X[:0] if pending is None else pending
        size = int(min(max(self._batch_size(budget), least), budget))
        ranked, count = self.ranked, min(size, most)
        if len(ranked):
            ranked = ranked[cdist(ranked, np.vstack([self.X, pending])).min(axis=1) > 0]
        if len(ranked) < count or self.n_seen - self.n_seen_at_fit > size + len(pending):
            # The ranges of the whole front set a region's scale, so some batches go there.
            if region is not None and rng.random() > _WHOLE_FRONT:
                near = np.argsort(excess := region.excess(front_F))
                near = near[: max(int((excess == 0).sum()), self.n_free + 2)]
                ranked = self._rank(front_X[near], front_F[near], pending, size, rng, region)
            else:
                ranked = self._rank(front_X, front_F, pending, size, rng, None)
            self.batch_size = size
        batch, self.ranked = ranked[:count], ranked[count:]
        self.unscored = np.vstack([self.unscored[-self._n_fitted :], batch])
        return batch.copy()

    def _rank(
        self,
        front_X: Array,
        front_F: Array,
        pending: Array,
        count: int,
        rng: np.random.Generator,
        region: Preference | None,
    ) -> Array:
        """Fit a model, and return up to `count` new points, the best first."""
        before = self.work
        kept = np.flatnonzero(self._measured(front_F))
        kept = kept[thin(front_F[kept], _FRONT_SIZE)]
        front_X, front_F = front_X[kept], front_F[kept]
        box = UnitBox.around(np.vstack([self.X, front_X]), self.settings, self.kinds)
        U, front_U, pending_U = map(box.to_unit, (self.X, front_X, pending))
        anchors = self._anchors(U, front_U)
        fitted = self._fit(box, U, anchors)
        if fitted is None:
            X = box.sample(20 * count, rng)
            return X[farthest(box.to_unit(X), count, np.vstack([U, pending_U]))]
        proposal = Proposal(fitted, np.vstack([U, front_U]), pending_U, rng, region)
        batch, scale = proposal.find(front_U, front_F, anchors, count)
        self.model, self.extent = fitted.mean_only(), scale.extent
        self.work += proposal.spent
        self.work_per_batch += _RECENCY * (self.work - before - self.work_per_batch)
        return box.from_unit(batch)

    def _batch_size(self, budget: float) -> int:
        """Return a share of the points seen, or more if the allowance would not last otherwise."""
        ahead = min(budget, _HORIZON - self.n_seen)
        affordable = ahead * self.work_per_batch / (self._allowance - self.work)
        return round(np.clip(max(_BATCH_SHARE * self.n_seen, affordable), *_BATCH_SIZES))

    def _anchors(self, U: Array, front_U: Array) -> Array:
        """Return the points to search around: the front, made up by the least violating others."""
        missing = self.n_free + 2 - len(front_U)
        if missing <= 0:
            return front_U
        values = self.values
        with np.errstate(all="ignore"):
            violation = np.nan_to_num(self.settings.violation(values), nan=np.inf, posinf=np.inf)
        ranks = values[:, : self.settings.n_obj].argsort(axis=0).argsort(axis=0).sum(axis=1)
        return np.vstack([front_U, U[np.lexsort([ranks, violation])[:missing]]])

    def _fit(self, box: UnitBox, U: Array, anchors: Array) -> ProblemModel | None:
        """Return a model of the points that matter most, or None if too few of them have values."""
        rows = memory.graded(U, anchors, self._n_fitted, self.n_seen - self.n_seen_at_fit)
        self.n_seen_at_fit = self.n_seen
        self.work += work.bookkeeping(len(U), len(rows), U.shape[1])
        groups = responses.read(self.values[rows], self.settings)
        if min(np.isfinite(each.y).sum() for group in groups for each in group) < 3:
            return None
        retune = self.n_seen >= _RETUNING * self.n_seen_at_tuning
        if retune:
            self.n_seen_at_tuning = self.n_seen
        tolerance = self.settings.eq_tolerance
        fitted, spent = model.fit(box, U[rows], groups, self.model, retune, tolerance)
        self.work += spent
        return fitted
