"""The subproblem of QNM and Newton's method, for many starts at once.

    min over low ≤ d ≤ high of   max_i q_i(d),      q_i(d) = A_i d + ½ dᵀB_i d,   B_i positive

Its dual is to maximise φ(w) = min_d Σ w_i q_i(d) over the simplex. φ is concave with gradient q, so
Newton's method applies, and each of its steps is a dual of the kind that VMM solves once.
"""

import numpy as np

from pymoo_vmm.arrays import Array, Table, combine, dot, put, take
from pymoo_vmm.descent.dual import solve_dual

_DUAL_STEPS, _LINE_STEPS = 100, 30
# The duality gap that ends a solve, as a share of the optimal value.
_GAP = 1e-9
_ROUNDING = 2e-15
# Exchanges of whole sets of bounds that may fail to help before they go one at a time.
_BLOCK_FAILURES = 3


@np.errstate(all="ignore")
def solve(task: Table) -> Table:
    """Solve a table with the columns A, B, low, high and w, a guess of the weights.

    The solution has w, v = Aᵀw, d, `fixed` (the variables at a bound) and `value`. That is φ(w),
    which cannot lie above the optimum: an inexact solve never makes a point look critical.
    """
    v = combine(task["w"], task["A"])
    side = 1 * ((task["high"] == 0) & (v < 0)) - 1 * ((task["low"] == 0) & (v > 0))
    point = _minimise(task, task["w"], side)
    going = np.ones(len(v), dtype=bool)
    for _ in range(_DUAL_STEPS):
        gap = point["q"].max(axis=1) - point["value"]
        going &= gap > _GAP * np.abs(point["value"]) + point["noise"]
        if not going.any():
            break
        here = take(point, going)
        there = _ascend(take(task, going), here)
        moved = np.abs(there["w"] - here["w"]) > _ROUNDING * here["w"]
        put(point, going, there)
        going[going] = moved.any(axis=1)
    return {name: point[name] for name in ("w", "v", "d", "value")} | {"fixed": point["side"] != 0}


def _ascend(task: Table, here: Table) -> Table:
    """Take Newton's step on φ, or as much of it as leads near the top along its line."""
    w, Q = here["w"], here["Q"]
    c = here["q"] - here["value"][:, None] + dot(Q, w[:, None, :])
    step = solve_dual(Q, c, w.shape[1], guess=w) - w

    def mark(point: Table, length: Array, step: Array) -> Array:
        slope = dot(point["q"] - point["value"][:, None], step)
        return np.column_stack([length, point["value"], slope])

    # Rows of length, φ and slope, on either side of the top.
    left = mark(here, np.zeros(len(w)), step)
    line = {"step": step, "first": left.copy(), "left": left, "right": left, "w": w}
    line |= {"side": here["side"], "row": np.arange(len(w))}
    best, length = {name: column.copy() for name, column in here.items()}, np.ones(len(w))
    for _ in range(_LINE_STEPS):
        trial = np.maximum(line["w"] + length[:, None] * line["step"], 0.0)
        point = _minimise(task, trial, line["side"])
        found = mark(point, length, line["step"])
        higher = point["value"] >= best["value"][line["row"]] - point["noise"]
        for name, column in take(point, higher).items():
            best[name][line["row"][higher]] = column
        rising = found[:, 2] > 0
        flat = np.abs(found[:, 2]) <= 0.1 * line["first"][:, 2] + point["noise"]
        again = ~(higher & flat) & ~(rising & (length == 1)) & (line["first"][:, 2] > 0)
        if not again.any():
            break
        line["left"] = np.where(rising[:, None], found, line["left"])
        line["right"] = np.where(rising[:, None], line["right"], found)
        task, line = take(task, again), take(line | {"side": point["side"]}, again)
        length = _where_tangents_meet(line["left"], line["right"])
    return best


def _where_tangents_meet(left: Array, right: Array) -> Array:
    """This bisects a parabola, and goes straight to a kink, which a nearly linear q gives φ."""
    width, rise, _ = (right - left).T
    share = (rise / width - right[:, 2]) / (left[:, 2] - right[:, 2])
    return left[:, 0] + width * np.clip(np.nan_to_num(share, nan=0.5), 0.02, 0.98)


def _minimise(task: Table, w: Array, side: Array) -> Table:
    """Return the minimiser d of Σ w_i q_i in the box, with φ, its gradient q and −Hessian Q."""
    A, B = task["A"], task["B"]
    count, m, n = A.shape
    M = combine(w, B.reshape(count, m, n * n)).reshape(count, n, n)
    v = combine(w, A)
    d, side = _box_minimum({"M": M, "v": v, "low": task["low"], "high": task["high"]}, side)
    Bd = (B @ d[:, None, :, None])[..., 0]
    q = dot(A + 0.5 * Bd, d[:, None, :])
    G = (A + Bd) * (side == 0)[:, None, :]
    Q = G @ _solve_free(M, side == 0, G.mT)
    # Rounding in w, and so in v, moves each q by about this much.
    root = np.sqrt(np.abs(np.einsum("kii->ki", Q)))
    terms = root * dot(root, w)[:, None] + dot(np.abs(A) + np.abs(Bd), np.abs(d)[:, None, :])
    noise = _ROUNDING * terms.max(axis=1)
    return {"w": w, "v": v, "d": d, "side": side, "q": q, "Q": Q} | {
        "value": dot(w, q),
        "noise": noise,
    }


def _box_minimum(task: Table, side: Array) -> tuple[Array, Array]:
    """Minimise vᵀd + ½ dᵀMd in the box, by exchanging the bounds that are wrongly held or free.

    `side` guesses where each variable ends: at `low` (−1), inside (0) or at `high` (1). Exchanging
    all at once is quick but can cycle. Where it stops helping, the primal active-set method takes
    over: it exchanges one at a time, from a point x in the box that only descends.
    """
    count, n = side.shape
    result, sides = np.empty((count, n)), side.copy()
    task = task | {"row": np.arange(count), "x": np.zeros((count, n))}
    task |= {"least": np.full(count, n + 1), "failures": np.zeros(count, dtype=int)}
    for _ in range(30 + 10 * n):
        M, v, low, high, x = (task[name] for name in ("M", "v", "low", "high", "x"))
        free = side == 0
        d = np.where(free, 0.0, np.where(side < 0, low, high))
        pull = v + dot(M, d[:, None, :])
        d += _solve_free(M, free, (-pull * free)[:, :, None])[:, :, 0]
        inside = np.clip(d, low, high)
        result[task["row"]], sides[task["row"]] = inside, side
        outside = (d < low) | (d > high)
        inward = side * (v + dot(M, d[:, None, :])) * (low < high) - _ROUNDING * np.abs(v)
        wrong = outside | (inward > 0)
        n_wrong = wrong.sum(axis=1)
        if not n_wrong.any():
            break
        task["failures"] += n_wrong >= task["least"]
        task["least"] = np.minimum(task["least"], n_wrong)
        careful = (task["failures"] > _BLOCK_FAILURES)[:, None]
        room = np.where(outside, (inside - x) / (d - x), 1.0)
        chosen = np.where(outside.any(axis=1), room.argmin(axis=1), inward.argmax(axis=1))
        wrong &= ~careful | (np.arange(n) == chosen[:, None])
        nearer = np.clip(x + room.min(axis=1, keepdims=True) * (d - x), low, high)
        task["x"] = np.where(careful, nearer, inside)
        side = np.where(wrong, 1 * (d > high) - 1 * (d < low), side)[n_wrong > 0]
        task = take(task, n_wrong > 0)
    return result, sides


def _solve_free(M: Array, free: Array, right: Array) -> Array:
    """Solve with the free rows and columns of M. `right` is zero in the other rows."""
    M = M * (free[:, :, None] & free[:, None, :])
    diagonal = np.einsum("kii->ki", M)
    # A matrix that is positive in exact arithmetic may be singular after rounding.
    diagonal += _ROUNDING * diagonal + ~(diagonal > 0)
    try:
        return np.linalg.solve(M, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(M)) @ right
