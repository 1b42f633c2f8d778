"""Who evaluates a run's trials, for how long, and what becomes of failures."""

import traceback

import numpy as np

from pymoo_vmm import interrupts
from pymoo_vmm.adapter import dispatch, validation
from pymoo_vmm.adapter.run import Run
from pymoo_vmm.evaluation.passes import VALUES
from pymoo_vmm.evaluation.remote import users_traceback
from pymoo_vmm.trials.log import design_keys
from pymoo_vmm.trials.trials import ERROR, State, Trials

# A run stops if so many evaluations have failed before any has finished.
_FIRST_RUNS = 10
# So many tasks wait for each worker, and keep it busy while the search computes.
_AHEAD = 0.25


class Execution:
    """These options of an algorithm may be changed during its run. See `VMM` for each."""

    executor: object = None
    workers: int | None = None
    timeout: float | None = None
    on_error: str = "raise"
    asynchronous: bool = False

    def _check_execution(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ValueError("executor must be a concurrent.futures.Executor or a Dask Client.")
        if self.workers is not None:
            validation.require_count("workers", self.workers)
            if self.executor is not None:
                raise ValueError("Give workers= (the run's own processes) or executor=, not both.")
        if self.timeout is not None:
            validation.require_between("timeout, in seconds,", self.timeout, 0, np.inf)
        validation.require_choice("on_error", self.on_error, ("raise", "skip"))
        validation.require_choice("asynchronous", self.asynchronous, (True, False))

    def _prepare_execution(self, run: Run) -> None:
        self._check_execution()
        caller = run.oracle.caller
        caller.skips, place = self.on_error == "skip", (self.executor, self.workers, self.timeout)
        if self.asynchronous and not any(place) and not run.log.length:
            raise ValueError("asynchronous=True needs workers= or executor=.")
        caller.use(*place)
        run.asynchronous = self.asynchronous and any(place) and not run.method.in_lockstep


def step(run: Run) -> bool:
    """Evaluate a batch, or else fill the free workers and wait for one. Return whether idle."""
    caller = run.oracle.caller
    away = [design_keys(task.X) for task in caller.in_flight]
    lost = ~np.isin(run.log.pending.key, np.concatenate(away)) if away else True
    run.queue.recall(run.queue.out & lost)
    if not run.asynchronous or caller.workers is None:
        _evaluate(run, trials := dispatch.ask(run))
    else:
        free = int(np.ceil(caller.workers.capacity() * (1 + _AHEAD))) - len(caller.in_flight)
        count = max(free, 1) * caller.fewest_rows
        trials = dispatch.ask(run, count + (run.allowed - count == 1 < caller.fewest_rows))
        plan, caller = run.oracle.state.plan, run.oracle.caller
        for jacobians in (False, True):
            own = trials.take(trials.wants_jacobian == jacobians)
            if len(own) < caller.fewest_rows or (jacobians and plan is None):
                _evaluate(run, own)
            else:
                caller.start(own.X, plan.mode if plan and jacobians else VALUES)
    idle = not len(trials) and not run.oracle.caller.in_flight
    collect(run, everything=False)
    _stop_if_all_failed(run)
    return idle


def _evaluate(run: Run, trials: Trials) -> None:
    """Evaluate trials with the oracle, which records their results as they finish."""
    for jacobians in (False, True):
        if (own := trials.wants_jacobian == jacobians).any():
            X = trials.X if own.all() else trials.X[own]
            result = run.oracle.evaluate(X, jacobians, run.allowed)
            run.work.differentiator.keep(result.X, result.jacobian if jacobians else None)


def collect(run: Run, everything: bool = True) -> None:
    """Wait for evaluations under way, and record them. After an error, for all of them."""
    oracle, caller, errors = run.oracle, run.oracle.caller, []
    while caller.workers and caller.in_flight:
        with interrupts.allowed():
            finished = caller.workers.collect(caller.in_flight)
        for task, outcome in finished:
            try:
                result = oracle.finish(task, outcome, run.allowed + len(task.X))
                run.work.differentiator.keep(result.X, result.jacobian)
            except (Exception, interrupts.TimeLimitError) as error:
                errors.append(error)
        if not (everything or errors):
            break
    if errors:
        raise errors[0]


def _stop_if_all_failed(run: Run) -> None:
    caller = run.oracle.caller
    if not caller.skips or caller.first_error is None or run.log.has_values:
        return
    if run.log.length >= _FIRST_RUNS or run.allowed < 1 or run.method.in_lockstep:
        collect(run)  # failures tend to finish first
        if not run.log.has_values:
            error, caller.first_error = caller.first_error, None
            error.add_note(f"All of the first {run.log.length} evaluations failed.")
            raise error


def failures(run: Run) -> str:
    """Return what the message of a run says of the evaluations that it has skipped."""
    errors = [
        text
        for trials, extras in run.log.batches()
        if ERROR in extras
        for text in extras[ERROR][trials.state == State.failed]
        if text
    ]
    if not errors:
        return ""
    text = errors[0]
    if (first := run.oracle.caller.first_error) is not None:
        text = users_traceback(first) + "".join(traceback.format_exception_only(first))
    return f"\n{len(errors)} of {run.log.length} evaluations failed. The first:\n{text.rstrip()}"
