"""Pickles and histories."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pymoo.core.callback import Callback
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.termination import get_termination
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_vmm import VMM, HybridMOEAD
from tests.hybrid.support import directions

# A run of "curve" between two generations. Once released, it must never be written again.
STORED = Path(__file__).with_name("format-1.pickle")
CASES = {
    "curve": (get_problem("zdt4", n_var=3), directions(8), ("n_eval", 700), {}),
    "surface": (
        get_problem("dtlz2", n_var=4),
        get_reference_directions("das-dennis", 3, n_partitions=3),
        ("n_gen", 50),
        {"vmm": VMM(metric="lbfgs")},
    ),
    "constrained": (
        get_problem("bnh"),
        directions(6),
        None,
        {"vmm": VMM(gradient="finite"), "spacing": "directions"},
    ),
}


def started(name):
    problem, weights, termination, options = CASES[name]
    return HybridMOEAD(weights, **options).setup(problem, termination=termination, seed=1)


def outcome(algorithm):
    X, status = algorithm.result().pop.get("X", "status")
    return X.tolist(), status.tolist(), algorithm.cost, algorithm.n_gen


class Names(pickle.Unpickler):
    """Records the classes of ours that a pickle names."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.ours = set()

    def find_class(self, module, name):
        if module.startswith("pymoo_vmm"):
            self.ours.add(f"{module}.{name}")
        return super().find_class(module, name)


@pytest.mark.parametrize("name", CASES)
def test_a_run_resumed_after_every_round_is_the_unbroken_run(name):
    whole, algorithm, kinds = started(name), started(name), set()
    whole.run()
    while algorithm.has_next():
        reader = Names(pickle.dumps(algorithm))
        algorithm = reader.load()
        assert reader.ours == {"pymoo_vmm.HybridMOEAD"}
        algorithm.next()
        kinds.add(algorithm.stage)
    assert outcome(pickle.loads(pickle.dumps(algorithm))) == outcome(whole)
    assert {"evolve", "cover"} <= kinds


def test_our_part_is_plain():
    def check(value):
        if type(value) in (dict, list, tuple):
            for part in value.values() if isinstance(value, dict) else value:
                check(part)
        elif value is not None and type(value) not in (str, bool, int, float):
            assert isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"

    algorithm = started("surface")
    while algorithm.has_next():
        algorithm.next()
        state = algorithm.__getstate__()
        check([state["pymoo_vmm"], state["vmm"]])
    assert state["pymoo_vmm"]["format"] >= 1


def test_a_pickle_between_ask_and_tell():
    whole, algorithm = started("surface"), started("surface")
    for own in (whole, algorithm):
        for _ in range(30):
            pop = own.ask()
            own = own if own is whole else pickle.loads(pickle.dumps(own))
            own.evaluator.eval(own.problem, pop)
            own.tell(infills=pop)
    assert outcome(own) == outcome(whole)


def test_a_pickle_from_a_callback_resumes_in_a_new_process(tmp_path):
    def save(algorithm):
        if algorithm.n_gen == 25:
            algorithm.callback = Callback()
            path.write_bytes(pickle.dumps(algorithm))

    path, whole = tmp_path / "run.pickle", started("curve")
    whole.callback = save
    whole.run()
    code = (
        "import pathlib, pickle, sys; path = pathlib.Path(sys.argv[1]); "
        "run = pickle.loads(path.read_bytes()); run.run(); path.write_bytes(pickle.dumps(run))"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True, timeout=120)
    assert outcome(pickle.loads(path.read_bytes())) == outcome(whole)


def test_a_run_that_used_up_its_budget_goes_on_under_a_larger_one():
    problem, solved = get_problem("zdt4", n_var=5), []
    for seed in range(1, 11):
        res = minimize(problem, HybridMOEAD(directions()), ("n_eval", 300), seed=seed)
        algorithm = pickle.loads(pickle.dumps(res.algorithm))
        algorithm.termination = get_termination("n_eval", 4000)
        res = algorithm.run()
        solved.append(res.success and np.abs(res.X[:, 1:]).max() < 1e-3)
    assert sum(solved) >= 9


def test_the_stored_checkpoint_of_format_1_resumes():
    algorithm = pickle.loads(STORED.read_bytes())
    assert 0 < algorithm.evaluator.n_eval < 700
    algorithm.termination = get_termination("n_eval", 3000)
    res = algorithm.run()
    assert res.success and len(res.X) == 8 and np.abs(res.X[:, 1:]).max() < 1e-3


def test_snapshots_hold_no_metrics_or_archive():
    algorithm = HybridMOEAD(directions(100))
    problem = get_problem("zdt1", n_var=1000)
    res = minimize(problem, algorithm, ("n_gen", 14), seed=1, save_history=True)
    for snapshot in res.history:
        assert len(pickle.dumps(snapshot)) - snapshot.off.get("X").nbytes < 3e6
    last = pickle.loads(pickle.dumps(res.history[-1]))
    assert np.array_equal(last.opt.get("F"), res.F) and last.cost == res.algorithm.cost
