"""The options of `VMM` as one validated object, and what they make of a problem."""

import warnings
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from pymoo.core.crossover import Crossover
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.individual import Individual
from pymoo.core.infill import InfillCriterion
from pymoo.core.mutation import Mutation
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.sampling import Sampling

from pymoo_vmm.adapter import operators, telling, validation
from pymoo_vmm.adapter.repairing import Repairing
from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.derivatives.plan import Gradient
from pymoo_vmm.derivatives.plan import validate as validate_gradient
from pymoo_vmm.descent.metrics import Metric, build_metric
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.trials.space import Kind, Space

# What each of pymoo's parts must have, and an example of it.
_PARTS = {
    "crossover": ("n_parents", "SBX()"),
    "mutation": ("do", "PM()"),
    "mating": ("_do", "MixedVariableMating()"),
    "repair": ("do", "NoRepair()"),
}


@dataclass(frozen=True)
class Options:
    """See `VMM` for each. `x0` is an array, or a `Population` whose values may be used."""

    pop_size: int
    sampling: Sampling | None
    x0: Array | Population | None
    spread: bool
    evolve: bool
    surrogate: bool
    n_starts: int | None
    ref_dirs: Array | None
    crossover: Crossover | None
    mutation: Mutation | None
    mating: InfillCriterion | None
    n_offsprings: int | None
    eliminate_duplicates: bool | DuplicateElimination
    repair: Repair | None
    metric: str | Metric
    line_search: str
    sigma: float
    gamma: float
    dual: str
    gradient: Gradient
    check_gradients: bool
    eps: float
    max_iter: int
    journal: object
    noisy: bool | str
    ref_points: Array | None
    ref_width: float | None
    as_printed: bool

    @classmethod
    def of(cls, algorithm: object, **changes: object) -> Self:
        """Read an algorithm's attributes, which `minimize` may have overwritten, and check them."""
        own = {part.name: getattr(algorithm, part.name) for part in fields(cls)}
        own.update(changes)
        given = cls(**own)
        given._check_values()
        given._check_combinations()
        return given._with_arrays()

    def _check_values(self) -> None:
        validation.require_count("pop_size", self.pop_size)
        validation.require_count("max_iter", self.max_iter, least=0)
        for name in ("n_starts", "n_offsprings"):
            if getattr(self, name) is not None:
                validation.require_count(name, getattr(self, name))
        for name, high in (("sigma", 1), ("gamma", 1), ("eps", np.inf)):
            validation.require_between(name, getattr(self, name), 0, high)
        if self.ref_width is not None:
            validation.require_between("ref_width", self.ref_width, 0, np.inf)
        for name in ("spread", "evolve", "surrogate", "check_gradients"):
            validation.require_choice(name, getattr(self, name), (True, False))
        validation.require_choice("noisy", self.noisy, ("auto", True, False))
        validation.require_choice("line_search", self.line_search, ("aggregated", "armijo"))
        validation.require_choice("dual", self.dual, ("exact", "frank-wolfe"))
        if isinstance(self.metric, type) or not isinstance(self.metric, Metric):
            metrics = ("auto", "bfgs", "lbfgs", "diagonal", "identity")
            other = " or an object with the methods initial, apply and update"
            validation.require_choice("metric", self.metric, metrics, other)
        validate_gradient(self.gradient)
        for name, (need, example) in _PARTS.items():
            validation.require_part(name, getattr(self, name), need, example)
        if not isinstance(self.eliminate_duplicates, bool | np.bool_):
            name, example = "eliminate_duplicates", "DefaultDuplicateElimination(), or a bool"
            validation.require_part(name, self.eliminate_duplicates, "do", example)

    def _check_combinations(self) -> None:
        if self.as_printed and self.spread:
            raise ValueError("The paper's algorithm does not spread. Use VMM() for a whole front.")
        if self.as_printed and not operators.is_no_repair(self.repair):
            raise ValueError("The paper's algorithm has no repair. Use VMM(repair=...).")
        if self.noisy not in ("auto", False) and not self.spread:
            raise ValueError("Descents cannot average noise out, so noisy=True needs spread=True.")
        if self.ref_dirs is not None and not self.spread:
            raise ValueError("ref_dirs places the points, so it needs spread=True.")
        if self.ref_points is not None and (self.ref_dirs is not None or not self.spread):
            raise ValueError("ref_points places the points, so drop ref_dirs and spread=False.")
        if self.ref_width is not None and self.ref_points is None:
            raise ValueError("ref_width is the width of the region around ref_points: give these.")
        for name in () if self.spread and self.evolve else ("crossover", "mutation", "mating"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name} is for evolution: it needs spread=True and evolve=True.")

    def _with_arrays(self) -> Self:
        """Return the options with points and directions in their stored form."""
        sampling, x0, ref_dirs, pop_size = self.sampling, self.x0, self.ref_dirs, self.pop_size
        if sampling is not None and not isinstance(sampling, Sampling):
            if x0 is not None or not isinstance(sampling, np.ndarray):
                raise ValueError("sampling must be a pymoo Sampling, such as LHS(); or give x0.")
            # pymoo's algorithms take ready points under this name.
            x0, sampling = sampling, None
        if x0 is not None:
            X = telling.read_designs(x0, "x0")
            if self.n_starts is not None and self.n_starts < len(X) and not self.spread:
                raise ValueError(f"x0 has {len(X)} rows, more than n_starts; drop n_starts.")
            x0 = telling.with_data(X, x0) if self.spread else X
        if ref_dirs is not None:
            ref_dirs = validation.read_directions(ref_dirs)
            pop_size = len(ref_dirs)
        if not self.spread:
            pop_size = self.n_starts or (pop_size if x0 is None else len(x0))
        read = replace(self, sampling=sampling, x0=x0, ref_dirs=ref_dirs, pop_size=pop_size)
        if self.ref_points is None:
            return read
        return replace(read, ref_points=validation.read_rows(self.ref_points, "ref_points"))

    @property
    def operators(self) -> tuple[Crossover | None, Mutation | None, InfillCriterion | None]:
        """The user's operators of evolution."""
        return self.crossover, self.mutation, self.mating

    def kind(self, problem: Problem) -> Kind | None:
        """Return the kind of all variables, if the sampling or the operators give it away."""
        repairs = [self.repair, *(getattr(part, "repair", None) for part in self.operators)]
        # Pure descent takes a repair that rounds for a part of the problem.
        return operators.kind_of(problem, self.sampling, repairs if self.spread else [])

    def space(self, problem: Problem, kind: Kind | None) -> Space:
        """Return the variables of a problem."""
        space = Space.of(problem, kind, inside=not self.as_printed)
        if space.discrete.any() and not self.spread:
            raise ValueError(
                f"The problem has {Kind(space.kinds.max()).name.lower()} variables, and a descent "
                "moves only continuous ones. Use VMM() with spread=True, which searches both."
            )
        return space

    def settings(self, problem: Problem, space: Space) -> Settings:
        """Return the settings of the descents, once the options are known to fit the problem."""
        lower, upper = space.lower, space.upper
        validation.require_count("The problem's n_obj", problem.n_obj)
        for name in ("ref_dirs", "ref_points"):
            if getattr(self, name) is not None:
                validation.read_rows(getattr(self, name), name, problem.n_obj)
        if self.as_printed:
            if problem.has_constraints():
                raise ValueError(
                    "VMM.paper() is an unconstrained method, and this problem has constraints. "
                    "Use VMM(), which handles them."
                )
            lower, upper = np.full_like(lower, -np.inf), np.full_like(upper, np.inf)
        ieq_tolerance, eq_tolerance = _tolerances(problem)
        sizes = problem.n_constr, problem.n_obj if self.spread else 0
        return Settings(
            lower,
            upper,
            problem.n_obj,
            problem.n_ieq_constr,
            problem.n_eq_constr,
            build_metric(self.metric, len(lower), self.max_iter, self.as_printed, *sizes),
            line_search=self.line_search,
            dual=self.dual,
            sigma=self.sigma,
            gamma=self.gamma,
            eps=self.eps,
            max_iter=self.max_iter,
            as_printed=self.as_printed,
            ieq_tolerance=ieq_tolerance,
            eq_tolerance=eq_tolerance,
        )

    def oracle(self, problem: Problem, space: Space) -> Oracle:
        """Return the source of the problem's values and Jacobians."""
        plain = operators.is_no_repair(self.repair)
        repair = None if plain else Repairing(problem, self.repair, space)
        return Oracle(problem, self.gradient, self.check_gradients, space, repair)

    def warn_of_hidden_constraints(self, owner: str) -> None:
        """Warn once if an operator may keep to a set that descents know nothing of."""
        hiding = filter(operators.hides_constraint, self.operators)
        if names := [type(operator).__name__ for operator in hiding]:
            warnings.warn(
                f"{owner}: descents do not pass through {' and '.join(names)}. If an operator "
                "keeps points valid, state that as a constraint, or as repair=, which holds in "
                "every point.",
                stacklevel=6,
            )


def _tolerances(problem: Problem) -> tuple[float, float]:
    """Return how far G and |H| may exceed 0 by the user's configuration of pymoo."""
    config = Individual.default_config()
    # A tolerance on the sum of all violations is shared out, so that what we accept pymoo does too.
    share = (config["cv_eps"] or 0.0) / max(problem.n_ieq_constr + problem.n_eq_constr, 1)
    return (config["cv_ieq"]["eps"] or 0.0) + share, (config["cv_eq"]["eps"] or 0.0) + share
