"""Problems that are declared or computed wrongly get a message that names the cause."""

import numpy as np
import pytest
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Choice, Integer, Real
from pymoo.optimize import minimize

from pymoo_vmm import VMM, check_gradients
from tests.derivatives.support import Made, bowl_slopes, bowls, differentiated


def bounded(xl, xu):
    problem = Made(bowls)
    problem.xl, problem.xu = xl, xu
    return problem


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Made(bowls, vtype=object), "neither integers nor booleans"),
        (ElementwiseProblem(vars={"a": Real(bounds=(0, 1)), "b": Choice()}), "no options"),
        (ElementwiseProblem(vars={"a": Integer(bounds=(0.2, 0.8))}), "no value for variable a"),
        (Made(bowls, n_var=-1), "n_var=-1"),
        (bounded([0, 0, 3, 0], 2), r"xl\[2\] = 3 and xu\[2\] = 2"),
        (bounded([0, None, 0, 0], 2), r"xl\[1\] is None or NaN.*-np.inf"),
        (Made(bowls, xu=np.array([1, 1, 1, np.nan])), r"xu\[3\] is None or NaN"),
        (Made(bowls, xl=np.zeros(3)), r"shape \(3,\), but n_var is 4"),
    ],
)
def test_refused_before_any_evaluation(problem, message):
    for attempt in (lambda: minimize(problem, VMM()), lambda: check_gradients(problem)):
        with pytest.raises(ValueError, match=message):
            attempt()
    assert not getattr(problem, "seen", 0)


def with_slopes(arrange, n_var=4, **options):
    return Made(lambda X: {"F": bowls(X), "dF": arrange(bowl_slopes(X))}, n_var, **options)


@pytest.mark.parametrize("count", [2, 3, 10])
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Made(bowls, n_obj=3), "n_obj=3"),
        (Made(bowls, n_obj=1), "n_obj=1"),
        (Made(bowls, n_obj=3, elementwise=True), "n_obj=3"),
        (Made(lambda X: bowls(X).T), "transposed"),
        (Made(lambda X: X[:, :3].T, n_obj=3), "transposed"),
        (Made(lambda X: list(bowls(X))), "reads a list as columns"),
        (Made(lambda X: {}), r'did not set out\["F"\]'),
        (Made(lambda X: {"F": bowls(X), "G": X}), "n_ieq_constr=0"),
        (Made(lambda X: bowls(X) * 1j), "complex"),
        (with_slopes(lambda J: J.mT), "transposed"),
        (with_slopes(lambda J: J.mT, 2), "transposed"),
        (with_slopes(lambda J: J.mT, elementwise=True), "transposed"),
        (with_slopes(lambda J: J.swapaxes(0, 1)), "transposed"),
        (with_slopes(lambda J: J[..., 1:]), "n_obj, n_var"),
    ],
)
def test_outputs_of_the_wrong_shape(problem, message, count):
    with pytest.raises(ValueError, match=message):
        minimize(problem, VMM(count), seed=1)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.filterwarnings("ignore:VMM")
@pytest.mark.filterwarnings("ignore:The gradient of")
def test_starts_with_a_broken_jacobian_do_not_stop_the_others(bad):
    def outputs(X):
        return {"F": bowls(X), "dF": np.where(X[:, :1, None] > 1.2, bad, bowl_slopes(X))}

    starts = np.array([[1.4, 0.3], [0.3, 1.0], [1.4, 0.5], [0.9, 0.3], [1.4, 1.4]])
    res = minimize(Made(outputs, 2), VMM(x0=starts, spread=False))
    assert list(res.pop.get("status")) == ["non_finite", "converged"] * 2 + ["non_finite"]


@pytest.mark.filterwarnings("ignore:VMM")
def test_a_jacobian_that_is_broken_everywhere():
    with pytest.warns(UserWarning, match=r"gradient of objective F\[0\] is NaN"):
        res = minimize(with_slopes(lambda J: J * np.nan), VMM(5), ("n_eval", 200), seed=1)
    assert not res.success


def test_an_infinite_slope_on_a_bound_is_taken_from_just_inside():
    problem = Made(lambda X: [np.sqrt(X[:, 0]) + X[:, 1], X[:, 1] ** 2], 2, xl=0, xu=1)
    _, values, slopes = differentiated(problem, np.array([[0.0, 0.5]]))
    assert values.tolist() == [[0.5, 0.25]]
    assert 1e3 < slopes.jacobian[0, 0, 0] < np.inf
    assert slopes.jacobian.ravel()[1:].tolist() == [1, 0, 1]


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize(("xl", "xu"), [(0.7, 0.7), (0.6, np.inf), (None, None), (None, 0.9)])
def test_fixed_and_open_boxes(xl, xu, gradient):
    starts = np.full((1, 4), 0.7) if xl == 0.7 else np.array([[0.6, 0.7, 0.8, 0.9]])
    res = minimize(Made(bowls, xl=xl, xu=xu), VMM(x0=starts, spread=False, gradient=gradient))
    assert res.success and np.ptp(res.X) < 1e-3
