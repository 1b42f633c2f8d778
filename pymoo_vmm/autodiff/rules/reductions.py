"""Derivative rules for sums, products, extremes and the statistics built from them."""

import math
import operator
from collections.abc import Iterable
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.rules.basic import lift, note_tie
from pymoo_vmm.autodiff.tape import Entrywise, Node, Route, Tape, positions, spread
from pymoo_vmm.autodiff.values import node_of, value_of, wrap


def _axes(array: Any, axis: Any) -> tuple[int, ...]:
    ndim = value_of(array).ndim
    if type(axis) is int:
        return (axis % max(ndim, 1),)
    return tuple(range(ndim)) if axis is None else normalize_axis_tuple(axis, ndim)


class _Sum(Node):
    """A sum over some axes. Its rule is the parent and those axes."""

    __slots__ = ()

    def pull(self) -> None:
        (parent, axes), count = self.rule, len(self.adjoint)
        kept = [1 if i in axes else size for i, size in enumerate(parent.shape)]
        parent.add(self.first, spread(self.adjoint.reshape(count, *kept), (count, *parent.shape)))

    def routes(self, places: Array) -> Iterable[Route] | None:
        parent, axes = self.rule
        if not parent.shape:
            return None
        terms = math.prod(parent.shape[axis] for axis in axes)
        sources = np.moveaxis(positions(parent.shape, 0), axes, range(-len(axes), 0))
        sources = sources.reshape(math.prod(self.shape), terms)[places].ravel()
        return [(parent, np.repeat(np.arange(len(places)), terms), sources, None)]


def _reduced(tape: Tape, function: Any, a: Any, axis: Any, result: Any, *partials: Any) -> Any:
    """Record `function`, a reduction whose slope in each entry is the product of `partials`."""
    source, axes = node_of(a), _axes(a, axis)
    if source is None:
        return wrap(tape, result)
    if result.dtype.kind != "f":
        raise UntraceableError
    parent = source
    for partial in partials:
        tape.stored += np.size(partial)
        parent = Entrywise(tape, parent.shape, [(parent, partial)])
        tape.log(parent, "inner", ())
    node = _Sum(tape, result.shape, (parent, axes))
    if function is not None and result.dtype == float:
        tape.log(node, "reduce", (source,), function, axes)
    return wrap(tape, result, node)


def total(tape: Tape, a: Any, axis: Any = None, dtype: Any = None, *, keepdims: Any = False) -> Any:
    """np.sum."""
    return _reduced(tape, total, a, axis, value_of(a).sum(axis, dtype, keepdims=keepdims))


def mean(tape: Tape, a: Any, axis: Any = None, dtype: Any = None, *, keepdims: Any = False) -> Any:
    """np.mean."""
    summed = total(tape, a, axis, dtype, keepdims=keepdims)
    return summed / (a.size // max(summed.size, 1))


def variance(
    tape: Tape, a: Any, axis: Any = None, *, ddof: float = 0, keepdims: Any = False
) -> Any:
    """np.var."""
    summed = total(tape, (a - mean(tape, a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return summed / (a.size // max(summed.size, 1) - ddof)


def product(tape: Tape, a: Any, axis: Any = None, *, keepdims: Any = False) -> Any:
    """np.prod, also where factors are zero."""
    x = value_of(a)
    if x.all():
        partial = x.prod(axis, keepdims=True) / x
    else:
        zero = x == 0
        safe = np.where(zero, 1.0, x)
        others_zero = zero.sum(axis, keepdims=True) - zero > 0
        partial = np.where(others_zero, 0.0, safe.prod(axis, keepdims=True) / safe)
    return _reduced(tape, product, a, axis, x.prod(axis, keepdims=keepdims), partial)


def extreme(function: Any) -> Any:
    """Make the rule of np.max or np.min. Ties share the derivative."""

    def rule(tape: Tape, a: Any, axis: Any = None, *, keepdims: Any = False) -> Any:
        x = value_of(a)
        chosen = x == function(x, axis, keepdims=True)
        share = 1.0 / chosen.sum(axis, keepdims=True)
        if (share < 1).any():
            note_tie(a, np.where(chosen & (share < 1), x, np.nan))
        return _reduced(tape, rule, a, axis, function(x, axis, keepdims=keepdims), chosen, share)

    return rule


def norm(tape: Tape, x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    """np.linalg.norm of vectors, and the Frobenius norm."""
    is_matrix = len(_axes(x, axis)) > 1
    if ord is None or ord == ("fro" if is_matrix else 2):
        return np.sqrt(total(tape, x * x, axis, keepdims=keepdims))
    if is_matrix or ord == 0:
        raise UntraceableError
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    return total(tape, abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def log_sum_exp(tape: Tape, a: Any, axis: Any = None, *, keepdims: Any = False) -> Any:
    """scipy.special.logsumexp."""
    from scipy.special import logsumexp, softmax

    a = lift(tape, a)
    x = value_of(a)
    result = logsumexp(x, axis, keepdims=keepdims)
    return _reduced(tape, log_sum_exp, a, axis, result, softmax(x, axis))


def log_determinant(tape: Tape, a: Any) -> Any:
    """np.linalg.slogdet."""
    x = value_of(a)
    pair = np.linalg.slogdet(x)
    return type(pair)(pair[0], _reduced(tape, None, a, (-2, -1), pair[1], np.linalg.inv(x).mT))


def running_total(tape: Tape, a: Any, axis: Any = None) -> Any:
    """np.cumsum."""
    a, axis = (np.ravel(a), 0) if axis is None else (a, axis % a.ndim)
    parent: Any = node_of(a)

    def pull(node: Node) -> None:
        backwards = np.flip(node.adjoint, axis + 1).cumsum(axis + 1)
        parent.add(node.first, np.flip(backwards, axis + 1))

    node = parent and Node(tape, parent.shape, pull)
    if node is not None:
        tape.log(node, "cumsum", (parent,), axis)
    return wrap(tape, value_of(a).cumsum(axis), node)


def running_product(tape: Tape, a: Any, axis: Any = None) -> Any:
    """np.cumprod, without dividing by factors that may be zero."""
    factors = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)
    return np.stack(list(accumulate(factors, operator.mul)), axis or 0)
