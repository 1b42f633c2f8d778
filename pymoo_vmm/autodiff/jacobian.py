"""Sweep a tape into a Jacobian, with care for the points at which the chain rule fails.

Steps end exactly on bounds, and guards such as `np.where(x > 0, ...)` switch exactly there. A slope
that may differ from the one just inside is left as NaN, and the oracle fetches that one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.tape import Node, Seed, Tape, spread

# A node that holds consecutive rows for each point, the first of them, and their number.
Output = tuple[Node, int, int]

# Stands for a zero that is an accident of the point, so that 0 * inf is not taken for 0.
_ALIVE = 1e-300
# From this many entries in the adjoint of an output, following them singly is faster (measured).
_WIDE = 20_000
# A listed entry costs about as much time as this many dense ones.
_COST = 16


def differentiate(
    tape: Tape, outputs: Sequence[Output], n_rows: int, problem: Problem
) -> tuple[Array, int]:
    """Return the Jacobians as (points, rows, variables), and the elements taken a point."""
    x = tape.point
    count = math.prod(x.shape[:-1])
    jacobians = np.zeros((count, n_rows, x.shape[-1]))
    jacobian = jacobians.swapaxes(0, 1) if x.ndim == 2 else jacobians[0]
    wide = [output for output in outputs if count * output[2] ** 2 > _WIDE]
    seeds = _units([output for output in outputs if output not in wide])
    seeds += _sparse_sweep(tape, wide, jacobian) if wide else []
    tape.sweep(seeds, jacobian)
    depth = min(n_rows, sum(len(adjoint) for _, _, adjoint in seeds))
    if not math.isfinite(jacobians.sum()):
        _resolve(jacobian, tape, _units(outputs), on_bounds(problem, x))
    if tape.ties and (edge := on_bounds(problem, x)).any():
        reach = np.zeros((1, *edge.shape))
        tape.sweep([(node, 0, marks[None]) for node, marks in tape.ties], reach, _ALIVE)
        jacobian[:, edge & (reach[0] != 0)] = np.nan
    return jacobians, (tape.weight(depth) + jacobians.size) // count


def on_bounds(problem: Problem, X: Array) -> Array:
    """Mark the entries of X that lie on a bound and could leave it."""
    return np.equal(X, problem.xl) != np.equal(X, problem.xu)


def _units(outputs: Sequence[Output]) -> list[Seed]:
    seeds = []
    for node, first, width in outputs:
        if width == 1:
            units = np.ones((1, *node.shape))
        else:
            units = spread(np.eye(width)[:, None], (width, math.prod(node.shape) // width, width))
        seeds.append((node, first, units.reshape(width, *node.shape)))
    return seeds


def _resolve(jacobian: Array, tape: Tape, seeds: Sequence[Seed], edge: Array) -> None:
    jacobian[...] = 0.0
    tape.sweep(seeds, jacobian, _ALIVE)
    jacobian[np.abs(jacobian) < 1e100 * _ALIVE] = 0.0
    # Away from the bounds a zero is no accident: it is a distance of a point to itself, say.
    if (broken := ~np.isfinite(jacobian) & ~edge.any(axis=-1, keepdims=True)).any():
        again = np.zeros_like(jacobian)
        tape.sweep(seeds, again, 0.0)
        jacobian[broken] = again[broken]


def _sparse_sweep(tape: Tape, outputs: Sequence[Output], jacobian: Array) -> list[Seed]:
    """Add what reaches the input to `jacobian`, and return the seeds left for the dense sweep.

    A dense adjoint of m constraints on a node of m entries holds m² numbers, nearly all zero. Here
    it is a list of rows, flat positions and values instead, for as long as that is shorter.
    """
    waiting: dict[Node, list[tuple[Array, Array, Array]]] = defaultdict(list)
    for node, first, width in outputs:
        places = np.arange(math.prod(node.shape))
        waiting[node].append((first + places % width, places, np.ones(len(places))))
    seeds = []
    for node in reversed(tape.nodes):
        if node not in waiting:
            continue
        rows, places, values = map(np.concatenate, zip(*waiting.pop(node), strict=True))
        if node is tape.nodes[0]:
            np.add.at(jacobian, (rows, *np.unravel_index(places, node.shape)), values)
            continue
        first, size = int(rows.min()), math.prod(node.shape)
        count = int(rows.max()) + 1 - first
        if len(places) > 2 * size:  # paths that meet again must not multiply
            keys, inverse = np.unique(rows * size + places, return_inverse=True)
            (rows, places), values = np.divmod(keys, size), np.bincount(inverse, values)
        routes = node.routes(places) if _COST * len(places) < count * size else None
        if routes is None:
            adjoint = np.bincount((rows - first) * size + places, values, count * size)
            seeds.append((node, first, adjoint.reshape(count, *node.shape)))
            continue
        for parent, chosen, sources, partial in routes:
            if len(sources):
                chosen = slice(None) if chosen is None else chosen
                part = values[chosen] if partial is None else values[chosen] * partial
                waiting[parent].append((rows[chosen], sources, part))
    return seeds
