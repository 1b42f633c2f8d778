"""Whether a trial point is accepted, and how far the step shrinks if it is not."""

import numpy as np

from pymoo_vmm.arrays import Array, Table, dot
from pymoo_vmm.descent import model
from pymoo_vmm.descent.settings import Settings

# Aggregated steps that a start may take without progress before its merit must fall each time.
CREDIT = 6
_LENIENT_STEPS = 300
_NULL_STEPS = 3


def accepts_as_printed(t: Table, values: Array, rules: Settings) -> Array:
    """Apply Algorithm 3 (aggregated) or Algorithm 1 (classical Armijo)."""
    change, share = values - t["V"], rules.sigma * t["alpha"]
    if rules.line_search == "armijo":
        return (change <= share[:, None] * t["rate"]).all(axis=1)
    return dot(t["w"], change) <= share * t["theta"]


def accepts(t: Table, values: Array, rules: Settings) -> Array:
    """Apply the same tests, extended to targets and constraints, and allow for rounding."""
    m, c, share = rules.n_obj, t["c"], rules.sigma * t["alpha"]
    change = model.rows(t, values - t["V"], rules)
    noise = np.abs(model.rows(t, 4 * rules.precision * np.abs(t["V"]), rules))
    # A value may be small only because larger terms cancel.
    noise[:, :m] += 1e-12 * t["sizes"][:, :m]
    # Constraints vanish at their boundary, so their rounding is that of x.
    noise[:, m:] += 4 * rules.precision
    rise = model.merit(t, c + change - noise, rules) - model.merit(t, c, rules)
    lowered = rise <= share * t["forecast"]
    if rules.line_search == "armijo":
        each = (change - noise <= share[:, None] * t["slope"])[:, :m].all(axis=1)
        each &= (change[:, :m] <= 0).all(axis=1) & (rules.violation(values) == 0)
        common = (c[:, :m] == 0).all(axis=1) & (rules.violation(t["V"]) == 0)
        return np.where(common, each, lowered)
    aggregated = lowers_lagrangian(t, change - noise, rules)
    # No row may bend by more than its slope could explain.
    tolerable = (_excess(t, change) <= 0.5) | (rise <= -3 * t["alpha"] * t["forecast"])
    return lowered | (aggregated & tolerable & (t["credit"] > 0))


def lowers_lagrangian(t: Table, change: Array, rules: Settings) -> Array:
    """Apply the aggregated test, which full steps pass near a solution."""
    forecast = np.minimum(dot(t["w"], t["slope"]), 0.0)
    return dot(t["w"], change) <= 0.5 * rules.sigma * t["alpha"] * forecast


def wants_arc(t: Table, values: Array, rules: Settings) -> Array:
    """Return which refused steps of a monotone search had the right length, but went straight."""
    monotone = (t["credit"] <= 0) | (rules.line_search == "armijo")
    return monotone & ~t["walled"] & np.isfinite(values).all(axis=1)


def _excess(t: Table, change: Array) -> Array:
    """Return the worst rise of a row, as a multiple of its slope times the step."""
    rise = np.minimum(t["c"], 0.0) + change
    return (rise / t["sizes"]).max(axis=1) / (t["alpha"] * t["length"])


def instructs(t: Table, values: Array, rules: Settings) -> Array:
    """Return which trial points deserve a Jacobian even if refused: those just across a kink."""
    mask = (t["blind"] > 0) & (t["n_null"] < _NULL_STEPS)
    if mask.any():
        change = model.rows(t, values - t["V"], rules)
        mask &= (_excess(t, change) <= 3) & ~lowers_lagrangian(t, change, rules)
    return mask


def shrinkage(t: Table, values: Array, rules: Settings) -> Array:
    """Return the factor for a refused step: to the minimum of a parabola, but at most gamma."""
    c = t["c"]
    rise = model.merit(t, c + model.rows(t, values - t["V"], rules), rules)
    rise -= model.merit(t, c, rules)
    drop = -t["alpha"] * t["forecast"]
    best = 0.5 * drop / (rise + drop)
    best = np.where(np.isfinite(values).all(axis=1) & (best > 0), best, rules.gamma)
    # A parabola that has been wrong several times is trusted less each time.
    most = rules.gamma ** np.maximum(t["n_refused"], 1)
    least = np.where(t["n_refused"] > 1, 0.01, 0.1)
    return np.clip(best, np.minimum(least, most), most)


def renew_credit(t: Table, rules: Settings) -> None:
    """Restore the credit where the merit beat its anchor's or |θ| halved its record.

    Either can happen endlessly only if the start converges, and without them the search becomes
    monotone. This watchdog closes the gap that the paper leaves open for Algorithm 3.
    """
    back = model.rows(t, t["anchor"] - t["V"], rules)
    m, c = rules.n_obj, t["c"]
    common = (c[:, :m] == 0).all(axis=1)
    back[common, :m] = back[common, :m].min(axis=1, keepdims=True)
    better = model.merit(t, c + back, rules) > model.merit(t, c, rules)
    # Early on, it is enough that the Lagrangians of both points prefer the new one.
    lost = t["anchor"] - t["V"]
    preferred = (dot(t["weights"], lost) > 0) & (dot(t["anchor_weights"], lost) > 0)
    better |= preferred & (t["n_steps"] < _LENIENT_STEPS)
    halved = -t["theta"] < 0.5 * t["record"]
    # A start that has left for another part of the front can never beat its old anchor.
    moved = better | ((t["credit"] <= 1) & (t["n_steps"] < _LENIENT_STEPS // 5))
    t["anchor_weights"] = np.where(moved[:, None], t["weights"], t["anchor_weights"])
    t["anchor"] = np.where(moved[:, None], t["V"], t["anchor"])
    t["record"] = np.where(halved, -t["theta"], t["record"])
    t["credit"] = np.where(better | halved, CREDIT, t["credit"] - 1)
