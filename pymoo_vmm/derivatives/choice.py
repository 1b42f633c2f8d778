"""Try the sources of derivatives in order, and keep the first that passes the check."""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.check import Agreement, misses_trend, verify, worst_variable
from pymoo_vmm.derivatives.plan import DEMANDS, Gradient, Plan, warn
from pymoo_vmm.derivatives.repeats import study_known, study_repeat
from pymoo_vmm.derivatives.survey import REACH, Survey
from pymoo_vmm.evaluation.caller import Caller, OverBudgetError
from pymoo_vmm.evaluation.facts import typical_size
from pymoo_vmm.evaluation.passes import ANALYTIC, VALUES, tracers_for
from pymoo_vmm.outputs import Pass, TraceFailure

CHANGED = TraceFailure("its values change when it is traced")
UNCHECKED = TraceFailure("the budget ended before its trace was verified")
# The roundings that add up on the way through a network, in units of its precision.
_LAYERS = 10
# An entry of dF this near the differenced slope, relatively, is taken to be that slope misplaced.
_SAME_SLOPE = 1e-3


class Chooser:
    """Tries the sources in order on the points of a survey.

    `verified` is the traced point whose values a plain call confirmed, if there is one.
    """

    def __init__(self, caller: Caller, survey: Survey, gradient: Gradient, check: bool) -> None:
        self.caller, self.survey, self.gradient, self.check = caller, survey, gradient, check
        self.layout, self.facts = caller.layout, caller.facts
        self.n_jac = 0
        self.jacobian: Array = np.empty((0, self.layout.n_rows, self.layout.n_var))
        self.verdict: Agreement | None = None
        self.failure: TraceFailure | None = None
        self.verified: Pass | None = None

    def choose(self, known: Pass | None = None) -> Plan:
        """Return the first plan whose traces pass. The user's own derivatives are only judged.

        With the `known` values of some points, a problem that cannot be traced costs one call.
        """
        plan, supplied = Plan(), {}
        if callable(self.gradient):
            supplied = self.caller.gradient(self.gradient, self.survey.points)
        plan.function = list(supplied)
        plan.rest = [name for name in self.layout.rows if name not in supplied]
        if not self.caller.evaluable:
            if self.gradient in ("analytic", *DEMANDS):
                raise ValueError(f'gradient="{self.gradient}" needs a problem with an _evaluate.')
            return plan
        if self.gradient == "finite" or (not plan.rest and not self.check):
            return plan
        try:
            scouted = known is not None and self._scout(plan, known)
            self._try_in_order(plan, None if scouted else self._read_problem(plan), supplied)
        except OverBudgetError:
            while plan.tracers and self.gradient not in DEMANDS:
                self._drop(plan, self.failure or UNCHECKED)
        finally:
            self.caller.settle(trusted=False)
        return plan

    def _together(self, X: Array) -> Array:
        return self.caller.run(X, VALUES, together=True).values

    def _try_in_order(self, plan: Plan, first: Pass | None, supplied: dict[str, Array]) -> None:
        """`first` has the plain values of the survey's lone point, unless a scout compared them."""
        while plan.tracers or plan.analytic or plan.function:
            result = self.caller.run(self.survey.points, plan.mode, proven=False, together=True)
            if first is not None and not self.facts.studied:
                self.survey.values, elementwise = result.values, self.caller.problem.elementwise
                together = self._together
                if study_repeat(
                    self.facts, self.survey, first.values, together, elementwise, bool(plan.tracers)
                ):
                    self.caller.settle(trusted=False)
                    continue
            self.survey.values = result.values
            if self._find_unfilled(plan, result):
                self.caller.settle(trusted=False)
                continue
            if plan.tracers and first is not None and not self._repeats(first, result):
                result.failure = result.failure or CHANGED
            failure = result.failure or self._judge(plan, result, supplied)
            if failure is None:
                if plan.tracers:
                    self.verified = self.verified or result.take(self.survey.lone)
                self.caller.settle(trusted=True)
                return
            self.caller.settle(trusted=False)
            if result.failure is None:
                del plan.tracers[1:]  # what misled one trace, a cache say, could slip past the next
            if result.failure is CHANGED or result.void:
                self.survey.values = None
            self._drop(plan, failure)

    def _find_unfilled(self, plan: Plan, result: Pass) -> bool:
        """Give up derivatives that are inf everywhere, as pymoo fills in those that nobody set."""

        def unfilled(found: Pass) -> list[str]:
            if found.jacobian is None:
                return []
            empty: Array = ~np.any(np.isfinite(found.jacobian), axis=(0, 2))
            empty &= np.isinf(found.jacobian).any(axis=(0, 2))
            return [name for name in plan.analytic if empty[self.layout.rows[name]].any()]

        if not plan.analytic or not (names := unfilled(result)):
            return False
        # The survey's points may all lie where true derivatives are infinite.
        elsewhere = self.caller.run(self.caller.box.centre[None], ANALYTIC)
        if not (names := [name for name in unfilled(elsewhere) if name in names]):
            return False
        self.layout.unfilled = plan.unfilled = plan.unfilled + names
        given = tuple(name for name in plan.analytic if name not in names)
        plan.rest += plan.analytic
        self._assign(plan, given)
        return True

    def _drop(self, plan: Plan, failure: TraceFailure) -> None:
        # The last trace got furthest, but a failure that names a line says more.
        self.failure = failure if failure.place or self.failure is None else self.failure
        self.verified = None
        plan.drop_tracer(self.failure, self.gradient, int(self.caller.box.free.sum()))

    def _scout(self, plan: Plan, known: Pass) -> bool:
        """Trace one point whose values are known. Return whether that replaced a plain call."""
        if self.gradient == "analytic" or not plan.rest or self.facts.uses_jax is None:
            return False
        n_finite = np.isfinite(known.values).sum(axis=1)
        best = np.flatnonzero(n_finite == n_finite.max())
        row = best[len(best) // 2]  # as for the survey's lone point
        x, values = known.X[[row]], known.values[[row]]
        trial = self.caller.run(x, self._tracers()[0], proven=False)
        size = typical_size(known.values)
        repeats = bool(self.facts.agree(values, self.caller.replaced(trial.values), size).all())
        self.caller.settle(trusted=repeats)
        if trial.void or not (repeats or (trial.failure and not trial.given and not plan.function)):
            return False
        self._assign(plan, trial.given)
        if repeats:
            self.facts.noise = np.zeros(self.layout.n_rows)
        else:
            study_known(self.caller, x, np.vstack([values, trial.values]), size)
        if plan.tracers and trial.failure:
            self._drop(plan, trial.failure)
        elif plan.tracers:
            self.verified = trial
        return True

    def _read_problem(self, plan: Plan) -> Pass:
        """Evaluate one point, to see which derivatives the problem gives and what it is made of."""
        own = plan.rest and self.gradient not in DEMANDS
        first = self.caller.run(self.survey.points[self.survey.lone], ANALYTIC if own else VALUES)
        self._assign(plan, first.given)
        return first

    def _assign(self, plan: Plan, given: tuple[str, ...]) -> None:
        given = () if self.gradient in DEMANDS else given
        plan.analytic = [name for name in plan.rest if name in given]
        plan.rest = [name for name in plan.rest if name not in given]
        if self.gradient == "analytic" and "F" in plan.rest:
            raise ValueError(
                'gradient="analytic" needs the problem to set out["dF"], and it does not. '
                'Set it in _evaluate, or use gradient="auto".'
            )
        plan.tracers = self._tracers() if plan.rest else []

    def _tracers(self) -> list[str]:
        return tracers_for(bool(self.facts.uses_jax) and self.gradient != "torch", self.gradient)

    def _repeats(self, first: Pass, result: Pass) -> bool:
        size = typical_size(result.values)
        same = self.facts.agree(first.values, result.values[self.survey.lone], size).all()
        return bool(same or self.facts.is_noisy)

    def _judge(self, plan: Plan, result: Pass, supplied: dict[str, Array]) -> TraceFailure | None:
        """Check all exact rows, and return why the traced ones cannot be used."""
        exact = ~self.layout.mask(plan.differenced)
        if not exact.any():
            return None
        shape = (*result.values.shape, self.layout.n_var)
        self.jacobian = np.zeros(shape) if result.jacobian is None else result.jacobian
        for name, block in supplied.items():
            self.jacobian[:, self.layout.rows[name]] = block
        self.jacobian[:, ~exact] = np.nan
        self.jacobian[:, :, self.survey.directions[0] == 0] = 0.0
        self.n_jac += len(self.jacobian)
        traced = self.layout.mask(plan.rest) & exact
        # A row that varies and has no slope left the trace unseen, as through a text file.
        flat = ~self.jacobian.any(axis=(0, 2)) & (np.ptp(result.values, axis=0) > 0)
        if not self.check and not (traced & flat).any():
            return None
        noise = np.zeros(self.layout.n_rows) if self.facts.noise is None else self.facts.noise
        if self.facts.uses_torch:
            # The layers round numbers about as large as the row's change over the box.
            change = np.linalg.norm(self.jacobian * self.survey.directions[:, None], axis=2)
            noise = noise + _LAYERS * self.facts.precision * typical_size(change)
        verdict = verify(self.survey, self.jacobian, self.facts.precision, noise)
        if verdict.wrong.any():
            # Rounding inside the problem may be coarser than its results show.
            noise = np.maximum(noise, self.survey.noise())
            verdict = verify(self.survey, self.jacobian, self.facts.precision, noise)
        self.verdict = verdict if self.check else None
        failed = (verdict.wrong.any(axis=0) | verdict.missing) & traced
        # Text and floor() round a value, and short differences then agree with a blind trace.
        if not failed.any() and (traced & flat).any():
            failed = traced & flat & (np.abs(self.survey.differences(REACH)[0]) > 0).all(axis=0)
        if not failed.any() and result.printed:
            failed = traced & misses_trend(self.survey, self.jacobian, self.facts.precision)
        if not failed.any():
            return None
        label = self.layout.label(int(failed.argmax()))
        cause = f"the traced gradient of {label} disagrees with finite differences"
        if result.printed is None:
            return TraceFailure(cause)
        return TraceFailure(f"{cause}, and {result.printed.cause}", result.printed.place)

    def object_to_users(self, plan: Plan) -> None:
        """Raise ValueError if a gradient of the user's is wrong, and warn if it is never finite."""
        if self.verdict is None:
            return
        own = ~self.layout.mask(plan.rest)
        if (wrong := self.verdict.wrong.any(axis=0) & own).any():
            raise ValueError(
                f"{self.complaint(int(wrong.argmax()))} Correct it, or pass "
                "check_gradients=False to use it as it is."
            )
        # No error: the few points of the survey may all lie in a region without gradients.
        if (missing := self.verdict.missing & own).any():
            warn(
                f"The gradient of {self.layout.label(int(missing.argmax()))} is NaN or infinite at "
                "every point that was checked, although the values change there. No descent "
                'can start at such a point. Correct it, or pass gradient="finite".'
            )

    def complaint(self, row: int) -> str:
        """Say where a gradient that was proven wrong is most wrong."""
        assert self.verdict is not None
        point = int(self.verdict.wrong[:, row].argmax())
        jacobian, step = self.jacobian[point], self.verdict.step[point, row]
        x = np.array2string(self.survey.points[point], precision=6, threshold=8, separator=", ")
        text = f"The gradient of {self.layout.label(row)} disagrees with finite differences"
        try:
            variable, slope = worst_variable(self.survey, jacobian[row], point, row, step)
        except OverBudgetError:
            return f"{text} at x = {x}. check_gradients(problem) names the variable."
        text += (
            f". The worst is variable x[{variable}]: given {jacobian[row, variable]:.6g}, "
            f"differences {slope:.6g}, at x = {x}."
        )
        square = jacobian[self.layout.rows["F"]]
        if row < len(square) == square.shape[1] and np.isclose(
            square[variable, row], slope, _SAME_SLOPE, 0
        ):
            text += " dF looks transposed: its last two axes must be (n_obj, n_var)."
        return text
