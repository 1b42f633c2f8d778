"""Values that are rounded or pass through text on their way do not lose their slope."""

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_vmm import VMM
from tests.derivatives.support import Made, bowl_slopes, bowls, differentiated, interior

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def through_text(number, digits):
    return float(f"{number:.{digits}f}")


LEAKS = {
    "one input": lambda x, d: bowls(np.array([through_text(x[0], d), *x[1:]])),
    "half of one": lambda x, d: bowls(np.array([(x[0] + through_text(x[0], d)) / 2, *x[1:]])),
    "all inputs": lambda x, d: bowls(np.array([through_text(v, d) for v in x])),
    "outputs": lambda x, d: [through_text(f, d + 1) for f in bowls(x)],
}


@pytest.mark.parametrize("digits", [4, 5, 6, 8])
@pytest.mark.parametrize("name", LEAKS)
def test_text_is_differenced_with_long_enough_steps(name, digits):
    problem = Made(lambda x: LEAKS[name](x, digits), elementwise=True)
    X = interior(problem, 5)
    with pytest.warns(UserWarning, match=r"(?s)into text.*return float\(f"):
        slopes = differentiated(problem, X)[2]
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(X), atol=0.02)


def test_a_run_through_an_input_file_finds_the_pareto_set():
    problem = Made(lambda x: LEAKS["one input"](x, 4), elementwise=True)
    res = minimize(problem, VMM(8, spread=False, gradient="finite"), seed=1)
    assert np.ptp(res.pop.get("X"), axis=1).max() < 5e-3


def test_a_fine_floor_is_not_taken_for_a_constant():
    problem = Made(lambda X: np.floor(1e4 * bowls(X)) / 1e4)
    X = interior(problem, 5)
    with pytest.warns(UserWarning, match="disagrees with finite differences"):
        slopes = differentiated(problem, X)[2]
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(X), atol=0.05)


@pytest.mark.parametrize("digits", [2, 4, 8])
def test_rounding_to_decimals_keeps_the_slope(digits):
    problem = Made(lambda X: bowls(X).round(digits))
    X = interior(problem, 5)
    np.testing.assert_allclose(differentiated(problem, X)[2].jacobian, bowl_slopes(X))


@pytest.mark.parametrize(
    "shape", [np.exp, lambda u: np.abs(np.sin(40 * u)), lambda u: np.floor(5 * u) + u]
)
@pytest.mark.parametrize("n_var", [2, 30])
def test_a_log_in_text_raises_no_alarm(shape, n_var):
    log = []
    problem = Made(lambda X: log.append(f"{X[0, 0]:.3f}") or bowls(shape(X)), n_var)
    for seed in range(5):
        assert differentiated(problem, interior(problem, 3, seed))[0].source == "autograd"
