"""Evolution strategies that adapt a covariance: short runs with restarts, and steps from the front.

The mix follows HMO-CMA-ES (Loshchilov and Glasmachers, 2016) and UP-MO-CMA-ES (Krause, Glasmachers,
Hansen and Igel, 2016). A covariance is held as a factor A of A Aᵀ, which is updated without being
decomposed, as in MA-ES (Beyer and Sendhoff, 2017). Runs and steps share that one update, and
suffer lost results, so the package `cma` would save few lines.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.settings import TINY, Settings
from pymoo_vmm.front.normalisation import epsilon_ahead
from pymoo_vmm.front.selection import extremes, neighbours
from pymoo_vmm.search.population import finite_box, infeasibility
from pymoo_vmm.search.source import View
from pymoo_vmm.trials.space import Kind
from pymoo_vmm.trials.trials import Origin, Trials

# The share of the trials that goes to runs. Of the rest, the second share interpolates neighbours
# on the front, and the third steps from its ends.
_RUNS, _INTERPOLATED, _FROM_ENDS = 0.6, 0.3, 0.1
# After one wide run for each objective, runs take turns: whether each seeks an end of the front
# rather than any gain, and whether it begins anywhere in the box rather than on the front.
_TURNS = [(False, False), (False, True), (False, False), (False, True), (True, False), (True, True)]
# First step sizes, as shares of the box: of the wide runs, which average over local minima; of
# those from anywhere, which must keep to their basin; and the range of those from the front.
_WIDE, _ANYWHERE, _NEAR = 0.2, 0.1, (0.005, 0.08)
# A run that seeks an end gives the other objectives this weight.
_OTHERS = 0.01
# A run ends when its scores differ by less than this share of the front's ranges, or when it is
# behind the front by so many times their spread: the second if it began anywhere.
_CONVERGED, _HOPELESS = 0.005, (10, 3)
# Steps from the front follow Rechenberg's one-fifth rule, with this damping, within these limits.
_SUCCESS, _DAMPING, _SIZES = 0.2, 4.0, (1e-9, 0.3)
# So many places on the front have a step size of their own, and a surface is judged by so many.
_PLACES = 400
# With more variables, only the diagonal is adapted (Ros and Hansen, 2008).
_MOST_DENSE = 100


def _shaped(factor: Array, Z: Array) -> Array:
    return Z @ factor.T if factor.ndim == 2 else Z * factor


def _adapted(factor: Array, Z: Array, rates: Array) -> tuple[Array, float]:
    """Stretch a factor along the normal vectors Z. Return it at unit size, and how it has grown."""
    rates = rates * (1 if factor.ndim == 2 else (len(factor) + 2) / 3)
    rates = rates / max(rates.sum(), 1.0) / 2
    stretch = (_shaped(factor, Z).T * rates) @ Z if factor.ndim == 2 else factor * (rates @ Z**2)
    factor = factor * (1 - rates.sum()) + stretch
    size = float(np.linalg.norm(factor) / np.sqrt(len(factor)))
    return factor / size, size


@dataclass
class Strategy:
    """One run of a (μ/μ, λ) strategy, in variables that are scaled to the box.

    Attributes:
        base: (n,) The design that gives the variables that do not move.
        weights: (m,) The sum of objectives that it minimises; None to get ahead of the front.
        hopeless: How far behind the front it gives up, in spreads of its scores.
        Z: (λ, n) The normal vectors of its generation. Their tags count up from `first`.
        standing: (λ, 2) The infeasibility and the score of each; NaN until they are known.
        best: The least median standing so far, which is `age` generations old.
    """

    base: Array
    mean: Array
    sigma: float
    factor: Array
    weights: Array | None
    hopeless: float
    path: Array | float = 0.0
    Z: Array = field(init=False)
    standing: Array = field(init=False)
    first: int = 0
    n_proposed: int = 0
    best: tuple[float, ...] = (np.inf, np.inf)
    age: int = 0

    def update(self) -> bool:
        """Move to the better half of the generation, and return whether the run goes on."""
        (size, n), order = self.Z.shape, np.lexsort(self.standing.T[::-1])
        weights = np.log(size / 2 + 0.5) - np.log(np.arange(1, size // 2 + 1))
        weights /= weights.sum()
        Z, mass = self.Z[order[: size // 2]], 1 / (weights @ weights)
        # The learning rates are those of Hansen's tutorial (2016).
        fading, rank_one = (mass + 2) / (n + mass + 5), 2 / ((n + 1.3) ** 2 + mass)
        rank_mu = 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
        self.mean = self.mean + self.sigma * _shaped(self.factor, weights @ Z)
        self.path = (1 - fading) * self.path + np.sqrt(mass * fading * (2 - fading)) * (weights @ Z)
        rates = np.append(rank_one, rank_mu * weights)
        self.factor, growth = _adapted(self.factor, np.vstack([self.path, Z]), rates)
        growth *= np.exp(min(fading / 2 * (np.sum(self.path**2) / n - 1), 1.0))
        self.sigma = min(self.sigma * growth, _SIZES[1])

        top, middle = self.standing[order[[0, size // 2]]]
        self.best, self.age = min((self.best, self.age + 1), (tuple(middle), 0))
        if (top == middle).all() and np.isfinite(top).any():
            # On a plateau, a longer step is the remedy.
            self.sigma, going = min(2 * self.sigma, _SIZES[1]), True
        elif middle[0] > 0:
            going = middle[0] - top[0] > _CONVERGED * top[0]
        else:
            going = middle[1] - top[1] > max(_CONVERGED, top[1] / self.hopeless)
        return bool(going and self.age < 10 + 15 * n / size)


@dataclass
class FrontSteps(Batch):
    """Steps from the front that wait for their results."""

    tag: Array  # (K,)
    Z: Array  # (K, n) their normal vectors
    place: Array  # (K,) whose step size they took


@dataclass
class CMASource:
    """Moves the variables that have an order. Choices and switches come from the front's points.

    Attributes:
        factor: That of all steps from the front, which learns from their successes.
        places, sigmas: (any, m) Objectives of recent successes, and the step size near each.
        front: (any, m) The objectives of the front at the last proposal, which results must beat.
        moved: The variables that move, with the `origin` and the `unit` that scale them.
    """

    runs: list[Strategy] = field(default_factory=list)
    steps: FrontSteps | None = None
    n_runs: int = 0
    n_ends: int = 0
    n_tags: int = 0
    n_places: int = 0
    factor: Array = field(init=False)
    places: Array = field(init=False)
    sigmas: Array = field(init=False)
    front: Array = field(init=False)
    moved: Array = field(init=False)
    origin: Array = field(init=False)
    unit: Array = field(init=False)

    def propose(self, count: int, view: View) -> Trials:
        """Return trials of the runs, and steps from the front; none before any finite point."""
        archive, settings = view.archive, view.settings
        X, self.front = archive.points.X[archive.wanted], archive.F
        if not len(X) or not movable(view.settings, view.kinds).any():
            return Trials.at(X[:0], Origin.cma)
        if self.steps is None:
            self._prepare(X, view)
        P = archive.frame.normalised(self.front)
        pairs = _gaps(P, count + 1, view.rng)
        n_runs = view.rng.binomial(count, _RUNS) if archive.feasible else count
        parts = self._of_runs(n_runs, X, P, pairs, view)
        if n_runs < count:
            parts.append(self._from_front(X, P, pairs[n_runs:count], view))
        trials = Trials.join(parts)
        trials.X = np.clip(trials.X, settings.lower, settings.upper)
        trials.X = np.where(view.kinds, np.rint(trials.X), trials.X)
        return trials

    def observe(self, results: Trials, view: View) -> None:
        """Score the trials of the runs, and adapt the steps from the front."""
        own = results.origin == Origin.cma
        if self.steps is None or not own.any():
            return
        tag, values, scale = results.tag[own], results.values[own], view.archive.scale
        F, infeasible = values[:, : len(scale)], infeasibility(values, view.settings)
        behind = np.where(infeasible == 0, -epsilon_ahead(F / scale, self.front / scale), np.inf)
        excess = view.archive.excess(values)
        behind, sigmas = (
            np.where(excess > 0, np.maximum(behind, excess), behind),
            np.full(len(tag), np.nan),
        )
        for run in self.runs:
            if (rows := (tag >= run.first) & (tag < run.first + len(run.Z))).any():
                score = behind[rows]
                if run.weights is not None:
                    score = F[rows] @ run.weights - (self.front @ run.weights).min()
                run.standing[tag[rows] - run.first] = np.column_stack([infeasible[rows], score])
                sigmas[rows] = run.sigma / 2
        _, rows, known = np.intersect1d(tag, self.steps.tag, return_indices=True)
        if len(rows):
            steps, self.steps = (
                self.steps.take(known),
                self.steps.take(~np.isin(self.steps.tag, tag)),
            )
            change = ((behind[rows] <= 0) - _SUCCESS) / (1 - _SUCCESS) / _DAMPING
            np.multiply.at(self.sigmas, steps.place, np.exp(change))
            self.sigmas = np.clip(self.sigmas, *_SIZES)
            sigmas[rows], Z = self.sigmas[steps.place], steps.Z[behind[rows] < 0]
            self.factor = _adapted(self.factor, Z, np.full(len(Z), 2 / (Z.shape[1] ** 2 + 6)))[0]
        won = np.flatnonzero((behind < 0) & (sigmas > 0))
        slots, self.n_places = (
            (self.n_places + np.arange(len(won))) % _PLACES,
            self.n_places + len(won),
        )
        self.places[slots], self.sigmas[slots] = F[won], sigmas[won]

    def _prepare(self, X: Array, view: View) -> None:
        lower, upper = finite_box(
            np.vstack([X, view.population.X]), view.settings.lower, view.settings.upper
        )
        self.moved = np.flatnonzero(movable(view.settings, view.kinds))
        self.origin, self.unit, n = lower[self.moved], (upper - lower)[self.moved], len(self.moved)
        self.factor = np.eye(n) if n <= _MOST_DENSE else np.ones(n)
        self.places, self.sigmas = (
            np.resize(self.front, (_PLACES, self.front.shape[1])),
            np.full(_PLACES, 0.03),
        )
        self.steps = FrontSteps(np.zeros(0, dtype=int), np.zeros((0, n)), np.zeros(0, dtype=int))

    def _of_runs(self, count: int, X: Array, P: Array, pairs: Array, view: View) -> list[Trials]:
        """Return `count` trials of the oldest runs that can give some, and of new ones."""
        parts, waiting, self.runs = [], self.runs, []
        while count or waiting:
            run = waiting.pop(0) if waiting else self._restart(X, P, pairs[count], view)
            # A generation waits for no stragglers, nor for results that will never come.
            missing = np.isnan(run.standing[:, 0]).mean() * bool(len(view.pending))
            if run.n_proposed == len(run.Z) and missing <= 0.25:
                if not run.update():
                    continue
                self._draw(run, view)
            self.runs.append(run)
            rows = np.arange(run.n_proposed, min(run.n_proposed + count, len(run.Z)))
            run.n_proposed, count = run.n_proposed + len(rows), count - len(rows)
            if len(rows):
                points, U = np.tile(run.base, (len(rows), 1)), _shaped(run.factor, run.Z[rows])
                points[:, self.moved] = self.origin + self.unit * (run.mean + run.sigma * U)
                parts.append(Trials.at(points, Origin.cma, run.first + rows))
        return parts

    def _restart(self, X: Array, P: Array, gap: Array, view: View) -> Strategy:
        rng, m, n = view.rng, P.shape[1], len(self.moved)
        wide, weights, factor = self.n_runs < m, None, self.factor
        to_end, anywhere = (True, False) if wide else _TURNS[(self.n_runs - m) % len(_TURNS)]
        self.n_runs += 1
        if to_end:
            weights = np.where(np.arange(m) == self.n_ends % m, 1.0, _OTHERS)
            gap, weights = (P @ weights).argmin(0, keepdims=True), weights / view.archive.scale
            self.n_ends += 1
        mean = (X[gap][:, self.moved].mean(axis=0) - self.origin) / self.unit
        sigma = float(np.exp(rng.uniform(*np.log(_NEAR))))
        if wide or anywhere:
            sigma, factor = (
                _WIDE if wide else _ANYWHERE,
                np.eye(n) if n <= _MOST_DENSE else np.ones(n),
            )
            mean = mean if wide else rng.uniform(_ANYWHERE, 1 - _ANYWHERE, n)
        run = Strategy(X[gap[0]], mean, sigma, factor, weights, _HOPELESS[anywhere])
        self._draw(run, view)
        return run

    def _draw(self, run: Strategy, view: View) -> None:
        """Begin a generation, of mirrored pairs (Brockhoff and others, 2010)."""
        n, settings = len(self.moved), view.settings
        # Just outside the box, the mean holds most trials on the bound, and can still come back.
        lower, upper = (
            (side[self.moved] - self.origin) / self.unit
            for side in (settings.lower, settings.upper)
        )
        run.mean = np.clip(run.mean, lower - run.sigma, upper + run.sigma)
        Z = view.rng.standard_normal((int(2.6 + 1.5 * np.log(n + 1)), n))
        run.Z, run.standing = np.vstack([Z, -Z]), np.full((2 * len(Z), 2), np.nan)
        run.first, run.n_proposed = self.n_tags, 0
        self.n_tags += len(run.Z)

    def _from_front(self, X: Array, P: Array, pairs: Array, view: View) -> Trials:
        """Return a point between each pair of the front's points, or a step from the first."""
        assert self.steps is not None
        rng, count = view.rng, len(pairs)
        tag, self.n_tags = self.n_tags + np.arange(count), self.n_tags + count
        chance = rng.random(count)
        parents = np.where(chance < _FROM_ENDS, rng.choice(extremes(P), count), pairs[:, 0])
        between = (chance > 1 - _INTERPOLATED) & (len(X) > 1)
        points, scale = X[parents], view.archive.scale
        moves = rng.normal(0.5, 0.25, (count, 1)) * (X[pairs[:, 1]] - points)[:, self.moved]
        place = cdist(self.front[parents[~between]] / scale, self.places / scale).argmin(axis=1)
        Z = rng.standard_normal((len(place), len(self.moved)))
        moves[~between] = self.unit * self.sigmas[place, None] * _shaped(self.factor, Z)
        points[:, self.moved] += moves
        recent = self.steps.take(self.steps.tag >= tag[0] - _PLACES)
        self.steps = FrontSteps.join([recent, FrontSteps(tag[~between], Z, place)])
        return Trials.at(points, Origin.cma, tag)


def movable(settings: Settings, kinds: Array) -> Array:
    """Return which variables have an order, and room to move."""
    return (settings.upper > settings.lower) & (kinds <= Kind.INTEGER)


def _gaps(P: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw pairs of neighbours on a front, more often the more hypervolume lies between them."""
    m = P.shape[1]
    if m <= 2 or len(P) == 1:
        rows = P[:, 0].argsort()
        pairs = np.column_stack([rows, np.append(rows[1:], rows[-1])])
    else:
        rows = rng.permutation(len(P))[:_PLACES]
        near = neighbours(P[rows], P[rows], min(2 * m, len(rows)))[1]
        pairs = np.column_stack([np.repeat(rows, near.shape[1]), rows[near.ravel()]])
    sides = np.abs(P[pairs[:, 0]] - P[pairs[:, 1]])
    chance = (sides.prod(axis=1) if m == 2 else sides.mean(axis=1) ** 2) ** 1.5 + TINY
    return rng.permuted(rng.choice(pairs, count, p=chance / chance.sum()), axis=1)
