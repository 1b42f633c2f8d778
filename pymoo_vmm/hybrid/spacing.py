"""Evenly spaced choices among the points of a front, in normalised objectives."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, dot, norm
from pymoo_vmm.front.archive import across
from pymoo_vmm.front.selection import fill

# A cloud of blends, each of a point and two of its neighbours, stands in for a surface.
_BLENDS, _FEW_BLENDS, _NEIGHBOURS = 100, 8, 12
_LLOYD_STEPS, _OVERSHOOT = 10, 1.3
# In choosing a point for a station, its height above the front counts this much.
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


def even_stations(P: Array, count: int, fine: bool) -> Array:
    """Return `count` evenly spaced places on the front that more than `count` points lie on.

    On a surface, `fine` spaces them a few percent better, in ten times as long.
    """
    if P.shape[1] == 2:
        return _along_curve(P, count)
    return _on_surface(P, count, _BLENDS if fine else _FEW_BLENDS)


def nearest(stations: Array, P: Array, favour: Array) -> Array:
    """Return the row of P that serves each station; `favour` is from 0 to 1 for each row."""
    # Of the points around a station, one nearer to the ideal point is better converged.
    miss = cdist(across(stations), across(P)) + _HEIGHT * P.sum(axis=1) / np.sqrt(P.shape[1])
    return (miss - _FAVOUR * np.median(gaps(stations)) * favour).argmin(axis=1)


def blended(stations: Array, P: Array, X: Array) -> Array:
    """Return a guess at the variables of each station, from the rows of X that lie at P.

    It is on the line between two near points that passes closest.
    """
    near = KDTree(across(P)).query(across(stations), k=min(len(P), _NEIGHBOURS))[1]
    miss = across(stations - P[near[:, 0]])[:, None]
    links = across(P[near] - P[near[:, :1]])
    shares = np.clip(dot(miss, links) / np.maximum(dot(links, links), 1e-300), 0.0, 0.5)
    best = np.arange(len(near)), norm(miss - shares[:, :, None] * links).argmin(axis=1)
    return X[near[:, 0]] + shares[best][:, None] * (X[near[best]] - X[near[:, 0]])


def _along_curve(P: Array, count: int) -> Array:
    P = P[np.argsort(P[:, 0])]
    lengths = full = norm(np.diff(P, axis=0))
    for _ in range(5):
        # A gap in the front deserves no more than one step.
        lengths = np.minimum(lengths, lengths.sum() / count)
    arc = np.concatenate([[0.0], np.cumsum(lengths)])
    places = np.linspace(0, arc[-1], count) if count > 1 else arc[-1:] / 2
    link, share = np.divmod(np.interp(places, arc, np.arange(len(P))), 1)
    link = link.astype(int)
    in_gap = np.append(full > 2 * lengths, False)[link]
    share = np.where(in_gap, share.round(), share)[:, None]
    return (1 - share) * P[link] + share * P[np.minimum(link + 1, len(P) - 1)]


def _on_surface(P: Array, count: int, blends: int) -> Array:
    """Return the corners, and centres by Lloyd's method for the rest."""
    corners = np.unique(np.argmax(P - 1e-3 * P.sum(axis=1, keepdims=True), axis=0))
    # Blends of all points would follow their clumps and leave their holes open.
    P = P[fill(P, corners, max(2 * count, 50))]
    centres, pinned = P[:count].copy(), len(corners) * (count >= 4 * P.shape[1])
    spacing = float(np.median(gaps(P)))
    cloud = _blends(P, blends * max(count, 25), spacing)
    weights = 1 / KDTree(cloud).query_ball_point(cloud, 0.3 * spacing, return_length=True)
    for _ in range(_LLOYD_STEPS):
        cell = KDTree(centres).query(cloud)[1]
        mass = np.bincount(cell, weights, len(centres))
        sums = np.column_stack([np.bincount(cell, weights * x, len(centres)) for x in cloud.T])
        moving = (mass > 0) & (np.arange(len(centres)) >= pinned)
        centres[moving] += _OVERSHOOT * (sums[moving] / mass[moving, None] - centres[moving])
    return centres


def _blends(P: Array, size: int, spacing: float) -> Array:
    # Looking at a front must not use up the run's random numbers.
    rng, reach = np.random.default_rng(0), min(len(P), _NEIGHBOURS)
    distance, neighbours = KDTree(P).query(P, k=list(range(1, reach + 1)))
    # No blend bridges a gap in the front.
    neighbours = np.where(distance <= 3 * spacing, neighbours, neighbours[:, :1])
    first = np.arange(size)[:, None] % len(P)
    others = neighbours[first, rng.integers(min(1, reach - 1), reach, size=(size, 2))]
    shares = rng.dirichlet(np.full(3, 0.6), size=size)
    return (shares[:, :, None] * P[np.hstack([first, others])]).sum(axis=1)
