"""Values and Jacobians of a pymoo problem, as plain arrays."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Generic, TypeVar, cast

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.audit import Audit
from pymoo_vmm.derivatives.choice import CHANGED, Chooser
from pymoo_vmm.derivatives.finite import Stencil, difference
from pymoo_vmm.derivatives.plan import Gradient, Plan, validate
from pymoo_vmm.derivatives.repeats import study_repeat
from pymoo_vmm.derivatives.state import OracleState
from pymoo_vmm.derivatives.steps import StepRule
from pymoo_vmm.derivatives.survey import Survey
from pymoo_vmm.evaluation.caller import Caller, Observer, OverBudgetError, users_errstate
from pymoo_vmm.evaluation.executors import Workers
from pymoo_vmm.evaluation.facts import typical_size
from pymoo_vmm.evaluation.passes import VALUES
from pymoo_vmm.outputs import Pass, TraceFailure
from pymoo_vmm.trials.space import Space, read_bounds

_SURVEY_POINTS = 3
# The check takes one evaluation, and three for each point of the survey.
_LEAST_CHECK = 4
# What measuring the steps of differences usually takes, and the most that it may.
_USUAL_SETUP, _MOST_SETUP = 5 * _SURVEY_POINTS + 7, 11 * _SURVEY_POINTS + 24
# Shares of the range by which a point moves inward to find a finite slope.
# The second is for problems in which the square of the first is rounded away.
_NUDGES = (1e-10, 1e-6)

_T = TypeVar("_T")


@dataclass
class Evaluation:
    """F, G and H side by side, the other per-point outputs, and what came free of the Jacobian.

    `X` has the points as the problem saw them, after the repair. The Jacobian is not final before
    it has been through `Oracle.differentiate`.
    """

    values: Array
    jacobian: Array | None
    extras: dict[str, Array]
    X: Array


@dataclass
class Slopes:
    """Jacobians, and the 2-norm of each gradient's error after multiplying it by the scale."""

    jacobian: Array
    error: Array


class _Shared(Generic[_T]):
    """An attribute of the oracle that one of its parts holds under the same name."""

    def __init__(self, part: str) -> None:
        self.part = attrgetter(part)

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, oracle: "Oracle | None", owner: type) -> _T:
        return cast(_T, self if oracle is None else getattr(self.part(oracle), self.name))

    def __set__(self, oracle: "Oracle", value: _T) -> None:
        setattr(self.part(oracle), self.name, value)


class Oracle:
    """Evaluates and differentiates a problem, and counts what that costs.

    The source of derivatives is chosen, and verified if `check`, by `choose` or at the first need.
    Without `inside`, points and probes may lie outside the bounds. With a `repair`, the problem is
    f(repair(x)). `observer(X, values, extras)` is told of every evaluated point in the box, once
    its values are trusted. `n_retractions` rises when such values prove not to be the problem's.
    `noise` is None, or the absolute change of each row between equal calls.
    """

    lower = _Shared[Array]("_box")
    upper = _Shared[Array]("_box")
    scale = _Shared[Array]("_box")
    n_eval = _Shared[int]("_state.facts")
    n_jac = _Shared[int]("_state")
    n_retractions = _Shared[int]("_state.facts")
    noise = _Shared[Array | None]("_state.facts")
    precision = _Shared[float]("_state.facts")
    evaluable = _Shared[bool]("_caller")
    kwargs = _Shared[dict[str, Any]]("_caller")
    observer = _Shared[Observer | None]("_caller")

    def __init__(
        self,
        problem: Any,
        gradient: Gradient = "auto",
        check: bool = True,
        executor: Any = None,
        inside: bool = True,
        repair: Callable[[Array], Array] | None = None,
    ) -> None:
        validate(gradient)
        read_bounds(problem)
        self._box = Space.of(problem, inside=inside)
        self._caller = Caller(problem, self._box, repair)
        self._layout = self._caller.layout
        self._gradient, self._check = gradient, check
        self._state = OracleState(self._caller.facts)
        self.executor = executor
        if not self.evaluable and gradient in ("auto", "finite"):
            self._state.plan = Plan(rest=list(self._layout.rows))

    @property
    def executor(self) -> Any:
        """Where passes run; None is this thread. It is left out of copies and pickles."""
        return self._caller.workers.executor if self._caller.workers else None

    @executor.setter
    def executor(self, executor: Any) -> None:
        if executor is not self.executor:
            self.close()
            problem = self._caller.problem
            self._caller.workers = None if executor is None else Workers(executor, problem)

    @property
    def source(self) -> str | None:
        """The source of the objectives' derivatives, or None before it is chosen."""
        plan = self._state.plan
        return plan.source("F", self._state.facts.uses_torch) if plan else None

    @property
    def exact_rows(self) -> Array | None:
        """Marks the rows whose gradients need no differences. None before the source is chosen."""
        return ~self._layout.mask(self._state.plan.differenced) if self._state.plan else None

    @property
    def jacobian_cost(self) -> int:
        """The evaluations that the probes of one point take; 0 if every row is exact.

        Until the steps are measured, differences are taken to be central.
        """
        plan, rule = self._state.plan, self._state.rule
        if plan is None or not plan.differenced:
            return 0
        return self._n_free * (2 if rule is None or rule.central else 1)

    @property
    def setup_cost(self) -> int:
        """The most that the next `differentiate` spends once only, on the steps of differences."""
        due = self.evaluable and self._state.rule is None and self.jacobian_cost
        return _MOST_SETUP if due else 0

    @property
    def _n_free(self) -> int:
        return int(self._box.free.sum())

    def adopt_errstate(self) -> None:
        """Take NumPy's present error state for the user's. At first it is that of construction."""
        self._caller.errstate = users_errstate()

    def choose(self, X: Array, values: Array | None = None, budget: float = np.inf) -> None:
        """Choose and check the source of derivatives near X, unless that is done.

        Known `values` of X save evaluations. A `budget` below 4 may be exceeded, up to 4.
        """
        if self._state.plan is None:
            self._choose(np.asarray(X, dtype=float), values, budget)

    def values(self, X: Array) -> Evaluation:
        """Evaluate the points, and nothing else."""
        result = self._caller.run(np.asarray(X, dtype=float), VALUES)
        return Evaluation(self._caller.replaced(result.values), None, result.extras, result.X)

    def evaluate(self, X: Array, budget: float = np.inf) -> Evaluation:
        """Evaluate the points, with the Jacobians that the same pass can give.

        If a trace fails and the budget cannot pay for plain calls, the points left over get NaN.
        """
        X, start = np.asarray(X, dtype=float), self.n_eval
        if len(X) and self._state.plan is None and budget - len(X) >= _LEAST_CHECK:
            survey = self._choose(X, None, budget - len(X))
            with self._caller.limited(budget - len(X) - (self.n_eval - start)):
                self._measure(X, survey)
        if not len(X) or self._state.plan is None:
            return self.values(X)
        with self._caller.limited(max(budget - (self.n_eval - start), len(X))):
            result = self._pass(X, self._state.plan)
        values = result.values if result.void else self._caller.replaced(result.values)
        return Evaluation(values, result.jacobian, result.extras, result.X)

    def differentiate(
        self, X: Array, values: Array, jacobian: Array | None = None, budget: float = np.inf
    ) -> Slopes:
        """Complete the Jacobians of as many of the first points as `budget` evaluations allow."""
        X, start, survey = np.asarray(X, dtype=float), self.n_eval, None
        if not len(X):
            return self._empty()
        if self._state.plan is None:
            survey = self._choose(X, None, budget)
        assert self._state.plan is not None
        with self._caller.limited(budget - (self.n_eval - start)):
            return self._differentiate(X, values, jacobian, self._state.plan, survey)

    def verify(self, X: Array, values: Array, budget: float = np.inf) -> None:
        """Check a result, of repaired points, against plain calls if traced values may be in it."""
        audit = self._state.audit
        if audit.mode and len(X):
            with self._caller.limited(budget):
                sample = audit.final(self._caller, np.asarray(X, dtype=float), np.asarray(values))
                if len(sample.X) and (loss := audit.check(self._caller, sample)):
                    self._retract(loss)

    def probes(self, X: Array) -> Array:
        """Return the difference probes of the points: equally many for each, point by point."""
        stencil = Stencil(np.asarray(X, dtype=float), None, self._box, self._rule())
        return stencil.probes(np.arange(stencil.targets.size))

    def assemble(self, X: Array, values: Array, probe_values: Array) -> Slopes:
        """Return the Jacobians, given the values at `probes(X)`."""
        X = np.asarray(X, dtype=float)
        with np.errstate(all="ignore"):
            stencil = Stencil(X, None, self._box, self._rule())
            slopes = Slopes(*stencil.assemble(values, np.asarray(probe_values)))
        if callable(self._gradient):
            for name, block in self._caller.gradient(self._gradient, X).items():
                rows = self._layout.rows[name]
                slopes.jacobian[:, rows], slopes.error[:, rows] = block * self._box.free, 0.0
        return slopes

    def chained(self, X: Array, jacobian: Array) -> Array:
        """Turn Jacobians told at repair(X) into those at X. Without a repair they are the same."""
        return self._caller.chained(np.asarray(X, dtype=float), jacobian)

    def state(self) -> dict[str, Any]:
        """Return all that was learnt and counted, as plain numbers, strings and arrays."""
        return self._state.dump() | {"scale": np.array(self.scale)}

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from `state()`, without choosing, checking or warning again."""
        self._state, self.scale = OracleState.load(state), np.array(state["scale"])
        self._caller.facts = self._state.facts
        self._layout.unfilled = self._state.plan.unfilled if self._state.plan else []
        self._layout.turned = self._state.facts.turned

    def close(self) -> None:
        """Release what was sent to workers. The oracle can still be used."""
        if self._caller.workers is not None:
            self._caller.workers.close()

    def _choose(self, X: Array, values: Array | None, budget: float) -> Survey:
        caller, budget = self._caller, max(budget, _LEAST_CHECK)
        survey = Survey(X, self._box, caller.values, int(min((budget - 1) / 3, _SURVEY_POINTS)))
        chooser = Chooser(caller, survey, self._gradient, self._check)
        known = None if values is None else Pass(np.asarray(values, dtype=float), X=X)
        with np.errstate(all="ignore"), caller.limited(budget):
            plan = chooser.choose(known)
            self.n_jac += chooser.n_jac
            chooser.object_to_users(plan)
        self._state.plan = plan
        if plan.tracers and survey.values is not None:
            self._state.audit.begin(caller, plan.mode, survey.values, chooser.verified)
        return survey

    def _differentiate(
        self, X: Array, values: Array, jacobian: Array | None, plan: Plan, survey: Survey | None
    ) -> Slopes:
        caller, n_retractions = self._caller, self.n_retractions
        if jacobian is None and plan.mode != VALUES:
            X = X[: caller.affordable(len(X), 1 + self.jacobian_cost)]
            jacobian = self._pass(X, plan).jacobian
        if plan.differenced and len(X):
            self._measure(X, survey)
            stale = self.n_retractions > n_retractions
            X = X[: caller.affordable(len(X), self.jacobian_cost + stale)]
            values = self.values(X).values if stale else values
        if not len(X):
            return self._empty()
        values = values[: len(X)]
        slopes = self._exact(X, None if jacobian is None else jacobian[: len(X)], plan)
        if plan.differenced:
            rows = self._layout.mask(plan.differenced)
            found, error = difference(caller, self._rule(), X, values, rows)
            slopes.jacobian[:, rows], slopes.error[:, rows] = found[:, rows], error[:, rows]
        for distance in _NUDGES:
            if not self._replace_infinite(X, values, slopes.jacobian, plan, distance):
                break
        return slopes

    def _measure(self, X: Array, survey: Survey | None) -> None:
        """Set the steps of differences, once, if the budget also allows a Jacobian after that."""
        caller = self._caller
        if not self.setup_cost or caller.spare < _USUAL_SETUP + self._n_free:
            return
        if survey is None or len(survey.points) < _SURVEY_POINTS:
            survey = Survey(X, self._box, caller.values, _SURVEY_POINTS)
        with suppress(OverBudgetError), caller.limited(_MOST_SETUP), np.errstate(all="ignore"):
            if survey.values is None:
                survey.values = caller.run(survey.points, VALUES, together=True).values
            if not caller.facts.studied:
                single = caller.values(survey.points[survey.lone])
                if study_repeat(caller, survey, single, survey.values):
                    survey.values = caller.values(survey.points)
            n_obj = self._layout.rows["F"].stop
            self._state.rule = StepRule.measure(survey, n_obj, self._n_free, self.precision)

    def _pass(self, X: Array, plan: Plan) -> Pass:
        if not plan.tracers or not len(X):
            result = self._caller.run(X, plan.mode)
        else:
            self._state.audit.mode = plan.mode
            result = self._vouch(self._caller.run(X, plan.mode, salvage=self._hand_out))
        if result.loss is not None and plan.tracers:
            if not plan.analytic:
                result.jacobian = None
            plan.drop_tracer(result.loss, self._gradient, self._n_free)
            if plan.tracers and (loss := self._retry(X, result, plan)):
                plan.drop_tracer(loss, self._gradient, self._n_free)
        if result.jacobian is not None:
            self.n_jac += len(X)
        return result

    def _vouch(self, result: Pass) -> Pass:
        """Spot-check a traced pass and hand it out, or replace it by plain calls."""
        if result.void:
            return self._redo(result)
        audit, caller = self._state.audit, self._caller
        picked = audit.pick(caller, result)
        try:
            loss = audit.check(caller, result.take(picked)) if len(picked) else None
            loss = loss or audit.check_refused(caller, result)
        except BaseException:
            self._hand_out(result.take(np.setdiff1d(np.arange(len(result.X)), picked)))
            raise
        if loss is not None:
            self._retract(loss)
            return self._redo(result)
        self._hand_out(result)
        return result

    def _hand_out(self, result: Pass) -> None:
        self._state.audit.record(result)
        self._caller.publish(result)

    def _redo(self, traced: Pass) -> Pass:
        """Return plain values at the same points, and NaN where the budget has ended."""
        count = self._caller.affordable(len(traced.X))
        result = self._caller.run_repaired(traced.X[:count], VALUES)
        if count < len(traced.X):
            values = np.full_like(traced.values, np.nan)
            values[:count] = self._caller.replaced(result.values)
            result = Pass(values, void=True, X=traced.X)
        result.loss = traced.loss
        return result

    def _retract(self, loss: TraceFailure) -> None:
        """Give up all traces, and the values that they gave."""
        self.n_retractions += 1
        self._state.audit, plan = Audit(), self._state.plan
        while plan is not None and plan.tracers:
            plan.drop_tracer(loss, self._gradient, self._n_free)

    def _retry(self, X: Array, result: Pass, plan: Plan) -> TraceFailure | None:
        """Take the Jacobian from a trace that steps in during a run, if its values are right."""
        self._state.audit.begin(self._caller, plan.mode, result.values, None)
        if self._caller.spare < len(X):
            return None
        again = self._caller.run(X, plan.mode, proven=False)
        same = self._state.facts.agree(result.values, again.values, typical_size(result.values))
        if again.loss is None and same.all():
            result.jacobian = again.jacobian
            return None
        return again.loss or CHANGED

    def _empty(self) -> Slopes:
        n_rows = self._layout.n_rows
        return Slopes(np.empty((0, n_rows, self._layout.n_var)), np.empty((0, n_rows)))

    def _exact(self, X: Array, jacobian: Array | None, plan: Plan) -> Slopes:
        """Add the user's function to what a pass gave."""
        if jacobian is None:
            jacobian = np.full((len(X), self._layout.n_rows, X.shape[1]), np.nan)
            self.n_jac += len(X) if plan.function else 0
        if plan.function and callable(self._gradient):
            for name, block in self._caller.gradient(self._gradient, X).items():
                jacobian[:, self._layout.rows[name]] = block
        if not (free := self._box.free).all():
            jacobian[:, :, ~free] = 0.0
        return Slopes(np.ascontiguousarray(jacobian), np.zeros(jacobian.shape[:2]))

    def _rule(self) -> StepRule:
        return self._state.rule or StepRule.assume(self._layout.n_rows, self.precision)

    def _replace_infinite(
        self, X: Array, values: Array, jacobian: Array, plan: Plan, distance: float
    ) -> bool:
        """Replace exact slopes that are not finite by those from just inside. Tell if any were."""
        with np.errstate(all="ignore"):
            if np.isfinite(jacobian.sum()):
                return False
            broken = ~np.isfinite(jacobian.sum(axis=2)) & ~self._layout.mask(plan.differenced)
        points = np.flatnonzero(broken.any(axis=1) & np.isfinite(values).all(axis=1))
        points = points[: self._caller.affordable(len(points), int(plan.mode != VALUES))]
        if len(points):
            near = self._box.nudge(X[points], distance)
            traced = None if plan.mode == VALUES else self._pass(near, plan).jacobian
            inside, old = self._exact(near, traced, plan).jacobian, jacobian[points]
            jacobian[points] = np.where(np.isfinite(old) | ~np.isfinite(inside), old, inside)
        return bool(len(points))
