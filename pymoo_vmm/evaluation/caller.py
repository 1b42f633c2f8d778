"""Evaluate any number of points: split them into chunks, run those, and keep the count."""

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm import interrupts
from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.interception import handlers
from pymoo_vmm.autodiff.replay import Memory
from pymoo_vmm.autodiff.tape import TAPE_ELEMENTS
from pymoo_vmm.evaluation import remote
from pymoo_vmm.evaluation.decoding import Decoded
from pymoo_vmm.evaluation.executors import Task, Workers
from pymoo_vmm.evaluation.facts import Facts
from pymoo_vmm.evaluation.function_source import call_gradient
from pymoo_vmm.evaluation.passes import ANALYTIC, JAX_MODES, VALUES, Attempt, Job, overrides
from pymoo_vmm.evaluation.repair import Repair
from pymoo_vmm.evaluation.wrappers import unwrap
from pymoo_vmm.outputs import CHUNK_ELEMENTS, Layout, Pass, joined
from pymoo_vmm.trials.space import Space
from pymoo_vmm.trials.trials import ERROR, SECONDS, Extras, Origin, State, Trials

Observer = Callable[[Trials, Extras], None]

# So few rows are not shared out among workers: the test for coupled rows needs them in one call.
_FEW_ROWS = 3
_NOTE = 'With on_error="skip", the run would record this evaluation as failed and go on.'


class OverBudgetError(Exception):
    """A pass was not begun, as it would have cost more than is left."""


def users_errstate() -> dict[str, Any]:
    """Return the present error state, as arguments of np.errstate."""
    state: dict[str, Any] = dict(np.geterr())
    return state | {"call": np.geterrcall()} if {"call", "log"} & set(state.values()) else state


class Caller:
    """The only way to the problem. It repairs, counts, and tells the observer of each evaluation.

    Attributes:
        in_pairs: Whether a vectorised problem must not get a single row.
        one_by_one: Whether each point of an elementwise problem is told, and timed, as it finishes.
        withholding: Whether passes wait for `settle`, as a spot check is to follow.
        is_truth: Whether the problem's values are the run's. If not, they are told as discarded.
        skips: Whether an evaluation that raises is a failed trial, of which `first_error` is kept.
        deadline: The `time.time()` at which evaluations end with a `TimeLimitError`.
    """

    def __init__(
        self, problem: Any, box: Space, repair: Callable[[Array], Array] | None = None
    ) -> None:
        self.callback = problem.callback
        problem = unwrap(problem)
        self.repair = None if repair is None else Repair(repair, box)
        self.layout = Layout(problem)
        self.evaluable = overrides(
            problem, "_evaluate", "_evaluate_vectorized", "_evaluate_elementwise", "do", "evaluate"
        )
        self.kind: type[Problem] = type(problem)
        self.problem, self.box = problem if box.is_plain else Decoded(problem, box), box
        self.workers: Workers | None = None
        self.observer: Observer | None = None
        self.kwargs: dict[str, Any] = {}
        self.errstate = users_errstate()
        self.facts = Facts()
        self.in_pairs, self.one_by_one, self.is_truth = False, False, True
        self.withholding = False
        self.skips, self.deadline = False, np.inf
        self.first_error: Exception | None = None
        self.in_flight: dict[Task, Job] = {}
        self._place: tuple[object, int | None, float | None] = (None, None, None)
        self._unproven: list[Pass] = []
        self._memory = Memory()
        self._limit = np.inf

    def use(self, executor: object, count: int | None = None, timeout: float | None = None) -> None:
        """Run passes on an executor or `count` own processes from now on, or else here."""
        if (place := (executor, count, timeout)) != self._place:
            self.close()
            if any(place) and self.evaluable:
                self.workers = Workers(executor, self.problem, count or 1, timeout)
            self._place = place

    def succeed(self, old: "Caller") -> None:
        """Take over from the caller of a problem that has changed, or has been replaced."""
        self.kwargs, self.errstate, self.one_by_one = old.kwargs, old.errstate, old.one_by_one
        self.skips, self.deadline, self.first_error = old.skips, old.deadline, old.first_error
        self.use(*old._place)
        old.close()

    def close(self) -> None:
        """Give up the workers until the next `use`. Tasks in flight count as discarded."""
        if self.workers is not None:
            self.workers.close()
        self.workers, self._place = None, (None, None, None)
        while self.in_flight:
            task, job = self.in_flight.popitem()
            self.account(task.X, Attempt(len(task.X) * bool(task.sent)), job)

    @property
    def spare(self) -> float:
        """The evaluations that may still be spent."""
        spare = self._limit - self.facts.n_eval
        return 0 if spare < self.fewest_rows else spare

    @property
    def fewest_rows(self) -> int:
        """The least size of a call. `squeeze` and the like fail on one row, which pymoo avoids."""
        return 1 + (self.in_pairs and not self.problem.elementwise and not self.facts.alone)

    @contextmanager
    def limited(self, budget: float) -> Iterator[None]:
        """Within the block, raise OverBudgetError rather than spend more than `budget`."""
        outer, self._limit = self._limit, min(self._limit, self.facts.n_eval + budget)
        try:
            yield
        finally:
            self._limit = outer

    def affordable(self, count: int, cost: int = 1) -> int:
        """Return how many of `count` things, at `cost` evaluations each, the budget allows."""
        return int(min(max(self.spare / cost, 0), count)) if cost else count

    def values(self, X: Array) -> Array:
        """Return F, G and H side by side, NaN left as it is."""
        return self.run(X, VALUES).values

    def run(self, X: Array, mode: str, proven: bool = True, together: bool = False) -> Pass:
        """Repair the points and pass over them, as `run_repaired` does."""
        result = self.run_repaired(self.repaired(X), mode, proven, together)
        if result.jacobian is not None:
            result.jacobian = self.chained(X, result.X, result.jacobian)
        return result

    def run_repaired(
        self, X: Array, mode: str, proven: bool = True, together: bool = False
    ) -> Pass:
        """Pass over the points as they are. `together` keeps them in one call if memory allows.

        The observer is told of each chunk as it finishes; of an unproven trace, by `settle`.
        """
        if not len(X):
            return Pass(np.empty((0, self.layout.n_rows)), X=X)
        if not self.evaluable:
            raise ValueError("The problem has no _evaluate, so its values must come from tell().")
        if len(X) > self.spare:
            raise OverBudgetError
        if len(X) < self.fewest_rows:
            other = self.repaired(self.box.neighbour(X))
            pair = self.run_repaired(np.vstack([X, other]), mode, proven, True)
            jacobian = None if pair.jacobian is None else pair.jacobian[:1]
            return replace(pair.take(np.arange(1)), jacobian=jacobian)
        return self._call_back(self._gather(X, self._split(X, mode, together), mode, proven))

    def start(self, X: Array, mode: str) -> None:
        """Begin a pass on the workers, in the smallest tasks, and leave those `in_flight`."""
        workers, job = self._workers(), self._job(mode, True, 0)
        assert workers is not None
        for chunk in np.array_split(X, len(X) // self.fewest_rows):
            self.in_flight[workers.submit(job, chunk)] = job

    def finish(self, task: Task, outcome: Attempt) -> Pass:
        """Take in a task that was in flight, as `run_repaired` would have."""
        job = self.in_flight.pop(task)
        return self._call_back(self._join(task.X, [task.X], job, iter([(0, outcome)])))

    def settle(self, trusted: bool) -> None:
        """Tell the observer of the unproven traces, whose values have been judged."""
        while self._unproven:
            self._publish(self._unproven.pop(0), trusted)

    def _job(self, mode: str, proven: bool, spare: float) -> Job:
        kwargs = self.kwargs if self.problem.requires_kwargs else {}
        return Job(self.layout, mode, kwargs, proven, self.errstate, spare, self._memory)

    def _workers(self) -> Workers | None:
        if self.workers is not None:
            self.workers.deadline, self.workers.persist = self.deadline, self.skips
        return self.workers

    def _gather(self, X: Array, chunks: list[Array], mode: str, proven: bool) -> Pass:
        job = self._job(mode, proven, (self.spare - len(X)) / len(chunks))
        if (workers := self._workers()) is not None:
            return self._join(X, chunks, job, workers.run(job, chunks))
        return self._join(X, chunks, job, enumerate(self._run_here(job, chunk) for chunk in chunks))

    def _run_here(self, job: Job, X: Array) -> Attempt:
        if time.time() >= self.deadline:
            return Attempt(0, error=interrupts.TimeLimitError())
        with interrupts.until(self.deadline):
            return remote.run(self.problem, job, X)

    def _join(
        self, X: Array, chunks: list[Array], job: Job, outcomes: Iterator[tuple[int, Attempt]]
    ) -> Pass:
        parts, error, owed = {}, None, len(X)
        while error is None or self.workers is not None:
            with interrupts.allowed():
                finished = next(outcomes, None)
            if finished is None:
                break
            (i, outcome), owed = finished, owed - len(chunks[finished[0]])
            self.account(chunks[i], outcome, job)
            if self._is_skipped(outcome):
                outcome = Attempt(0, self._recover(chunks[i], job, self.spare - owed))
            error = error or outcome.error
            if outcome.result is not None:
                parts[i] = outcome.result
        if error is not None:
            raise error
        result, facts = joined([parts[i] for i in range(len(chunks))]), self.facts
        result.X = X
        facts.uses_torch |= result.uses_torch
        facts.turned = self.layout.turned = max(self.layout.turned, result.turned, key=len)
        if not job.proven:
            facts.weight = max(facts.weight, result.weight)
        if job.mode in (VALUES, ANALYTIC):
            facts.uses_jax = bool(facts.uses_jax) or result.uses_jax
        return result

    def _is_skipped(self, outcome: Attempt) -> bool:
        return self.skips and bool(outcome.n_eval) and isinstance(outcome.error, Exception)

    def _recover(self, X: Array, job: Job, spare: float) -> Pass:
        """Return the pass of a call that failed: NaN, but for rows that succeed alone."""
        parts, count = [], int(np.clip(spare, 0, len(X))) * (len(X) > 1)
        if count:
            with self.limited(spare):
                parts.append(self._gather(X[:count], list(X[:count, None]), job.mode, job.proven))
        if count < len(X):
            parts.append(Pass(np.full((len(X) - count, self.layout.n_rows), np.nan)))
        return joined(parts)

    def account(self, X: Array, outcome: Attempt, job: Job) -> None:
        """Count what a chunk has cost, and tell the observer of each of its evaluations."""
        self.facts.n_eval += outcome.n_eval
        part, error, done = outcome.result, outcome.error, 0
        if part is not None:
            part.X, done = X[: len(part.values)], len(part.values)
            self.facts.precision = max(self.facts.precision, part.precision)
            if self.one_by_one:
                part.extras = part.extras | {SECONDS: np.full(done, outcome.seconds / done)}
            if job.proven and (self.one_by_one or not self.withholding):
                self._publish(part, True)
            else:
                self._unproven.append(part)
        if outcome.n_eval == done or self.observer is None:
            return
        # Calls that gave no values: those that raised, and traces that had to be repeated plainly.
        wasted = np.resize(X[done:] if done < len(X) else X, (outcome.n_eval - done, X.shape[1]))
        lost, extras = Trials.at(wasted, Origin.check), {}
        lost = lost.finished(np.full((len(wasted), self.layout.n_rows), np.nan)).discarded()
        if isinstance(error, Exception) and self.is_truth:
            text = traceback.format_exception_only(error)[0].strip()
            extras[ERROR] = np.full(len(lost), text, dtype=object)
            if not self.skips:
                lost.state[: 1 if self.problem.elementwise else len(X)] = State.failed
                if _NOTE not in getattr(error, "__notes__", ()):
                    error.add_note(_NOTE)
            elif len(X) > 1:
                self.facts.alone = True  # so that no other batch is lost to one row
            elif job.proven:
                lost.state[0] = State.failed
            if self.skips:
                self.first_error = self.first_error or error
            if self.one_by_one:
                extras[SECONDS] = np.full(len(lost), outcome.seconds / len(lost))
        self.observer(lost, extras)

    def _publish(self, part: Pass, trusted: bool) -> None:
        self.facts.batched |= len(part.X) > 1 and not self.facts.alone
        if self.observer is not None:
            trials = Trials.at(part.X, Origin.check).finished(self.replaced(part.values))
            usable = trusted and self.is_truth and not part.void
            self.observer(trials if usable else trials.discarded(), part.extras)

    def repaired(self, X: Array) -> Array:
        """Return the designs that the problem gets for these points."""
        X = self.box.rounded(X)
        if self.repair is None or not len(X):
            return X
        with handlers.error_state(self.errstate):
            return self.repair(X)

    def gradient(self, function: Callable[..., Any], X: Array) -> dict[str, Array]:
        """Return what the user's gradient function gives, by block, through the repair."""
        designs = self.repaired(X)
        with handlers.error_state(self.errstate), interrupts.allowed():
            blocks = call_gradient(function, self.box.decode(designs), self.layout)
        return {name: self.chained(X, designs, block) for name, block in blocks.items()}

    def chained(self, X: Array, designs: Array, jacobian: Array) -> Array:
        """Chain Jacobians at the repaired points, `designs`, back to X."""
        if self.repair is None or not len(X):
            return jacobian
        with handlers.error_state(self.errstate):
            return self.repair.chain(X, designs, jacobian)

    def replaced(self, values: Array) -> Array:
        """Return a copy, with the problem's `replace_nan_values_by` applied."""
        if self.problem.replace_nan_values_by is None:
            return values.copy()
        return np.where(np.isnan(values), self.problem.replace_nan_values_by, values)

    def _split(self, X: Array, mode: str, together: bool) -> list[Array]:
        size = CHUNK_ELEMENTS // X.shape[1]
        vectorised = not self.problem.elementwise
        if vectorised and mode not in (VALUES, ANALYTIC):
            size = min(size, TAPE_ELEMENTS // max(self.facts.weight, 1))
        if (workers := self._workers()) and not (vectorised and (together or len(X) <= _FEW_ROWS)):
            size = min(size, workers.share(len(X), uneven=not vectorised))
        least = self.fewest_rows
        single = self.facts.alone or ((self.one_by_one or self.skips) and not vectorised)
        size, chunks, start = 1 if single else max(size, least), [], 0
        while start < len(X):
            count = min(size, len(X) - start)
            if mode in JAX_MODES and vectorised and not together:
                # JAX compiles each operation anew for each shape, so it gets powers of 4 only.
                count = max(4 ** ((count.bit_length() - 1) // 2), least)
            count += 0 < len(X) - start - count < least
            chunks.append(X[start : start + count])
            start += count
        return chunks

    def _call_back(self, result: Pass) -> Pass:
        if self.callback is not None and self.kind.evaluate is Problem.evaluate:
            values = self.replaced(result.values)
            blocks = {name: values[:, rows] for name, rows in self.layout.rows.items()}
            self.callback(self.box.decode(result.X.copy()), {**blocks, **result.extras})
        return result
