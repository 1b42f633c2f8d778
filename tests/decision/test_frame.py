"""`to_frame`: its columns, and its rates and prices against known fronts."""

import sys

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_vmm import VMM, HybridMOEAD, evaluations, to_frame
from tests.decision.support import Box, result_of

pytest.importorskip("pandas")


@pytest.fixture(scope="module")
def box():
    return minimize(Box(), VMM(8), seed=1)


def inner(frame):
    """At an end of the front, the slope is not unique."""
    rows = frame.iloc[1:-1].query("status == 'converged'")
    assert len(rows) >= 4
    return rows


def test_one_row_a_design_along_the_front(box):
    frame = to_frame(box, ["w", "t", "u"], ["mass", "sag"], ["floor", "level"])
    assert " ".join(frame.columns) == (
        "w t u mass sag floor level status d(sag)/d(mass) "
        "multiplier(floor) multiplier(level) price(floor) price(level)"
    )
    order = np.argsort(box.F[:, 0])
    assert np.array_equal(frame.iloc[:, :7], np.hstack([box.X, box.F, box.G, box.H])[order])
    assert np.array_equal(frame.iloc[:, 9:11], box.opt.get("multipliers")[order])


def test_rates_and_prices_are_in_the_users_units(box):
    rows = inner(to_frame(box))
    np.testing.assert_allclose(rows["d(f2)/d(f1)"], -2 / rows["f1"] ** 2, rtol=1e-3)
    # Relaxing either constraint by δ gives the front f₂ = (2 - δ) / f₁.
    for name in ("price(g1)", "price(h1)"):
        np.testing.assert_allclose(rows[name], 1 / rows["f1"], rtol=1e-3)


@pytest.mark.parametrize("algorithm", [VMM(8), HybridMOEAD(np.linspace([0, 1], [1, 0], 8))])
@pytest.mark.parametrize(
    ("name", "slope"), [("zdt1", lambda f: -0.5 / f**0.5), ("zdt2", lambda f: -2 * f)]
)
def test_rates_are_the_slopes_of_curves(algorithm, name, slope):
    rows = inner(to_frame(minimize(get_problem(name, n_var=3), algorithm, seed=1)))
    np.testing.assert_allclose(rows["d(f2)/d(f1)"], slope(rows["f1"]), rtol=1e-3)


def test_rates_are_the_slopes_of_a_sphere():
    frame = to_frame(minimize(get_problem("dtlz2", n_var=4), VMM(25), seed=1))
    rows = inner(frame.query("f1 > 0.05 and f2 > 0.05 and f3 > 0.05"))
    for name in ("f1", "f2"):
        np.testing.assert_allclose(rows[f"d(f3)/d({name})"], -rows[name] / rows["f3"], rtol=1e-2)


def test_only_converged_designs_have_rates():
    res = result_of([[0, 2], [1, 1], [2, 0]])
    status, weights = ["converged", "stalled", "converged"], np.array([[1.0, 0], [1, 1], [0, 1]])
    res.opt.set("status", status, "theta", np.zeros(3), "weights", weights)
    res.opt.set("multipliers", np.zeros((3, 0)))
    np.testing.assert_array_equal(to_frame(res)["d(f2)/d(f1)"], [-np.inf, np.nan, 0])


def test_other_algorithms_have_no_status_or_rates():
    res = minimize(get_problem("bnh"), NSGA2(10), ("n_gen", 3), seed=1)
    res.opt.set("status", "an output of the problem")
    frame = to_frame(res)
    assert list(frame.columns) == ["x1", "x2", "f1", "f2", "g1", "g2"] and len(frame) == len(res.F)


def test_mixed_variables_keep_their_names_and_repeats_are_dropped():
    X = [{"alloy": "steel", "n": 3}, {"alloy": "brass", "n": 2}, {"alloy": "steel", "n": 3}]
    assert to_frame(result_of([[2, 0], [1, 1], [2, 0]], X)).to_dict("list") == {
        "alloy": ["brass", "steel"],
        "n": [2, 3],
        "f1": [1, 2],
        "f2": [1, 0],
    }


def test_all_evaluations_keep_their_order_and_their_scalar_outputs():
    class Wordy(Box):
        def _evaluate(self, x, out, *args, **kwargs):
            super()._evaluate(x, out)
            out.update(state=x[:, 1], status=x[:, 2], mass=3 * x[:, 0], shape=x)

    res = minimize(Wordy(), VMM(6), seed=1)
    log = evaluations(res)
    frame = to_frame(log, objectives=["mass", "sag"], maximize="sag")
    assert np.array_equal(frame[["x1", "x2", "x3"]], log.get("X"))
    assert np.array_equal(frame[["mass", "sag"]], log.get("F") * [1, -1])
    assert frame["source"].tolist() == log.get("vmm_source").tolist()
    assert frame["id"].is_unique and set(frame["state"]) == {"finished"}
    extras = frame[["width", "out(state)", "status", "out(mass)"]]
    np.testing.assert_allclose(extras, log.get("X")[:, [0, 1, 2, 0]] * [2, 1, 1, 3])
    assert "shape" not in frame and not any(name.startswith("vmm_") for name in frame)
    assert "converged" in set(to_frame(res)["status"]) and to_frame(log[:0]).empty


def test_one_objective_has_prices_but_no_rates():
    class Floor(Box):
        def _evaluate(self, x, out, *args, **kwargs):
            super()._evaluate(x, out)
            out["F"] = out["F"][1]

    problem = Floor()
    problem.n_obj = 1
    frame = to_frame(minimize(problem, VMM(2, spread=False), seed=1))
    assert len(frame) == 1 and not any(name.startswith("d(") for name in frame)
    assert frame["price(g1)"][0] == pytest.approx(0.01 / 4, rel=1e-3)


def test_bad_names_and_missing_pandas_are_explained(box, monkeypatch):
    for names in (["a"], "abc", 3, {"a", "b", "c"}):
        with pytest.raises(ValueError, match="variables must be a list of 3"):
            to_frame(box, names)
    with pytest.raises(ValueError, match="named 'x1'"):
        to_frame(box, objectives=["x1", "sag"])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"pymoo-vmm\[pandas\]"):
        to_frame(box)
