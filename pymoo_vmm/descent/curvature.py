"""Keeps each start's metric: products with it, safe updates, and resets.

B⁻¹ is `gain` times the metric's own matrix. The metric's arrays are columns of the start's table.
"""

import numpy as np

from pymoo_vmm.arrays import Array, Table, dot, put, take
from pymoo_vmm.descent.direction import Inverse
from pymoo_vmm.descent.metrics import DenseBFGS, Identity
from pymoo_vmm.descent.settings import Settings

PREFIX = "metric."
# A step that shows too little curvature multiplies the next one by about 1 / _DAMPING.
_DAMPING = 0.2
# With no curvature known, the first step moves a typical variable by this share of its box.
_FIRST_STEP = 0.25


def _state(t: Table) -> Table:
    return {name.removeprefix(PREFIX): t[name] for name in t if name.startswith(PREFIX)}


def _columns(state: Table) -> Table:
    return {PREFIX + name: column for name, column in state.items()}


def initial(count: int, rules: Settings) -> Table:
    """Return the columns of a metric that knows nothing."""
    return _columns(rules.metric.initial(count, len(rules.lower)))


def first_gain(level: Array, rules: Settings) -> Array:
    """Return the size of B₀⁻¹ for gradients whose length is `level`."""
    n_free = int(np.sum(rules.upper > rules.lower))
    return _FIRST_STEP * np.sqrt(max(n_free, 1)) / level


def inverse(t: Table, rules: Settings) -> Inverse:
    """Return the product with B⁻¹."""
    state = _state(t)

    def apply(rows: Array | None, vectors: Array) -> Array:
        product = rules.metric.apply(state if rows is None else take(state, rows), vectors)
        if rules.as_printed:
            return product
        return product * (t["gain"] if rows is None else t["gain"][rows])[:, None, None]

    return apply


def update(t: Table, s: Array, y: Array, rules: Settings) -> None:
    """Update the metric, except where sᵀy ≤ 0."""
    sy = dot(s, y)
    good = (sy > 1e-300) & (sy < np.inf)
    if good.any():
        pair = take({"s": s, "y": y}, good)
        put(t, good, _columns(rules.metric.update(take(_state(t), good), pair["s"], pair["y"])))


def damped_update(t: Table, s: Array, y: Array, rules: Settings) -> Array:
    """Update the metric with Powell's damping, so that B stays positive and steps can grow.

    Return the curvature along the step as a multiple of the metric's.
    """
    Bs = t["v"] * -t["alpha"][:, None]
    if t["fixed"].any():
        Bs = np.where(t["fixed"], s / t["size"][:, None], Bs)
    sy, sBs = dot(s, y), dot(s, Bs)
    weak = sy < _DAMPING * sBs
    if isinstance(rules.metric, Identity):
        # It learns nothing, so its size follows the line search.
        growth = np.where(sy < 0.5 * sBs, 2.0, 1.0)
        t["gain"] = t["gain"] * np.where(t["alpha"] < 1, t["alpha"], growth)
        return sy / sBs
    if isinstance(rules.metric, DenseBFGS):
        # BFGS corrects a large B slowly, so all of it shrinks until each direction had its turn.
        young = ~weak & (sy > 0) & (t["n_steps"] <= s.shape[1])
        t["gain"] = t["gain"] * np.where(young, np.maximum(sBs / sy, 1.0), 1.0)
        # A step that was far too long is seldom so in one direction alone.
        t["gain"] = t["gain"] * np.where(sy > 30 * sBs, np.clip(30 * t["alpha"], 0.01, 1), 1.0)
    if weak.any():
        # A straight stretch earns a longer step; one that the line search shortened earns none.
        least = np.where(np.abs(sy) < 0.05 * sBs, _DAMPING / 2, _DAMPING)
        least[t["alpha"] < 1] = 1.0
        share = np.where(weak, (1 - least) * sBs / (sBs - sy), 1.0)[:, None]
        y = share * y + (1 - share) * Bs
        y *= np.where(weak & (t["n_refused"] > 0), t["length"] / t["reach"], 1.0)[:, None]
    update(t, s, y * t["gain"][:, None], rules)
    return sy / sBs
