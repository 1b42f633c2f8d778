"""The least maximum of weighted objectives under limits, by descents from the nearest points."""

import copy
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair, Repair
from pymoo.core.result import Result

from pymoo_vmm.adapter.changes import shows_noise
from pymoo_vmm.algorithm import VMM
from pymoo_vmm.arrays import Array
from pymoo_vmm.decision._designs import Designs, own_field
from pymoo_vmm.derivatives.plan import unwarned
from pymoo_vmm.descent.engine import Descent
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points, Starts
from pymoo_vmm.evaluation.passes import overrides
from pymoo_vmm.search.independent import Independent
from pymoo_vmm.trials.space import Space

# A start beside the answer needs few steps. This bounds what a rough problem can cost.
_MAX_STEPS = 100
# Settling ties mostly finds that there are none, so it gets fewer.
_TIE_STEPS = 20
# Objectives are equal within this share of their range: a hundred times the default `eps`.
_TIE = 1e-6
# Settling ties pays if it gains this share of a range. At a smooth, unique minimum a descent that
# is `_TIE` short of it leaves the square root of that to gain in the other objectives.
_WORTHWHILE = 1e-3
_INHERITED = ("gradient", "check_gradients", "workers", "timeout", "on_error")


class LimitedDescent(Descent):
    """The ε-constraint method: minimises `costs` · F, with a · F <= b for each limit (a, b).

    It takes and reports the problem's own values and Jacobians, and maps them linearly between.
    The variables that are `held` keep the values of the start X.
    """

    def __init__(self, settings: Settings, held: Array, X: Array, costs: Array, limits: Array):
        lower, upper = (np.where(held, X[0], side) for side in (settings.lower, settings.upper))
        n_ieq = len(limits) + settings.n_ieq
        own = replace(settings, lower=lower, upper=upper, n_obj=1, n_ieq=n_ieq)
        super().__init__(own, Starts.at(X))
        self.outer, self.rows = settings, np.vstack([costs, limits[:, :-1]])
        self.offsets = np.r_[0.0, limits[:, -1], np.zeros(settings.n_ieq + settings.n_eq)]
        self.seen: dict[bytes, Array] = {}

    def _mapped(self, outer: Array, rows: Array) -> Array:
        """Put these combinations of the objectives in their place, along the second axis."""
        used = np.flatnonzero(rows.any(axis=0))
        own = np.einsum("ij,kj...->ki...", rows[:, used], outer[:, used])
        return np.concatenate([own, outer[:, self.outer.n_obj :]], axis=1)

    def wanted(self, values: Array) -> Array:
        return super().wanted(self._mapped(values, self.rows) - self.offsets)

    def advance(self, values: Array, accepted: Array, J: Array, error: Array) -> None:
        self.seen[self.trials().tobytes()], self.settings.precision = values, self.outer.precision
        J, error = self._mapped(J, self.rows), self._mapped(error, np.abs(self.rows))
        super().advance(self._mapped(values, self.rows) - self.offsets, accepted, J, error)

    def report(self) -> Points:
        points = super().report()
        points.values = self.seen.get(points.X.tobytes(), np.full((1, self.outer.n_values), np.nan))
        # The multiplier of a limit is a weight on its objectives.
        own, others = np.hsplit(points.weights, [len(self.rows)])
        points.weights = np.hstack([own @ self.rows, others])
        return points


class _LimitedRun(VMM):
    """One `LimitedDescent` from x0, evaluated as any run is."""

    goal: tuple[Array, Array]

    def _new_method(self, X: Array | None) -> Independent:
        space = self._oracle.space
        X = space.clip(space.encode(np.asarray(self.x0)))
        return Independent(LimitedDescent(self._settings, space.discrete, X, *self.goal))


class _Repairs(Repair):
    """Several repairs in turn."""

    def __init__(self, repairs: list[Repair]) -> None:
        super().__init__()
        self.repairs = repairs

    def do(self, problem: Problem, pop: Population, **kwargs: object) -> Population:
        for repair in self.repairs:
            pop = repair.do(problem, pop, **kwargs)
        return pop


@dataclass
class MinimaxSolver:
    """Minimises the largest entry of `weights` (F - `wish`) under F <= `limits`.

    Objectives without weight do not count. Discrete variables keep the values of each start.
    """

    res: Result
    front: Designs
    weights: Array
    wish: Array
    limits: Array
    n_eval: int = 0
    n_jac: int = 0
    noisy: bool = False

    def solve(self, allowed: Population) -> Individual | None:
        """Return the best design, given the front's points within the limits; None if none is."""
        known = self._ranked(allowed, self.limits)[:1]
        starts = self._starts(known) if self._can_descend() else []
        ends = [self._minimise(start) for start in starts if not self.noisy]
        # A descent through noise that the run did not know of ends on a lucky draw.
        ends = [] if self.noisy else self._ranked(ends, self.limits)
        if ends and _converged(ends[0]):
            ends = self._settle_ties(ends[0]) or ends
        if not ends + known:
            return None
        best = self._ranked(ends + known, self.limits)[0]
        tied = self._score(best) + _TIE
        confirmed = [end for end in ends if _converged(end) and self._score(end) <= tied]
        # Of equally good designs, one with true weights and multipliers tells most.
        ceiling = self._score(known[0]) if known else np.inf
        design = copy.deepcopy(next((e for e in confirmed if self._score(e) <= ceiling), best))
        design.set_by_dict(n_eval=self.n_eval, n_jac=self.n_jac, solved=bool(confirmed))
        return design

    def _terms(self, F: Array) -> Array:
        return np.where(self.weights > 0, self.weights * (F - self.wish), -np.inf)

    def _score(self, point: Individual) -> float:
        return self._terms(point.F).max()

    def _can_descend(self) -> bool:
        """Return whether a variable is real, and the problem evaluates itself without noise."""
        methods = "_evaluate", "_evaluate_vectorized", "_evaluate_elementwise", "do", "evaluate"
        try:
            space = Space.of(self.res.problem)
        except ValueError:
            return False
        real = space.keys is not None or self.front.points.get("X").dtype.kind == "f"
        noisy = any(self.front.errors(name).any() for name in "FGH")
        return real and any(space.free) and not noisy and overrides(self.res.problem, *methods)

    def _starts(self, known: list[Individual]) -> list[Individual]:
        """Return the best point within the limits, and the nearest that may lead to a better one.

        Those miss the limits or have another largest term: they may lie across a gap in the front.
        """
        terms = self._terms(self.front.F)
        score, largest = terms.max(axis=1), terms.argmax(axis=1)
        miss = (np.maximum(self.front.F - self.limits, 0) / self.front.extent).sum(axis=1)
        order = np.lexsort([score, miss])
        best = self._terms(known[0].F) if known else np.array([np.inf])
        better = order[score[order] < best.max()][: len(self.limits) - len(known)]
        across = order[(largest[order] != best.argmax()) & (miss[order] == 0)][:1]
        return [*known, *self.front.points[[*better, *across]]]

    def _minimise(self, start: Individual) -> Individual:
        """Minimise the term that is largest at the start, and keep the others below it.

        That is a smooth problem. If the term is not the largest at the optimum, it ends with a
        negative weight, and the term with the most weight takes its place.
        """
        rows, offsets = np.diag(self.weights), self.weights * self.wish
        lead = self._terms(start.F).argmax()
        for _ in range(np.count_nonzero(self.weights)):
            others = (self.weights > 0) & (np.arange(len(rows)) != lead)
            below = np.column_stack([rows - rows[lead], offsets - offsets[lead]])[others]
            end = self._descend(start, rows[lead], np.vstack([_upper(self.limits), below]))
            shares = own_field(end, "weights") / np.where(self.weights > 0, self.weights, np.inf)
            # The weights are known up to a factor, whose sign is that of their sum.
            shares = np.nan_to_num(shares * np.sign(shares.sum()))
            if not others.any() or shares[lead] >= -_TIE * np.abs(shares).sum():
                return end
            lead = np.where(others, shares, -np.inf).argmax()
            start = self._ranked([start, end], np.inf)[0]
        return end.set("vmm_status", "stalled").set("status", "stalled")

    def _settle_ties(self, end: Individual) -> list[Individual]:
        """Return a design that dominates this one, if an objective without weight can fall."""
        extent = self.front.extent
        shares: Array = extent * own_field(end, "weights")
        idle = shares <= _TIE * shares.sum()
        idle[np.where(self.weights > 0, shares, -np.inf).argmax()] = False
        if not idle.any():
            return []
        other = self._descend(end, idle / extent, _upper(end.F), _TIE_STEPS)
        if not self._ranked([other], end.F) or ((end.F - other.F) / extent).sum() <= _WORTHWHILE:
            return []
        # Once more, for the status and multipliers of the problem that was asked.
        again = self._ranked([self._minimise(other)], self.limits)
        return [point for point in again if self._score(point) <= self._score(end) + _TIE]

    def _descend(
        self, start: Individual, costs: Array, limits: Array, steps: int = _MAX_STEPS
    ) -> Individual:
        algorithm = _LimitedRun(1, x0=[start.X], max_iter=steps, **_inherited(self.res.algorithm))
        algorithm.goal = costs, limits
        # Warnings advise on options that `pick` lacks. `solved` tells the outcome.
        with unwarned():
            algorithm.setup(self.res.problem, seed=1)._state.warned = True
            end, run = algorithm.run().pop[0], algorithm._running()
        self.noisy |= shows_noise(run.oracle.facts, run.log)
        self.n_eval += algorithm.evaluator.n_eval
        self.n_jac += algorithm.n_jac
        return end

    def _ranked(self, points: Iterable[Individual], limits: Array | float) -> list[Individual]:
        """Return the feasible points within the limits, best first."""
        valid = [p for p in points if p.feas and np.isfinite(p.F).all() and (limits >= p.F).all()]
        return sorted(valid, key=lambda p: (self._score(p), (p.F / self.front.extent).sum()))


def _upper(limits: Array) -> Array:
    """Return F <= `limits`, where these are finite, in the form that `LimitedDescent` takes."""
    return np.column_stack([np.eye(len(limits)), limits])[np.isfinite(limits)]


def _converged(point: Individual) -> bool:
    return own_field(point, "status") == "converged"


def _inherited(run: Algorithm) -> dict[str, Any]:
    """Return those options of a run that say how to evaluate its problem."""
    own = getattr(run, "vmm", run)
    owners = (own, run) if isinstance(own, VMM) else ()
    options = {key: vars(o)[key] for o in owners for key in _INHERITED if key in vars(o)}
    if getattr(own, "gradient", None) == "auto" and run.gradient_source == "finite":
        options["gradient"] = "finite"  # the trace has failed before
    # pymoo's recipe for whole numbers puts the repair on the operators.
    mating = getattr(run, "mating", None) or run
    parts = getattr(mating, "crossover", None), getattr(mating, "mutation", None), mating, run
    found = dict.fromkeys(getattr(part, "repair", None) for part in parts)
    if repairs := [r for r in found if isinstance(r, Repair) and type(r) is not NoRepair]:
        options["repair"] = _Repairs(repairs)
    with suppress(Exception):  # there is no executor, or it has been shut down since the run
        run.executor.submit(int)
        options["executor"] = run.executor
    return options
