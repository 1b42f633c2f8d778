"""The Jacobians of elementwise problems are replayed on a batch, and their values are their own."""

import copy
import dataclasses
import itertools
import math
import types

import numpy as np
import pytest
from pymoo.core.problem import ElementwiseProblem

from pymoo_vmm.autodiff.replay import Memory
from pymoo_vmm.autodiff.tracer import Tracer
from pymoo_vmm.evaluation.passes import TRACE, Job
from pymoo_vmm.outputs import Layout
from tests.derivatives.support import by_pymoo, central, interior


class Pure(ElementwiseProblem):
    """`function(problem, x)` gives the first objective."""

    def __init__(self, function, **options):
        super().__init__(n_var=3, n_obj=2, xl=0.2, xu=1.5, **options)
        self.function, self.factor, self.table = function, 2.0, np.array([1.0, 2.0, 3.0])
        self.log, self.notes, self.load = [], {"calls": 0}, 5e3 / 1e3

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = [self.function(self, x), x.sum()]
        out["size"], out["kind"] = [x[0], 2 * x[1]], "beam"


@pytest.fixture
def traces(monkeypatch):
    """The points that are traced singly."""
    seen, trace = [], Tracer.trace
    monkeypatch.setattr(Tracer, "trace", lambda t, x, *a: seen.append(x) or trace(t, x, *a))
    return seen


def passes(problem, **options):
    job = Job(Layout(problem), TRACE, {}, **options)
    return lambda X: job.run(problem, X)


@dataclasses.dataclass(frozen=True)
class Material:
    modulus: float = 3.0


class Section:
    def __init__(self, x):
        self.sides = np.array([x[0], x[1]])

    @property
    def area(self):
        return math.pi * self.sides.prod()


STEEL = Material()
# With the number of their paths.
REPLAYED = {
    "formula": (lambda p, x: p.load * x[0] ** 1.7 / np.tanh(x[1]) + (p.table * x**2).sum(), 1),
    "math": (lambda p, x: math.pow(x[0], 3) * math.sin(x[1]) + float(x[2]) ** 0.3, 1),
    "clipped": (lambda p, x: sum(max(0.0, v - 0.8) for v in x) + min(x), 1),
    "branches": (lambda p, x: (x[0] ** 2 if x[1] > 0.8 else -x[0]) * (1 + (x[2] < 0.6)), 4),
    "rounds": (lambda p, x: p.table[int(2 * x[0])] * x[1], 3),
    "objects": (lambda p, x: Section(x).area * STEEL.modulus, 1),
}


@pytest.mark.parametrize("name", REPLAYED)
def test_each_path_is_traced_twice_and_the_values_are_the_very_same(name, traces):
    function, n_paths = REPLAYED[name]
    problem = Pure(function)
    run = passes(problem)
    for seed, count in enumerate([1, 30, 5, 20]):
        X = interior(problem, count, seed)
        outcome = run(X)
        result = outcome.result
        assert outcome.n_eval == count
        np.testing.assert_array_equal(result.values, by_pymoo(problem, X))
        np.testing.assert_allclose(result.jacobian, central(problem, X), atol=1e-7)
        np.testing.assert_array_equal(result.extras["size"], X[:, :2] * [1, 2])
        assert list(result.extras["kind"]) == ["beam"] * count
        single = passes(problem, memory=Memory(credit=0))(X).result
        del traces[-count:]
        np.testing.assert_allclose(result.jacobian, single.jacobian, rtol=1e-13)
    assert len(traces) == 2 * n_paths


SPACE = types.SimpleNamespace(n=0)


def test_the_problem_sees_every_point_in_order(traces):
    problem = Pure(lambda p, x: (p.log.append(x[0]), x @ x)[1])
    run, X = passes(problem), interior(problem, 6)
    first, second = run(X[:3]), run(X[3:])
    assert first.n_eval + second.n_eval == 6
    np.testing.assert_array_equal(problem.log, X[:, 0])
    assert len(traces) == 2
    np.testing.assert_allclose(second.result.jacobian[:, 0], 2 * X[3:])


def test_random_numbers_are_drawn_as_in_plain_calls():
    def function(p, x):
        return p.rng.normal() * x[0]

    problem = Pure(function)
    problem.rng, X = np.random.default_rng(1), interior(problem, 8)
    outcome, draws = passes(problem)(X), np.random.default_rng(1).normal(size=8)
    assert outcome.n_eval == 8
    np.testing.assert_array_equal(outcome.result.values[:, 0], draws * X[:, 0])
    np.testing.assert_array_equal(outcome.result.jacobian[:, 0, 0], draws)


def test_no_slope_is_lent_once_the_state_has_changed_the_values():
    def function(p, x):
        p.log.append(1)
        return x[0] * (2 if len(p.log) < 5 else 3)

    problem = Pure(function)
    X = interior(problem, 7)
    result = passes(problem)(X).result
    np.testing.assert_array_equal(result.values[:, 0], X[:, 0] * [2, 2, 2, 2, 3, 3, 3])
    np.testing.assert_array_equal(result.jacobian[:, 0, 0], [2, 2, 2, 2, *[np.nan] * 3])


def test_an_effect_on_a_late_path_is_seen_by_the_points_after_it():
    def function(p, x):
        if x[0] > 1:
            p.factor += 1
        return p.factor * x[1]

    run = passes(Pure(function))
    X = np.array([[0.5, 1, 1], [1.2, 1, 1], [0.5, 1, 1]])
    run(X[:1])
    np.testing.assert_array_equal(run(X).result.values[:, 0], [2, 3, 3])


@pytest.mark.parametrize(
    "change",
    [
        lambda p: setattr(p, "factor", 5.0),
        lambda p: p.table.fill(7.0),
        lambda p: p.notes.update(calls=3),
        lambda p: setattr(p, "function", lambda p, x: x[0]),
        lambda p: setattr(SPACE, "n", SPACE.n + 1),
    ],
)
def test_data_that_changes_between_rounds_is_read_again(change, traces):
    problem = Pure(lambda p, x: p.factor * (p.table * x).sum() + p.notes["calls"] + SPACE.n)
    run, X = passes(problem), interior(problem, 4)
    run(X)
    change(problem)
    np.testing.assert_array_equal(run(X).result.values, by_pymoo(problem, X))
    assert len(traces) == 2


def test_an_own_runner_gets_every_point(traces):
    problem = Pure(lambda p, x: x @ x, elementwise_runner=lambda f, X: [f(x) for x in X])
    passes(problem)(interior(problem, 5))
    assert len(traces) == 5


def test_an_error_is_raised_at_its_point_and_keeps_those_before():
    problem = Pure(lambda p, x: math.sqrt(1 - x[0]))
    X = np.array([[0.5, 1, 1], [0.7, 1, 1], [1.2, 1, 1], [0.5, 1, 1]])
    outcome = passes(problem)(X)
    assert type(outcome.error) is ValueError
    np.testing.assert_array_equal(outcome.result.values, by_pymoo(problem, X[:2]))


def test_a_guard_on_a_bound_asks_for_the_inward_slope(traces):
    problem = Pure(lambda p, x: max(0.2, x[0]) + (x[1] if x[1] > 0.2 else 0.2) + x[2])
    jacobian = passes(problem)(np.full((2, 3), 0.2)).result.jacobian
    np.testing.assert_array_equal(jacobian[:, 0], [[np.nan, np.nan, 1]] * 2)
    assert len(traces) == 2


def test_replaying_ends_where_most_points_take_a_path_of_their_own():
    problem, memory = Pure(lambda p, x: int(1e6 * x[0]) * x[1]), Memory()
    run = passes(problem, memory=memory)
    for seed in range(6):
        X = interior(problem, 10, seed)
        np.testing.assert_array_equal(run(X).result.values, by_pymoo(problem, X))
    assert memory.credit <= 0
    assert not memory.recordings


def test_a_copy_starts_afresh():
    problem, memory = Pure(lambda p, x: x @ x), Memory()
    passes(problem, memory=memory)(interior(problem, 2))
    assert memory.recordings
    assert not copy.deepcopy(memory).recordings


class Boom:
    def cost(self, v):
        stiffness = {"steel": 2.0, "wood": 0.5}[v["kind"]]
        return stiffness * math.sin(v["length"]) ** v["count"] + (v["length"] if v["flag"] else 0)


BOOM, KINDS = Boom(), ("steel", "wood")
DECODED = {
    "int": lambda x: [int(x[1]), int(x[2])],
    "astype": lambda x: x[1:].astype(int).tolist(),
    "rounded": lambda x: [round(x[1]), int(np.rint(x[2]))],
}


@pytest.mark.parametrize("name", DECODED)
def test_whole_numbers_are_read_through_guards_and_have_no_slope(name, traces):
    def function(p, x):
        count, kind = DECODED[name](x)
        return BOOM.cost({"length": x[0], "count": count, "kind": KINDS[kind], "flag": kind > 0})

    problem = Pure(function)
    problem.xl, problem.xu = np.zeros(3), np.array([2.0, 2, 1])
    X = np.array(list(itertools.product([0.3, 0.7, 1.1, 1.6], [0, 1, 2], [0, 1])))
    outcome = passes(problem)(X)
    assert (outcome.result.failure, outcome.n_eval, len(traces)) == (None, len(X), 2 * 6)
    np.testing.assert_array_equal(outcome.result.values, by_pymoo(problem, X))
    length, count, kind = X.T
    slope = (2 - 1.5 * kind) * count * np.sin(length) ** (count - 1) * np.cos(length) + kind
    np.testing.assert_allclose(outcome.result.jacobian[:, 0], np.outer(slope, [1, 0, 0]))
