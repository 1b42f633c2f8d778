"""A run with a journal: killed, resumed, repeated, and beside other writers."""

import errno
import multiprocessing
import os
import pickle
import signal
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.termination import get_termination

from pymoo_vmm import VMM, Journal, evaluations, suggest
from tests.journal.script import ALGORITHMS, BUDGET, CALLS, Simulator, bowls, run
from tests.journal.support import box, columns, rows

pytestmark = pytest.mark.filterwarnings("ignore:Using finite", "ignore:.*fork", "ignore:VMM")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, SIGKILL and rlimit")
NAMES = ("x1", "x2", "x3")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def in_a_process(function):
    """Forking saves the seconds that a new interpreter spends on imports."""
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    process.join(120)
    return process.exitcode


def assert_complete(path, algorithm):
    written, logged = rows(path), evaluations(algorithm)
    assert len({row["id"] for row in written}) == len(written) == algorithm.evaluator.n_eval
    assert sorted(int(row["id"]) for row in written) == sorted(logged.get("vmm_id"))


def test_the_journal_holds_every_evaluation_exactly_and_changes_nothing(path):
    problem = get_problem("bnh")
    res = minimize(problem, VMM(10, journal=str(path)), ("n_eval", 150), seed=1)
    logged = evaluations(res)
    assert_array_equal(
        columns(path, "x1", "x2", "f1", "f2", "g1", "g2"), np.hstack(logged.get("X", "F", "G"))
    )
    assert [row["source"] for row in rows(path)] == logged.get("vmm_source").tolist()
    assert (columns(path, "seconds") > 0).all()
    assert_array_equal(res.X, minimize(problem, VMM(10), ("n_eval", 150), seed=1).X)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@posix
@pytest.mark.parametrize("traceable", [False, True])
@pytest.mark.parametrize(("name", "at"), [("search", 4), *((name, 45) for name in ALGORITHMS)])
def test_a_killed_run_goes_on_from_its_journal(path, name, at, traceable):
    def killed():
        os.environ["KILL_AT"] = str(at)
        run(path, name, Simulator(traceable))

    assert in_a_process(killed) == -signal.SIGKILL
    before, paid = path.read_bytes(), columns(path, *NAMES).tolist()
    assert traceable or len(paid) == at - 1
    res = run(path, name, Simulator(traceable))
    assert path.read_bytes().startswith(before)
    assert_complete(path, res.algorithm)
    assert res.algorithm.evaluator.n_eval <= BUDGET + 6 * (name == "descent")
    new = evaluations(res)[len(paid) :]
    again = [point.get("vmm_source") for point in new if point.X.tolist() in paid]
    if traceable:
        # A journal holds no Jacobians, so a descent from one of its points traces that.
        assert set(again) <= {"descent"}
        assert len(again) <= 10
        assert res.algorithm.gradient_source == "autograd"
    else:
        assert len(CALLS) == len(new)
        assert again == []
    assert_allclose(res.F, [bowls(x) for x in res.X])
    assert_allclose(res.opt.get("mass"), res.X.sum(axis=1))


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_script_that_has_spent_its_budget_evaluates_nothing_more(path, name):
    first, before = run(path, name, budget=60), path.read_bytes()
    res = run(path, name, budget=60)
    assert (CALLS, path.read_bytes()) == ([], before)
    assert res.algorithm.evaluator.n_eval == first.algorithm.evaluator.n_eval
    assert_allclose(res.F, [bowls(x) for x in res.X])
    assert (res.F.min(axis=0) <= first.F.min(axis=0) + 1e-6).all()


def test_a_torn_line_is_dropped_and_the_rest_is_kept(path):
    run(path, budget=20)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:-1]) + lines[-1][: lines[-1].index(",finished") - 9])
    with pytest.warns(UserWarning, match="torn last line"):
        res = run(path, budget=30)
    assert path.read_text().startswith("".join(lines[:-1]))
    assert_complete(path, res.algorithm)
    assert len(CALLS) == 11


@pytest.mark.parametrize("name", ["search", "descent"])
def test_a_checkpoint_and_its_longer_journal_count_each_row_once(path, name):
    algorithm = ALGORITHMS[name](journal=Journal(path), gradient="finite")
    algorithm.setup(Simulator(), termination=("n_eval", BUDGET), seed=1).next()
    checkpoint = pickle.dumps(algorithm)
    algorithm.next()
    paid = columns(path, *NAMES).tolist()
    CALLS.clear()
    resumed = pickle.loads(checkpoint)
    assert resumed.evaluator.n_eval < len(paid)
    resumed.run()
    assert_complete(path, resumed)
    assert len(paid) + len(CALLS) == resumed.evaluator.n_eval
    assert not any(x in paid for x in CALLS)


def test_another_problems_journal_is_refused_and_left_alone(path):
    minimize(get_problem("zdt1", n_var=4), VMM(10, journal=path), ("n_eval", 30), seed=1)
    before = path.read_bytes()
    others = [get_problem("zdt2", n_var=4), *(get_problem("zdt1", n_var=n) for n in (3, 5))]
    for problem, journal in [
        *((other, path) for other in others),
        (None, Journal(path, maximize="f1")),
    ]:
        with pytest.raises(ValueError, match="journal of another problem"):
            minimize(problem or get_problem("zdt1", n_var=4), VMM(journal=journal), ("n_eval", 30))
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_a_changed_definition_costs_one_check(path, monkeypatch):
    run(path, budget=20)
    problem = Simulator()
    problem.folder = "elsewhere"
    for calls in (1, 0):
        run(path, problem=problem, budget=20)
        assert len(CALLS) == calls
    monkeypatch.setattr("tests.journal.script.bowls", lambda x: [x[0], x[1]])
    with pytest.raises(ValueError, match="another problem"):
        run(path, problem=problem, budget=20)


def test_values_that_a_change_has_voided_are_discarded_in_the_file(path):
    def change(algorithm):
        algorithm.problem.offset = 1.0

    run(path, callback=change, budget=60)
    res = run(path, problem=Simulator(offset=1.0), budget=70)
    assert rows(path)[0]["state"] == "discarded"
    assert_allclose(res.F, np.add([bowls(x) for x in res.X], [0, 1]))


def test_an_error_is_written_and_its_point_tried_again(path, monkeypatch):
    def failing(x):
        if len(CALLS) == 3:
            raise OSError('=The "licence",\nis gone')
        return bowls(x)

    monkeypatch.setattr("tests.journal.script.bowls", failing)
    with pytest.raises(OSError, match="licence") as kept_alive:
        run(path)
    failed = rows(path)[-1]
    assert (failed["state"], failed["error"]) == ("failed", r'OSError: =The "licence",\nis gone')
    monkeypatch.undo()
    assert_complete(path, run(path, budget=30).algorithm)
    assert kept_alive.traceback


@posix
def test_a_second_writer_is_refused(path):
    def second():
        for attempt in (lambda: run(path), lambda: suggest(Simulator(), path)):
            with pytest.raises(RuntimeError, match="Another run is writing"):
                attempt()

    def beside(algorithm):
        if algorithm.n_gen == 1:
            assert in_a_process(second) == 0
            second()

    assert_complete(path, run(path, callback=beside, budget=30).algorithm)
    assert in_a_process(lambda: run(path, budget=35)) == 0


def test_an_abandoned_run_of_this_process_gives_way(path):
    old = ALGORITHMS["search"](journal=path).setup(Simulator(), termination=("n_eval", 60), seed=1)
    old.next()
    assert_complete(path, run(path, budget=40).algorithm)
    with pytest.raises(RuntimeError, match="Another run"):
        old.next()


@posix
def test_a_full_disk_loses_nothing(path):
    def fill():
        import resource

        algorithm = ALGORITHMS["search"](journal=path)
        algorithm.setup(Simulator(), termination=get_termination("n_eval", 40), seed=1)
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
        resource.setrlimit(resource.RLIMIT_FSIZE, (1500, hard))
        with pytest.raises(OSError, match="Free some disk space") as error:
            algorithm.run()
        before = path.read_bytes()
        with pytest.raises(OSError, match="Free some disk space"):
            suggest(Simulator(), path, 20)
        assert error.value.errno == errno.EFBIG
        assert [file.read_bytes() for file in path.parent.iterdir()] == [before]
        assert before.endswith(b"\n")
        assert len(rows(path)) == algorithm.evaluator.n_eval - 1
        resource.setrlimit(resource.RLIMIT_FSIZE, (hard, hard))
        algorithm.run()
        assert_complete(path, algorithm)

    assert in_a_process(fill) == 0


@pytest.mark.parametrize(
    ("journal", "message"), [("no/runs.csv", "its folder"), (3, "a file's path")]
)
def test_a_bad_journal_costs_no_evaluation(tmp_path, monkeypatch, journal, message):
    monkeypatch.chdir(tmp_path)
    CALLS.clear()
    with pytest.raises((OSError, ValueError), match=message):
        minimize(Simulator(), VMM(journal=journal))
    assert CALLS == []


def test_told_results_and_late_outputs_join_a_sheet_that_people_keep(path):
    path.write_text("Spring;\nnote;X2;x1;f1;f2\n=A1;1;2,5;3;4\n;7;8;;")
    algorithm = VMM(journal=path).setup(box(), termination=("n_eval", 9), seed=1)
    for extras in ({}, {"state": np.array(["=ok", "-"])}):
        pop = algorithm.ask(2)
        algorithm.tell(infills=pop.set(F=pop.get("X") + 0.5, **extras))
    lines = [line.split(";") for line in path.read_text().splitlines()]
    assert [line[:5] for line in lines[2:4]] == [
        ["=A1", "1", "2,5", "3", "4"],
        ["", "7", "8", "", ""],
    ]
    assert [line[lines[1].index("out_state")] for line in lines[-3:]] == ["", "'=ok", "'-"]
    again = VMM(journal=path).setup(box(), termination=("n_eval", 9))
    assert again.evaluator.n_eval == algorithm.evaluator.n_eval == 5
    assert_array_equal(evaluations(again).get("F"), evaluations(algorithm).get("F"))
    assert evaluations(again)[-2].get("state") == "=ok"


class Noisy(Problem):
    def __init__(self, seed):
        super().__init__(n_var=2, n_obj=2, xl=0.0, xu=1.0)
        self.seed, self.rng = seed, np.random.default_rng(seed)

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = np.column_stack([X[:, 0], 1 - X[:, 0] + X[:, 1]])
        out["F"] += self.rng.normal(0, 0.05, X.shape)


def test_a_noisy_problems_journal_is_not_taken_for_anothers(path):
    options = {"journal": path, "gradient": "finite", "surrogate": False}
    minimize(Noisy(1), VMM(10, noisy=True, **options), ("n_eval", 50), seed=1)
    with pytest.warns(UserWarning, match="noisy problem"):
        res = minimize(Noisy(2), VMM(10, **options), ("n_eval", 80), seed=1)
    assert_complete(path, res.algorithm)
    assert res.opt.get("F_error").min() > 0
