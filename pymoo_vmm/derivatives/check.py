"""Compare a Jacobian with directional differences, at a cost that does not grow with n."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.survey import REACH, ROUNDINGS, Survey
from pymoo_vmm.outputs import DOUBLE

# Shares of the range, about 30 times apart: one of them lies between curvature and rounding.
_STEPS = (REACH, 3e-4, 1e-5, 3e-7, 1e-8, 3e-10)
# The share of a gradient's size by which it may miss, and at least this many units of precision.
_TOLERANCE, _LEAST_UNITS = 1e-5, 10
# A bend between the two sides excuses a miss of at most this many tolerances.
_MOST_BEND = 100
# A miss is proven if it is this many times the scatter of the differences.
_PROOF = 10
# A slope of this share of the value would show in a row that is rounded to a few digits.
_VISIBLE = 0.01
# Squares of smaller numbers vanish.
_UNDERFLOW = 1e-150
# Variables, or groups of them, tried at once in the search for the worst.
_GROUPS = 64


@dataclass
class Agreement:
    """For each point and row: the relative error, whether it is proven, and at which step.

    `missing` marks the rows that have a slope by differences, but a finite claim at no point.
    """

    error: Array
    wrong: Array
    agrees: Array
    step: Array
    missing: Array


def verify(survey: Survey, jacobian: Array, precision: float, noise: Array) -> Agreement:
    """Judge the Jacobian at the survey's points.

    One step settles most cases. A slope that misses is wrong only if differences at several steps
    agree with each other and not with it, which kinks, jumps and rounding do not bring about.
    """
    terms = jacobian * survey.directions[:, None]
    claim, size = terms.sum(axis=2), np.linalg.norm(terms, axis=2)
    # The rounding of x itself counts too: it dominates in a narrow box far from 0.
    rounding = ROUNDINGS * (precision * np.abs(survey.known) + noise) + _UNDERFLOW
    rounding += (
        ROUNDINGS * DOUBLE * np.nan_to_num(np.abs(jacobian * survey.points[:, None]).sum(axis=2))
    )
    allowed = max(_TOLERANCE, _LEAST_UNITS * precision) * size

    # The shortest step at which rounding stays below the tolerance in every row that has a slope.
    needed = np.max(rounding / allowed, initial=0.0, where=(allowed > 0) & np.isfinite(rounding))
    step = min((h for h in _STEPS[:3] if h >= needed), default=REACH)
    slope, gap = survey.differences(step)
    miss = np.abs(claim - slope)
    known = np.isfinite(slope) & np.isfinite(survey.known)
    agrees = known & (miss <= allowed + rounding / step + np.minimum(gap, _MOST_BEND * allowed))
    error = np.where(miss == 0, 0.0, miss / np.maximum(size, np.abs(slope)))
    finite = np.isfinite(claim)
    missing = known.any(axis=0) & ~finite.any(axis=0)
    verdict = Agreement(error, np.zeros_like(known), agrees, np.full(claim.shape, step), missing)

    # Curvature and kinks explain most misses, and these shrink with the step.
    shorter = _STEPS[_STEPS.index(step) + 1]
    if len(again := np.flatnonzero((known & finite & ~agrees).any(axis=1))):
        closer = survey.differences(shorter, again)[0]
        limit = np.minimum(allowed + rounding / shorter, miss / 2)[again]
        agrees[again] |= (np.abs(claim[again] - closer) <= limit) & (closer != 0)

    doubtful = known & finite & ~agrees
    for point in np.flatnonzero(doubtful.any(axis=1)).tolist():
        slopes = np.concatenate([survey.differences(h, [point])[0] for h in _STEPS])
        for row in np.flatnonzero(doubtful[point]):
            at = point, row
            proof = _disproof(claim[at], slopes[:, row], rounding[at], allowed[at])
            if not slopes[:, row].any():
                # Either the row is constant, or it is rounded too coarsely to show its slope.
                column = survey.known[:, row]
                is_plain = abs(claim[at]) > _VISIBLE * abs(column[point]) + rounding[at] / REACH
                proof = REACH if is_plain and not np.ptp(column) else None
            if proof is not None:
                verdict.wrong[at], verdict.step[at] = True, proof
        if verdict.wrong[point].any():
            break
    return verdict


def _disproof(claim: float, slopes: Array, rounding: float, allowed: float) -> float | None:
    """Return a step at which the differences prove the claim wrong, or None."""
    usable = np.isfinite(slopes)
    slopes, steps = slopes[usable], np.array(_STEPS)[usable]
    # Rounded values do not change over a short step; that says nothing about the slope.
    nearest = np.abs(slopes - claim).min(initial=np.inf, where=slopes != 0)
    for i in range(len(slopes) - 2):
        miss = abs(slopes[i] - claim) - allowed - rounding / steps[i]
        drift = np.abs(slopes[i + 1 :] - slopes[i])
        # The drift at shorter steps shows the rounding, which must be small at the next one too.
        scatter = (drift * steps[i + 1 :]).max() / steps[i + 1]
        if slopes[i] and _PROOF * scatter < miss < 2 * nearest:
            return float(steps[i])
    return None


def misses_trend(survey: Survey, jacobian: Array, precision: float) -> Array:
    """Mark the rows that climb by small steps, of which the Jacobian knows nothing."""
    terms = jacobian * survey.directions[:, None]
    rounding = ROUNDINGS * precision * np.abs(survey.known) / REACH
    return survey.staircase(terms.sum(axis=2), rounding)[0]


def worst_variable(
    survey: Survey, gradient: Array, point: int, row: int, step: float
) -> tuple[int, float]:
    """Find the variable with the largest error in one gradient, and its slope by differences."""
    x, direction = survey.points[point], survey.directions[point]
    suspects = np.flatnonzero(direction)
    while True:
        groups = np.array_split(suspects, min(_GROUPS, len(suspects)))
        moves = np.zeros((len(groups), len(x)))
        for move, group in zip(moves, groups, strict=True):
            move[group] = direction[group]
        sides = survey.evaluate(np.concatenate([x + step * moves, x - step * moves]))[:, row]
        slopes = (sides[: len(groups)] - sides[len(groups) :]) / (2 * step)
        claims = np.array([gradient[group] @ direction[group] for group in groups])
        misses = np.where(np.isfinite(claims), np.nan_to_num(np.abs(slopes - claims)), np.inf)
        worst = int(misses.argmax())
        suspects = groups[worst]
        if len(suspects) == 1:
            return int(suspects[0]), float(slopes[worst] / direction[suspects[0]])
