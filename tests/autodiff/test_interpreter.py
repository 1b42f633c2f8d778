"""The same gradients on every version of Python, and nothing wrong on one that is not known."""

import math
import subprocess
import sys
import warnings
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_vmm import VMM
from pymoo_vmm.autodiff.interception import interpreter
from pymoo_vmm.evaluation.passes import TRACE, Job
from pymoo_vmm.outputs import Layout
from tests.derivatives.support import Made, bowl_slopes, bowls, by_pymoo, central, interior


def traced(function, count=3):
    problem = Made(lambda x: [function(x), x.sum()], elementwise=True)
    X = interior(problem, count)
    outcome = Job(Layout(problem), TRACE, {}).run(problem, X)
    assert outcome.error is None
    np.testing.assert_array_equal(outcome.result.values, by_pymoo(problem, X))
    if outcome.result.failure is None:
        np.testing.assert_allclose(outcome.result.jacobian, central(problem, X), atol=1e-6)
    return outcome


def test_this_version_is_understood():
    assert interpreter.UNDERSTOOD


def test_the_self_test_notices_calls_of_another_form(monkeypatch):
    monkeypatch.setattr(interpreter, "_PREPARING", {})
    monkeypatch.setattr(interpreter, "_roles", interpreter._roles.__wrapped__)
    assert not interpreter._self_test()


def test_an_unknown_version_keeps_numpys_protocols(monkeypatch):
    monkeypatch.setattr(interpreter, "UNDERSTOOD", False)
    assert traced(lambda x: np.sin(x) @ x).result.failure is None
    assert "float" in traced(lambda x: math.sin(x[0]) * float(x[1])).result.failure.cause


def test_no_column_positions_are_needed():
    code = (
        "import numpy as np, pymoo_vmm; from tests.derivatives.support import Made;"
        "problem = Made(lambda X: np.float64(X[:, :2]) ** 2);"
        "assert pymoo_vmm.check_gradients(problem).source == 'autograd'"
    )
    subprocess.run([sys.executable, "-X", "no_debug_ranges", "-c", code], check=True)


def test_code_that_python_has_specialised_is_traced_as_before():
    problem = Made(lambda X: bowls(np.float32(X)))
    X, job = interior(problem, 2), Job(Layout(problem), TRACE, {})
    for _ in range(80):
        result = job.run(problem, X).result
        assert result.failure is None
    np.testing.assert_allclose(result.jacobian, bowl_slopes(X), atol=1e-6)


def local_import(x):
    import numpy as np

    return np.float64(*[x[0]]) * np.asarray(x, np.float64)[1]


def beside_a_call(x, twice=lambda kind, v: 2 * v * (kind is float)):
    return twice(float, twice(float, float(x[0]))) + float.fromhex(*["0x1p0"])


@pytest.mark.parametrize("function", [local_import, beside_a_call])
def test_a_call_is_told_from_a_mention(function):
    assert traced(function).result.failure is None


def test_a_comprehension_is_no_handler():
    def entropy(x):
        return [x.sum(), ((x - 1) ** 2).sum() + 1e-3 * sum([v * np.log(v) for v in x])]

    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        problem = Made(entropy, n_var=3, xl=0.0, xu=1.0, elementwise=True)
        assert minimize(problem, VMM(20), seed=1).success


@pytest.mark.parametrize(
    "function",
    [
        lambda x: sum([1e8 * v for v in x.tolist()] + [0.1, -1e8 * x.item(0)]) / 1e8,
        lambda x: sum((v * v for v in x.tolist()), start=0.1),
        lambda x: sum([*x.tolist(), x[0], *x.tolist()]),
        lambda x: math.fsum(x) + math.hypot(*x) + math.dist(x[:2], x[2:]),
    ],
)
def test_sums_are_rounded_as_pythons_also_in_a_replay(function):
    assert traced(function, 40).result.failure is None


@dataclass
class Annotated(Generic[TypeVar("T")]):
    shift: float = 1.0

    def cost(self, x):
        def term(v: float) -> float | None:
            return math.cosh(v - self.shift)

        return sum(map(term, x))

    def __unheard_of__(self):
        """A later Python may add any special method."""


MODEL = Annotated()


def test_a_class_is_traced_whatever_python_adds_to_it():
    outcome = traced(lambda x: MODEL.cost(x) + Annotated(2.0).cost(x))
    assert (outcome.result.failure, outcome.n_eval) == (None, 3)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="`strict` is new in 3.14")
def test_map_may_be_strict():
    assert traced(lambda x: sum(map(pow, x, [1, 2, 3, 4], strict=True))).result.failure is None
