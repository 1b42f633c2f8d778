"""What the hybrid's tests share. The problems pickle."""

import numpy as np
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_vmm import HybridMOEAD


def directions(count=20):
    return get_reference_directions("uniform", 2, n_partitions=count - 1)


def run(problem, termination=("n_eval", 800), seed=1, ref_dirs=None, **options):
    algorithm = HybridMOEAD(directions() if ref_dirs is None else ref_dirs, **options)
    return minimize(problem, algorithm, termination, seed=seed)


def rippled(x):
    """The front is the line f₁ + f₂ = 4, at x₂… = 0.3; each of those has 8 other minima."""
    d = x[:, 1:] - 0.3
    g = np.sum(d**2 + 2 * (1 - np.cos(4 * np.pi * d)), axis=1)
    return [2 + x[:, 0] + g, 2 - x[:, 0] + g]


def kinked(x):
    """The same front, with a kink along it."""
    g = np.sum(np.abs(x[:, 1:] - 0.3), axis=1)
    return [2 + x[:, 0] + g, 2 - x[:, 0] + g]


def height(F):
    """Return how far the worst point is above the front of `rippled` and `kinked`."""
    return F.sum(axis=1).max() / 2 - 2


def statuses(res):
    return set(res.pop.get("status"))


def evaluated(problem):
    """Return every point that a `Plain` problem has seen."""
    return np.vstack(problem.calls)
