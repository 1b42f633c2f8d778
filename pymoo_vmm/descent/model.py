"""Turns a start's values and Jacobian, in the user's units, into rows of the subproblem.

Objective rows are `mix @ (F − target)`. A diagonal `mix` scales the objectives, its other entries
add a share of one objective to another, and equal rows make a weighted sum. A row within `zone` of
the largest has no offset, so an infinite zone gives the paper's common descent. Each constraint is
scaled to a distance, and an equality gives two rows of opposite sign.
"""

import numpy as np

from pymoo_vmm.arrays import Array, Table, combine, dot, norm
from pymoo_vmm.descent import units
from pymoo_vmm.descent.settings import Settings

# Steps aim this far inside an inequality, so that rounding cannot leave G above zero.
_MARGIN = 1e-8


def rows(t: Table, raw: Array, rules: Settings) -> Array:
    """Map differences of values (K, R), or Jacobians (K, R, n), to the subproblem's rows."""
    if raw.ndim == 2:
        return rows(t, raw[:, :, None], rules)[:, :, 0]
    m = rules.n_obj
    objectives = t["mix"] @ raw[:, :m]
    if not rules.constrained:
        return objectives
    scaled = raw[:, m:] * t["per_constraint"][:, :, None]
    return np.concatenate([objectives, scaled, -scaled[:, rules.n_ieq :]], axis=1)


def raw_weights(t: Table, rules: Settings) -> Array:
    """Return the weights of F, G and H that make up the subproblem's Lagrangian."""
    m, w = rules.n_obj, t["w"]
    return with_multipliers(t, combine(w[:, :m], t["mix"]), w, rules)


def with_multipliers(t: Table, objectives: Array, w: Array, rules: Settings) -> Array:
    """Return the weights of F, followed by the multipliers of G and H that the rows' w imply."""
    if not rules.constrained:
        return objectives
    m = rules.n_obj
    end = m + rules.n_ieq + rules.n_eq
    multipliers = w[:, m:end].copy()
    multipliers[:, rules.n_ieq :] -= w[:, end:]
    return np.column_stack([objectives, multipliers * t["per_constraint"]])


def constraint_scales(t: Table, rules: Settings) -> Array:
    """Return factors that turn G and H into distances to their boundary, at most 1."""
    m = rules.n_obj
    size = np.maximum(norm(t["J"][:, m:]), np.abs(t["V"][:, m:]))
    return 1 / np.where(size > 1e-300, size, 1.0)


def offsets(t: Table, rules: Settings) -> Array:
    """Return the vector c of the subproblem."""
    m, V = rules.n_obj, t["V"]
    c = dot(t["mix"], (V[:, :m] - t["target"])[:, None, :])
    c -= c.max(axis=1, keepdims=True)
    c[c > -t["zone"][:, None]] = 0.0
    if not rules.constrained:
        return c
    scaled = V[:, m:] * t["per_constraint"]
    G, H = scaled[:, : rules.n_ieq], scaled[:, rules.n_ieq :]
    margin = max(_MARGIN, 4 * rules.precision)
    # A feasible point stays feasible for the subproblem, however thin the feasible set.
    G = np.where(G > 0, G + margin, np.minimum(G + margin, 0.0))
    if rules.line_search == "armijo":
        # Closing the last of an equality's tolerance could cost an objective.
        H = H * (rules.violation(V) > 0)[:, None]
    return np.column_stack([c, G, H, -H])


def task(t: Table, rules: Settings) -> Table:
    """Return the table that `Subproblem` solves."""
    # The surplus lets the projection put a full step exactly on its bound.
    per_unit = (1 + 1e-15) / units.of(t, rules)
    return {
        "A": rows(t, t["J"], rules),
        "c": t["c"],
        "w": t["w"],
        "cap": t["price"] * t["level"],
        "size": t["size"],
        "careful": t["careful"],
        "low": (rules.lower - t["X"]) * per_unit,
        "high": (rules.upper - t["X"]) * per_unit,
    }


def merit(t: Table, values: Array, rules: Settings) -> Array:
    """Return the largest objective row plus the penalty on the largest violation."""
    m = rules.n_obj
    worst = values[:, :m].max(axis=1)
    if not rules.constrained:
        return worst
    return worst + t["penalty"] * values[:, m:].max(axis=1, initial=0.0)
