"""The ε-constraint problem: one objective of the real variables, and limits as more constraints.

The user's outputs may be traced, JAX or PyTorch arrays. They are only reshaped, indexed and added
here, which all of those can differentiate.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.gradient.automatic import AutomaticDifferentiation, ElementwiseAutomaticDifferentiation

from pymoo_vmm.arrays import Array
from pymoo_vmm.evaluation.passes import overrides
from pymoo_vmm.trials.space import Space

Block: TypeAlias = Array | list[Array] | tuple[Array, ...]
Blocks: TypeAlias = dict[str, Block]

_OUTPUTS = ("F", "G", "H", "dF", "dG", "dH")
# The user's objectives and extra outputs travel with their point, under names of their own.
_OBJECTIVE, _EXTRA = "pymoo_vmm.F{}", "pymoo_vmm.out."


class LimitedProblem(Problem):
    """Minimise `costs` · F under the problem's constraints, and then a · F <= b for each
    row (a, b) of `limits`. Its variables are the real ones of the design `start`.
    """

    def __init__(self, problem: Problem, start: Array, costs: Array, limits: Array) -> None:
        self.report = None if overrides(problem, "evaluate") else problem.callback
        # pymoo's wrappers differentiate by themselves, which cannot be traced.
        while isinstance(problem, AutomaticDifferentiation | ElementwiseAutomaticDifferentiation):
            problem = problem.__object__
        self.problem, self.space, self.start = problem, Space.of(problem), start
        self.costs, self.rows, self.limits = costs, limits[:, :-1], limits[:, -1].tolist()
        self.real = np.flatnonzero(~self.space.discrete)
        self.x0 = self.space.encode([start])[:, self.real]
        self.sizes = {"F": problem.n_obj, "G": problem.n_ieq_constr, "H": problem.n_eq_constr}
        self.batched = overrides(problem, "evaluate", "do", "_evaluate_elementwise")
        super().__init__(
            n_var=len(self.real),
            n_obj=1,
            n_ieq_constr=problem.n_ieq_constr + len(limits),
            n_eq_constr=problem.n_eq_constr,
            xl=self.space.lower[self.real],
            xu=self.space.upper[self.real],
            elementwise=problem.elementwise and not self.batched,
            elementwise_runner=problem.elementwise_runner,
            requires_kwargs=problem.requires_kwargs,
            replace_nan_values_by=problem.replace_nan_values_by,
            callback=self._call_back if self.report else None,
        )

    def whole(self, x: Array) -> Array:
        """Return one design, or a row of them, in the form that the user's problem takes."""
        if (keys := self.space.keys) is None:
            return x
        if x.ndim == 2:
            return np.fromiter((self.whole(row) for row in x), object, len(x))
        return self.start | {keys[j]: x[i] for i, j in enumerate(self.real)}

    def _evaluate(self, x: Array, out: Blocks, *args: object, **kwargs: object) -> None:
        batch = tuple(x.shape[:-1])
        own = self._outputs(self.whole(x), list(out), kwargs)
        out.update({_EXTRA + key: value for key, value in own.items() if key not in _OUTPUTS})
        F = _columns(own["F"], batch)
        out.update({_OBJECTIVE.format(j): column for j, column in enumerate(F)})
        out["F"] = [_combined(self.costs, F)]
        if self.n_ieq_constr:
            G = _columns(own["G"], batch) if self.sizes["G"] else []
            out["G"] = G + [_combined(self.rows[i], F) - b for i, b in enumerate(self.limits)]
        if self.n_eq_constr:
            out["H"] = own["H"]
        out.update(self._jacobians(own, batch))

    def _outputs(self, x: Array, asked: list[str], kwargs: dict[str, object]) -> Blocks:
        """Return what the user's problem sets, before pymoo makes plain arrays of it."""
        problem = self.problem
        if self.elementwise:
            return problem.elementwise_func(problem, (), kwargs)(x)
        if not self.batched:
            out: Blocks = dict.fromkeys(asked)  # type: ignore[assignment]
            problem._evaluate_vectorized(x, out, **kwargs)
            return out
        if overrides(problem, "evaluate"):
            out = problem.evaluate(x, return_values_of=asked, return_as_dictionary=True, **kwargs)
        else:
            out = problem.do(x, asked, **kwargs)
        # pymoo fills what was asked for and not set with inf.
        return {k: v for k, v in out.items() if k not in _OUTPUTS[3:] or not np.all(v == np.inf)}

    def _jacobians(self, own: Mapping[str, Block], batch: tuple[int, ...]) -> Blocks:
        """Return those of dF, dG and dH that follow in full from the user's."""
        rows = {
            name: [row[..., self.real] for row in _rows(raw, batch, size, len(self.space.kinds))]
            for name, size in self.sizes.items()
            if size and (raw := own.get("d" + name)) is not None
        }
        found: Blocks = {"dH": rows["H"]} if "H" in rows else {}
        dG = rows.get("G", [])
        if "F" in rows:
            found["dF"] = [_combined(self.costs, rows["F"])]
            dG = dG + [_combined(row, rows["F"]) for row in self.rows]
        if dG and len(dG) == self.n_ieq_constr:
            found["dG"] = dG
        return found

    def gradient(self, function: Callable[[Array], Block | Blocks]) -> Callable[[Array], Blocks]:
        """Return the counterpart of the user's `gradient` function."""

        def limited(X: Array) -> Blocks:
            raw = function(self.whole(X))
            if isinstance(raw, tuple):
                names = [name for name, size in self.sizes.items() if size or len(raw) == 3]
                raw = {"d" + name: block for name, block in zip(names, raw, strict=False)}
            found = self._jacobians(raw if isinstance(raw, Mapping) else {"dF": raw}, X.shape[:1])
            if not found:
                raise NoJacobianError
            return found

        return limited

    def _restored(self, out: Mapping[str, Array]) -> dict[str, Array]:
        """Return the outputs of one point or of many as the user's problem gave them."""
        own = dict(out)
        columns = [own.pop(_OBJECTIVE.format(j), np.nan) for j in range(self.sizes["F"])]
        own["F"] = np.stack(columns, axis=-1).astype(float)
        if "G" in own:
            own["G"] = own["G"][..., : self.sizes["G"]]
        return own | {key[len(_EXTRA) :]: own.pop(key) for key in out if key.startswith(_EXTRA)}

    def _call_back(self, X: Array, out: Mapping[str, Array]) -> None:
        if self.report:
            self.report(self.whole(X), self._restored(out))

    def design(self, end: Individual) -> Individual:
        """Return the end of a descent as a point of the user's problem, with its weights."""
        fields = end.data | {"X": self.whole(end.X), "G": end.G, "H": end.H}
        added = np.s_[self.sizes["G"] : self.n_ieq_constr]
        multipliers = np.asarray(fields["multipliers"], dtype=float)
        with np.errstate(all="ignore"):
            # The multiplier of a limit is a weight on its objectives.
            weights = self.costs + multipliers[added] @ self.rows
            total = np.abs(weights).sum()
            for name, value in ("weights", weights), ("multipliers", np.delete(multipliers, added)):
                fields[name] = fields[f"vmm_{name}"] = value / total
        design = Individual()
        design.set_by_dict(**self._restored(fields))
        design.evaluated.update("FGH")
        return design


class NoJacobianError(Exception):
    """The user's gradient function gives only dG, which lacks the rows of the limits."""


class OriginalRepair(Repair):
    """Applies repairs in turn, and shows them the user's problem in place of the limited one."""

    def __init__(self, repairs: list[Repair], problem: Problem, limited: LimitedProblem) -> None:
        super().__init__()
        self.repairs, self.problem, self.limited = repairs, problem, limited

    def _do(self, problem: Problem, X: Array, **kwargs: object) -> Array:
        space, pop = self.limited.space, Population.new(X=self.limited.whole(X))
        for repair in self.repairs:
            pop = repair.do(self.problem, pop, **kwargs)
        X = space.encode(pop.get("X"))
        # A repair that moves a held variable leaves this problem, so the start stands in.
        held = (space.encode([self.limited.start]) == X)[:, space.discrete].all(axis=1)
        return np.where(held[:, None], X[:, self.limited.real], self.limited.x0)


def _combined(factors: Array, terms: list[Array]) -> Array:
    first, *others = (float(factors[j]) * terms[j] for j in np.flatnonzero(factors))
    return sum(others, first)


def _columns(raw: Block, batch: tuple[int, ...]) -> list[Array]:
    """Split F or G into its columns, which are numbers if there is no batch."""
    if isinstance(raw, list) or (isinstance(raw, tuple) and not batch):
        return [column for piece in raw for column in _columns(piece, batch)]
    block = (raw if hasattr(raw, "reshape") else np.asarray(raw)).reshape((*batch, -1))
    return [block[:, j] if batch else block[j] for j in range(block.shape[-1])]


def _rows(raw: Block, batch: tuple[int, ...], size: int, n_var: int) -> list[Array]:
    """Split a Jacobian into the gradients of its `size` functions."""
    block: Array = np.asarray(raw) if isinstance(raw, list | tuple) else raw
    if batch and isinstance(raw, list) and block.shape == (size, *batch, n_var):
        return list(block)  # as pymoo reads a list
    block = block.reshape((*batch, size, n_var))
    return [block[:, j] if batch else block[j] for j in range(size)]
