"""How much memory descents need, and so how many of them may run at once."""

from typing import NamedTuple

from pymoo_vmm.descent.metrics import numbers_per_start
from pymoo_vmm.descent.qp import has_many_rows
from pymoo_vmm.descent.settings import Settings

# The Jacobians of a search's running descents hold at most so many numbers. By then a step costs so
# much that more of them in a round would gain nothing.
_JACOBIAN_BUDGET = 4_000_000
# The copies that exist at the peak of a round, as tracemalloc counts them: of a point, of a running
# descent's Jacobian and metric, and of the subproblems that are being solved.
_POINT_COPIES, _STATE_COPIES, _MATRIX_COPIES = 12, 3, 3
# Small subproblems are solved in blocks, whose matrices hold up to so many numbers.
_BLOCK_MATRICES = 800_000
# The numbers that a point needs whatever its size.
_BOOKKEEPING = 200


class Estimate(NamedTuple):
    """Bytes at the peak of a run, apart from what the problem and its trace need."""

    points: float
    jacobians: float
    metrics: float
    subproblem: float


def most_running(settings: Settings) -> int:
    """Return how many descents of a search may run at once."""
    return max(_JACOBIAN_BUDGET // (len(settings.lower) * settings.n_values), 1)


def estimate(settings: Settings, n_points: int, in_search: bool) -> Estimate:
    """Return the memory for so many points, whose descents a search runs, or else all at once."""
    n, rows = len(settings.lower), settings.n_values
    running = min(n_points, most_running(settings)) if in_search else n_points
    n_metrics = running + n_points * (in_search and settings.shares_metric)
    # Pivoting multiplies bounds like rows, and few more rows than can hold at once.
    order = n + min(rows, 3 * n) if has_many_rows(rows - settings.n_obj, n) else rows
    return Estimate(
        points=8.0 * n_points * (_POINT_COPIES * (n + rows) + _BOOKKEEPING),
        jacobians=8.0 * running * _STATE_COPIES * n * rows,
        metrics=8.0 * n_metrics * _STATE_COPIES * numbers_per_start(settings.metric, n),
        subproblem=8.0 * _MATRIX_COPIES * max(order**2, min(running * order**2, _BLOCK_MATRICES)),
    )
