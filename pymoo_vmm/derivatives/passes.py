"""One pass of a problem over some points, plain or traced. This is what a worker runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.core.problem import LoopedElementwiseEvaluation, Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives import jax_source, tracing
from pymoo_vmm.derivatives.blame import blame
from pymoo_vmm.derivatives.outputs import Assembly, Layout, OutputError, Pass

# The modes of a pass: values only, with the problem's own dF, and the three ways to trace.
VALUES, ANALYTIC, TRACE, DEEP_TRACE, JAX = "values", "analytic", "trace", "deep trace", "jax"

# What code raises when it meets an array type that it does not know.
_TYPE_FAULTS = (TypeError, AttributeError, ValueError, LookupError, AssertionError, BufferError)


def overrides(problem: Any, *methods: str) -> bool:
    """Tell whether the problem replaces any of these methods of pymoo's Problem."""
    return any(
        getattr(getattr(problem, name), "__func__", None) is not getattr(Problem, name)
        for name in methods
    )


@dataclass
class Outcome:
    """A pass or the exception that ended it, and the points that the problem saw either way."""

    n_eval: int
    result: Pass | None = None
    error: BaseException | None = None


@dataclass
class Job:
    """How to run a pass. A `proven` trace has worked before, so most errors are the problem's."""

    layout: Layout
    mode: str
    kwargs: dict[str, Any]
    proven: bool = True

    def run(self, problem: Any, X: Array) -> Outcome:
        """Evaluate the points. Exceptions are returned, so that the count survives them."""
        whole = overrides(problem, "evaluate", "do", "_evaluate_elementwise")
        if whole or not problem.elementwise:
            return _Call(self, problem)(X)
        call, runner = _Call(self, problem), problem.elementwise_runner
        if type(runner) is LoopedElementwiseEvaluation:
            outcomes: Any = map(call, X)
        else:
            outcomes = list(runner(call, X.copy()))
        total, assembly = Outcome(0), Assembly(len(X))
        for outcome in outcomes:
            total.n_eval += outcome.n_eval
            total.error = total.error or outcome.error
            if total.error is None:
                assembly.add(outcome.result)
            elif type(outcomes) is not list:
                break
        if total.error is None:
            total.result = assembly.result()
        return total


@dataclass
class _Call:
    """One call of the problem, on a batch or on a single point."""

    job: Job
    problem: Any

    def __call__(self, x: Array) -> Outcome:
        outcome = Outcome(0)
        try:
            with np.errstate(all="ignore"), jax_source.double_precision():
                outcome.result = self._guarded(np.asarray(x), outcome)
        except BaseException as error:
            outcome.error = error
        return outcome

    def _guarded(self, x: Array, outcome: Outcome) -> Pass:
        """Run the job, telling a failure of the trace from a failure of the problem."""
        mode = self.job.mode
        try:
            return self._once(x, mode, outcome)
        except Exception as error:
            ours = any(word in f"{type(error)}{error}" for word in ("Traced", "Tracer"))
            possibly_ours = not self.job.proven or isinstance(error, _TYPE_FAULTS)
            if mode in (VALUES, ANALYTIC) or isinstance(error, OutputError):
                raise
            if not ours and not (possibly_ours and self._repeats(x, error, outcome)):
                raise
            summary = str(error).partition("\n")[0]
            loss = blame(f"{type(error).__name__}: {summary}", error)
        result = self._once(x, ANALYTIC, outcome)
        result.loss = loss
        return result

    def _repeats(self, x: Array, error: Exception, outcome: Outcome) -> bool:
        try:
            self._once(x, self.job.mode, outcome)
        except Exception as again:
            return type(again) is type(error)
        return False

    def _once(self, x: Array, mode: str, outcome: Outcome) -> Pass:
        outcome.n_eval += len(x) if x.ndim == 2 else 1
        layout = self.job.layout
        if mode == JAX:
            return jax_source.trace(self._raw, self.problem, x, layout)
        if mode in (TRACE, DEEP_TRACE):
            return tracing.trace(self._raw, self.problem, x, layout, deep=mode == DEEP_TRACE)
        return layout.read(self._raw(self.problem, x.copy()), x.shape[:-1], mode == ANALYTIC)

    def _raw(self, problem: Any, x: Any) -> dict[str, Any]:
        """Return `out` as early as possible: pymoo reshapes it blindly."""
        kwargs, names = self.job.kwargs, list(self.job.layout.rows)
        if x.ndim == 1:
            return problem.elementwise_func(problem, (), kwargs)(x)
        slopes = [] if self.job.mode == VALUES else ["d" + name for name in names]
        asked = ["F", "G", "H", *slopes]  # as pymoo's evaluator does; its wrappers rely on that
        if overrides(self.problem, "evaluate"):
            out = problem.evaluate(x, return_values_of=asked, return_as_dictionary=True, **kwargs)
        elif self.problem.elementwise or overrides(self.problem, "do"):
            out = problem.do(x, asked, **kwargs)
        else:
            out = dict.fromkeys(asked)
            problem._evaluate_vectorized(x, out, **kwargs)
            return out
        # pymoo fills what was asked for and not set with inf.
        return {k: v for k, v in out.items() if k not in slopes or not np.all(v == np.inf)}
