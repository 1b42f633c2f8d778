"""The operators, methods and protocols that let traced values pass for NumPy's."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymoo_vmm.derivatives.blame import blame
from pymoo_vmm.derivatives.tracing import algebra
from pymoo_vmm.derivatives.tracing.dispatch import attempt, call_function, call_ufunc
from pymoo_vmm.derivatives.tracing.functions import cast
from pymoo_vmm.derivatives.tracing.rebinding import rebind
from pymoo_vmm.derivatives.tracing.values import (
    Traced,
    entrywise,
    node_of,
    note_tie,
    plain,
    read,
    wrap,
    write,
)

_FACTS = {"shape", "ndim", "size", "dtype", "itemsize", "nbytes", "flags", "strides"}
# Methods that take the same arguments as the NumPy function of their name.
_METHODS = """
    sum mean prod max min std var cumsum cumprod dot clip round ravel squeeze swapaxes repeat take
    diagonal trace all any argmax argmin argsort argpartition nonzero searchsorted conj
"""


class _Common(Traced):
    __slots__ = ()

    # Code that asks isinstance(x, np.ndarray) must take the same branch as in a plain call.
    __class__ = property(lambda self: type(self._value))
    T = property(np.transpose)
    mT = property(np.matrix_transpose)
    real = property(np.real)
    imag = property(np.imag)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method == "__call__" and not kwargs and ufunc.signature is None:
            return _operate(self, ufunc, ufunc, inputs)
        return call_ufunc(ufunc, method, inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call_function(function, args, kwargs, rebind)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            if hasattr(self._value, name):
                return getattr(self._escape(f".{name} has no derivative"), name)
            if isinstance(getattr(np, name, None), np.ufunc) and isinstance(self, TracedScalar):
                # This is how NumPy applies a ufunc to an array of objects.
                return lambda *others: getattr(np, name)(self, *others)
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")

    def _escape(self, cause: str) -> Any:
        if node_of(self) is not None:
            self._tape.lose(cause)
        return self._value

    def __float__(self) -> float:
        return float(self._escape("a traced value was turned into a Python float"))

    def __int__(self) -> int:
        return int(self._value)

    def __bool__(self) -> bool:
        note_tie(self)
        return bool(self._value)

    def __complex__(self) -> complex:
        return complex(float(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._escape("a traced value was pickled").__reduce_ex__(protocol)

    def __copy__(self) -> Any:
        return np.copy(self)

    def __deepcopy__(self, memo: Any) -> Any:
        return np.copy(self)

    def __matmul__(self, other: Any) -> Any:
        return attempt(algebra.matmul, operator.matmul, (self, other), {})

    def __rmatmul__(self, other: Any) -> Any:
        return attempt(algebra.matmul, operator.matmul, (other, self), {})

    def __divmod__(self, other: Any) -> Any:
        return np.floor_divide(self, other), np.remainder(self, other)

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        return attempt(cast, lambda a, *r, **k: a.astype(*r, **k), (self, *args), kwargs)

    def copy(self, order: Any = "C") -> Any:
        return np.copy(self, order)

    def reshape(self, *shape: Any, **kwargs: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **kwargs)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self, order: Any = "C") -> Any:
        return np.ravel(self, order).copy()

    def item(self, *index: Any) -> Any:
        self._value.item(*index)
        return self[index] if len(index) > 1 else np.ravel(self)[index or 0]  # type: ignore[index]


class TracedScalar(_Common):
    """A traced number. It has no length and no items, so NumPy stores it as one object."""

    __slots__ = ()

    def __hash__(self) -> int:
        # A cache would answer with a value that is not on the tape.
        return hash(self._escape("a traced value was used as a key"))

    def __round__(self, digits: int | None = None) -> Any:
        rounded = round(self._value, digits)
        return wrap(self._tape, rounded, node_of(self)) if (digits or 0) > 0 else rounded

    def __floor__(self) -> int:
        return math.floor(self._value)

    def __ceil__(self) -> int:
        return math.ceil(self._value)

    def tolist(self) -> Any:
        return self


class TracedArray(_Common):
    """A traced array."""

    __slots__ = ()

    # SciPy's sparse matrices then leave `matrix @ x` to __rmatmul__.
    __array_priority__ = 100.0

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return (read(self, i) for i in range(len(self._value)))

    def __getitem__(self, index: Any) -> Any:
        return read(self, index)

    def __setitem__(self, index: Any, item: Any) -> None:
        write(self, index, item)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        kind = None if dtype is None else np.dtype(dtype).kind
        if kind in (None, "O") and self._tape.lenient and node_of(self) is not None:
            entries = np.fromiter(np.ravel(self), dtype=object, count=self._value.size)
            return entries.reshape(self._value.shape)
        if kind not in ("b", "i", "u"):
            self._escape("a traced array was turned into a plain one")
        return np.array(self._value, dtype=dtype, copy=copy)

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self._value.ndim else self[()]

    def fill(self, item: Any) -> None:
        self[...] = item

    def sort(self, axis: int = -1, kind: Any = None) -> None:
        self[...] = np.sort(self, axis, kind)

    def view(self, *args: Any, **kwargs: Any) -> Any:
        if args in ((), (np.ndarray,)) and not kwargs:
            return self[...]
        return self._escape(".view has no derivative").view(*args, **kwargs)


def _operate(traced: Traced, ufunc: np.ufunc, compute: Any, inputs: Any) -> Any:
    """The short way for arithmetic, which is most of any trace."""
    if traced._tape.live:
        try:
            return entrywise(traced._tape, ufunc, inputs, compute)
        except Exception:
            pass
    return attempt(lambda tape, *args: entrywise(tape, ufunc, args, compute), compute, inputs, {})


def _add_arithmetic(name: str, ufunc: np.ufunc) -> None:
    compute = getattr(operator, name)

    def in_place(self: Any, other: Any) -> Any:
        write(self, ..., _operate(self, ufunc, compute, (self, other)))
        return self

    setattr(_Common, f"__{name}__", lambda *args: _operate(args[0], ufunc, compute, args))
    if ufunc.nin == 2:
        setattr(_Common, f"__r{name}__", lambda a, b: _operate(a, ufunc, compute, (b, a)))
        setattr(TracedArray, f"__i{name}__", in_place)


def _add_comparison(name: str) -> None:
    def method(self: Any, other: Any) -> Any:
        result = getattr(self._value, f"__{name}__")(plain(other))
        if result is not NotImplemented:
            note_tie(self, other if isinstance(other, Traced) else plain(other))
        return result

    setattr(_Common, f"__{name}__", method)


def _add_text(name: str) -> None:
    def method(self: Any, *args: Any) -> Any:
        if node_of(self) and not self._tape.printed:
            self._tape.printed = blame("a traced value was turned into text")
        return getattr(self._value, f"__{name}__")(*args)

    setattr(_Common, f"__{name}__", method)


def _add_method(name: str) -> None:
    function = getattr(np, name)
    setattr(_Common, name, lambda *args, **kwargs: function(*args, **kwargs))


for _name, _ufunc in {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
}.items():
    _add_arithmetic(_name, _ufunc)
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    _add_comparison(_name)
for _name in ("repr", "str", "format"):
    _add_text(_name)
for _name in _FACTS:
    setattr(_Common, _name, property(operator.attrgetter(f"_value.{_name}")))
for _name in _METHODS.split():
    _add_method(_name)
Traced.kinds[:] = [TracedScalar, TracedArray]
