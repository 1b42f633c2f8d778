"""What calls of a problem have shown, and when two of its values count as the same."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.outputs import DOUBLE

# Sums in another order differ by less than this share, even after some cancellation.
_REORDERING = 1e-9
# Margins over single samples of rounding and of noise, which may be small by chance.
_ROUNDING_MARGIN, _NOISE_MARGIN = 100, 10


@dataclass
class Facts:
    """The counts of a run, and what is known of how exactly the problem repeats itself."""

    n_eval: int = 0
    # The known designs that were evaluated again, to look for noise or a change.
    n_repeats: int = 0
    # How often values that were handed out proved not to be the problem's.
    n_retractions: int = 0
    # The relative rounding of the results' type.
    precision: float = DOUBLE
    # The relative change of a value with the size of its batch.
    jitter: float = 0.0
    # (rows,): the absolute change of a value between equal calls. None until one was repeated.
    noise: Array | None = None
    # Whether a point was compared alone and in a batch, and whether it must be evaluated alone.
    studied: bool = False
    alone: bool = False
    # Whether values from a batch were handed out.
    batched: bool = False
    # A trace's memory a point, in array elements.
    weight: int = 0
    # Whether the results are JAX arrays. None before the first plain call.
    uses_jax: bool | None = None
    # Whether a trace went through PyTorch.
    uses_torch: bool = False
    # The blocks whose derivatives come as lists in the less usual order; see `Layout`.
    turned: str = ""

    @property
    def is_noisy(self) -> bool:
        """Whether equal calls were seen to give different values."""
        return self.noise is not None and bool(self.noise.any())

    def add_noise(self, noise: Array) -> None:
        """Raise each row's noise to at least the given one."""
        self.noise = noise if self.noise is None else np.maximum(self.noise, noise)

    def learn(self, found: "Facts", before: "Facts") -> None:
        """Take in what a copy of these facts, `before`, has since learnt from repeated points."""
        self.n_repeats += found.n_repeats - before.n_repeats
        self.n_retractions += found.n_retractions - before.n_retractions
        self.studied, self.alone = self.studied or found.studied, self.alone or found.alone
        self.jitter = max(self.jitter, found.jitter)
        if found.noise is not None:
            self.add_noise(found.noise)

    def agree(self, plain: Array, other: Array, size: Array) -> Array:
        """Mark the entries that are equal up to rounding and noise, in rows of a typical `size`."""
        share = max(_REORDERING, _ROUNDING_MARGIN * max(self.precision, self.jitter))
        with np.errstate(all="ignore"):
            tolerance = share * np.maximum(size, np.abs(plain))
            if self.noise is not None:
                tolerance = tolerance + _NOISE_MARGIN * self.noise
            close = (np.abs(plain - other) <= tolerance) & np.isfinite(plain)
        return close | (plain == other) | (np.isnan(plain) & np.isnan(other))


def typical_size(values: Array) -> Array:
    """Return each column's median finite magnitude, which a few penalties do not move."""
    finite = np.isfinite(values)
    ordered = np.sort(np.where(finite, np.abs(values), np.inf), axis=0)
    middle = ordered[np.maximum(finite.sum(axis=0) - 1, 0) // 2, np.arange(values.shape[1])]
    return np.where(np.isfinite(middle), middle, 0.0)


def distance(a: Array, b: Array) -> Array:
    """Return the absolute differences, and 0 where one of the two is not finite."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.abs(a - b), posinf=0.0)
