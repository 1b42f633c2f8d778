"""A problem inside pymoo's wrappers keeps pymoo's values, and gets the slopes of those values."""

import pickle

import numpy as np
import pytest
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.constraints.from_bounds import ConstraintsFromBounds
from pymoo.core.individual import Individual
from pymoo.core.meta import Meta
from pymoo.core.problem import Problem
from pymoo.decomposition.weighted_sum import WeightedSum
from pymoo.gradient.automatic import AutomaticDifferentiation
from pymoo.gradient.grad_complex import ComplexNumberGradient
from pymoo.optimize import minimize
from pymoo.problems.multi_to_single import MultiToSingleObjective

from pymoo_vmm import VMM
from pymoo_vmm.evaluation.wrappers import unwrap
from tests.derivatives.support import (
    Made,
    Oracle,
    bowl_slopes,
    bowls,
    differentiated,
    interior,
    opaque,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def values(x):
    return {"F": bowls(x)[..., 1:], "G": x[..., :2] ** 2 - 0.8, "H": x[..., 2] - x[..., 3]}


def with_df(x):
    return values(x) | {"dF": bowl_slopes(x)[..., 1:, :]}


def with_all(x):
    dH = np.broadcast_to([0, 0, 1.0, -1], x.shape)
    return with_df(x) | {"dG": 2 * x[..., :2, None] * np.eye(4)[:2], "dH": dH}


def inner(function=values, **options):
    return Made(function, n_obj=1, n_ieq_constr=2, n_eq_constr=1, **options)


def configured(problem, **changes):
    config = Individual.default_config()
    config["cv_ieq"] |= changes
    return ConstraintsAsObjective(problem, config)


WRAPPERS = {
    "bounds": ConstraintsFromBounds,
    "penalty": lambda p: ConstraintsAsPenalty(p, 3.0),
    "objective": ConstraintsAsObjective,
    "violation alone": lambda p: ConstraintsAsObjective(p, append=False),
    "scaled": lambda p: configured(p, eps=0.1, scale=np.array([2.0, 3]), pow=2, func=np.mean),
    "nested": lambda p: ConstraintsAsPenalty(ConstraintsFromBounds(p)),
}


def by_wrapper(problem, X):
    out = problem.do(X.copy(), ["F", "G", "H"])
    return np.column_stack([out[name] for name in "FGH" if name in out])


def assert_right(problem, source, reference=None):
    X, reference = interior(problem, 8), reference or problem
    oracle, found, slopes = differentiated(problem, X)
    assert oracle.source == source and oracle.jacobian_cost == 0
    np.testing.assert_allclose(found, by_wrapper(reference, X), rtol=1e-13)
    for j, move in enumerate(1e-6 * np.eye(4)):
        truth = (by_wrapper(reference, X + move) - by_wrapper(reference, X - move)) / 2e-6
        np.testing.assert_allclose(slopes.jacobian[..., j], truth, atol=1e-7)


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("function", [values, with_df, with_all])
@pytest.mark.parametrize("name", WRAPPERS)
def test_values_and_slopes(name, function, elementwise):
    own = function is with_all or (function is with_df and name == "bounds")
    function = opaque(function) if function is with_all else function
    problem = WRAPPERS[name](inner(function, elementwise=elementwise))
    assert_right(problem, "analytic" if own else "autograd")


def test_any_function_may_sum_the_violation():
    assert_right(configured(inner(with_all), func=np.max), "autograd")


@pytest.mark.parametrize("gradients", [AutomaticDifferentiation, ComplexNumberGradient])
@pytest.mark.parametrize("name", ["bounds", "penalty", "objective"])
def test_a_wrapper_for_gradients_changes_nothing(name, gradients):
    wrap = WRAPPERS[name]
    assert_right(wrap(gradients(inner())), "autograd", wrap(inner()))
    assert_right(gradients(wrap(inner())), "autograd", wrap(inner()))


class Doubled(Meta, Problem):
    def __init__(self, problem, names):
        super().__init__(problem)
        self.names = names

    def do(self, X, *args, **kwargs):
        out = self.__object__.do(X, *args, **kwargs)
        return out | {name: 2 * out[name] for name in self.names if name in out}


def test_other_wrappers_keep_only_the_slopes_that_they_compute():
    assert_right(Doubled(inner(with_all), ["F"]), "autograd")
    assert_right(Doubled(inner(with_df), ["F", "dF", "G", "dG"]), "analytic")
    two = Made(lambda X: {"F": bowls(X), "dF": bowl_slopes(X)})
    single = MultiToSingleObjective(two, WeightedSum(), {"weights": np.array([0.3, 0.7])})
    assert_right(single, "autograd")


def test_placeholders_that_a_problem_hands_on_are_not_slopes():
    def outputs(X):
        return wrapped.do(X, ["F", "G", "H", "dF", "dG", "dH"])

    wrapped = inner(with_df)
    assert_right(inner(outputs), "analytic")
    wrapped = inner(values)
    assert_right(inner(outputs), "autograd")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ConstraintsAsPenalty(Made(bowls)), "ConstraintsAsPenalty.*one objective"),
        (lambda: ConstraintsFromBounds(inner(), remove_bonds=True), "ConstraintsFromBounds"),
        (lambda: ConstraintsFromBounds(inner(xu=np.inf)), "ConstraintsFromBounds"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        Oracle(make())


def test_the_inner_values_are_kept_and_workers_can_get_the_problem():
    problem = ConstraintsAsPenalty(inner(with_all), 0.1)
    res = minimize(problem, VMM(4, spread=False), seed=1)
    # (x - 1)² + 0.1 (x² - 0.8) is least at 1 / 1.1.
    np.testing.assert_allclose(res.X, [1 / 1.1, 1 / 1.1, 1, 1], atol=1e-3)
    np.testing.assert_allclose(res.opt.get("__G__")[0], res.X[:2] ** 2 - 0.8)
    assert pickle.loads(pickle.dumps(unwrap(problem))).evaluate(res.X) == pytest.approx(res.F)
