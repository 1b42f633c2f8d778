"""Reference fronts from formulas or dense samples. Each function takes the problem."""

import numpy as np
from moocore import is_nondominated
from pymoo.util.ref_dirs import get_reference_directions

N_POINTS = 1000
DENSE = 50_000
# Above three objectives these share no factor with the partitions of the peer's directions,
# which would otherwise lie exactly on reference points.
PARTITIONS = {3: 40, 5: 13, 8: 7}


def das_dennis(n_obj, n_partitions, **options):
    return get_reference_directions("das-dennis", n_obj, n_partitions=n_partitions, **options)


def own(problem):
    """The problem's own formula, for those that take a number of points."""
    return problem.pareto_front(N_POINTS)


def along_directions(problem):
    """The problem's own formula, for those that take reference directions."""
    return problem.pareto_front(das_dennis(problem.n_obj, PARTITIONS[problem.n_obj]))


def from_set(problem):
    """For problems with an `optimal_points` method."""
    return _thin(_best(problem, problem.optimal_points(DENSE))[1])


def sampled(problem):
    """For a few variables: sample the box with its faces, then ever closer to the best points."""
    rng = np.random.default_rng(0)
    size = DENSE if problem.n_obj == 2 else DENSE // 8  # on a surface, most samples survive
    shape, width = (size, problem.n_var), problem.xu - problem.xl
    X = problem.xl + width * rng.uniform(-0.3, 1.3, shape)
    for radius in np.geomspace(0.1, 3e-4, 10):
        best, F = _best(problem, np.clip(X, problem.xl, problem.xu))
        moves = radius * width * rng.normal(size=shape) * (rng.random(shape) < 0.5)
        X = np.vstack([best, rng.choice(best, size) + moves])
    return _thin(F)


def dtlz5(problem):
    X = np.full((N_POINTS, problem.n_var), 0.5)
    X[:, 0] = np.linspace(0, 1, N_POINTS)
    return problem.evaluate(X)


def dtlz7(problem):
    """The last objective is a sum of one term for each of the others: four square patches."""
    t = np.linspace(0, 1, DENSE)
    t = t[is_nondominated(np.column_stack([t, -t * (1 + np.sin(3 * np.pi * t))]))]
    t = t[np.linspace(0, len(t) - 1, 32).astype(int)]
    X = np.zeros((len(t) ** 2, problem.n_var))
    X[:, 0], X[:, 1] = np.repeat(t, len(t)), np.tile(t, len(t))
    return problem.evaluate(X)


def concave_wfg(problem):
    angle = np.linspace(0, np.pi / 2, DENSE)
    return _thin(np.column_stack([np.sin(angle), np.cos(angle)]) * problem.S)


def srn(problem):
    """The set follows the linear constraint, the line x₁ = -2.5, and then the circle."""
    straight = np.linspace([1.1, 3.7 + 1e-12], [-2.5, 2.5 + 1e-12], DENSE)
    free = np.linspace([-2.5, 2.5], [-2.5, 15], DENSE)
    angle = np.linspace(np.arccos(-2.5 / 15), np.pi, DENSE)
    arc = (15 - 1e-12) * np.column_stack([np.cos(angle), np.sin(angle)])
    return _thin(_best(problem, np.vstack([straight, free, arc]))[1])


def tnk(problem):
    """The front lies on the boundary of the first constraint."""
    angle = np.linspace(0, np.pi / 2, DENSE)
    radius = np.sqrt(1 + 0.1 * np.cos(16 * angle)) + 1e-12
    X = radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])
    return _thin(_best(problem, X)[1])


def truss2d(problem):
    """Both bars bear the same stress. The height is 2 until the second bar can grow no more."""
    area = np.append(np.linspace(0, problem.Amax, DENSE), np.full(DENSE, problem.Amax))
    height = np.append(np.full(DENSE, 2), np.linspace(2, 3, DENSE))
    first = area / 4 * np.sqrt((16 + height**2) / (1 + height**2))
    return _thin(_best(problem, np.column_stack([first, area, height]))[1])


def osy(problem):
    """The front lies on five edges of the feasible set."""
    edges = [
        ([5, 1, 1, 0, 5, 0], [5, 1, 5, 0, 5, 0]),
        ([5, 1, 1, 0, 1, 0], [5, 1, 5, 0, 1, 0]),
        ([2, 1e-12, 1, 0, 1, 0], [5, 1, 1, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [0, 2, 5, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [1, 1 + 1e-12, 1, 0, 1, 0]),
    ]
    return _thin(_best(problem, np.vstack([np.linspace(*edge, DENSE) for edge in edges]))[1])


def _best(problem, X):
    """Return the feasible, non-dominated rows of X, and their objectives."""
    with np.errstate(divide="ignore", invalid="ignore"):
        F, G = problem.evaluate(X, return_values_of=["F", "G"])
    rows = np.flatnonzero(np.isfinite(F).all(axis=1) & (G <= 0).all(axis=1))
    rows = rows[is_nondominated(F[rows])]
    return X[rows], F[rows]


def _thin(F):
    """Choose evenly spaced rows: by arc length on a curve, farthest first on a surface."""
    F = F[np.argsort(F[:, 0])]
    unit = (F - F.min(axis=0)) / np.ptp(F, axis=0)
    if F.shape[1] == 2:
        steps = np.linalg.norm(np.diff(unit, axis=0), axis=1)
        arc = np.append(0, np.cumsum(np.minimum(steps, 1 / N_POINTS)))  # gaps have no length
        return F[np.searchsorted(arc, np.linspace(0, arc[-1], N_POINTS))]
    rows, distance, columns = [0], np.inf, unit.T.copy()
    while len(rows) < N_POINTS:
        distance = np.minimum(distance, np.square(columns - columns[:, rows[-1:]]).sum(axis=0))
        rows.append(distance.argmax())
    return F[rows]
