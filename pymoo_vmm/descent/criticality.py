"""Decides whether a point is critical, in a way that depends on no unit and on no metric.

Each gradient is divided by its own *local slope*. The point is critical if some convex combination
of the results, with the normals of active constraints and bounds, is nearly zero. Where one
gradient vanishes by itself, its local slope is how much it changes over a short distance.
"""

import numpy as np

from pymoo_vmm.arrays import Array, Table, combine, dot, norm, put, take
from pymoo_vmm.descent.direction import Subproblem
from pymoo_vmm.descent.settings import Settings

# The short distance, as a share of the box. Within these limits it follows the problem.
_SHORTEST, LONGEST = 1e-5, 1e-2
# Errors of finite differences excuse no larger residual than this.
_MOST_EXCUSED = 1e-3
# With larger errors than this, a small residual may be luck.
_MOST_TRUSTED = 2e-2
# The slope that an aimed descent may leave in what it minimises, in multiples of the tolerance.
_RIM = 4.0


def tolerance(rules: Settings) -> float:
    """Return the largest residual of a critical point, if its Jacobian is exact."""
    # Constraints hold objectives where they are steep, so the same share of a slope is more.
    return (0.1 if rules.constrained else 0.5) * float(np.sqrt(rules.eps))


def measure_slopes(t: Table, inside: Array, rules: Settings) -> None:
    """Set `local`, the local slope of each objective, and `span`, the short distance."""
    m = rules.n_obj
    J, curvature = t["J"][:, :m], t["curvature"]
    full = norm(J)
    # A slope against a bound may be enormous, and would make all the others look negligible.
    free = full if inside.all() else norm(J * inside[:, None, :])
    free = np.where(free > 1e-14 * full, free, 0.0)
    straight = free / np.maximum(curvature, t["secant"])
    t["span"] = np.minimum(np.fmax.reduce(straight, axis=1, initial=_SHORTEST), LONGEST)
    resolved = np.minimum(t["error"][:, :m] / tolerance(rules), curvature)
    floor = np.maximum(curvature * t["span"][:, None], resolved)
    if rules.line_search == "armijo":
        # A search that never lets a value rise cannot follow a slope below their rounding.
        unseen = np.sqrt(20 * t["rounding"][:, None] * np.abs(t["V"][:, :m]) * curvature)
        floor = np.maximum(floor, np.minimum(unseen / tolerance(rules), LONGEST * curvature))
    local = np.maximum(np.maximum(free, floor), np.minimum(0.01 * t["extent"], full))
    local = np.where(local > 0, local, full)
    t["local"] = np.where(local > 1e-300, local, t["local"])


def curvature_after_step(t: Table, values: Array, J: Array, s: Array, moving: Array) -> Array:
    """Set `curvature` from an accepted step, and return where the step looked smooth."""
    m = t["curvature"].shape[1]
    J, F = J[:, :m], t["V"][:, :m]
    Y = J - t["J"][:, :m]
    turn = dot(Y, s[:, None, :])
    defect = values[:, :m] - F - dot(J, s[:, None, :]) + 0.5 * turn
    length = norm(s)[:, None]
    noise = t["rounding"][:, None] * np.abs(F) + t["error"][:, :m] * length
    change = norm(Y if moving.all() else Y * moving[:, None, :])
    # A secant from a steep place says nothing about this one, unless the path was a parabola.
    parabolic = np.abs(defect) <= 0.1 * np.maximum(np.abs(turn), 0.1 * change * length) + noise
    # Across a kink a very short step would show any curvature at all.
    shortest = 0.01 * t["span"][:, None]
    per_length = parabolic / np.maximum(length, shortest)
    doubt = 10 * t["error"][:, :m]
    seen = np.clip(t["curvature"], (change - doubt) * per_length, (change + doubt) * per_length)
    # An objective whose curvature is in doubt must not pass for a straight one.
    t["secant"] = np.maximum(change - doubt, 0.0) / np.maximum(length, shortest)
    # What longer steps saw still holds, unless this one shows far less.
    remembered = np.fmin(t["curvature"], 30 * (change + doubt + 1e-15 * norm(J)) / length)
    t["curvature"] = np.where(length >= shortest, seen, np.maximum(seen, remembered))
    return parabolic.all(axis=1)


def curvature_after_refusal(t: Table, values: Array) -> None:
    """Set `curvature` from refused trials nearby: a start at a minimum has no other source."""
    m = t["curvature"].shape[1]
    alpha, F = t["alpha"][:, None], t["V"][:, :m]
    length = alpha * t["length"][:, None]
    change = values[:, :m] - F
    excess = np.minimum(change - alpha * t["rate"][:, :m], change)
    span = t["span"][:, None]
    telling = (length <= np.maximum(span, 1e-3)) & (length >= 0.01 * span) & np.isfinite(change)
    telling &= excess > 100 * t["rounding"][:, None] * np.abs(F)
    # Noise, a jump or a kink would show another curvature at each distance.
    seen = 2 * excess / length**2
    telling &= (t["reach"][:, None] > 5 * length) & (np.abs(seen - t["last_bend"]) < 0.05 * seen)
    t["curvature"], t["last_bend"] = np.where(telling, seen, t["curvature"]), seen


def excuse(t: Table, level: Array, rules: Settings) -> Array:
    """Return the residual that errors in the Jacobian can explain."""
    return np.minimum(_doubt(t, level), _MOST_EXCUSED)


def _doubt(t: Table, level: Array) -> Array:
    return 2 * dot(np.abs(t["weights"]), t["error"]) / level


def residuals(t: Table, task: Table, rules: Settings) -> tuple[Array, Array, Array]:
    """Return the residual as a multiple of what is allowed, in norm and in finer detail.

    The second catches a variable whose slope is small only because its unit is; for an aimed
    descent it is the slope left in what that minimises. The third array holds the weights that
    give the first.
    """
    m = rules.n_obj
    # The objectives as the user wrote them: whatever a descent mixes is no part of the question.
    A = np.concatenate([t["J"][:, :m] / t["local"][:, :, None], task["A"][:, m:]], axis=1)
    w = np.column_stack([t["weights"][:, :m] * t["local"], t["w"][:, m:]])
    level = w[:, :m].sum(axis=1)
    c = np.minimum(task["c"], 0.0)
    c[:, :m] = 0.0
    task = task | {
        "A": A,
        "c": c,
        "w": w / level[:, None],
        "cap": np.full(len(c), 1e8),
        "size": np.ones(len(c)),
    }
    excused = excuse(t, level, rules)
    allowed = tolerance(rules) + excused

    def residual(part: Table, w: Array) -> Table:
        # Any weights give an upper bound, so an inexact solve can never pass a bad point.
        v = combine(w, part["A"])
        d = np.clip(-v, part["low"], part["high"])
        value = dot(part["c"], w) + dot(v, d) + 0.5 * dot(d, d)
        return {"w": w, "d": d, "norm": np.sqrt(-2 * value)}

    found = residual(task, task["w"])
    doubtful = ~(found["norm"] < allowed)
    if doubtful.any():
        part = take(task, doubtful)
        put(found, doubtful, residual(part, Subproblem(m, "exact").scalar(part, part["size"])["w"]))
    whole, w = found["norm"] / allowed, found["w"] * level[:, None]
    whole = np.maximum(whole, _doubt(t, level) / _MOST_TRUSTED)
    w[:, :m] /= t["local"]
    if "peak" not in t:
        # On a rim one objective is critical by itself, so the shares of the others must be too.
        shared = norm(np.clip(-t["v"] / level[:, None], task["low"], task["high"]))
        return whole, shared / (_RIM * allowed), w
    share = max(0.01, tolerance(rules))
    each = np.abs(found["d"]) / (share * t["peak"] + (1e-12 + excused)[:, None])
    return whole, each.max(axis=1), w


def track_peaks(t: Table, rules: Settings) -> None:
    """Keep the largest relative slope that each variable has had."""
    if "peak" in t:
        slopes = np.abs(t["J"][:, : rules.n_obj])
        slopes /= t["local"][:, :, None]
        t["peak"] = np.maximum(t["peak"], slopes.max(axis=1))


def is_flat(t: Table, rules: Settings) -> Array:
    """Return where an objective has no slope at all, or none above its error."""
    m = rules.n_obj
    return norm(t["J"][:, :m]) <= t["error"][:, :m]
