"""Pickling in mid-run, and the stored checkpoints of earlier releases."""

import gzip
import pickle
import pickletools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.termination import get_termination

from pymoo_vmm import VMM, checkpoint, problems
from tests.stored.write import RUNS as STORED_RUNS
from tests.support import kkt_residuals

RUNS = {
    "curve": ("zdt3", {"n_var": 5}, {}),
    "pairs": ("zdt1", {"n_var": 70}, {"n_starts": 4}),
    "surface": ("dtlz2", {"n_var": 5}, {}),
    "rays": ("zdt2", {"n_var": 5}, {"ref_dirs": [[1, 0], [1, 1], [1, 2], [0, 1]]}),
    "constraints": ("tnk", {}, {}),
    "differences": ("zdt1", {"n_var": 3}, {"gradient": "finite", "spread": False}),
}


def prepared(run, **kwargs):
    name, sizes, options = RUNS[run]
    return VMM(8, **options).setup(get_problem(name, **sizes), seed=1, **kwargs)


def summary(res):
    counters = res.algorithm.evaluator.n_eval, res.algorithm.n_jac, res.algorithm.n_gen
    return counters, [column.tolist() for column in res.pop.get("X", "F", "n_trials", "status")]


@pytest.mark.parametrize("run", RUNS)
def test_resuming_at_every_generation_gives_the_unbroken_result(run):
    algorithm = prepared(run)
    while algorithm.has_next():
        algorithm = pickle.loads(pickle.dumps(algorithm))
        algorithm.next()
    assert summary(pickle.loads(pickle.dumps(algorithm)).result()) == summary(prepared(run).run())


def test_three_resumes_in_new_processes(tmp_path):
    path, algorithm = tmp_path / "run.pickle", prepared("curve")
    algorithm.next()
    path.write_bytes(pickle.dumps(algorithm))
    code = (
        "import pathlib, pickle, sys\n"
        "path = pathlib.Path(sys.argv[1])\n"
        "algorithm = pickle.loads(path.read_bytes())\n"
        "for _ in range(9): algorithm.next()\n"
        "path.write_bytes(pickle.dumps(algorithm))"
    )
    for _ in range(3):
        subprocess.run([sys.executable, "-c", code, path], check=True)
    resumed = pickle.loads(path.read_bytes())
    assert resumed.has_next() and summary(resumed.run()) == summary(prepared("curve").run())


STORED = []


def store(algorithm):
    STORED.append(pickle.dumps(algorithm))


def test_a_checkpoint_from_a_callback_with_a_progress_bar_and_an_executor():
    with ThreadPoolExecutor(2) as pool:
        res = minimize(
            get_problem("zdt1", n_var=4),
            VMM(8, executor=pool),
            seed=1,
            progress=True,
            verbose=True,
            callback=store,
        )
    resumed = pickle.loads(STORED[4])
    assert resumed.executor is None and summary(resumed.run()) == summary(res)


def test_a_run_that_used_up_its_budget_goes_on_under_a_larger_one():
    res = minimize(get_problem("dtlz2", n_var=5), VMM(8), ("n_eval", 60), seed=1)
    algorithm = pickle.loads(pickle.dumps(res.algorithm))
    algorithm.termination = get_termination("n_eval", 10_000)
    res = algorithm.run()
    assert res.success and len(res.F) == 8 and res.algorithm.evaluator.n_eval < 3000
    np.testing.assert_allclose(np.linalg.norm(res.F, axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("run", RUNS)
def test_a_checkpoint_names_no_private_class(run):
    algorithm = prepared(run, save_history=True, verbose=True)
    while algorithm.has_next() and len(algorithm.history) < 12:
        algorithm.next()
    operations = pickletools.genops(pickle.dumps(algorithm, protocol=2))
    names = {argument for operation, argument, _ in operations if operation.name == "GLOBAL"}
    assert {name for name in names if "vmm" in name} == {"pymoo_vmm VMM"}


@pytest.mark.parametrize(("name", "n_var"), [("WIT3", 2), ("JOS1g", 7)])
def test_our_problems_are_stored_by_their_public_name(name, n_var):
    problem = problems.get_problem(name, n_var=n_var)
    stored = pickle.dumps(problem)
    assert b"_formulas" not in stored and b"_catalogue" not in stored
    twin, X = pickle.loads(stored), np.stack([problem.xl, problem.xu])
    assert np.array_equal(twin.xu, problem.xu) and twin.name() == name
    assert np.array_equal(twin.evaluate(X), problem.evaluate(X))


def test_a_later_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT", checkpoint.FORMAT + 1)
        stored = pickle.dumps(prepared("curve"))
    with pytest.raises(ValueError, match="Upgrade pymoo-vmm"):
        pickle.loads(stored)


def test_a_history_holds_no_metrics_or_jacobians():
    res = minimize(get_problem("zdt1", n_var=1000), VMM(), seed=1, save_history=True)
    assert max(len(pickle.dumps(each)) - each.off.get("X").nbytes for each in res.history) < 3e6
    assert np.array_equal(pickle.loads(pickle.dumps(res)).history[-1].opt.get("X"), res.X)


@pytest.mark.parametrize("name", STORED_RUNS)
@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT + 1))
def test_stored_checkpoints_open_whole_and_finish(version, name):
    path = Path(__file__).parent / "stored" / f"format{version}-{name}.pickle.gz"
    algorithm, seen = pickle.loads(gzip.decompress(path.read_bytes()))
    assert np.array_equal(algorithm.pop.get("F"), seen["F"])
    assert algorithm.evaluator.n_eval == seen["n_eval"] and algorithm.has_next()
    res = algorithm.run()
    assert len(res.pop) == 6 and res.success
    assert name == "paper" or kkt_residuals(res.problem, res.X[res.X[:, 0] > 0]).max() < 1e-3
