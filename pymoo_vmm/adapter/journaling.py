"""Joins a run to its journal: takes in the rows that it lacks, and writes those that it makes."""

import warnings
import zlib
from functools import partial

import numpy as np

from pymoo_vmm.adapter.changes import differ, fingerprint
from pymoo_vmm.adapter.run import Run, Work
from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.derivatives.differences import Sites
from pymoo_vmm.derivatives.oracle import LEAST_CHECK
from pymoo_vmm.derivatives.plan import Plan
from pymoo_vmm.derivatives.survey import REACH
from pymoo_vmm.front.selection import non_dominated
from pymoo_vmm.journal.layout import Schema
from pymoo_vmm.journal.writer import Writer
from pymoo_vmm.trials.log import design_keys
from pymoo_vmm.trials.trials import ERROR, Extras, Origin, State, Trials

# The fingerprint of told values, which need not be those of the problem's `_evaluate`.
_TOLD = "p00000000"
# The column that says which start of pure descent a row belongs to.
_START = "vmm_start"


class Journaling(Writer):
    """The journal of one run. It does nothing until it is attached."""

    fingerprint = ""
    _resumed: Trials | None = None

    def attach(self, run: Run, journal: object, on_error: str) -> None:
        """Open the journal, and count and adopt those of its rows that are not in the log."""
        layout = Schema(journal, run.owner.problem, run.oracle.space)
        trials, extras, fingerprints = self.open(layout).read()
        if not self.fingerprint:
            run.listeners.append(partial(self.record, run))
            run.on_discard = partial(self.retract, run)
        self._take_fingerprint(run)
        run.oracle.caller.one_by_one = True
        if on_error == "raise":
            # These ended a run, and the user may have mended their cause since.
            raised = [isinstance(error, str) for error in extras[ERROR]]
            trials.state[np.logical_and(raised, trials.state == State.failed)] = State.discarded
        new, starts = ~_is_logged(trials, run), extras.pop(_START, None)
        if not new.any():
            return
        run.log.numbered(trials.id)
        self._check(run, trials, fingerprints)
        if run.method.in_lockstep and starts is not None and not run.state.started:
            X = _last_iterates(run, trials, starts)
            run.work = Work(run.owner._new_method(run.oracle.space.clip(X)))
        trials = self._resumed = trials.take(new)
        run.adopt(trials, {key: column[new] for key, column in extras.items()})
        run.count(count := int(np.count_nonzero(trials.state != State.pending)))
        if count and not run.method.in_lockstep:
            run.state.n_generations += max(count // run.size, not run.state.n_generations)

    def record(self, run: Run, trials: Trials, extras: Extras) -> None:
        """Write finished evaluations."""
        if run.method.in_lockstep:
            extras = extras | {_START: np.where(trials.origin == Origin.descent, trials.tag, -1)}
        self.write(trials, extras, _TOLD if run.state.told else self.fingerprint)

    def retract(self, run: Run) -> None:
        """Discard in the file what the log has discarded."""
        logged = run.log.trials()
        self.discard(logged.id[logged.state == State.discarded])
        self._take_fingerprint(run)

    def choose_gradients(self, run: Run, gradient: object) -> None:
        """Choose at a new point, since the choice evaluates its point a second time."""
        oracle, caller, resumed, self._resumed = run.oracle, run.oracle.caller, self._resumed, None
        if resumed is None or oracle.state.plan is not None or not oracle.space.free.any():
            return
        known = resumed.take(finite_rows(resumed.values) & oracle.space.contains(resumed.X))
        if not len(known):
            return
        run.state.started = True
        # The checks draw their points from these, which must differ from the last run's.
        X = oracle.space.nudge(known.X[non_dominated(known.values)], REACH / run.log.length)
        oracle.state.sites = Sites(X)
        if gradient == "finite" or run.allowed <= (1 + LEAST_CHECK) * caller.fewest_rows:
            oracle.state.plan = None if callable(gradient) else Plan(rest=[*caller.layout.rows])
            return
        new = caller.repaired(oracle.space.neighbour(X[:1]))
        if np.isfinite(values := caller.values(new)).all():
            unknown = np.full((len(X), values.shape[1]), np.nan)
            oracle.choose(np.vstack([X, new]), np.vstack([unknown, values]), run.allowed)

    def _take_fingerprint(self, run: Run) -> None:
        # Other globals, such as counters and paths, differ between two runs of one script.
        sums = fingerprint(problem := run.oracle.caller.problem, float | np.ndarray).values()
        text = repr((type(problem).__name__, [*sums], self.layout.signs.tolist()))
        self.fingerprint = f"p{zlib.crc32(text.encode()):08x}"

    def _check(self, run: Run, trials: Trials, fingerprints: Array) -> None:
        """If another definition of the problem wrote the last row, see whether its values hold."""
        caller, facts = run.oracle.caller, run.oracle.facts
        own = ~np.isin(fingerprints, ("", _TOLD))
        usable = own & (trials.state == State.finished) & run.oracle.space.contains(trials.X)
        if not (usable.any() and caller.evaluable) or fingerprints[own][-1] == self.fingerprint:
            return
        # A point of the first sample is generic; on a front, different problems often agree.
        row = np.argmax(usable * (1 + (trials.origin == Origin.sample)))
        X, old = trials.X[[row]], trials.values[row]
        # Without the lock, the check is not written before its verdict.
        caller.is_truth, lock, self.lock = False, self.lock, None
        try:
            differs = differ(old, new := caller.values(X)[0], facts)
            if differs and not differ(new, caller.values(X)[0], facts, 0.0):
                raise ValueError(
                    f"{self.layout.path} seems to be the journal of another problem: at {X[0]} "
                    f"it has {old}, and the problem gives {new}. Use another file."
                )
        finally:
            held, self.unwritten, self.lock = self.unwritten, [], lock
            caller.is_truth, lock = not run.state.told, None  # a traceback would keep it
        for batch in held:
            self.write(*batch)
        if differs:
            message = "was written for another definition of this noisy problem, and is trusted."
            warnings.warn(f"{self.layout.path} {message}", stacklevel=2)


def _is_logged(trials: Trials, run: Run) -> Array:
    """Return which rows a run has already. A spreadsheet may have rounded them to 15 digits."""
    log, known = run.log, run.log.trials()
    order = np.argsort(known.id)
    logged = (trials.id < 0) & (log.find(design_keys(trials.X)) >= 0)
    if len(known):
        rows = order[np.searchsorted(known.id, trials.id, sorter=order) % len(known)]
        same = np.isclose(known.X[rows], trials.X, rtol=1e-9, atol=0).all(axis=1)
        logged |= (known.id[rows] == trials.id) & same
        logged |= (log.first > 0) & (trials.id >= 0) & (trials.id < known.id.min())
    asked = np.isin(design_keys(trials.X), log.pending.key)
    return np.asarray(logged | (asked & (trials.state == State.pending)))


def _last_iterates(run: Run, trials: Trials, starts: Array) -> Array:
    """Return the latest point of each start of pure descent that none of its others beats."""
    X, m = run.method.report().X.copy(), run.settings.n_obj
    usable = finite_rows(trials.values) & (trials.state == State.finished) & (starts < len(X))
    for start in np.unique(starts[usable & (starts >= 0)]):
        own = trials.take(usable & (starts == start))
        scores = np.column_stack([own.values[:, :m], run.settings.violation(own.values)])
        X[int(start)] = own.X[non_dominated(scores)][-1]
    return X
