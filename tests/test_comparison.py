import json
import pickle
import subprocess
import sys
import urllib.request

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.gradient.automatic import AutomaticDifferentiation
from pymoo.indicators.hv import HV
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.many.dtlz import ScaledProblem
from pymoo.termination import get_termination
from pymoo.util.ref_dirs import get_reference_directions
from pymoo.util.remote import Remote

from pymoo_vmm import compare
from pymoo_vmm import comparison as module


class Identity(Problem):
    """F = X, and feasible where the first variable is at least `least`."""

    def __init__(self, n_obj=2, least=-np.inf):
        super().__init__(n_var=n_obj, n_obj=n_obj, n_ieq_constr=1, xl=0, xu=1)
        self.least = least

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"], out["G"] = x, self.least - x[:, 0]


class Scripted(Algorithm):
    """Evaluates the given sets in turn, moved by `drift` times the seed, and stops by itself."""

    def __init__(self, *sets, jacobians=0, drift=0, fails_on=(), **kwargs):
        super().__init__(termination=("n_gen", len(sets)), **kwargs)
        self.sets, self.jacobians, self.drift, self.fails_on = sets, jacobians, drift, fails_on
        self.n_jac = 0

    def _infill(self):
        if self.seed in self.fails_on:
            raise ArithmeticError("a <bad>\nseed")
        self.n_jac += self.jacobians
        return Population.new(X=np.array(self.sets[self.n_iter - 1]) + self.drift * self.seed)

    def _advance(self, infills=None):
        self.pop = infills

    def _set_optimum(self):
        self.opt = self.pop

    _initialize_infill = _infill


ENDS = [[0.0, 1.0], [1.0, 0.0]]
MIDDLE = [[0.5, 0.5]]


def quiet(problem, algorithms, termination=None, seeds=1, **options):
    return compare(problem, algorithms, termination, seeds, progress=False, **options)


def row(comparison, name):
    """Return the words of an algorithm's line and of the line below."""
    lines = str(comparison).splitlines()
    at = next(i for i, line in enumerate(lines) if line.startswith(f"{name} "))
    return lines[at].split()[1:], lines[at + 1].split()


@pytest.fixture(autouse=True)
def downloads(monkeypatch, tmp_path):
    """Send pymoo's downloads to an empty folder, and require that none is tried."""
    asked = []
    monkeypatch.setattr(Remote.get_instance(), "folder", tmp_path / "fronts")
    monkeypatch.setattr(urllib.request, "urlretrieve", lambda *args: asked.append(args))
    yield
    plt.close("all")
    assert not asked
    assert not (tmp_path / "fronts").exists()


def test_runs_and_indicators_are_those_of_pymoo():
    problem, stop = get_problem("zdt3"), get_termination("n_eval", 60)
    algorithms = {
        "NSGA-II": NSGA2(20),
        "MOEA/D": MOEAD(get_reference_directions("uniform", 2, n_points=10)),
    }
    comparison = quiet(problem, algorithms, stop, seeds=[4, 0])
    front = comparison.front
    assert comparison.front_source == "problem"
    assert len(front) > 990
    for i, record in enumerate(comparison.records):
        name, seed = record["algorithm"], record["seed"]
        alone = minimize(problem, algorithms[name], stop, seed=seed)
        np.testing.assert_array_equal(comparison.results[name][i % 2].F, alone.F)
        assert record["igd"] == pytest.approx(IGD(front, zero_to_one=True)(alone.F))
        assert record["igd_plus"] == pytest.approx(IGDPlus(front, zero_to_one=True)(alone.F))
        assert (record["n_eval"], record["n_jac"], record["cost"]) == (60, 0, 60)
    assert [record["seed"] for record in comparison.records] == [4, 0, 4, 0]
    assert algorithms["NSGA-II"].problem is None


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), ([1e-9, 1e6], [0, 1e6])])
def test_figures_by_hand_in_any_units(factor, offset):
    ends, middle = (np.array(points) * factor + offset for points in (ENDS, MIDDLE))
    algorithm = Scripted(ends, np.repeat(middle, 3, axis=0), jacobians=4)
    (record,) = quiet(Identity(), {"A": algorithm}, front=ends).records
    expected = {"igd": 0.5**0.5, "igd_plus": 0.5, "hv": 0.36, "n_eval": 5, "n_jac": 8, "cost": 21}
    assert {key: record[key] for key in expected} == pytest.approx(expected)
    assert record["n_points"] == 1


def test_the_table_gives_medians_and_interquartile_ranges():
    algorithms = {"A": Scripted([[0.0, 0.0]], drift=0.1)}
    comparison = quiet(Identity(), algorithms, seeds=[1, 2, 9], front=ENDS)
    medians, spreads = row(comparison, "A")
    assert (medians[1:3], spreads[1:3]) == (["0.200", "0.8100"], ["(0.400)", "(0.4800)"])
    assert "the given front" in str(comparison)
    assert "<td>0.8100<br><small>(0.4800)</small></td>" in comparison._repr_html_()


def test_records_are_plain_and_the_comparison_pickles(capsys):
    comparison = compare(Identity(), {"A": Scripted(ENDS), "B": Scripted(MIDDLE)}, seeds=2)
    frame = pd.DataFrame(json.loads(json.dumps(comparison.records)))
    assert frame.groupby("algorithm")["n_eval"].sum().to_dict() == {"A": 4, "B": 2}
    assert str(pickle.loads(pickle.dumps(comparison))) == str(comparison)
    printed = capsys.readouterr()
    assert "100%" in printed.err
    assert not printed.out


def test_an_unknown_front_is_pooled_and_said_to_be():
    algorithms = {"A": Scripted(ENDS), "B": Scripted(MIDDLE), "C": Scripted([[0.6, 0.7]])}
    comparison = quiet(Identity(), algorithms)
    assert comparison.front.tolist() == [[0, 1], [0.5, 0.5], [1, 0]]
    assert comparison.front_source == "pooled"
    assert "pooled non-dominated points" in str(comparison)
    assert "pooled non-dominated points" in comparison._repr_html_()


@pytest.mark.parametrize(
    "problem",
    [
        *(get_problem(name) for name in ("kursawe", "tnk", "ctp2", "dtlz5", "mw5")),
        ScaledProblem(get_problem("dtlz7"), 10),
        AutomaticDifferentiation(get_problem("kursawe")),
    ],
    ids=lambda problem: problem.name(),
)
def test_pymoo_fronts_are_never_downloaded(problem):
    comparison = quiet(problem, {"A": NSGA2(10)}, ("n_gen", 1))
    assert comparison.front_source == "pooled"
    assert not comparison.errors


def test_a_problem_that_fetches_its_own_front_is_stopped_even_if_it_retries(tmp_path):
    path = tmp_path / "front.txt"
    np.savetxt(path, ENDS)

    class Fetching(Identity):
        def _calc_pareto_front(self):
            for _ in range(2):
                try:
                    with urllib.request.urlopen(path.as_uri()) as file:
                        return np.loadtxt(file)
                except Exception:
                    continue

    problem = Fetching()
    assert quiet(problem, {"A": Scripted(MIDDLE)}).front_source == "pooled"
    problem.pareto_front()  # once the user has fetched it, it is known
    assert quiet(problem, {"A": Scripted(MIDDLE)}).front.tolist() == ENDS


def test_a_download_is_seen_behind_helpers_but_not_behind_an_override():
    class Inherited(type(get_problem("kursawe"))):
        def _calc_pareto_front(self):
            return np.vstack([self.fetch() for _ in range(1)])

        def fetch(self):
            return super()._calc_pareto_front()

    class Known(Inherited):
        def _calc_pareto_front(self):
            return np.array(ENDS)

    for problem, source in ((Inherited(), "pooled"), (Known(), "problem")):
        assert quiet(problem, {"A": NSGA2(5)}, ("n_gen", 1)).front_source == source


def test_the_problems_cache_neither_limits_the_front_nor_changes():
    problem, directions = get_problem("convex_dtlz2"), np.eye(3)
    for _ in range(2):
        assert len(quiet(problem, {"A": NSGA2(5)}, ("n_gen", 1)).front) == 861
        assert len(problem.pareto_front(directions)) == 3


def test_a_failure_is_reported_in_its_row_and_costs_no_other_run():
    algorithms = {
        "MOEA/D": MOEAD(np.eye(2)),
        "flaky": Scripted(MIDDLE, fails_on=[2]),
        "sound": Scripted(ENDS),
    }
    comparison = quiet(Identity(), algorithms, seeds=3, front=ENDS)
    assert " ".join(row(comparison, "MOEA/D")[0]).startswith("failed in 3 of 3 runs: Assertion")
    flaky = " ".join(row(comparison, "flaky")[0])
    assert flaky.startswith("0.707")
    assert flaky.endswith("failed in 1 of 3 runs: ArithmeticError: a <bad> seed")
    assert "a &lt;bad&gt; seed" in comparison._repr_html_()
    assert [result is None for result in comparison.results["flaky"]] == [False, True, False]
    assert isinstance(comparison.errors["flaky", 2], ArithmeticError)
    assert np.isnan(comparison.records[4]["igd"])
    assert "MOEA/D: failed" in [ax.get_title() for ax in comparison.plot().axes]


def test_infeasible_and_non_finite_points_earn_nothing():
    algorithms = {
        "mixed": Scripted([[0.0, 0.0], [0.5, 0.5], [0.6, -np.inf]]),
        "none": Scripted([[0.0, 0.0]], return_least_infeasible=True),
        "some": Scripted([[0.0, 0.0]], drift=0.25),
    }
    comparison = quiet(Identity(least=0.4), algorithms, seeds=3, front=ENDS)
    assert row(comparison, "mixed")[0][:3] == ["0.707", "0.500", "0.3600"]
    assert row(comparison, "none")[0][:3] == ["inf", "inf", "0.0000"]
    assert row(comparison, "some")[0][0] == "0.791"
    assert "no feasible point in 1 of 3 runs" in str(comparison)
    assert "none: no feasible point" in [ax.get_title() for ax in comparison.plot().axes]


def test_no_point_at_all_still_prints():
    comparison = quiet(Identity(least=2), {"A": NSGA2(5)}, ("n_gen", 2), seeds=2)
    assert "no feasible point in 2 of 2 runs" in str(comparison)
    with pytest.raises(ValueError, match="No run gave a feasible point"):
        comparison.plot()


@pytest.mark.parametrize("n_obj", [1, 2])
def test_a_front_of_one_point_is_scaled_by_the_runs(n_obj):
    algorithms = {"best": Scripted([[3.0] * n_obj]), "worse": Scripted([[3.001] * n_obj])}
    comparison = quiet(Identity(n_obj), algorithms)
    assert [record["igd"] for record in comparison.records] == pytest.approx([0, n_obj**0.5])
    assert [record["hv"] for record in comparison.records] == pytest.approx(
        [1.1**n_obj, 0.1**n_obj]
    )
    assert comparison.plot().axes[0].get_yscale() == "linear"


@pytest.mark.parametrize("n_obj", [6, 10])
def test_the_hypervolume_of_many_objectives_is_estimated_closely(n_obj):
    F = np.abs(np.random.default_rng(1).normal(size=(20, n_obj)))
    F = np.vstack([F / np.linalg.norm(F, axis=1, keepdims=True), np.full(n_obj, 1.5)])
    comparison = quiet(Identity(n_obj), {"A": Scripted(F)}, front=np.eye(n_obj))
    exact = HV(ref_point=np.full(n_obj, 1.1))(F)
    assert comparison.records[0]["hv"] == pytest.approx(exact, rel=0.02)
    assert "estimated" in str(comparison)


def test_seconds_include_the_users_callback_but_not_the_recording(monkeypatch):
    clock, usable = [0.0], module.objectives_of

    def slow_usable(*args):
        clock[0] += 100
        return usable(*args)

    def callback(algorithm):
        clock[0] += 1

    monkeypatch.setattr(module, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(module, "objectives_of", slow_usable)
    comparison = quiet(Identity(), {"A": Scripted(ENDS, ENDS, ENDS, callback=callback)})
    assert comparison.records[0]["seconds"] == 3
    assert comparison.results["A"][0].algorithm.callback is callback


def test_the_plot_shows_the_median_run_and_quality_against_cost():
    algorithm = Scripted([[0.8, 0.8]], [[0.4, 0.4]], [[0.1, 0.1]], jacobians=2, drift=0.01)
    style = dict(plt.rcParams)
    comparison = quiet(Identity(), {"A": algorithm}, seeds=[9, 1, 2], front=ENDS)
    curves, panel = sorted(comparison.plot("igd_plus").axes, key=lambda ax: ax.get_title())
    np.testing.assert_allclose(curves.lines[0].get_xydata(), [[5, 0.82], [10, 0.42], [15, 0.12]])
    assert panel.get_title() == "A, seed 2"
    np.testing.assert_allclose(panel.collections[1].get_offsets(), [[0.12, 0.12]])
    assert [text.get_text() for text in curves.get_legend().texts] == ["A", "reference front"]
    assert {**plt.rcParams, "backend": None} == {**style, "backend": None}
    with pytest.raises(ValueError, match="igd_plus"):
        comparison.plot("spread")


@pytest.mark.parametrize("n_obj", [3, 5])
def test_more_objectives_render(n_obj):
    comparison = quiet(get_problem("dtlz2", n_obj=n_obj), {"A": NSGA2(10)}, ("n_gen", 2))
    figure = comparison.plot("hv")
    figure.canvas.draw()
    assert any(ax.name == "3d" for ax in figure.axes) == (n_obj == 3)


@pytest.mark.parametrize("count", [3, 4])
def test_the_labels_of_3d_panels_lie_inside_the_figure(count):
    algorithms = dict.fromkeys("ABCD"[:count], Scripted(12.5 + np.eye(3)))
    figure = quiet(Identity(3), algorithms).plot()
    figure.canvas.draw()
    labels = [ax.zaxis.label for ax in figure.axes if ax.name == "3d"]
    inside = [figure.bbox.count_contains(label.get_window_extent().corners()) for label in labels]
    assert inside == [4] * count


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"problem": "zdt1"}, TypeError, "pymoo Problem"),
        ({"algorithms": [NSGA2()]}, TypeError, "map names"),
        ({"algorithms": {}}, ValueError, "empty"),
        ({"algorithms": {"A": NSGA2}}, TypeError, "algorithm objects"),
        ({"algorithms": {"A": NSGA2().setup(Identity())}}, ValueError, "already set up"),
        ({"termination": 500}, ValueError, "n_eval"),
        ({"termination": ("evals", 500)}, ValueError, "n_eval"),
        *(({"seeds": s}, ValueError, "seeds") for s in (0, [], [1, 1], [-1], 2.5, "12", None)),
        ({"front": np.eye(3)}, ValueError, "2 columns"),
        ({"front": [[0, np.nan]]}, ValueError, "NaN"),
    ],
)
def test_bad_requests_are_refused_before_any_evaluation(arguments, error, message):
    problem, seen = Identity(), []
    problem.callback = lambda X, out: seen.append(X)
    with pytest.raises(error, match=message):
        quiet(**{"problem": problem, "algorithms": {"A": Scripted(ENDS)}, **arguments})
    assert not seen


def test_importing_does_not_load_matplotlib():
    code = "import sys, pymoo_vmm.comparison; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
