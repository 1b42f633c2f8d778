"""The operators, methods and protocols that let traced values pass for NumPy's."""

import copy
import math
import operator
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymoo_vmm.autodiff import algebra, tables
from pymoo_vmm.autodiff.bytecode import is_formatting
from pymoo_vmm.autodiff.dispatch import as_text, attempt, call_function, call_ufunc
from pymoo_vmm.autodiff.functions import cast
from pymoo_vmm.autodiff.values import (
    Traced,
    entrywise,
    expose,
    lift,
    node_of,
    note_tie,
    observe,
    plain,
    read,
    tidied,
    wrap,
    write,
)

_FACTS = {"shape", "ndim", "size", "dtype", "itemsize", "nbytes", "flags", "strides"}
# Methods that take the same arguments as the NumPy function of their name.
_METHODS = """
    sum mean prod max min std var cumsum cumprod dot round ravel squeeze swapaxes repeat take
    diagonal trace all any argmax argmin argsort argpartition nonzero searchsorted
"""


class _Common(Traced):
    __slots__ = ()

    # Code that asks isinstance(x, np.ndarray) must take the same branch as in a plain call.
    __class__ = property(lambda self: type(self._value))
    # pandas then leaves `series * x` to __rmul__.
    __pandas_priority__ = 5000
    T = property(np.transpose)
    mT = property(np.matrix_transpose)
    real = property(np.real)
    imag = property(np.imag)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method == "__call__" and not kwargs and ufunc.signature is None:
            return _operate(self, ufunc, ufunc, inputs)
        return call_ufunc(ufunc, method, inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call_function(function, args, kwargs)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # This lets PyTorch take a traced operand. While a trace runs, its mode comes first.
        return func(*plain(args), **plain(kwargs or {}))

    def __getattr__(self, name: str) -> Any:
        if name == "__array_struct__" and isinstance(self, TracedScalar):
            self._boxed()  # NumPy asks for this first, when it makes an array of an unknown object
        if not name.startswith("_"):
            if hasattr(self._value, name):
                return getattr(self._escape(f".{name} has no derivative"), name)
            if isinstance(getattr(np, name, None), np.ufunc) and isinstance(self, TracedScalar):
                # This is how NumPy applies a ufunc to an array of objects.
                self._boxed()
                return lambda *others: getattr(np, name)(self, *others)
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")

    def _escape(self, cause: str) -> Any:
        if node_of(self) is not None:
            self._tape.lose(cause)
        return expose(self)

    def _boxed(self) -> None:
        """Arrays of objects differ from those of floats in NaN, division and linear algebra."""
        if node_of(self) is not None:
            self._tape.notes.suspect("its values change when traced values are put into an array")
            self._tape.reads = self._tape.steps = None

    def __float__(self) -> float:
        if is_formatting(sys._getframe(1)):
            return as_text(float, self)
        return float(self._escape("a traced value was turned into a Python float"))

    def __int__(self) -> int:
        return observe(int, self)

    def __bool__(self) -> bool:
        note_tie(self)
        return observe(bool, self)

    def __complex__(self) -> complex:
        return complex(float(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._escape("a traced value was pickled").__reduce_ex__(protocol)

    def __copy__(self) -> Any:
        return wrap(self._tape, copy.copy(self._value), node_of(self))

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()

    def __matmul__(self, other: Any) -> Any:
        return attempt(algebra.matmul, operator.matmul, (self, other), {})

    def __rmatmul__(self, other: Any) -> Any:
        return attempt(algebra.matmul, operator.matmul, (other, self), {})

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> Any:
        return other // self, other % self

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        return attempt(cast, lambda a, *r, **k: a.astype(*r, **k), (self, *args), kwargs)

    def clip(self, min: Any = None, max: Any = None, out: Any = None) -> Any:
        return np.clip(self, min, max, out=out)

    def conj(self) -> Any:
        return self  # as for any real array, and unlike np.conj

    conjugate = conj

    def copy(self, order: Any = "C") -> Any:
        return wrap(self._tape, self._value.copy(order), node_of(self))

    def reshape(self, *shape: Any, **kwargs: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **kwargs)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self, order: Any = "C") -> Any:
        return np.ravel(self, order).copy()

    def item(self, *index: Any) -> Any:
        value = self._value.item(*index)
        entry = self[index] if len(index) > 1 else np.ravel(self)[index or 0]  # type: ignore[index]
        return wrap(self._tape, value, node_of(entry))


class TracedScalar(_Common):
    """A traced number. It has no length and no items, so NumPy stores it as one object."""

    __slots__ = ()

    def __hash__(self) -> int:
        # A cache would answer with a value that is not on the tape.
        return hash(self._escape("a traced value was used as a key"))

    def __round__(self, digits: int | None = None) -> Any:
        if (digits or 0) > 0:
            rounded: Any = round if type(self._value) is float else np.round
            return tidied(self, lambda value: rounded(value, digits))
        return observe(round, self, digits)

    def __floor__(self) -> int:
        return observe(math.floor, self)

    def __ceil__(self) -> int:
        return observe(math.ceil, self)

    def __trunc__(self) -> int:
        return observe(math.trunc, self)

    def is_integer(self) -> bool:
        return observe(lambda value: float(value).is_integer(), self)

    def tolist(self) -> Any:
        return wrap(self._tape, self._value.tolist(), node_of(self))


class TracedArray(_Common):
    """A traced array."""

    __slots__ = ()

    # SciPy's sparse matrices then leave `matrix @ x` to __rmatmul__.
    __array_priority__ = 100.0

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return (read(self, (i,)) for i in range(len(self._value)))

    def __getitem__(self, index: Any) -> Any:
        return read(self, index)

    def __setitem__(self, index: Any, item: Any) -> None:
        write(self, index, item)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        kind = None if dtype is None else np.dtype(dtype).kind
        if kind in (None, "O") and node_of(self) is not None:
            self._boxed()
            entries = np.fromiter(np.ravel(lift(self._tape, self)), dtype=object, count=self.size)
            return entries.reshape(self.shape)
        if kind in ("b", "i", "u"):
            return observe(lambda value: np.array(value, dtype), self)
        array = np.array(self._value, dtype=dtype, copy=copy)
        if node_of(self) is not None or array is self._value:
            self._escape("a traced array was turned into a plain one")
        return array

    def __contains__(self, item: Any) -> bool:
        return observe(operator.contains, self, item)

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self._value.ndim else self.item()

    def fill(self, item: Any) -> None:
        self[...] = item

    def sort(self, axis: int = -1, kind: Any = None) -> None:
        self[...] = np.sort(self, axis, kind)

    def view(self, *args: Any, **kwargs: Any) -> Any:
        if args in ((), (np.ndarray,)) and not kwargs:
            return self[...]
        return self._escape(".view has no derivative").view(*args, **kwargs)


class TracedTable(tables.Labelled, TracedArray):
    """A Series or DataFrame of pandas."""

    __slots__ = ()


def _operate(traced: Traced, ufunc: np.ufunc, compute: Any, inputs: Any) -> Any:
    """The short way for arithmetic, which is most of any trace."""
    if traced._tape.live:
        try:
            return entrywise(traced._tape, ufunc, inputs, compute)
        except Exception:
            pass
        if traced._tape.tensors is not None and traced._tape.tensors.is_among(inputs):
            return traced._tape.tensors.apply(compute, inputs, {})
    return attempt(lambda tape, *args: entrywise(tape, ufunc, args, compute), compute, inputs, {})


def _add_arithmetic(name: str, ufunc: np.ufunc) -> None:
    compute = getattr(operator, name)

    def in_place(self: Any, other: Any) -> Any:
        if isinstance(self, TracedTable):
            return self._update(
                f"__i{name}__", _operate(self, ufunc, compute, (self, other)), other
            )
        write(self, ..., _operate(self, ufunc, compute, (self, other)))
        return self

    setattr(_Common, f"__{name}__", lambda *args: _operate(args[0], ufunc, compute, args))
    if ufunc.nin == 2:
        setattr(_Common, f"__r{name}__", lambda a, b: _operate(a, ufunc, compute, (b, a)))
        setattr(TracedArray, f"__i{name}__", in_place)


def _add_comparison(name: str) -> None:
    compare = getattr(operator, name)

    def method(self: Any, other: Any) -> Any:
        result = observe(compare, self, other)
        note_tie(self, other if isinstance(other, Traced) else plain(other))
        return result

    setattr(_Common, f"__{name}__", method)


def _add_text(function: Any) -> None:
    setattr(_Common, f"__{function.__name__}__", lambda *args: as_text(function, *args))


def _add_fact(name: str) -> None:
    def assign(self: Any, value: Any) -> None:
        self._tape.lose(f".{name} was assigned to")
        setattr(self._value, name, value)

    setattr(_Common, name, property(operator.attrgetter(f"_value.{name}"), assign))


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
for _function in (repr, str, format):
    _add_text(_function)
for _name in _FACTS:
    _add_fact(_name)
for _name in _METHODS.split():
    _add_method(_name)
Traced.kinds[:] = [TracedScalar, TracedArray, TracedTable]
