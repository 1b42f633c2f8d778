"""Explain values that did not repeat: noise, rounding between batch sizes, or coupled rows."""

from collections.abc import Callable

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.plan import warn
from pymoo_vmm.derivatives.survey import Survey
from pymoo_vmm.evaluation.caller import Caller
from pymoo_vmm.evaluation.facts import Facts, distance, typical_size
from pymoo_vmm.evaluation.passes import VALUES

# No rounding changes a value by a larger share: half precision has about this much.
MOST_ROUNDING = 1e-3
# A change by a smaller share is within the rounding of a few float32 operations.
_SURELY_ROUNDING = 1e-6
# Other rows have no part in a change if replacing them moves the value this many times less.
_CLEARLY = 1000


def study_repeat(
    facts: Facts,
    survey: Survey,
    single: Array,
    evaluate: Callable[[Array], Array],
    elementwise: bool,
    traced: bool = False,
) -> bool:
    """Compare the plain values of the survey's lone point with those that it has in the survey.

    Return whether the rows are coupled. The problem is then evaluated one point a call.
    `evaluate` makes one plain call, and the survey's values may come from a `traced` one.
    """
    points, lone, batch = survey.points, survey.lone, survey.known
    size = typical_size(batch)
    facts.studied = len(points) > 1 or elementwise
    facts.add_noise(np.zeros(len(size)))
    if facts.agree(single, batch[lone], size).all():
        return False
    again = evaluate(points[lone])
    if not np.array_equal(single, again, equal_nan=True):
        facts.add_noise(distance(single, again)[0])
        facts.add_noise(2 * survey.noise())
        return False
    if elementwise or len(points) == 1:
        return False
    if traced:
        batch = evaluate(points)
    if facts.agree(single, batch[lone], size).all():
        return False
    if (share := relative_change(single, batch[lone], size)) < MOST_ROUNDING:
        # Rounding depends on the shape of the batch, and coupling on what the other rows hold.
        copies = evaluate(points[lone.repeat(len(points))])
        if relative_change(copies[lone], batch[lone], size) <= share / _CLEARLY:
            facts.jitter = max(facts.jitter, share)
            return False
    evaluate(points[:2])  # a transposed output shows once it is not square
    facts.alone = True
    if facts.batched:
        facts.n_retractions += 1
    warn(
        "The values of a point depend on the other rows of X, so the problem is evaluated one "
        "point a call. Look for a sum, mean or norm without axis=1, or a transposed F."
    )
    return True


def study_known(caller: Caller, x: Array, seen: Array, size: Array) -> None:
    """Measure the noise from two sets of values, `seen`, that differ at one point."""
    if relative_change(seen[:1], seen[1:], size) > _SURELY_ROUNDING and caller.spare >= 1:
        again = caller.values(x)
        if not any(np.array_equal(again[0], row, equal_nan=True) for row in seen):
            caller.facts.add_noise(distance(seen, again).max(axis=0))


def is_excused(
    caller: Caller, x: Array, traced: Array, plain: Array, size: Array, mode: str
) -> bool:
    """Tell whether the problem itself, not its trace, made the values at one point differ."""
    facts = caller.facts
    if caller.spare < 2 * caller.fewest_rows:
        return facts.is_noisy or (caller.skips and bool(np.isnan(plain).all()))
    again = caller.run_repaired(x, VALUES).values
    if not np.array_equal(plain, again, equal_nan=True):
        facts.add_noise(distance(plain, again)[0])
        return True
    share = relative_change(plain, traced, size)
    if caller.problem.elementwise or share >= MOST_ROUNDING:
        return False
    if facts.agree(plain, caller.run_repaired(x, mode).values, size).all():
        facts.jitter = max(facts.jitter, share)
        return True
    return False


def relative_change(a: Array, b: Array, size: Array) -> float:
    """Return the largest difference as a share of the row's size; inf if only one is finite."""
    if (np.isfinite(a) != np.isfinite(b)).any():
        return np.inf
    change = distance(a, b)
    with np.errstate(all="ignore"):
        return float(np.max(change / np.fmax(size, np.abs(a)), initial=0.0, where=change > 0))
