"""Compare a Jacobian with directional differences, at a cost that does not grow with n."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.outputs import DOUBLE
from pymoo_vmm.derivatives.survey import REACH, Survey

_STEPS = (REACH, 3e-4, 1e-5, 3e-7)
_TOLERANCE = 1e-5
# Variables, or groups of them, tried at once in the search for the worst.
_GROUPS = 64


@dataclass
class Verdict:
    """For each point and row: the relative error, whether it is proven, and at which step."""

    error: Array
    wrong: Array
    agrees: Array
    step: Array


def verify(survey: Survey, jacobian: Array, precision: float, noise: Array) -> Verdict:
    """Judge the Jacobian at the survey's points.

    One step settles most cases. A slope that misses is wrong only if differences at several steps
    agree with each other and not with it, which kinks, jumps and rounding do not bring about.
    """
    terms = jacobian * survey.directions[:, None]
    claim, size = terms.sum(axis=2), np.linalg.norm(terms, axis=2)
    # The rounding of x itself counts too: it dominates in a narrow box far from 0.
    rounding = 4 * (precision * np.abs(survey.values) + noise)
    rounding += 4 * DOUBLE * np.nan_to_num(np.abs(jacobian * survey.points[:, None]).sum(axis=2))
    allowed = max(_TOLERANCE, 10 * precision) * size

    # The shortest step at which rounding stays below the tolerance in every row that has a slope.
    needed = np.max(rounding / allowed, initial=0.0, where=(allowed > 0) & np.isfinite(rounding))
    step = min((h for h in _STEPS[:-1] if h >= needed), default=REACH)
    slope, gap = survey.differences(step)
    miss = np.abs(claim - slope)
    known = np.isfinite(slope) & np.isfinite(survey.values)
    agrees = known & (miss <= allowed + rounding / step + np.minimum(gap, 100 * allowed))
    error = np.where(miss == 0, 0.0, miss / np.maximum(size, np.abs(slope)))
    verdict = Verdict(error, np.zeros_like(known), agrees, np.full(claim.shape, step))

    finite = np.isfinite(claim)
    verdict.wrong = known & ~finite & ~finite.any(axis=0)
    doubtful = known & finite & ~agrees
    for point in np.flatnonzero(doubtful.any(axis=1)):
        slopes = np.concatenate([survey.differences(h, [point])[0] for h in _STEPS])
        for row in np.flatnonzero(doubtful[point]):
            at = point, row
            proof = _disproof(claim[at], slopes[:, row], rounding[at], allowed[at])
            if proof is not None:
                verdict.wrong[at], verdict.step[at] = True, proof
        if verdict.wrong[point].any():
            break
    return verdict


def _disproof(claim: float, slopes: Array, rounding: float, allowed: float) -> float | None:
    """Return a step at which the differences prove the claim wrong, or None."""
    steps = np.array(_STEPS)
    if (np.abs(slopes - claim) <= allowed).any():
        return None
    # Rounded values do not change over a short step; that says nothing about the slope.
    usable = np.isfinite(slopes) & ((slopes != 0) | (not slopes.any()))
    slopes, steps = slopes[usable], steps[usable]
    for i in range(len(slopes) - 1):
        miss = abs(slopes[i] - claim) - allowed - rounding / steps[i]
        drift = np.abs(slopes[i + 1 :] - slopes[i]) - rounding / steps[i + 1 :]
        if miss > 0 and drift[0] < 0.1 * miss and (drift < 0.5 * miss).all():
            return float(steps[i])
    return None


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
