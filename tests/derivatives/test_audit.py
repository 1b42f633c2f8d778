"""Values that a trace changed are found, withdrawn and replaced by the problem's own."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.derivatives.support import (
    Made,
    Oracle,
    Watcher,
    bowl_slopes,
    bowls,
    by_pymoo,
    differentiated,
    interior,
    is_traced,
    opaque,
    two_faced,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def prepared(function, **options):
    """An oracle whose trace was checked where x[0] > 0.8, and such points."""
    problem = Made(function, **options)
    oracle, X = Oracle(problem), interior(problem, 30)
    X[:, 0] = np.linspace(0.9, 1.4, len(X))
    oracle.choose(X)
    oracle.observer = Watcher()
    assert oracle.jacobian_cost == 0
    return problem, oracle, X


def on_a_branch(x):
    return bowls(x) + is_traced(x) if x[0] < 0.3 else bowls(x)


def test_one_point_on_a_new_path_is_caught_before_anyone_sees_it():
    problem, oracle, X = prepared(on_a_branch, elementwise=True)
    X[7, 0] = 0.25
    with pytest.warns(UserWarning, match=r"change when it is traced: at x = \[0.25.*F\[0\]"):
        found = oracle.evaluate(X)
    np.testing.assert_array_equal(found.values, bowls(X))
    np.testing.assert_array_equal(oracle.observer.values, bowls(oracle.observer.X))
    assert (oracle.source, oracle.n_retractions, oracle.n_eval) == ("finite", 1, problem.seen)
    slopes = oracle.differentiate(X, found.values, found.jacobian)
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(X), atol=1e-6)


def drifting(x):
    """Its trace goes wrong away from the checked points, and takes no other branch there."""
    return bowls(x) + is_traced(x) * np.exp(-200 * (x[..., :1] - 0.2))


@pytest.mark.parametrize("elementwise", [False, True])
def test_new_ground_is_checked(elementwise):
    _, oracle, X = prepared(drifting, elementwise=elementwise)
    X[:, 1:] = X[0, 1:]
    for _ in range(3):
        oracle.evaluate(X)
    X[11, 0] = 0.2
    with pytest.warns(UserWarning, match="change when it is traced"):
        oracle.evaluate(X), oracle.evaluate(X)
    assert oracle.n_retractions == 1


def many_paths(x):
    sixteenths = int(16 * x[1])
    for _ in range(sixteenths):
        x = x * 1.0
    return bowls(x) + (is_traced(x) and sixteenths == 5)


def test_the_result_is_checked_on_the_paths_that_the_run_could_not_afford():
    _, oracle, X = prepared(many_paths, elementwise=True, xl=np.array([0.2, 0.5, 0.2, 0.2]))
    X[:, 1] = np.linspace(0.5, 1.5, len(X))
    X[-1, 1] = 0.33
    found = oracle.evaluate(X)
    assert oracle.n_retractions == 0 and (found.values != bowls(X)).any()
    with pytest.warns(UserWarning, match="change when it is traced"):
        oracle.verify(X, found.values)
    assert (oracle.source, oracle.n_retractions) == ("finite", 1)


@pytest.mark.parametrize("elementwise", [False, True])
def test_checks_take_a_small_share(elementwise):
    problem, oracle, _ = prepared(lambda x: bowls(np.abs(x - 0.7)), elementwise=elementwise)
    before = problem.seen
    for seed in range(20):
        found = oracle.evaluate(interior(problem, 50, seed))
    oracle.verify(found.X, found.values)
    assert 1010 < problem.seen - before <= 1030
    assert oracle.n_retractions == 0


def test_points_that_the_budget_cannot_pay_for_again_get_no_value():
    _, oracle, X = prepared(two_faced(bowls, 0.3), elementwise=True, replace_nan_values_by=9.0)
    X[:, 0] = 0.25
    with pytest.warns(UserWarning, match="change when it is traced"):
        values = oracle.evaluate(X, budget=len(X) + 10).values
    assert 0 < len(values) < 10
    np.testing.assert_array_equal(values, bowls(X[: len(values)]) + 1)


def test_a_demanded_trace_raises_on_a_mismatch():
    problem = Made(on_a_branch, elementwise=True)
    oracle = Oracle(problem, "autograd")
    oracle.choose(np.ones((1, 4)))
    with pytest.raises(ValueError, match="change when it is traced"):
        oracle.evaluate(np.full((1, 4), 0.25))


def test_noise_in_a_new_place_is_not_blamed_on_the_trace():
    random = np.random.default_rng(0)
    _, oracle, X = prepared(
        lambda x: bowls(x) + random.normal() if x[0] < 0.3 else bowls(x), elementwise=True
    )
    X[:5, 0] = 0.25
    oracle.evaluate(X)
    assert (oracle.source, oracle.n_retractions) == ("autograd", 0) and oracle.noise.all()


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize("share", [1e-8, 1e-6, 1e-4])
def test_rounding_between_batch_sizes_is_no_coupling(share, gradient):
    sizes = []

    def objectives(X):
        sizes.append(len(X))
        return bowls(X) * (1 + share * np.sin(len(X)))

    problem = Made(objectives)
    oracle = differentiated(problem, interior(problem, 200), gradient)[0]
    assert max(sizes) >= 200 and oracle.n_retractions == 0 and not oracle.noise.any()


@pytest.mark.parametrize("share", [1e-5, 1.0])
def test_coupled_rows_of_a_black_box_withdraw_its_earlier_values(share):
    problem = Made(opaque(lambda X: bowls(X) + share * X[:, :1].mean()))
    oracle, X = Oracle(problem), interior(problem, 5)
    values = oracle.values(X).values
    with pytest.warns(UserWarning, match="could not be traced"):
        oracle.choose(X, values)
    with pytest.warns(UserWarning, match="other rows of X"):
        slopes = oracle.differentiate(X, values)
    assert oracle.n_retractions == 1
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(X) + share * np.eye(4)[0], atol=1e-6)


COUPLINGS = {
    "first row": lambda X: bowls(X) + X[0, 0],
    "last row": lambda X: bowls(X) + X[-1, 0],
    "running sum": lambda X: np.cumsum(bowls(X), axis=0),
    "faint": lambda X: bowls(X) + 1e-5 * X.sum(),
}


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("name", COUPLINGS)
def test_coupled_rows_are_found_whichever_row_leaks(name, known):
    problem = Made(COUPLINGS[name])
    for seed in range(4):
        oracle, X = Oracle(problem), interior(problem, 20, seed)
        with pytest.warns(UserWarning, match="other rows of X"):
            oracle.choose(X, oracle.values(X).values if known else None)
        alone = [COUPLINGS[name](x[None])[0] for x in X]
        np.testing.assert_allclose(oracle.evaluate(X).values, alone, rtol=1e-12)


def handled(x):
    try:
        slack = np.sqrt(0.8 - x[0])
    except FloatingPointError:
        slack = 0.0
    return bowls(x) + slack**4


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize("threads", [0, 2])
def test_the_users_error_state_holds_inside_ours_and_on_workers(threads, gradient):
    problem = Made(handled, elementwise=True)
    X = interior(problem, 8)
    with ThreadPoolExecutor(2) as executor, np.errstate(invalid="raise"):
        oracle = Oracle(problem, gradient, executor=executor if threads else None)
        oracle.observer = watcher = Watcher()
        with np.errstate(all="ignore"):
            found = oracle.evaluate(X)
            slopes = oracle.differentiate(X, found.values, found.jacobian)
        np.testing.assert_allclose(watcher.values, by_pymoo(problem, watcher.X), rtol=1e-14)
    assert (X[:, 0] > 0.8).any() and np.isfinite(slopes.jacobian).all()
