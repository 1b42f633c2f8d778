"""Decisions with discrete variables, with noise, and with maximised objectives."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import RankAndCrowding
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.optimize import minimize

from pymoo_vmm import VMM, pick, plot, to_frame
from tests.decision.support import Box, box_front, result_of

STIFFNESS = {"oak": 1.0, "$teel$": 4.0}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


class Shelf(Problem):
    """F = (depth · ribs, (1 + (tilt - 0.3)² + glued) / (stiffness · depth · ribs))."""

    def __init__(self, **options):
        kinds = {"wood": Choice(options=list(STIFFNESS)), "depth": Real(bounds=(1, 4))}
        kinds |= {"ribs": Integer(bounds=(1, 2)), "tilt": Real(bounds=(0, 1)), "glued": Binary()}
        super().__init__(vars=kinds, n_obj=2, **options)

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = self.one(x) if self.elementwise else np.array([self.one(row) for row in x])
        out["status"] = 7 if self.elementwise else np.full(len(x), 7)

    def one(self, x):
        assert isinstance(x["ribs"], int | np.integer) and isinstance(x["glued"], bool | np.bool_)
        mass = x["depth"] * x["ribs"]
        return [mass, (1 + (x["tilt"] - 0.3) ** 2 + x["glued"]) / STIFFNESS[x["wood"]] / mass]


def shelves(**options):
    algorithm = MixedVariableGA(20, survival=RankAndCrowding(), repair=options.pop("repair", None))
    return minimize(Shelf(**options), algorithm, ("n_gen", 4), seed=1)


@pytest.mark.parametrize("elementwise", [True, False])
def test_the_real_variables_are_solved_for_and_the_others_held(elementwise):
    seen = []
    res = shelves(elementwise=elementwise, callback=lambda X, out: seen.extend(X))
    design = pick(res, minimize=1, at_most={0: 3.3})
    np.testing.assert_allclose(design.F, [3.3, 1 / 13.2], rtol=1e-5)
    assert design.X["wood"] == "$teel$" and design.X["tilt"] == pytest.approx(0.3, abs=1e-3)
    assert design.get("solved") and design.get("n_jac") > 0 and seen[-1].keys() == design.X.keys()
    assert (design.get("status"), design.get("vmm_status")) == (7, "converged")
    assert pick(res, near=[2, 0.05]).F.prod() == pytest.approx(0.25, rel=1e-5)


def test_a_repair_of_mixed_variables_holds_in_the_solved_design():
    class Steep(Repair):
        def _do(self, problem, X, **kwargs):
            return np.array([x | {"tilt": max(x["tilt"], 0.5)} for x in X])

    design = pick(shelves(elementwise=True, repair=Steep()), minimize=1, at_most={0: 3.3})
    np.testing.assert_allclose(design.F, [3.3, 1.04 / 13.2], rtol=1e-4)


def test_columns_have_the_declared_order_and_their_own_types():
    pytest.importorskip("pandas")
    res = shelves(elementwise=True)
    for point in res.opt:
        point.X = dict(reversed(point.X.items()))
    frame = to_frame(res)
    assert list(frame) == ["wood", "depth", "ribs", "tilt", "glued", "f1", "f2"]
    assert [frame[name].dtype.kind for name in ("depth", "ribs", "glued")] == ["f", "i", "b"]
    figure = plot.variables(res)
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes] == list(frame)[:5]
    assert all(tick % 1 == 0 for tick in figure.axes[2].get_yticks())
    assert not len(figure.axes[4].collections[1].get_offsets())  # a switch is at no limit
    options = [(1, 2), None, "a", 3]
    odd = result_of([[i, -i] for i in range(4)], [{"part": option} for option in options])
    assert to_frame(odd)["part"].tolist() == options


def noisy_box():
    res = box_front(Box())
    res.opt.set("F_error", np.array([[10, 1e-3], [40, 1e-3], [20, 1e-3], [np.nan, 1e-3]]))
    res.opt.set("G", np.full((4, 1), -1.0), "G_error", np.full((4, 1), 0.25))
    return res


@pytest.mark.parametrize("how", [{"minimize": 1}, {"weights": [0, 1]}, {"near": [400, 0]}])
@pytest.mark.parametrize(("limit", "first"), [(265, 100), (266, 200), (900, 300), (np.inf, 400)])
def test_under_noise_limits_hold_with_confidence_and_nothing_is_evaluated(how, limit, first):
    res = noisy_box()
    design = pick(res, at_most={0: limit}, **how)
    assert design.F[0] == first and res.problem.n_seen == 0 and not design.get("solved")
    with pytest.raises(ValueError, match=r"runs from 116.45 .* 1.645 standard errors"):
        pick(res, at_most={0: 110}, **how)


def test_noise_that_the_run_did_not_know_of_is_not_solved_through():
    class Shaky(Box):
        rng = np.random.default_rng(0)

        def _evaluate(self, x, out, *args, **kwargs):
            super()._evaluate(x, out)
            out["F"][0] = out["F"][0] + self.rng.normal(0, 20, len(x))

    design = pick(box_front(Shaky()), minimize=1, at_most={0: 250})
    assert design.F[0] == 200 and not design.get("solved")


def test_tables_and_pictures_show_the_errors():
    res = noisy_box()
    across, up = (line.get_xydata()[:2] for line in plot.front(res).axes[0].lines)
    np.testing.assert_allclose(
        [across, up], [[[90, 0.02], [110, 0.02]], [[100, 0.019], [100, 0.021]]]
    )
    bars = plot.variables(res).axes[-1].collections[-1].get_segments()
    assert bars[0].tolist() == [[100, -1.25], [100, -0.75]]
    for n_obj in (1, 3, 5):
        many = result_of(np.arange(3.0 * n_obj).reshape(3, n_obj))
        many.opt.set("F_error", np.full((3, n_obj), 0.1))
        figure = plot.front(many)
        assert figure.axes[0].get_legend().texts[0].get_text() == "standard error"
        assert figure.axes[0].lines
    pytest.importorskip("pandas")
    assert to_frame(res).iloc[0, -3:].to_dict() == {
        "error(f1)": 10,
        "error(f2)": 1e-3,
        "error(g1)": 0.25,
    }


@pytest.fixture(scope="module")
def box():
    return minimize(Box(), VMM(6), seed=1, save_history=True)


@pytest.mark.parametrize("maximize", [["sag"], "sag", [1], 1, {"f2"}, np.array([1])])
def test_a_maximised_objective_turns_its_column_and_its_rates(box, maximize):
    pytest.importorskip("pandas")
    expected = to_frame(box, objectives=["mass", "sag"])
    expected[["sag", "d(sag)/d(mass)"]] *= -1
    assert to_frame(box, objectives=["mass", "sag"], maximize=maximize).equals(expected)


def test_pictures_turn_a_maximised_objective(box):
    design = pick(box)
    ax = plot.front(box, box.F[:1], picked=design, maximize=["f1"]).axes[0]
    drawn = np.vstack([points.get_offsets() for points in ax.collections]) * [-1, 1]
    assert drawn.tolist() == [box.F[0].tolist(), *box.pop.get("F").tolist(), design.F.tolist()]
    ax = plot.variables(box, objectives=["a", "b"], picked=design, maximize="a").axes[0]
    assert ax.get_xlim()[1] < 0 and ax.lines[-1].get_xdata()[0] == -design.F[0]
    assert np.nanmax(plot.paths(box, maximize=[0]).axes[0].lines[0].get_xdata()) < 0
    for wrong in (["mass"], [2], [False, True], [1.0], None):
        with pytest.raises(ValueError, match="maximize must name objectives"):
            plot.front(box, maximize=wrong)
