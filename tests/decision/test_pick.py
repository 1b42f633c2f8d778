"""The knee, compromises and bad requests: all that needs no descent."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.individual import Individual
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_vmm import pick, to_frame
from tests.decision.support import Box, result_of

T = np.linspace(0, 1, 101)
SIMPLEX = get_reference_directions("das-dennis", 3, n_partitions=12)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-9, 9), st.floats(-1e3, 1e3), st.permutations(range(101)))
def test_the_knee_is_the_corner_in_any_units_and_order(power, shift, order):
    F = np.column_stack([T, np.interp(T, [0, 0.1, 1], [1, 0.4, 0])])
    design = pick(result_of(((F + shift) * [10**power, 1])[order], T[order, None]))
    assert isinstance(design, Individual) and design.X[0] == 0.1 and design.get("n_eval") == 0


@pytest.mark.parametrize(
    ("F", "middle"),
    [
        (np.column_stack([T, 1 - T]), [0.5, 0.5]),
        (np.column_stack([np.sin(T * np.pi / 2), np.cos(T * np.pi / 2)]), [0.5**0.5] * 2),
        (SIMPLEX / np.linalg.norm(SIMPLEX, axis=1, keepdims=True), [3**-0.5] * 3),
        (SIMPLEX**2, [1 / 9] * 3),
        ([[3, 4]], [3, 4]),
        ([[7]], [7]),
        (np.column_stack([T, (1 - T) ** 2, np.ones(101)]), [0.5, 0.25, 1]),
    ],
)
def test_a_front_without_a_corner_gives_its_middle(F, middle):
    np.testing.assert_allclose(pick(result_of(F)).F, middle)


@pytest.mark.parametrize(
    ("weights", "first"), [([0.7, 0.3], 30), ([1, 4], 80), ([1, 0], 0), ([0, 1], 100)]
)
def test_a_heavier_objective_ends_lower(weights, first):
    res = result_of(np.column_stack([100 * T, 1 - T]))
    assert pick(res, weights=weights).F[0] == pytest.approx(first)


def test_limits_narrow_the_knee_and_the_compromise():
    res = result_of(np.column_stack([T, (1 - T) ** 2]))
    assert pick(res, at_most={0: 0.255, 1: np.inf}).F[0] == 0.25
    assert pick(res, weights=[1, 0], at_most={1: 0.25}).F[0] == 0.5


def test_the_design_is_a_copy():
    res = result_of([[0, 1], [1, 0]])
    pick(res, weights=[1, 0]).F[:] = 9
    assert res.opt.get("F").tolist() == [[0, 1], [1, 0]] and res.opt[0].get("n_eval") is None


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        *(({"weights": w}, "2 finite number") for w in ([1], [1, -1], [1, np.nan], "ab", 1)),
        ({"weights": [0, 0]}, "all zero"),
        ({"weights": [1, 1], "minimize": 0}, "not both"),
        *(({"minimize": i}, "from 0 to 1") for i in (2, -1, 0.0, True, "cost")),
        ({"near": [1, 1], "minimize": 0}, "near or minimize"),
        *(({"near": p}, "near must be 2 finite") for p in ([1], [1, np.inf], [[1, 2]] * 2, "a")),
        ({"at_most": [1, 2]}, "must map"),
        ({"at_most": {2: 1}}, "from 0 to 1"),
        *(({"at_most": {0: limit}}, "must be a number") for limit in (np.nan, "1", None)),
        ({"minimize": 1, "at_most": {0: 0.5}}, r"F\[0\] <= 0.5: on it, F\[0\] runs from 1.0 to 3"),
        ({"at_most": {0: 1, 1: 5}}, r"together. Within the others, F\[0\] runs from 2 to 3"),
        ({"minimize": 0, "at_most": {0: 1, 1: 5}}, r"F\[1\] runs from 6 to 6"),
    ],
)
def test_bad_requests_are_explained(request_, message):
    with pytest.raises(ValueError, match=message):
        pick(result_of([[1, 6], [2, 5], [3, 4]]), **request_)


@pytest.mark.parametrize("least", [False, True])
def test_a_run_without_a_feasible_point_has_nothing_to_pick(least):
    algorithm = NSGA2(6, return_least_infeasible=least)
    res = minimize(Box(floor=9), algorithm, ("n_gen", 2), seed=1)
    with pytest.raises(ValueError, match="no feasible point"):
        pick(res)
    if least:
        assert to_frame(res)["g1"].tolist() == res.G.ravel().tolist()
    else:
        with pytest.raises(ValueError, match="no feasible point"):
            to_frame(res)
    with pytest.raises(TypeError, match="result of minimize"):
        pick(res.pop.get("F"))
