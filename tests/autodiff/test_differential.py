"""Random programs, traced and replayed, against plain calls and central differences.

The passes are run directly, so no check of the oracle can hide a fault by falling back.
"""

import numpy as np
import pytest
from pymoo.core.problem import Problem

from pymoo_vmm.autodiff import jacobian
from pymoo_vmm.autodiff.replay import Replay
from pymoo_vmm.autodiff.rules.functions import RULES
from pymoo_vmm.evaluation.passes import TRACE, Job
from pymoo_vmm.outputs import Layout
from tests.autodiff import programs

N_ROWS = 7


class Program(Problem):
    def __init__(self, function, elementwise):
        super().__init__(n_var=3, n_obj=N_ROWS, xl=0.2, xu=1.5, elementwise=elementwise)
        self.function = function

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = self.function(x) if self.elementwise else np.array([*map(self.function, x)])


def plainly(function, x):
    """Return the values, or the kind of error."""
    try:
        with np.errstate(all="ignore"):
            return np.array(function(x.copy()), dtype=float)
    except (ArithmeticError, ValueError) as error:
        return type(error)


def central(function, x, step):
    sides = [[plainly(function, x + sign * step * e) for e in np.eye(3)] for sign in (1, -1)]
    if any(isinstance(values, type) for side in sides for values in side):
        return np.full((N_ROWS, 3), np.nan)
    return np.subtract(*sides).T / (2 * step)


def compare(source, rng, count=6, elementwise=True, **names):
    """Assert that traces are right. Return the shares of slopes compared and points replayed."""
    function = programs.build(source, **names)
    problem = Program(function, elementwise)
    job, compared = Job(Layout(problem), TRACE, {}), 0
    X = rng.uniform(0.25, 1.45, (count, 3))
    truth = [plainly(function, x) for x in X]
    fine = np.array([not isinstance(values, type) for values in truth])
    if fine.any():
        outcome = job.run(problem, X[fine])
        assert outcome.error is None, source
        result = outcome.result
        assert (result.failure, outcome.n_eval) == (None, fine.sum()), source
        for x, values, slopes in zip(X[fine], result.values, result.jacobian, strict=True):
            expected = plainly(function, x)
            size = np.abs(expected).max(initial=1.0, where=np.isfinite(expected))
            np.testing.assert_allclose(values, expected, 1e-12, 1e-14 * size, err_msg=source)
            with np.errstate(all="ignore"):
                near, far = central(function, x, 1e-6), central(function, x, 1e-5)
                scale = np.abs(near).max(axis=1) + 1e-2 * size
                smooth = (np.abs(near - far).max(axis=1) < 1e-6 * scale) & np.isfinite(slopes).all(
                    1
                )
                error = np.abs(slopes - near).max(axis=1) / scale
            assert (error[smooth] < 1e-5).all(), source
            compared += smooth.sum()
    for i in np.flatnonzero(~fine)[:1]:
        assert type(job.run(problem, X[i : i + 1]).error) is truth[i], source
    replay = Replay(job.memory, problem, X[fine], N_ROWS)
    return compared / (count * N_ROWS), sum(map(bool, replay.sources)) / count


def test_each_rule_has_a_statement():
    text = " ".join(programs.NUMPY)
    assert not [f.__name__ for f in RULES if f".{f.__name__}(" not in text]


def test_each_statement():
    rng = np.random.default_rng(0)
    runs = [compare(programs.write([text], rng), rng, 4) for text in programs.NUMPY]
    compared, replayed = np.mean(runs, axis=0)
    assert compared > 0.95
    assert replayed > 0.9


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", ["elementwise", "rows", "sparse"])
def test_random_programs(form, seed, monkeypatch):
    if form == "sparse":
        monkeypatch.setattr(jacobian, "_WIDE", 0)
        monkeypatch.setattr(jacobian, "_COST", 0)
    rng = np.random.default_rng([seed, len(form)])
    sources = [programs.write(rng.choice(programs.NUMPY, 8), rng) for _ in range(20)]
    runs = [compare(source, rng, elementwise=form == "elementwise") for source in sources]
    assert np.mean(runs, axis=0)[0] > 0.7


def test_programs_with_pandas():
    pd = pytest.importorskip("pandas")
    labels = list("abc")
    names = {
        "pd": pd,
        "FRAME": pd.DataFrame(programs.A, labels, labels),
        "SERIES": pd.Series(programs.W, labels),
    }
    rng = np.random.default_rng(0)
    runs = [compare(programs.write([text], rng), rng, 2, **names) for text in programs.PANDAS]
    compared, replayed = np.mean(runs, axis=0)
    assert compared > 0.95
    assert replayed > 0.9
