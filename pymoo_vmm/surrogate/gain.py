"""Chooses a batch by its gain in hypervolume, measured along rays from the reference point.

The volume that a set dominates is proportional to the mean, over directions, of the m-th power of
how far it reaches along each. That serves any number m of objectives.
"""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.selection import non_dominated

# The reference point, where the front spans 0 to 1. Beyond the usual 1.1, so that ends count.
REFERENCE = 1.2
# A point that gains less than this in one objective for 1 in another does not stretch the scale.
TRADE_OFF = 1e-3
N_RAYS = 512
# These caps on the reach and on its power keep volumes within single precision.
_FARTHEST, _HIGHEST_POWER = 100.0, 10


@dataclass(frozen=True)
class FrontScale:
    """The ideal point and the extent of a front."""

    ideal: Array
    extent: Array

    @classmethod
    def of(cls, F: Array, fallback: Array) -> "FrontScale":
        """Return the scale of the best rows of F. Where they do not vary, use `fallback`."""
        for trade_off in (0.0, TRADE_OFF):
            extent = np.ptp(F, axis=0)
            P = (F - F.min(axis=0)) / np.where(extent > 0, extent, 1.0)
            F = F[non_dominated(P + trade_off * P.sum(axis=1, keepdims=True))]
        extent = np.ptp(F, axis=0)
        return cls(F.min(axis=0), np.where(extent > 1e-6 * fallback, extent, fallback))

    def __call__(self, F: Array) -> Array:
        """Return normalised objectives."""
        return (F - self.ideal) / self.extent


def rays(n_obj: int, rng: np.random.Generator) -> Array:
    """Return unit vectors spread evenly over the positive orthant."""
    if n_obj == 2:
        angle = (np.arange(N_RAYS) + rng.uniform(0.01, 0.99)) * (0.5 * np.pi / N_RAYS)
        return np.column_stack([np.cos(angle), np.sin(angle)])
    directions = np.abs(rng.standard_normal((N_RAYS, n_obj))) + 1e-6
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def volumes(P: Array, directions: Array) -> Array:
    """Return the volume that each normalised point (rows) dominates along each ray (columns)."""
    room = np.clip(REFERENCE - P, 0.0, _FARTHEST).astype(np.float32)
    inverse = (1 / directions).astype(np.float32)
    reach = room[:, :1] * inverse[:, 0]
    for j in range(1, P.shape[1]):
        np.minimum(reach, room[:, j, None] * inverse[:, j], out=reach)
    volume = reach.copy()
    for _ in range(1, min(P.shape[1], _HIGHEST_POWER)):
        volume *= reach
    return volume


def greedy(P: Array, chance: Array, covered: Array, directions: Array, count: int) -> Array:
    """Pick up to `count` rows of P, each for the most expected gain beyond those before it.

    `covered` is the volume that the front already dominates along each ray.
    """
    gain = volumes(P, directions)
    gain -= covered
    np.maximum(gain, 0.0, out=gain)
    bound = gain.sum(axis=1) * chance
    taken = np.zeros(len(directions), dtype=np.float32)
    picks: list[int] = []
    # Gains only shrink, so only the leaders need to be brought up to date.
    while len(picks) < count and bound.max(initial=0.0) > 0:
        leaders = np.argsort(-bound)[:32]
        leaders = leaders[bound[leaders] > 0]
        bound[leaders] = np.maximum(gain[leaders] - taken, 0.0).sum(axis=1) * chance[leaders]
        best = int(leaders[bound[leaders].argmax()])
        if bound[best] >= bound.max() > 0:
            picks.append(best)
            bound[best] = 0.0
            np.maximum(taken, gain[best], out=taken)
    return np.array(picks, dtype=int)
