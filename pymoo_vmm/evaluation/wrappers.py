"""Problems inside pymoo's wrappers, rebuilt so that their values and derivatives agree.

The wrappers change F and G but pass on the inner dF, fill a missing dG with inf, and do not pickle.
Those of `pymoo.constraints` are replaced by problems with the same values, which can be traced,
and which apply the chain rule to the inner problem's own derivatives.
"""

import copy
from typing import Any

import numpy as np
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.constraints.from_bounds import ConstraintsFromBounds
from pymoo.core.individual import Individual
from pymoo.core.meta import Meta
from pymoo.core.problem import ElementwiseEvaluationFunction, Problem
from pymoo.gradient.automatic import AutomaticDifferentiation, ElementwiseAutomaticDifferentiation
from pymoo.gradient.grad_complex import ComplexNumberGradient

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.values import plain
from pymoo_vmm.evaluation.passes import overrides
from pymoo_vmm.outputs import Layout
from pymoo_vmm.trials.space import Space

# These switch a global backend, or call the problem uncounted, and can be silently wrong.
_GRADIENTS = (AutomaticDifferentiation, ElementwiseAutomaticDifferentiation, ComplexNumberGradient)
_SLOPES = ("dF", "dG", "dH")
_SHARED = ("n_var", "n_obj", "n_ieq_constr", "n_eq_constr", "xl", "xu", "requires_kwargs")


def unwrap(problem: Any) -> Any:
    """Return a problem with the same values. Raises ValueError for a wrapper that cannot work."""
    if not isinstance(problem, Meta) or not hasattr(problem, "__object__"):
        return problem
    # A wrapper's class is made for it, and also derives from those of all that it wraps.
    kind: Any = type(problem).__bases__[0]
    inner = problem.__object__
    if issubclass(kind, _GRADIENTS):
        return unwrap(inner)
    if kind.do is ConstraintsFromBounds.do:
        return _Bounded(problem, unwrap(inner))
    if kind.do is ConstraintsAsPenalty.do:
        return _Penalised(problem, unwrap(inner))
    if kind.do is ConstraintsAsObjective.do:
        return _ViolationFirst(problem, unwrap(inner))
    if getattr(kind, "do", Problem.do) is Problem.do or overrides(problem, "evaluate"):
        return problem
    return _Foreign(problem, unwrap(inner), kind.do.__module__.startswith("pymoo."))


class StandIn(Problem):
    """A problem of the same sizes as another."""

    def __init__(self, wrapper: Any) -> None:
        super().__init__(replace_nan_values_by=wrapper.replace_nan_values_by)
        for name in _SHARED:
            setattr(self, name, getattr(wrapper, name))


class _Rebuilt(StandIn):
    """Evaluates the inner problem in its own style, and changes its outputs."""

    def __init__(self, wrapper: Any, inner: Any) -> None:
        super().__init__(wrapper)
        self.inner, self.layout = inner, Layout(inner)
        self.widths = {"F": inner.n_obj, "G": inner.n_ieq_constr, "H": inner.n_eq_constr}
        self.whole = overrides(inner, "do", "_evaluate_elementwise") or (
            inner.elementwise and inner.elementwise_func is not ElementwiseEvaluationFunction
        )
        self.elementwise = inner.elementwise and not self.whole
        self.elementwise_runner = inner.elementwise_runner

    def _evaluate(self, x: Any, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if self.whole:
            asked = ["F", "G", "H", *(_SLOPES if "dF" in out else ())]
            out.update(filled(self.inner.do(x, asked, *args, **kwargs)))
        elif self.elementwise:
            self.inner._evaluate(x, out, *args, **kwargs)
        else:
            out.update(dict.fromkeys(_SLOPES if "dF" in out else ()))
            self.inner._evaluate_vectorized(x, out, *args, **kwargs)
        batch = x.shape[:-1]
        if type(x) is np.ndarray:
            self.layout.read(out, batch, derivatives=False)  # names the cause of a wrong shape
        for name, width in self.widths.items():
            block, jacobian = out.get(name), out.get("d" + name)
            if not width:
                out[name], out["d" + name] = np.zeros((*batch, 0)), np.zeros((*x.shape, 0)).mT
                continue
            block = np.column_stack(block) if batch and type(block) is list else np.array(block)
            out[name] = np.reshape(block, (*batch, width))
            if jacobian is not None:
                jacobian = self.layout.derivatives(name, plain(jacobian), batch)
                out["d" + name] = jacobian.reshape(*batch, width, self.n_var)
        self.change(x, out)

    def change(self, x: Any, out: dict[str, Any]) -> None:
        """Turn the inner problem's F, G, H and their derivatives into the wrapper's."""
        raise NotImplementedError


class _Bounded(_Rebuilt):
    def __init__(self, wrapper: Any, inner: Any) -> None:
        if not np.isfinite((space := Space.of(wrapper)).upper - space.lower).all():
            raise ValueError(
                "ConstraintsFromBounds needs finite xl and xu, and pymoo cannot evaluate it with "
                "remove_bonds=True. Pass the problem itself: bounds need not be constraints."
            )
        super().__init__(wrapper, inner)

    def change(self, x: Any, out: dict[str, Any]) -> None:
        out["G"] = np.concatenate([out["G"], self.xl - x, x - self.xu], axis=-1)
        # Without the objectives' Jacobian a trace is needed anyway, and it gives this too.
        if out.get("dG") is not None and (self.widths["G"] or out.get("dF") is not None):
            units = np.vstack([-np.eye(self.n_var), np.eye(self.n_var)])
            units = np.broadcast_to(units, (*x.shape[:-1], *units.shape))
            out["dG"] = np.concatenate([out["dG"], units], axis=-2)
        else:
            out["dG"] = None


class _Unconstrained(_Rebuilt):
    """Replaces the constraints by their violation, as pymoo's `calc_cv` sums it."""

    def __init__(self, wrapper: Any, inner: Any, config: Any) -> None:
        super().__init__(wrapper, inner)
        config = Individual.default_config() if config is None else config
        self.ieq, self.eq = _Score(**config["cv_ieq"]), _Score(**config["cv_eq"])

    def violation(self, out: dict[str, Any]) -> tuple[Any, Array | None]:
        """Take out the constraints. Return the violation, and its Jacobian if all is known."""
        G, H, dG, dH = (out.pop(name, None) for name in ("G", "H", "dG", "dH"))
        out["__F__"], out["__G__"], out["__H__"] = out["F"], G, H
        total = np.zeros(G.shape[:-1]) + self.ieq(G) + self.eq(np.abs(H))
        total = np.reshape(total, (*G.shape[:-1], 1))
        known = out.get("dF") is not None and dG is not None and dH is not None
        if not (known and self.ieq.is_linear and self.eq.is_linear):
            return total, None
        G, H = plain(G), plain(H)
        weights = np.concatenate(
            [self.ieq.jacobian(G), self.eq.jacobian(np.abs(H)) * np.sign(H)], -1
        )
        return total, weights[..., None, :] @ np.concatenate([dG, dH], axis=-2)


class _Score:
    """One kind of constraint's part in the violation, with pymoo's names and defaults."""

    def __init__(
        self, eps: Any = 0.0, scale: Any = None, pow: Any = None, func: Any = np.mean
    ) -> None:
        self.eps, self.scale, self.pow, self.func = eps, scale, pow, func
        self.is_linear = func in (np.sum, np.mean)

    def __call__(self, rows: Any) -> Any:
        if not rows.shape[-1]:
            return 0.0
        excess = self._excess(rows) if self.pow is None else self._excess(rows) ** self.pow
        if self.is_linear:
            return self.func(excess, axis=-1)
        return self.func(excess) if rows.ndim == 1 else np.array([self.func(e) for e in excess])

    def jacobian(self, rows: Array) -> Array:
        """Return the derivatives of a linear score in each constraint."""
        excess, power = self._excess(rows), 1 if self.pow is None else self.pow
        jacobian = power * np.where(excess > 0, excess, 1.0) ** (power - 1) * (excess > 0)
        jacobian = jacobian if self.scale is None else jacobian / self.scale
        return jacobian if self.func is np.sum else jacobian / max(rows.shape[-1], 1)

    def _excess(self, rows: Any) -> Any:
        excess = np.maximum(0.0, rows - self.eps)
        return excess if self.scale is None else excess / self.scale


class _Penalised(_Unconstrained):
    def __init__(self, wrapper: Any, inner: Any) -> None:
        if inner.n_obj != 1:
            raise ValueError(
                f"pymoo's ConstraintsAsPenalty works for one objective only, not {inner.n_obj}. "
                "Pass the problem itself: constraints need no penalty."
            )
        super().__init__(wrapper, inner, None)
        self.penalty = wrapper.penalty

    def change(self, x: Any, out: dict[str, Any]) -> None:
        violation, jacobian = self.violation(out)
        out["F"] = out["F"] + self.penalty * violation
        out["dF"] = None if jacobian is None else out["dF"] + self.penalty * jacobian


class _ViolationFirst(_Unconstrained):
    def __init__(self, wrapper: Any, inner: Any) -> None:
        super().__init__(wrapper, inner, wrapper.config)
        self.append = wrapper.append

    def change(self, x: Any, out: dict[str, Any]) -> None:
        violation, jacobian = self.violation(out)
        if self.append:
            violation = np.concatenate([violation, out["F"]], axis=-1)
            jacobian = None if jacobian is None else np.concatenate([jacobian, out["dF"]], axis=-2)
        out["F"], out["dF"] = violation, jacobian


class _Foreign(StandIn):
    """Any other wrapper, without the derivatives that it only passed on."""

    def __init__(self, wrapper: Any, inner: Any, is_pymoos: bool) -> None:
        super().__init__(wrapper)
        self.wrapper, self.is_pymoos = copy.copy(wrapper), is_pymoos
        self.wrapper.__object__ = _Marking(inner)

    def _evaluate(self, x: Any, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        for name, block in filled(self.wrapper.do(x, list(out), *args, **kwargs)).items():
            passed_on = name in _SLOPES and (self.is_pymoos or hasattr(block, "is_passed_on"))
            out[name] = None if passed_on else block


class _Marked(np.ndarray):
    """Derivatives of an inner problem. What is computed from them lacks the mark."""

    is_passed_on: bool


class _Marking:
    """The inner problem as a wrapper sees it."""

    def __init__(self, inner: Any) -> None:
        self.problem = inner

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "problem":
            raise AttributeError(name)
        return getattr(self.problem, name)

    def do(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Evaluate, and mark the derivatives."""
        out = self.problem.do(*args, **kwargs)
        for name in out.keys() & _SLOPES:
            out[name] = np.asarray(plain(out[name])).view(_Marked)
            out[name].is_passed_on = True
        return out


def filled(out: dict[str, Any]) -> dict[str, Any]:
    """Leave out the derivatives in which pymoo has put inf for what nobody set."""
    unset = [name for name in _SLOPES if name in out and np.all(plain(out[name]) == np.inf)]
    return out | dict.fromkeys(unset)
