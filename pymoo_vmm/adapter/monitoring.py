"""Acts on the finding that logged values no longer hold: the problem has changed, or is noisy."""

import numpy as np

from pymoo_vmm.adapter.changes import Monitor, shows_noise
from pymoo_vmm.adapter.run import Run, Work
from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.settings import TINY
from pymoo_vmm.search.noisy import NoisySearch
from pymoo_vmm.search.search import Search
from pymoo_vmm.trials.log import design_keys
from pymoo_vmm.trials.trials import Origin, State, Trials


def is_outdated(run: Run) -> bool:
    """Return whether values are known, or are about to be tested, not to be the problem's."""
    run.note_retraction()
    return run.state.monitor.changed or run.state.monitor.wants_repeat or _needs_estimates(run)


def mend(run: Run) -> None:
    """Rebuild the run after a change, go on by estimates under noise, or queue a test."""
    run.note_retraction()
    monitor = run.state.monitor
    if monitor.changed:
        run.log.discard(monitor.since)
        monitor.changed = False
        monitor.end_test()
        run.rebuild()
        run.on_discard()
    elif _needs_estimates(run):
        update_estimates(run)
    elif monitor.wants_repeat:
        run.submit(monitor.repeat(run.oracle.facts), first=True)


def suspect(run: Run, attributes: set[str]) -> None:
    """Check on the oldest reported point whether the logged values still hold."""
    X, values = _reported(run)
    positions = run.log.find(design_keys(X))
    # Without a reason, no evaluation from before the run is paid for again.
    rows = np.flatnonzero((positions >= run.state.n_inherited) | bool(attributes))
    if len(rows):
        row, facts = rows[positions[rows].argmin()], run.oracle.facts
        run.state.monitor.doubt(X[[row]], [values[row]], run.log.length, attributes, facts)


def check_last(run: Run) -> None:
    """Make sure, once near the end, that points are not called converged by stale values."""
    monitor, due = run.state.monitor, run.log.counts[Origin.descent] and not run.method.in_lockstep
    if due and not monitor.last_checked and run.allowed >= 1:
        monitor.last_checked = True
        suspect(run, set())


def verify(run: Run) -> None:
    """Compare the result of a method that has just ended with plain calls."""
    if run.done and not run.work.verified and not isinstance(run.method, NoisySearch):
        position = run.log.length
        run.oracle.verify(*_reported(run), run.allowed)
        run.note_retraction()
        # These plain calls stay valid, whatever they have shown of the traces.
        run.state.monitor.since = position
    run.work.verified = run.done


def with_noise_check(run: Run, trials: Trials) -> Trials:
    """Let the last of a batch repeat a design of the front, if no repeat has been made yet."""
    facts, monitor = run.oracle.facts, run.state.monitor
    unknown = run.noisy == "auto" and facts.noise is None and not facts.n_repeats
    if unknown and trials.origin[-1] in (Origin.model, Origin.evolution, Origin.cma):
        suspect(run, set())
        if monitor.wants_repeat:
            return Trials.join([trials.take(np.arange(len(trials) - 1)), monitor.repeat(facts)])
    return trials


def update_estimates(run: Run) -> bool:
    """Go on by estimates if the problem is noisy, bring these up to date, and return if so."""
    if isinstance(run.method, NoisySearch):
        run.method.update()
    elif isinstance(run.method, Search) and _needs_estimates(run):
        # From here on, values that differ are no sign of a change.
        run.oracle.facts.add_noise(np.full(run.settings.n_values, TINY))
        run.state.monitor, pending = Monitor(run.state.monitor.attributes), run.log.pending
        run.log.pending = pending = pending.take(run.queue.out | pending.trials.scattered)
        pending.trials.wants_jacobian[:], run.queue.ready = False, []
        run.work = Work(NoisySearch(run.method, run.log), observed=run.work.observed)
    return isinstance(run.method, NoisySearch)


def avoid_bounds(run: Run, position: int) -> bool:
    """Return whether a failure after this position of the log was due to bounds, and is mended.

    It was if the points evaluate just inside those bounds, and fail on them once more, as
    `table[int(x)]` and `log(0)` do.
    """
    space, failed = run.oracle.space, run.log.trials(position)
    X = failed.X[failed.state == State.failed]
    touched = np.array([space.lower == X, space.upper == X]) & space.free & space.inside
    X, bounds = X[touched.any(axis=(0, 2))], touched.any(axis=1)
    if not len(X) or run.allowed < 2 * max(len(X), run.oracle.caller.fewest_rows):
        return False
    if _raises(run, space.narrowed(bounds).clip(X)) or not _raises(run, X):
        return False
    known = run.state.open_bounds
    run.state.open_bounds = bounds if known is None else bounds | known
    run.rebuild()
    return True


def _raises(run: Run, designs: Array) -> bool:
    try:
        run.oracle.evaluate(designs, jacobians=False)
    except Exception:
        return True
    return False


def _needs_estimates(run: Run) -> bool:
    """Return whether a search still takes the values of a noisy problem for exact."""
    if type(run.method) is not Search or not run.noisy:
        return False
    return run.noisy != "auto" or shows_noise(run.oracle.facts, run.log)


def _reported(run: Run) -> tuple[Array, Array]:
    points = run.report()
    points = points.take(finite_rows(points.values))
    return run.designs(points), points.values
