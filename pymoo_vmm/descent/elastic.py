"""What a start pays for violating constraints.

The multipliers may sum to at most `price` times the objectives' slope. Where that binds, the step
is *elastic*: it lowers a penalty function, and need not meet the linearised constraints. The price
starts low, which keeps the Lagrangian steady, and rises while steps gain too little feasibility.
"""

import numpy as np

from pymoo_vmm.arrays import Array, Table

FIRST_PRICE, LAST_PRICE = 10.0, 1e5
_RISE = 100.0


def set_penalty(t: Table, cap: Array, n_obj: int) -> None:
    """Set `elastic`, and the merit's `penalty`, which must exceed the multipliers."""
    total = t["w"][:, n_obj:].sum(axis=1)
    t["elastic"] = total >= 0.999 * cap
    wanted = np.where(t["elastic"], total, 2 * total)
    t["penalty"] = np.maximum(wanted, np.sqrt(wanted * t["penalty"])) + 0.01 * t["level"]


def raise_price(t: Table, n_obj: int) -> Array:
    """Raise the price where the step would leave most of the violation, and return where."""
    before = t["c"][:, n_obj:].max(axis=1, initial=0.0)
    after = (t["c"] + t["slope"])[:, n_obj:].max(axis=1, initial=0.0)
    cheap = t["elastic"] & (t["price"] < LAST_PRICE) & (after > 0.9 * before)
    t["price"] = np.where(cheap, _RISE * t["price"], t["price"])
    # Where the penalty already rules the Lagrangian, its curvature grows with the price.
    t["gain"] = np.where(cheap & (after <= before), t["gain"] / _RISE, t["gain"])
    return cheap


def is_hopeless(t: Table, n_obj: int) -> Array:
    """Return where the violation is at a local minimum, whatever the objectives do."""
    violation = t["c"][:, n_obj:].max(axis=1, initial=0.0)
    return t["elastic"] & (t["price"] >= LAST_PRICE) & (-t["theta"] < 1e-3 * violation)
