"""A trace runs none of other people's code, and Ctrl-C leaves nothing of it behind."""

import collections
import math
import sys
import warnings

import numpy as np
import pytest
from pymoo.core.problem import Problem

from pymoo_vmm.autodiff.interception import leftovers
from pymoo_vmm.evaluation.passes import JAX, TRACE, VALUES, Job
from pymoo_vmm.outputs import Layout
from tests.derivatives.support import Made, bowl_slopes, bowls, interior

TOUCHED = []


def refuse(self, *args):
    TOUCHED.append(type.__repr__(type(self)))
    raise ModuleNotFoundError("No module named 'fast_engine'")


def hostile(*bases):
    """Make a class that raises on any use, as a library's placeholder for a failed import does."""
    names = "getattribute iter reversed len getitem setitem contains eq bool"
    members = {f"__{name}__": refuse for name in names.split()}
    meta = type("Meta", (type,), {"__getattribute__": refuse, "__eq__": refuse, "__hash__": refuse})
    return meta("Missing", bases, members | {"__dict__": property(refuse)})


class Slotted:
    __slots__ = ("empty", "last")


@pytest.mark.parametrize("mode", [TRACE, JAX])
def test_the_search_for_kept_values_runs_no_foreign_code(mode):
    if mode == JAX:
        pytest.importorskip("jax")
    log, slotted = [], Slotted()

    def function(x):
        log.append(x[0])
        slotted.last = x[1]
        return x[:2] ** 2

    problem = Made(function, elementwise=True)
    kinds = [hostile(*bases) for bases in [(), (list,), (dict,), (tuple,), (collections.deque,)]]
    problem.engines = [*kinds, *(kind() for kind in kinds), np.empty(1, dtype=object)]
    problem.engines[-1].fill(kinds[0]())
    TOUCHED.clear()
    outcome = Job(Layout(problem), mode, {}).run(problem, interior(problem, 3))
    assert (outcome.error, outcome.result.failure, TOUCHED) == (None, None, [])
    assert not [v for v in [*log, slotted.last] if "Trace" in type(v).__name__]


class Missing:
    __getattribute__ = refuse


def test_a_placeholder_that_the_code_only_looks_at_is_left_alone():
    engine, engines = Missing(), [Missing()]
    problem = Made(lambda x: bowls(x) * (engine is not None) * len(engines), elementwise=True)
    X = interior(problem, 3)
    outcome = Job(Layout(problem), TRACE, {}).run(problem, X)
    assert (outcome.error, outcome.result.failure, outcome.n_eval) == (None, None, 3)
    np.testing.assert_allclose(outcome.result.jacobian, bowl_slopes(X))


class Guarded(Problem):
    """Has a handler, and keeps a value."""

    def __init__(self, inner, **options):
        super().__init__(n_var=2, n_obj=2, xl=0.0, xu=1.0, **options)
        self.inner = inner

    def _evaluate(self, x, out, *args, **kwargs):
        try:
            self.last = out["F"] = self.inner(x)
        except ZeroDivisionError:
            out["F"] = math.nan


def interrupted(problem, mode, X, moment):
    """Raise Ctrl-C at the given call or return. Return the outcome, and the points begun."""
    events, begun = 0, []

    def profile(frame, event, arg):
        nonlocal events
        if event == "call" and frame.f_code is Guarded._evaluate.__code__:
            begun.append(1 if problem.elementwise else len(X))
        if event == "return" and frame.f_code is Job.run.__code__:
            sys.setprofile(None)  # a run may have fewer events than the one that was counted
        # Python looks for signals where a function begins, and after a compiled one.
        events += event in ("call", "c_return") and (events > 0 or frame.f_code.co_name == "over")
        if events == moment:
            sys.setprofile(None)
            raise KeyboardInterrupt

    job = Job(Layout(problem), mode, {}, errstate=dict.fromkeys(np.geterr(), "warn"))
    sys.setprofile(profile)
    try:
        return job.run(problem, X), sum(begun), events
    finally:
        sys.setprofile(None)


def assert_survives(problem, mode, state, count):
    X = interior(problem, 3)
    interrupted(problem, mode, X, -1)  # which fills the caches
    before, total = state(), interrupted(problem, mode, X, -1)[2]
    exact, moments = [], np.unique(np.linspace(1, total - 2, count).astype(int))
    for moment in moments:
        outcome, begun, _ = interrupted(problem, mode, X, moment)
        assert state() == before
        if outcome.error is None:  # Python drops an exception that arrives in a finaliser
            continue
        assert type(outcome.error) is KeyboardInterrupt
        assert outcome.n_eval - begun in (0, 1 if problem.elementwise else len(X))
        exact.append(outcome.n_eval == begun)
        if outcome.result is not None:
            done = outcome.result.values
            np.testing.assert_allclose(done, X[: len(done)] ** 2)
            assert outcome.result.jacobian is None or len(outcome.result.jacobian) == len(done)
    # Only between the count and the first instruction of a call may the two differ.
    assert sum(exact) > 0.8 * len(moments)


def test_a_trace_that_keeps_nothing_is_not_searched(monkeypatch):
    monkeypatch.setattr(leftovers, "clear", None)
    problem = Made(lambda X: np.column_stack([X[:, 0], np.hstack([X, X]).sum(axis=1)]))
    assert Job(Layout(problem), TRACE, {}).run(problem, interior(problem, 3)).error is None


def global_state():
    return np.geterr(), np.geterrcall(), sys.gettrace(), list(warnings.filters)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("mode", [VALUES, TRACE])
def test_control_c_at_any_moment(mode, elementwise):
    assert_survives(Guarded(lambda x: x**2, elementwise=elementwise), mode, global_state, 150)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_control_c_leaves_pytorch_as_it_was():
    torch = pytest.importorskip("torch")

    def state():
        return torch.is_grad_enabled(), torch.overrides.has_torch_function((torch.ones(1),))

    with torch.no_grad():
        assert_survives(Guarded(lambda X: (torch.tensor(X) ** 2).numpy()), TRACE, state, 150)


def test_control_c_stops_a_runner():
    def function(x):
        if problem.seen == 2:
            raise KeyboardInterrupt
        return x[:2]

    problem = Made(function, elementwise=True, elementwise_runner=lambda f, X: [*map(f, X)])
    outcome = Job(Layout(problem), VALUES, {}).run(problem, interior(problem, 5))
    assert (type(outcome.error), outcome.n_eval, problem.seen) == (KeyboardInterrupt, 2, 2)
    assert len(outcome.result.values) == 1
