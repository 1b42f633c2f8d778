"""Evenly spaced choices among the points of a front, in normalised objectives."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.archive import across
from pymoo_vmm.front.selection import extremes, fill

_LLOYD_STEPS = 12
# A favoured point is chosen though it lies this share of the spacing farther from a station.
_FAVOUR = 0.2


def gaps(P: Array) -> Array:
    """Return each row's distance to the nearest other; 0 for a single row."""
    return KDTree(P).query(P, k=2)[0][:, 1] if len(P) > 1 else np.zeros(len(P))


def cover_evenly(directions: Array) -> bool:
    """Return whether directions ask for the whole front, rather than favour parts of it."""
    points = np.unique(directions / directions.sum(axis=1, keepdims=True), axis=0)
    anywhere = np.random.default_rng(0).dirichlet(np.ones(points.shape[1]), size=500)
    holes = KDTree(points).query(anywhere)[0]
    return bool(np.quantile(holes, 0.95) <= 2 * np.median(gaps(points)) + 1e-12)


def even_choice(P: Array, count: int, favoured: Array) -> Array:
    """Return the rows of at most `count` evenly spaced points, in order of the first objective."""
    rows = np.arange(len(P))
    if len(P) > count:
        stations = _along_curve(P, count) if P.shape[1] == 2 else _on_surface(P, count)
        # Of the points around a station, one nearer to the ideal point is better converged.
        miss = cdist(across(stations), across(P)) + 0.3 * P.sum(axis=1) / np.sqrt(P.shape[1])
        miss -= _FAVOUR * np.median(gaps(stations)) * favoured
        rows = fill(P, miss.argmin(axis=1), count)
    return rows[np.argsort(P[rows, 0], kind="stable")]


def _along_curve(P: Array, count: int) -> Array:
    P = P[np.argsort(P[:, 0])]
    lengths = np.linalg.norm(np.diff(P, axis=0), axis=1)
    for _ in range(5):
        # A gap in the front deserves no more than one step.
        lengths = np.minimum(lengths, lengths.sum() / count)
    arc = np.concatenate([[0.0], np.cumsum(lengths)])
    stations = np.linspace(0, arc[-1], count) if count > 1 else arc[-1:] / 2
    return P[np.searchsorted(0.5 * (arc[1:] + arc[:-1]), stations)]


def _on_surface(P: Array, count: int) -> Array:
    centres = P[fill(P, extremes(P), count)]
    radius = 0.5 * np.median(gaps(centres))
    weights = 1 / KDTree(P).query_ball_point(P, radius, return_length=True)
    for _ in range(_LLOYD_STEPS):
        members = (cdist(centres, P).argmin(axis=0) == np.arange(len(centres))[:, None]) * weights
        mass = members.sum(axis=1, keepdims=True)
        centres = np.where(mass > 0, members @ P / np.maximum(mass, 1e-300), centres)
    return centres
