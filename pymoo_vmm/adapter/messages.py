"""What a run tells the user at its end."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, LIVE, UNBOUNDED, Status
from pymoo_vmm.noise import CONFIDENCE
from pymoo_vmm.search.protocol import Findings
from pymoo_vmm.trials.trials import Origin

_REMEDIES = {
    Status.max_iter: "reached max_iter (raise it, or raise eps)",
    Status.stalled: "found no step that helps (the problem is kinked, noisy or flat there, or its "
    "gradient is wrong: run check_gradients, or use VMM() with spread=True)",
    Status.non_finite: "had NaN or inf in their values or Jacobian (narrow the bounds, or give x0)",
    Status.infeasible: "could not satisfy the constraints (check that G <= 0 and H = 0 can hold "
    "inside the bounds, or give a feasible x0)",
    Status.unbounded: "ran off to infinity (an objective has no minimum: add bounds)",
    Status.interrupted: "were still running when the run ended (raise the budget)",
}
# In a search these points are as much a part of the front as the converged ones.
_IN_A_SEARCH = {
    Status.stalled: "are the best found, but gradients cannot prove them optimal",
    Status.interrupted: "are the best found, and the run ended before they were checked "
    "(raise the budget to have that done)",
}
_IN_DOUBT = (
    "The problem has changed, or gives other values than it did, and the run ended before they "
    "could be renewed. Raise the budget, or evaluate res.X again."
)


@dataclass
class Verdict:
    """The message, whether every point converged, and whether the user must be warned."""

    message: str
    success: bool
    alarming: bool


def verdict(
    points: Points, settings: Settings, findings: Findings | None, spent: Array, in_doubt: bool
) -> Verdict:
    """Judge the reported points. A search has `findings`, and pure descent has none.

    `spent` counts the evaluations of each `Origin`. `in_doubt` says that the values may be stale.
    """
    counts, total = np.bincount(points.status, minlength=len(Status)), len(points)
    remedies = _REMEDIES if findings is None else _REMEDIES | _IN_A_SEARCH
    message = f"{counts[CONVERGED]} of {total} points converged"
    for status, count in zip(Status, counts, strict=True):
        if count and status in remedies:
            message += f"; {count} {remedies[status]}"
    finite, usable = finite_rows(points.values), settings.usable(points.values)
    if finite.any() and not usable.any():
        least = settings.violation(points.values[finite]).min()
        message = f"No feasible point was found (least violation {least:.3g}): {message}"
    success = bool(total and counts[CONVERGED] == total)
    alarming = bool(counts[UNBOUNDED] or not usable.any())
    if findings is not None and findings.noise is not None and finite.any():
        return Verdict(_noise(findings.noise, usable, settings, spent), False, alarming)
    if in_doubt:
        return Verdict(f"{message}. {_IN_DOUBT}", False, True)
    if findings is None:
        failed = total - counts[CONVERGED] - counts[LIVE]
        return Verdict(f"{message}.", success, bool(alarming or 2 * failed > total))
    if len(rows := np.flatnonzero(settings.paired)):
        names = ", ".join(f"G[{row}]" for row in rows)
        message += f". {names} were solved as equalities, which hold to {settings.eq_tolerance:g}"
    if findings.equalities:
        return Verdict(f"{message}. {_equalities(findings.equalities)}", False, True)
    return Verdict(f"{message}." + ("" if alarming else _story(findings, spent)), success, alarming)


def _noise(noise: Array, usable: Array, settings: Settings, counts: Array) -> str:
    sizes = zip("FGH", (settings.n_obj, settings.n_ieq, settings.n_eq), strict=True)
    names = [f"{name}[{i}]" for name, size in sizes for i in range(size)]
    found = [f"{own:.2g} in {name}" for name, own in zip(names, noise, strict=True) if own > 0]
    text = "No point is feasible with confidence, and the nearest is shown with its constraints"
    if usable.any():
        text = f"{usable.sum()} points are estimates with standard errors, and none is converged"
        text += ". Each constraint holds" * settings.constrained
    text += f" at 95% confidence ({CONFIDENCE} standard errors)" * settings.constrained
    return (
        f"{text}. The noise of one evaluation there is {', '.join(found) or '0'} (standard "
        f"deviation). {counts[Origin.replicate]:,} evaluations were replicates."
    )


def _equalities(rows: list[int]) -> str:
    names = ", ".join(f"G[{row}]" for row in rows)
    return (
        f"The constraint in {names} can hold only where it is exactly 0, so most of the front may "
        "be missing. If it is an equality h = 0, set n_eq_constr and return h in out['H']."
    )


def _story(findings: Findings, counts: Array) -> str:
    sources = {
        "descents": counts[Origin.descent] + counts[Origin.probe],
        "points chosen by a model": counts[Origin.model],
        "evolution": counts[Origin.evolution],
        "CMA-ES": counts[Origin.cma],
    }
    spent = [f"{count:,} to {name}" for name, count in sources.items() if count]
    if not spent:
        return ""
    if not sources["descents"]:
        kind = "No gradients were taken"
    elif findings.rough:
        kind = "The problem is rough (steps, kinks, penalties or noise), so gradients help little"
    elif findings.plateaus and findings.tested:
        kind = "The problem is flat in places (a rounded variable, perhaps), so evolution helped"
    elif findings.local_fronts:
        kind = "The problem has local fronts, and this is the best one found"
    elif findings.tested and not findings.unbeaten:
        kind = "The front was still moving, so a larger budget may find a better one"
    elif findings.tested:
        kind = f"Gradients led to this front, and {findings.unbeaten:,} more trials found no better"
    else:
        kind = "No search for other fronts was made"
    return f" {kind}. After the first sample, evaluations went: {', '.join(spent)}."
