"""The `Log`, and the `Queue` that feeds it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.optimize import minimize

from pymoo_vmm import VMM, evaluations
from pymoo_vmm.trials import log as logging
from pymoo_vmm.trials.log import Log, Pending, design_keys
from pymoo_vmm.trials.queue import Queue
from pymoo_vmm.trials.trials import Origin, State, Trials
from tests.support import Plain, two_bowls


def finished(X):
    return Trials.at(X, Origin.user).finished(2 * X), design_keys(X)


def test_keys_tell_designs_apart():
    grid = np.stack(np.meshgrid(*[[-2, -1, -0.5, 0, 0.5, 1, 2, 4]] * 6), axis=-1).reshape(-1, 6)
    X = np.vstack([grid, np.nextafter(grid, 9)])
    assert len(np.unique(design_keys(X))) == len(X)
    assert design_keys(np.array([[-0.0, 1]])) == design_keys(np.array([[0.0, 1]]))


def test_discarded_values_are_kept_but_not_found():
    log, X = Log.empty(1), np.arange(4.0)[:, None]
    log.append(*finished(X[:2]), {})
    log.append(*finished(X[2:]), {"mass": np.array([7, 8])})
    log.discard(2)
    assert log.find(design_keys(X)).tolist() == [-1, -1, 2, 3]
    assert log.valid().X.tolist() == [[2], [3]] and log.outputs(design_keys(X[3:])) == [{"mass": 8}]
    assert log.since()[0].state.tolist() == [State.discarded] * 2 + [State.finished] * 2


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(0, 9), min_size=1, max_size=6), max_size=6), st.randoms())
def test_each_proposal_gets_its_result_and_each_design_is_paid_for_once(batches, random):
    log = Log.empty(1)
    queue, out, paid, n_proposed = Queue(log), [], [], 0

    def tell(count):
        random.shuffle(out)
        for _ in range(count):
            results, keys = finished(np.array([out.pop()]))
            queue.finish(results, keys, queue.match(results, keys), {}, final=True)

    for batch in batches:
        X = np.array(batch, dtype=float)[:, None]
        tags = n_proposed + np.arange(len(X))
        new = Pending.of(Trials.at(X, Origin.evolution, tags), design_keys(X), n_proposed)
        queue.submit(new, log.find(new.key))
        asked = queue.hand_out(len(X)).X.tolist()
        out, paid, n_proposed = out + asked, paid + asked, n_proposed + len(X)
        tell(random.randint(0, len(out)))
    tell(len(out))
    proposed = [x for batch in batches for x in batch]
    assert sorted(x for (x,) in paid) == sorted(set(proposed)) and not len(log.pending)
    if proposed:
        ready = queue.collect().trials
        assert ready.tag.tolist() == list(range(n_proposed))
        assert ready.values[:, 0].tolist() == [2 * x for x in proposed]
        assert sorted(log.since()[0].id) == list(range(len(paid)))


def test_beyond_its_memory_the_log_forgets_the_oldest_and_the_result_keeps_its_outputs(monkeypatch):
    class Weighed(Plain):
        def _evaluate(self, x, out, *args, **kwargs):
            super()._evaluate(x, out)
            out["mass"] = x.sum(axis=1)

    monkeypatch.setattr(logging, "MOST_NUMBERS", 1000)
    problem = Weighed(two_bowls, 3)
    res = minimize(problem, VMM(10), seed=1)
    with pytest.warns(UserWarning, match="dropped to save memory"):
        X = evaluations(res).get("X")
    assert 0 < len(X) < 50 and np.array_equal(X, np.vstack(problem.calls)[-len(X) :])
    np.testing.assert_allclose(res.opt.get("mass"), res.X.sum(axis=1))
