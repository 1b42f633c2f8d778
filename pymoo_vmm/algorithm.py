"""`VMM`: its options."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

from numpy.typing import ArrayLike
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.infill import InfillCriterion
from pymoo.core.operator import Operator
from pymoo.core.population import Population
from pymoo.core.sampling import Sampling

from pymoo_vmm.adapter.options import Options
from pymoo_vmm.adapter.rounds import RoundAlgorithm
from pymoo_vmm.adapter.termination import limits_of
from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.engine import Descent, Engine
from pymoo_vmm.descent.metrics import Metric
from pymoo_vmm.descent.state import Starts
from pymoo_vmm.front.preference import DEFAULT_WIDTH, Preference
from pymoo_vmm.front.rays import along_rays
from pymoo_vmm.front.subset import by_rays
from pymoo_vmm.journal.layout import Journal
from pymoo_vmm.search.independent import Independent
from pymoo_vmm.search.population import Ranked
from pymoo_vmm.search.protocol import Method


class VMM(RoundAlgorithm):
    """Finds a whole Pareto front by the variable metric method of Chen, Li and Yang.

    A few descents find the front, and more fill it evenly. Evolution and CMA-ES look for a better
    one, and take over where gradients mislead. On a black box, a model chooses the first points.
    Each point of `res.pop` has `status`, `theta`, `weights`, `multipliers`, `n_steps` and
    `n_trials`. The algorithm has `n_jac`, `gradient_source` and `stage`.

    Args:
        pop_size: Points wanted. `ref_dirs`, or `x0` with `spread=False`, sets it to its length.
        sampling: A pymoo `Sampling` for the first points, in place of a Latin hypercube; or points.
        x0: First points of your own: one point, an array, nested lists or a `Population`. A
            search does not evaluate those again that come with their values.
        spread: Whether to search for the whole front. Without it, each start descends on its own.
        evolve: Whether the search may use evolution.
        surrogate: Whether it may use a model where Jacobians would take differences.
        n_starts: Descents before the front is filled; by default 16, or fewer if they are costly.
        ref_dirs: Directions in normalised objective space; point i is aimed along direction i.
        ref_points: Wishes in the units of F, one a row. All points go to the front around them.
        ref_width: How far from the best compromise, as a share of the front's ranges (0.05).
        crossover: A pymoo `Crossover`, as for `NSGA2`.
        mutation: A pymoo `Mutation`, as for `NSGA2`.
        mating: A pymoo mating, such as `MixedVariableMating`, in place of the last two.
        n_offsprings: The evaluations of a generation; by default `pop_size`.
        eliminate_duplicates: Whether offspring must be new, or a pymoo `DuplicateElimination`.
        repair: A pymoo `Repair`. Every point passes through it before it is evaluated.
        metric: "auto", "bfgs", "lbfgs", "diagonal", "identity", or an object with the methods
            `initial`, `apply` and `update`.
        line_search: "aggregated" (the paper's), or "armijo", in which no objective rises.
        sigma: The share of the predicted decrease that a step must achieve.
        gamma: A refused step shrinks to at most this share.
        dual: "exact" or "frank-wolfe".
        gradient: "auto", "analytic", "autograd", "jax", "torch", "finite", or a function `X -> dF`.
        check_gradients: Whether to verify the gradients with a few differences first.
        eps: A descent converges at |θ| < eps, once criticality is confirmed.
        max_iter: A descent ends after this many accepted steps.
        executor: A `concurrent.futures.Executor` or Dask `Client` that evaluates the problem.
        workers: The number of processes that the run starts instead, to evaluate the problem.
        timeout: The seconds after which an evaluation is killed, or on an executor abandoned.
        on_error: "raise", or "skip" to record an evaluation that raises or times out as failed.
        asynchronous: Whether each free worker gets a new point at once. Seeds then do not repeat.
        journal: A CSV file, or a `Journal`, that gets each evaluation as it finishes. Its rows
            are taken up by the next run, and count toward `n_eval`.
        noisy: Whether a design's values vary, so that they must be estimated; "auto" finds out.
        **kwargs: The options of every pymoo algorithm, such as `seed` or `callback`.
    """

    # Checkpoints name the class by this path, which will not move.
    __module__ = "pymoo_vmm"

    def __init__(
        self,
        pop_size: int = 100,
        *,
        sampling: Sampling | None = None,
        x0: ArrayLike | Population | Mapping[str, object] | None = None,
        spread: bool = True,
        evolve: bool = True,
        surrogate: bool = True,
        n_starts: int | None = None,
        ref_dirs: ArrayLike | None = None,
        crossover: Operator | None = None,
        mutation: Operator | None = None,
        mating: InfillCriterion | None = None,
        n_offsprings: int | None = None,
        eliminate_duplicates: bool | DuplicateElimination = True,
        repair: Operator | None = None,
        metric: str | Metric = "auto",
        line_search: str = "aggregated",
        sigma: float = 0.1,
        gamma: float = 0.5,
        dual: str = "exact",
        gradient: str | Callable[[Array], object] = "auto",
        check_gradients: bool = True,
        eps: float = 1e-8,
        max_iter: int = 500,
        executor: object = None,
        journal: Journal | str | os.PathLike[str] | None = None,
        workers: int | None = None,
        timeout: float | None = None,
        on_error: str = "raise",
        asynchronous: bool = False,
        noisy: bool | str = "auto",
        ref_points: ArrayLike | None = None,
        ref_width: float | None = None,
        **kwargs: object,
    ) -> None:
        given = locals()
        super().__init__(**kwargs)
        self.__dict__.update({name: given[name] for name in OPTIONS})
        self.as_printed = False
        self._read_options()

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Return the paper's Algorithm 4 exactly as printed, from 200 uniform starts in the box.

        Bounds are not enforced, nothing is scaled or confirmed, and constraints are refused.
        """
        preset: dict[str, Any] = {"pop_size": 200, "spread": False, "dual": "frank-wolfe"}
        algorithm = cls(**(preset | overrides))
        algorithm.as_printed = True
        algorithm._read_options()
        return algorithm

    def _read_options(self) -> Options:
        self._check_execution()
        options = Options.of(self)
        self.pop_size, self.ref_dirs = options.pop_size, options.ref_dirs
        self.sampling, self.x0 = options.sampling, options.x0
        return options

    def _new_method(self, X: Array | None) -> Method:
        options = self._options
        beginning = self._beginning()
        if not options.spread:
            X = beginning.points(options.pop_size) if X is None else X
            return Independent(self._descent(X))
        goal = beginning.goal(Ranked(self._settings))
        if options.ref_dirs is not None:
            goal.placing = partial(along_rays, options.ref_dirs)
            goal.scores = by_rays(options.ref_dirs)
        if options.ref_points is not None:
            goal.preference = Preference(options.ref_points, options.ref_width or DEFAULT_WIDTH)
        limits, size = limits_of(self.termination), options.n_offsprings or options.pop_size
        evaluations = min(limits.n_eval - self.evaluator.n_eval, limits.n_gen * size)
        return beginning.search(goal, X, evaluations)

    def _descent(self, X: Array) -> Engine[Any]:
        """Return independent descents from the points."""
        return Descent(self._settings, Starts.at(X))


# The options of `VMM` that pymoo's other algorithms lack.
OPTIONS = tuple(inspect.signature(VMM).parameters)[:-1]
