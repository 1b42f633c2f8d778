"""The layer below the caller: order, timeouts, deaths, and processes that outlive nothing."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from pymoo_vmm.evaluation.executors import TimeLimitError, Workers
from pymoo_vmm.evaluation.passes import VALUES, Job
from pymoo_vmm.outputs import Layout
from tests.evaluation.support import ECHO, ORPHAN, RAISE, SPIN, STUCK, WAIT, Scripted, eventually

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and a shell")


def are_gone(pids):
    def is_gone(pid):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        return True

    return eventually(lambda: all(map(is_gone, pids)))


def job(problem):
    return Job(Layout(problem), VALUES, {})


def points(*actions):
    return [np.array([[action, index]], dtype=float) for index, action in enumerate(actions)]


def test_outcomes_come_as_they_finish_also_beside_other_tasks(tmp_path):
    problem = Scripted(tmp_path)
    with ThreadPoolExecutor(3) as threads, closing(Workers(threads, problem)) as workers:
        other = workers.submit(job(problem), *points(WAIT))
        outcomes = workers.run(job(problem), points(WAIT, ECHO, ECHO))
        assert [next(outcomes)[0], next(outcomes)[0]] == [1, 2]
        assert workers.collect([other], wait=False) == []
        (tmp_path / "go").touch()
        assert [(i, outcome.result.values[0, 0]) for i, outcome in outcomes] == [(0, 0)]
        assert workers.collect([other])[0][1].n_eval == 1


@pytest.mark.parametrize(("persist", "expected"), [(False, [1, 0, 0]), (True, [1, 1, 1])])
def test_an_error_holds_back_what_has_not_begun(tmp_path, persist, expected):
    problem = Scripted(tmp_path)
    with ThreadPoolExecutor(1) as thread, closing(Workers(thread, problem)) as workers:
        workers.persist = persist
        outcomes = workers.run(job(problem), points(RAISE, ECHO, ECHO))
        assert [outcome.n_eval for _, outcome in outcomes] == expected


def test_a_hung_thread_is_ended_and_frees_its_worker(tmp_path):
    problem = Scripted(tmp_path)
    with ThreadPoolExecutor(1) as thread, closing(Workers(thread, problem, timeout=0.3)) as workers:
        workers.persist = True
        outcomes = dict(workers.run(job(problem), points(SPIN, ECHO)))
    assert isinstance(outcomes[0].error, TimeoutError)
    assert outcomes[1].error is None
    assert eventually((tmp_path / "unwound").exists)


def test_the_deadline_ends_running_and_waiting_tasks(tmp_path):
    problem = Scripted(tmp_path)
    with ThreadPoolExecutor(1) as thread, closing(Workers(thread, problem)) as workers:
        tasks = [workers.submit(job(problem), X) for X in points(WAIT, ECHO)]
        workers.deadline = time.time()
        ended = [workers.collect([task])[0][1] for task in tasks]
        (tmp_path / "go").touch()
    assert [(o.n_eval, type(o.error)) for o in ended] == [(1, TimeLimitError), (0, TimeLimitError)]


@posix
def test_a_hung_or_dead_worker_goes_with_its_children_and_costs_no_other(tmp_path):
    problem = Scripted(tmp_path)
    with closing(Workers(None, problem, count=2, timeout=1.0)) as workers:
        # The time allowed is a point's, so this task outlasts the others.
        patient = workers.submit(job(problem), np.tile([float(WAIT), 7], (100, 1)))
        workers.persist = True
        outcomes = dict(workers.run(job(problem), points(STUCK, ORPHAN, ECHO)))
        assert len(problem.pids()) == 6
        assert are_gone(problem.pids())
        (tmp_path / "go").touch()
        [(_, spared)] = workers.collect([patient])
    assert isinstance(outcomes[0].error, TimeoutError)
    assert "SIGKILL" in str(outcomes[1].error)
    assert [outcomes[i].n_eval for i in range(3)] == [1, 1, 1]
    assert outcomes[2].result.values[0, 0] == 2
    assert (spared.result.values[:, 0] == 7).all()
    assert are_gone([int(o.result.values[0, 1]) for o in (spared, outcomes[2])])


SCRIPT = """
import sys
from pathlib import Path
import numpy as np
from pymoo_vmm.evaluation.executors import Workers
from pymoo_vmm.evaluation.passes import VALUES, Job
from pymoo_vmm.outputs import Layout
from tests.evaluation.support import STUCK, Scripted

class InTheScript(Scripted):
    pass

print("once", flush=True)
problem = InTheScript(Path(sys.argv[1]))
workers = Workers(None, problem)
workers.submit(Job(Layout(problem), VALUES, {}), np.array([[STUCK, 0.0]]))
sys.stdin.read()
"""


@posix
@pytest.mark.parametrize("end", ["killed", "returns"])
def test_no_process_outlives_an_unguarded_script(tmp_path, end):
    (tmp_path / "script.py").write_text(SCRIPT)
    problem, root = Scripted(tmp_path), str(Path(__file__).parents[2])
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, tmp_path / "script.py", tmp_path]
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": root}, **pipes) as script:
        try:
            assert eventually(lambda: len(problem.pids()) == 3)
            if end == "killed":
                script.send_signal(signal.SIGKILL)
            assert script.communicate(timeout=60)[0].split() == [b"once"]
        finally:
            script.kill()
    assert are_gone(problem.pids())


def test_a_problem_that_does_not_pickle_is_refused_with_the_remedy(tmp_path):
    problem = Scripted(tmp_path)
    problem.lock = threading.Lock()
    with pytest.raises(ValueError, match=r"lock.*ThreadPoolExecutor"):
        Workers(None, problem)
