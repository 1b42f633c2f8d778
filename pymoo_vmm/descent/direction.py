"""The direction subproblem inside a box, for many starts at once.

    min over low ≤ d ≤ high of   max_i (c_i + A_i d) + cap · max_k (0, c_k + A_k d) + ½ dᵀBd

The first `n_obj` rows i are objectives; the others, k, are constraints. Bounds fix variables and
add no rows, so the dual stays small whatever the number of variables.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array, Table, combine, dot, put, solve, take
from pymoo_vmm.descent.dual import solve_dual

# Takes the indices of some starts (None for all) and their vectors; returns B⁻¹ times each.
Inverse = Callable[[Array | None, Array], Array]

_RELEASING_PASSES = 3
_PASSES = 30
_MOST_HELD = 32


@dataclass
class Subproblem:
    """Solves tables with the columns A, c, cap, w (a guess of the weights), low and high.

    A solution has the columns w, v = Aᵀw, d, `fixed` (the variables held at a bound), and `blur`
    (the rounding error in the model's value).
    """

    n_obj: int
    method: str

    def unbounded(self, A: Array, inverse: Inverse) -> Table:
        """Solve the paper's subproblem, which has no offsets and no bounds."""
        HA = inverse(None, A)
        w = solve_dual(HA @ A.mT, np.zeros(A.shape[:2]), self.n_obj, method=self.method)
        return {"w": w, "v": combine(w, A), "d": -combine(w, HA)}

    @np.errstate(all="ignore")
    def solve(self, task: Table, inverse: Inverse) -> Table:
        """Solve with any metric. The rows and columns of B⁻¹ for fixed variables are dropped.

        That is cheap, and BFGS relearns the rest. Starts that are `careful` get the exact face.
        """
        v = combine(task["w"], task["A"])
        at_low = (task["low"] == 0) & ((v > 0) | (task["high"] == 0))
        at_high = (task["high"] == 0) & (v < 0)
        result: Table = {}
        part, rows = task, np.arange(len(v))
        for count in range(_PASSES):
            low, high = part["low"], part["high"]
            face = self._on_face(part, at_low, at_high, inverse, rows if count else None)
            d, push = face["d"], face.pop("push")
            new_low, new_high = d < low, d > high
            if count < _RELEASING_PASSES:
                # Later passes only fix variables, so that they cannot cycle.
                new_low |= at_low & ((push <= low) | (low == high))
                new_high |= at_high & (push >= high)
            else:
                new_low |= at_low
                new_high |= at_high
            again = ((new_low != at_low) | (new_high != at_high)).any(axis=1)
            if count:
                for name, column in face.items():
                    result[name][rows] = column
            else:
                result = face
            rows = rows[again]
            if not len(rows):
                break
            part = take(part | {"w": face["w"]}, again)
            at_low, at_high = new_low[again], new_high[again]
        doubtful = ~self._improves(task, result)
        doubtful[rows] = True
        if doubtful.any():
            put(result, doubtful, self.scalar(take(task, doubtful), result["size"][doubtful]))
        # Rounding must leave no variable a hair off its bound, where x^¼ is far from 0.
        d = result["d"]
        hair = 1e-12 * np.sqrt(dot(d, d))[:, None] + 1e-14
        np.copyto(d, task["low"], where=d - hair < task["low"])
        np.copyto(d, task["high"], where=d + hair > task["high"])
        return result

    @np.errstate(all="ignore")
    def scalar(self, task: Table, size: Array) -> Table:
        """Solve exactly for B⁻¹ = size · I, by Newton's method on the dual."""
        w = task["w"].copy()
        part, rows = task | {"size": size}, np.arange(len(w))
        part.pop("careful", None)
        for _ in range(_PASSES):
            factor = part["size"][:, None]
            push = combine(part["w"], part["A"]) * -factor
            face = self._on_face(
                part, push < part["low"], push > part["high"], _multiple(part["size"]), None
            )
            change = face["w"] - part["w"]
            wanted = face["v"] * -factor
            miss = np.abs(np.clip(wanted, part["low"], part["high"]) - face["d"]).max(axis=1)
            again = miss > 1e-10 * np.abs(face["d"]).max(axis=1) + 1e-15
            again &= (np.abs(change) > 1e-13 * face["w"]).any(axis=1)
            w[rows] = face["w"]
            if not again.any():
                break
            part, rows, change = take(part, again), rows[again], change[again]
            length = _dual_line_search(part, change, push[again], (wanted - push)[again])
            w[rows] = part["w"] = part["w"] + length[:, None] * change
            moved = (length[:, None] * np.abs(change) > 1e-13 * part["w"]).any(axis=1)
            part, rows = take(part, moved), rows[moved]
            if not len(rows):
                break
        v = combine(w, task["A"])
        push = v * -size[:, None]
        d = np.clip(push, task["low"], task["high"])
        return {"w": w, "v": v, "d": d, "fixed": d != push, "size": size}

    def _on_face(
        self, task: Table, at_low: Array, at_high: Array, inverse: Inverse, rows: Array | None
    ) -> Table:
        """Move the given variables to their bounds, and solve for the others."""
        A, c, fixed = task["A"], task["c"], at_low | at_high
        bounded = fixed.any()
        held = None
        if bounded:
            shift = np.where(at_low, task["low"], np.where(at_high, task["high"], 0.0))
            dropped = fixed
            if "careful" in task and (task["careful"] & fixed.any(axis=1)).any():
                held = _Held(fixed & task["careful"][:, None], shift)
                dropped = fixed & ~held.mask
            c = c + dot(A, (shift * dropped)[:, None, :])
            A = A * ~dropped[:, None, :]
        if held is None:
            HA = inverse(rows, A)
        else:
            HA = held.reduce(A, inverse, rows)
            c = c + dot(A, held.carried[:, None, :])
        Q = HA @ A.mT
        w = solve_dual(Q, c, self.n_obj, task["cap"], task["w"], self.method)
        d, v = combine(-w, HA), combine(w, task["A"])
        free_v = v * ~fixed if bounded else v
        # One number that stands in for B⁻¹ where the metric itself cannot be used.
        size = -dot(d, free_v) / dot(free_v, free_v)
        size = np.where((size > 0) & (size < np.inf), size, task["size"])
        push = v * -size[:, None]
        if held is not None:
            d += held.carried
            push = np.where(held.mask, shift - size[:, None] * held.forces(w), push)
        if bounded:
            d = np.where(fixed, shift, d)
        blur = 1e-16 * dot(w * w, np.einsum("kii->ki", Q))
        return {"w": w, "v": v, "d": d, "fixed": fixed, "size": size, "push": push, "blur": blur}

    def _improves(self, task: Table, solution: Table) -> Array:
        """Return where d lowers the linear model, up to rounding, and meets its constraints."""
        m, c = self.n_obj, task["c"]
        model = c + dot(task["A"], solution["d"][:, None, :])
        rounding = 1e-15 * (np.abs(task["A"][:, :m]).max(axis=(1, 2)) if c.shape[1] > m else 1.0)
        lowered = model[:, :m].max(axis=1) <= rounding
        if c.shape[1] == m:
            return lowered
        feasible = c[:, m:].max(axis=1) <= 0
        met = solution["w"][:, m:].sum(axis=1) < 0.999 * task["cap"]
        return (met & (lowered | ~feasible)) | (~met & ~solution["fixed"].any(axis=1))


class _Held:
    """Some fixed variables of each start, held by multipliers so that their coupling is kept."""

    def __init__(self, fixed: Array, shift: Array) -> None:
        count, n = fixed.shape
        most = min(int(np.clip(20_000 // n, 4, _MOST_HELD)), fixed.sum(axis=1).max())
        # Those that move to their bound matter most: nothing is learned of them afterwards.
        self.index = np.argsort(-(fixed * (1 + np.abs(shift))), axis=1, kind="stable")[:, :most]
        self.k = np.arange(count)[:, None]
        self.used = fixed[self.k, self.index]
        self.shift = shift[self.k, self.index] * self.used
        self.mask = np.zeros_like(fixed)
        self.mask[self.k, self.index] = self.used

    def reduce(self, A: Array, inverse: Inverse, rows: Array | None) -> Array:
        """Return B⁻¹Aᵀ on the face, and set `carried`, the cheapest step that reaches the face."""
        (count, size, n), most = A.shape, self.index.shape[1]
        units = np.zeros((count, most, n))
        units[self.k, np.arange(most), self.index] = self.used
        products = inverse(rows, np.concatenate([A, units], axis=1))
        at_held = products.mT[self.k, self.index] * self.used[:, :, None]
        block = at_held[:, :, size:]
        block += np.eye(most) * (~self.used[:, :, None] + 1e-13 * np.abs(block) + 1e-300)
        right = np.concatenate([at_held[:, :, :size], self.shift[:, :, None]], axis=2)
        self.response = solve(block, right)
        correction = self.response.mT @ products[:, size:]
        self.carried = correction[:, -1]
        return products[:, :size] - correction[:, :-1]

    def forces(self, w: Array) -> Array:
        """Return the multipliers of the held variables: positive ones push upward."""
        forces = np.zeros(self.mask.shape)
        forces[self.k, self.index] = dot(self.response[:, :, :-1], w[:, None, :])
        forces[self.k, self.index] += self.response[:, :, -1]
        return forces


def _multiple(size: Array) -> Inverse:
    return lambda rows, vectors: vectors * size[:, None, None]


def _dual_line_search(task: Table, change: Array, push: Array, turn: Array) -> Array:
    """Return the step in [0, 1] at which the dual's slope, linear between bounds, is zero."""
    low, high = task["low"], task["high"]
    offset, u = dot(change, task["c"]), combine(change, task["A"])

    def slope(t: Array) -> Array:
        d = np.minimum(np.maximum(push + t[:, None] * turn, low), high)
        return offset + dot(u, d)

    k = np.arange(len(push))
    ends = np.tile([0.0, 1.0], (len(k), 1))
    corners = np.concatenate([ends, (low - push) / turn, (high - push) / turn], axis=1)
    corners = np.sort(np.where(corners > 0, np.minimum(corners, 1.0), corners != 0), axis=1)
    left, right = np.zeros(len(k), dtype=int), (corners < 1).sum(axis=1)
    for _ in range(int(right.max() - 1).bit_length()):
        middle = (left + right) // 2
        rising = slope(corners[k, middle]) > 0
        left, right = np.where(rising, middle, left), np.where(rising, right, middle)
    a, b = corners[k, left], corners[k, right]
    slope_a, slope_b = slope(a), slope(b)
    share = np.where(slope_a > 0, slope_a / np.maximum(slope_a - slope_b, slope_a), 0.0)
    return a + (b - a) * share
