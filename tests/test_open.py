"""Ask and tell with any points in any order, and problems that change or raise on the way."""

import math
import os

import numpy as np
import pytest
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.termination import NoTermination
from pymoo.optimize import minimize

from pymoo_vmm import VMM, HybridMOEAD, evaluations
from tests.support import Plain, converged, off_segment, two_bowls

WEIGHTS = np.linspace([0, 1], [1, 0], 10)
searches = pytest.mark.parametrize(
    "make", [lambda **o: VMM(10, **o), lambda **o: HybridMOEAD(WEIGHTS, vmm=VMM(**o))]
)


def bowls(X):
    return np.column_stack(two_bowls(X))


def shell(algorithm, termination=None):
    return algorithm.setup(Problem(n_var=3, n_obj=2, xl=-2, xu=2), termination=termination, seed=1)


def measured(pop):
    return pop.set("F", bowls(pop.get("X")))


@searches
def test_points_told_late_and_out_of_order_converge(make):
    algorithm = shell(make(surrogate=False), ("n_eval", 900))
    rng, out = np.random.default_rng(0), []
    while algorithm.has_next():
        out += list(algorithm.ask(8 - len(out)))
        rng.shuffle(out)
        algorithm.tell(infills=measured(Population.create(*out[:3])))
        del out[:3]
    res = algorithm.result()
    X = evaluations(res).get("X")
    assert len(X) == algorithm.evaluator.n_eval and len(X) - len(np.unique(X, axis=0)) <= 3
    assert len(converged(res)) >= 8 and off_segment(converged(res).get("X")).max() < 1e-3


def test_each_ask_gives_new_points_whatever_is_open():
    algorithm = shell(VMM(10))
    X = np.vstack([algorithm.ask(7).get("X") for _ in range(10)])
    assert len(np.unique(X, axis=0)) == 70 and algorithm.evaluator.n_eval == 0
    first = algorithm.ask().get("X")
    assert np.array_equal(first, algorithm.ask().get("X"))


@pytest.mark.parametrize("count", [None, 5])
def test_points_never_told_block_nothing(count):
    algorithm, rng = shell(VMM(10, surrogate=False), ("n_eval", 700)), np.random.default_rng(0)
    while algorithm.has_next():
        pop = algorithm.ask(count)
        assert len(pop)
        algorithm.tell(infills=measured(pop)[rng.random(len(pop)) < 0.7])
    assert np.median(off_segment(algorithm.result().X)) < 0.05


@pytest.mark.parametrize("keeps_ids", [True, False])
def test_rounded_points_are_taken_as_they_were_measured(keeps_ids):
    algorithm = shell(VMM(10), ("n_eval", 120))
    while algorithm.has_next():
        pop = algorithm.ask(6)
        X = pop.get("X").round(2)
        algorithm.tell(infills=measured(pop.set("X", X) if keeps_ids else Population.new(X=X)))
    res = algorithm.result()
    assert (res.X.round(2) == res.X).all() and np.array_equal(res.F, bowls(res.X))
    assert off_segment(res.X).max() < 0.1 and not len(converged(res))


def test_foreign_failed_and_outside_points():
    algorithm = shell(VMM(10))
    pop = Population.new(X=np.array([[0.5] * 3, [0.1] * 3, [9.0] * 3]))
    pop.set("F", np.array([[0.75, 0.75], [np.nan, np.nan], [-1, -1]]))
    algorithm.tell(infills=pop)
    assert algorithm.result().X.tolist() == [[0.5] * 3] and algorithm.evaluator.n_eval == 3
    assert evaluations(algorithm).get("vmm_state").tolist() == ["finished", "failed", "finished"]


def test_a_point_told_twice_counts_once():
    algorithm = shell(VMM(10))
    pop = measured(algorithm.ask(4))
    algorithm.tell(infills=pop[:2])
    algorithm.tell(infills=pop)
    assert algorithm.evaluator.n_eval == 4


def test_pure_descent_takes_its_round_in_parts():
    whole, parted = shell(VMM(4, spread=False)), shell(VMM(4, spread=False))
    while whole.has_next():
        whole.tell(infills=measured(whole.ask()))
    while parted.has_next():
        for point in measured(parted.ask())[::-1]:
            parted.tell(infills=point)
    assert np.array_equal(whole.result().X, parted.result().X) and whole.result().success


def test_own_jacobians_serve_only_while_the_values_agree():
    def full(X):
        return bowls(X) + 3 * np.maximum(0.3 - np.abs(X[:, :1] - 0.5), 0) ** 3

    algorithm = VMM(10).setup(Plain(two_bowls, 3), seed=1)
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm.tell(infills=pop.set("F", full(pop.get("X"))))
    res = algorithm.result()
    assert algorithm.gradient_source == "finite" and np.array_equal(res.F, full(res.X))


def test_the_values_of_an_own_evaluator_are_the_truth():
    class Doubling(Evaluator):
        def _eval(self, problem, pop, evaluate_values_of, **kwargs):
            pop.set("F", 2 * bowls(pop.get("X")))

    res = minimize(Plain(two_bowls, 3), VMM(10, evaluator=Doubling()), seed=1)
    assert res.success and np.array_equal(res.F, 2 * bowls(res.X))


@searches
def test_asking_goes_on_after_the_search_would_have_ended(make):
    algorithm = shell(make(evolve=True, surrogate=False), NoTermination())
    for _ in range(250):
        pop = algorithm.ask()
        assert len(pop) and algorithm.has_next()
        algorithm.tell(infills=measured(pop).set("dF", 2 * (pop.get("X")[:, None] - [[0], [1]])))
    assert len(converged(algorithm.result())) == 10


@searches
@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_changed_bounds_take_effect(make, gradient):
    def narrow(algorithm):
        if algorithm.n_gen == 15:
            algorithm.problem.xu = np.array([0.5, 2, 2])

    algorithm = make(gradient=gradient, surrogate=False)
    res = minimize(Plain(two_bowls, 3), algorithm, ("n_eval", 2500), seed=1, callback=narrow)
    assert res.X[:, 0].max() <= 0.5 and res.success
    np.testing.assert_allclose(res.F[:, 1].min(), 0.25, atol=1e-4)


SHIFT = 0.0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize("place", ["closure", "global", "class", "environment"])
def test_a_change_that_no_attribute_shows_is_found(gradient, place, monkeypatch):
    shift = [0.0]

    class Shifted(Plain):
        offset = 0.0

        def _evaluate(self, x, out, *args, **kwargs):
            hidden = float(os.environ.get("TEST_SHIFT", "0"))
            out["F"] = bowls(x) + shift[0] + SHIFT + self.offset + hidden

    changes = {
        "closure": lambda: shift.insert(0, 1.0),
        "global": lambda: monkeypatch.setitem(globals(), "SHIFT", 1.0),
        "class": lambda: setattr(Shifted, "offset", 1.0),
        "environment": lambda: monkeypatch.setenv("TEST_SHIFT", "1"),
    }
    algorithm = VMM(10, gradient=gradient, surrogate=False)
    algorithm.callback = lambda algorithm: algorithm.n_gen == 12 and changes[place]()
    res = minimize(Shifted(None, 3), algorithm, ("n_eval", 1500), seed=1)
    np.testing.assert_allclose(res.F, bowls(res.X) + 1)
    # What no code of the problem names is found only by the last check, with little budget left.
    assert len(res.F) == 10 or (place == "environment" and len(res.F) >= 5)


def test_a_change_in_the_last_generation_leaves_nothing_converged():
    def change(algorithm):
        algorithm.problem.offset = algorithm.n_gen == 3

    with pytest.warns(UserWarning, match="has changed"):
        problem = Plain(two_bowls, 2)
        problem.offset = False
        res = minimize(problem, VMM(30), ("n_gen", 3), seed=1, callback=change)
    assert not len(converged(res))


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize("spread", [True, False])
def test_a_bound_that_raises_is_approached_from_inside(spread, gradient):
    class Entropy(ElementwiseProblem):
        def _evaluate(self, x, out, *args, **kwargs):
            tiny = 1e-9 * x[0] * math.log(x[0])
            out["F"] = [x[0] + tiny + x[1] ** 2, x[0] + (x[1] - 1) ** 2]

    problem = Entropy(n_var=2, n_obj=2, xl=0, xu=np.array([1, 2]))
    res = minimize(problem, VMM(6, spread=spread, gradient=gradient), seed=1)
    assert res.success and 0 < res.X[:, 0].min() <= res.X[:, 0].max() < 1e-6


def test_an_error_that_is_not_due_to_the_bound_reaches_the_user():
    def failing(x):
        if (x[:, 0] < 0.51).any():
            raise ValueError("No mesh.")
        return two_bowls(x)

    with pytest.raises(ValueError, match="No mesh"):
        minimize(Plain(failing, 2, 0.5, 2), VMM(x0=[[0.5, 1], [1, 1]], gradient="finite"))


def test_a_users_status_wins_and_ours_has_a_prefix():
    class Reporting(Plain):
        def _evaluate(self, x, out, *args, **kwargs):
            super()._evaluate(x, out)
            out["status"] = np.full(len(x), "meshed")

    res = minimize(Reporting(two_bowls, 2), VMM(5), seed=1)
    assert set(res.pop.get("status")) == {"meshed"}
    assert set(res.pop.get("vmm_status")) == {"converged"}


def test_keys_of_unevaluated_first_points_stay_with_them():
    start = Population.new(X=np.array([[1.0, 1], [0, 0]]), label=np.array(["new", "old"]))
    res = minimize(Plain(two_bowls, 2), VMM(x0=start), ("n_eval", 2), seed=1)
    assert res.pop.get("label").tolist() == ["old", "new"]
