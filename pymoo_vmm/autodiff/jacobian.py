"""Sweep a tape into a Jacobian, with care for the points at which the chain rule fails.

Steps end exactly on bounds, and guards such as `np.where(x > 0, ...)` switch exactly there. A slope
that may differ from the one just inside is left as NaN, and the oracle fetches that one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff import sparse
from pymoo_vmm.autodiff.tape import Node, Seed, Tape, spread
from pymoo_vmm.outputs import on_bounds

# A node that holds consecutive rows for each point, the first of them, and their number.
Output = tuple[Node, int, int]

# Stands for a zero that is an accident of the point, so that 0 * inf is not taken for 0.
_ALIVE = 1e-300
# From this many entries in the adjoint of an output, following them singly is faster (measured).
_WIDE = 20_000


def differentiate(
    tape: Tape, outputs: Sequence[Output], n_rows: int, problem: Any
) -> tuple[Array, int]:
    """Return the Jacobians as (points, rows, variables), and the elements taken a point."""
    x = tape.point
    count = math.prod(x.shape[:-1])
    jacobians = np.zeros((count, n_rows, x.shape[-1]))
    jacobian = jacobians.swapaxes(0, 1) if x.ndim == 2 else jacobians[0]
    wide = [output for output in outputs if count * output[2] ** 2 > _WIDE]
    seeds = _units([output for output in outputs if output not in wide])
    seeds += sparse.sweep(tape, wide, jacobian) if wide else []
    tape.sweep(seeds, jacobian)
    depth = min(n_rows, sum(len(adjoint) for _, _, adjoint in seeds))
    if not math.isfinite(jacobians.sum()):
        _resolve(jacobian, tape, _units(outputs), on_bounds(problem, x))
    if tape.ties and (edge := on_bounds(problem, x)).any():
        reach = np.zeros((1, *edge.shape))
        tape.sweep([(node, 0, marks[None]) for node, marks in tape.ties], reach, _ALIVE)
        jacobian[:, edge & (reach[0] != 0)] = np.nan
    return jacobians, (tape.weight(depth) + jacobians.size) // count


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
