"""Sweep a tape into a Jacobian, with care for the points at which the chain rule fails.

Steps end exactly on bounds, and guards such as `np.where(x > 0, ...)` switch exactly there. A slope
that may differ from the one just inside is left as NaN, and the oracle fetches that one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.bounds import on_bounds
from pymoo_vmm.derivatives.tracing.tape import Node, Seed, Tape, spread

# Stands for a zero that is an accident of the point, so that 0 * inf is not taken for 0.
_ALIVE = 1e-300


def fill(jacobian: Array, tape: Tape, outputs: Sequence[tuple[Node, int]], problem: Any) -> None:
    """Fill zeros of the shape (rows, *input), given each output and its first row."""
    seeds = [(node, first, _units(node.shape)) for node, first in outputs]
    tape.sweep(seeds, jacobian)
    if not math.isfinite(jacobian.sum()):
        _resolve(jacobian, tape, seeds, on_bounds(problem, tape.point))
    if tape.ties and (edge := on_bounds(problem, tape.point)).any():
        reach = np.zeros((1, *edge.shape))
        tape.sweep([(node, 0, marks[None]) for node, marks in tape.ties], reach, _ALIVE)
        jacobian[:, edge & (reach[0] != 0)] = np.nan


def _units(shape: tuple[int, ...]) -> Array:
    width = shape[-1]
    return spread(np.eye(width).reshape(width, *[1] * (len(shape) - 1), width), (width, *shape))


def _resolve(jacobian: Array, tape: Tape, seeds: Sequence[Seed], edge: Array) -> None:
    jacobian[...] = 0.0
    tape.sweep(seeds, jacobian, _ALIVE)
    jacobian[np.abs(jacobian) < 1e100 * _ALIVE] = 0.0
    # Away from the bounds a zero is no accident: it is a distance of a point to itself, say.
    if (broken := ~np.isfinite(jacobian) & ~edge.any(axis=-1, keepdims=True)).any():
        again = np.zeros_like(jacobian)
        tape.sweep(seeds, again, 0.0)
        jacobian[broken] = again[broken]
