"""`Space` and `Trials`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.core.problem import Problem
from pymoo.core.variable import Binary, Choice, Integer, Real

from pymoo_vmm.trials.space import Kind, Space
from pymoo_vmm.trials.trials import Origin, State, Trials

OPTIONS = [1, True, "1", None, (2, 3), np.arange(2), len]
KINDS = {"r": Real(bounds=(-1, 2)), "i": Integer(bounds=(-2.5, 3.5)), "b": Binary()}
MIXED = Space.of(Problem(vars=KINDS | {"c": Choice(options=OPTIONS)}))


def test_bounds_kinds_and_names():
    assert MIXED.lower.tolist() == [-1, -2, 0, 0] and MIXED.upper.tolist() == [2, 3, 1, 6]
    assert MIXED.kinds.tolist() == list(Kind) and MIXED.names == ["r", "i", "b", "c"]
    assert MIXED.free.tolist() == [True, False, False, False]
    plain = Space.of(Problem(n_var=2, xl=np.array([0, 1]), xu=np.array([np.inf, 1])))
    assert plain.is_plain and plain.names == ["x1", "x2"] and plain.free.tolist() == [True, False]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(-1, 2), st.integers(-2, 3), st.booleans(), st.integers(0, 6))
def test_a_design_survives_encoding_and_its_neighbour_differs_in_one_variable(r, i, b, c):
    X = np.array([[r, i, b, c]], dtype=float)
    (design,) = MIXED.decode(X)
    assert (design["r"], design["i"], design["b"]) == (r, i, b) and design["c"] is OPTIONS[c]
    assert np.array_equal(MIXED.encode([design]), X)
    near = MIXED.neighbour(X)
    assert (near != X).sum() == 1 and MIXED.contains(near) and (MIXED.rounded(near) == near).all()


@pytest.mark.parametrize(
    ("design", "message"), [({"r": 0, "i": 0, "b": 0, "c": "2"}, "not among"), ({"r": 0}, "'i'")]
)
def test_what_is_no_design_is_named(design, message):
    with pytest.raises(ValueError, match=message):
        MIXED.encode([design])


def test_a_trial_without_any_value_has_failed():
    trials = Trials.at(np.eye(3), Origin.model)
    done = trials.finished(np.array([[1, 2], [np.nan, 2], [np.nan, np.nan]]))
    assert done.state.tolist() == [State.finished, State.finished, State.failed]
    assert (trials.state == State.pending).all() and not done.intermediate.any()
    assert Trials.join([trials, done]).values.shape == (6, 2)
