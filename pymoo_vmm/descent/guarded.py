"""The method with bounds, constraints, targets, scaling and safeguards."""

import numpy as np

from pymoo_vmm.arrays import Array, Table, combine, dot, norm, put, take
from pymoo_vmm.descent import (
    criticality,
    curvature,
    elastic,
    line_search,
    model,
    steep,
    stopping,
    units,
)
from pymoo_vmm.descent.direction import Subproblem
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.status import CONVERGED, STALLED

# A start that has met a kink stays wary for so many steps.
_WARY_STEPS = 5
# The metric starts afresh when the gradients have outgrown it by this factor.
_OUTGROWN = 1e3


class GuardedSteps:
    """The steps of a table of starts. `Descent` calls them; they change the table.

    Starts may come with `mix`, `target` and `zone` (see `model`), with an inherited metric and
    `gain`, and with facts of the front: the `extent` of each objective, and the `farthest` |x|.
    """

    def __init__(self, rules: Settings) -> None:
        self.rules = rules
        self.subproblem = Subproblem(rules.n_obj, rules.dual)

    def begin(self, t: Table, J: Array, error: Array) -> None:
        """Fill in what the starts did not bring, and take the first direction."""
        rules, count, m = self.rules, len(J), self.rules.n_obj
        if rules.loose and "unit" not in t:
            t["unit"] = units.first(t["X"], J, rules)
            if "farthest" in t:
                t["unit"] = units.on_front(t["unit"], t.pop("farthest"), J, rules)
        if "extent" not in t:
            # Nothing is known of this place, so each variable must be seen to settle.
            t.update(extent=np.zeros((count, m)), peak=np.zeros(t["X"].shape))
        w = np.zeros((count, m + rules.n_ieq + 2 * rules.n_eq))
        w[:, :m] = 1 / m
        defaults = curvature.initial(count, rules) | {
            "self_scaled": np.full(count, "mix" not in t),
            "mix": np.zeros((count, m, m)),
            "target": t["V"][:, :m].copy(),
            "zone": np.full(count, np.inf),
            "gain": np.full(count, np.nan),
            "local": np.ones((count, m)),
            "rounding": np.full(count, 4 * rules.precision),
            "anchor": t["V"].copy(),
            "anchor_weights": np.zeros(t["V"].shape),
            "price": np.full(count, elastic.FIRST_PRICE),
            "reach": np.full(count, np.inf),
            "credit": np.full(count, line_search.CREDIT),
            "w": w,
        }
        for name in ("curvature", "secant", "last_bend"):
            defaults[name] = np.zeros((count, m))
        for name in ("record", "least", "least_at_reset"):
            defaults[name] = np.full(count, np.inf)
        for name in ("penalty", "idle", "blind", "n_null", "kinks", "despair"):
            defaults[name] = np.zeros(count)
        for name in ("elastic", "abyss", "walled", "careful"):
            defaults[name] = np.zeros(count, dtype=bool)
        t.update(defaults | t)
        t["J"] = self._in_units(t, J)
        variation = t.pop("variation", t["extent"])
        t["steep"] = steep.STEEP * np.where(variation > 0, variation, np.inf)
        steep.soften(t, rules)
        self._arrive(t, J, units.error_in(units.of(t, rules), error, rules))
        t["flat"] = criticality.is_flat(t, rules)
        inherited = t["gain"]
        t.update(self._scales(t))
        # A metric from a far flatter or steeper place would take long to unlearn.
        foreign = (inherited > 30 * t["gain"]) | (inherited < 1e-6 * t["gain"])
        t["gain"] = np.where(np.isfinite(inherited), inherited, t["gain"])
        t["size"] = t["gain"].copy()
        self._reset(t, foreign)
        self._direct(t, np.zeros(count))

    def trial(self, t: Table) -> Array:
        """Return the points to evaluate next."""
        alpha = t["alpha"][:, None]
        X = t["d"] * alpha
        if t["bend"].size:
            X += t["bend"] * alpha**2
        X *= units.of(t, self.rules)
        X += t["X"]
        return np.clip(X, self.rules.lower, self.rules.upper, out=X)

    def accepts(self, t: Table, values: Array) -> Array:
        """Return which trial points pass the line search, or have something to teach."""
        rules = self.rules
        return line_search.accepts(t, values, rules) | line_search.instructs(t, values, rules)

    def refuse(self, t: Table, values: Array) -> None:
        """Shrink the step, and give up on the direction when nothing is left of it."""
        rules = self.rules
        criticality.curvature_after_refusal(t, values)
        t["abyss"] = t["abyss"] | (values[:, : rules.n_obj] == -np.inf).any(axis=1)
        t["n_refused"] = t["n_refused"] + 1
        t["reach"] = t["alpha"] * t["length"]
        t["walled"] = ~line_search.lowers_lagrangian(
            t, model.rows(t, values - t["V"], rules), rules
        )
        factor = line_search.shrinkage(t, values, rules)
        factor[self._bend(t, values)] = 1.0
        t["alpha"] = t["alpha"] * factor
        lost = ~(t["alpha"] * np.abs(t["d"]).max(axis=1) > 1e-15) | (t["alpha"] < 1e-12)
        if lost.any():
            part = take(t, lost)
            self._arrive(part, part["J"], part["error"])
            self._direct(part, np.full(lost.sum(), stopping.PATIENCE))
            put(t, lost, part)

    def move(self, t: Table, values: Array, J: Array, error: Array) -> None:
        """Go to the trial point, update the metric, and take the next direction.

        A null step, as in bundle methods, learns from a refused point and stays where it is.
        """
        rules, X = self.rules, t["trial"]
        null = t["blind"] > 0
        if null.any():
            null &= ~line_search.accepts(t, values, rules)
        J, error = self._in_units(t, J), units.error_in(units.of(t, rules), error, rules)
        steep.soften({"J": J, "X": X, "steep": t["steep"]}, rules)
        s = X - t["X"]
        s /= units.of(t, rules)
        y = combine(t["weights"], J)
        y -= t["v"]
        # Variables held at a bound are no part of the problem whose curvature is being learned.
        moving = ~t["fixed"] | ((rules.lower < X) & (rules.upper > X))
        smooth = criticality.curvature_after_step(t, values, J, s, moving)
        if not moving.all():
            s *= moving
            y *= moving
        seen = curvature.damped_update(t, s, y, rules)
        # Something refused a longer step, and this one saw nothing of it.
        blind = (t["n_refused"] > 0) & t["walled"] & (seen * t["reach"] < 0.5 * t["length"])
        t["blind"] = np.where(blind | (null & ~smooth), _WARY_STEPS, t["blind"] - 1)
        t["n_null"] = np.where(seen > 1, t["n_null"] + 1, np.inf)
        t["n_null"][~null] = 0
        t["kinks"] = t["kinks"] + (null & ~smooth & (-t["theta"] < 10 * stopping.NEAR_KINK))
        rough = ~smooth | (t["alpha"] < 1) | null
        crawling = t["alpha"] < 1e-4 * t["alpha_first"]
        t["abyss"] = t["abyss"] & (t["alpha"] < 1)
        t["careful"] = t["careful"] | ((t["alpha"] < 1) & t["fixed"].any(axis=1))
        if null.any():
            X, values, error = (
                np.where(null[:, None], t[name], new)
                for name, new in (("X", X), ("V", values), ("error", error))
            )
            J[null] = t["J"][null]
            t["n_steps"], t["credit"] = t["n_steps"] - null, t["credit"] + null
        t.update(X=X, V=values)
        self._arrive(t, J, error)
        self._reset(t, self._level(t) > _OUTGROWN * t["level_at_reset"])
        if rules.line_search == "armijo":
            self._rebalance(t)
        self._direct(t, np.where(rough, stopping.ROUGH, 1.0), crawling)
        line_search.renew_credit(t, rules)

    def _in_units(self, t: Table, J: Array) -> Array:
        J *= units.of(t, self.rules)[..., None, :]
        J[:, :, self.rules.lower == self.rules.upper] = 0.0
        return J

    def _arrive(self, t: Table, J: Array, error: Array) -> None:
        rules = self.rules
        t.update(J=J, error=error)
        criticality.measure_slopes(t, (t["X"] > rules.lower) & (t["X"] < rules.upper), rules)
        criticality.track_peaks(t, rules)
        if rules.constrained:
            scales = model.constraint_scales(t, rules)
            # A penalty function can only be minimised while it stays the same function.
            kept = t.get("per_constraint", scales)
            t["per_constraint"] = np.where(t["elastic"][:, None], kept, scales)

    def _level(self, t: Table) -> Array:
        """Return the local slope of the Lagrangian's objective part, before any cancellation."""
        return dot(t["w"][:, : self.rules.n_obj], dot(t["mix"], t["local"][:, None, :]))

    def _scales(self, t: Table) -> Table:
        """Return the scales for a fresh metric."""
        own = np.eye(self.rules.n_obj) / t["local"][:, None, :]
        mix = np.where(t["self_scaled"][:, None, None], own, t["mix"])
        level = dot(mix, t["local"][:, None, :]).min(axis=1)
        gain = curvature.first_gain(level, self.rules)
        return {"mix": mix, "gain": gain, "size": gain.copy()} | {
            name: level.copy() for name in ("level", "level_at_reset")
        }

    def _rebalance(self, t: Table) -> None:
        """Give all objectives the same slope again, and leave the Lagrangian as it is.

        Otherwise a monotone search holds the steepest one to its level set.
        """
        m, local = self.rules.n_obj, t["local"]
        sizes = dot(t["mix"], local[:, None, :])
        mask = t["self_scaled"] & (sizes.max(axis=1) > 4 * sizes.min(axis=1))
        if mask.any():
            level = self._level(t)[:, None]
            w = np.column_stack([t["w"][:, :m] * sizes / level, t["w"][:, m:]])
            put(t, mask, take({"mix": np.eye(m) * (level / local)[:, None, :], "w": w}, mask))

    def _reset(self, t: Table, mask: Array) -> None:
        if mask.any():
            part = take(t, mask)
            fresh = curvature.initial(len(part["X"]), self.rules) | self._scales(part)
            fresh["level_at_reset"] = np.maximum(fresh["level"], self._level(part | fresh))
            put(t, mask, fresh | {"penalty": np.zeros(len(part["X"]))})

    def _direction(self, t: Table, task: Table) -> Table:
        return self.subproblem.solve(task, curvature.inverse(t, self.rules))

    def _solve(self, t: Table) -> Table:
        """Set the direction and what the line search needs, and return the subproblem."""
        rules, m = self.rules, self.rules.n_obj
        c = t["c"] = model.offsets(t, rules)
        task = model.task(t, rules)
        t.update(self._direction(t, task))
        t["weights"] = model.raw_weights(t, rules)
        t["rate"] = dot(t["J"], t["d"][:, None, :])
        t["slope"] = model.rows(t, t["rate"], rules)
        if rules.constrained:
            elastic.set_penalty(t, task["cap"], m)
        t["bend"] = np.zeros((len(c), 0))
        t["level"] = self._level(t)
        forecast = model.merit(t, c + t["slope"], rules) - model.merit(t, c, rules)
        t["forecast"] = np.minimum(forecast, 0.0)
        decrease = 0.5 * np.abs(dot(t["v"], t["d"])) + dot(np.abs(c), t["w"])
        t["theta"] = -np.where(t["elastic"], -forecast / task["cap"], decrease / t["level"])
        t["sizes"] = np.ones(c.shape)
        t["sizes"][:, :m] = dot(t["mix"], t["local"][:, None, :])
        t["length"], t["n_refused"] = norm(t["d"]), np.zeros(len(c), dtype=int)
        t["alpha"] = np.ones(len(c))
        if rules.open_ended.any():
            radius = 10 * np.maximum(np.abs(t["X"] / t["unit"]).max(axis=1), 1.0)
            t["alpha"] = np.minimum(radius / np.abs(t["d"]).max(axis=1), 1.0)
        t["alpha_first"] = t["alpha"]
        return task

    def _direct(self, t: Table, effort: Array, crawling: Array | bool = False) -> None:
        """Take a direction and decide who stops."""
        rules = self.rules
        restoring = t["elastic"] & (t["price"] > elastic.FIRST_PRICE)
        task = self._solve(t)
        # Damping can inflate a metric until its direction is lost in rounding.
        blurred = t.get("blur", 0.0) > 0.01 * t["level"] * np.maximum(-t["theta"], 1e-8)
        self._redirect(t, (restoring & ~t["elastic"]) | ~np.isfinite(t["theta"]) | blurred)
        self._steer(t)
        self._redirect(t, stopping.judge(t, task, effort, crawling, rules))
        if rules.loose:
            self._refine_units(t)
        stopping.name_failures(t, rules)

    def _refine_units(self, t: Table) -> None:
        """Begin again, in smaller units, where a start stopped at a point that its units dwarf."""
        rules = self.rules
        held = t["fixed"] & ((t["X"] == rules.lower) | (t["X"] == rules.upper))
        unit = np.where(held, t["unit"], units.fitted(t["unit"], t["X"], rules))
        mask = np.isin(t["status"], (CONVERGED, STALLED)) & (unit < t["unit"]).any(axis=1)
        if mask.any():
            old = take(t, mask)
            kept = ("X", "V", "n_steps", "self_scaled", "mix", "target", "zone")
            part = {name: old[name] for name in (*kept, *([] if "peak" in t else ["extent"]))}
            part |= {"unit": unit[mask], "variation": old["steep"] / steep.STEEP}
            shrunk = units.error_in(old["unit"], np.ones((mask.sum(), 1)), rules)
            J = steep.true_jacobian(old, rules)[0] / old["unit"][:, None, :]
            self.begin(part, J, old["error"] / shrunk)
            put(t, mask, part)

    def _redirect(self, t: Table, mask: Array) -> None:
        """Take the direction again with a fresh metric."""
        if mask.any():
            part = take(t, mask)
            part["w"] = np.zeros_like(part["w"])
            part["w"][:, : self.rules.n_obj] = 1 / self.rules.n_obj
            self._reset(part, np.ones(mask.sum(), dtype=bool))
            part["price"] = np.full(mask.sum(), elastic.FIRST_PRICE)
            self._solve(part)
            self._steer(part)
            put(t, mask, part)

    def _steer(self, t: Table) -> None:
        """Take the direction again at higher prices, until it makes for the feasible set."""
        while t["elastic"].any() and (mask := elastic.raise_price(t, self.rules.n_obj)).any():
            part = take(t, mask)
            self._solve(part)
            put(t, mask, part)

    def _bend(self, t: Table, values: Array) -> Array:
        """Curve steps along the boundary or level set that they crossed; return which were curved.

        This is Fletcher's second-order correction, without which a monotone search crawls.
        """
        rules, m = self.rules, self.rules.n_obj
        mask = line_search.wants_arc(t, values, rules) & ~t["bend"].any(axis=1)
        if not mask.any():
            return mask
        part = take(t, mask)
        alpha = part["alpha"][:, None]
        change = model.rows(part, values[mask] - part["V"], rules)
        excess = (change - alpha * part["slope"]) / alpha**2
        # What all objectives share is the metric's business.
        excess[:, :m] -= dot(part["w"][:, :m], excess[:, :m])[:, None]
        G = slice(m, m + rules.n_ieq)
        excess[:, G] = 1.5 * np.maximum(excess[:, G], 0.0) + 1e-13
        c = part["c"] + excess
        c[:, :m] -= c[:, :m].max(axis=1, keepdims=True)
        bend = self._direction(part, model.task(part, rules) | {"c": c})["d"] - part["d"]
        useful = bend.any(axis=1) & (part["alpha"] * norm(bend) <= part["length"])
        mask[mask] = useful
        if useful.any():
            put(t, mask, {"bend": bend[useful]})
        return mask
