"""The surrogate as the search sees it: it observes evaluations and proposes batches."""

from dataclasses import dataclass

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


@dataclass
class SurrogateState:
    """All that changes in a `Surrogate`."""

    X: Array  # (N, n_var) the remembered points, oldest first
    values: Array  # (N, n_rows) their F, G and H
    pending_X: Array  # (K, n_var) the proposals whose results have not come
    extent: Array  # (n_obj,) of the front, at the last proposal
    ranked_X: Array  # (K, n_var) those of the last fit that have not been handed out
    model: ProblemModel | None = None
    batch_size: int = 1  # of the last ranked batch
    n_seen: int = 0  # distinct points observed
    n_seen_at_fit: int = 0
    n_seen_at_tuning: int = 0
    work: float = 0.0  # see `work`
    work_per_batch: float = 0.0  # a running mean
    error: float = np.inf


class Surrogate:
    """A model of the evaluated points, and the choice of the next ones.

    `kinds` holds each variable's `Kind`; without it all are real.
    """

    def __init__(
        self, settings: Settings, state: SurrogateState | None = None, kinds: Array | None = None
    ) -> None:
        n, m = len(settings.lower), settings.n_obj
        self.settings, self.n_free = settings, settings.n_free
        self.kinds = np.zeros(n, dtype=np.int8) if kinds is None else kinds
        options = (settings.upper - settings.lower)[self.kinds == Kind.CHOICE]
        self.n_columns = self.n_free + int(options.sum())
        self.state = state or SurrogateState(
            X=np.empty((0, n)),
            values=np.empty((0, m + settings.n_ieq + settings.n_eq)),
            pending_X=np.empty((0, n)),
            ranked_X=np.empty((0, n)),
            extent=np.ones(m),
        )

    @property
    def available(self) -> bool:
        """Whether the problem is small enough, and some of the allowance of work is left."""
        return 0 < self.n_columns <= MOST_COLUMNS and self.state.work < self._allowance

    @property
    def _allowance(self) -> float:
        return _ALLOWANCE * min(max(self.n_columns / 10, 1.0), _MOST_ALLOWANCES)

    @property
    def error(self) -> float:
        """The recent median error of predicted objectives, as a share of the front's extent."""
        return self.state.error

    @property
    def _n_fitted(self) -> int:
        return min(_FITTED + _FITTED_PER_VARIABLE * self.n_columns, _MOST_FITTED)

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
        state = self.state
        state.X, state.values, state.n_seen = state.X[:0], state.values[:0], 0

    def _remember(self, X: Array, values: Array) -> None:
        state, before = self.state, len(self.state.X)
        X, values = np.vstack([state.X, X]), np.vstack([state.values, values])
        U = UnitBox.around(X, self.settings, self.kinds).to_unit(X)
        rows = np.flatnonzero((np.abs(U) <= _FARTHEST).all(axis=1))
        rows = rows[memory.distinct(U[rows])]
        state.n_seen += int((rows >= before).sum())
        capacity = _REMEMBERED * self._n_fitted
        if len(rows) > 2 * capacity:
            rows = self._worth_remembering(rows, values, capacity)
        state.X, state.values = X[rows], values[rows]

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
        ceilings = responses.ceilings(self.state.values[:, : self.settings.n_obj])
        return np.asarray((np.abs(F) < ceilings).all(axis=1))

    def _score(self, X: Array, values: Array) -> None:
        """Compare the results of proposals with the latest model, which has not seen them."""
        state, m = self.state, self.settings.n_obj
        if state.model is None or not len(state.pending_X) or not len(X):
            return
        U = state.model.box.to_unit(X)
        distance = cdist(U, state.model.box.to_unit(state.pending_X), "chebyshev")
        own, met = distance.argmin(axis=0), np.arange(len(state.pending_X))
        met = (distance[own, met] <= _ROUNDING) & (distance[own].argmin(axis=1) == met)
        state.pending_X, own = state.pending_X[~met], own[met]
        own = own[self._measured(values[own, :m])]
        if not len(own):
            return
        predicted = np.column_stack([row.values(U[own]) for row in state.model.rows[:m]])
        errors = (np.abs(values[own, :m] - predicted) / state.extent).max(axis=1)
        latest = float(np.clip(np.median(errors), np.finfo(float).eps, 1.0))
        # Results that come one by one weigh as much together as a batch of them does.
        weight = 1 - (1 - _RECENCY) ** min(met.sum() / state.batch_size, 1.0)
        earlier = state.error if 0 < state.error < np.inf else latest
        state.error = float(latest**weight * earlier ** (1 - weight))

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
        state = self.state
        if not self.available or min(most, budget) < 1 or not len(state.X):
            return state.X[:0]
        pending = state.X[:0] if pending is None else pending
        size = int(min(max(self._batch_size(budget), least), budget))
        ranked, count = state.ranked_X, min(size, most)
        if len(ranked):
            ranked = ranked[cdist(ranked, np.vstack([state.X, pending])).min(axis=1) > 0]
        if len(ranked) < count or state.n_seen - state.n_seen_at_fit > size + len(pending):
            # The ranges of the whole front set a region's scale, so some batches go there.
            if region is not None and rng.random() > _WHOLE_FRONT:
                near = np.argsort(excess := region.excess(front_F))
                near = near[: max(int((excess == 0).sum()), self.n_free + 2)]
                ranked = self._rank(front_X[near], front_F[near], pending, size, rng, region)
            else:
                ranked = self._rank(front_X, front_F, pending, size, rng, None)
            state.batch_size = size
        batch, state.ranked_X = ranked[:count], ranked[count:]
        state.pending_X = np.vstack([state.pending_X[-self._n_fitted :], batch])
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
        state, before = self.state, self.state.work
        kept = np.flatnonzero(self._measured(front_F))
        kept = kept[thin(front_F[kept], _FRONT_SIZE)]
        front_X, front_F = front_X[kept], front_F[kept]
        box = UnitBox.around(np.vstack([state.X, front_X]), self.settings, self.kinds)
        U, front_U, pending_U = map(box.to_unit, (state.X, front_X, pending))
        anchors = self._anchors(U, front_U)
        fitted = self._fit(box, U, anchors)
        if fitted is None:
            X = box.sample(20 * count, rng)
            return X[farthest(box.to_unit(X), count, np.vstack([U, pending_U]))]
        proposal = Proposal(fitted, np.vstack([U, front_U]), pending_U, rng, region)
        batch, scale = proposal.find(front_U, front_F, anchors, count)
        state.model, state.extent = fitted.mean_only(), scale.extent
        state.work += proposal.spent
        state.work_per_batch += _RECENCY * (state.work - before - state.work_per_batch)
        return box.from_unit(batch)

    def _batch_size(self, budget: float) -> int:
        """Return a share of the points seen, or more if the allowance would not last otherwise."""
        state = self.state
        ahead = min(budget, _HORIZON - state.n_seen)
        affordable = ahead * state.work_per_batch / (self._allowance - state.work)
        return round(np.clip(max(_BATCH_SHARE * state.n_seen, affordable), *_BATCH_SIZES))

    def _anchors(self, U: Array, front_U: Array) -> Array:
        """Return the points to search around: the front, made up by the least violating others."""
        missing = self.n_free + 2 - len(front_U)
        if missing <= 0:
            return front_U
        values = self.state.values
        with np.errstate(all="ignore"):
            violation = np.nan_to_num(self.settings.violation(values), nan=np.inf, posinf=np.inf)
        ranks = values[:, : self.settings.n_obj].argsort(axis=0).argsort(axis=0).sum(axis=1)
        return np.vstack([front_U, U[np.lexsort([ranks, violation])[:missing]]])

    def _fit(self, box: UnitBox, U: Array, anchors: Array) -> ProblemModel | None:
        """Return a model of the points that matter most, or None if too few of them have values."""
        state = self.state
        rows = memory.graded(U, anchors, self._n_fitted, state.n_seen - state.n_seen_at_fit)
        state.n_seen_at_fit = state.n_seen
        state.work += work.bookkeeping(len(U), len(rows), U.shape[1])
        groups = responses.read(state.values[rows], self.settings)
        if min(np.isfinite(each.y).sum() for group in groups for each in group) < 3:
            return None
        retune = state.n_seen >= _RETUNING * state.n_seen_at_tuning
        if retune:
            state.n_seen_at_tuning = state.n_seen
        tolerance = self.settings.eq_tolerance
        fitted, spent = model.fit(box, U[rows], groups, state.model, retune, tolerance)
        state.work += spent
        return fitted
