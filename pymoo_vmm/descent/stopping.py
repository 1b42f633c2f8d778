"""When a start stops, and with which status."""

import numpy as np

from pymoo_vmm.arrays import Array, Table, take
from pymoo_vmm.descent import criticality, elastic, model, steep
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.status import CONVERGED, INFEASIBLE, LIVE, MAX_ITER, STALLED, UNBOUNDED

# Idle steps that end an attempt; a step that looks like a kink or noise counts as several.
PATIENCE, ROUGH = 24, 6
# A start that keeps meeting a kink may give up below this |θ|.
NEAR_KINK = 3e-5
# A start this many units from the origin has run away.
_FAR = 1e15
_JUDGED = ("local", "w", "weights", "error", "peak", "v")


def judge(t: Table, task: Table, effort: Array, crawling: Array | bool, rules: Settings) -> Array:
    """Set `status`, and return the starts that go on with a fresh metric.

    `effort` is what the last step costs in patience, unless it came closer to a critical point.
    """
    small = -t["theta"] < np.maximum(rules.eps, criticality.excuse(t, t["level"], rules) ** 2)
    status = t["status"] = np.where(t["n_steps"] >= rules.max_iter, MAX_ITER, LIVE)
    finished = (t["kinks"] >= 2) & (-t["theta"] < NEAR_KINK)
    if rules.constrained:
        hopeless = elastic.is_hopeless(t, rules.n_obj)
        t["despair"] = (t["despair"] + hopeless) * t["elastic"]
        finished |= hopeless & (t["despair"] >= 8)
    motionless = t["length"] == 0
    suspect = small | crawling | finished | motionless | (effort >= PATIENCE)
    if not suspect.any():
        return suspect

    whole, each = np.full((2, len(small)), np.inf)
    w = t["w"].copy()
    J, softened = steep.true_jacobian(t, rules)
    whole[suspect], each[suspect], w[suspect] = criticality.residuals(
        take({name: t[name] for name in _JUDGED if name in t} | {"J": J}, suspect),
        take(task, suspect),
        rules,
    )
    residual = np.maximum(whole, each)
    closer = (residual < 0.7 * t["least"]) & (effort < PATIENCE)
    t["least"] = np.where(closer, residual, t["least"])
    t["idle"] = np.where(closer, 0.0, t["idle"] + suspect * effort)
    stuck = (t["idle"] >= PATIENCE) | motionless | finished
    critical = small & _feasible(t, rules) & (whole < 1) & ((each < 1) | stuck)

    # A collapsed metric deserves a fresh one, for as long as that helps.
    helps = (t["least"] < 0.1 * t["least_at_reset"]) | np.isinf(t["least_at_reset"])
    retry = stuck & helps & ~critical & ~finished
    t["least_at_reset"] = np.where(retry, np.fmin(t["least"], 1e300), t["least_at_reset"])
    t["idle"] = np.where(retry, PATIENCE / 2, t["idle"])
    misled = softened & suspect & ~critical
    if misled.any():
        t["J"] = np.where(misled[:, None, None], J, t["J"])
        t["steep"] = np.where(misled[:, None], np.inf, t["steep"])
        retry |= misled
    status[stuck & ~retry] = STALLED
    status[critical] = CONVERGED
    t["weights"][critical] = model.with_multipliers(t, w[:, : rules.n_obj], w, rules)[critical]
    return retry


def name_failures(t: Table, rules: Settings) -> None:
    """Stop starts that have no direction or have run away, and name the cause of each stop."""
    status = t["status"]
    status[~np.isfinite(t["theta"])] = STALLED
    status[(status != LIVE) & t["abyss"]] = UNBOUNDED
    if rules.open_ended.any():
        status[(np.abs(t["X"]) > _FAR * np.maximum(t["unit"], 1.0)).any(axis=1)] = UNBOUNDED
    status[(status != LIVE) & ~_feasible(t, rules)] = INFEASIBLE


def _feasible(t: Table, rules: Settings) -> Array | np.bool_:
    return rules.violation(t["V"]) == 0 if rules.constrained else np.True_
