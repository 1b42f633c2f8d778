"""What `report` writes, as far as that can be told without a browser."""

import json
import re
import sys

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem

from pymoo_vmm import VMM, evaluations, report
from tests.decision.support import result_of

pytest.importorskip("plotly")


@pytest.fixture
def data_of(tmp_path):
    def data_of(res, **names):
        page = report(res, str(tmp_path / "page.html"), **names).read_text("utf-8")
        return json.loads(re.search(r"<script>const DATA = (.*?);</script>", page)[1])

    return data_of


def shortfall(final, F):
    """IGD+ by its definition."""
    gaps = np.maximum(F[None] - final[:, None], 0) / np.ptp(final, axis=0)
    return np.linalg.norm(gaps, axis=2).min(axis=1).mean()


def test_progress_follows_the_feasible_evaluations(data_of):
    res = minimize(get_problem("srn"), VMM(8), seed=1)
    log, progress = evaluations(res), data_of(res)["progress"]
    assert progress["sources"] == log.get("vmm_source").tolist()
    assert progress["steps"][-1][:2] == [len(log), 0]
    for count, distance, _ in progress["steps"]:
        F = log[:count].get("F")[log[:count].get("feas")]
        assert distance == pytest.approx(shortfall(res.F, F) if len(F) else np.inf)


def test_the_progress_of_another_algorithm_comes_from_its_history(data_of):
    res = minimize(get_problem("zdt1", n_var=3), NSGA2(8), ("n_gen", 3), seed=1, save_history=True)
    counts, distances, _ = zip(*data_of(res)["progress"]["steps"], strict=True)
    assert counts == (8, 16, 24)
    assert distances == pytest.approx([shortfall(res.F, s.opt.get("F")) for s in res.history])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("algorithm", [VMM(4), NSGA2(4)])
def test_a_run_whose_evaluations_all_fail_has_a_page(algorithm, data_of):
    problem = FunctionalProblem(2, [lambda x: np.nan] * 2, xl=0, xu=1)
    data = data_of(minimize(problem, algorithm, ("n_eval", 12), seed=1), objectives=["a", "b"])
    assert data["empty"] is True and not data["progress"]["steps"]


def test_names_cannot_end_the_script_and_bad_requests_write_nothing(data_of, tmp_path, monkeypatch):
    res, names = result_of([[0, 1], [1, 0]]), ["</script><!--", r"\1 /* insert page.css */"]
    assert [column["name"] for column in data_of(res, objectives=names)["columns"][1:]] == names
    with pytest.raises(ValueError, match="objectives must be a list of 2"):
        report(res, tmp_path / "none.html", objectives=["a"])
    with pytest.raises(TypeError, match="result of minimize"):
        report(res.opt, tmp_path / "none.html")
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match=r"pymoo-vmm\[report\]"):
        report(res, tmp_path / "none.html")
    assert not (tmp_path / "none.html").exists()
