"""Series and DataFrames of pandas among the operands.

pandas computes each value itself, with its labels. The slope comes from the same operation on bare
arrays, and counts only if that gives the same numbers: labels may reorder them, and NaN is skipped.
"""

import operator
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.rules.basic import lift, write
from pymoo_vmm.autodiff.tape import Node, Tape, positions
from pymoo_vmm.autodiff.values import (
    Traced,
    expose,
    gathered,
    is_table,
    leaves,
    node_of,
    plain,
    value_of,
    wrap,
)

# pandas and NumPy may add in another order.
_ROUNDING = 1e-12
# These methods read the variables of their caller, so nothing may stand in between.
_READ_CALLER = ("query", "eval")


def _reduction(function: Any, **defaults: Any) -> Callable[..., Any]:
    return lambda a, axis=0, **options: function(a, axis=axis, **defaults | options)


def _arithmetic(function: Any) -> Callable[..., Any]:
    return lambda a, b, axis=1: function(a.T, b).T if axis in (0, "index") else function(a, b)


_REDUCTIONS = "sum mean prod max min median cumsum cumprod"
# The methods of pandas, as functions of arrays.
_TWINS: dict[str, Callable[..., Any]] = {
    **{name: _reduction(getattr(np, name)) for name in _REDUCTIONS.split()},
    **{name: _reduction(getattr(np, name), ddof=1) for name in ("std", "var")},
    **dict.fromkeys(["mul", "multiply"], _arithmetic(operator.mul)),
    **dict.fromkeys(["div", "divide", "truediv"], _arithmetic(operator.truediv)),
    **dict.fromkeys(["sub", "subtract"], _arithmetic(operator.sub)),
    **dict.fromkeys(["copy", "to_numpy", "astype"], lambda a, *args, **options: a),
    "add": _arithmetic(operator.add),
    "pow": _arithmetic(operator.pow),
    "dot": operator.matmul,
    "quantile": lambda a, q=0.5: np.quantile(a, q, axis=0),
    "abs": abs,
    "transpose": np.transpose,
    "clip": lambda a, lower=None, upper=None: np.clip(a, lower, upper),
}


def labelled(tape: Tape, value: Any, node: Any = None) -> Any:
    """Return a traced value of any kind. A constant table is one, so that `table @ x` is seen."""
    if not is_table(value):
        return value if node is None else wrap(tape, value, node)
    if _kinds(value) & set("fiu") and value.size and tape.live:
        return Traced.kinds[2](tape, value, node)
    return value


def _kinds(value: Any) -> set[str]:
    if is_table(value) and value.ndim == 2:
        return {dtype.kind for dtype in value.dtypes}
    return {np.asarray(value).dtype.kind}


def apply(tape: Tape, name: str, rule: Any, function: Any, args: Any, kwargs: Any) -> Any:
    """Return `function` of the plain values, with the slope of `rule(tape, ...)` on arrays."""
    value = function(*plain(args), **plain(kwargs))
    if not any(map(node_of, leaves((args, kwargs)))):
        return labelled(tape, value)
    try:
        with np.errstate(all="ignore"):
            if "out" not in kwargs:
                twin = rule(tape, *(lift(tape, a) if is_table(a) else a for a in args), **kwargs)
                if _agree(np.asarray(value), np.asarray(value_of(twin))):
                    return labelled(tape, value, node_of(twin))
    except Exception:
        pass
    tape.fail(f"{name} has no derivative in this form, on a table of pandas")
    return value


def construct(tape: Tape, kind: Any, *args: Any, **kwargs: Any) -> Any:
    """Stand in for pd.Series and pd.DataFrame, which give labels to a traced array."""
    if args and type(args[0]) is Traced.kinds[1] and (node := node_of(args[0])):
        table = kind(*plain(args), **plain(kwargs))
        if _agree(cells := table.to_numpy(), args[0]._value):
            table = labelled(tape, table, node)
            if np.may_share_memory(cells, args[0]._value):  # before pandas 3 it is a view
                table._base, table._take = args[0], (...,)
            return table
    return kind(*args, **kwargs)


def _written(table: Any, node: Node | None, in_place: bool = True) -> None:
    """Give a table its node after a write, which reaches an array that it was made a view of."""
    tape, base, cells = table._tape, table._base, table._value.to_numpy()
    if base is not None and cells.shape == base.shape and np.may_share_memory(cells, base._value):
        return write(base, ..., wrap(tape, cells.copy(), node))
    if base is not None:  # some columns may still be shared
        expose(base)
    if table._take is not None and in_place:
        tape.fail("a table that shares a part of its memory with an array was written into")
    table._base, table._node = None, node


def _agree(value: Any, twin: Any) -> bool:
    if value.shape != twin.shape or value.dtype != twin.dtype:
        return False
    if np.array_equal(value, twin):
        return True
    size = np.abs(value).max(initial=0.0, where=np.isfinite(value))
    return np.allclose(value, twin, 0.0, _ROUNDING * size, equal_nan=True)


def _like(model: Any, numbers: Any) -> Any:
    """Give numbers the labels of a model, if it has any."""
    return type(model)(numbers, *model.axes) if is_table(model) else numbers[()]


class _Indexer:
    """`table.loc` and its kin. The same labels on the positions show what is picked."""

    def __init__(self, table: Any, name: str | None) -> None:
        self.table, self.name = table, name

    def _of(self, frame: Any) -> Any:
        return frame if self.name is None else getattr(frame, self.name)

    def __getitem__(self, key: Any) -> Any:
        table, key = self.table, plain(key)
        tape, frame = table._tape, table._value
        value = self._of(frame)[key]
        if (node := node_of(table)) is None or not _kinds(value) & set("fO"):
            return labelled(tape, value)
        if callable(key) or "f" not in _kinds(value):
            table._escape("this pick from a table has no derivative")
            return value
        origin = np.asarray(self._of(_like(frame, positions(frame.shape)))[key])
        return labelled(tape, value, gathered(tape, [node], origin, np.asarray(value)))

    def __setitem__(self, key: Any, item: Any) -> None:
        table, key = self.table, plain(key)
        tape, frame, old = table._tape, table._value, node_of(table)
        size, shadow = frame.size, _like(frame, positions(frame.shape) * 1.0) if old else None
        self._of(frame)[key] = plain(item)
        if old is None and not any(map(node_of, leaves(item))):
            return
        try:
            shadow = _like(frame, np.zeros(frame.shape)) if shadow is None else shadow
            new = node_of(lift(tape, item))
            marks = positions(new.shape, 1 + (size if old else 0)) * 1.0 if new else None
            self._of(shadow)[key] = 0.0 if marks is None else _like(plain(item), marks)
            origin = np.nan_to_num(shadow.to_numpy(float)).astype(int).reshape(frame.shape)
            node = gathered(tape, [n for n in (old, new) if n], origin, None)
        except Exception:  # a row of a log with text in it, say: no failure unless it is used
            node = Node(tape, frame.shape, _unknown)
        _written(table, node, in_place=self.name is not None or type(key) is not str)


def _unknown(node: Node) -> None:
    raise UntraceableError("a traced value was written into a table, and read from it")


class Labelled(Traced):
    """What a traced table does otherwise than a traced array."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_"):
            return object.__getattribute__(self, name)
        tape, frame, traced = self._tape, self._value, node_of(self) is not None
        if name in ("loc", "iloc", "at", "iat"):
            return _Indexer(self, name)
        found = getattr(frame, name)
        if name in _TWINS:
            return partial(_method, self, name)
        if not traced and type(found) is MethodType and name not in _READ_CALLER:
            return lambda *args, **kwargs: labelled(tape, found(*_bare(args), **kwargs))
        if not traced or name in ("shape", "ndim", "size", "dtype", "dtypes", "index", "columns"):
            return labelled(tape, found)
        if name in ("values", "T"):
            return _method(self, "to_numpy" if name == "values" else "transpose")
        if name in ("tolist", "to_list"):
            return lift(tape, self).tolist
        if name in frame.axes[-1] and not hasattr(type(frame), name):
            return self[name]
        if _kinds(frame) == {"f"}:  # pandas' own code may cope with traced values as objects
            if type(found) is MethodType and name not in _READ_CALLER:
                return partial(_on_objects, self, name)
            return getattr(_like(frame, np.asarray(self)), name)
        self._escape(f".{name} of a table has no derivative")
        return found

    def __getattr__(self, name: str) -> Any:
        """Let pandas' own functions take it for the table."""
        if name.startswith("__") or not hasattr(self._value, name):
            raise AttributeError(f"'{type(self._value).__name__}' object has no attribute '{name}'")
        frame = self._value if name == "_typ" else self._escape("a traced table went into pandas")
        return getattr(frame, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_"):
            object.__setattr__(self, name, value)
        else:
            setattr(self._escape(f".{name} of a table was assigned to"), name, value)

    def __getitem__(self, key: Any) -> Any:
        return _Indexer(self, None)[key]

    def __setitem__(self, key: Any, item: Any) -> None:
        _Indexer(self, None)[key] = item

    def __delitem__(self, key: Any) -> None:
        del self._escape("a table was written into")[key]

    def __iter__(self) -> Any:
        if self._value.ndim == 2 or node_of(self) is None:
            return iter(self._value)
        return iter(lift(self._tape, self).tolist())

    def __contains__(self, key: Any) -> bool:
        return key in self._value

    def _update(self, name: str, result: Any, other: Any) -> Any:
        """Do an operator in place, given its result."""
        getattr(self._value, name)(plain(other))
        _written(self, node_of(result))
        return self


def _bare(args: Any) -> Any:
    return args if any(map(node_of, leaves(args))) else plain(args)


def _on_objects(table: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Call a method on a copy that holds traced objects, unless it is to change the table."""
    if kwargs.get("inplace") or name in ("insert", "pop", "update"):
        frame = table._escape(f".{name} has changed a traced table")
        return getattr(frame, name)(*plain(args), **plain(kwargs))
    return getattr(_like(table._value, np.asarray(table)), name)(*args, **kwargs)


def _method(table: Any, name: str, *args: Any, **kwargs: Any) -> Any:
    def function(frame: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(frame, name)(*args, **kwargs)

    def rule(tape: Tape, *args: Any, **kwargs: Any) -> Any:
        return _TWINS[name](*args, **kwargs)

    return apply(table._tape, f".{name}", rule, function, (table, *args), kwargs)
