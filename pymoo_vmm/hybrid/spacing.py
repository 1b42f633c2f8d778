"""Evenly spaced choices among the points of a front, in normalised objectives."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array
from pymoo_vmm.front.archive import across
from pymoo_vmm.front.selection import fill

_LLOYD_STEPS, _OVERSHOOT, _BLENDS = 20, 1.6, 5
_HEIGHT = 0.3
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


def even_stations(P: Array, count: int) -> Array:
    """Return `count` evenly spaced places on the front that more than `count` points lie on."""
    return _along_curve(P, count) if P.shape[1] == 2 else _on_surface(P, count)


def nearest(stations: Array, P: Array, favour: Array) -> Array:
    """Return the row of P that serves each station; `favour` is from 0 to 1 for each row."""
    # Of the points around a station, one nearer to the ideal point is better converged.
    miss = cdist(across(stations), across(P)) + _HEIGHT * P.sum(axis=1) / np.sqrt(P.shape[1])
    return (miss - _FAVOUR * np.median(gaps(stations)) * favour).argmin(axis=1)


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
    """Return the corners, and centres by Lloyd's method for the rest."""
    corners = np.unique(np.argmax(P - 1e-3 * P.sum(axis=1, keepdims=True), axis=0))
    corners = corners[: len(corners) * (count >= 4 * P.shape[1])]
    centres = P[fill(P, corners, count)]
    # Blends of neighbours fill in the surface, and weights even out their density.
    neighbours = KDTree(P).query(P, k=list(range(1, min(len(P), _BLENDS) + 1)))[1]
    cloud = (0.6 * P[:, None] + 0.4 * P[neighbours]).reshape(-1, P.shape[1])
    radius = 0.5 * np.median(gaps(centres))
    weights = 1 / KDTree(cloud).query_ball_point(cloud, radius, return_length=True)
    for _ in range(_LLOYD_STEPS):
        cell = cdist(cloud, centres, "sqeuclidean").argmin(axis=1)
        mass = np.bincount(cell, weights, len(centres))
        sums = np.column_stack([np.bincount(cell, weights * x, len(centres)) for x in cloud.T])
        moving = (mass > 0) & (np.arange(len(centres)) >= len(corners))
        centres[moving] += _OVERSHOOT * (sums[moving] / mass[moving, None] - centres[moving])
    return centres
