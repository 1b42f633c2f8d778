"""One pass of a problem over some points, plain or traced. This is what a worker runs."""

import math
from collections.abc import Callable
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from pymoo.core.problem import ElementwiseEvaluationFunction, LoopedElementwiseEvaluation, Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import Notes, located
from pymoo_vmm.autodiff.interception.handlers import error_state, names_a_tracer
from pymoo_vmm.autodiff.replay import Memory, Replay
from pymoo_vmm.autodiff.tracer import Tracer
from pymoo_vmm.outputs import Layout, OutputError, Pass, TraceFailure, joined

# The modes of a pass: values only, with the problem's own dF, and the ways to trace. JAX is in
# float64, and JAX_PLAIN in the precision that the user has set.
VALUES, ANALYTIC, TRACE, JAX, JAX_PLAIN = "values", "analytic", "trace", "jax", "jax plain"
JAX_MODES = (JAX, JAX_PLAIN)

# What code raises when it meets an array type that it does not know.
_TYPE_FAULTS = (TypeError, AttributeError, ValueError, LookupError, AssertionError, BufferError)
# A trace repeats a plain call up to the order of its sums, in multiples of the precision.
_ROUNDING = 1e3


def tracers_for(uses_jax: bool, gradient: Any) -> list[str]:
    """Return the modes of tracing to try, in order."""
    jax = gradient == "jax" or (uses_jax and gradient != "autograd")
    return list(JAX_MODES) if jax else [TRACE]


def overrides(problem: Any, *methods: str) -> bool:
    """Tell whether the problem replaces any of these methods of pymoo's Problem."""
    return any(
        getattr(getattr(problem, name), "__func__", None) is not getattr(Problem, name)
        for name in methods
    )


@dataclass
class Attempt:
    """A pass, the exception that ended it, and the points that the problem saw either way.

    Beside an exception, the pass holds the leading points that were finished, if any.
    """

    n_eval: int
    result: Pass | None = None
    error: BaseException | None = None
    seconds: float = 0.0


@dataclass
class Job:
    """How to run a pass. A `proven` trace has worked before, so most errors are the problem's.

    `errstate` is the user's np.errstate, and `spare` the evaluations that repeats may take.
    """

    layout: Layout
    mode: str
    kwargs: dict[str, Any]
    proven: bool = True
    errstate: dict[str, Any] = field(default_factory=lambda: {"all": "ignore"})
    spare: float = math.inf
    memory: Memory = field(default_factory=Memory)

    def run(self, problem: Problem, X: Array) -> Attempt:
        """Evaluate the points. Exceptions and Ctrl-C are returned, so that the count survives."""
        calls = _Calls(self, problem, self.spare)
        try:
            # NumPy keeps its error state in a context variable. Changing only a copy of the context
            # leaves nothing to restore, which Ctrl-C could cut short.
            copy_context().run(calls.over, X)
            return Attempt(calls.n_eval, joined(calls.parts))
        except BaseException as error:  # a runner's worker would die of it
            return Attempt(calls.n_eval, joined(calls.parts) if calls.parts else None, error)


@dataclass
class _Calls:
    """The calls of one pass: the points that they have begun, and the `parts` that they gave."""

    job: Job
    problem: Problem
    spare: float
    n_eval: int = 0
    parts: list[Pass] = field(default_factory=list)

    def over(self, X: Array) -> None:
        """Call the problem at one point, or at rows of them in the way that it asks for."""
        problem, job = self.problem, self.job
        whole = X.ndim == 1 or overrides(problem, "evaluate", "do", "_evaluate_elementwise")
        own_runner = type(problem.elementwise_runner) is not LoopedElementwiseEvaluation
        # A runner and a function that are both the user's may agree on other arguments than x.
        whole |= own_runner and problem.elementwise_func is not ElementwiseEvaluationFunction
        with error_state(job.errstate):
            if whole or not problem.elementwise:
                self._call(X)
            elif own_runner:
                self._by_runner(X)
            elif job.mode == TRACE and job.memory.credit > 0:
                self._replayed(X)
            else:
                for x in X:
                    self._call(x)

    def _by_runner(self, X: Array) -> None:
        # The runner may copy the job, so each point has its own share of the repeats.
        run = partial(_run_point, replace(self.job, spare=self.spare / len(X)), self.problem, [])
        outcomes = list(self.problem.elementwise_runner(run, X.copy()))
        self.n_eval = sum(outcome.n_eval for outcome in outcomes)
        for outcome in outcomes:
            if outcome.error is not None:
                raise outcome.error
            self.parts.append(outcome.result)

    def _replayed(self, X: Array) -> None:
        """Call the points in turn: plainly where a replay has their Jacobians, and else traced."""
        memory, start = self.job.memory, 0
        replay = Replay(memory, self.problem, X, self.job.layout.n_rows)
        while start < len(X):
            first, count = len(self.parts), replay.count_confirmed(start)
            for x in X[start : start + count]:
                self.parts.append(self._plain(x, derivatives=False))
            if not count:
                self._call(X[start], record=replay.sources[start] is None and memory.credit > 0)
            self.parts[first:] = [joined(self.parts[first:])]
            replay.lend(start, self.parts[-1])
            start += count or 1
        if memory.credit <= 0:
            memory.recordings = []

    def _call(self, x: Array, record: bool = False) -> None:
        """Make one call in the job's mode, telling a failure of the trace from the problem's."""
        if self.job.mode in (VALUES, ANALYTIC):
            return self.parts.append(self._plain(x, self.job.mode == ANALYTIC))
        notes = Notes()
        try:
            traced = self._traced(x, notes, record)
        except Exception as error:
            if not notes.doubt and not self._is_ours(x, error):
                raise
            summary = str(error).partition("\n")[0]
            failure = located(f"{type(error).__name__}: {summary}", error)
        else:
            result = self._confirmed(x, traced, notes.doubt) if notes.doubt else traced
            return self.parts.append(result)
        self.parts.append(self._confirmed(x, None, failure))

    def _is_ours(self, x: Array, error: Exception) -> bool:
        """Tell whether the trace may have caused an error: it says so, or the error comes again."""
        if names_a_tracer(error):
            return True
        is_typical = not self.job.proven or isinstance(error, _TYPE_FAULTS)
        if isinstance(error, OutputError) or not is_typical:
            return False
        if 2 * _count(x) > self.spare:
            return True  # there is room for the plain call at most
        self.spare -= _count(x)
        try:
            self._traced(x, Notes())
        except Exception as again:
            return type(again) is type(error)
        return False

    def _confirmed(self, x: Array, traced: Pass | None, doubt: TraceFailure) -> Pass:
        """Return the values of a plain call, and the trace's Jacobian if it had the same values."""
        if _count(x) > self.spare:
            nothing = np.full((_count(x), self.job.layout.n_rows), np.nan)
            return Pass(nothing, failure=doubt, void=True)
        self.spare -= _count(x)
        plain = self._plain(x, derivatives=True)
        size = np.abs(plain.values).max(axis=0, initial=0.0, where=np.isfinite(plain.values))
        with np.errstate(all="ignore"):
            tolerance = _ROUNDING * plain.precision * size
            if traced and np.isclose(traced.values, plain.values, 0.0, tolerance, True).all():
                return replace(traced, values=plain.values, extras=plain.extras)
        return replace(plain, failure=doubt)

    def _plain(self, x: Array, derivatives: bool) -> Pass:
        return self.job.layout.read(self._raw(self.problem, x.copy()), x.shape[:-1], derivatives)

    def _traced(self, x: Array, notes: Notes, record: bool = False) -> Pass:
        job = self.job
        tracer = Tracer(self._raw, self.problem, job.layout, job.memory, notes)
        return tracer.trace(x, record) if job.mode == TRACE else tracer.by_jax(x, job.mode == JAX)

    def _raw(self, problem: Problem, x: Array) -> dict[str, Any]:
        """Return `out` as early as possible: pymoo reshapes it blindly."""
        own, kwargs, out = self.problem, self.job.kwargs, dict[str, Any]()
        if x.ndim == 1 and own.elementwise_func is not ElementwiseEvaluationFunction:
            return self._counted(problem.elementwise_func(problem, (), kwargs), x)
        if x.ndim == 1:
            self._counted(problem._evaluate, x, out, **kwargs)
            return out
        # pymoo's evaluator asks for all three blocks, and its wrappers rely on that.
        asked = ["F", "G", "H", *(f"d{n}" for n in self.job.layout.rows if self.job.mode != VALUES)]
        if overrides(own, "evaluate"):
            options = {"return_values_of": asked, "return_as_dictionary": True}
            return self._counted(problem.evaluate, x, **options, **kwargs)
        if own.elementwise or overrides(own, "do"):
            return self._counted(problem.do, x, asked, **kwargs)
        name = "_evaluate_vectorized" if overrides(own, "_evaluate_vectorized") else "_evaluate"
        self._counted(getattr(problem, name), x, out := dict.fromkeys(asked), **kwargs)
        return out

    def _counted(self, function: Callable[..., Any], x: Array, /, *args: Any, **kwargs: Any) -> Any:
        # As late as can be: a trace takes a while to prepare the function, and may fail at it.
        self.n_eval += _count(x)
        return function(x, *args, **kwargs)


def _run_point(job: Job, problem: Problem, interrupts: list[BaseException], x: Array) -> Attempt:
    """Serve a runner, which goes on to its other points after Ctrl-C."""
    outcome = Attempt(0, error=interrupts[0]) if interrupts else job.run(problem, np.asarray(x))
    if outcome.error is not None and not isinstance(outcome.error, Exception):
        interrupts.append(outcome.error)
    return outcome


def _count(x: Array) -> int:
    return len(x) if x.ndim == 2 else 1
