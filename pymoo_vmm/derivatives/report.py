"""check_gradients: a readable account of a problem's derivatives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.choice import Chooser
from pymoo_vmm.derivatives.plan import Gradient, unwarned, validate
from pymoo_vmm.derivatives.survey import Survey
from pymoo_vmm.evaluation.caller import Caller
from pymoo_vmm.trials.space import Space


@dataclass(frozen=True, repr=False)
class GradientReport:
    """The outcome of `check_gradients`. Print it; it is true unless a gradient is wrong.

    `errors` has the largest relative error of each objective and constraint, in the order F, G, H,
    and NaN for those that come from finite differences.
    """

    ok: bool
    source: str
    errors: Array
    n_eval: int
    _text: str

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self._text


def check_gradients(
    problem: Any, gradient: Gradient = "auto", *, x: ArrayLike | None = None, n_points: int = 5
) -> GradientReport:
    """Report where a problem's derivatives would come from, and whether they are right.

    Args:
        problem: A pymoo problem. Its discrete variables are held.
        gradient: As for `VMM`: "auto", the name of a source, or a function `X -> dF`.
        x: A point or rows of points to check near. By default they are spread over the box.
        n_points: How many points to check, at three evaluations each.
    """
    validate(gradient)
    if n_points < 1:
        raise ValueError(f"n_points must be at least 1, not {n_points}.")
    box = Space.of(problem, inside=True)
    if box.discrete.all():
        raise ValueError("The problem has only discrete variables, so it has no gradients.")
    caller = Caller(problem, box)
    if not caller.evaluable:
        raise ValueError("The problem has no _evaluate, so there is nothing to check against.")
    survey = Survey(_starts(box, x, n_points), box, caller.values, n_points)
    chooser = Chooser(caller, survey, gradient, check=True)
    with np.errstate(all="ignore"), unwarned():
        plan = chooser.choose()
        layout, facts, verdict = caller.layout, caller.facts, chooser.verdict
        errors = np.full(layout.n_rows, np.nan)
        lines, notes = [], []
        for block, rows in layout.rows.items():
            for row in range(rows.start, rows.stop):
                finding = "nothing to compare"
                if verdict is not None and block not in plan.differenced:
                    errors[row] = np.fmax.reduce(verdict.error[:, row])
                    word = "ok" if verdict.agrees[:, row].any() else "undecided"
                    if verdict.wrong[:, row].any():
                        word = "WRONG"
                        notes.append(chooser.complaint(row))
                    elif verdict.missing[row]:
                        word = "WRONG"
                        notes.append(f"The gradient of {layout.label(row)} is NaN or infinite.")
                    finding = f"{word:<9}  relative error {errors[row]:.0e}"
                source = plan.source(block, facts.uses_torch)
                lines.append(f"  {layout.label(row):<17} {source:<9} {finding}")
    ok = not notes
    if plan.differenced and chooser.failure is not None:
        notes.append(f"The problem could not be traced: {chooser.failure}")
    if facts.noise is not None and facts.noise.any():
        notes.append(f"The values are noisy, by up to {facts.noise.max():.1g}.")
    if facts.alone:
        notes.append("The values of a point depend on the other rows of X.")
    name = problem.name() if callable(problem.name) else type(problem).__name__
    title = f"Gradients of {name} at {n_points} points ({facts.n_eval} evaluations)"
    text = "\n".join([title, *lines, *notes])
    return GradientReport(ok, plan.source("F", facts.uses_torch), errors, facts.n_eval, text)


def _starts(box: Space, x: ArrayLike | None, count: int) -> Array:
    n_var = len(box.lower)
    if x is None:
        corner = np.where(np.isfinite(box.upper), box.upper - box.scale, -0.5)
        corner = np.where(np.isfinite(box.lower), box.lower, corner)
        return corner + np.random.default_rng(1).random((count, n_var)) * box.length
    X = box.encode(x)
    if X.shape[1:] != (n_var,) or not X.size or not np.isfinite(X).all():
        raise ValueError(f"x must hold finite points of {n_var} variables; its shape is {X.shape}.")
    return X
