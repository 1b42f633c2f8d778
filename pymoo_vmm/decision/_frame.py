"""A front, or any evaluated points, as a table."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_vmm.decision._designs import Column, Designs, Maximize, Names, own_field, typed

if TYPE_CHECKING:
    from pandas import DataFrame


def to_frame(
    res: Result | Population,
    variables: Names = None,
    objectives: Names = None,
    constraints: Names = None,
    maximize: Maximize = (),
) -> "DataFrame":
    """Return the front as a pandas table: one row a design, the best in the first objective first.

    The columns are the variables, objectives and constraints, and under noise their standard
    errors, such as `error(f1)`. This package's algorithms add `status`, and these, which are NaN
    unless the design has converged:

    - `d(f2)/d(f1)`: the slope of the front, in the problem's units. With more objectives there is
      one for the last against each other one, while the rest stay as they are.
    - `multiplier(g1)`: the Lagrange multiplier, as in `res.opt.get("multipliers")`.
    - `price(g1)`: how far the last objective improves for each unit by which the constraint is
      relaxed, while the other objectives stay as they are.

    Args:
        res: The result of `minimize`, with any algorithm. Or a `Population`, which keeps its order
            and its scalar extra outputs. `evaluations(res)` also has `id`, `source` and `state`.
        variables: Names in place of x1, x2, ... or of the variables' own.
        objectives: Names in place of f1, f2, ...
        constraints: Names in place of g1, g2, ... and then h1, h2, ...
        maximize: The objectives, by name or index, that the problem returns negated.
    """
    try:
        import pandas
    except ImportError as error:
        raise ImportError('to_frame needs pandas: pip install "pymoo-vmm[pandas]".') from error

    designs = Designs(res) if isinstance(res, Population) else Designs.front(res)
    columns = tabulate(designs, variables, objectives, constraints, maximize)
    if repeated := [name for name, n in Counter(c.name for c in columns).items() if n > 1]:
        raise ValueError(f"Two columns would be named {repeated[0]!r}. Give each its own name.")
    data = {column.name: column.values for column in columns}
    for key in dict.fromkeys(k for p in res for k in p.data) if isinstance(res, Population) else ():
        found = [p.data.get(key, np.nan) for p in res]
        if all(np.size(value) == 1 for value in found) and not _is_ours(res, key):
            values = [np.ravel(v)[0] if isinstance(v, np.ndarray) else v for v in found]
            data[f"out({key})" if key in data else key] = typed(values)
    return pandas.DataFrame(data)


def tabulate(
    designs: Designs, variables: Names, objectives: Names, constraints: Names, maximize: Maximize
) -> list[Column]:
    """Return the columns of `to_frame`, without the extra outputs."""
    if not len(designs):
        return []
    F, G = designs.objectives(objectives, maximize), designs.constraints(constraints)
    columns = [*designs.variables(variables), *F, *G]
    taken = {column.name for column in columns}
    columns += [
        Column(f"error({c.name})", "error", c.errors) for c in F + G if c.errors is not None
    ]
    for name in ("id", "source", "state", "status"):
        values = [own_field(point, name) for point in designs.points]
        if any(value is not None for value in values):
            plain = [str(value) if isinstance(value, str) else value for value in values]
            columns.append(Column(f"vmm_{name}" if name in taken else name, name, typed(plain)))
    return columns if designs.status is None else columns + _sensitivities(designs, F, G)


def _sensitivities(designs: Designs, F: list[Column], G: list[Column]) -> list[Column]:
    """Along the front, weights · dF + multipliers · d(G, H) = 0. Solve that for the last dF."""
    weights = designs.converged_field("weights", len(F)).T
    multipliers = designs.converged_field("multipliers", len(G)).T
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        rates = [0.0 - f.sign * F[-1].sign * weights[j] / weights[-1] for j, f in enumerate(F)]
        prices = np.where(multipliers == 0, 0.0, multipliers / weights[-1])
    columns = [Column(f"d({F[-1].name})/d({f.name})", "rate", rates[j]) for j, f in enumerate(F)]
    return columns[:-1] + [
        Column(f"{role}({g.name})", role, values[j])
        for role, values in (("multiplier", multipliers), ("price", prices))
        for j, g in enumerate(G)
    ]


def _is_ours(points: Population, key: str) -> bool:
    """Return whether a field is this package's. Its plain name may hold the user's output."""
    same = (str(p.data[key]) == str(own_field(p, key)) for p in points if key in p.data)
    return key.startswith("vmm_") or all(same)
