"""The surrogate as a source of the search: when it pays, and what it hands to descents."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.metrics import DenseBFGS
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Starts, WarmStart
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.source import View
from pymoo_vmm.surrogate import Surrogate
from pymoo_vmm.surrogate.curvature import inverse_hessians
from pymoo_vmm.trials.trials import Origin, Trials

# Steps and probes are shown to the model in batches of up to so many numbers.
_MOST_WAITING = 200_000
# A model that errs by less than this share of the front's extent needs no help from evolution.
_ACCURATE = 0.01
# Below this error the problem is smooth enough for differences to be worth a small budget.
_SMOOTH = 1e-3


@dataclass
class ModelSource:
    """Proposes the points that a model of the evaluated ones expects most of.

    Attributes:
        surrogate: None until the search has found that it needs a model.
        waiting: The points that the model has not yet seen.
        exhausted: Whether it has found nothing to propose.
    """

    settings: Settings
    surrogate: Surrogate | None = None
    waiting: list[Sample] = field(default_factory=list)
    exhausted: bool = False

    @property
    def available(self) -> bool:
        """Whether it can propose points."""
        return self.surrogate is not None and self.surrogate.available and not self.exhausted

    @property
    def error(self) -> float:
        """The recent error of its predictions, as a share of the front's extent."""
        return np.inf if self.surrogate is None else self.surrogate.error

    @property
    def accurate(self) -> bool:
        """Whether its predictions have held."""
        return self.error < _ACCURATE

    @property
    def smooth(self) -> bool:
        """Whether they have held so well that descents on differences will converge."""
        return self.error < _SMOOTH

    def activate(self, kinds: Array) -> None:
        """Begin to model the problem, unless that has been done."""
        if self.surrogate is None:
            self.surrogate = Surrogate(self.settings, kinds=kinds)
            self._catch_up()

    def design_size(self, evaluations: float) -> int:
        """Return the size of the first sample in a run of so many evaluations; 0 if it has none."""
        return self.surrogate.design_size(evaluations) if self.surrogate and self.available else 0

    def propose(self, count: int, view: View) -> Trials:
        """Return a batch of the model's own size, or of the user's if that is set."""
        assert self.surrogate is not None
        self._catch_up()
        archive, least = view.archive, min(view.goal.n_offsprings or 1, count)
        rows = archive.proper & archive.feasible
        X, F = archive.points.X[rows], archive.points.values[rows, : self.settings.n_obj]
        region = archive.preference if archive.feasible else None
        X = self.surrogate.propose(
            X, F, count, max(view.budget.evaluations, 1), view.rng, least, view.pending, region
        )
        self.exhausted = not len(X)
        return Trials.at(X, Origin.model)

    def observe(self, results: Trials, view: View) -> None:
        """Show the model the results, or keep them for it."""
        if (
            not len(results)
            or not view.goal.surrogate
            or (view.budget.exact and not view.budget.partly_flat)
        ):
            return
        self.waiting.append(Sample(results.X, results.values))
        crowded = sum(part.X.size for part in self.waiting) > _MOST_WAITING
        if crowded or not results.intermediate.all():
            self._catch_up()

    def relearn(self, X: Array, values: Array) -> None:
        """Replace all that the model has seen."""
        if self.surrogate is not None:
            self.surrogate.forget()
            self.surrogate.observe(X, values)

    def _catch_up(self) -> None:
        if self.surrogate is not None and self.waiting:
            seen, self.waiting = Sample.join(self.waiting), []
            self.surrogate.observe(seen.X, seen.values)

    def warmed(self, starts: Starts, archive: Archive) -> Starts:
        """Return starts near the front, with the model's curvature wherever the model holds."""
        settings, model = self.settings, self.surrogate.model if self.surrogate else None
        dense = isinstance(settings.metric, DenseBFGS) and settings.shares_metric
        if model is None or not self.smooth or not dense or settings.loose or not archive.feasible:
            return starts
        assert starts.scalarization is not None and starts.warm is not None
        # The front may have moved on since the last fit, to where the model has seen nothing.
        U, known = model.box.to_unit(starts.X), model.box.to_unit(archive.points.X)
        nearest, m = cdist(U, known).argmin(axis=1), settings.n_obj
        miss = (
            model.values_and_jacobians(known[nearest])[0][:, :m]
            - archive.points.values[nearest, :m]
        )
        holds = (np.abs(miss) < _SMOOTH * archive.scale).all(axis=1)
        if not holds.any():
            return starts
        inverse = inverse_hessians(model, starts.X[holds], starts.scalarization.weights[holds])
        scale = np.einsum("kii->k", inverse) / inverse.shape[1]
        metric = {"H": inverse / scale[:, None, None], "new": np.zeros(len(scale), dtype=bool)}
        warm = copy.deepcopy(starts.warm)
        warm.put(holds, WarmStart(scale, metric))
        return replace(starts, warm=warm)
