"""A trace computes what a plain call does, and leaves nothing of its own behind."""

import collections
import contextlib
import json
import logging
import math
import struct
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pymoo_vmm.evaluation.passes import JAX, JAX_PLAIN, TRACE, VALUES, Job
from pymoo_vmm.outputs import Layout
from tests.derivatives.support import Made, by_pymoo, central

X = np.array([[0.3, 0.5], [0.9, 0.4], [1.2, 1.4]])
unhooked = pytest.mark.skipif(sys.gettrace() is not None, reason="a debugger has the trace hook")


def run(function, mode=TRACE, points=X, **options):
    problem = Made(lambda x: [function(x), x[0] * x[1]], n_var=2, elementwise=True)
    outcome = Job(Layout(problem), mode, {}, **options).run(problem, points)
    assert outcome.n_eval == problem.seen
    return problem, outcome


def assert_faithful(function, exact=None, **options):
    problem, outcome = run(function, **options)
    assert outcome.error is None
    result = outcome.result
    with np.errstate(**options.get("errstate", {"all": "ignore"})):
        np.testing.assert_array_equal(result.values, by_pymoo(problem, X))
        assert exact in (None, result.failure is None), result.failure
        if result.failure is None:
            truth = central(problem, X)
            known = np.isfinite(truth)
            np.testing.assert_allclose(result.jacobian[known], truth[known], 1e-6, 1e-8)
    return outcome


class Hidden(dict):
    """No proxy stands for it, so its methods make arrays of objects."""

    def largest(self, x):
        return np.max([np.sqrt(0.8 - x[0]), x[1]])

    def length(self, x):
        return np.sqrt(np.sum(np.asarray(x) ** 2))

    def series(self, x):
        return 1 / np.sum(1 / np.array([max(0.8 - x[0], 0.0), x[1]]))

    def caught(self, x):
        try:
            return np.linalg.det(np.array([[x[0], 1], [0, x[1]]]))
        except Exception:
            return 1e6

    def compiled(self, x):
        return caught(x)


HIDDEN = Hidden()


def caught(x):
    try:
        return x[0] + (len(memoryview(x)) if x[0] > 0.8 else 0)
    except:  # noqa: E722
        return 1e6


def suppressed(x):
    f = x[0]
    with contextlib.suppress(TypeError):
        f = f + len(memoryview(x))
    return f


@pytest.mark.parametrize("name", ["largest", "series", "caught", "compiled"])
def test_arrays_of_objects_and_hidden_handlers_change_no_value(name):
    assert_faithful(lambda x: getattr(HIDDEN, name)(x), exact=False)


def test_an_array_of_objects_that_does_no_harm_costs_one_plain_call():
    assert assert_faithful(lambda x: HIDDEN.length(x), exact=True).n_eval == 2 * len(X)


@pytest.mark.parametrize("function", [caught, suppressed])
def test_an_error_that_a_handler_has_caught_is_noticed(function):
    assert "handler" in assert_faithful(function, exact=False).result.failure.cause


def test_a_repeat_stays_within_the_spare_evaluations():
    outcome = run(suppressed, spare=1)[1]
    assert (outcome.n_eval, outcome.result.void) == (len(X) + 1, True)
    np.testing.assert_array_equal(outcome.result.values[:, 0], [2.3, np.nan, np.nan])


@unhooked
def test_the_problems_own_errors_cost_nothing():
    def function(x):
        try:
            if x[0] > 1:
                raise RuntimeError("the solver diverged")
            return math.sqrt(0.8 - x[0]) + np.linalg.inv(np.eye(2) * (x[1] > 0.45) * x)[0, 0]
        except (RuntimeError, ValueError, np.linalg.LinAlgError):
            return 3 * x[1]

    assert assert_faithful(function, exact=True).n_eval == len(X)
    assert sys.gettrace() is None


@pytest.mark.parametrize(
    "convert", [lambda x: x.tolist()[0], lambda x: x[0].item(), lambda x: float(x[0])]
)
def test_pythons_floats_raise_and_turn_complex(convert):
    def function(x):
        v = convert(x)
        try:
            return 1 / max(v - 0.5, 0.0) + (type(v) is float) + hasattr(v, "shape")
        except ZeroDivisionError:
            return 7 * v

    assert_faithful(function, exact=True)
    assert_faithful(lambda x: abs((convert(x) - 1) ** 0.5))


def test_an_array_of_clipped_values_may_be_one_of_integers():
    def function(x):
        excess = np.array([max(0, x[0] - 1), max(0, x[1] - 1)])
        excess[0] = x[1]
        return excess.sum()

    assert_faithful(function, exact=False)


VIEWS = [
    lambda M: np.einsum("ii->i", M),
    lambda M: np.atleast_3d(M)[0, :, 0],
    lambda M: np.broadcast_arrays(M, M)[0][0],
    lambda M: np.lib.stride_tricks.as_strided(M, (2,), (24,)),
    lambda M: M.view(float)[0],
    lambda M: np.real_if_close(M)[0],
    lambda M: M.flat,
    lambda M: M.conj()[0],
    lambda M: np.meshgrid(M[0], copy=False)[0],
    lambda M: np.trim_zeros(M[0]),
]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("into_view", [False, True])
def test_a_view_of_a_constant_follows_writes(view, into_view):
    def function(x):
        M = np.ones((2, 2))
        part = view(M)
        (part if into_view else M[0])[0] = x[0] ** 2
        return M.sum() + 3 * part[0]

    assert_faithful(function)


def test_the_users_error_state_is_for_values_not_for_slopes():
    def function(x):
        try:
            return np.sqrt(1 - x[0]) + np.sqrt(0 * x[1]) + np.linalg.norm(x - x)
        except FloatingPointError:
            return 2 * x[0]

    state = {"all": "raise"}
    assert_faithful(function, exact=True, errstate=state)
    for mode in (TRACE, VALUES):
        outcome = run(lambda x: np.log(1 - x[0]), mode, errstate=state)[1]
        assert type(outcome.error) is FloatingPointError
        np.testing.assert_array_equal(outcome.result.values[:, 0], np.log(1 - X[:2, 0]))


def test_warnings_reach_only_code_that_catches_them():
    def function(x):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                return np.log(1 - x[0])
            except RuntimeWarning:
                return 2 * x[0]

    state = dict.fromkeys(np.geterr(), "warn")
    assert_faithful(function, exact=True, errstate=state)
    assert np.isnan(run(lambda x: np.log(1 - x[0]), errstate=state)[1].result.values[2, 0])


@pytest.mark.parametrize("mode", [VALUES, JAX_PLAIN])
def test_jax_keeps_its_default_precision(mode):
    jax = pytest.importorskip("jax")

    def function(x):
        return (x * jax.random.normal(jax.random.PRNGKey(0), (2,))).sum()

    problem, outcome = run(function, mode, X[:1])
    np.testing.assert_allclose(outcome.result.values, by_pymoo(problem, X[:1]), 1e-6)


def test_an_error_of_jax_that_a_handler_has_caught_is_noticed():
    pytest.importorskip("jax")
    result = run(suppressed, JAX, X[:1])[1].result
    assert (result.values[0, 0], bool(result.failure)) == (2.3, True)


LOG, NOTES, LAST, CALLS = [], {"f": collections.deque()}, None, 0
Entry = collections.namedtuple("Entry", "x f")


class Recorder(dict):
    history = []  # noqa: RUF012

    def add(self, f):
        self.history.append({"f": [f]})


@pytest.mark.parametrize("mode", [TRACE, JAX])
def test_logs_hold_plain_numbers(mode):
    if mode == JAX:
        pytest.importorskip("jax")
    closed, space, recorder, best = [], types.SimpleNamespace(), Recorder(), None

    def function(x, default=[]):  # noqa: B006
        global LAST
        nonlocal best
        f = LAST = best = space.f = x @ x
        for log in (closed, default, NOTES["f"]):
            log.append(f)
        LOG.append(Entry(x, f))
        recorder.add(f)
        return f

    run(function, mode)
    kept = [closed[0], function.__defaults__[0][1], NOTES["f"][-1], LOG[-2].f, LAST, best, space.f]
    kept += [LOG[-1].x[0], Recorder.history[-1]["f"][0]]
    assert not [f for f in kept if "Trace" in type(f).__name__]
    assert [float(f) for f in closed] == pytest.approx((X**2).sum(axis=1))
    assert mode == JAX or json.loads(json.dumps(closed)) == closed


class Tally:
    count = 0

    def add(self):
        Tally.count += 1
        type(self).count += 1
        self.__class__.count += 1


def counted(x):
    global CALLS
    CALLS += 1
    counted.calls += 1
    Tally().add()
    logging.getLogger(__name__).warning("f = %.3f at %s", x[0], x)
    y = np.zeros(2)
    y[0] = 0.0 if math.isnan(x[0]) else math.exp(x[0])
    return y.sum() + 0 * CALLS


def test_the_keys_of_a_cache_are_plain_numbers():
    cache, visits, seen = {}, collections.Counter(), set()

    def function(x):
        visits[x[0]] += 1
        seen.add(x[1])
        return cache.setdefault(tuple(x), x @ x)

    run(function)
    assert list(cache) == [*map(tuple, X)]
    assert visits == dict.fromkeys(X[:, 0], 1)
    assert {*map(type, [*sum(cache, ()), *cache.values(), *visits, *seen])} == {np.float64}


def test_a_type_is_stood_in_for_only_where_it_is_called():
    def function(x):
        assert isinstance(x[0], np.float64) and np.float64.__call__(2) == 2
        y = np.float64(np.array(x, dtype=np.float64))
        y[0] *= np.float64(np.finfo(np.float64).bits)
        return np.float64(np.array(y @ y))

    assert_faithful(function, exact=True)
    problem, outcome = run(lambda x: np.float32(x**2)[0])
    np.testing.assert_array_equal(outcome.result.values, by_pymoo(problem, X))
    np.testing.assert_allclose(outcome.result.jacobian[:, 0, 0], 2 * X[:, 0])


def test_a_traced_array_can_be_given_labels():
    pd = pytest.importorskip("pandas")
    cov = pd.DataFrame([[2.0, 0.5], [0.5, 1.0]], ["a", "b"], ["a", "b"])

    def function(x):
        weights = pd.Series(x, index=cov.index)
        x[0] *= 2  # which is seen in the weights, or not, by the version of pandas
        return weights @ cov @ weights + pd.DataFrame(np.outer(x, x), columns=["p", "q"]).q.sum()

    assert_faithful(function, exact=True)

    def normalised(x):
        weights = pd.Series(x, index=cov.index)
        weights /= weights.sum()
        weights["b"] = weights["a"] ** 2
        return weights @ cov @ weights + x @ x

    def extended(x):
        rows = np.outer(x, x)
        table = pd.DataFrame(rows, columns=["p", "q"])
        table["r"] = table.p * table.q
        return table.r.sum() + rows.sum()

    def overwritten(x):
        rows = np.outer(x, x)
        table = pd.DataFrame(rows, columns=["p", "q"])
        table["r"] = 1.0
        table.loc[0, "p"] = x[1] ** 3
        return table.p.sum() + rows.sum()

    assert_faithful(normalised, exact=True)
    assert_faithful(extended, exact=True)
    assert_faithful(overwritten)


def test_pandas_finds_a_traced_nan():
    pd = pytest.importorskip("pandas")
    assert_faithful(lambda x: x[1] if pd.isna(np.sqrt(1 - x[0])) else x[0], exact=True)


def test_a_traced_table_is_changed_in_place():
    pd = pytest.importorskip("pandas")

    def function(x):
        slack = pd.Series([1.0, 2.0]) * np.sqrt(1 - x)
        slack.fillna(0, inplace=True)
        return slack.mean()

    assert assert_faithful(function, exact=False).n_eval == len(X)


@pytest.mark.parametrize(
    "through_text",
    [
        lambda v: json.loads(json.dumps([v]))[0],
        lambda v: np.loadtxt([f"{v:.17g}"]),
        lambda v: np.float64(str(v)),
    ],
)
def test_numbers_that_return_from_text_on_one_branch_end_the_trace(through_text):
    assert_faithful(lambda x: through_text(x[0]) if x[0] > 1 else x[0], exact=False)


def test_a_question_about_a_numbers_methods_gets_the_plain_answer():
    assert_faithful(lambda x: x[1] if hasattr(x[0], "sqrt") else x[0])


def test_counters_and_messages_do_not_stop_a_trace(caplog):
    counted.calls, before = 0, (CALLS, Tally.count)
    outcome = run(counted)[1]
    assert (CALLS - before[0], Tally.count - before[1], counted.calls) == (3, 9, 3)
    assert caplog.messages[0] == "f = 0.300 at [0.3 0.5]"
    assert outcome.result.failure is None
    np.testing.assert_allclose(outcome.result.jacobian[:, 0, 0], np.exp(X[:, 0]))


def test_a_counter_under_a_lock_loses_no_count():
    lock, before = threading.Lock(), CALLS

    def function(x):
        global CALLS
        with lock:
            CALLS += 1
        return x @ x

    with ThreadPoolExecutor(4) as pool:
        outcomes = list(pool.map(lambda _: run(function)[1], range(40)))
    assert CALLS - before == sum(outcome.n_eval for outcome in outcomes)


def test_a_float_that_reaches_compiled_code_ends_the_trace():
    assert_faithful(lambda x: struct.unpack("d", struct.pack("d", float(x[0])))[0], exact=False)


def test_labels_that_reorder_or_skip_are_never_wrong():
    pd = pytest.importorskip("pandas")
    first, second = pd.Series([1.0, 2], ["a", "b"]), pd.Series([3.0, 5], ["b", "a"])
    gap = pd.Series([1.0, np.nan])
    assert_faithful(lambda x: (first * x * second).sum())
    assert_faithful(lambda x: (gap * x).sum())
    assert_faithful(lambda x: (first * x).std() + (first * x).to_frame().size)


def test_tables_can_be_written_into_and_passed_on():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"mean": [1.0, 2], "risk": [3.0, 5]})
    numbers, mixed = frame.copy(), frame.assign(note="a")

    def function(x):
        table = frame.assign(name="a")
        table["w"] = x**2
        table.loc[0, "risk"] = x[1]
        table["mean"] *= x[0]
        f = (table.w * table["mean"] + table.risk).sum() + pd.concat([frame, frame]).risk.sum()
        numbers.loc[len(numbers)] = [x[0], f]
        return f

    assert assert_faithful(function, exact=True).n_eval == len(X)
    assert list(numbers.dtypes) == [float, float]

    def logs(x):
        mixed.loc[len(mixed)] = [x[0], x[1], "b"]
        return x @ x

    assert assert_faithful(logs, exact=True).n_eval == len(X)
    assert_faithful(lambda x: logs(x) + mixed.risk.iloc[-1], exact=False)
    assert list(mixed.dtypes[:2]) == [float, float]


def test_an_error_that_a_handler_turns_into_another_is_noticed():
    def function(x):
        try:
            return x[0] * len(memoryview(x))
        except TypeError:
            raise RuntimeError("the simulation failed") from None

    assert_faithful(function, exact=False)


def test_functions_that_share_an_object():
    part = Tally()

    def build(x):
        nonlocal part
        part = Tally()
        part.size = x[0] ** 2

    assert_faithful(lambda x: (build(x), part.size)[1])


def test_paths_tell_branches_apart():
    paths = run(lambda x: x[0] if x[0] > 0.8 else x[1])[1].result.paths
    assert paths[0] != paths[1] == paths[2]
    problem = Made(lambda X: np.sin(X), n_var=2)
    one, three = (Job(Layout(problem), TRACE, {}).run(problem, X[:k]).result for k in (1, 3))
    assert set(one.paths) == set(three.paths)


@pytest.mark.parametrize("mode", [VALUES, TRACE])
@pytest.mark.parametrize(
    "masked",
    [
        lambda F, failed: np.ma.array(F, mask=np.column_stack([failed, failed])),
        lambda F, failed: [np.ma.masked_where(failed, column) for column in F.T],
        lambda F, failed: np.ma.masked_equal(F, -999.0),
    ],
)
def test_a_masked_value_is_a_missing_one(masked, mode):
    problem = Made(lambda X: masked(np.where(X[:, :1] > 1, -999.0, X), X[:, 0] > 1), n_var=2)
    result = Job(Layout(problem), mode, {}).run(problem, X).result
    np.testing.assert_array_equal(result.values, [*X[:2], [np.nan] * 2])
    if mode == TRACE and result.failure is None:
        np.testing.assert_array_equal(result.jacobian[:2], [np.eye(2)] * 2)


def test_the_masked_constant_is_a_missing_value():
    values = run(lambda x: np.ma.masked if x[0] > 1 else x[0])[1].result.values
    np.testing.assert_array_equal(values[:, 0], [0.3, 0.9, np.nan])
