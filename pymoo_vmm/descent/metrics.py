"""The matrices B of the method, for many starts at once. Only products with B⁻¹ are needed."""

from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from pymoo_vmm.arrays import Array, dot, solve
from pymoo_vmm.descent import partitioned
from pymoo_vmm.descent.qp import Inverse, LowRank, has_many_rows

# A metric's state, under names of its own choice.
MetricArrays: TypeAlias = dict[str, Array]

# Up to here a dense update costs no more than a product with stored pairs.
_DENSE_LIMIT = 64
# Up to here many constraints leave the metric dense, so that a surrogate's curvature can start it.
_SCALED_FROM = 20
# Numbers that one start may spend on pairs.
_PAIR_BUDGET = 500_000
# A diagonal is trusted while its misfit is below this share of the identity's, and below log 2 a
# step: a few pairs then correct what it leaves.
_BETTER, _MOST_MISFIT, _FEW_PAIRS = 0.85, 0.7, 4
# The weight of earlier steps in the misfit, and in the sums that give the diagonal.
_MISFIT_FADE, _SUM_FADE = 0.8, 0.25
# The weight of the last diagonal in the next, beside a variable of average movement.
_PRIOR = 0.005


@runtime_checkable
class Metric(Protocol):
    """A rule for B. Its state is a dictionary of arrays with one row for each start."""

    def initial(self, n_starts: int, n_var: int) -> MetricArrays:
        """Return the state that stands for B₀."""

    def apply(self, state: MetricArrays, vectors: Array) -> Array:
        """Return B⁻¹v, as a new array, for vectors of shape (starts, any, n_var)."""

    def update(self, state: MetricArrays, s: Array, y: Array) -> MetricArrays:
        """Return the state after steps s with gradient changes y, where sᵀy > 0."""


class Identity:
    """B = I: steepest descent (Fliege and Svaiter)."""

    def initial(self, n_starts: int, n_var: int) -> MetricArrays:
        return {}

    def apply(self, state: MetricArrays, vectors: Array) -> Array:
        return vectors.copy()

    def update(self, state: MetricArrays, s: Array, y: Array) -> MetricArrays:
        return state


class Diagonal:
    """B = τI with τ = sᵀy / sᵀs, the multiple of I that best meets the secant equation."""

    def initial(self, n_starts: int, n_var: int) -> MetricArrays:
        return {"tau": np.ones(n_starts)}

    def apply(self, state: MetricArrays, vectors: Array) -> Array:
        return vectors / state["tau"][:, None, None]

    def update(self, state: MetricArrays, s: Array, y: Array) -> MetricArrays:
        return {"tau": dot(s, y) / dot(s, s)}


class DenseBFGS:
    """The paper's update of B⁻¹. `rescale` first fits B₀ to the curvature seen."""

    def __init__(self, rescale: bool) -> None:
        self.rescale = rescale

    def initial(self, n_starts: int, n_var: int) -> MetricArrays:
        return {"H": np.tile(np.eye(n_var), (n_starts, 1, 1)), "new": np.ones(n_starts, dtype=bool)}

    def apply(self, state: MetricArrays, vectors: Array) -> Array:
        return vectors @ state["H"]

    def update(self, state: MetricArrays, s: Array, y: Array) -> MetricArrays:
        H = state["H"]
        Hy = dot(H, y[:, None, :])
        sy, yHy = dot(s, y), dot(y, Hy)
        if self.rescale and state["new"].any():
            factor = np.where(state["new"], sy / yHy, 1.0)
            H, Hy, yHy = H * factor[:, None, None], Hy * factor[:, None], yHy * factor
        u = (s * (0.5 + 0.5 * yHy / sy)[:, None] - Hy) / sy[:, None]
        updated = np.stack([s, u], axis=2) @ np.stack([u, s], axis=1)
        updated += H
        return {"H": updated, "new": np.zeros(len(s), dtype=bool)}


class PairedBFGS:
    """BFGS from the last `memory` pairs, newest first. A pair of zeros changes nothing."""

    def __init__(self, memory: int, rescale: bool) -> None:
        self.memory = memory
        self.rescale = rescale

    def initial(self, n_starts: int, n_var: int) -> MetricArrays:
        pairs = np.zeros((n_starts, 0, n_var))
        return {"S": pairs, "Y": pairs, "size": np.ones(n_starts)}

    def apply(self, state: MetricArrays, vectors: Array) -> Array:
        S, Y = state["S"], state["Y"]
        size = state["size"][:, None, None]
        if not S.shape[1]:
            return vectors * size
        # The two-loop recursion, with each loop written as one triangular product.
        products = S @ Y.mT
        curvature = np.einsum("kii->ki", products)[:, None, :]
        eye = np.broadcast_to(np.eye(S.shape[1]), products.shape)
        inverse = solve(np.tril(products) + (curvature == 0) * eye, eye)
        first = (vectors @ S.mT) @ inverse.mT
        # NumPy's matrix product is slow over an axis of length 1.
        times = np.multiply if S.shape[1] == 1 else np.matmul
        result = times(first, Y)
        np.subtract(vectors, result, out=result)
        result *= size
        result += times((first * curvature - result @ Y.mT) @ inverse, S)
        return result

    def update(self, state: MetricArrays, s: Array, y: Array) -> MetricArrays:
        sy = dot(s, y)
        # Pairs are stored with sᵀy = 1, which keeps the triangular system well scaled.
        unit = 1 / np.sqrt(sy)[:, None]
        kept = self.memory - 1
        return {
            "S": np.concatenate([(s * unit)[:, None], state["S"][:, :kept]], axis=1),
            "Y": np.concatenate([(y * unit)[:, None], state["Y"][:, :kept]], axis=1),
            "size": sy / dot(y, y) if self.rescale else state["size"],
        }


class ScaledBFGS:
    """BFGS from the last pairs, on a diagonal B₀ wherever that has predicted the steps well.

    Large constrained problems are often sums over parts, each with a curvature of its own, which
    pairs alone would learn one at a time. The diagonal D = √(Σs² / Σy²) is the scaling that brings
    recent steps and their gradient changes closest. While it is in use only a few pairs are kept,
    because older ones are from other places and would spoil it.

    The state holds Y, newest first, and P = T⁻¹S, where T is the lower triangle of S Yᵀ.
    """

    def __init__(self, memory: int = 40) -> None:
        self.memory = memory

    def initial(self, n_starts: int, n_var: int) -> MetricArrays:
        pairs, (s2, y2) = np.zeros((n_starts, 0, n_var)), np.zeros((2, n_starts, n_var))
        H0, misfit = np.ones((n_starts, n_var)), np.zeros((n_starts, 3))
        return {"P": pairs, "Y": pairs, "H0": H0, "s2": s2, "y2": y2, "misfit": misfit}

    def apply(self, state: MetricArrays, vectors: Array) -> Array:
        return self.expanded(state, np.ones(len(vectors)))(None, vectors)

    def expanded(self, state: MetricArrays, scale: Array) -> Inverse:
        """Return scale · B⁻¹, where B⁻¹ = (I − PᵀY) H₀ (I − YᵀP) + PᵀP = H₀ + PᵀW + WᵀP."""
        P, Y, H0 = state["P"], state["Y"], state["H0"] * scale[:, None]
        HY = Y * H0[:, None]
        W = 0.5 * (HY @ Y.mT + scale[:, None, None] * np.eye(P.shape[1])) @ P - HY
        return LowRank(H0, np.concatenate([P, W[:, ::-1]], axis=1))

    def update(self, state: MetricArrays, s: Array, y: Array) -> MetricArrays:
        unit = 1 / np.sqrt(dot(s, y))[:, None]
        s, y, begun = s * unit, y * unit, state["s2"][:, :1] > 0
        D = np.sqrt(np.where(begun, state["s2"], 1.0) / np.where(begun, state["y2"], 1.0))
        # −log cos² of the angle from s to y, plain and scaled by the D from before this step.
        angles = np.log([dot(s, s) * dot(y, y), dot(s / D, s) * dot(y * D, y)])
        misfit = _MISFIT_FADE * state["misfit"] + begun * np.vstack([angles, np.ones(len(s))]).T
        plain, scaled, count = misfit.T
        trusted = scaled < np.minimum(_BETTER * plain, _MOST_MISFIT * count)

        s2, y2 = _SUM_FADE * state["s2"] + s * s, _SUM_FADE * state["y2"] + y * y
        # A variable that has hardly moved keeps its place beside the others.
        s2 += _PRIOR * D * (s * s / D).mean(axis=1, keepdims=True)
        y2 += _PRIOR / D * (y * y * D).mean(axis=1, keepdims=True)
        H0 = np.where(trusted[:, None], np.sqrt(s2 / y2), 1.0)
        H0 /= dot(y * H0, y)[:, None]

        held = state["Y"].any(axis=2).sum(axis=1)
        kept = np.minimum(held, np.where(trusted, _FEW_PAIRS, self.memory) - 1)
        P, Y = np.empty((2, len(s), kept.max() + 1, s.shape[1]))
        P[:, 0], Y[:, 0], Y[:, 1:] = s, y, state["Y"][:, : kept.max()]
        old = state["P"][:, : kept.max()]
        np.subtract(old, (old @ y[:, :, None]) * s[:, None, :], out=P[:, 1:])
        dropped = np.arange(P.shape[1]) > kept[:, None]
        P[dropped] = Y[dropped] = 0.0
        return {"P": P, "Y": Y, "H0": H0, "s2": s2, "y2": y2, "misfit": misfit}


class PartitionedBFGS(ScaledBFGS):
    """The sparse Hessian of `partitioned` where a diagonal fails, and else `ScaledBFGS`."""

    def __init__(self, n_obj: int, n_constraints: int) -> None:
        super().__init__()
        self.rows = n_obj, n_obj + n_constraints

    def initial(self, n_starts: int, n_var: int) -> MetricArrays:
        return super().initial(n_starts, n_var) | partitioned.initial(n_starts, n_var, *self.rows)

    def expanded(self, state: MetricArrays, scale: Array) -> Inverse:
        return partitioned.inverse(state, scale, super().expanded(state, scale))

    def needs_elements(self, state: MetricArrays) -> Array:
        """Return where neither the diagonal nor the identity has predicted the steps."""
        plain, scaled, count = state["misfit"].T
        return np.minimum(plain, scaled) >= _MOST_MISFIT * count


def build_metric(
    choice: str | Metric,
    n_var: int,
    max_iter: int,
    as_printed: bool,
    n_constraints: int = 0,
    n_aimed: int = 0,
) -> Metric:
    """Return the metric for an option. It depends on the sizes, never on the other starts.

    `n_aimed` is the number of objectives if a search aims the descents, and else 0.
    """
    if not isinstance(choice, str):
        return choice
    if choice == "identity":
        return Identity()
    if choice == "diagonal":
        return Diagonal()
    if choice == "auto" and n_var > _SCALED_FROM and has_many_rows(n_constraints, n_var):
        return PartitionedBFGS(n_aimed, n_constraints) if n_aimed else ScaledBFGS()
    if choice == "bfgs" or (choice == "auto" and n_var <= _DENSE_LIMIT):
        return DenseBFGS(rescale=not as_printed)
    if choice == "auto" and as_printed:
        # With every pair kept, the directions are those of the dense matrix.
        return PairedBFGS(max(max_iter, 1), rescale=False)
    return PairedBFGS(int(np.clip(_PAIR_BUDGET // (2 * n_var), 4, 20)), rescale=not as_printed)


def numbers_per_start(metric: Metric, n_var: int) -> int:
    """Return how many numbers a start's metric needs, leaving out pairs beyond the first 20."""
    if isinstance(metric, DenseBFGS):
        return n_var**2
    if isinstance(metric, ScaledBFGS):
        return n_var * 2 * metric.memory + sum(a.size for a in metric.initial(1, n_var).values())
    return 2 * n_var * min(metric.memory, 20) if isinstance(metric, PairedBFGS) else 0
