"""The one path of a trial: `ask` takes it from the method, and `deliver` returns its result."""

import numpy as np

from pymoo_vmm.adapter import monitoring
from pymoo_vmm.adapter.monitoring import is_outdated
from pymoo_vmm.adapter.run import MOST_IDLE, Run
from pymoo_vmm.derivatives.oracle import LEAST_CHECK
from pymoo_vmm.trials.log import Pending, design_keys
from pymoo_vmm.trials.trials import Origin, Trials

# A trial is given up when it is overdue by so many generations, of at least the second number.
_OVERDUE, _LEAST_GENERATION = 3, 40
# The last check for a change leaves so many generations, in which to evaluate the result anew.
_LAST_CHECK = 2
# pymoo would take an estimate of progress that has rounded to 1 for the end.
_MOST_COMPLETION = 0.999
# So many neighbours of a lone point are tried for one that is new.
_NEIGHBOURS = 10


def ask(run: Run, count: int | None = None) -> Trials:
    """Hand out up to `count` trials that are not yet out, or else the method's own batch."""
    prepare(run, count)
    allowed, n_waiting = run.allowed, run.queue.n_waiting
    if run.method.in_lockstep and count is None:
        return run.queue.hand_out(n_waiting)
    # A lone row is avoided, now and at the end of the budget.
    if count is None and run.fewest_rows > 1 and n_waiting in (1, allowed - 1) and n_waiting:
        _add_neighbours(run, 1 + (n_waiting == 1 and allowed == 3))
    return run.queue.hand_out(int(min(count or len(run.log.pending), allowed)))


def prepare(run: Run, count: int | None = None) -> None:
    """Have the method propose until `count` trials wait, or any; or until it has none."""
    queue, wanted = run.queue, count or 1
    while queue.n_waiting < wanted or is_outdated(run):
        deliver(run)
        blocked = run.method.in_lockstep and (len(run.log.pending) or queue.ready)
        if queue.n_waiting >= wanted or blocked or not _plan(run):
            return
        if (before := queue.n_waiting) >= wanted:
            return
        trials = run.method.propose(count and count - before, run.log.pending.trials.X)
        if not len(trials):
            return
        run.work.proposed.append(monitoring.with_noise_check(run, trials))
        _submit_proposed(run)
        if not trials.wants_jacobian.any():
            run.work.n_idle = 0 if queue.n_waiting > before else run.work.n_idle + 1
        if run.work.n_idle > MOST_IDLE:
            run.method.conclude()
            if queue.out.any():
                return


def deliver(run: Run) -> None:
    """Hand the results that are ready to the method; those of descents with their Jacobians."""
    while _is_due(run):
        monitoring.mend(run)
        _submit_proposed(run)
        work, method = run.work, run.method
        if method.in_lockstep and run.log.pending.trials.wants_jacobian.any():
            return
        if (ready := run.queue.collect()) is not None:
            run.state.stage = method.stage
            steps = ready.trials.wants_jacobian & (ready.trials.origin == Origin.descent)
            work.steps += [ready.take(steps)] if steps.any() else []
            if not steps.all():
                others = ready.trials.take(~steps)
                others.wants_jacobian = np.zeros(len(others), dtype=bool)
                work.differentiator.answer(others)
                method.observe(others)
                work.observed |= not method.in_lockstep
        if work.steps:
            _differentiate(run, Pending.join(work.steps))
        advanced = () if is_outdated(run) else work.differentiator.advance(run.oracle)
        for trials, jacobians in advanced:
            if jacobians is None:
                work.proposed.append(trials)
            elif not is_outdated(run):
                run.settings.precision, work.observed = run.oracle.facts.precision, True
                method.observe(trials, jacobians)
        if not run.log.pending.trials.wants_jacobian.any():
            work.differentiator.trim()


def give_up_overdue(run: Run) -> None:
    """Stop waiting for trials that are long overdue. Their results are still welcome."""
    patience, monitor = _OVERDUE * max(run.generation_size, _LEAST_GENERATION), run.state.monitor
    overdue = run.queue.out & (run.log.length - run.log.pending.due > patience)
    if overdue.any() and not run.method.in_lockstep:
        run.queue.give_up(overdue, run.settings.n_values)
    if not monitor.wants_repeat and monitor.since + patience < run.log.length:
        monitor.design = None


def ends_generation(run: Run, idle: bool) -> bool:
    """Close the generation if it is complete or the run is `idle`, and return whether so."""
    state, work, size = run.state, run.work, run.generation_size
    probing = bool(work.differentiator.held) and state.carried < 2 * size
    # The generation of a search ends with the batch that brings it nearest to its size.
    full = run.method.in_lockstep or state.carried + work.cost / 2 >= size
    ends = idle or (work.observed and full and not probing)
    work.cost *= probing
    if run.allowed >= 1 and not (ends and state.n_generations + 1 >= run.limits.n_gen):
        # Only planning shows whether the method has ended.
        _plan(run) if state.sized_asks or run.asynchronous else prepare(run)
        ends = (ends and (run.work is work or idle)) or run.done
    if not ends and run.allowed >= 1:
        return False
    spent = run.log.length - state.first_of_generation + 1
    state.completion += (1 - state.completion) * spent / (2 * spent + run.method.remaining())
    state.completion = min(state.completion, _MOST_COMPLETION)
    state.n_generations, state.closed_at = state.n_generations + 1, run.log.length
    state.carried, run.work.observed = float(min(max(state.carried - size, -size), size)), False
    return True


def _is_due(run: Run) -> bool:
    work = run.work
    waiting = work.proposed or work.steps or run.queue.ready or work.differentiator.can_advance
    return bool(waiting) or is_outdated(run)


def _plan(run: Run) -> bool:
    """Let the method decide what comes next, and return whether it can propose now."""
    oracle, budget = run.oracle, run.budget()
    unchosen = oracle.state.plan is None and not run.state.told_jacobians
    affordable = budget.allowed >= LEAST_CHECK * oracle.caller.fewest_rows
    if unchosen and affordable and (sites := run.method.sites()):
        oracle.choose(*sites, budget=budget.allowed)
        budget = run.budget()
    if budget.allowed >= 1:
        run.method.plan(budget)
    if run.method.done or budget.evaluations <= _LAST_CHECK * run.generation_size:
        monitoring.check_last(run)
    # A change of the problem is ruled out first, lest its traces get the blame.
    monitoring.verify(run)
    if is_outdated(run) or run.queue.ready:
        deliver(run)
        return _plan(run)
    return not run.method.done and (budget.allowed >= 1 or run.method.in_lockstep)


def _submit_proposed(run: Run) -> None:
    """Repair the proposed trials and queue them. A known design is not evaluated again."""
    work, state, oracle = run.work, run.state, run.oracle
    while work.proposed:
        designs = oracle.caller.repaired(work.proposed[0].X)
        new = run.pending(work.proposed.pop(0).view(), designs)
        positions, trials = run.log.find(new.key), new.trials
        positions[trials.repeat] = -1
        if run.method.in_lockstep:
            positions[positions >= state.n_inherited] = -1
            trials.repeat = np.ones(len(new), dtype=bool)
        may_trace = not state.told and (oracle.state.plan is None or oracle.calls_for_jacobians)
        steps = np.flatnonzero(trials.wants_jacobian & (positions >= 0))
        if len(steps) and (may_trace or state.told_jacobians):
            # These Jacobians come only with an evaluation.
            positions[steps[~work.differentiator.has(new.key[steps])]] = -1
        run.queue.submit(new, positions)


def _add_neighbours(run: Run, count: int) -> None:
    """Queue new points near a waiting one, which are evaluated in the same way."""
    lone = run.log.pending.trials.take(np.flatnonzero(run.queue.waiting)[:1])
    for attempt in range(_NEIGHBOURS):
        X = run.oracle.caller.repaired(run.oracle.space.neighbour(lone.X, attempt))
        key = design_keys(X)
        # A repeated point gets the same company each time, in case the rows are coupled.
        known = run.log.find(key)[0] >= 0 and not lone.repeat[0]
        if not known and key[0] not in run.log.pending.key:
            run.submit(Trials.at(X, Origin.check, wants_jacobian=lone.wants_jacobian[0]))
            if not (count := count - 1):
                return


def _differentiate(run: Run, steps: Pending) -> None:
    trials, state = steps.trials, run.state
    if run.oracle.caller.repair is not None:
        keys = design_keys(np.hstack([steps.X, trials.values]))
        state.repaired.update(zip(keys.tolist(), trials.X, strict=True))
    budget, accepted = max(run.allowed - run.queue.n_waiting, 0), run.method.accepts(trials)
    run.work.differentiator.begin(steps, accepted, run.oracle, state.told_jacobians, budget)
    run.work.steps = []
