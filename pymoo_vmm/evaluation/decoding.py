"""A problem whose variables are not an array of floats, as one whose variables are."""

import numpy as np
from pymoo.core.problem import ElementwiseEvaluationFunction, Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.evaluation.passes import overrides
from pymoo_vmm.evaluation.wrappers import StandIn, filled
from pymoo_vmm.trials.space import Kind, Space


class Decoded(StandIn):
    """Gives the inner problem its designs in pymoo's types. Real variables stay traceable."""

    def __init__(self, inner: Problem, space: Space) -> None:
        super().__init__(inner)
        self.inner, self.keys, self.kinds = inner, space.keys, space.kinds.tolist()
        self.options = [space.options.get(j) for j in range(len(self.kinds))]
        # A discrete variable has no derivative, on its bounds or elsewhere.
        self.xl, self.xu = np.where(space.discrete, 0.0, [space.lower, space.upper])
        self.whole = overrides(inner, "evaluate", "do", "_evaluate_elementwise") or (
            inner.elementwise and inner.elementwise_func is not ElementwiseEvaluationFunction
        )
        self.elementwise = inner.elementwise and not self.whole
        self.elementwise_runner = inner.elementwise_runner

    def _evaluate(self, x: Array, out: dict[str, object], *args: object, **kwargs: object) -> None:
        if self.elementwise:
            self.inner._evaluate(self._design(x), out, *args, **kwargs)
            return
        X = self._design(x) if self.keys is None else np.array([self._design(row) for row in x])
        if self.whole:
            asked = {"return_values_of": list(out), "return_as_dictionary": True}
            out.update(filled(self.inner.evaluate(X, *args, **asked, **kwargs)))
        else:
            self.inner._evaluate_vectorized(X, out, *args, **kwargs)

    def _design(self, x: Array) -> Array | dict[str, object]:
        if self.keys is None:
            return x.astype(bool if self.kinds[0] == Kind.BINARY else int)
        return {key: self._value(x[j], j) for j, key in enumerate(self.keys)}

    def _value(self, number: float, j: int) -> object:
        if self.kinds[j] == Kind.REAL:
            return number
        whole, options = int(number), self.options[j]
        if options is not None:
            return options[whole]
        return np.bool_(whole) if self.kinds[j] == Kind.BINARY else np.int64(whole)
