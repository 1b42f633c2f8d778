"""Finds a batch on a model: screen many candidates, descend from the best, and choose."""

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.preference import Preference
from pymoo_vmm.front.selection import farthest
from pymoo_vmm.surrogate import gain, work
from pymoo_vmm.surrogate.descending import descend
from pymoo_vmm.surrogate.gain import FrontScale
from pymoo_vmm.surrogate.memory import RESOLUTION, UnitBox, distinct
from pymoo_vmm.surrogate.model import Forecast, ProblemModel
from pymoo_vmm.trials.space import Kind

# Candidates of each kind: blends of neighbours, mutations, and points anywhere in the box.
_BLENDS, _MUTATIONS, _ANYWHERE = 160, 120, 40
# A blend joins a point to one of so many nearest others, and may overshoot either by this share.
_NEIGHBOURS, _OVERSHOOT = 4, 0.3
# The largest deviation of a mutation, in the unit box, and its ratio to the smallest.
_LARGEST_MUTATION, _MUTATION_RANGE = 0.4, 40.0
# Local search over discrete variables: its steps, and the neighbours that are screened in each.
_LOCAL_STEPS, _LOCAL_MOVES = 3, 200
# Descents from random points, which find other basins.
_FRESH_STARTS = 4
# Descents stay up to so many deviations inside an inequality.
_MARGINS = (0.3, 2.0)
# Points so far back from the end of a descent towards its start are candidates.
_RETREATS = (0.0, 0.1, 0.5)
# An end of the front is extended if the expected gain is this share of the extent.
_END_GAIN = 2e-3
# This share of a batch is chosen by lower confidence bounds, so many deviations below the mean.
_OPTIMISTIC_SHARE, _OPTIMISM = 0.25, 2.0


def _candidates(anchors: Array, box: UnitBox, rng: np.random.Generator) -> Array:
    """Return candidates between and around the anchors, and some anywhere."""
    count, n = anchors.shape
    nearest = np.argsort(cdist(anchors, anchors), axis=1)[:, min(1, count - 1) : _NEIGHBOURS + 1]
    first = rng.integers(count, size=_BLENDS)
    second = nearest[first, rng.integers(nearest.shape[1], size=_BLENDS)]
    second[::3] = rng.integers(count, size=len(second[::3]))
    share = rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, (_BLENDS, 1))
    blends = anchors[first] + share * (anchors[second] - anchors[first])
    crossed = rng.random((_BLENDS // 4, n)) < 0.5
    blends[::4] = np.where(crossed, anchors[first[::4]], anchors[second[::4]])
    size = _LARGEST_MUTATION * _MUTATION_RANGE ** -rng.random((_MUTATIONS, 1))
    changed = rng.random((_MUTATIONS, n)) < rng.uniform(1 / n, 1.0, (_MUTATIONS, 1))
    steps = size * changed * rng.standard_normal((_MUTATIONS, n))
    mutations = anchors[rng.integers(count, size=_MUTATIONS)] + steps
    return np.vstack([blends, mutations, box.to_unit(box.sample(_ANYWHERE, rng))])


def _neighbours(U: Array, box: UnitBox, rng: np.random.Generator) -> Array:
    """Return copies of the points in which about two discrete variables have changed."""
    X = box.from_unit(U)[rng.integers(len(U), size=_LOCAL_MOVES)]
    discrete, other = (box.kinds != Kind.REAL) & (box.upper > box.lower), box.sample(len(X), rng)
    draw = rng.random(X.shape) + ~discrete
    changed = (draw < 1 / discrete.sum()) | (draw == draw.min(axis=1, keepdims=True))
    step = np.where((other > X) | (box.lower == X), 1, -1)
    stepping = (other == X) | ((box.kinds == Kind.INTEGER) & (rng.random(X.shape) < 0.5))
    return box.to_unit(np.where(changed, np.where(stepping, X + step, other), X))


class Proposal:
    """The search for one batch, beside the evaluated and the pending points of the unit box."""

    def __init__(
        self,
        model: ProblemModel,
        evaluated: Array,
        pending: Array,
        rng: np.random.Generator,
        region: Preference | None = None,
    ) -> None:
        self.model, self.known, self.rng = model, np.vstack([evaluated, pending]), rng
        self.directions = gain.rays(model.n_obj, rng)
        self.spent = model.cost(len(pending))
        self.pending = model.forecast(pending)
        # In a region of interest, the hypervolume is measured from the upper corner of one box.
        self.focus, self.width = None, 0.0
        if region is not None and region.bounds is not None and region.ranges is not None:
            ideal = rng.choice(region.bounds) - gain.REFERENCE * region.ranges
            self.focus, self.width = FrontScale(ideal, region.ranges), region.width

    def find(
        self, front_U: Array, front_F: Array, anchors: Array, count: int
    ) -> tuple[Array, FrontScale]:
        """Return up to `count` points, the best first, and the scale of the front."""
        box = self.model.box
        pool = self._forecast(_candidates(anchors, box, self.rng))
        # A value that is better than the model's was lucky, and must not keep others away.
        front_F = np.maximum(front_F, self._forecast(front_U).F)
        # Pending points count as if their predictions had come true ("kriging believer").
        front_F = np.vstack([front_F, self.pending.F[self.pending.chance >= 0.5]])
        real, whole = box.columns(Kind.REAL), box.columns(Kind.INTEGER, Kind.BINARY)
        if whole.any():
            pool = Forecast.join([self._descend(pool, front_F, count, real | whole), pool])
        for _ in range(_LOCAL_STEPS * (whole | box.columns(Kind.CHOICE)).any()):
            best = pool.U[self._promising(pool, front_F, count)[0]]
            parents = np.vstack([best, anchors[self.rng.integers(len(anchors), size=len(best))]])
            pool = Forecast.join([self._forecast(_neighbours(parents, box, self.rng)), pool])
        if real.any():
            pool = Forecast.join([pool, self._descend(pool, front_F, count, real)])
        scale = self._scale(pool, pool.chance, front_F)
        picks = self._choose(pool, self._is_new(pool.U), scale, front_F, count)
        return pool.U[picks], scale

    def _forecast(self, U: Array) -> Forecast:
        """Return the forecast at the nearest valid designs."""
        self.spent += self.model.cost(len(U))
        return self.model.forecast(self.model.box.to_unit(self.model.box.from_unit(U)))

    def _is_new(self, U: Array) -> Array:
        """Return which rows differ from the known points, and from the rows before them."""
        # The step that corrects a near miss of an equality may be tiny.
        least = RESOLUTION**2 if self.model.n_eq else RESOLUTION
        first = np.isin(np.arange(len(U)), distinct(U, least))
        return first & (cdist(U, self.known, "chebyshev").min(axis=1) > least)

    def _scale(self, pool: Forecast, chance: Array, front_F: Array) -> FrontScale:
        """Return the scale of the front together with the likely candidates."""
        if self.focus is not None:
            return self.focus
        likely = chance >= (0.5 if len(front_F) else 0.5 * chance.max())
        spread = np.subtract(*np.percentile(pool.F, [90, 10], axis=0))
        F = np.vstack([front_F, pool.F[likely]])
        return FrontScale.of(F, np.where(spread > 0, spread, 1.0))

    def _greedy(self, P: Array, chance: Array, front_P: Array, count: int) -> Array:
        self.spent += work.selection(len(P) + len(front_P), gain.N_RAYS, P.shape[1])
        covered = gain.volumes(front_P, self.directions).max(axis=0, initial=0.0)
        return gain.greedy(P, chance, covered, self.directions, count)

    def _promising(
        self, pool: Forecast, front_F: Array, count: int
    ) -> tuple[Array, Array, FrontScale]:
        """Return the best row for each end and `count` more, the likely rows, and the scale."""
        chance = np.exp(pool.log_chance - pool.log_chance.max())
        chance /= 1 + (pool.miss / max(np.percentile(pool.miss, 25), 1.0)) ** 4
        scale = self._scale(pool, chance, front_F)
        P = scale(pool.F)
        gaps = self._greedy(P, chance, scale(front_F), count)
        likely = np.flatnonzero(chance >= 0.5 * chance.max())
        ends = likely[np.argmin(P[likely] @ (np.eye(P.shape[1]) + gain.TRADE_OFF), axis=0)]
        others = self.rng.choice(likely, count + _FRESH_STARTS - len(gaps))
        return np.concatenate([ends, gaps, others]), likely, scale

    def _descend(self, pool: Forecast, front_F: Array, count: int, moving: Array) -> Forecast:
        """Descend from the most promising candidates, towards each end, and from random ones."""
        model, rng, m = self.model, self.rng, self.model.n_obj
        rows, likely, scale = self._promising(pool, front_F, count)
        rows = np.append(rows, len(pool.U) - 1 - np.arange(_FRESH_STARTS))
        towards_ends = np.eye(m) + gain.TRADE_OFF
        weights = np.tile(towards_ends, (len(rows), 1, 1))
        weights[:m] = towards_ends[:, None, :]
        reference = scale(pool.F[rows])
        reference[:m] = 0.0
        reference[-_FRESH_STARTS:] = rng.dirichlet(np.ones(m), _FRESH_STARTS)
        if self.focus is not None:
            # The references lie below the box's corner, by up to two widths.
            weights[:] = towards_ends
            depth = rng.random(reference.shape) * rng.random((len(rows), 1))
            reference = gain.REFERENCE - 2 * self.width * depth
        deviation = pool.deviation[:, m : m + model.n_ieq]
        margin = np.minimum(deviation[rows], np.median(deviation[likely], axis=0))
        margin *= rng.uniform(*_MARGINS, (len(rows), 1))
        U, spent = descend(model, scale, pool.U[rows], moving, weights, reference, margin)
        self.spent += spent
        # The model is more certain, and feasibility likelier, a little short of the ends.
        return self._forecast(np.vstack([U + back * (pool.U[rows] - U) for back in _RETREATS]))

    def _ends(self, P: Array, chance: Array, front_P: Array) -> Array:
        """Return the rows that are expected to extend an end, which hypervolume hardly rewards."""
        if not len(front_P) or self.focus is not None:
            return np.zeros(0, dtype=int)
        towards = np.eye(P.shape[1]) + gain.TRADE_OFF
        gains = ((front_P @ towards).min(axis=0) - P @ towards) * chance[:, None]
        return self.rng.permutation(np.unique(gains.argmax(axis=0)[gains.max(axis=0) > _END_GAIN]))

    def _choose(
        self, pool: Forecast, new: Array, scale: FrontScale, front_F: Array, count: int
    ) -> Array:
        """Return new rows of the pool: for their gain, for their possible gain, then to explore."""
        P, front_P, chance = scale(pool.F), scale(front_F), pool.chance * new
        n_optimistic = int(_OPTIMISTIC_SHARE * count + self.rng.random())
        picks = self._ends(P, chance, front_P)[: (count + 1) // 2]
        chance[picks] = 0.0
        wanted = count - n_optimistic - len(picks)
        picks = np.append(picks, self._greedy(P, chance, np.vstack([front_P, P[picks]]), wanted))
        chance[picks] = 0.0
        bounds, pending = (
            scale(each.F - _OPTIMISM * each.deviation[:, : P.shape[1]])
            for each in (pool, self.pending)
        )
        taken = np.vstack([front_P, bounds[picks], pending[self.pending.chance >= 0.5]])
        more = self._greedy(bounds, chance ** (1 / _OPTIMISM**2), taken, count - len(picks))
        # The two kinds alternate, so that the first few of a batch are like the whole.
        place = [(np.arange(len(part)) + 0.5) / max(len(part), 1) for part in (picks, more)]
        picks = np.append(picks, more)[np.argsort(np.concatenate(place), kind="stable")]
        likeliest = np.argsort(np.log1p(pool.miss) - pool.log_chance)
        likeliest = likeliest[new[likeliest]][: len(P) // 4]
        taken = np.vstack([self.known, pool.U[picks]])
        far = farthest(pool.U[likeliest], count - len(picks), taken, RESOLUTION)
        return np.append(picks, likeliest[far])
