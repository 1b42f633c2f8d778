"""Noisy problems as users meet them, judged by their true values."""

import pickle

import numpy as np
import pytest
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_vmm import VMM, evaluations, pick
from tests.surrogate.support import SEED, bowls, bowls_volume


def truth(X):
    """Two bowls, with a limit that holds the whole front away from their centres."""
    return np.column_stack([bowls(X), 0.5 - X[:, 2]])


class Bench(Problem):
    def __init__(self, deviation=(0.1, 0.1, 0.05), rough=False):
        super().__init__(3, 2, n_ieq_constr=1, xl=-1.0, xu=2.0)
        self.deviation, self.rough, self.rng = deviation, rough, np.random.default_rng(SEED)

    def _evaluate(self, X, out, *args, **kwargs):
        noise = np.sin(1e6 * X) if self.rough else self.rng.standard_normal(X.shape)
        values = truth(X) + noise * self.deviation
        out["F"], out["G"] = values[:, :2], values[:, 2:]


def solve(problem, budget, **options):
    return minimize(problem, VMM(**options), ("n_eval", budget), seed=SEED)


def n_repeats(res):
    X = evaluations(res).get("X")
    return len(X) - len(np.unique(X, axis=0))


def test_the_report_holds_for_the_true_values():
    res = solve(Bench(), 200, gradient="finite")
    F, G = np.split(truth(res.X), [2], axis=1)
    assert bowls_volume(F - 0.25) > 0.9
    assert (G > 0).mean() <= 0.1 and (res.G + 1.645 * res.G_error <= 0).all()
    assert np.abs((res.F - F).mean(axis=0)).max() < 0.03 * 2
    assert np.mean(np.abs(res.F - F) < 2 * res.F_error) > 0.75 and np.median(res.F_error) < 0.05
    np.testing.assert_array_equal(res.opt.get("F_error"), res.F_error)
    assert len(np.unique(res.X, axis=0)) == len(res.X)
    assert "converged" not in res.pop.get("status") and not res.success
    assert "noise" in res.message and "in G[0]" in res.message and "budget" not in res.message
    raw = evaluations(res)
    assert len(raw) == 200 and "probe" not in raw.get("vmm_source")
    assert np.std(raw.get("F") - bowls(raw.get("X"))) == pytest.approx(0.1, rel=0.2)
    assert bowls(pick(res, at_most={0: 1.0}).X[None])[0, 0] < 1.02


@pytest.mark.parametrize(
    ("problem", "noisy", "repeats"),
    [(Bench(rough=True), "auto", 1), (Bench(), False, 0), (Bench(1e-12), "auto", 1)],
    ids=["rough", "declared exact", "round-off"],
)
def test_other_problems_keep_their_own_values(problem, noisy, repeats):
    res = solve(problem, 40, gradient="finite", noisy=noisy)
    assert n_repeats(res) == repeats and not res.F_error.any() and "estimates" not in res.message
    assert np.isin(res.F, evaluations(res).get("F")).all()


def test_declared_noise_by_ask_and_tell_across_checkpoints():
    def run(store):
        bench, shell = Bench((0.1, 0, 0)), Problem(3, 2, n_ieq_constr=1, xl=-1.0, xu=2.0)
        algorithm = VMM(noisy=True).setup(shell, termination=("n_eval", 48), seed=SEED)
        while algorithm.has_next():
            pop, algorithm = algorithm.ask(6), store(algorithm)
            algorithm.tell(
                infills=pop.set(**bench.evaluate(pop.get("X"), return_as_dictionary=True))
            )
        return algorithm.result()

    res = run(lambda algorithm: pickle.loads(pickle.dumps(algorithm)))
    np.testing.assert_array_equal(res.F, run(lambda algorithm: algorithm).F)
    assert res.F_error[:, 0].all() and not res.F_error[:, 1].any() and not res.G_error.any()
    np.testing.assert_array_equal(res.F[:, 1], bowls(res.X)[:, 1])


def test_repeated_rows_of_earlier_data_are_replicates():
    X = np.tile(np.random.default_rng(SEED).uniform(0, 1, (20, 3)), (3, 1))
    earlier = Population.new(X=X, **Bench().evaluate(X, return_as_dictionary=True))
    shell = Problem(3, 2, n_ieq_constr=1, xl=-1.0, xu=2.0)
    res = VMM(x0=earlier).setup(shell, termination=("n_eval", 10), seed=SEED).result()
    assert (res.F_error > 0).all() and (res.F_error < 0.08).all()
    assert (np.abs(res.F - bowls(res.X)) < 4 * res.F_error).all()


def test_a_constraint_that_cannot_be_confirmed_is_not_reported_as_met():
    X = np.tile([[0.5, 0.5, 0.5]], (4, 1))
    earlier = Population.new(X=X, F=bowls(X), G=np.array([[-1.1], [0.9], [-0.6], [0.4]]))
    shell = Problem(3, 2, n_ieq_constr=1, xl=-1.0, xu=2.0)
    res = VMM(x0=earlier).setup(shell, termination=("n_eval", 10), seed=SEED).result()
    assert res.X is None and "No point is feasible with confidence" in res.message


@pytest.mark.parametrize("options", [{"noisy": "yes"}, {"noisy": True, "spread": False}])
def test_bad_options(options):
    with pytest.raises(ValueError, match="noisy"):
        VMM(**options)
