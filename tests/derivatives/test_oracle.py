"""What the oracle promises a search: budgets hold, and every evaluated point is reported."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymoo.core.repair import Repair
from pymoo.optimize import minimize

from pymoo_vmm import VMM
from pymoo_vmm.derivatives.oracle import OracleState
from pymoo_vmm.plain import from_plain, to_plain
from tests.derivatives.support import (
    Made,
    Oracle,
    Watcher,
    bowl_slopes,
    bowls,
    by_pymoo,
    central,
    interior,
    opaque,
    two_faced,
)

pytestmark = pytest.mark.filterwarnings("ignore:Using finite differences")

KINDS = {
    "traced": bowls,
    "own slopes": lambda x: {"F": bowls(x), "dF": bowl_slopes(x)},
    "opaque": opaque(bowls),
    "root on a bound": lambda x: bowls(np.sqrt(x - 0.2)),
    "holes": opaque(lambda x: np.where(x[..., :1] > 1, np.nan, bowls(x))),
    "two-faced": two_faced(bowls, 0.3),
}


def points(problem, count=6):
    X = interior(problem, count)
    X[-1, 0], X[-2, 0] = 0.2, 1.0
    return X


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("name", ["traced", "own slopes", "opaque", "root on a bound", "holes"])
def test_the_observer_sees_the_true_values_of_every_point(name, elementwise):
    problem = Made(KINDS[name], elementwise=elementwise, replace_nan_values_by=7.0)
    oracle, X = Oracle(problem), points(problem)
    oracle.observer = watcher = Watcher()
    oracle.choose(X, oracle.values(X).values)
    found = oracle.evaluate(X)
    oracle.differentiate(X, found.values, found.jacobian)
    # The first trace only repeats a known point.
    assert oracle.n_eval == problem.seen >= len(watcher.X) >= problem.seen - 3
    np.testing.assert_allclose(watcher.values, by_pymoo(problem, watcher.X), rtol=1e-12)


def test_chunks_that_finished_survive_an_exception():
    def objectives(X):
        if (X[:, 0] == 1).any():
            raise OSError("crashed")
        return bowls(X)

    X = np.repeat([[0.5], [0.6], [1.0], [0.7]], 4, axis=1)
    with ThreadPoolExecutor(4) as executor:
        oracle = Oracle(Made(objectives), executor=executor)
        oracle.observer = watcher = Watcher()
        with pytest.raises(OSError, match="crashed"):
            oracle.values(X)
    assert watcher.X[:, 0].tolist() == [0.5, 0.6, 0.7]


@pytest.mark.parametrize(
    ("name", "gradient", "most", "exact"),
    [
        ("opaque", "finite", 0, False),
        ("opaque", "auto", 1, False),
        ("traced", "auto", 10, True),
        ("own slopes", "auto", 10, True),
    ],
)
def test_what_choosing_costs(name, gradient, most, exact):
    problem = Made(KINDS[name])
    oracle, X = Oracle(problem, gradient), interior(problem, 6)
    values = oracle.values(X).values
    assert (oracle.source is None) == (gradient == "auto")
    oracle.choose(X, values)
    assert problem.seen - len(X) <= most
    assert (oracle.jacobian_cost == 0) == exact
    assert (oracle.jacobian_cost == 0) == (oracle.setup_cost == 0) == exact
    allowed = problem.seen + oracle.setup_cost + max(oracle.jacobian_cost, 1) + 1
    slopes = oracle.differentiate(X[:1], values[:1])
    assert problem.seen <= allowed and oracle.setup_cost == 0
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(X[:1]), atol=1e-6)


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("name", KINDS)
def test_no_budget_is_overshot(name, elementwise):
    for budget in (6, 7, 9, 13, 30, 50):
        problem = Made(KINDS[name], elementwise=elementwise)
        oracle, X = Oracle(problem), points(problem)
        oracle.choose(X[:3], oracle.values(X[:3]).values, budget)
        assert problem.seen <= 3 + budget
        problem.seen = 0
        found = oracle.evaluate(X, budget=budget)
        assert problem.seen <= budget
        problem.seen = 0
        oracle.differentiate(X, found.values, found.jacobian, budget)
        assert problem.seen <= budget


@pytest.mark.parametrize("hide", [opaque, lambda function: function])
def test_noise_is_measured(hide):
    random = np.random.default_rng(0)
    problem = Made(hide(lambda x: bowls(x) + random.normal(size=2) * [0.01, 0]), elementwise=True)
    oracle, X = Oracle(problem), interior(problem, 6)
    assert oracle.noise is None
    oracle.choose(X, oracle.values(X).values)
    assert 0.001 < oracle.noise[0] < 0.1 and oracle.noise[1] < 1e-12


def sum_to_three(X):
    return 3 * X / X.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("gradient", ["auto", "finite", bowl_slopes])
@pytest.mark.parametrize("name", ["traced", "own slopes"])
def test_a_repair_is_part_of_the_problem(name, gradient):
    problem = Made(KINDS[name], xl=0.0, xu=3.0)
    oracle, X = Oracle(problem, gradient, repair=sum_to_three), interior(problem, 5)
    X[0, 0] = 0.0
    oracle.observer = watcher = Watcher()
    found = oracle.evaluate(X)
    slopes = oracle.differentiate(X, found.values, found.jacobian)
    np.testing.assert_array_equal(found.X, sum_to_three(X))
    np.testing.assert_allclose(watcher.X.sum(axis=1), 3)
    inner = (3 * np.eye(4) - found.X[:, :, None]) / X.sum(axis=1)[:, None, None]
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(found.X) @ inner, atol=1e-4)
    assert (oracle.jacobian_cost == 0) == (gradient != "finite")


def test_told_jacobians_are_chained_through_the_repair():
    problem = Made(bowls)
    oracle, X = Oracle(problem, repair=sum_to_three), interior(problem, 5)
    told = bowl_slopes(sum_to_three(X))
    expected = central(Made(lambda X: bowls(sum_to_three(X))), X)
    np.testing.assert_allclose(oracle.caller.chained(X, sum_to_three(X), told), expected, atol=1e-7)
    assert oracle.caller.chained(X[:0], X[:0], told[:0]).shape == (0, 2, 4)
    assert Oracle(problem).caller.chained(X, X, told) is told
    assert problem.seen == 0


def test_a_repair_that_rounds_has_no_slope_even_at_its_jump():
    def whole_first(X):
        X[:, 0] = np.floor(X[:, 0])
        return X

    oracle = Oracle(Made(bowls, xl=0, xu=3), repair=whole_first)
    X = np.array([[1.0, 0.7, 0.8, 0.9], [3.0, 0.7, 0.8, 3.0], [0.4, 0.0, 1.0, 2.0]])
    found = oracle.evaluate(X)
    slopes = oracle.differentiate(X, found.values, found.jacobian)
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(found.X) * [0, 1, 1, 1], atol=1e-9)

    class Losing(Repair):
        def __call__(self, problem, pop, **kwargs):
            return pop[:1]

    with pytest.raises(ValueError, match="repair turned points of shape"):
        minimize(Made(bowls), VMM(repair=Losing()))


@pytest.mark.parametrize("name", KINDS)
def test_a_restored_oracle_goes_on_as_the_first(name):
    # Recordings are not stored, and only a two-faced problem can tell a replay from a trace.
    problem = Made(KINDS[name], elementwise=name != "two-faced")
    first, second, X = Oracle(problem), Oracle(problem), points(problem, 40)
    first.evaluate(X[:20])
    second.restore(from_plain(OracleState, pickle.loads(pickle.dumps(to_plain(first.state)))))
    for oracle in (first, second):
        with warnings.catch_warnings(action="ignore"):
            found = oracle.evaluate(X)
            oracle.differentiate(X, found.values, found.jacobian)
    np.testing.assert_equal(to_plain(first.state), to_plain(second.state))
