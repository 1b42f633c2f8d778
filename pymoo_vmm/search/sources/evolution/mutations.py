"""Mutations that reach what crossover seldom does: other basins, kinks, and curved Pareto sets.

Each takes the parents' rows, and returns points that may lie outside the box.
"""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import TINY
from pymoo_vmm.search.population import Box

# A difference is the shortest of so many, which makes a neighbouring basin its likely goal.
_RIVALS = 6
# Points closer than this share of the box lie in the same basin.
_SAME_BASIN = 1e-3
# The shortest and longest step of a creep and of a Gaussian mutation, as shares of the box.
_CREEP, _GAUSSIAN = (1e-4, 0.3), (3e-4, 0.1)
# Steps along a difference of neighbours range from interpolation to past the end of the front.
_DIFFERENTIAL_WEIGHT = (0.1, 1.5)
# The golden ratio's multiples fill an interval more evenly than any others.
_GOLDEN = (np.sqrt(5) - 1) / 2


def one_of(variables: Array, X: Array, goal: Array) -> Array:
    """Return X with one variable of each row taken from `goal`."""
    rows, X = np.arange(len(X)), X.copy()
    X[rows, variables] = goal
    return X


def differential(X: Array, first: Array, second: Array, rng: np.random.Generator) -> Array:
    """Add a multiple of a difference of two points, as in Storn and Price (1997)."""
    return X + _log_uniform(_DIFFERENTIAL_WEIGHT, (len(X), 1), rng) * (first - second)


def basin_step(donors: Array, moved: Array, box: Box, rng: np.random.Generator) -> Array:
    """Return short differences between donors, in the variables that each row of `moved` names.

    Where local minima repeat, a difference of two leads from any other to a fourth.
    """
    picks = rng.integers(len(donors), size=(_RIVALS + 1, len(moved), 1))
    differences = donors[picks[0], moved] - donors[picks[1:], moved]
    length = np.abs(differences / np.maximum(box[1] - box[0], TINY)[moved]).max(axis=2)
    shortest = np.where(length > _SAME_BASIN, length, 2 - length).argmin(axis=0)
    return differences[shortest, np.arange(len(moved))]


def scan(variables: Array, phase: Array, box: Box) -> Array:
    """Return new values for the given variables, and move each one's `phase` on in place.

    A variable's values fill its range evenly, so no valley that is wide enough is missed by luck.
    """
    order = np.argsort(variables, kind="stable")
    turn = np.empty(len(variables))
    turn[order] = 1 + np.arange(len(order)) - np.searchsorted(variables[order], variables[order])
    share = (phase[variables] + _GOLDEN * turn) % 1
    np.add.at(phase, variables, _GOLDEN)
    return box[0][variables] + share * (box[1] - box[0])[variables]


def bound(X: Array, variables: Array, box: Box, rng: np.random.Generator) -> Array:
    """Return a bound for one variable of each row, more likely the farther one.

    Where an objective is concave in a variable, each bound has its own piece of the front.
    """
    lower, upper = box[0][variables], box[1][variables]
    return np.where(X[np.arange(len(X)), variables] < rng.uniform(lower, upper), upper, lower)


def creep(variables: Array, box: Box, rng: np.random.Generator) -> Array:
    """Return steps of all sizes for the given variables."""
    size = _log_uniform(_CREEP, (len(variables),), rng) * (box[1] - box[0])[variables]
    return size * rng.choice([-1.0, 1.0], len(variables))


def gaussian(X: Array, box: Box, rng: np.random.Generator) -> Array:
    """Move every variable a little."""
    size = _log_uniform(_GAUSSIAN, (len(X), 1), rng)
    return X + size * (box[1] - box[0]) * rng.standard_normal(X.shape)


def _log_uniform(
    limits: tuple[float, float], shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    return np.exp(rng.uniform(np.log(limits[0]), np.log(limits[1]), shape))
