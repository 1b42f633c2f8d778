"""Values and Jacobians of a pymoo problem, as plain arrays."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.audit import Audit
from pymoo_vmm.derivatives.choice import CHANGED, Chooser
from pymoo_vmm.derivatives.differences import (
    MOST_SETUP,
    USUAL_SETUP,
    Answers,
    JacobianTask,
    Sites,
    StepTask,
    UnansweredError,
)
from pymoo_vmm.derivatives.plan import DEMANDS, Gradient, Plan, validate, warn
from pymoo_vmm.derivatives.steps import StepRule
from pymoo_vmm.derivatives.survey import SURVEY_POINTS, Survey
from pymoo_vmm.evaluation.caller import Caller
from pymoo_vmm.evaluation.executors import Task
from pymoo_vmm.evaluation.facts import Facts, typical_size
from pymoo_vmm.evaluation.passes import VALUES, Attempt
from pymoo_vmm.outputs import Pass, TraceFailure
from pymoo_vmm.trials.space import Space

# The check takes one evaluation, and three for each point of the survey.
LEAST_CHECK = 4
# With a larger share of variables without a derivative, descents alone cannot find the front.
_MANY_FLAT = 0.15
# Shares of the range by which a point moves inward to find a finite derivative.
# The second is for problems in which the square of the first is rounded away.
_NUDGES = (1e-10, 1e-6)


@dataclass
class OracleState:
    """All that an oracle has learnt and counted.

    Attributes:
        plan, rule: None until the source is chosen, and the steps of differences are measured.
        sites: Where the source was chosen, if the steps are to be measured there too.
        is_placeholder: Whether the problem's own values have differed from the told ones.
        partly_flat: Whether many variables had no derivative where the source was chosen.
    """

    facts: Facts
    n_jac: int = 0
    plan: Plan | None = None
    rule: StepRule | None = None
    sites: Sites | None = None
    audit: Audit = field(default_factory=Audit)
    is_placeholder: bool = False
    partly_flat: bool = False


class Oracle:
    """Evaluates and differentiates a problem, and counts what that costs.

    The source of derivatives is chosen, and verified if `check`, by `choose` or at the first need.
    With a `repair`, the problem is f(repair(x)), and a *design* is a repaired point.
    """

    def __init__(
        self,
        problem: Problem,
        gradient: Gradient = "auto",
        check: bool = True,
        space: Space | None = None,
        repair: Callable[[Array], Array] | None = None,
    ) -> None:
        validate(gradient)
        self.space = space or Space.of(problem)
        self.caller = Caller(problem, self.space, repair)
        self._layout, self._gradient, self._check = self.caller.layout, gradient, check
        self.state = OracleState(self.caller.facts)
        finite_space = self.space.discrete.any() and not self._n_free
        if (
            gradient == "finite"
            or finite_space
            or (gradient == "auto" and not self.caller.evaluable)
        ):
            self.state.plan = Plan(rest=list(self._layout.rows))

    def restore(self, state: OracleState) -> None:
        """Continue from a state, without choosing, checking or warning again."""
        self.state, self.caller.facts = state, state.facts
        self.caller.evaluable &= not state.is_placeholder
        self._layout.unfilled = state.plan.unfilled if state.plan else []
        self._layout.turned = state.facts.turned

    @property
    def facts(self) -> Facts:
        """The count of evaluations, and how exactly the problem repeats itself."""
        return self.state.facts

    @property
    def source(self) -> str | None:
        """The source of the objectives' derivatives, or None before it is chosen."""
        plan = self.state.plan
        return plan.source("F", self.facts.uses_torch) if plan else None

    @property
    def calls_for_jacobians(self) -> bool:
        """Whether a Jacobian takes a call of the problem itself, traced or with its own dF."""
        return self.state.plan is not None and self.state.plan.mode != VALUES

    @property
    def jacobian_cost(self) -> int:
        """The evaluations that the probes of one point take; 0 if every row is exact.

        Until the steps are measured, differences are taken to be central.
        """
        plan, rule = self.state.plan, self.state.rule
        if plan is None or not plan.differenced:
            return 0
        return self._n_free * (2 if rule is None or rule.central else 1)

    @property
    def setup_cost(self) -> int:
        """The most that the next Jacobian spends once only, on the steps of differences."""
        return MOST_SETUP if self.state.rule is None and self.jacobian_cost else 0

    @property
    def _n_free(self) -> int:
        return int(self.space.free.sum())

    def choose(self, X: Array, values: Array | None = None, budget: float = np.inf) -> Survey:
        """Choose and check the source of derivatives near X.

        Known `values` of X save evaluations. A `budget` below 4 may be exceeded, up to 4.
        """
        caller, budget = self.caller, max(budget, LEAST_CHECK)
        survey = Survey(X, self.space, caller.values, int(min((budget - 1) / 3, SURVEY_POINTS)))
        chooser = Chooser(caller, survey, self._gradient, self._check)
        with caller.limited(budget):
            if values is not None and not caller.is_truth and caller.evaluable:
                self._compare_first(X, values)
            if self.state.plan is not None:
                return survey
            with np.errstate(all="ignore"):
                plan = chooser.choose(None if values is None else Pass(values, X=X))
                self.state.n_jac += chooser.n_jac
                chooser.object_to_users(plan)
        self.state.plan = plan
        if len(chooser.jacobian) and not plan.differenced:
            flat = ~chooser.jacobian[:, :, self.space.lower < self.space.upper].any(axis=(0, 1))
            self.state.partly_flat = bool(flat.sum() > _MANY_FLAT * flat.size)
        if plan.tracers and survey.values is not None:
            self.state.audit.begin(caller, plan.mode, survey.values, chooser.verified)
        return survey

    def evaluate(self, designs: Array, jacobians: bool = True, budget: float = np.inf) -> Pass:
        """Evaluate the designs, and if asked take the Jacobians that the same pass can give.

        These are not final before `begin`. If a trace fails and the budget cannot pay for plain
        calls, the pass is void.
        """
        start, plan = self.facts.n_eval, self.state.plan
        if jacobians and plan is None and budget - len(designs) >= LEAST_CHECK:
            survey = self.choose(designs, None, budget - len(designs))
            plan = self._plan
            if plan.differenced and len(survey.points) == SURVEY_POINTS:
                self.state.sites = Sites(designs[survey.rows], survey.values)
            del survey
        left = max(budget - (self.facts.n_eval - start), len(designs), self.caller.fewest_rows)
        with self.caller.limited(left):
            if not jacobians or plan is None:
                return self.caller.run_repaired(designs, VALUES)
            return self._pass(designs, plan)

    def finish(self, task: Task, outcome: Attempt, budget: float) -> Pass:
        """Take in a task that was in flight, as `evaluate` would have."""
        caller, job, plan = self.caller, self.caller.in_flight[task], self.state.plan
        with caller.limited(budget):
            if plan is not None and job.mode == plan.mode:
                return self._pass(task.X, plan, partial(caller.finish, task, outcome))
            # A trace that has been given up meanwhile may have wrong values.
            caller.in_flight[task] = replace(job, proven=job.mode == VALUES)
            result = caller.finish(task, outcome)
            caller.settle(trusted=False)
        return replace(result, jacobian=None)

    def begin(
        self, X: Array, designs: Array, values: Array, known: Array | None, budget: float
    ) -> JacobianTask:
        """Take the exact rows of the Jacobians at X. `known` are those of a pass at the designs."""
        caller, start = self.caller, self.facts.n_eval
        if self.state.plan is None:
            self.choose(X, None if caller.is_truth else values, budget)
        with caller.limited(budget - (self.facts.n_eval - start)):
            jacobian = self._exact(X, designs, values, known)
            plan = self._plan
            for distance in _NUDGES:
                if not self._replace_infinite(X, values, jacobian, plan, distance):
                    break
            task = JacobianTask(X, values, jacobian, np.zeros(jacobian.shape[:2]), caller.spare)
        task.is_partial = bool(plan.differenced)
        if self.setup_cost and len(jacobian) and task.budget >= USUAL_SETUP + self._n_free:
            sites, answers = self.state.sites or Sites(X), Answers(min(MOST_SETUP, task.budget))
            task.steps = StepTask(sites, copy.copy(self.facts), answers)
        return task

    def probes(self, task: JacobianTask) -> Array | None:
        """Return the points whose values the task needs next, or None once it has ended."""
        state, facts, n_obj = self.state, self.facts, self._layout.width("F")
        try:
            if task.steps is not None and state.rule is None:
                before = task.steps.facts
                state.rule, found = task.steps.run(
                    self.space, n_obj, self.caller.problem.elementwise
                )
                state.sites = None
                facts.learn(found, before)
            task.steps = None
            if len(task.jacobian) and task.is_partial:
                rule = state.rule or StepRule.assume(self._layout.n_rows, facts.precision)
                task.run(self.space, rule, self._layout.mask(self._plan.differenced), n_obj)
        except UnansweredError as error:
            return error.args[0]
        return None

    def verify(self, X: Array, values: Array, budget: float = np.inf) -> None:
        """Check a result, of designs, against plain calls if traced values may be in it."""
        audit = self.state.audit
        if audit.mode and len(X) and self.caller.is_truth:
            with self.caller.limited(budget):
                sample = audit.final(self.caller, X, values)
                if len(sample.X) and (failure := audit.check(self.caller, sample)):
                    self._retract(failure)

    @property
    def _plan(self) -> Plan:
        assert self.state.plan is not None, "The source of derivatives has been chosen."
        return self.state.plan

    def _compare_first(self, X: Array, told: Array) -> None:
        """Find out whether the problem's `_evaluate` gives the values that were told."""
        caller, rows = self.caller, np.arange(len(X))[: self.caller.fewest_rows]
        try:
            own = caller.run(X[rows], VALUES).values
        except Exception:  # a placeholder may raise anything, or set nothing
            own = np.full_like(told[rows], np.nan)
        self._agrees(own, told[rows])

    def _agrees(self, own: Array, told: Array) -> bool:
        """Return whether the problem gave the told values. If not, it is never called again."""
        if self.facts.agree(told, self.caller.replaced(own), typical_size(told)).all():
            return True
        if self._gradient in ("analytic", *DEMANDS):
            warn(
                f'Using finite differences, not gradient="{self._gradient}": the told values '
                "differ from those of the problem's _evaluate. Tell dF too, if you have it."
            )
            self._gradient = "auto"
        self.state.is_placeholder, self.caller.evaluable = True, False
        if callable(self._gradient) and self.state.plan is None:
            return False
        function = self.state.plan.function if self.state.plan else []
        rest = [name for name in self._layout.rows if name not in function]
        self.state.plan, self.state.audit = Plan(function, rest=rest), Audit()
        return False

    def _exact(self, X: Array, designs: Array, values: Array, known: Array | None) -> Array:
        """Return the rows that need no differences, for the first points that the budget allows."""
        caller, count = self.caller, len(X)
        if known is None and self.calls_for_jacobians:
            count = caller.affordable(count, 1 + self.jacobian_cost)
            result = self._pass(designs[:count], self._plan)
            if caller.is_truth or not count or self._agrees(result.values, values[:count]):
                known = result.jacobian
        X, plan = X[:count], self._plan
        if known is None:
            jacobian = np.full((count, self._layout.n_rows, X.shape[1]), np.nan)
            self.state.n_jac += count * bool(plan.function)
        else:
            jacobian = caller.chained(X, designs[:count], known)
        if plan.function and callable(self._gradient) and count:
            for name, block in caller.gradient(self._gradient, X).items():
                jacobian[:, self._layout.rows[name]] = block
        if not (free := self.space.free).all():
            jacobian[:, :, ~free] = 0.0
        return np.ascontiguousarray(jacobian)

    def _pass(self, designs: Array, plan: Plan, made: Callable[[], Pass] | None = None) -> Pass:
        caller = self.caller
        checked = caller.withholding = bool(plan.tracers and len(designs) and caller.is_truth)
        try:
            result = made() if made else caller.run_repaired(designs, plan.mode)
            caller.withholding = False
            if checked:
                self.state.audit.mode = plan.mode
                result = self._spot_check(result)
        finally:
            caller.withholding = False
            caller.settle(trusted=True)
        if result.failure is not None and plan.tracers:
            if not plan.analytic:
                result.jacobian = None
            plan.drop_tracer(result.failure, self._gradient, self._n_free)
            if plan.tracers and (failure := self._retry(result, plan)):
                plan.drop_tracer(failure, self._gradient, self._n_free)
        if result.jacobian is not None:
            self.state.n_jac += len(designs)
        return result

    def _spot_check(self, result: Pass) -> Pass:
        """Return a traced pass if plain calls confirm it, or else plain calls in its place."""
        audit, caller = self.state.audit, self.caller
        if not result.void:
            picked, failure = audit.pick(caller, result), None
            try:
                failure = audit.check(caller, result.take(picked)) if len(picked) else None
                failure = failure or audit.check_refused(caller, result)
            finally:
                audit.record(result)
            if failure is None:
                return result
            caller.settle(trusted=False)
            self._retract(failure)
        plain = caller.run_repaired(result.X[: caller.affordable(len(result.X))], VALUES)
        plain.failure, plain.void = result.failure, len(plain.X) < len(result.X)
        return plain

    def _retract(self, failure: TraceFailure) -> None:
        """Give up all traces, and the values that they gave."""
        self.facts.n_retractions += 1
        self.state.audit, plan = Audit(), self.state.plan
        while plan is not None and plan.tracers:
            plan.drop_tracer(failure, self._gradient, self._n_free)

    def _retry(self, result: Pass, plan: Plan) -> TraceFailure | None:
        """Take the Jacobian from a trace that steps in during a run, if its values are right."""
        if result.void or self.caller.spare < len(result.X):
            return None
        self.state.audit.begin(self.caller, plan.mode, result.values, None)
        again = self.caller.run_repaired(result.X, plan.mode, proven=False)
        same = self.facts.agree(result.values, again.values, typical_size(result.values)).all()
        self.caller.settle(trusted=bool(same))
        if again.failure is None and same:
            result.jacobian = again.jacobian
            return None
        return again.failure or CHANGED

    def _replace_infinite(
        self, X: Array, values: Array, jacobian: Array, plan: Plan, distance: float
    ) -> bool:
        """Replace exact derivatives that are not finite by those from just inside, if any are."""
        exact = ~self._layout.mask(plan.differenced)
        with np.errstate(all="ignore"):
            if not exact.any() or np.isfinite(jacobian.sum()):
                return False
            broken = ~np.isfinite(jacobian.sum(axis=2)) & exact
        finite = np.isfinite(values[: len(broken)]).all(axis=1)
        points = np.flatnonzero(broken.any(axis=1) & finite)
        points = points[: self.caller.affordable(len(points), int(self.calls_for_jacobians))]
        if len(points):
            near = self.space.nudge(X[points], distance)
            designs = self.caller.repaired(near)
            known = self._pass(designs, plan).jacobian if self.calls_for_jacobians else None
            if known is None and self.calls_for_jacobians:
                return False
            inside, old = self._exact(near, designs, values[points], known), jacobian[points]
            jacobian[points] = np.where(np.isfinite(old) | ~np.isfinite(inside), old, inside)
        return bool(len(points))
