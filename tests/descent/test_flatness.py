"""A flat minimum that has been reached is `converged`, and a point on a plateau is not."""

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_vmm import VMM
from pymoo_vmm.baselines import QNM, Newton
from tests.support import Plain

pytestmark = pytest.mark.filterwarnings("ignore:(VMM|QNM|Newton). ", "ignore:Using finite")

A = np.random.default_rng(1).normal(size=(8, 4))
GRAM, ONES = A.T @ A, np.ones(4)
# Each is least at (1, 1, 1, 1).
FLAT = {
    "quartic": lambda x: ((x - 1) ** 4).sum(axis=1),
    "mixed powers": lambda x: 5 + ((x - 1) ** np.array([2, 4, 6, 2])).sum(axis=1),
    "cancelling squares": lambda x: ((x @ GRAM - 2 * ONES @ GRAM) * x).sum(axis=1) + GRAM.sum(),
}


def descend(objective, X0, bound=10.0, H=None, **options):
    box = (None, None) if bound is None else (-bound, bound)
    problem = Plain(lambda x: [objective(x)], X0.shape[1], *box, H=H, n_obj=1, n_eq=int(bool(H)))
    return minimize(problem, VMM(x0=X0, spread=False, **options), seed=1).pop


def starts(n_var):
    return np.random.default_rng(0).normal(0, 2, (4, n_var))


@pytest.mark.parametrize(
    ("name", "options"),
    list(zip(FLAT, [{}, {}, {"bound": None, "max_iter": 60}], strict=True)),
)
def test_a_flat_minimum_is_converged(name, options):
    pop = descend(FLAT[name], starts(4), **options)
    assert set(pop.get("status")) == {"converged"}
    np.testing.assert_allclose(pop.get("X"), 1, atol=5e-3)


def test_a_flat_minimum_under_an_equality_is_converged_by_differences():
    pop = descend(FLAT["quartic"], starts(3), H=lambda x: [x.sum(axis=1) - 3], gradient="finite")
    assert set(pop.get("status")) == {"converged"}
    np.testing.assert_allclose(pop.get("X"), 1, atol=1e-3)


@pytest.mark.parametrize("max_iter", [5, 12])
def test_a_flat_minimum_that_has_not_been_reached_is_not_converged(max_iter):
    assert set(descend(FLAT["quartic"], starts(4), max_iter=max_iter).get("status")) == {"max_iter"}


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize(
    "plateau",
    [np.floor, lambda r: np.minimum(r, 2), lambda r: 1 - np.exp(-8 * r), lambda r: np.tanh(3 * r)],
    ids=["steps", "clipped", "gaussian", "tanh"],
)
def test_a_plateau_is_not_converged(plateau, gradient):
    # Each start runs alone, so that no other shows a lower value.
    for x in starts(3)[:3]:
        point = descend(
            lambda x: plateau(((x - 1) ** 2).sum(axis=1)), x[None] - 3, gradient=gradient
        )[0]
        assert (point.get("status") == "converged") == (np.abs(point.X - 1).max() < 1e-3)


@pytest.mark.parametrize("method", [lambda **x0: VMM(spread=False, **x0), QNM, Newton])
def test_one_probe_tells_a_start_at_a_minimum_from_one_on_a_plateau(method):
    problem = Plain(lambda x: [3 + np.minimum(((x - 1) ** 4).sum(axis=1), 1)], 2, n_obj=1)
    X0 = np.array([[1.0, 1.0], [-1.0, -1.0]])
    for x, status in zip(X0, ["converged", "stalled"], strict=True):
        point = minimize(problem, method(x0=x), seed=1).pop[0]
        assert (point.get("status"), point.get("n_trials")) == (status, 1)
        np.testing.assert_array_equal(point.X, x)


def test_the_foot_of_a_steep_penalty_is_no_flat_minimum():
    def penalised(x):
        return 1e10 * np.maximum(x.sum(axis=1), 0) + ((x - [1, 2]) ** 2).sum(axis=1)

    pop = descend(penalised, np.array([[3, -2.99], [-2, 2.05], [0.1, 0.1]]), gradient="finite")
    missed = np.abs(pop.get("X") - [-0.5, 0.5]).max(axis=1) > 1e-2
    assert missed.any() and "converged" not in pop.get("status")[missed]
