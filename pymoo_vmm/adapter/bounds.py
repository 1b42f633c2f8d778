"""Keeps a run off the bounds on which its problem raises, as `table[int(x)]` or `log(0)` do."""

import numpy as np

from pymoo_vmm.adapter.run import Run
from pymoo_vmm.arrays import Array
from pymoo_vmm.trials.space import Space
from pymoo_vmm.trials.trials import State

# Such a bound is approached up to this share of the range: far below what a descent resolves.
_MARGIN = 1e-9


def narrowed(space: Space, open_bounds: Array | None) -> Space:
    """Return the space with the marked bounds (2, n) moved just inside."""
    if open_bounds is not None:
        with np.errstate(invalid="ignore"):
            least = 4 * np.spacing(np.abs([space.lower, space.upper]))
        margin = np.where(open_bounds, np.fmax(_MARGIN * space.length, least), 0.0)
        space.lower, space.upper = space.lower + margin[0], space.upper - margin[1]
    return space


def avoid_bounds(run: Run, position: int) -> bool:
    """Return whether a failure after this position of the log was due to bounds, and is mended.

    It was if the points evaluate just inside those bounds, and fail on them once more.
    """
    space, failed = run.oracle.space, run.log.since(position)[0]
    X = failed.X[failed.state == State.failed]
    touched = np.array([space.lower == X, space.upper == X]) & space.free & space.inside
    X, bounds = X[touched.any(axis=(0, 2))], touched.any(axis=1)
    if not len(X) or run.allowed < 2 * max(len(X), run.oracle.caller.fewest_rows):
        return False
    inner = narrowed(Space(space.lower, space.upper, space.kinds), bounds)
    if _raises(run, inner.clip(X)) or not _raises(run, X):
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
