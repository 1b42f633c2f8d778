"""Stochastic kriging of one output (Ankenman, Nelson and Staum, 2010), for thousands of designs.

A design's mean is a smooth function plus a deviation of its own, so its estimate lies between the
regression and the mean of its replicates. The smooth part is a sparse Gaussian process (FITC;
Snelson and Ghahramani, 2006). Selection does not bias a posterior mean as it does a sample mean.
"""

import numpy as np
from scipy.spatial import KDTree

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.surrogate import kriging
from pymoo_vmm.surrogate.kriging import Kernel

# So many values tune the kernel, and so many designs span the regression. Time grows as the square.
_SUBSET = 200
# Likelihoods spent from each start of the tuning, and passes over the noise and the regression.
_TUNING_STEPS, _PASSES = 20, 4
# The noise is pooled over so many designs, which gives its deviation to about 14%.
_NEIGHBOURS = 25
# Ripples and neighbours are sought along so many variables, those that matter most.
_LEADING = 12
# This share of the prior variance keeps the Cholesky factor of close designs accurate.
_JITTER = 1e-9
# The first guess of the variance of the designs' own deviations, as a share of the noise's.
_OWN_SHARE = 0.1
# Until there are replicates, a noise of this share of the values' deviation counts as one of them.
_PRIOR_NOISE = 0.1


def _subset(size: int) -> Array:
    """Return evenly spaced rows, which are as dense as the search has been."""
    return np.linspace(0, size - 1, min(size, _SUBSET)).astype(int)


def tuned_kernel(U: Array, offset: Array, y: Array) -> Kernel:
    """Return the likeliest kernel for the raw values y at the points U."""
    n, rows = U.shape[1], _subset(len(y))
    data = U[rows], offset, y[rows], _TUNING_STEPS
    smooth = kriging.tune(Kernel.first(n, -5.0), *data)[0]
    # From a smooth start, ripples along one variable pass for noise.
    rates = np.where(np.eye(n)[np.argsort(-smooth.log_rate)[:_LEADING]], 3.0, -1.0)
    wavy = [Kernel(log_rate, np.ones(n), 2.0, -7.0) for log_rate in rates]
    return kriging.tune(kriging.tune(wavy[0], *data, *wavy)[0], *data, smooth)[0]


def regress(kernel: Kernel, U: Array, offset: Array, design: Array, y: Array) -> Array:
    """Return the mean, its standard error and the noise's deviation (3, D) at the designs U.

    `design` holds the row of U at which each raw value y was measured.
    """
    count, rows = np.bincount(design), _subset(len(y))
    mean = np.bincount(design, y) / count
    within = np.bincount(design, (y - mean[design]) ** 2)
    pilot = kriging.fit(kernel, U[design[rows]], offset, y[rows], rough=False)[0]
    warp, Z = pilot.warp, kernel.features(U, offset)[0]
    basis, prior = Z[_subset(len(Z))], kernel.variance(Z)
    whiten = kriging.inverse_root(kernel.covariance(basis, basis)[0], _JITTER * prior.mean())
    V = kernel.covariance(Z, basis)[0] @ whiten.T * pilot.amplitude
    unspanned = np.maximum(prior * pilot.amplitude**2 - dot(V, V), 0.0)
    V = np.column_stack([V, np.ones(len(V))])  # the kernel's own constant may be tiny
    level, observed = pilot.levels(U)[0], warp.levels(mean)
    noise = np.full(len(U), kernel.noise(pilot.Z) * pilot.amplitude**2)
    own = _OWN_SHARE * noise[0]
    # Noise is alike at designs that are close, and whose values are.
    place = Z[:, np.argsort(-Z.var(axis=0))[:_LEADING]]
    place = np.column_stack([place / (np.sqrt(place.var(axis=0).sum()) or 1.0), level])
    near = KDTree(place).query(place, range(1, min(_NEIGHBOURS, len(U)) + 1), eps=1.0)[1]
    unsure = np.exp(len(U) - len(y))
    for _ in range(_PASSES):
        # The warp is linearised as a link function is: the mean of warped values would be biased.
        slope = warp.derivatives(level)
        z = level + (mean - warp.values(level)) / slope
        total = unspanned + own + noise / count
        scaled = V / np.sqrt(total)[:, None]
        W = V @ kriging.inverse_root(scaled.T @ scaled, 1.0).T
        smooth, uncertainty = W @ (z / total @ W), dot(W, W)
        weight = (unspanned + own) / total
        variance = weight * noise / count + (1 - weight) ** 2 * uncertainty
        # A step is at most one deviation of the levels, and ends as near to the observed ones.
        level += np.clip(smooth + weight * (z - smooth) - level, -1.0, 1.0)
        level = level.clip(observed.min() - 1, observed.max() + 1)
        # Both variances move towards their maximum likelihood (MacKay, 1992).
        own *= np.sum(((z - smooth) / total) ** 2) / np.sum((1 - uncertainty / total) / total)
        squares = within / slope**2 + count * (z - level) ** 2
        freedom = np.maximum(count * (1 - variance / noise), _JITTER)
        # A design's own residual must not set its weight, which would bias a skewed mean. One
        # degree of freedom from all designs keeps the noise above 0.
        pooled = (squares.sum() + unsure * _PRIOR_NOISE**2) / (freedom.sum() + unsure) + _JITTER**2
        noise = squares[near[:, 1:]].sum(axis=1) + within / slope**2 + pooled
        noise /= freedom[near[:, 1:]].sum(axis=1) + count
    # Where all values agree, as those of a clipped constraint do, they are exact.
    flat = (np.ptp(mean[near], axis=1) == 0) & ~within[near].any(axis=1)
    deviations = np.sqrt([variance, noise]) * warp.derivatives(level) * ~flat
    return np.vstack([np.where(flat, mean, warp.values(level)), deviations])
