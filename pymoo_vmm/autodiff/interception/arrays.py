"""The operators, methods and protocols that let traced values pass for NumPy's."""

import copy
import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.interception.interpreter import REMAINDER, callers_role
from pymoo_vmm.autodiff.rules import algebra, tables
from pymoo_vmm.autodiff.rules.basic import entrywise, lift, note_tie, observe, read, rounded, write
from pymoo_vmm.autodiff.rules.dispatch import as_text, attempt, call_function, call_ufunc
from pymoo_vmm.autodiff.rules.functions import cast
from pymoo_vmm.autodiff.values import Traced, expose, node_of, plain, wrap

# Python's operators, and their ufuncs.
_OPERATORS = "add sub mul truediv floordiv mod pow neg pos abs"
_UFUNCS = "add subtract multiply divide floor_divide remainder power negative positive absolute"
_FACTS = {"shape", "ndim", "size", "dtype", "itemsize", "nbytes", "flags", "strides"}
# Methods that take the same arguments as the NumPy function of their name.
_METHODS = """
    sum mean prod max min std var cumsum cumprod dot round ravel squeeze swapaxes repeat take
    diagonal trace all any argmax argmin argsort argpartition nonzero searchsorted
"""


def _method(function: Any, *first: Any) -> Any:
    """Make a method that passes its object and its arguments on, after the `first` ones."""
    return lambda *args, **kwargs: function(*first, *args, **kwargs)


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
    __int__ = _method(observe, int)
    __repr__ = _method(as_text, repr)
    __str__ = _method(as_text, str)
    __format__ = _method(as_text, format)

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
            self._tape.fail(cause)
        return expose(self)

    def _boxed(self) -> None:
        """Arrays of objects differ from those of floats in NaN, division and linear algebra."""
        if node_of(self) is not None:
            self._tape.notes.suspect("its values change when traced values are put into an array")

    def __float__(self) -> float:
        if callers_role() == REMAINDER:  # which asks for a float only with text on its left
            return as_text(float, self)
        return float(self._escape("a traced value was turned into a Python float"))

    def __bool__(self) -> bool:
        note_tie(self)
        return observe(bool, self)

    def __complex__(self) -> complex:
        return complex(float(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._escape("a traced value was pickled").__reduce_ex__(protocol)

    def __copy__(self, memo: Any = None) -> Any:
        return wrap(self._tape, copy.copy(self._value), node_of(self))

    __deepcopy__ = __copy__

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
    """A traced number. It has no length, so NumPy stores it as one object."""

    __slots__ = ()
    __iter__ = None
    __floor__ = _method(observe, math.floor)
    __ceil__ = _method(observe, math.ceil)
    __trunc__ = _method(observe, math.trunc)
    is_integer = _method(observe, lambda value: float(value).is_integer())

    def __getitem__(self, index: Any) -> Any:
        return wrap(self._tape, np.array(self._value[()]), node_of(self))[index]

    def __hash__(self) -> int:
        # A cache would answer with a value that is not on the tape.
        return hash(self._escape("a traced value was used as a key"))

    def __round__(self, digits: int | None = None) -> Any:
        return observe(round, self) if digits is None else rounded(self, round, digits)

    def tolist(self) -> Any:
        return wrap(self._tape, self._value.tolist(), node_of(self))


class TracedArray(_Common):
    """A traced array."""

    __slots__ = ()

    # SciPy's sparse matrices then leave `matrix @ x` to __rmatmul__.
    __array_priority__ = 100.0
    __getitem__ = read
    __setitem__ = write
    __contains__ = _method(observe, operator.contains)

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return (read(self, (i,)) for i in range(len(self._value)))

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
        result = _operate(self, ufunc, compute, (self, other))
        if isinstance(self, TracedTable):
            return self._update(f"__i{name}__", result, other)
        write(self, ..., result)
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


def _add_fact(name: str) -> None:
    def assign(self: Any, value: Any) -> None:
        self._tape.fail(f".{name} was assigned to")
        setattr(self._value, name, value)

    setattr(_Common, name, property(operator.attrgetter(f"_value.{name}"), assign))


for _name, _ufunc in zip(_OPERATORS.split(), _UFUNCS.split(), strict=True):
    _add_arithmetic(_name, getattr(np, _ufunc))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    _add_comparison(_name)
for _name in _FACTS:
    _add_fact(_name)
for _name in _METHODS.split():
    setattr(_Common, _name, _method(getattr(np, _name)))
Traced.kinds[:] = [TracedScalar, TracedArray, TracedTable]
