"""Evaluate any number of points: split them into chunks, run those, and keep the count."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff import Memory, handlers
from pymoo_vmm.evaluation.executors import Workers
from pymoo_vmm.evaluation.facts import Facts
from pymoo_vmm.evaluation.function_source import call_gradient
from pymoo_vmm.evaluation.passes import ANALYTIC, JAX_MODES, VALUES, Job, Outcome, overrides
from pymoo_vmm.evaluation.repair import Repair
from pymoo_vmm.evaluation.wrappers import unwrap
from pymoo_vmm.outputs import CHUNK_ELEMENTS, Assembly, Layout, Pass
from pymoo_vmm.trials.space import Space

Observer = Callable[[Array, Array, dict[str, Array]], None]

# Array elements on the tape of one trace.
_TAPE_ELEMENTS = 2**23
# Just below the largest block by which glibc adjusts its thresholds, 32 MiB (see `man mallopt`).
_HEAP_BYTES = 32_000_000


class OverBudgetError(Exception):
    """A pass was not begun, as it would have cost more than is left."""


def users_errstate() -> dict[str, Any]:
    """Return the present error state, as arguments of np.errstate."""
    state: dict[str, Any] = dict(np.geterr())
    return state | {"call": np.geterrcall()} if {"call", "log"} & set(state.values()) else state


def _keep_freed_memory() -> None:
    """Free one large block, after which glibc keeps smaller ones rather than return them.

    A trace frees all its arrays at once, so otherwise every round faults their pages in again. Most
    are results of the user's own operations, which no buffer of ours could hold. The block is never
    touched and so takes no memory; freeing any large array has the same effect.
    """
    np.empty(_HEAP_BYTES, dtype=np.uint8)


class Caller:
    """The only way to the problem. It repairs, counts, and reports plain values to the observer."""

    def __init__(
        self, problem: Any, box: Space, repair: Callable[[Array], Array] | None = None
    ) -> None:
        _keep_freed_memory()
        self.callback = problem.callback
        problem = unwrap(problem)
        self.problem, self.box = problem, box
        self.repair = None if repair is None else Repair(repair, box)
        self.layout = Layout(problem)
        self.evaluable = overrides(
            problem, "_evaluate", "_evaluate_vectorized", "_evaluate_elementwise", "do", "evaluate"
        )
        self.workers: Workers | None = None
        self.observer: Observer | None = None
        self.kwargs: dict[str, Any] = {}
        self.errstate = users_errstate()
        self.facts = Facts()
        self._memory = Memory()
        self._limit = np.inf

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "workers": None, "observer": None}

    @property
    def spare(self) -> float:
        """The evaluations that may still be spent."""
        return self._limit - self.facts.n_eval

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

    def run(
        self,
        X: Array,
        mode: str,
        proven: bool = True,
        together: bool = False,
        salvage: Callable[[Pass], None] | None = None,
    ) -> Pass:
        """Repair the points and pass over them, as `run_repaired` does."""
        if self.repair is None or not len(X):
            return self.run_repaired(X, mode, proven, together, salvage)
        with handlers.error_state(self.errstate):
            result = self.run_repaired(self.repair(X), mode, proven, together, salvage)
            if result.jacobian is not None:
                result.jacobian = self.repair.chain(X, result.X, result.jacobian)
        return result

    def run_repaired(
        self,
        X: Array,
        mode: str,
        proven: bool = True,
        together: bool = False,
        salvage: Callable[[Pass], None] | None = None,
    ) -> Pass:
        """Pass over the points as they are. `together` keeps them in one call if memory allows.

        Plain values are published, also those finished before an exception. Traced ones are left
        to whoever can vouch for them: after an exception they go to `salvage`.
        """
        if not len(X):
            return Pass(np.empty((0, self.layout.n_rows)), X=X)
        if not self.evaluable:
            raise ValueError("The problem has no _evaluate, so its values must come from tell().")
        if len(X) > self.spare:
            raise OverBudgetError
        plain = mode in (VALUES, ANALYTIC)
        chunks = self._split(X, mode, together)
        result = self._gather(X, chunks, mode, proven, self.publish if plain else salvage)
        facts = self.facts
        facts.precision = max(facts.precision, result.precision)
        facts.uses_torch |= result.uses_torch
        facts.turned = self.layout.turned = max(self.layout.turned, result.turned, key=len)
        if not proven:
            facts.weight = max(facts.weight, result.weight)
        self._call_back(result)
        if plain:
            facts.uses_jax = bool(facts.uses_jax) or result.uses_jax
            self.publish(result)
        return result

    def _gather(
        self,
        X: Array,
        chunks: list[Array],
        mode: str,
        proven: bool,
        salvage: Callable[[Pass], None] | None,
    ) -> Pass:
        kwargs = self.kwargs if self.problem.requires_kwargs else {}
        spare = (self.spare - len(X)) / len(chunks)
        job = Job(self.layout, mode, kwargs, proven, self.errstate, spare, self._memory)
        outcomes: Iterator[tuple[int, Outcome]]
        if self.workers is None:
            outcomes = enumerate(job.run(self.problem, chunk) for chunk in chunks)
        else:
            outcomes = iter(sorted(self.workers.run(job, chunks), key=lambda item: item[0]))
        assembly, finished, error = Assembly(len(X)), [], None
        try:
            for i, outcome in outcomes:
                self.facts.n_eval += outcome.n_eval
                error = error or outcome.error
                if (part := outcome.result) is not None:
                    part.X = chunks[i][: len(part.values)]
                    finished.append(part)
                if error is None and part is not None:
                    assembly.add(part)
                elif self.workers is None:
                    break
            if error is not None:
                raise error
        except BaseException:
            for part in finished:
                if salvage is not None and not part.void:
                    salvage(part)
            raise
        result = assembly.result()
        result.X = X
        return result

    def gradient(self, function: Callable[..., Any], X: Array) -> dict[str, Array]:
        """Return what the user's gradient function gives, by block, through the repair."""
        with handlers.error_state(self.errstate):
            if self.repair is None:
                return call_gradient(function, X, self.layout)
            repaired = self.repair(X)
            blocks = call_gradient(function, repaired, self.layout)
            chained = self.repair.chain(X, repaired, np.concatenate([*blocks.values()], axis=1))
        ends = np.cumsum([block.shape[1] for block in blocks.values()])
        return dict(zip(blocks, np.split(chained, ends[:-1], axis=1), strict=True))

    def chained(self, X: Array, jacobian: Array) -> Array:
        """Chain Jacobians at the repaired points through the repair, back to X."""
        if self.repair is None or not len(X):
            return jacobian
        with handlers.error_state(self.errstate):
            return self.repair.chain(X, self.repair(X), jacobian)

    def replaced(self, values: Array) -> Array:
        """Return a copy, with the problem's `replace_nan_values_by` applied."""
        if self.problem.replace_nan_values_by is None:
            return values.copy()
        return np.where(np.isnan(values), self.problem.replace_nan_values_by, values)

    def publish(self, result: Pass) -> None:
        """Tell the observer of values that are trusted to be the problem's."""
        self.facts.batched |= len(result.X) > 1 and not self.facts.alone
        if self.observer is None:
            return
        box = self.box
        if box.inside:
            inside = np.all((box.lower <= result.X) & (box.upper >= result.X), axis=1)
            result = result if inside.all() else result.take(inside)
        if len(result.X):
            self.observer(result.X.copy(), self.replaced(result.values), result.extras)

    def _split(self, X: Array, mode: str, together: bool) -> list[Array]:
        size = CHUNK_ELEMENTS // X.shape[1]
        vectorised = not self.problem.elementwise
        if vectorised and mode not in (VALUES, ANALYTIC):
            size = min(size, _TAPE_ELEMENTS // max(self.facts.weight, 1))
        if self.workers is not None and not (together and vectorised):
            size = min(size, self.workers.share(len(X), uneven=not vectorised))
        size = 1 if self.facts.alone else max(size, 1)
        chunks, start = [], 0
        while start < len(X):
            count = min(size, len(X) - start)
            if mode in JAX_MODES and vectorised and not together:
                # JAX compiles each operation anew for each shape, so it gets powers of 4 only.
                count = 4 ** ((count.bit_length() - 1) // 2)
            chunks.append(X[start : start + count])
            start += count
        return chunks

    def _call_back(self, result: Pass) -> None:
        if self.callback is not None and not overrides(self.problem, "evaluate"):
            values = self.replaced(result.values)
            blocks = {name: values[:, rows] for name, rows in self.layout.rows.items()}
            self.callback(result.X.copy(), {**blocks, **result.extras})
