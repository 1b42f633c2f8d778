"""Pickling in mid-run, and the stored checkpoints of every format."""

import copy
import gzip
import io
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.termination import get_termination

from pymoo_vmm import VMM, HybridMOEAD, checkpoint, evaluations, problems
from tests.stored import write
from tests.stored.problems import tell_bowls
from tests.support import kkt_residuals

WEIGHTS = np.linspace([0, 1], [1, 0], 8)
FINITE = VMM(gradient="finite", surrogate=False)
# The algorithm, the problem and the termination.
RUNS = {
    "curve": (VMM(8), get_problem("zdt3", n_var=5), None),
    "pairs": (VMM(8, n_starts=4), get_problem("zdt1", n_var=70), None),
    "surface": (VMM(8), get_problem("dtlz2", n_var=5), None),
    "rays": (VMM(ref_dirs=WEIGHTS[::2]), get_problem("zdt2", n_var=5), None),
    "constraints": (VMM(8), get_problem("tnk"), None),
    "black-box": (VMM(8, gradient="finite"), get_problem("zdt1", n_var=3), ("n_eval", 200)),
    "descent": (VMM(8, gradient="finite", spread=False), get_problem("bnh"), None),
    "hybrid": (HybridMOEAD(WEIGHTS), get_problem("zdt4", n_var=3), ("n_eval", 500)),
    "directions": (
        HybridMOEAD(WEIGHTS, vmm=FINITE, spacing="directions"),
        get_problem("bnh"),
        ("n_gen", 50),
    ),
}
every_kind = pytest.mark.parametrize("name", ["curve", "descent", "hybrid"])
STORED = Path(__file__).with_name("stored")


def prepared(name, **kwargs):
    algorithm, problem, termination = copy.deepcopy(RUNS[name])
    return algorithm.setup(problem, termination=termination, seed=1, **kwargs)


def advanced(name, generations, **kwargs):
    algorithm = prepared(name, **kwargs)
    for _ in range(generations):
        algorithm.next()
    return algorithm


def summary(algorithm):
    counters = algorithm.evaluator.n_eval, algorithm.n_jac, algorithm.n_gen
    columns = algorithm.pop.get("X", "F", "n_trials", "status")
    return counters, [own.tolist() for own in (*columns, evaluations(algorithm).get("X"))]


@cache
def unbroken(name):
    return summary(prepared(name).run().algorithm)


class Reader(pickle.Unpickler):
    """Refuses to find a private class of ours."""

    def find_class(self, module, name):
        assert "vmm" not in module or (module == "pymoo_vmm" and name in ("VMM", "HybridMOEAD"))
        return super().find_class(module, name)


def reloaded(algorithm):
    return Reader(io.BytesIO(pickle.dumps(algorithm))).load()


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_resuming_at_every_generation_gives_the_unbroken_run(name):
    algorithm = prepared(name)
    while algorithm.has_next():
        algorithm = reloaded(algorithm)
        algorithm.next()
    assert summary(reloaded(algorithm)) == unbroken(name)


def test_resuming_in_a_new_process(tmp_path):
    path, names = tmp_path / "runs.pickle", ["curve", "descent", "hybrid"]
    path.write_bytes(pickle.dumps([advanced(name, 3) for name in names]))
    code = (
        "import pathlib, pickle, sys; path = pathlib.Path(sys.argv[1]); "
        "runs = [run.run().algorithm for run in pickle.loads(path.read_bytes())]; "
        "path.write_bytes(pickle.dumps(runs))"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True, timeout=120)
    assert [*map(summary, pickle.loads(path.read_bytes()))] == [*map(unbroken, names)]


@every_kind
def test_a_pickle_between_ask_and_tell(name):
    runs = [prepared(name), prepared(name)]
    for _ in range(12):
        asked = [algorithm.ask() for algorithm in runs]
        runs[1] = reloaded(runs[1])
        for algorithm, pop in zip(runs, asked, strict=True):
            algorithm.tell(infills=algorithm.evaluator.eval(algorithm.problem, pop))
    assert summary(runs[0]) == summary(runs[1])


PICKLES = []


def store(algorithm):
    PICKLES.append(pickle.dumps(algorithm))


@every_kind
def test_a_checkpoint_from_a_callback_with_a_progress_bar_and_an_executor(name):
    PICKLES.clear()
    with ThreadPoolExecutor(2) as pool:
        shown = {"progress": True, "verbose": True}
        res = prepared(name, executor=pool, callback=store, **shown).run()
    resumed = pickle.loads(PICKLES[2])
    resumed.callback = lambda algorithm: None
    assert resumed.executor is None
    assert np.array_equal(resumed.run().X, res.X) and resumed.n_gen == res.algorithm.n_gen


@pytest.mark.parametrize("algorithm", [VMM(20), HybridMOEAD(np.linspace([0, 1], [1, 0], 20))])
@pytest.mark.slow
def test_a_run_that_used_up_its_budget_goes_on_under_a_larger_one(algorithm):
    res = minimize(get_problem("zdt4", n_var=3), algorithm, ("n_eval", 200), seed=1)
    algorithm = reloaded(res.algorithm)
    algorithm.termination = get_termination("n_eval", 4000)
    res = algorithm.run()
    assert res.success and len(res.X) == 20 and np.abs(res.X[:, 1:]).max() < 1e-3


@every_kind
def test_our_part_is_plain(name):
    def check(value):
        if type(value) in (dict, list, tuple):
            for part in value.values() if isinstance(value, dict) else value:
                check(part)
        elif value is not None and type(value) not in (str, bool, int, float):
            assert isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"

    algorithm = prepared(name)
    while algorithm.has_next():
        algorithm.next()
        check(algorithm.__getstate__()["pymoo_vmm"])


def restored(algorithm, change):
    state = copy.deepcopy(algorithm.__getstate__())
    change(state["pymoo_vmm"])
    twin = object.__new__(type(algorithm))
    twin.__setstate__(state)
    return twin


@every_kind
@pytest.mark.parametrize("key", ["schema", "data"])
@pytest.mark.slow
def test_without_its_cache_a_run_is_rebuilt_from_the_record(name, key):
    algorithm = advanced(name, 3 if name == "descent" else 10)
    twin = restored(algorithm, lambda own: own["cache"].update({key: own["cache"][key][:-9]}))
    assert summary(twin) == summary(algorithm)
    twin.termination = get_termination("n_eval", 4000)
    res = twin.run()
    assert res.success and len(res.pop) == 8
    assert name != "descent" or summary(twin) == unbroken(name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own: own["record"]["state"].pop("carried"), "carried"),
        (lambda own: own["record"]["oracle"].update(novel=1), "novel"),
        (lambda own: own.update(format=checkpoint.FORMAT + 1), "Upgrade pymoo-vmm"),
    ],
)
def test_a_record_that_this_release_cannot_read_is_an_error(change, message):
    with pytest.raises(ValueError, match=message):
        restored(advanced("curve", 2), change)


@pytest.mark.parametrize(("name", "n_var"), [("WIT3", 2), ("JOS1g", 7)])
def test_our_problems_are_stored_by_their_public_name(name, n_var):
    problem = problems.get_problem(name, n_var=n_var)
    stored = pickle.dumps(problem)
    assert b"_formulas" not in stored and b"_catalogue" not in stored
    twin, X = pickle.loads(stored), np.stack([problem.xl, problem.xu])
    assert np.array_equal(twin.xu, problem.xu) and twin.name() == name
    assert np.array_equal(twin.evaluate(X), problem.evaluate(X))


@pytest.mark.parametrize("algorithm", [VMM(), HybridMOEAD(np.linspace([0, 1], [1, 0], 100))])
def test_a_history_holds_no_metrics_or_jacobians(algorithm):
    problem = get_problem("zdt1", n_var=1000)
    res = minimize(problem, algorithm, ("n_gen", 8), seed=1, save_history=True, verbose=True)
    assert max(len(pickle.dumps(each)) - each.off.get("X").nbytes for each in res.history) < 3e6
    last = reloaded(res).history[-1]
    assert np.array_equal(last.opt.get("X"), res.X) and last.n_jac == res.algorithm.n_jac


def test_the_current_format_has_a_stored_run_of_every_kind():
    stored = STORED.glob(f"format{checkpoint.FORMAT}-*.pickle.gz")
    names = {path.name.partition(".")[0].partition("-")[2] for path in stored}
    assert names == write.RUNS.keys() | write.FURTHER_RUNS.keys()


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pickle.gz")), ids=lambda path: path.name)
def test_a_stored_checkpoint_opens_whole_and_finishes(path):
    name = path.name.partition(".")[0].partition("-")[2]
    algorithm, seen = pickle.loads(gzip.decompress(path.read_bytes()))
    found = {
        "n_eval": algorithm.evaluator.n_eval,
        "n_jac": algorithm.n_jac,
        "n_gen": algorithm.n_gen,
    }
    found |= {key: algorithm.pop.get(key) for key in ("X", "F", "status")}
    for key, value in seen.items():
        assert np.array_equal(found[key], value)
    assert algorithm.has_next() == (name != "finished")
    while algorithm.has_next():
        tell_bowls(algorithm) if name == "ask-tell" else algorithm.next()
    res = algorithm.result()
    assert len(res.pop) == 6 and res.success
    if name in write.RUNS and name != "paper":
        assert kkt_residuals(res.problem, res.X[res.X[:, 0] > 0]).max() < 1e-3


def test_a_stored_hybrid_of_format_1_goes_on_under_a_larger_budget():
    algorithm = pickle.loads((STORED / "format1-hybrid-curve.pickle").read_bytes())
    assert 0 < algorithm.evaluator.n_eval < 700
    algorithm.termination = get_termination("n_eval", 3000)
    res = algorithm.run()
    assert res.success and len(res.X) == 8 and np.abs(res.X[:, 1:]).max() < 1e-3
