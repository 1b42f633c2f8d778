"""Values and Jacobians of a pymoo problem, as plain arrays."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.blame import Loss
from pymoo_vmm.derivatives.bounds import Box
from pymoo_vmm.derivatives.caller import Caller
from pymoo_vmm.derivatives.choice import CHANGED, Chooser, same_values
from pymoo_vmm.derivatives.executors import Workers
from pymoo_vmm.derivatives.finite import Stencil
from pymoo_vmm.derivatives.function_source import call_gradient
from pymoo_vmm.derivatives.outputs import Pass
from pymoo_vmm.derivatives.passes import VALUES
from pymoo_vmm.derivatives.plan import Plan, validate
from pymoo_vmm.derivatives.steps import ACCURACY, StepRule
from pymoo_vmm.derivatives.survey import Survey

_SURVEY_POINTS = 3
# The most that choosing the steps of differences takes.
_MEASURE_COST = 11 * _SURVEY_POINTS + 12
# The second is for problems in which the square of the first is rounded away.
_NUDGES = (1e-10, 1e-6)
_CALLER_STATE = ("n_eval", "precision", "alone", "weight")


@dataclass
class Evaluation:
    """F, G and H side by side, the other per-point outputs, and what came free of the Jacobian.

    The Jacobian is not final before it has been through `Oracle.differentiate`.
    """

    values: Array
    jacobian: Array | None
    extras: dict[str, Array]


@dataclass
class Slopes:
    """Jacobians, and the 2-norm of each gradient's error after multiplying it by the scale."""

    jacobian: Array
    error: Array


def _shared(owner: str, name: str) -> Any:
    return property(
        lambda self: getattr(getattr(self, owner), name),
        lambda self, value: setattr(getattr(self, owner), name, value),
    )


class Oracle:
    """Evaluates and differentiates a problem, and counts what that costs.

    The source of derivatives is chosen, and verified if `check`, at the first need. Without
    `inside`, points and probes may lie outside the bounds.
    """

    lower = _shared("_box", "lower")
    upper = _shared("_box", "upper")
    scale = _shared("_box", "scale")
    n_eval = _shared("_caller", "n_eval")
    precision = _shared("_caller", "precision")
    evaluable = _shared("_caller", "evaluable")
    kwargs = _shared("_caller", "kwargs")

    def __init__(
        self,
        problem: Any,
        gradient: Any = "auto",
        check: bool = True,
        executor: Any = None,
        inside: bool = True,
    ) -> None:
        validate(gradient)
        self._box = Box.of(problem, inside)
        self._caller = Caller(problem)
        self._layout = self._caller.layout
        self._gradient, self._check = gradient, check
        self._plan: Plan | None = None
        self._rule: StepRule | None = None
        self.n_jac = 0
        self.executor = executor
        if not self.evaluable and gradient in ("auto", "finite"):
            self._plan = Plan(rest=list(self._layout.rows))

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
        return self._plan.source("F") if self._plan else None

    @property
    def jacobian_cost(self) -> int:
        """The evaluations that the probes of one point take; 0 if every row is exact."""
        if self._plan is None or not self._plan.differenced:
            return 0
        return int(self._box.free.sum()) * (2 if self._rule is None or self._rule.central else 1)

    def values(self, X: Array) -> Evaluation:
        """Evaluate the points, and nothing else."""
        result = self._caller.run(np.asarray(X, dtype=float), VALUES)
        return Evaluation(self._caller.replace_nan(result.values), None, result.extras)

    def evaluate(self, X: Array) -> Evaluation:
        """Evaluate the points, with the Jacobians that the same pass can give."""
        X = np.asarray(X, dtype=float)
        if not len(X):
            return self.values(X)
        result = self._pass(X, self._choose(X))
        return Evaluation(self._caller.replace_nan(result.values), result.jacobian, result.extras)

    def differentiate(
        self, X: Array, values: Array, jacobian: Array | None = None, budget: float = np.inf
    ) -> Slopes:
        """Complete the Jacobians of as many of the first points as `budget` evaluations allow."""
        X, limit = np.asarray(X, dtype=float), self.n_eval + budget
        if not len(X):
            return self._empty()
        plan = self._choose(X)
        if jacobian is None and plan.mode != VALUES:
            X = X[: self._affordable(len(X), 1 + self.jacobian_cost, limit)]
            jacobian = self._pass(X, plan).jacobian
        if plan.differenced:
            self._measure(X, limit)
            X = X[: self._affordable(len(X), self.jacobian_cost, limit)]
        if not len(X):
            return self._empty()
        values = values[: len(X)]
        slopes = self._exact(X, None if jacobian is None else jacobian[: len(X)], plan)
        if plan.differenced:
            self._difference(X, values, slopes, plan, limit)
        for distance in _NUDGES:
            if not self._mend(X, values, slopes.jacobian, plan, limit, distance):
                break
        return slopes

    def probes(self, X: Array) -> Array:
        """Return the difference probes of the points: equally many for each, point by point."""
        stencil = self._stencil(np.asarray(X, dtype=float), None)
        return stencil.probes(np.arange(stencil.targets.size))

    def assemble(self, X: Array, values: Array, probe_values: Array) -> Slopes:
        """Return the Jacobians, given the values at `probes(X)`."""
        X = np.asarray(X, dtype=float)
        with np.errstate(all="ignore"):
            slopes = Slopes(*self._stencil(X, None).assemble(values, np.asarray(probe_values)))
        if callable(self._gradient):
            for name, block in call_gradient(self._gradient, X, self._layout).items():
                rows = self._layout.rows[name]
                slopes.jacobian[:, rows], slopes.error[:, rows] = block * self._box.free, 0.0
        return slopes

    def state(self) -> dict[str, Any]:
        """Return all that was learnt and counted, as plain numbers, strings and arrays."""
        state = {name: getattr(self._caller, name) for name in _CALLER_STATE}
        state |= {"n_jac": self.n_jac, "scale": np.array(self.scale)}
        if self._plan is not None:
            state |= {f"plan.{key}": ",".join(names) for key, names in vars(self._plan).items()}
        if self._rule is not None:
            state |= {f"rule.{key}": value for key, value in asdict(self._rule).items()}
        return state

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from `state()`, without choosing, checking or warning again."""
        for name in _CALLER_STATE:
            setattr(self._caller, name, state[name])
        self.n_jac, self.scale = state["n_jac"], np.array(state["scale"])
        plan, rule = (
            {key[len(part) :]: value for key, value in state.items() if key.startswith(part)}
            for part in ("plan.", "rule.")
        )
        plan = {key: text.split(",") if text else [] for key, text in plan.items()}
        self._plan = Plan(**plan) if plan else None
        self._rule = StepRule(**rule) if rule else None

    def close(self) -> None:
        """Release what was sent to workers. The oracle can still be used."""
        if self._caller.workers is not None:
            self._caller.workers.close()

    def _choose(self, X: Array) -> Plan:
        if self._plan is None:
            survey = Survey(X, self._box, self._caller.values, _SURVEY_POINTS)
            chooser = Chooser(self._caller, survey, self._gradient, self._check)
            with np.errstate(all="ignore"):
                plan = chooser.choose()
                self.n_jac += chooser.n_jac
                if chooser.verdict is not None:
                    wrong = chooser.verdict.wrong.any(axis=0) & ~self._layout.mask(plan.rest)
                    if wrong.any():
                        raise ValueError(
                            f"{chooser.complaint(int(wrong.argmax()))} Correct it, or pass "
                            "check_gradients=False to use it as it is."
                        )
            self._plan = plan
            if plan.differenced:
                self._measure(X, np.inf, survey)
        return self._plan

    def _measure(self, X: Array, limit: float, survey: Survey | None = None) -> None:
        """Set the steps of differences, once, if the budget allows."""
        if self._rule is not None or not self.evaluable:
            return
        if self.n_eval + _MEASURE_COST > limit:
            return
        survey = survey or Survey(X, self._box, self._caller.values, _SURVEY_POINTS)
        if survey.values is None:
            survey.values = self._caller.values(survey.points)
        n_obj, n_free = self._layout.rows["F"].stop, int(self._box.free.sum())
        with np.errstate(all="ignore"):
            self._rule = StepRule.measure(survey, n_obj, n_free, self.precision)

    def _pass(self, X: Array, plan: Plan) -> Pass:
        result = self._caller.run(X, plan.mode)
        if result.loss is not None:
            if not plan.analytic:
                result.jacobian = None
            plan.drop_tracer(result.loss, self._gradient, int(self._box.free.sum()))
            if plan.tracers and (loss := self._retry(X, result, plan)):
                plan.drop_tracer(loss, self._gradient, int(self._box.free.sum()))
        if result.jacobian is not None:
            self.n_jac += len(X)
        return result

    def _retry(self, X: Array, result: Pass, plan: Plan) -> Loss | None:
        """Take the Jacobian from a trace that steps in during a run, if its values are right."""
        again = self._caller.run(X, plan.mode, proven=False)
        loss = again.loss
        if loss is None and not same_values(result.values, again.values, self.precision):
            loss = CHANGED
        if loss is None:
            result.jacobian = again.jacobian
        return loss

    def _affordable(self, count: int, cost: int, limit: float) -> int:
        return int(np.clip((limit - self.n_eval) / cost, 0, count)) if cost else count

    def _empty(self) -> Slopes:
        n_rows = self._layout.n_rows
        return Slopes(np.empty((0, n_rows, self._layout.n_var)), np.empty((0, n_rows)))

    def _exact(self, X: Array, jacobian: Array | None, plan: Plan) -> Slopes:
        """Add the user's function to what a pass gave."""
        if jacobian is None:
            jacobian = np.full((len(X), self._layout.n_rows, X.shape[1]), np.nan)
            self.n_jac += len(X) if plan.function else 0
        if plan.function:
            for name, block in call_gradient(self._gradient, X, self._layout).items():
                jacobian[:, self._layout.rows[name]] = block
        if not (free := self._box.free).all():
            jacobian[:, :, ~free] = 0.0
        return Slopes(np.ascontiguousarray(jacobian), np.zeros(jacobian.shape[:2]))

    def _stencil(self, X: Array, values: Array | None) -> Stencil:
        rule = self._rule or StepRule.assume(self._layout.n_rows, self.precision)
        return Stencil(X, values, self._box, rule)

    def _difference(
        self, X: Array, values: Array, slopes: Slopes, plan: Plan, limit: float
    ) -> None:
        with np.errstate(all="ignore"):
            stencil = self._stencil(X, values)
            spare = limit - self.n_eval - stencil.targets.size
            results = stencil.measure(self._caller.values, values, spare)
            jacobian, error = stencil.assemble(values, results)
            size = np.linalg.norm(jacobian * self.scale, axis=2)
        rows = self._layout.mask(plan.differenced)
        slopes.jacobian[:, rows], slopes.error[:, rows] = jacobian[:, rows], error[:, rows]
        # Gradients shrink as a run goes on, and forward differences may cease to resolve them.
        poor = (error > ACCURACY * size) & (size > 0) & rows
        if poor[:, self._layout.rows["F"]].all(axis=1).mean() > 0.5:
            stencil.rule.central = True

    def _mend(
        self, X: Array, values: Array, jacobian: Array, plan: Plan, limit: float, distance: float
    ) -> bool:
        """Replace exact slopes that are not finite by those from just inside. Tell if any were."""
        with np.errstate(all="ignore"):
            if np.isfinite(jacobian.sum()):
                return False
            broken = ~np.isfinite(jacobian.sum(axis=2)) & ~self._layout.mask(plan.differenced)
        points = np.flatnonzero(broken.any(axis=1) & np.isfinite(values).all(axis=1))
        points = points[: self._affordable(len(points), int(plan.mode != VALUES), limit)]
        if len(points):
            near = self._box.nudge(X[points], distance)
            traced = None if plan.mode == VALUES else self._pass(near, plan).jacobian
            inside, old = self._exact(near, traced, plan).jacobian, jacobian[points]
            jacobian[points] = np.where(np.isfinite(old) | ~np.isfinite(inside), old, inside)
        return bool(len(points))
