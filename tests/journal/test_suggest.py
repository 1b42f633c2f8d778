"""A campaign whose only state is its spreadsheet."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pymoo.core.problem import Problem
from pymoo.core.variable import Binary, Choice
from pymoo.optimize import minimize
from scipy.spatial.distance import pdist

from benchmarks.laboratory import POPULATIONS, campaign, nsga2
from benchmarks.shares import shares
from pymoo_vmm import VMM, evaluations, suggest
from tests.journal.script import CALLS, Simulator
from tests.journal.support import box, columns, mixed, read, rows


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.csv"


def measured(count, noise=0.0):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 2000, (count, 2)).round()
    X = np.vstack([X, X[:4]]) if noise else X
    F = np.column_stack([X[:, 0], 2000 - X[:, 0] + X[:, 1]]) + rng.normal(0, noise, X.shape)
    return [",".join(map(str, row)) for row in np.hstack([X, F])]


def test_twelve_days_of_six_beat_nsga2_at_200(path):
    F = campaign(path, seed=1)
    ours, *others = shares(F, *(nsga2(1, size) for size in POPULATIONS))
    assert len(F) == len({row["id"] for row in rows(path)}) == 72
    assert ours > max(others)


def test_the_new_rows_are_the_returned_points_and_the_problem_is_not_called(path):
    CALLS.clear()
    X = np.vstack([suggest(Simulator(), path, n, seed=1).get("X") for n in (1, 6, 30)])
    assert_array_equal(columns(path, "x1", "x2", "x3"), X)
    assert len(np.unique(X, axis=0)) == 37
    assert {row["f1"] + row["f2"] for row in rows(path)} == {""}
    assert CALLS == []
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize("noise", [0, 20])
def test_a_sheet_from_scratch_guides_the_choice_in_any_order(path, noise):
    lines, found = [*measured(14, noise), "2500,0,2500,-500", "5,1900,failed,"], []
    for own in (lines, lines[::-1]):
        path.write_text("\n".join(["x1,x2,f1,f2", *own]))
        found.append(suggest(box(), path, seed=1).get("X"))
        assert path.read_text().splitlines()[:-6] == ["x1,x2,f1,f2", *own]
    assert_array_equal(*found)
    # The front is at x2 = 0. The next six keep away from the six that are still open.
    X = np.vstack([found[0], suggest(box(), path, seed=1).get("X")])
    assert np.median(X[:, 1]) < 100
    assert X.max() <= 2000
    assert pdist(X).min() > 1


def test_discrete_designs_are_written_in_their_own_terms(path):
    problem = mixed()
    path.write_text("heat °C;solvent;n;stir;f1;f2\n", "cp1252")
    points = suggest(problem, path, 16, seed=1)
    path.write_bytes(path.read_bytes().replace(b";;\n", b";1;2\n", 15))
    points = [*points, *suggest(problem, path, 3, seed=1)]
    options = problem.vars["solvent"].options
    designs = [
        [x["heat °C"], options.index(x["solvent"]), x["n"], x["stir"]]
        for x in (p.X for p in points)
    ]
    assert read(path, problem).X.tolist() == designs
    assert len(designs) == 19


class Switches(Problem):
    def __init__(self):
        super().__init__(vars={"on": Binary(), "kind": Choice(options=["=a", 2.5, None])}, n_obj=2)

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = np.array([[x["on"], len(str(x["kind"])) - x["on"]] for x in X], dtype=float)


def test_a_small_space_runs_out_of_designs(path):
    assert [len(suggest(Switches(), path, 4, seed=1)) for _ in range(3)] == [4, 2, 0]


def test_a_run_on_discrete_variables_takes_up_its_journal(path):
    first, second = (minimize(Switches(), VMM(journal=path), ("n_eval", 50), seed=1) for _ in "12")
    assert len(evaluations(first)) == len(evaluations(second)) == len(rows(path))
    assert second.X.tolist() == first.X.tolist()
