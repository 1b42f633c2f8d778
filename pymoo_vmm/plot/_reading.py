"""From a result and its history to the points that can be drawn."""

from collections.abc import Sequence
from itertools import compress
from numbers import Integral
from typing import NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_vmm.algorithm import VMM
from pymoo_vmm.arrays import Array
from pymoo_vmm.decision._columns import Column
from pymoo_vmm.decision._designs import Designs, own_field

SYMBOL = "${}_{{{}}}$"  # a letter and its number
_LARGEST = 1e150  # Matplotlib overflows on values near the end of the floats


class Iterates(NamedTuple):
    """The iterates of descents, by descent and step. Each has the last status of its descent."""

    designs: Designs
    n_steps: Array
    status: Array
    first: Array
    last: Array


def standings(res: Result) -> tuple[Designs, Array]:
    """Return the final points, and the status of each or a word that takes its place."""
    if res.pop is None or not len(res.pop):
        raise ValueError("This result has no points: the run ended before it evaluated any.")
    final = Designs(res.pop)
    if final.status is not None:
        return final, final.status
    # The optimum is mostly a part of the population, but may come from an archive.
    best = [] if res.opt is None else list(res.opt)
    both = Designs(Population([*best, *res.pop]))
    words = np.where(np.arange(len(both)) < len(best), "front", "other")
    rows = np.sort(np.unique(np.column_stack([both.F, both.usable]), axis=0, return_index=True)[1])
    return Designs(both.points[rows]), np.where(both.points.get("feas"), words, "infeasible")[rows]


def objectives_of(picked: Individual, objectives: list[Column]) -> Array:
    """Return the objectives of the design that a picture is to mark, with the signs shown."""
    if np.shape(getattr(picked, "F", ())) != (n_obj := len(objectives),):
        raise ValueError(f"picked must be one design with {n_obj} objective(s), as pick returns.")
    return np.array(picked.F, dtype=float) * [f.sign for f in objectives]


def descents(res: Result, field: str) -> Iterates:
    """Return the iterates at which the field, F or theta, can be drawn."""
    if not isinstance(res.algorithm, VMM):
        raise ValueError(
            "This plot follows single descents, which only the history of VMM or of a baseline "
            f"holds. For {type(res.algorithm).__name__}, use compare(...).plot()."
        )
    final = standings(res)[0].points
    if not res.history:
        raise ValueError("This plot needs the run's history: pass save_history=True to minimize.")
    # A search shows its front, and keeps the iterates of its descents beside it.
    kept = [getattr(snapshot, "data", {}).get("iterates") for snapshot in res.history]
    seen = [pop for pop in kept if pop is not None] or [snapshot.pop for snapshot in res.history]
    points = [p for pop in (*seen, final) for p in pop if own_field(p, "start") not in (None, -1)]
    if not points:
        raise ValueError("This run made no descent. Raise its budget, or pass spread=False.")
    # Later views of a descent or of an iterate replace earlier ones.
    status = {own_field(p, "start"): str(own_field(p, "status")) for p in points}
    shown = drawable(np.array([p.F if field == "F" else own_field(p, field) for p in points]))
    latest = {(own_field(p, "start"), own_field(p, "n_steps")): p for p in compress(points, shown)}
    if not latest:
        raise ValueError(f"No point of this run has a finite {field}. See plot.front for statuses.")
    keys = sorted(latest)
    start, n_steps = np.array(keys).T
    last = np.append(start[1:] != start[:-1], True)
    designs = Designs(Population([latest[key] for key in keys]))
    return Iterates(designs, n_steps, np.array([status[s] for s in start]), np.roll(last, 1), last)


def drawable(values: Array) -> Array:
    return np.asarray((np.abs(values) < _LARGEST).all(axis=tuple(range(1, values.ndim))))


def numeric(column: Column) -> Array:
    """Return the values as floats. Options are numbered in the order of their names."""
    values = column.values
    if values.dtype == object:
        values = np.unique([str(value) for value in values], return_inverse=True)[1]
    return values.astype(float)


def project(
    quantities: list[Column], letter: str, columns: Sequence[int] | None
) -> tuple[Array, list[str]]:
    """Return at most three coordinates, and their labels."""
    points, n = np.column_stack([numeric(column) for column in quantities]), len(quantities)
    if columns is None and n > 3:
        span = np.ptp(points, axis=0)
        unit = (points - points.mean(axis=0)) / np.where(span > 0, span, 1)
        # The added rows of zeros ensure two components, however few the points.
        padded = np.vstack([unit, np.zeros((2, n))])
        _, sizes, components = np.linalg.svd(padded, full_matrices=False)
        shares = sizes**2 / (np.sum(sizes**2) or 1)
        names = [f"component {i + 1} of ${letter}$ ({shares[i]:.0%} of variance)" for i in (0, 1)]
        return unit @ components[:2].T, names
    chosen = list(range(n)) if columns is None else list(np.atleast_1d(columns))
    valid = all(isinstance(i, Integral) and i in range(n) for i in chosen)
    if not valid or not 1 <= len(chosen) <= 3:
        raise ValueError(f"columns must be 1 to 3 integers from 0 to {n - 1}, not {columns!r}.")
    return points[:, chosen], [quantities[i].name for i in chosen]
