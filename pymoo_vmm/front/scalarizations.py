"""Subproblems for descents: where each starts, and what it minimises."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.safeguards import units
from pymoo_vmm.descent.settings import TINY, Settings
from pymoo_vmm.descent.state import FrontFacts, Scalarization, Starts
from pymoo_vmm.front.anchors import Anchors

# What a subproblem is for. A scout looks for a missing corner. It may end weakly optimal, so its
# point is only a guide.
BETWEEN, FROM_LEFT, FROM_RIGHT, END, SCOUT = range(5)
# Scouts start this share of the box inside, since a saddle on a bound may hide their way.
_MARGIN = 0.2
# Shares of the other objectives, which keep a descent from stopping at a weakly optimal point.
FIRST_SHARE, SHARE = 0.02, 1e-3
# The first descents to a corner of all objectives but one take a smaller share of that one, which
# may be large there.
_CORNER_SHARE = 1e-4
# No objective of a first descent falls at less than this rate beside the others.
_LEAST_RATE = 0.1
# Derivatives below this share of an objective's variation are those of a plateau.
_FLAT = 1e-4


@dataclass
class Blends(Batch):
    """Points `x[parent] + Σ share · (x[others] − x[parent])`, where x are the anchors."""

    parent: Array  # (K,) a row of the anchors
    others: Array  # (K, any) further rows
    share: Array  # (K, any)
    reference: Array  # (K, m) the target, in normalised objectives

    @classmethod
    def at(cls, parent: Array, reference: Array) -> Self:
        """Return the anchors themselves."""
        return cls(parent, parent[:, None], np.zeros((len(parent), 1)), reference)


@dataclass
class Subproblems(Blends):
    """Descents from blends, with their parents' curvature and a normalised `Scalarization`."""

    weights: Array  # (K, m, m)
    zone: Array  # (K,)
    kind: Array  # (K,) BETWEEN to SCOUT
    corner: Array  # (K,) for an END or a SCOUT, its number in `corner_weights`

    @classmethod
    def of(cls, blends: Blends, weights: Array, zone: float, kind: int = BETWEEN) -> Self:
        """Return subproblems that start at the blends. `weights` are broadcast."""
        count, m = blends.reference.shape
        rest = {"zone": np.full(count, zone), "kind": np.full(count, kind)}
        rest |= {"weights": np.broadcast_to(weights, (count, m, m)), "corner": np.zeros(count, int)}
        return cls(**vars(blends), **rest)

    @classmethod
    def to_corners(
        cls, corner: Array, parent: Array, other: Array, share: Array, weights: Array
    ) -> Self:
        """Return subproblems that look for corners, by their number in `corner_weights`."""
        blends = Blends(parent, other[:, None], share[:, None], np.zeros(weights.shape[:2]))
        return replace(cls.of(blends, weights, 0.0, END), corner=corner)

    @classmethod
    def merged(cls, plans: list[Self]) -> Self | None:
        """Return all subproblems in one batch, or None if there are none."""
        plans = [plan for plan in plans if len(plan)]
        return cls.join(plans) if plans else None


@dataclass
class FailedTargets(Batch):
    """Reference points that their descents did not reach: signs of a gap."""

    reference: Array  # (K, m) in the units of F
    kind: Array  # (K,) of the subproblem


def augmented(m: int, share: float) -> Array:
    """Return the weights that add a share of all objectives to each."""
    return np.eye(m) + share


def corner_weights(m: int, share: float = SHARE, share_of_rest: float = SHARE) -> Array:
    """Return weights that find a front's corners: each objective alone, then all but each.

    The latter minimise a largest value: a sum has a local minimum at every concave corner.
    """
    eye = np.eye(m)
    alone = np.repeat(eye[:, None], m, axis=1) + share
    if m < 3:
        return alone
    # The row of the objective that is left out repeats the next one.
    rest = eye[(np.arange(m) + np.eye(m, dtype=int)) % m]
    return np.concatenate([alone, rest + share_of_rest])


def corner_rows(P: Array) -> Array:
    """Return the row of the normalised points that is best for each of `corner_weights`."""
    return (corner_weights(P.shape[1], FIRST_SHARE) @ P.T).max(axis=1).argmin(axis=1)


def typical_variation(X: Array, sampled: Array, J: Array, settings: Settings) -> Array:
    """Return how much each objective would vary over the box if it were linear.

    One that is flat at these points is measured by how much it varies over a sample.
    """
    unit = units.first(X, J, settings) if settings.open_ended.any() else settings.width[None]
    unit = unit * (settings.upper > settings.lower)
    variation = dot(np.abs(J[:, : settings.n_obj]), unit[:, None, :])
    seen = [column[np.isfinite(column) & (column > TINY)] for column in variation.T]
    typical = np.array([np.median(column) if len(column) else 1.0 for column in seen])
    return np.where(typical < _FLAT * sampled, sampled, typical)


def first(F: Array, corner: Array, typical: Array, rng: np.random.Generator) -> Scalarization:
    """Return the scalarisations of independent starts, whose first values are F.

    Those with a `corner` of at least 0 look for it. The others descend in all objectives, at rates
    that differ from start to start, so that they do not all meet in the middle of the front.
    """
    count, m = F.shape
    rates = _LEAST_RATE + rng.dirichlet(np.ones(m), size=count)
    weights = augmented(m, FIRST_SHARE) / (rates / rates.mean(axis=1, keepdims=True))[:, :, None]
    free = corner < 0
    weights[~free] = corner_weights(m, FIRST_SHARE, _CORNER_SHARE)[corner[~free]]
    reference = np.where(free[:, None], F, F.min(axis=0))
    return Scalarization(weights / typical, reference, np.where(free, np.inf, 0.0))


def starts_for(plan: Subproblems, anchors: Anchors, ids: Array) -> Starts:
    """Return the starts of the descents that solve the subproblems."""
    points, parent, settings = anchors.points, plan.parent, anchors.settings
    X, extent = points.X[parent], anchors.frame.extent
    step = np.zeros_like(X)
    for other, share in zip(plan.others.T, plan.share.T, strict=True):
        step += share[:, None] * (points.X[other] - X)
    X += step
    lower, upper = settings.lower, settings.upper
    if (scouts := plan.kind == SCOUT).any():
        margin = scouts[:, None] * np.where(settings.open_ended, 0.0, _MARGIN * settings.width)
        margin *= upper > lower
        lower, upper = lower + margin, upper - margin
    # The parent's curvature is that of its own weighted sum, whose weights had another size.
    size = dot(points.weights[parent, : settings.n_obj], extent)
    size /= plan.weights.sum(axis=2).mean(axis=1)
    warm = anchors.ends.warm.take(parent)
    warm.scale = warm.scale * size
    farthest = np.abs(points.X).max(axis=0) if settings.loose else np.zeros(0)
    aim = Scalarization(plan.weights / extent, anchors.frame.raw(plan.reference), plan.zone)
    facts = FrontFacts(np.tile(extent, (len(X), 1)), np.tile(farthest, (len(X), 1)))
    return Starts(np.clip(X, lower, upper, out=X), ids, aim, warm, facts)
