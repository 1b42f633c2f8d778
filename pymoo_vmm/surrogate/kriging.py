"""Kriging of one response in the unit box, with exact gradients.

The kernel is Matérn's of order 5/2, plus a linear and a constant term and a nugget. Each variable
has its own length scale and its own Box-Cox power, found by maximum likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import minimize, nnls
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, dot
from pymoo_vmm.surrogate.warps import IDENTITY, OutputWarp, WarpFamily, box_cox

# The prior variance of the mean, beside 1 for the Matérn term.
_CONSTANT = 4.0
# Bounds on the hyperparameters. The least nugget keeps Cholesky's method within double precision.
_LOG_RATES, _POWERS = (-7.0, 4.0), (-1.5, 3.0)
_LOG_LINEAR, _LOG_NUGGET = (-4.0, 12.0), (-27.0, -1.0)
# Prior deviations: of a log rate from the others', of their mean, and of a power from 1.
_RATE_DEVIATION, _MEAN_RATE_DEVIATION, _POWER_DEVIATION = 2.0, 2.0, 0.7
# Most black boxes have no noise, so each factor e in the nugget costs this much likelihood.
_NUGGET_PENALTY = 0.3
# The optimiser moves the log nugget and the log linear term in these larger units.
_STRIDE = 4.0
# The step of the difference quotient of the warp by its power.
_POWER_STEP = 1e-6
# Noise above this share of the levels' deviation may be roughness: steps, or a kink.
_NOISE_THRESHOLD = 3e-3
# Roughness is tried with these correlation lengths, as shares of the box's perimeter.
_ROUGH_LENGTHS = (0.03, 0.1, 0.3)
# This share of it is left as white noise.
_WHITE = 0.02
# A plane that fits to this share of the range is the truth.
_EXACT = 1e-9
# At this rate the Matérn term adds nothing but a constant to a plane.
_PLANE_LOG_RATE = -5.0


@dataclass(frozen=True)
class Kernel:
    """The hyperparameters of one response."""

    log_rate: Array  # (n,) of each variable: the log of the inverse length scale
    power: Array  # (n,) of each variable's Box-Cox warp
    log_linear: float  # the variance of the linear term
    log_nugget: float  # the variance of noise, as a share of the prior variance

    @classmethod
    def first(cls, n_var: int, log_nugget: float = -10.0) -> "Kernel":
        """Return a kernel whose correlations reach across the box."""
        return cls(np.full(n_var, np.log(3 / np.sqrt(n_var))), np.ones(n_var), 0.0, log_nugget)

    def features(self, U: Array, offset: Array) -> tuple[Array, Array]:
        """Return the points in units of the length scales, and the derivatives of that map."""
        warped, slope = box_cox(U, offset, self.power)
        rate = np.exp(self.log_rate)
        return (warped - 0.5) * rate, slope * rate

    def covariance(self, A: Array, B: Array) -> tuple[Array, Array]:
        """Return the covariances of two sets of features, and −(dk/dr)/r of the Matérn term."""
        inner = A @ B.T
        r = dot(A, A)[:, None] - 2 * inner
        r += dot(B, B)
        np.abs(r, out=r)
        K = r / 3
        np.sqrt(r, out=r)
        decay = np.exp(-r)
        r += 1
        K += r
        K *= decay
        inner *= np.exp(self.log_linear)
        K += inner
        K += _CONSTANT
        r *= decay
        r /= 3
        return K, r

    def variance(self, Z: Array) -> Array:
        """Return the prior variance at some features."""
        return 1 + _CONSTANT + np.exp(self.log_linear) * dot(Z, Z)

    def noise(self, Z: Array) -> float:
        """Return the variance of the noise on data at these features."""
        return float(np.exp(self.log_nugget) * self.variance(Z).mean())


@dataclass(frozen=True)
class Roughness:
    """Noise that repeats itself: a term with Laplace's kernel, which descents do not follow."""

    U: Array  # (N, n) the data
    length: float
    variance: float

    def covariance(self, U: Array) -> Array:
        """Return the covariances of some points with the data."""
        return self.variance * np.exp(cdist(U, self.U, "cityblock") * (-1 / self.length))


@dataclass(frozen=True)
class Kriging:
    """A fitted response. It predicts levels, which `warp` turns into values."""

    kernel: Kernel
    warp: OutputWarp
    offset: Array  # (n,) of the Box-Cox warps
    Z: Array  # (N, n) features of the data
    coefficients: Array  # (N,)
    amplitude: float  # the standard deviation that the kernel's 1 stands for
    whiten: Array  # (N, N) the inverse of the Cholesky factor
    roughness: Roughness | None = None

    def levels(self, U: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of the level at each point."""
        Z = self.kernel.features(U, self.offset)[0]
        K, variance = self.kernel.covariance(Z, self.Z)[0], self.kernel.variance(Z)
        if self.roughness is not None:
            K, variance = K + self.roughness.covariance(U), variance + self.roughness.variance
        known = K @ self.whiten.T
        variance = np.maximum(variance - dot(known, known), np.finfo(float).eps)
        return K @ self.coefficients, self.amplitude * np.sqrt(variance)

    def values_and_gradients(self, U: Array) -> tuple[Array, Array]:
        """Return the smooth part of the predicted values (K,), and its gradients (K, n)."""
        Z, slope = self.kernel.features(U, self.offset)
        K, radial = self.kernel.covariance(Z, self.Z)
        levels = K @ self.coefficients
        radial *= self.coefficients
        gradients = radial @ self.Z - radial.sum(axis=1, keepdims=True) * Z
        gradients += np.exp(self.kernel.log_linear) * (self.coefficients @ self.Z)
        return self.warp.values(levels), gradients * slope * self.warp.derivatives(levels)[:, None]


def _root(K: Array, noise: float) -> Array:
    """Return the Cholesky factor of K plus noise, with more noise if rounding needs it."""
    while np.isfinite(noise):
        noisy = K.copy()
        noisy.flat[:: len(K) + 1] += noise
        root, failed = lapack.dpotrf(noisy.T, lower=True, overwrite_a=True)
        if not failed:
            return root
        noise *= 100
    raise np.linalg.LinAlgError("The covariances are not finite.")


def inverse_root(K: Array, noise: float) -> Array:
    """Return the inverse of the Cholesky factor of K plus noise."""
    return lapack.dtrtri(_root(K, noise), lower=True, overwrite_c=True)[0]


def _binding(K: Array, noise: float, y: Array, side: Array) -> Array:
    """Return the rows whose value or bound the smoothest fit meets.

    Given the exact rows, the dual problem in the others is non-negative least squares.
    """
    order, n_exact = np.argsort(side != 0, kind="stable"), np.count_nonzero(side == 0)
    root = _root(K[np.ix_(order, order)], noise)
    white = solve_triangular(root, y[order], lower=True)
    bounded, rest = order[n_exact:], slice(n_exact, None)
    try:
        multipliers = nnls(root[rest, rest].T * side[bounded], white[rest], maxiter=10 * len(y))[0]
    except RuntimeError:
        return order
    return np.concatenate([order[:n_exact], bounded[multipliers > 0]])


def fit(
    kernel: Kernel, U: Array, offset: Array, y: Array, rough: bool = True
) -> tuple[Kriging, int]:
    """Fit values y at the points U; return the fit and how many likelihoods were computed.

    It takes the likeliest output warp, and reads the noise as white or, if allowed, as `rough`.
    """
    Z, warps = kernel.features(U, offset)[0], WarpFamily(y)
    K, noise = kernel.covariance(Z, Z)[0], kernel.noise(Z)

    def fitted(roughness: Roughness | None) -> tuple[float, Kriging]:
        if roughness is None:
            whiten = inverse_root(K, noise)
        else:
            whiten = inverse_root(K + roughness.covariance(U), _WHITE * roughness.variance)
        warp, white, value = warps.likeliest(whiten)
        amplitude = float(np.sqrt(np.mean(white**2)))
        return value, Kriging(kernel, warp, offset, Z, white @ whiten, amplitude, whiten, roughness)

    fits = [fitted(None)]
    if rough and fits[0][1].amplitude * np.sqrt(noise) > _NOISE_THRESHOLD:
        for length in _ROUGH_LENGTHS:
            # A longer correlation needs more variance to explain the same local scatter.
            variance = noise * length / _ROUGH_LENGTHS[0]
            fits.append(fitted(Roughness(U, length * U.shape[1], variance)))
    return min(fits, key=lambda each: each[0])[1], len(fits)


def fit_censored(kernel: Kernel, U: Array, offset: Array, y: Array, side: Array) -> Kriging:
    """Fit the smoothest response that is at least y where `side` is 1, and at most y where -1.

    It equals y where `side` is 0. With no such point this is a support vector machine.
    """
    Z = kernel.features(U, offset)[0]
    K, noise = kernel.covariance(Z, Z)[0], kernel.noise(Z)
    exact, warp = np.flatnonzero(side == 0), IDENTITY
    if len(exact) > 2 * U.shape[1]:
        whiten = inverse_root(K[np.ix_(exact, exact)], noise)
        warp = WarpFamily(y[exact], y.min()).likeliest(whiten)[0]
    levels = warp.levels(y)
    rows = _binding(K, noise, levels, side)
    whiten = inverse_root(K[np.ix_(rows, rows)], noise)
    white = whiten @ levels[rows]
    amplitude = float(np.sqrt(np.mean(white**2)))
    return Kriging(kernel, warp, offset, Z[rows], white @ whiten, amplitude, whiten)


def _pack(kernel: Kernel) -> Array:
    scalars = np.array([kernel.log_linear, kernel.log_nugget]) / _STRIDE
    return np.concatenate([kernel.log_rate, kernel.power, scalars])


def _unpack(theta: Array) -> Kernel:
    log_rate, power = theta[:-2].reshape(2, -1).copy()
    return Kernel(log_rate, power, float(_STRIDE * theta[-2]), float(_STRIDE * theta[-1]))


def misfit(theta: Array, U: Array, offset: Array, warps: WarpFamily) -> tuple[float, Array]:
    """Return the negative log posterior of packed hyperparameters, and its gradient.

    The amplitude and the output warp are at their best for each kernel.
    """
    kernel, count = _unpack(theta), len(U)
    Z = kernel.features(U, offset)[0]
    K, radial = kernel.covariance(Z, Z)
    noise = kernel.noise(Z)
    whiten = inverse_root(K, noise)
    _, white, value = warps.likeliest(whiten)
    variance = white @ white / count + np.finfo(float).tiny

    coefficients = white @ whiten
    Q = whiten.T @ whiten
    Q -= np.outer(coefficients / variance, coefficients)
    radial *= Q
    by_linear = Q @ Z + np.exp(kernel.log_nugget) * Q.trace() / count * Z
    by_linear *= np.exp(kernel.log_linear)
    by_features = radial @ Z - radial.sum(axis=1, keepdims=True) * Z + by_linear
    moved = (box_cox(U, offset, kernel.power + _POWER_STEP)[0] - 0.5) * np.exp(kernel.log_rate)
    by_rate = (by_features * Z).sum(axis=0)
    by_power = (by_features * (moved - Z)).sum(axis=0) / _POWER_STEP
    by_scalars = 0.5 * _STRIDE * np.array([(by_linear * Z).sum(), noise * Q.trace()])

    mean = kernel.log_rate.mean()
    scatter = (kernel.log_rate - mean) / _RATE_DEVIATION
    bend = (kernel.power - 1) / _POWER_DEVIATION
    value += 0.5 * (scatter @ scatter + bend @ bend + (mean / _MEAN_RATE_DEVIATION) ** 2)
    value += _NUGGET_PENALTY * kernel.log_nugget
    by_scalars[1] += _NUGGET_PENALTY * _STRIDE
    by_rate += scatter / _RATE_DEVIATION + mean / _MEAN_RATE_DEVIATION**2 / len(scatter)
    by_power += bend / _POWER_DEVIATION
    return float(value), np.concatenate([by_rate, by_power, by_scalars])


def _is_linear(U: Array, y: Array) -> bool:
    A = np.column_stack([np.ones(len(U)), U])
    slopes, _, rank, _ = np.linalg.lstsq(A, y)
    return bool(len(y) > rank + 1 and np.abs(A @ slopes - y).max() <= _EXACT * np.ptp(y))


def _other_starts(kernel: Kernel) -> list[Kernel]:
    """Return kernels in other basins of the likelihood: quieter, noisier, plain, a power law."""
    n = len(kernel.power)
    quiet, noisy = np.clip(kernel.log_nugget + np.array([-6, 6]), *_LOG_NUGGET).tolist()
    plain = Kernel(Kernel.first(n).log_rate - 2, np.ones(n), 0.0, _LOG_NUGGET[0] + 4)
    return [
        replace(kernel, log_nugget=quiet),
        replace(kernel, log_nugget=noisy),
        plain,
        replace(plain, power=np.zeros(n)),
    ]


def tune(
    kernel: Kernel, U: Array, offset: Array, y: Array, steps: int, *starts: Kernel
) -> tuple[Kernel, int]:
    """Improve a kernel with about `steps` likelihoods; return it and how many were computed.

    The search begins at the likeliest of the kernel and the other `starts`.
    """
    n, scalars = U.shape[1], np.array([_LOG_LINEAR, _LOG_NUGGET]) / _STRIDE
    if _is_linear(U, y):
        return Kernel(np.full(n, _PLANE_LOG_RATE), np.ones(n), _LOG_LINEAR[1], _LOG_NUGGET[0]), 1
    warps = WarpFamily(y)

    def per_point(theta: Array) -> tuple[float, Array]:
        # In a box, L-BFGS-B's first step is the gradient itself, which must not be long.
        value, gradient = misfit(theta, U, offset, warps)
        return value / len(y), gradient / len(y)

    packed = [_pack(each) for each in (kernel, *(starts or _other_starts(kernel)))]
    found = minimize(
        per_point,
        min(packed, key=lambda theta: per_point(theta)[0]),
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_RATES] * n + [_POWERS] * n + list(scalars),
        options={"maxfun": steps, "maxls": 6, "gtol": 1e-3},
    )
    return _unpack(found.x), int(found.nfev) + len(packed)
