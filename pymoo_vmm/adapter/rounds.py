"""The pymoo side of every algorithm here: generations, ask and tell, results and pickling."""

import contextlib
import copy
import inspect
import time
import warnings
from collections.abc import Iterator
from typing import Self

import numpy as np
from pymoo.constraints.adaptive import AdaptiveConstraintHandling
from pymoo.core.algorithm import Algorithm
from pymoo.core.callback import Callback
from pymoo.core.evaluator import Evaluator
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.result import Result
from pymoo.core.termination import NoTermination
from pymoo.util.archive import Archive
from pymoo.util.display.display import Display

from pymoo_vmm import checkpoint, interrupts
from pymoo_vmm.adapter import dispatch, execution, messages, monitoring, results, storing, telling
from pymoo_vmm.adapter.changes import BOUNDS
from pymoo_vmm.adapter.journaling import Journaling
from pymoo_vmm.adapter.options import Options
from pymoo_vmm.adapter.output import DescentOutput
from pymoo_vmm.adapter.run import Run, RunState, Work
from pymoo_vmm.adapter.starting import Beginning, known_rows
from pymoo_vmm.adapter.termination import ThetaTermination, limits_of
from pymoo_vmm.adapter.validation import reject_unknown, require_count
from pymoo_vmm.adapter.views import Views
from pymoo_vmm.arrays import Array
from pymoo_vmm.checkpoint import Plain, Stored
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.evaluation.caller import users_errstate
from pymoo_vmm.plain import from_plain, to_plain
from pymoo_vmm.search.protocol import Method
from pymoo_vmm.trials.log import Log
from pymoo_vmm.trials.trials import Extras, Origin, Trials

PYMOO_OPTIONS = tuple(inspect.signature(Algorithm.__init__).parameters)[1:-1]
# What evaluations get to finish once the time of a run is up.
_GRACE_SECONDS = 2.0


class RoundAlgorithm(execution.Execution, Algorithm):
    """Runs a `Method` as a pymoo algorithm.

    A subclass keeps its options in public attributes, and implements `_read_options` and
    `_new_method`.
    """

    problem: Problem
    display: Display
    archive: Archive
    n_iter: int
    _options: Options
    _settings: Settings
    _oracle: Oracle

    def __init__(self, **kwargs: object) -> None:
        own = inspect.signature(type(self).__init__).parameters.keys() - {"self", "kwargs"}
        reject_unknown(type(self).__name__, kwargs, own | set(PYMOO_OPTIONS))
        self._clear()
        super().__init__(**({"output": DescentOutput()} | kwargs))
        self.n_jac = 0
        self.gradient_source: str | None = None

    def _clear(self) -> None:
        self._run: Run | None = None
        self._journal = Journaling()
        self._state = RunState()
        self._seen: Views | None = None
        # The problem that the oracle calls, and the descents' iterates in this generation.
        self._called: Problem | None = None
        self._iterates: list[Points] = []

    def _read_options(self) -> Options:
        """Check the options that need no problem, and give the attributes their stored form."""
        raise NotImplementedError

    def _equip(self) -> tuple[Settings, Oracle]:
        """Check the options against `self.problem`, and return the settings and the derivatives."""
        options = self._options = self._read_options()
        space = options.space(self.problem, self._state.kind).narrowed(self._state.open_bounds)
        return options.settings(self.problem, space), options.oracle(self.problem, space)

    def _reequip(self) -> tuple[Settings, Oracle]:
        self._settings, self._oracle = self._equip()
        self._called = self.problem
        return self._settings, self._oracle

    def _new_method(self, X: Array | None) -> Method:
        """Return the method, from the given points or else from its own first ones."""
        raise NotImplementedError

    def _beginning(self) -> Beginning:
        options, rng = self._options, self.random_state
        return Beginning(options, self.problem, self._settings, self._oracle, rng)

    def _begin(self, X: Array | None, log: Log) -> Run:
        size = self._options.n_offsprings or self._options.pop_size
        run = self._run = Run(self, self._state, Work(self._new_method(X)), log, size)
        single = 1 in (self._options.n_offsprings, limits_of(self.termination).n_eval)
        run.takes_single_rows, run.noisy = single, self._options.noisy
        run.equip(self._settings, self._oracle)
        run.own_listeners.append(self._call_evaluator_back)
        return run

    def setup(
        self, problem: Problem, verbose: bool = False, progress: bool = False, **kw: object
    ) -> Self:
        """Prepare a run on the problem. Spends no evaluation."""
        if isinstance(self, AdaptiveConstraintHandling):
            raise TypeError(
                f"{type(self).__name__} changes what is feasible during a run, and descents need "
                "that fixed. Pass the algorithm without it: it crosses infeasible regions itself."
            )
        options = {name for name in vars(self) if not name.startswith("_")}
        reject_unknown(type(self).__name__, kw, options | {"pf"})
        if kw.get("termination") is None:
            kw["termination"] = ThetaTermination() if self.termination is None else self.termination
        if kw.get("callback") is None:
            kw.pop("callback", None)
        try:
            return super().setup(problem, verbose or self.verbose, progress, **kw)
        except BaseException:
            self._close()
            self.problem = self.display = None
            raise

    def _setup(self, problem: Problem, **kwargs: object) -> None:
        self._clear()
        self._state.counted = self.evaluator.n_eval
        self._state.kind = self._read_options().kind(problem)
        settings, oracle = self._reequip()
        run = self._begin(None, Log.empty(len(settings.lower)))
        x0 = self._options.x0
        if x0 is not None and len(rows := known_rows(x0, settings, oracle)):
            told = telling.read_told(list(x0[rows]), settings, oracle.space)
            run.adopt(told.trials, told.extras)
        self._open_journal()
        self._options.warn_of_hidden_constraints(type(self).__name__)
        self.start_time = time.time()

    def _open_journal(self) -> None:
        if self._options.journal is not None and not self._journal.lock:
            with self._lent() as run, self._journal.running():
                self._journal.attach(run, self._options.journal, self.on_error)

    @property
    def is_finished(self) -> bool:
        """Whether the method has ended by itself."""
        return self._run is not None and self._run.done

    @property
    def n_live(self) -> int:
        """How many descents are running."""
        return 0 if self._run is None else self._run.method.n_live

    @property
    def stage(self) -> str:
        """What the last batch was for: the stages are listed in docs/search.md."""
        return self._state.stage

    @property
    def _views(self) -> Views:
        if self._seen is None:
            run = self._running()
            self._seen = Views(run.settings, run.oracle.space, run, self._options.x0)
        return self._seen

    def _merge(self, pop: Population | None) -> None:
        """Take in the points of an assigned `pop` that are not ours. None can be taken away."""
        if pop is None or self._run is None:
            return
        shown = {id(point) for point in vars(self._views).get("pop", ())}
        with self._lent() as run:
            telling.take_merged(run, [point for point in pop if id(point) not in shown])

    # pymoo's constructor assigns to all three.
    pop: Population = property(lambda self: self._shown("pop"), _merge)
    opt: Population = property(lambda self: self._shown("opt"), lambda self, value: None)
    off: Population = property(lambda self: self._shown("off"), lambda self, value: None)

    def _shown(self, name: str) -> Population | None:
        return getattr(self._views, name) if self._state.started else None

    def has_next(self) -> bool:
        """Return whether another generation is due."""
        if self._run is not None:
            self._run.limits = limits_of(self.termination)
            if self._run.allowed < 1 and self._state.n_generations and self._run.log.length:
                return False
        return not self.is_finished and super().has_next()

    def run(self) -> Result:
        """Run to the end. After an exception, `result()` and `run()` both still work."""
        try:
            return super().run()
        finally:
            self._close()

    def next(self) -> None:
        """Make one generation: ask, evaluate and tell, as often as that takes."""
        generation = self._state.n_generations
        if type(self.evaluator) is not Evaluator:
            # Another evaluator may get its values elsewhere, so it must see Individuals.
            if self.workers or self.timeout or self.on_error != "raise":
                raise ValueError(
                    "Your evaluator calls the problem itself, so workers, timeout and on_error "
                    "cannot act. Drop them, or use pymoo's own Evaluator(callback=...)."
                )
            while self._state.n_generations == generation:
                super().next()
            return
        self._open_generation(told=False)
        with self._journal.running():
            self._evaluate_generation()

    def _evaluate_generation(self) -> None:
        generation = self._state.n_generations
        with self._lent() as run:
            end = max(self.start_time + run.limits.seconds, time.time())
            run.oracle.caller.deadline = end + _GRACE_SECONDS
            try:
                self._journal.choose_gradients(run, self._options.gradient)
                while not self._step(run):
                    pass
            except interrupts.TimeLimitError:
                run.state.n_generations, run.state.closed_at = generation + 1, run.log.length
                self.termination.terminate()
        if self._state.started or not self.termination.force_termination:
            self._close_generation()
        else:
            self.termination.update(self)
            warnings.warn("No evaluation finished within the time limit.", stacklevel=5)

    def _step(self, run: Run) -> bool:
        """Evaluate the next batch ourselves, and return whether that completes a generation."""
        position = run.log.length
        try:
            return self._deliver(run, idle=execution.step(run))
        except Exception as error:
            # A failure of the system says nothing of the point.
            unrelated = isinstance(error, OSError) or self.on_error == "skip"
            if unrelated or not monitoring.avoid_bounds(run, position):
                raise
        return False

    def ask(self, n: int | None = None) -> Population:
        """Return points to evaluate: `n` new ones, whatever is still open, or else a whole batch.

        A batch holds new points, or probes for finite differences. It is the same until something
        is told. There are fewer than `n` only if the budget or the method has no more.
        """
        if n is None:
            return self.infill()
        require_count("The number of points to ask for", n)
        self._state.sized_asks = True
        return self._ask(n)

    def infill(self) -> Population:
        """Return the next batch, as `ask()` does."""
        return self._ask(None)

    def _ask(self, count: int | None) -> Population:
        state = self._state
        self._open_generation(told=True)
        with self._lent() as run:
            if count is None:
                again = np.isin(run.log.pending.trials.id, state.last_asked)
                run.queue.recall(again | run.method.in_lockstep)
            if not run.queue.out.any():
                state.credit, state.counted = 0, self.evaluator.n_eval
            dispatch.give_up_overdue(run)
            trials = dispatch.ask(run, count)
            state.last_asked = trials.id.tolist() if count is None else []
        infills = Population.new(X=run.oracle.space.decode(trials.X.copy()), vmm_id=trials.id)
        infills.set("n_gen", self.n_iter, "n_iter", self.n_iter)  # returns None if it is empty
        return infills

    def advance(self, infills: Population | None = None, **kwargs: object) -> Population | Result:
        """Take any evaluated points, with F, G and H, and with dF, dG and dH if these are known."""
        run = self._running()
        if infills is None and run.queue.out.any():
            raise ValueError("tell(infills=...) needs the evaluated points.")
        infills = [infills] if isinstance(infills, Individual) else infills
        points = [] if infills is None else list(infills)
        told = telling.read_told(points, run.settings, run.oracle.space) if points else None
        self._count_from_here()
        with self._lent():
            if run.method.in_lockstep and not len(run.log.pending):
                dispatch.prepare(run)
            if told is not None:
                telling.take_told(run, told)
            ended = self._deliver(run, idle=told is None and not run.queue.out.any())
        if ended:
            self._close_generation()
        self._state.monitor.altered(self.problem)
        return self.opt if self.has_next() else self.result()

    def _running(self) -> Run:
        if self._run is None:
            raise RuntimeError("Call setup(problem) first. A snapshot in a history cannot run.")
        return self._run

    def _open_generation(self, told: bool) -> None:
        run, state = self._running(), self._state
        if not run.queue.out.any() or run.oracle.caller.in_flight:
            self._watch()
        if told:
            self._collect()
            run.oracle.caller.deadline = np.inf
        state.endless |= told or run.done
        state.endless &= isinstance(self.termination, NoTermination)
        if run.done and not state.endless:
            raise RuntimeError("The run has finished: check has_next() before asking for more.")
        state.told, run.oracle.caller.is_truth = told, not told
        self._count_from_here()

    def _count_from_here(self) -> None:
        """Begin a generation, if the last one is closed."""
        self._open_journal()
        state = self._state
        # Counted by us, since a checkpoint may be taken before pymoo has moved its counter.
        self.n_iter = state.n_generations + 1
        if state.closed_at is not None:
            state.first_of_generation, state.closed_at, self._iterates = state.closed_at, None, []

    def _watch(self) -> None:
        """Act on what the user's code has done to the problem since we last looked."""
        run, monitor = self._running(), self._state.monitor
        altered = monitor.altered(self.problem)
        replaced = self.problem is not self._called
        if not (altered or replaced):
            return
        self._collect()
        with self._lent():
            old, new = run.settings, run.renew_oracle()
            if suspects := altered - BOUNDS | ({"problem"} if replaced else set()):
                monitoring.suspect(run, suspects)
                monitor.harmless.discard("problem")
            self._settings = old
            if not np.array_equal([old.lower, old.upper], [new.lower, new.upper]):
                run.rebuild()

    @contextlib.contextmanager
    def _lent(self) -> Iterator[Run]:
        """Let the run work. Ctrl-C waits until the problem is called, or the block ends."""
        run = self._running()
        caller, run.limits = run.oracle.caller, limits_of(self.termination)
        caller.kwargs, caller.errstate = {"algorithm": self}, users_errstate()
        self._prepare_execution(run)
        with interrupts.deferred():
            try:
                yield run
            finally:
                self._seen, self.is_initialized = None, self._state.started
                source = "analytic" if self._state.told_jacobians else run.oracle.source
                self.gradient_source = source or self.gradient_source
                self.n_jac = run.oracle.state.n_jac

    def _collect(self) -> None:
        """Wait for the evaluations that are under way, as they are paid for."""
        if self._running().oracle.caller.in_flight:
            with self._lent() as run, contextlib.suppress(interrupts.TimeLimitError):
                execution.collect(run)
                dispatch.deliver(run)

    def _call_evaluator_back(self, trials: Trials, extras: Extras) -> None:
        if self.evaluator.callback:
            outputs = [{name: own[i] for name, own in extras.items()} for i in range(len(trials))]
            pop = results.trial_population(trials, outputs, self._settings, self._oracle.space)
            self.evaluator.callback(pop)

    def _deliver(self, run: Run, idle: bool) -> bool:
        """Hand the results to the method, and return whether that completes a generation."""
        dispatch.deliver(run)
        if self.save_history and (iterates := run.method.iterates()) is not None:
            self._iterates.append(copy.deepcopy(iterates))
        self._seen = None
        return dispatch.ends_generation(run, idle)

    def _close_generation(self) -> None:
        """Do what pymoo does after a generation."""
        run, state = self._running(), self._state
        if not self.has_next():
            self._collect()
        if self.archive is not None and state.started:
            self.archive = results.archived(self.archive, self.off)
        if self.is_finished and not state.endless:
            self.termination.terminate()
        self.termination.update(self)
        self.display(self)
        if self.save_history:
            self.history.append(self._snapshot())
        altered = state.monitor.altered(self.problem)
        if run.oracle.caller.in_flight:
            state.monitor.harmless |= altered - BOUNDS  # threads go on writing to these
        try:
            self.callback(self)
        finally:
            run.prune()
        if type(self.callback) is not Callback:
            self._watch()
        self.n_iter += 1
        if not self.has_next():
            self._collect()
            self._close()
            self.finalize()
            verdict = self._verdict()
            if verdict.alarming and not state.warned:
                state.warned = True
                warnings.warn(f"{type(self).__name__}: {verdict.message}", stacklevel=6)

    def _verdict(self) -> messages.Verdict:
        run, in_doubt = self._run, self._state.monitor.in_doubt
        findings = None if run is None else run.method.findings()
        counts = np.zeros(len(Origin), dtype=int) if run is None else run.log.counts
        return messages.verdict(self._views.shown[0], self._settings, findings, counts, in_doubt)

    def _close(self) -> None:
        self._journal.close()
        if getattr(self.display, "progress", None):
            self.display.finalize()
            self.display.progress = None
        if self._run is not None:
            self._run.oracle.caller.close()

    def result(self) -> Result:
        """Return the best points so far. `success` says whether every point converged."""
        if self._run is not None and monitoring.update_estimates(self._run):
            self._seen = None
        res = super().result()
        res.F_error, res.G_error = (results.errors(res, name) for name in "FG")
        res.algorithm = self
        if res.pop is not None:
            verdict = self._verdict()
            res.message, res.success = verdict.message, verdict.success
        if self._run is not None and self.on_error == "skip":
            res.message = (res.message or "") + execution.failures(self._run)
        return res

    def _snapshot(self) -> Self:
        """Return a copy for the history: points and counters, but no metrics or Jacobians."""
        snapshot, state = object.__new__(type(self)), self._state
        snapshot.__dict__.update(self.__dict__, history=None, callback=None, display=None)
        snapshot._clear()
        snapshot._state = RunState(state.n_generations, stage=state.stage, started=True)
        views = snapshot._seen = Views(self._settings, self._oracle.space)
        views.shown = copy.deepcopy(self._views.shown[0]), self._views.shown[1]
        views.made = self._views.made
        snapshot.evaluator = copy.copy(self.evaluator)
        snapshot.termination = copy.deepcopy(self.termination)
        snapshot.data = copy.deepcopy(self.data)
        if self._iterates:
            iterates = Points.join(self._iterates)
            snapshot.data["iterates"] = results.steps(iterates, self._settings, self._oracle.space)
        return snapshot

    def __getstate__(self) -> Plain:
        own = Stored()
        if self._run is not None:
            own = storing.store(self._run)
        elif (views := self._seen) is not None:
            snapshot = to_plain(storing.Snapshot(self._state, views.shown[0], views.made[0]))
            own = Stored(snapshot, [], views.shown[1] + views.made[1], is_snapshot=True)
        attributes = dict(self.__dict__)
        if type(self.termination) is ThetaTermination:
            own.termination = vars(attributes.pop("termination"))
        return checkpoint.store(_without_own_output(attributes), own)

    def __setstate__(self, state: Plain) -> None:
        attributes, own = checkpoint.load(state)
        self._clear()
        self.__dict__.update(attributes)
        if "output" not in attributes:
            self.output = DescentOutput()
        if self.display is not None and self.display.output is None:
            self.display.output = self.output
        if own.termination is not None:
            self.termination = ThetaTermination()
            self.termination.__dict__ = dict(own.termination)
        if own.record is not None and own.is_snapshot:
            snapshot = from_plain(storing.Snapshot, own.record)
            self._state, count = snapshot.state, len(snapshot.points)
            views = self._seen = Views(self._reequip()[0], self._oracle.space)
            views.shown = snapshot.points, own.outputs[:count]
            views.made = snapshot.offspring, own.outputs[count:]
        elif own.record is not None:
            record, log = storing.read(own)
            self._state = record.state
            settings, oracle = self._reequip()
            oracle.restore(record.oracle)
            oracle.space.scale, settings.precision = record.scale, oracle.facts.precision
            queue = record.finished.X[:0] if record.search is None else record.search.queue
            storing.resume(self._begin(queue, log), record, own.cache)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        twin.executor = self.executor
        return twin


def evaluations(res: Result) -> Population:
    """Return every evaluation of a run, in the order in which they finished.

    Each point has `vmm_id`, `vmm_source`, and `vmm_state`: "finished", "failed", or "discarded" if
    its values are not the problem's. A run remembers 128 MB of them, and warns here of any more.

    Args:
        res: The result of `VMM`, `HybridMOEAD` or a baseline, or that algorithm itself.
    """
    algorithm = getattr(res, "algorithm", res)
    if not isinstance(algorithm, RoundAlgorithm):
        raise TypeError(
            "evaluations needs the result of an algorithm of pymoo_vmm. For others, pass "
            "evaluator=Evaluator(callback=...) and collect what that gets."
        )
    log = algorithm._running().log
    if log.first:
        warnings.warn(
            f"The first {log.first:,} evaluations were dropped to save memory. To keep all, pass "
            "journal= or evaluator=Evaluator(callback=...).",
            stacklevel=2,
        )
    return results.trial_population(*log.since(), algorithm._settings, algorithm._oracle.space)


def _without_own_output(attributes: Plain) -> Plain:
    """Leave out what names a private class of ours, or belongs to this process."""
    if type(attributes["output"]) is DescentOutput:
        del attributes["output"]
    if attributes["display"] is not None:
        display = attributes["display"] = copy.copy(attributes["display"])
        display.progress = None  # a live bar holds a generator
        if type(display.output) is DescentOutput:
            display.output = None
    return attributes
