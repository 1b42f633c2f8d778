"""Offspring that change basins, which MOEA/D's small steps seldom do."""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.selection import farthest

# The chances of the kinds of leap. The first moves all variables, and the others move one.
_CHANCES = {"whole difference": 0.2, "difference": 0.45, "copy": 0.15, "draw": 0.2}
# The chance that the donors are bottoms of basins rather than members of the population.
_FROM_BOTTOMS = 0.6
# A difference is the shortest of so many, which makes a neighbouring basin its likely goal.
_RIVALS = 4
# Donors closer than this share of the box count as the same.
_SAME = 1e-3
# So many of the latest bottoms are kept, and as many older ones that differ most from them.
_KEPT = 15


def with_bottoms(new: Array, old: Array, width: Array) -> Array:
    """Return the bottoms to keep, the latest first."""
    X = np.vstack([new, old])
    latest = np.arange(min(len(X), _KEPT))
    return X[np.append(latest, farthest(X / width, _KEPT, X[latest] / width))]


def leaps(
    X: Array, bottoms: Array, members: Array, box: tuple[Array, Array], rng: np.random.Generator
) -> Array:
    """Return a leap from each row of X.

    The coordinates of the `bottoms` of basins, and the differences between them (as in Storn and
    Price's differential evolution), often lead from one bottom to another.
    """
    (count, n), (lower, upper), rows = X.shape, box, np.arange(len(X))
    kind = rng.choice(np.arange(len(_CHANCES)), size=count, p=list(_CHANCES.values()))
    variable = (rng.random(X.shape) * (upper > lower)).argmax(axis=1)
    moved = np.equal(kind, 0)[:, None] | (np.arange(n) == variable[:, None])

    from_bottoms = (rng.random(count) < _FROM_BOTTOMS) & (len(bottoms) > 1)
    picks = rng.integers(
        np.where(from_bottoms, len(bottoms), len(members)), size=(_RIVALS + 1, count)
    )
    donor, *rivals = np.vstack([bottoms, members])[picks + ~from_bottoms * len(bottoms)]
    differences = (donor - np.array(rivals)) * moved
    unit = np.where(upper > lower, upper - lower, 1.0)
    length = np.abs(differences / unit).max(axis=2)
    difference = differences[np.where(length > _SAME, length, 2 - length).argmin(axis=0), rows]

    drawn = rng.uniform(lower, upper, X.shape)
    goal = np.choose(kind[:, None], [X + difference, X + difference, donor, drawn])
    goal = np.where(moved, np.clip(goal, lower, upper), X)
    # A copy of X would waste an evaluation.
    idle = (np.abs(goal - X) <= 1e-9 * unit).all(axis=1, keepdims=True)
    return np.where(idle & moved, drawn, goal)
