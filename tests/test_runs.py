"""What holds for every run, whatever its problem, options and termination."""

import contextlib
import pickle
import random
import signal
import sys
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem

from pymoo_vmm import VMM, HybridMOEAD, evaluations
from tests.support import is_non_dominated


class Random(Problem):
    """Bowls in odd units, maybe with kinks, steps, a hole, a constraint or a fixed variable."""

    def __init__(self, seed, n_var, n_obj, shape, constrained, elementwise):
        rng = np.random.default_rng(seed)
        self.width = 10 ** rng.uniform(-2, 3, n_var)
        low = self.width * rng.uniform(-2, 2, n_var)
        high = low + self.width * (np.arange(n_var) != 3)
        sizes = {"n_var": n_var, "n_obj": n_obj, "n_ieq_constr": int(constrained)}
        super().__init__(**sizes, xl=low, xu=high, elementwise=elementwise)
        self.centres, self.shape, self.rows = rng.uniform(-0.1, 1.1, (n_obj, n_var)), shape, []

    def _evaluate(self, x, out, *args, **kwargs):
        self.rows.append(1 if self.elementwise else len(x))
        u = (x - self.xl) / self.width
        d = u[..., None, :] - self.centres
        F = (np.abs(d) if self.shape == "kinks" else d * d).sum(axis=-1)
        F = np.floor(20 * F) if self.shape == "steps" else F
        out["F"] = np.where(u[..., :1] > 0.8, np.nan, F) if self.shape == "hole" else F
        if self.n_ieq_constr:
            out["G"] = u.mean(axis=-1) - 0.55


def global_state():
    legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
    handlers = signal.getsignal(signal.SIGINT), sys.gettrace(), sys.getprofile()
    return np.geterr(), legacy, random.getstate(), list(warnings.filters), handlers


problems = st.tuples(
    st.integers(0, 1000),
    st.integers(1, 5),
    st.integers(1, 3),
    st.sampled_from(["smooth", "kinks", "steps", "hole"]),
    st.booleans(),
    st.booleans(),
)
options = st.fixed_dictionaries(
    {
        "gradient": st.sampled_from(["auto", "finite"]),
        "surrogate": st.sampled_from([False, False, True]),
        "line_search": st.sampled_from(["aggregated", "armijo"]),
    }
)
terminations = st.tuples(st.just("n_eval"), st.integers(12, 300)) | st.tuples(
    st.just("n_gen"), st.integers(1, 12)
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=30, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(problems, st.sampled_from(["search", "hybrid", "descent"]), options, terminations, st.data())
def test_the_invariants_of_a_run(arguments, kind, options, termination, data):
    size, stop = data.draw(st.integers(2, 15)), data.draw(st.integers(1, 6))

    def started(**more):
        problem = Random(*arguments)
        if kind == "hybrid":
            weights = np.random.default_rng(0).dirichlet(np.ones(problem.n_obj), size)
            algorithm = HybridMOEAD(weights, vmm=VMM(**options), **more)
        else:
            algorithm = VMM(size, spread=kind == "search", **options, **more)
        return algorithm.setup(problem, termination=termination, seed=arguments[0])

    called_back, before = [], global_state()
    algorithm, offspring = started(evaluator=Evaluator(callback=called_back.extend)), []
    while algorithm.has_next():
        algorithm.next()
        offspring += algorithm.off.get("vmm_id").tolist()
    assert global_state() == before
    res, problem, n_eval = algorithm.result(), algorithm.problem, algorithm.evaluator.n_eval
    log = evaluations(res)
    assert n_eval == len(log) == len(called_back) and offspring == log.get("vmm_id").tolist()
    # A replayed trace gives the values of an elementwise problem without calling it.
    assert sum(problem.rows) == n_eval or (problem.elementwise and sum(problem.rows) < n_eval)
    X = log.get("X")
    assert (problem.xl <= X).all() and (problem.xu >= X).all() and len(set(offspring)) == n_eval
    if kind != "descent":
        assert termination[0] == "n_gen" or n_eval <= termination[1]
        assert problem.elementwise or min(problem.rows) > 1
        assert options["gradient"] == "auto" or len(X) - len(np.unique(X, axis=0)) <= 3
    if res.opt is not None:
        F, G = problem.evaluate(res.opt.get("X"), return_values_of=["F", "G"])
        np.testing.assert_allclose(res.opt.get("F"), F, rtol=1e-12, atol=1e-15)
        assert (G <= 1e-15).all() and is_non_dominated(res.opt.get("F"))

    broken = started()
    for _ in range(stop):
        if broken.has_next():
            broken.next()
    resumed = pickle.loads(pickle.dumps(broken)).run()
    np.testing.assert_array_equal(resumed.pop.get("X"), res.pop.get("X"))
    assert resumed.algorithm.evaluator.n_eval == n_eval


@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_ctrl_c_at_any_call_leaves_the_count_right_and_the_run_resumable(gradient):
    algorithm = VMM(6, gradient=gradient, surrogate=False)
    algorithm.setup(Random(0, 3, 2, "smooth", True, False), termination=("n_eval", 400), seed=1)
    before, rng, n_interrupts, left = np.geterr(), np.random.default_rng(0), 0, 0

    def interrupt(frame, event, argument):
        nonlocal left
        left -= 1
        if not left:
            signal.raise_signal(signal.SIGINT)

    while algorithm.has_next():
        left = int(rng.integers(50, 5000)) if n_interrupts < 25 else -1
        with contextlib.ExitStack() as stack:
            stack.callback(sys.setprofile, None)
            try:
                sys.setprofile(interrupt)
                algorithm.next()
                left = -1
            except KeyboardInterrupt:
                n_interrupts += 1
        assert np.geterr() == before
        assert algorithm.evaluator.n_eval == len(evaluations(algorithm))
        assert 0 <= algorithm.evaluator.n_eval - sum(algorithm.problem.rows) <= 20 * n_interrupts
    assert n_interrupts >= 5 and len(algorithm.result().F) == 6
