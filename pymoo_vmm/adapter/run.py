"""One run: `ask` takes trials from the method, `record` logs results, `deliver` hands them back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem

from pymoo_vmm.adapter.changes import Monitor, note_replicates, shows_noise, without_rounding
from pymoo_vmm.adapter.differentiating import Differentiator
from pymoo_vmm.adapter.termination import Limits
from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.derivatives.oracle import LEAST_CHECK
from pymoo_vmm.descent.settings import TINY, Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, LIVE
from pymoo_vmm.search.noisy import NoisySearch
from pymoo_vmm.search.protocol import Budget, Method
from pymoo_vmm.search.search import Search
from pymoo_vmm.trials.log import Log, Pending, design_keys
from pymoo_vmm.trials.queue import Queue
from pymoo_vmm.trials.space import Kind
from pymoo_vmm.trials.trials import ERROR, Extras, Origin, State, Trials

# After so many batches in a row of known designs alone, there are taken to be no others.
_MOST_IDLE = 50
# A trial is given up when it is overdue by so many generations, of at least the second number.
_OVERDUE, _LEAST_GENERATION = 3, 40
# The last check for a change leaves so many generations, in which to evaluate the result anew.
_LAST_CHECK = 2
_MOST_COMPLETION = 0.999
# So many neighbours of a lone point are tried for one that is new.
_NEIGHBOURS = 10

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
        self.log, self.queue = log, Queue(log)
        self.limits = Limits(np.inf, np.inf, 0.0)
        self.listeners: list[Listener] = []
        self.own_listeners: list[Listener] = []
        self.on_discard: Callable[[], None] = lambda: None
        self.takes_single_rows = self.asynchronous = False
        self.noisy: bool | str = False
        self._valid_from: int | None = None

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
        return 0 if left < self._fewest_rows and self.log.length else left

    @property
    def _fewest_rows(self) -> int:
        lone = self.state.sized_asks or (self.state.told and not self.oracle.caller.evaluable)
        return 1 if lone else self.oracle.caller.fewest_rows

    def budget(self) -> Budget:
        """Return what the termination leaves beside the waiting trials, and what a step costs."""
        oracle, state, limits, m = self.oracle, self.state, self.limits, self.settings.n_obj
        probes = 0 if state.told_jacobians else oracle.jacobian_cost
        # The user's first values may come with Jacobians.
        known = state.told_jacobians or (
            oracle.state.plan is not None and (state.started or not state.told)
        )
        # Values that were told bring no Jacobian, so a trace takes a second evaluation.
        twice = state.told and oracle.calls_for_jacobians and not state.told_jacobians
        finite_space = oracle.space.discrete.any() and not oracle.space.free.any()
        budget = Budget(
            allowed=max(self.allowed - int(self.queue.waiting.sum()), 0),
            probes=probes,
            step_evaluations=1 + probes + twice,
            setup=0 if state.told_jacobians else oracle.setup_cost,
            exact=probes == 0 and not finite_space if known else None,
            open_ended=limits.open_ended,
            endless=state.endless and self.work.n_idle <= _MOST_IDLE,
            precise=state.as_asked >= 0.5 and not finite_space,
            partly_flat=oracle.state.partly_flat,
        )
        counted = max(
            (limits.n_gen - state.n_generations) * self.generation_size - state.carried, 0
        )
        spent = self.owner.evaluator.n_eval + m * oracle.state.n_jac
        cost = spent * (1 / limits.spent - 1) if limits.spent > 0 else np.inf
        budget.evaluations = min(budget.allowed, counted, cost)
        step_cost = budget.step_evaluations + m * (not probes)
        budget.steps = min(budget.affordable, counted / (1 + probes), cost / step_cost)
        return budget

    @property
    def generation_size(self) -> int:
        """The evaluations of a generation in a search, which are at least those of one step."""
        return max(self.size, 1 + self.oracle.jacobian_cost * (not self.state.told_jacobians))

    def ask(self, count: int | None = None) -> Trials:
        """Hand out up to `count` trials that are not yet out, or else the method's own batch."""
        self.prepare(count)
        allowed, n_waiting = self.allowed, int(self.queue.waiting.sum())
        if self.method.in_lockstep and count is None:
            return self.queue.hand_out(n_waiting)
        # A lone row is avoided, now and at the end of the budget.
        if count is None and self._fewest_rows > 1 and n_waiting in (1, allowed - 1) and n_waiting:
            self._add_neighbours(1 + (n_waiting == 1 and allowed == 3))
        return self.queue.hand_out(int(min(count or len(self.log.pending), allowed)))

    def prepare(self, count: int | None = None) -> None:
        """Have the method propose until `count` trials wait, or any; or until it has none."""
        while self.queue.waiting.sum() < (count or 1) or self._is_outdated():
            self.deliver()
            if (missing := (count or 1) - int(self.queue.waiting.sum())) < 1:
                return
            in_flight = len(self.log.pending) or self.queue.ready
            if (self.method.in_lockstep and in_flight) or not self.plan():
                return
            if self.queue.waiting.sum() >= (count or 1):
                return
            trials = self.method.propose(count and missing, self.log.pending.trials.X)
            if not len(trials):
                return
            self.work.proposed.append(self._with_noise_check(trials))
            self._submit_proposed()
            if not trials.wants_jacobian.any():
                new = self.queue.waiting.sum() + missing > (count or 1)
                self.work.n_idle = 0 if new else self.work.n_idle + 1
            if self.work.n_idle > _MOST_IDLE:
                self.method.conclude()
                if self.queue.out.any():
                    return

    def plan(self) -> bool:
        """Let the method decide what comes next, and return whether it can propose now."""
        oracle, work, budget = self.oracle, self.work, self.budget()
        least = LEAST_CHECK * oracle.caller.fewest_rows
        unchosen = oracle.state.plan is None and not self.state.told_jacobians
        if unchosen and budget.allowed >= least and (sites := self.method.sites()):
            oracle.choose(*sites, budget=budget.allowed)
            budget = self.budget()
        if budget.allowed >= 1:
            self.method.plan(budget)
        if self.method.done or budget.evaluations <= _LAST_CHECK * self.generation_size:
            self._check_last()
        # A change of the problem is ruled out first, lest its traces get the blame.
        if not self.done:
            work.verified = False
        elif not work.verified and not isinstance(self.method, NoisySearch):
            self._verify()
        if self._is_outdated() or self.queue.ready:
            self.deliver()
            return self.plan()
        return not self.method.done and (budget.allowed >= 1 or self.method.in_lockstep)

    def evaluate(self, trials: Trials) -> None:
        """Evaluate trials with the oracle, which records their results as they finish."""
        for jacobians in (False, True):
            if (own := trials.wants_jacobian == jacobians).any():
                X = trials.X if own.all() else trials.X[own]
                result = self.oracle.evaluate(X, jacobians, self.allowed)
                if jacobians and result.jacobian is not None:
                    self.work.differentiator.keep(design_keys(result.X), result.jacobian)

    def record(self, results: Trials, extras: Extras, final: bool = True) -> Trials:
        """Log evaluations. Unless they are `final`, their trials stay open."""
        self._discard_if_retracted()
        keys, log, state = design_keys(results.X), self.log, self.state
        before, position = log.find(keys), log.length
        note_replicates(results.take(results.origin == Origin.user), self.oracle.facts)
        again = (before >= 0) & (results.state == State.finished)
        if again.any():
            old = log.values(before[again])
            new = without_rounding(old, results.values[again], log)
            state.monitor.compare(results.X[again], old, new, position, self.oracle.facts)
        if final and (design := state.monitor.design) is not None:
            own = (design == results.X).all(axis=1)
            if (results.state[own] == State.failed).any():  # such a check says nothing
                state.monitor.design, state.monitor.seen = None, []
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
            own = replace(Trials.at(earlier.X[~done], Origin.user), id=earlier.id[~done])
            own.id = self.log.numbered(own.id)
            out = self._pending(own, own.X)
            out.due[:] = self.log.length + len(out)
            self.queue.submit(out, np.full(len(out), -1))
        self.state.n_inherited = self.state.first_of_generation = self.log.length

    def deliver(self) -> None:
        """Hand the results that are ready to the method; those of descents with their Jacobians."""
        while True:
            self._mend()
            self._submit_proposed()
            work, pending = self.work, self.log.pending
            if self.method.in_lockstep and pending.trials.wants_jacobian.any():
                return
            if (ready := self.queue.collect()) is not None:
                self.state.stage, steps = self.method.stage, ready.trials.wants_jacobian
                steps = steps & (ready.trials.origin == Origin.descent)
                work.steps += [ready.take(steps)] if steps.any() else []
                if not steps.all():
                    others = ready.trials.take(~steps)
                    others.wants_jacobian = np.zeros(len(others), dtype=bool)
                    work.differentiator.answer(others)
                    self.method.observe(others)
                    work.observed |= not self.method.in_lockstep
            if work.steps:
                self._differentiate(Pending.join(work.steps))
            for trials, jacobians in (
                () if self._is_outdated() else work.differentiator.advance(self.oracle)
            ):
                if jacobians is None:
                    work.proposed.append(trials)
                elif not self._is_outdated():
                    self.settings.precision, work.observed = self.oracle.facts.precision, True
                    self.method.observe(trials, jacobians)
            if not (work.proposed or self.queue.ready or self._is_outdated()):
                break
        if not self.log.pending.trials.wants_jacobian.any():
            work.differentiator.trim()

    def give_up_overdue(self) -> None:
        """Stop waiting for trials that are long overdue. Their results are still welcome."""
        patience = _OVERDUE * max(self.generation_size, _LEAST_GENERATION)
        overdue = self.queue.out & (self.log.length - self.log.pending.due > patience)
        if overdue.any() and not self.method.in_lockstep:
            self.queue.give_up(overdue, self.settings.n_values)
        if (
            self.state.monitor.design is not None
            and self.state.monitor.since + patience < self.log.length
        ):
            self.state.monitor.design = None

    def ends_generation(self, idle: bool) -> bool:
        """Close the generation if it is complete or the run is `idle`, and return whether so."""
        state, work, size = self.state, self.work, self.generation_size
        probing = bool(work.differentiator.held) and state.carried < 2 * size
        ends = work.observed and not probing
        if not self.method.in_lockstep:
            # The generation ends with the batch that brings it nearest to its size.
            ends = ends and state.carried + work.cost / 2 >= size
        work.cost *= probing
        ends = ends or idle or self.allowed < 1
        if not (self.allowed < 1 or (ends and state.n_generations + 1 >= self.limits.n_gen)):
            # Only planning shows whether the method has ended.
            self.plan() if state.sized_asks or self.asynchronous else self.prepare()
            ends = (ends and (self.work is work or idle)) or self.done
        if not (ends or self.allowed < 1):
            return False
        spent = self.log.length - state.first_of_generation + 1
        state.completion += (1 - state.completion) * spent / (2 * spent + self.method.remaining())
        # pymoo would take an estimate that has rounded to 1 for the end.
        state.completion = min(state.completion, _MOST_COMPLETION)
        state.n_generations, state.closed_at = state.n_generations + 1, self.log.length
        state.carried, self.work.observed = float(np.clip(state.carried - size, -size, size)), False
        return True

    @property
    def unobserved(self) -> list[Trials]:
        """The results that are on their way to the method."""
        parts = [part.trials for part in self.queue.ready + self.work.steps]
        return parts + self.work.differentiator.held

    def report(self) -> Points:
        """Return the points to show, as the method knows them."""
        parts = self.unobserved
        points = self.method.report(Trials.join(parts) if parts else None)
        if self.state.monitor.in_doubt:
            points = replace(
                points, status=np.where(points.status == CONVERGED, LIVE, points.status)
            )
        return points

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

    def prune(self) -> None:
        """Drop what is kept about points that can no longer be reported."""
        state = self.state
        if (
            self.log.attached or len(state.repaired) > self.size
        ) and not self.work.differentiator.held:
            points = self.method.reportable()
            designs = np.vstack([self.designs(points), *(part.X for part in self.unobserved)])
            self.log.prune(design_keys(designs).tolist())
            keys = design_keys(np.hstack([points.X, points.values])).tolist()
            state.repaired = {key: state.repaired[key] for key in keys if key in state.repaired}

    def suspect(self, attributes: set[str]) -> None:
        """Check on the oldest reported point whether the logged values still hold."""
        points = self.report()
        points = points.take(finite_rows(points.values))
        X = self.designs(points)
        positions = self.log.find(design_keys(X))
        # Without a reason, no evaluation from before the run is paid for again.
        rows = np.flatnonzero((positions >= self.state.n_inherited) | bool(attributes))
        if len(rows):
            row, facts = rows[positions[rows].argmin()], self.oracle.facts
            self.state.monitor.doubt(
                X[[row]], [points.values[row]], self.log.length, attributes, facts
            )

    def renew_oracle(self) -> Settings:
        """Call the problem as it is now, and return the settings that fit it."""
        old, (settings, oracle) = self.oracle, self.owner._reequip()
        if (settings.n_values, len(settings.lower)) != (
            self.settings.n_values,
            len(self.settings.lower),
        ):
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
        self.state.n_inherited, self.state.monitor.last_checked = self.log.length, False
        self._show_earlier(self.log.valid())

    def _show_earlier(self, earlier: Trials) -> None:
        if len(earlier) and not self.method.in_lockstep:
            self.method.observe(Trials.at(earlier.X, Origin.user).finished(earlier.values))
            self.state.started = True

    def _record_own(self, results: Trials, extras: Extras) -> None:
        self.owner.evaluator.n_eval += len(results)
        self.state.counted += len(results)
        # The exception goes on to the user, who may mend its cause and call `run` again.
        results = self.record(results, extras, ERROR not in extras or self.oracle.caller.skips)
        for listener in self.own_listeners:
            listener(results, extras)

    def _is_outdated(self) -> bool:
        """Return whether values are known, or are about to be tested, not to be the problem's."""
        monitor, retracted = self.state.monitor, self.oracle.facts.n_retractions
        outdated = monitor.changed or monitor.wants_repeat or retracted != self.state.n_retractions
        return outdated or self._needs_estimates()

    def _needs_estimates(self) -> bool:
        """Return whether a search still takes the values of a noisy problem for exact."""
        if type(self.method) is not Search or not self.noisy:
            return False
        return self.noisy != "auto" or shows_noise(self.oracle.facts, self.log)

    def update_estimates(self) -> bool:
        """Go on by estimates if the problem is noisy, bring these up to date, and return if so."""
        if isinstance(self.method, NoisySearch):
            self.method.update()
        elif isinstance(self.method, Search) and self._needs_estimates():
            # From here on, values that differ are no sign of a change.
            self.oracle.facts.add_noise(np.full(self.settings.n_values, TINY))
            self.state.monitor, pending = Monitor(self.state.monitor.attributes), self.log.pending
            self.log.pending = pending = pending.take(self.queue.out | pending.trials.scattered)
            pending.trials.wants_jacobian[:], self.queue.ready = False, []
            self.work = Work(NoisySearch(self.method, self.log), observed=self.work.observed)
        return isinstance(self.method, NoisySearch)

    def _with_noise_check(self, trials: Trials) -> Trials:
        """Let the last of a batch repeat a design of the front, if no repeat has been made yet."""
        facts, monitor = self.oracle.facts, self.state.monitor
        unknown = self.noisy == "auto" and facts.noise is None and not facts.n_repeats
        if unknown and trials.origin[-1] in (Origin.model, Origin.evolution):
            self.suspect(set())
            if monitor.wants_repeat and monitor.design is not None:
                monitor.wants_repeat, facts.n_repeats = False, 1
                check = Trials.at(monitor.design, Origin.check, repeat=True)
                return Trials.join([trials.take(np.arange(len(trials) - 1)), check])
        return trials

    def _discard_if_retracted(self) -> None:
        state, monitor = self.state, self.state.monitor
        if self.oracle.facts.n_retractions != state.n_retractions:
            state.n_retractions, monitor.changed = self.oracle.facts.n_retractions, True
            monitor.since = self.log.length if self._valid_from is None else self._valid_from

    def _mend(self) -> None:
        """Act on what is known of a change in the problem's values."""
        self._discard_if_retracted()
        monitor = self.state.monitor
        if monitor.changed:
            self.log.discard(monitor.since)
            monitor.changed, monitor.design, monitor.seen = False, None, []
            monitor.suspects, monitor.wants_repeat = set(), False
            self.rebuild()
            self.on_discard()
        elif self._needs_estimates():
            self.update_estimates()
        elif monitor.wants_repeat and monitor.design is not None:
            monitor.wants_repeat = False
            self.oracle.facts.n_repeats += 1
            check = Trials.at(monitor.design, Origin.check, repeat=True)
            self.queue.submit(self._pending(check, monitor.design), np.full(1, -1), first=True)

    def _verify(self) -> None:
        points = self.report()
        points, self._valid_from = points.take(finite_rows(points.values)), self.log.length
        try:
            self.oracle.verify(self.designs(points), points.values, self.allowed)
            self._discard_if_retracted()
        finally:
            self._valid_from = None
        self.work.verified = True

    def _check_last(self) -> None:
        """Make sure, once near the end, that points are not called converged by stale values."""
        monitor = self.state.monitor
        due = self.log.counts[Origin.descent] and not self.method.in_lockstep
        if due and not monitor.last_checked and self.allowed >= 1:
            monitor.last_checked = True
            self.suspect(set())

    def _pending(self, trials: Trials, designs: Array) -> Pending:
        proposed, trials.X = trials.X, designs
        new = Pending.of(trials, design_keys(designs), self.log.n_proposed)
        self.log.n_proposed += len(new)
        if self.oracle.caller.repair is not None:
            new.proposed = proposed
        return new

    def _submit_proposed(self) -> None:
        """Repair the proposed trials and queue them. A known design is not evaluated again."""
        work, state = self.work, self.state
        while work.proposed:
            designs = self.oracle.caller.repaired(work.proposed[0].X)
            new = self._pending(work.proposed.pop(0).view(), designs)
            positions, trials = self.log.find(new.key), new.trials
            positions[trials.repeat] = -1
            if self.method.in_lockstep:
                positions[positions >= state.n_inherited] = -1
                trials.repeat = np.ones(len(new), dtype=bool)
            with_values = state.told_jacobians or (
                self.oracle.calls_for_jacobians and not state.told
            )
            unchosen = self.oracle.state.plan is None and not state.told
            if (with_values or unchosen) and (
                steps := trials.wants_jacobian & (positions >= 0)
            ).any():
                positions[steps] = np.where(
                    work.differentiator.has(new.key[steps]), positions[steps], -1
                )
            self.queue.submit(new, positions)

    def _add_neighbours(self, count: int) -> None:
        """Queue new points near a waiting one, which are evaluated in the same way."""
        lone = self.log.pending.trials.take(np.flatnonzero(self.queue.waiting)[:1])
        for attempt in range(_NEIGHBOURS):
            X = self.oracle.caller.repaired(self.oracle.space.neighbour(lone.X, attempt))
            key = design_keys(X)
            # A repeated point gets the same company each time, in case the rows are coupled.
            known = self.log.find(key)[0] >= 0 and not lone.repeat[0]
            if count and not known and key[0] not in self.log.pending.key:
                other = Trials.at(X, Origin.check, wants_jacobian=lone.wants_jacobian[0])
                self.queue.submit(self._pending(other, X), np.full(1, -1))
                count -= 1
            if not count:
                return

    def _differentiate(self, steps: Pending) -> None:
        trials, state = steps.trials, self.state
        if self.oracle.caller.repair is not None:
            keys = design_keys(np.hstack([steps.X, trials.values]))
            state.repaired.update(zip(keys.tolist(), trials.X, strict=True))
        budget = max(self.allowed - int(self.queue.waiting.sum()), 0)
        accepted = self.method.accepts(trials)
        self.work.differentiator.begin(steps, accepted, self.oracle, state.told_jacobians, budget)
        self.work.steps = []
