"""Derivative rules for matrix products, and the bridge to autograd's rules for the rest."""

from operator import attrgetter
from string import ascii_letters
from typing import Any

import numpy as np

from pymoo_vmm.autodiff.failures import UntraceableError
from pymoo_vmm.autodiff.rules.basic import lift, move
from pymoo_vmm.autodiff.rules.partials import autograd_rule
from pymoo_vmm.autodiff.tape import Node, Tape
from pymoo_vmm.autodiff.values import leaves, node_of, operand, value_of, wrap

# A larger constant is taken to be data that the call does not overwrite, and is not copied.
_LARGEST_COPY = 2**16


def _kept(tape: Tape, item: Any) -> Any:
    value = value_of(item)
    is_data = type(value) is np.ndarray and (value is item or id(value) in tape.borrowed)
    return value if is_data and value.size > _LARGEST_COPY else tape.keep(value)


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

    return _recorded(tape, result, pull, matmul, a, b)


def _recorded(tape: Tape, result: Any, pull: Any, rule: Any, *items: Any) -> Any:
    node = Node(tape, result.shape, pull)
    if tape.steps is not None and result.dtype == float:
        tape.log(node, "matrices", [*map(operand, items)], rule)
    return wrap(tape, result, node)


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


def einsum(tape: Tape, subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    """np.einsum. Each derivative is the same sum, with one operand and the result exchanged."""
    operands = tuple(lift(tape, item) for item in operands)
    if len(operands) == 1:
        value = value_of(operands[0])
        if np.may_share_memory(np.einsum(subscripts, value), value):  # a diagonal or a transpose
            return move(tape, lambda array: np.einsum(subscripts, array), operands[0])
    values = [_kept(tape, item) for item in operands]
    result = np.array(np.einsum(subscripts, *values, optimize=optimize))[()]
    given, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:
        output = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    row, *spare = (c for c in ascii_letters if c not in subscripts)

    def spelled(term: str, array: Any) -> str:
        return term.replace("...", "".join(spare[: np.ndim(array) - len(term) + 3][::-1]))

    terms = list(map(spelled, given.split(","), values))
    parents = {i: node for i, item in enumerate(operands) if (node := node_of(item))}
    if any(len(set(terms[i])) < len(terms[i]) for i in parents):
        raise UntraceableError

    def pull(node: Node) -> None:
        for i, parent in parents.items():
            # Ones in the operand's place keep the axes that it alone has.
            factors = [*values[:i], np.ones(parent.shape), *values[i + 1 :], node.adjoint]
            formula = f"{','.join(terms)},{row}{spelled(output, result)}->{row}{terms[i]}"
            parent.add(node.first, np.einsum(formula, *factors, optimize=node.adjoint.size > 64))

    return wrap(tape, result, Node(tape, result.shape, pull) if parents else None)


def solve(tape: Tape, a: Any, b: Any) -> Any:
    """np.linalg.solve."""
    a, b = lift(tape, a), lift(tape, b)
    left, right, A = node_of(a), node_of(b), _kept(tape, a)
    result = np.linalg.solve(A, value_of(b))
    if type(result) is not np.ndarray or result.dtype.kind != "f":
        raise UntraceableError
    is_vector = b.ndim == 1
    X = tape.keep(result[..., None] if is_vector else result)

    def pull(node: Node) -> None:
        part = np.linalg.solve(A.mT, node.adjoint[..., None] if is_vector else node.adjoint)
        if left is not None:
            left.add(node.first, -part @ X.mT)
        if right is not None:
            right.add(node.first, part[..., 0] if is_vector else part)

    return _recorded(tape, result, pull, solve, a, b) if left or right else wrap(tape, result)


def mirrored(a: Any) -> Any:
    """Return the symmetric matrix that LAPACK sees: it reads the lower triangle only."""
    return np.tril(a) + np.tril(a, -1).mT


def eigenvalues(tape: Tape, a: Any, UPLO: Any = "L") -> Any:
    """np.linalg.eigvalsh."""
    vectors = np.linalg.eigh(value_of(a), UPLO)[1]
    tape.steps = None  # the vectors are constants of this point only
    return (vectors * (mirrored(a if UPLO in "Ll" else a.mT) @ vectors)).sum(axis=-2)


def like_autograd(name: str, tape: Tape, *args: Any, **kwargs: Any) -> Any:
    """Apply a function of NumPy, with autograd's rule for it."""
    import autograd.numpy as anp

    lifted = [lift(tape, item) if leaves(item) else item for item in args]
    return by_autograd(attrgetter(name)(anp), tape, *lifted, **kwargs)


def by_autograd(primitive: Any, tape: Tape, *args: Any, **kwargs: Any) -> Any:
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
