"""What the baselines share: they are `VMM(spread=False)` with steps of their own."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from pymoo_vmm.adapter import validation
from pymoo_vmm.adapter.options import Options
from pymoo_vmm.adapter.rounds import PYMOO_OPTIONS
from pymoo_vmm.algorithm import VMM
from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.descent.engine import Descent, Engine
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Starts
from pymoo_vmm.search.protocol import Method

_SHARED = (
    *("pop_size", "sampling", "x0", "sigma", "gamma", "eps", "max_iter"),
    *("gradient", "check_gradients", "executor", "workers", "timeout", "on_error"),
)


class Baseline(VMM):
    """Independent starts, with those options of `VMM` that every method has."""

    # The values at which the other options of VMM stay.
    _FIXED: ClassVar[dict[str, Any]] = {
        "spread": False,
        "n_starts": None,
        "ref_dirs": None,
        "dual": "exact",
    }
    _OWN: ClassVar[tuple[str, ...]] = ()
    _DESCENT: ClassVar[Callable[..., Engine[Any]]] = Descent

    def __init__(self, pop_size: int = 100, **options: Any) -> None:
        known = (*_SHARED, *self._OWN, *PYMOO_OPTIONS)
        validation.reject_unknown(type(self).__name__, options, known)
        super().__init__(pop_size, **self._FIXED, **options)

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Refuse: the paper gives a setting for `VMM` and `QNM` alone."""
        name = cls.__name__
        raise TypeError(f"The paper gives a setting for VMM and QNM alone. Use {name}().")

    def _read_options(self) -> Options:
        # `minimize` writes its keywords into the attributes, past the constructor.
        for name, value in self._FIXED.items():
            given = getattr(self, name)
            if type(given) is not type(value) or given != value:
                raise TypeError(f"{type(self).__name__} has no option {name!r}.")
        return super()._read_options()

    def _descent(self, X: Array) -> Engine[Any]:
        return type(self)._DESCENT(self._settings, self._starts(X) if len(X) else None)

    def _starts(self, X: Array) -> Starts:
        """Return the starts that the descent begins with."""
        return Starts.at(X)


class MatrixBaseline(Baseline):
    """A method without constraints that keeps one dense matrix for each objective."""

    _FIXED = Baseline._FIXED | {"metric": "identity", "line_search": "armijo"}
    # How many arrays as large as all the matrices exist at once.
    _COPIES = 6

    def _equip(self) -> tuple[Settings, Oracle]:
        problem: Any = self.problem
        if problem.has_constraints():
            raise ValueError(
                f"{type(self).__name__} handles bounds but no other constraints, and this problem "
                "has some. Use VMM() or WeightedSum(), which handle them."
            )
        return super()._equip()

    def _new_method(self, X: Array | None) -> Method:
        n, m = len(self._settings.lower), self._settings.n_obj
        needed, limit = 8.0 * self._COPIES * self.pop_size * m * n**2, validation.memory_limit()
        if needed > limit and X is None:
            raise validation.TooLargeError(
                f"{type(self).__name__} keeps {m} matrices of {n} × {n} for each of "
                f"{self.pop_size} starts. That needs about {needed / 1e9:,.1f} GB of memory, and "
                f"the limit here is {limit / 1e9:,.1f} GB. Use fewer starts, or VMM()."
            )
        return super()._new_method(X)
