"""One run: its method, its log and its oracle, and what it has left to spend."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem

from pymoo_vmm.adapter.changes import Monitor, note_replicates
from pymoo_vmm.adapter.differentiating import Differentiator
from pymoo_vmm.adapter.termination import Limits
from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, LIVE
from pymoo_vmm.search.protocol import Budget, Method
from pymoo_vmm.trials.log import Log, Pending, design_keys
from pymoo_vmm.trials.queue import Queue
from pymoo_vmm.trials.space import Kind
from pymoo_vmm.trials.trials import ERROR, Extras, Origin, State, Trials

# After so many batches in a row of known designs alone, there are taken to be no others.
MOST_IDLE = 50

Listener = Callable[[Trials, Extras], None]


class Owner(Protocol):
    """The algorithm, as a run sees it."""

    evaluator: Evaluator
    problem: Problem

    def _reequip(self) -> tuple[Settings, Oracle]:
        """Return the settings and a new oracle, for the problem as it is now."""

    def _new_method(self, X: Array | None) -> Method:
        """Return the method, from the given points or else from its own first ones."""


@dataclass
class RunState:
    """What a run keeps beside its log, its method and its oracle.

    Attributes:
        carried: The evaluations since the last generation, plus what earlier ones took too many.
        first_of_generation, closed_at: Where in the log the generation began, and where it ended.
        completion: A guess at the share of the run that is over, which only ever grows.
        stage: What the last results were for.
        counted, credit: `n_eval` at our last look, and what others have since added to it.
        told, told_jacobians: Whether the user evaluates the points, and tells their Jacobians.
        sized_asks: Whether the user asks for numbers of points, so that none are prepared ahead.
        last_asked: The ids that a bare `ask` returned, until something is told.
        as_asked: The recent share of told points that were just as they had been asked for.
        endless: Whether the caller's loop decides the end.
        n_inherited: The evaluations that the log had before this method began.
        n_retractions: The oracle's count when it began.
        open_bounds: (2, n) The lower and upper bounds on which the problem raises; None if none do.
        kind: That of all variables, if only the sampling or the operators have told it.
        repaired: What the repair made of a descent's point, by the key of that and its values.
    """

    n_generations: int = 0
    carried: float = 0.0
    first_of_generation: int = 0
    closed_at: int | None = None
    completion: float = 0.0
    stage: str = ""
    started: bool = False
    counted: int = 0
    credit: int = 0
    told: bool = False
    told_jacobians: bool = False
    sized_asks: bool = False
    last_asked: list[int] = field(default_factory=list)
    as_asked: float = 1.0
    endless: bool = False
    warned: bool = False
    n_inherited: int = 0
    n_retractions: int = 0
    open_bounds: Array | None = None
    kind: Kind | None = None
    repaired: dict[int, Array] = field(default_factory=dict)
    monitor: Monitor = field(default_factory=Monitor)


@dataclass
class Work:
    """The method, and the trials that are on their way between it and the log.

    Attributes:
        proposed: Trials that have yet to be repaired and queued.
        steps: Results of descents whose Jacobians have not been begun.
        observed: Whether the method has had results since the last generation, or since it began.
        verified: Whether its final result has been compared with plain calls.
        cost: The evaluations of the last batch, with its probes.
        n_idle: The batches in a row that held no new design.
    """

    method: Method
    differentiator: Differentiator = field(default_factory=Differentiator)
    proposed: list[Trials] = field(default_factory=list)
    steps: list[Pending] = field(default_factory=list)
    observed: bool = False
    verified: bool = False
    cost: int = 0
    n_idle: int = 0


class Run:
    """A method, its log, and the oracle that evaluates for it unless the user does.

    Attributes:
        size: The evaluations of a generation, as the user has set them.
        takes_single_rows: Whether the user has asked for batches of one point.
        noisy: Whether the problem is noisy, or "auto" to find out.
        asynchronous: Whether each free worker gets a trial at once, so none are prepared ahead.
        listeners: Functions that are told of each evaluation as it finishes.
        own_listeners: Those that are told only of the evaluations that the oracle has made.
        on_discard: It is called when logged values have turned out not to be the problem's.
    """

    def __init__(self, owner: Owner, state: RunState, work: Work, log: Log, size: int) -> None:
        self.owner, self.state, self.work, self.size = owner, state, work, size
        self.log, self.queue, self.limits = log, Queue(log), Limits()
        self.listeners: list[Listener] = []
        self.own_listeners: list[Listener] = []
        self.on_discard: Callable[[], None] = lambda: None
        self.takes_single_rows = self.asynchronous = False
        self.noisy: bool | str = False

    def equip(self, settings: Settings, oracle: Oracle) -> None:
        """Work with these settings and this oracle from now on."""
        self.settings, self.oracle, caller = settings, oracle, oracle.caller
        movable = bool((settings.lower < settings.upper).any())
        caller.in_pairs = not self.method.in_lockstep and not self.takes_single_rows and movable
        caller.observer, caller.is_truth = self._record_own, not self.state.told

    @property
    def method(self) -> Method:
        """The search, or pure descent."""
        return self.work.method

    @property
    def done(self) -> bool:
        """Whether the method has ended by itself, and its result has been checked."""
        monitor = self.state.monitor
        checking = monitor.changed or (monitor.design is not None and not self.method.in_lockstep)
        return self.method.done and not checking

    @property
    def allowed(self) -> float:
        """The evaluations that a limit on `n_eval` leaves, and that can be made."""
        away = sum(len(task.X) for task in self.oracle.caller.in_flight)
        left = max(self.limits.n_eval - self.owner.evaluator.n_eval - away, 0)
        return 0 if left < self.fewest_rows and self.log.length else left

    @property
    def fewest_rows(self) -> int:
        """The least size of a batch."""
        lone = self.state.sized_asks or (self.state.told and not self.oracle.caller.evaluable)
        return 1 if lone else self.oracle.caller.fewest_rows

    @property
    def generation_size(self) -> int:
        """The evaluations of a generation in a search, which are at least those of one step."""
        return max(self.size, 1 + self.oracle.jacobian_cost * (not self.state.told_jacobians))

    def budget(self) -> Budget:
        """Return what the termination leaves beside the waiting trials, and what a step costs."""
        oracle, state, limits, m = self.oracle, self.state, self.limits, self.settings.n_obj
        probes = 0 if state.told_jacobians else oracle.jacobian_cost
        # The user's first values may come with Jacobians.
        chosen = oracle.state.plan is not None and (state.started or not state.told)
        # Values that were told bring no Jacobian, so a trace takes a second evaluation.
        twice = state.told and oracle.calls_for_jacobians and not state.told_jacobians
        continuous = not oracle.space.is_finite
        budget = Budget(
            allowed=max(self.allowed - self.queue.n_waiting, 0),
            probes=probes,
            step_evaluations=1 + probes + twice,
            setup=0 if state.told_jacobians else oracle.setup_cost,
            exact=probes == 0 and continuous if chosen or state.told_jacobians else None,
            open_ended=limits.open_ended,
            endless=state.endless and self.work.n_idle <= MOST_IDLE,
            precise=state.as_asked >= 0.5 and continuous,
            partly_flat=oracle.state.partly_flat,
        )
        generations = limits.n_gen - state.n_generations
        counted = max(generations * self.generation_size - state.carried, 0)
        spent = self.owner.evaluator.n_eval + m * oracle.state.n_jac
        cost = spent * (1 / limits.spent - 1) if limits.spent > 0 else np.inf
        budget.evaluations = min(budget.allowed, counted, cost)
        step_cost = budget.step_evaluations + m * (not probes)
        budget.steps = min(budget.affordable, counted / (1 + probes), cost / step_cost)
        return budget

    def count(self, n_evaluations: int) -> None:
        """Add evaluations to pymoo's counter."""
        self.owner.evaluator.n_eval += n_evaluations
        self.state.counted += n_evaluations

    def submit(self, trials: Trials, first: bool = False) -> None:
        """Queue designs as they are, even known ones."""
        self.queue.submit(self.pending(trials, trials.X), np.full(len(trials), -1), first)

    def pending(self, trials: Trials, designs: Array) -> Pending:
        """Return trials in the order of proposal, given the designs that a repair has made."""
        proposed, trials.X = trials.X, designs
        new = Pending.of(trials, design_keys(designs), self.log.n_proposed)
        self.log.n_proposed += len(new)
        if self.oracle.caller.repair is not None:
            new.proposed = proposed
        return new

    def record(self, results: Trials, extras: Extras, final: bool = True) -> Trials:
        """Log evaluations. Unless they are `final`, their trials stay open."""
        self.note_retraction()
        keys, state = design_keys(results.X), self.state
        state.monitor.compare(results, keys, self.log, self.oracle.facts, final)
        results = self.queue.finish(results, keys, self.queue.match(results, keys), extras, final)
        cost = int(np.count_nonzero(results.origin != Origin.check)) * final
        state.carried, self.work.cost = state.carried + cost, self.work.cost + cost
        state.started |= final and bool((results.state != State.discarded).any())
        for listener in self.listeners:
            listener(results, extras)
        return results

    def adopt(self, earlier: Trials, extras: Extras) -> None:
        """Take in trials from before the run. They are not counted, and pending ones are out."""
        done = earlier.state != State.pending
        if done.any():
            own, extras = earlier.take(done), {k: v[done] for k, v in extras.items()}
            # A checkpoint may still await what its journal has.
            rows = self.queue.match(own, keys := design_keys(own.X))
            self.log.pending.trials.id[rows[rows >= 0]] = own.id[rows >= 0]
            self.queue.finish(own, keys, rows, extras, final=True, deliver=False)
            note_replicates(own, self.oracle.facts)
            self._show_earlier(own.take((own.state != State.discarded) & (rows < 0)))
        if not done.all():
            own = Trials.at(earlier.X[~done], Origin.user)
            own.id = self.log.numbered(earlier.id[~done])
            self.submit(own)
            self.log.pending.due[-len(own) :] = self.log.length + len(own)
        self.state.n_inherited = self.state.first_of_generation = self.log.length

    def note_retraction(self) -> None:
        """Distrust the values so far, if the oracle has found that its traces gave wrong ones."""
        state, count = self.state, self.oracle.facts.n_retractions
        if count != state.n_retractions:
            state.n_retractions = count
            state.monitor.changed, state.monitor.since = True, self.log.length

    @property
    def unobserved(self) -> list[Trials]:
        """The results that are on their way to the method."""
        parts = [part.trials for part in self.queue.ready + self.work.steps]
        return parts + self.work.differentiator.held

    def report(self) -> Points:
        """Return the points to show, as the method knows them."""
        parts = self.unobserved
        points = self.method.report(Trials.join(parts) if parts else None)
        if not self.state.monitor.in_doubt:
            return points
        return replace(points, status=np.where(points.status == CONVERGED, LIVE, points.status))

    def designs(self, points: Points) -> Array:
        """Return the points as the problem saw them, which may be after a repair."""
        rows = np.flatnonzero(points.start >= 0)
        if self.oracle.caller.repair is None or not len(rows):
            return points.X
        X, repaired = points.X.copy(), self.state.repaired
        keys = design_keys(np.hstack([X[rows], points.values[rows]])).tolist()
        pairs = zip(keys, self.oracle.caller.repaired(X[rows]), strict=True)
        X[rows] = [repaired.get(key, design) for key, design in pairs]
        return X

    def reportable(self) -> Array:
        """Return the designs that a later report may show, but for those still to come."""
        known = self.designs(self.method.reportable())
        return np.vstack([known, *(part.X for part in self.unobserved)])

    def prune(self) -> None:
        """Drop what is kept about points that can no longer be reported."""
        repaired = self.state.repaired
        if (self.log.attached or len(repaired) > self.size) and not self.work.differentiator.held:
            self.log.prune(design_keys(self.reportable()).tolist())
            points = self.method.reportable()
            keys = design_keys(np.hstack([points.X, points.values])).tolist()
            self.state.repaired = {key: repaired[key] for key in keys if key in repaired}

    def renew_oracle(self) -> Settings:
        """Call the problem as it is now, and return the settings that fit it."""
        old, (settings, oracle) = self.oracle, self.owner._reequip()
        if len({(own.n_values, len(own.lower)) for own in (settings, self.settings)}) > 1:
            raise ValueError(
                "The problem now has another number of variables, objectives or constraints, so "
                "the run cannot go on. Begin a new one, from x0=res.X if that still fits."
            )
        if oracle.caller.kind is not old.caller.kind:
            old.state = replace(oracle.state, facts=old.facts, n_jac=old.state.n_jac)
        oracle.restore(old.state)
        oracle.space.scale = np.where(settings.open_ended, old.space.scale, oracle.space.scale)
        oracle.caller.succeed(old.caller)
        self.equip(self.settings, oracle)
        settings.precision = oracle.facts.precision
        return settings

    def rebuild(self) -> None:
        """Begin the method again, from the points on show and all values that still hold."""
        pending, X = self.log.pending.trials, self.designs(self.report())
        X = np.vstack([X, self.method.queued(), pending.X[pending.scattered]])
        settings = self.renew_oracle()
        self.work = Work(self.owner._new_method(self.oracle.space.clip(X)))
        self.equip(settings, self.oracle)
        self.log.pending, self.queue.ready = self.log.pending.take(np.arange(0)), []
        self.state.n_inherited = self.log.length
        self.state.monitor.restart()
        self._show_earlier(self.log.valid())

    def _show_earlier(self, earlier: Trials) -> None:
        if len(earlier) and not self.method.in_lockstep:
            self.method.observe(Trials.at(earlier.X, Origin.user).finished(earlier.values))
            self.state.started = True

    def _record_own(self, results: Trials, extras: Extras) -> None:
        self.count(len(results))
        # The exception goes on to the user, who may mend its cause and call `run` again.
        results = self.record(results, extras, ERROR not in extras or self.oracle.caller.skips)
        for listener in self.own_listeners:
            listener(results, extras)
