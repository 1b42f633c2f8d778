import pickle

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.gradient.automatic import AutomaticDifferentiation
from pymoo.indicators.igd import IGD
from pymoo.optimize import minimize
from scipy.spatial import KDTree

from pymoo_vmm.problems import get_problem

PLANAR = ["Deb", "PNR", *(f"WIT{i}" for i in range(7))]
TABLE_1 = {
    **dict.fromkeys(PLANAR, (2, -2, 2)),
    "Deb": (2, 0.1, 1),
    "JOS1a": (100, -2, 2),
    "JOS1b": (200, -2, 2),
    "JOS1c": (500, -2, 2),
    "JOS1d": (1000, -2, 2),
    "JOS1e": (100, -10, 10),
    "JOS1f": (100, -50, 50),
    "JOS1g": (100, -100, 100),
    "JOS1h": (200, -100, 100),
}


@pytest.mark.parametrize("name", TABLE_1)
def test_sizes_and_bounds_are_those_of_table_1(name):
    n, low, high = TABLE_1[name]
    problem = pickle.loads(pickle.dumps(get_problem(name.swapcase())))
    assert (problem.name(), problem.n_var, problem.n_obj) == (name, n, 2)
    np.testing.assert_array_equal(problem.bounds(), [[low] * n, [high] * n])


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("Deb", [0.5, 0.2], [0.5, 2 - 1.6 / np.e]),
        ("Deb", [0.25, 0.6], [0.25, 4.8]),
        ("JOS1a", [-1, 2] * 50, [2.5, 4.5]),
        ("PNR", [2, -1], [54.5, 2]),
        ("WIT0", [1, 0], [2**0.5 + 0.5 + 0.6 / np.e, 2**0.5 - 0.5 + 0.6 / np.e]),
        ("WIT1", [-1, 0], [337, 1]),
        ("WIT2", [-1, 0], [175, 1]),
        ("WIT3", [-1, 0], [45.4, 3.88]),
        ("WIT4", [-1, 0], [16.24, 4.8808]),
        ("WIT5", [-1, 0], [13.324, 4.988008]),
        ("WIT6", [-1, 0], [13, 5]),
    ],
)
def test_values(name, x, expected):
    np.testing.assert_allclose(get_problem(name).evaluate(np.array(x, dtype=float)), expected)


def jacobian(problem, X):
    return AutomaticDifferentiation(problem).evaluate(X, return_values_of=["F", "dF"])[1]


@pytest.mark.parametrize("name", [*PLANAR, "JOS1"])
def test_autograd_agrees_with_differences(name):
    problem = get_problem(name, n_var=2)
    X = np.random.default_rng(0).uniform(problem.xl, problem.xu, (20, 2))
    slopes = [(problem.evaluate(X + h) - problem.evaluate(X - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jacobian(problem, X), np.stack(slopes, 2), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", [*PLANAR, "JOS1"])
def test_the_set_is_critical_and_maps_to_the_front(name):
    problem = get_problem(name, n_var=2)
    X, F = problem.pareto_set(n_pareto_points=77), problem.pareto_front(n_pareto_points=77)
    assert X.shape == (77, 2)
    assert np.all((problem.xl <= X) & (problem.xu >= X))
    np.testing.assert_allclose(problem.evaluate(X), F)
    assert np.all(np.diff(F, axis=0) * [1, -1] > 0)
    J = jacobian(problem, X[1:-1])
    J /= np.linalg.norm(J, axis=2, keepdims=True)
    np.testing.assert_allclose(J.sum(axis=1), 0, atol=1e-6)


@pytest.mark.parametrize("name", [*PLANAR, "JOS1"])
@pytest.mark.slow
def test_the_front_matches_a_grid_search(name):
    problem = get_problem(name, n_var=2)
    axis = np.linspace(problem.xl[0], problem.xu[0], 801)
    F = problem.evaluate(np.stack(np.meshgrid(axis, axis), axis=2).reshape(-1, 2))
    F = F[np.lexsort(F.T[::-1])]
    F = F[F[:, 1] <= np.minimum.accumulate(F[:, 1])]
    front = problem.pareto_front(n_pareto_points=500)
    span = np.ptp(front, axis=0)
    assert not np.any(np.all(F[:, None] < front - 1e-12 * span, axis=2))
    assert KDTree(front / span).query(F / span)[0].max() < 0.01


def test_the_front_is_evenly_spaced_and_follows_the_number_asked():
    problem = get_problem("WIT1")
    assert problem.pareto_front().shape == (100, 2)
    front = problem.pareto_front(n_pareto_points=300)
    steps = np.linalg.norm(np.diff(front, axis=0) / np.ptp(front, axis=0), axis=1)
    assert len(front) == 300
    assert steps.max() < 1.01 * steps.min()
    np.testing.assert_allclose(problem.nadir_point(), [272, 8])


def test_nsga2_solves_it():
    problem = get_problem("WIT0")
    res = minimize(problem, NSGA2(pop_size=40), ("n_gen", 60), seed=1)
    assert IGD(problem.pareto_front(), zero_to_one=True)(res.F) < 0.03


def test_n_var_overrides_the_size_and_keeps_the_box():
    problem = get_problem("jos1f", n_var=7)
    np.testing.assert_array_equal(problem.xu, [50] * 7)
    np.testing.assert_allclose(np.sqrt(problem.pareto_front()).sum(axis=1), 2)


@pytest.mark.parametrize(
    ("name", "n_var", "message"),
    [
        ("zdt1", None, "Choose from Deb, JOS1"),
        (None, None, "Unknown problem"),
        ("PNR", 3, "PNR has 2 variables"),
        ("JOS1", 0, "positive integer"),
        ("JOS1", 2.5, "positive integer"),
    ],
)
def test_bad_requests_are_explained(name, n_var, message):
    with pytest.raises(ValueError, match=message):
        get_problem(name, n_var=n_var)


def test_a_front_needs_a_positive_number_of_points():
    with pytest.raises(ValueError, match="n_pareto_points"):
        get_problem("Deb").pareto_front(n_pareto_points=0)
