"""Derivative rules for matrix products, and the bridge to autograd's rules for the rest."""

from typing import Any

import numpy as np

from pymoo_vmm.derivatives.tracing.partials import autograd_rule
from pymoo_vmm.derivatives.tracing.tape import Node, Tape
from pymoo_vmm.derivatives.tracing.values import UntraceableError, lift, node_of, value_of, wrap

# A larger constant is taken to be data that the call does not overwrite, and is not copied.
_LARGEST_COPY = 2**16


def _kept(tape: Tape, item: Any) -> Any:
    if type(item) is np.ndarray and item.size > _LARGEST_COPY:
        return item
    return tape.keep(value_of(item))


def matmul(tape: Tape, a: Any, b: Any) -> Any:
    """`a @ b`, where a constant factor may be a SciPy sparse matrix."""
    a, b = lift(tape, a), lift(tape, b)
    left, right = node_of(a), node_of(b)
    result = value_of(a) @ value_of(b)
    if left is None and right is None:
        return wrap(tape, result)
    if result.dtype.kind != "f" or isinstance(result, np.matrix):
        raise UntraceableError
    A = _kept(tape, a) if right else None
    B = _kept(tape, b) if left else None
    a_is_vector, b_is_vector = a.ndim == 1, b.ndim == 1

    def pull(node: Node) -> None:
        g = node.adjoint[..., None] if b_is_vector else node.adjoint
        g = g[..., None, :] if a_is_vector else g
        if left is not None and B is not None:
            part = _times_transpose(g, B[:, None] if b_is_vector else B)
            left.add(node.first, part[..., 0, :] if a_is_vector else part)
        if right is not None and A is not None:
            transposed = A[:, None] if a_is_vector else A.T if A.ndim == 2 else A.mT
            part = _times_transpose(g.mT, transposed).mT
            right.add(node.first, part[..., 0] if b_is_vector else part)

    return wrap(tape, result, Node(tape, result.shape, pull))


def _times_transpose(g: Any, matrix: Any) -> Any:
    if matrix.ndim > 2:
        return g @ matrix.mT
    return (g.reshape(-1, g.shape[-1]) @ matrix.T).reshape(*g.shape[:-1], -1)


def dot(tape: Tape, a: Any, b: Any) -> Any:
    """np.dot."""
    a, b = lift(tape, a), lift(tape, b)
    if np.ndim(value_of(a)) == 0 or np.ndim(value_of(b)) == 0:
        return a * b
    return matmul(tape, a, b) if b.ndim <= 2 else np.tensordot(a, b, (-1, -2))


def eigenvalues(tape: Tape, a: Any, UPLO: str = "L") -> Any:
    """np.linalg.eigvalsh, which reads one triangle of the matrix."""
    vectors = np.linalg.eigh(value_of(a), UPLO)[1]  # type: ignore[arg-type]
    half = np.tril(a, -1) if UPLO == "L" else np.triu(a, 1)
    symmetric = half + half.mT + a * np.eye(a.shape[-1])
    return (vectors * (symmetric @ vectors)).sum(axis=-2)


def by_autograd(tape: Tape, primitive: Any, *args: Any, **kwargs: Any) -> Any:
    """Apply an autograd primitive, with the derivative that is registered for it."""
    nodes = {i: node for i, item in enumerate(args) if (node := node_of(item)) is not None}
    rule = autograd_rule(primitive)
    if rule is None or not nodes:
        raise UntraceableError
    values = [_kept(tape, item) for item in args]
    result = primitive(*values, **kwargs)
    result = np.float64(result) if type(result) is float else result
    if not isinstance(result, np.ndarray | np.floating) or result.dtype.kind != "f":
        raise UntraceableError
    product = rule(tuple(nodes), tape.keep(result), values, kwargs)

    def pull(node: Node) -> None:
        rows = [tuple(product(row)) for row in node.adjoint]
        for parent, parts in zip(nodes.values(), zip(*rows, strict=True), strict=True):
            parent.add(node.first, np.array(parts, dtype=float))

    return wrap(tape, result, Node(tape, result.shape, pull))
