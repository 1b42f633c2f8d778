"""A few interior points and directions, on which sources are checked and steps are chosen."""

from collections.abc import Callable, Iterable

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.trials.space import Space

SURVEY_POINTS = 3
# The longest step along a direction. Points keep at least this far from the bounds.
REACH = 0.01
# Along a step this short, a smooth function is a straight line.
SHORT = 1e-6
# Slopes over long and short steps may differ by this share through curvature alone.
TREND = 1e-4
# A value may be off by this many units of its precision: a formula rounds more than once.
ROUNDINGS = 4
# Scatter alone moves the slope of a fitted cubic by far less than this many times its size.
_SIGNIFICANT = 20

# Uneven, so that rounding errors along the line do not repeat.
_LINE = np.array([0.0, -1.0, -0.71, -0.29, 0.37, 0.61, 0.97])


class Survey:
    """Points near some rows of X, each with one random direction. The seed is fixed."""

    def __init__(
        self, X: Array, box: Space, evaluate: Callable[[Array], Array], count: int
    ) -> None:
        random = np.random.default_rng(0)
        self.evaluate, length = evaluate, box.length * box.free
        self.rows = np.linspace(0, len(X) - 1, count).astype(int)
        near = np.clip(np.nan_to_num(X[self.rows], posinf=0.0, neginf=0.0), box.lower, box.upper)
        # Starts often sit on kinks, bounds and symmetries, so every variable is moved.
        margin = 3.1 * REACH * length  # the move below, the longest step, and room for rounding
        near = np.clip(near, box.lower + margin, box.upper - margin)
        self.points = box.rounded(near + random.uniform(-2 * REACH, 2 * REACH, near.shape) * length)
        signs = random.choice([-1.0, 1.0], near.shape)
        self.directions = signs * random.uniform(0.5, 1.0, near.shape) * length
        # (points, rows). None until the points are evaluated, or if that must be done again.
        self.values: Array | None = None
        # The point that is also evaluated alone. A slip such as X[0] for X[:, 0], or a running sum
        # down the rows, would not show in the first.
        self.lone = np.array([count // 2])
        self._sides: dict[tuple[float, int], Array] = {}

    @property
    def known(self) -> Array:
        """The values, for all that can be asked only once the points are evaluated."""
        assert self.values is not None
        return self.values

    def differences(self, step: float, which: Iterable[int] | None = None) -> tuple[Array, Array]:
        """Return central slopes along the directions, and half the gap of the one-sided ones."""
        points = list(range(len(self.points)) if which is None else which)
        if new := [i for i in points if (step, i) not in self._sides]:
            here, move = self.points[new], step * self.directions[new]
            sides = self.evaluate(np.concatenate([here + move, here - move]))
            for j, i in enumerate(new):
                self._sides[step, i] = sides[j :: len(new)]
        ahead, behind = np.stack([self._sides[step, i] for i in points], axis=1)
        bend = np.abs(ahead + behind - 2 * self.known[points])
        return (ahead - behind) / (2 * step), bend / (2 * step)

    def noise(self) -> Array:
        """Estimate the scatter of each row: what a cubic leaves over along a very short line."""
        point = int(np.isfinite(self.known).sum(axis=1).argmax())
        _, noise, unresolved = self._fit(point, SHORT)
        if unresolved.any():  # Rounded values need a longer line to show their steps.
            noise = np.where(unresolved, self._fit(point, REACH)[1], noise)
        return noise

    def staircase(self, local: Array, rounding: Array) -> tuple[Array, Array]:
        """Mark the rows that climb by many small steps, and return their scatter too.

        Such a row follows a smooth curve along the longest line, with another slope than `local`.
        A kink or a jump leaves too much over for that, or spoils only one of the points.
        """
        fits = [self._fit(point, REACH)[:2] for point in range(len(self.points))]
        slope, scatter = np.stack(fits, axis=1)
        miss = np.minimum(np.abs(slope - local) - rounding, np.abs(slope))
        shows = miss > _SIGNIFICANT * scatter / REACH + TREND * np.fmax.reduce(np.abs(slope))
        marked = shows.mean(axis=0) > 0.5
        return marked, np.max(scatter, axis=0, initial=0.0, where=shows & marked)

    def _fit(self, point: int, length: float) -> tuple[Array, Array, Array]:
        """Return the slope of a cubic along a line, its scatter, and which rows repeat a value."""
        line = self.points[point] + length * _LINE[1:, None] * self.directions[point]
        change = np.vstack([self.known[point], self.evaluate(line)]) - self.known[point]
        basis = np.vander(_LINE, 4)
        cubic = np.linalg.pinv(basis) @ change
        noise = np.sqrt(((change - basis @ cubic) ** 2).sum(axis=0) / (len(_LINE) - 4))
        repeats = (np.diff(np.sort(change, axis=0), axis=0) == 0).any(axis=0)
        return cubic[2] / length, np.where(np.isfinite(noise), noise, 0.0), repeats
