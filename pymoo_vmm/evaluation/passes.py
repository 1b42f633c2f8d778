"""One pass of a problem over some points, plain or traced. This is what a worker runs."""

import math
from collections.abc import Iterator
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pymoo.core.problem import ElementwiseEvaluationFunction, LoopedElementwiseEvaluation, Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff import Address, Memory, Tracer, handlers, jax_source
from pymoo_vmm.autodiff.failures import Notes, located
from pymoo_vmm.outputs import Assembly, Layout, OutputError, Pass, TraceFailure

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

    def run(self, problem: Any, X: Array) -> Attempt:
        """Evaluate the points. Exceptions and Ctrl-C are returned, so that the count survives."""
        call, assembly, error = _Call(self, problem, self.spare), Assembly(len(X)), None
        try:
            # NumPy keeps its error state in a context variable. Changing only a copy of the context
            # leaves nothing to restore, which Ctrl-C could cut short.
            error = copy_context().run(_join, self._outcomes(call, X), assembly)
            return Attempt(sum(call.counts), assembly.result() if assembly.parts else None, error)
        except BaseException as late:
            return Attempt(sum(call.counts), assembly.result() if assembly.parts else None, late)

    def _outcomes(self, call: "_Call", X: Array) -> Iterator[Attempt]:
        problem = call.problem
        whole = overrides(problem, "evaluate", "do", "_evaluate_elementwise")
        own_runner = type(problem.elementwise_runner) is not LoopedElementwiseEvaluation
        # A runner and a function that are both the user's may agree on other arguments than x.
        whole |= own_runner and problem.elementwise_func is not ElementwiseEvaluationFunction
        if whole or not problem.elementwise:
            yield call(X)
        elif own_runner:
            # The runner may copy the call, so each point has its own share of the repeats.
            call.spare, call.shared = self.spare / len(X), False
            outcomes = list(problem.elementwise_runner(call, X.copy()))
            call.counts = [outcome.n_eval for outcome in outcomes]
            yield from outcomes
        elif self.mode == TRACE and self.memory.begin(len(X)):
            yield from self._replayed(call, X)
        else:
            yield from map(call, X)

    def _replayed(self, call: "_Call", X: Array) -> Iterator[Attempt]:
        problem = call.problem
        # An underflow leaves no mark in the values, so only a call can raise it.
        quiet = self.errstate.get("under", self.errstate.get("all")) in ("ignore", "warn")
        if (
            not quiet
            or self.kwargs
            or problem.elementwise_func is not ElementwiseEvaluationFunction
        ):
            self.memory.pure = False
        hits, left = self.memory.replay(problem, X, np.arange(len(X)), (self.memory.root, "start"))
        replays = {replay for replay, _ in hits.values()}
        if self.memory.pure and len(replays) == 1 and not left and len(hits[0][0].X) == len(X):
            yield call.replayed(hits[0][0].result)
        else:
            yield from _served(call, X, hits, left)


def _served(call: "_Call", X: Array, hits: Any, left: Any) -> Iterator[Attempt]:
    """Serve the points in turn: from a replay, from a plain call with its slopes, or by a trace."""
    memory = call.job.memory
    for point, x in enumerate(X):
        replay, row = hits.get(point, (None, 0)) if memory.open else (None, 0)
        if replay is None:
            outcome = call(x, memory.open, address := left.pop(point, None))
            if outcome.result and memory.open and address and address[1] in address[0]:
                # This point is replayed too, so that no result depends on which one was recorded.
                alike = [p for p, at in left.items() if at and _is_same(at, address)]
                more, rest = memory.replay(call.problem, X, np.array([point, *alike]), address)
                hits |= more
                left = {p: at for p, at in left.items() if p not in more} | rest
                if point in more and memory.pure:
                    outcome.result = more[point][0].row(more[point][1])
                elif point in more:
                    more[point][0].lend(more[point][1], outcome.result)
        elif memory.pure:
            outcome = call.replayed(replay.row(row))
        else:
            plainly = replay.recording.confirmed
            outcome = call(x, plainly=plainly)
            if (result := outcome.result) is not None:
                replay.recording.confirmed = result.loss is None and replay.lend(row, result)
                memory.open = memory.open and replay.recording.confirmed
                if plainly and result.jacobian is None:  # the oracle fetches a slope that is NaN
                    result.jacobian = np.full((*result.values.shape, len(x)), np.nan)
        yield outcome


def _is_same(one: Address, other: Address) -> bool:
    return one[0] is other[0] and one[1] == other[1]


def _join(outcomes: Iterator[Attempt], assembly: Assembly) -> BaseException | None:
    """Gather the passes up to the first error, and return that."""
    for outcome in outcomes:
        if outcome.error is not None or outcome.result is None:
            return outcome.error
        assembly.add(outcome.result)
    return None


@dataclass
class _Call:
    """Calls of the problem, on a batch or on single points, which may share their `spare`.

    `counts` has the points of each call that has begun, and of each replay that stands for calls.
    """

    job: Job
    problem: Any
    spare: float
    shared: bool = True
    counts: list[int] = field(default_factory=list)
    interrupt: BaseException | None = None

    def replayed(self, result: Pass) -> Attempt:
        """Count the points of a replay as evaluations."""
        self.counts.append(len(result.values))
        return Attempt(len(result.values), result)

    def __call__(
        self, x: Array, record: bool = False, address: Address | None = None, plainly: bool = False
    ) -> Attempt:
        outcome, x = Attempt(0, error=self.interrupt), np.asarray(x)
        if outcome.error is not None:  # a runner goes on to its other points
            return outcome
        try:
            with handlers.error_state(self.job.errstate):
                if plainly or self.job.mode in (VALUES, ANALYTIC):
                    outcome.result = self._plain(x, outcome, self.job.mode == ANALYTIC)
                else:
                    outcome.result = self._guarded(x, outcome, record, address)
        except BaseException as error:  # a runner's worker would die of it
            outcome.error = error
            self.interrupt = self.interrupt if isinstance(error, Exception) else error
        if self.shared:
            self.spare -= outcome.n_eval - _count(x)
        return outcome

    def _guarded(self, x: Array, outcome: Attempt, *recording: Any) -> Pass:
        """Run the job, telling a failure of the trace from a failure of the problem."""
        notes = Notes()
        try:
            result = self._traced(x, outcome, notes, *recording)
        except Exception as error:
            if not notes.doubt and not self._is_ours(x, error, outcome):
                raise
            summary = str(error).partition("\n")[0]
            failure = located(f"{type(error).__name__}: {summary}", error)
        else:
            return self._confirmed(x, outcome, result, notes.doubt) if notes.doubt else result
        result = self._repeat(x, outcome)
        result.loss = failure
        return result

    def _is_ours(self, x: Array, error: Exception, outcome: Attempt) -> bool:
        """Tell whether the trace may have caused an error: it says so, or the error comes again."""
        if handlers.names_a_tracer(error):
            return True
        if isinstance(error, OutputError):
            return False
        if self.job.proven and not isinstance(error, _TYPE_FAULTS):
            return False
        if outcome.n_eval + _count(x) > self.spare:
            return True  # there is room for the plain call at most
        try:
            self._traced(x, outcome, Notes())
        except Exception as again:
            return type(again) is type(error)
        return False

    def _confirmed(self, x: Array, outcome: Attempt, traced: Pass, doubt: TraceFailure) -> Pass:
        """Take the values from a plain call, and the slopes from the trace if it had the same."""
        plain = self._repeat(x, outcome)
        rounding = _ROUNDING * plain.precision
        size = np.abs(plain.values).max(axis=0, initial=0.0, where=np.isfinite(plain.values))
        with np.errstate(all="ignore"):
            same = np.isclose(traced.values, plain.values, 0.0, rounding * size, equal_nan=True)
        if plain.void or not same.all():
            plain.loss = doubt
            return plain
        traced.values, traced.extras = plain.values, plain.extras
        return traced

    def _repeat(self, x: Array, outcome: Attempt) -> Pass:
        if outcome.n_eval > self.spare:
            return Pass(np.full((_count(x), self.job.layout.n_rows), np.nan), void=True)
        return self._plain(x, outcome, slopes=True)

    def _plain(self, x: Array, outcome: Attempt, slopes: bool) -> Pass:
        return self.job.layout.read(
            self._raw(outcome, self.problem, x.copy()), x.shape[:-1], slopes
        )

    def _traced(self, x: Array, outcome: Attempt, notes: Notes, *recording: Any) -> Pass:
        job, raw = self.job, partial(self._raw, outcome)
        if job.mode in JAX_MODES:
            return jax_source.trace(raw, self.problem, x, job.layout, notes, job.mode == JAX)
        return Tracer(raw, self.problem, job.layout, job.memory).trace(x, notes, *recording)

    def _raw(self, outcome: Attempt, problem: Any, x: Any) -> dict[str, Any]:
        """Return `out` as early as possible: pymoo reshapes it blindly."""
        kwargs, count = self.job.kwargs, _count(x)

        def counted(function: Any, /, *args: Any, **kwargs: Any) -> Any:
            # As late as can be: a trace takes a while to prepare the function, and may fail at it.
            outcome.n_eval += count
            self.counts.append(count)
            return function(*args, **kwargs)

        out: dict[str, Any] = {}
        if x.ndim == 1:
            if self.problem.elementwise_func is not ElementwiseEvaluationFunction:
                return counted(problem.elementwise_func(problem, (), kwargs), x)
            counted(problem._evaluate, x, out, **kwargs)
            return out
        slopes = [] if self.job.mode == VALUES else ["d" + name for name in self.job.layout.rows]
        asked = ["F", "G", "H", *slopes]  # as pymoo's evaluator does; its wrappers rely on that
        if overrides(self.problem, "evaluate"):
            options = {"return_values_of": asked, "return_as_dictionary": True}
            out = counted(problem.evaluate, x, **options, **kwargs)
        elif self.problem.elementwise or overrides(self.problem, "do"):
            out = counted(problem.do, x, asked, **kwargs)
        else:
            out, is_own = dict.fromkeys(asked), overrides(self.problem, "_evaluate_vectorized")
            counted(problem._evaluate_vectorized if is_own else problem._evaluate, x, out, **kwargs)
            return out
        # pymoo fills what was asked for and not set with inf.
        return {k: v for k, v in out.items() if k not in slopes or not np.all(v == np.inf)}


def _count(x: Array) -> int:
    return len(x) if x.ndim == 2 else 1
