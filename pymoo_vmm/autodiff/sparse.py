"""The backward sweep for outputs with many rows, each of which depends on few entries.

A dense adjoint of m constraints on a node of m entries holds m² numbers, nearly all of them zero.
Here an adjoint is a list of entries instead, for as long as that is shorter.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.autodiff.tape import Node, Seed, Tape

# The rows of some entries of an adjoint, their flat positions in the node, and their values.
Entries = tuple[Array, Array, Array]

# A listed entry costs about as much time as this many dense ones.
_COST = 16


def sweep(tape: Tape, outputs: Sequence[tuple[Node, int, int]], jacobian: Array) -> list[Seed]:
    """Add what reaches the input to `jacobian`, and return the seeds left for the dense sweep."""
    waiting: dict[Node, list[Entries]] = defaultdict(list)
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
