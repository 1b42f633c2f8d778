"""The surrogate as users meet it: through `VMM`, on functions that cannot be traced."""

import pickle

import numpy as np
import pytest
from moocore import hypervolume
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.indicators.igd import IGD
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_vmm import VMM
from pymoo_vmm.search.sources.model import ModelSource
from tests.surrogate.support import SEED, bowls, bowls_volume

pytestmark = pytest.mark.filterwarnings("ignore:VMM")


class Box(Problem):
    """A function of F, G and H side by side, which notes every batch that it is given."""

    def __init__(self, function=bowls, n_var=3, n_obj=2, **constraints):
        super().__init__(n_var, n_obj, xl=-1.0, xu=2.0, **constraints)
        self.function, self.batches = function, []

    def _evaluate(self, X, out, *args, **kwargs):
        self.batches.append(X.copy())
        parts = np.split(self.function(X), np.cumsum([self.n_obj, self.n_ieq_constr]), axis=1)
        out.update({name: part for name, part in zip("FGH", parts, strict=True) if part.size})


def solve(problem, budget=None, **options):
    termination = None if budget is None else ("n_eval", budget)
    return minimize(problem, VMM(**{"gradient": "finite"} | options), termination, seed=SEED)


def stages(problem, budget, function=bowls, **options):
    """Return the result, and the stage and size of every batch of a run by ask and tell."""
    algorithm, rounds = VMM(**options).setup(problem, termination=("n_eval", budget), seed=SEED), []
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm.tell(infills=pop.set("F", function(pop.get("X"))))
        rounds.append((algorithm.stage, len(pop)))
    return algorithm.result(), rounds


def spent(rounds, stage):
    return sum(size for each, size in rounds if each == stage)


def shell(n_var=3):
    return Problem(n_var, n_obj=2, xl=-1.0, xu=2.0)


def failing(value):
    return lambda X: np.where((X[:, 2:] > 0.3) | (X[:, :1] < -0.5), value, bowls(X))


@pytest.mark.parametrize(
    "function",
    [bowls, failing(np.nan), failing(1e10), failing(100.0), lambda X: bowls(X).round(3)],
    ids=["smooth", "nan", "penalty", "small penalty", "printed"],
)
def test_a_whole_front_of_true_values_in_eighty_evaluations(function):
    problem = Box(function)
    res = solve(problem, 80)
    assert bowls_volume(res.F) > 0.98
    assert sum(map(len, problem.batches)) == res.algorithm.evaluator.n_eval == 80
    np.testing.assert_array_equal(res.F, function(res.X))
    assert "converged" not in res.pop.get("status")


def test_the_model_can_be_turned_off():
    res, rounds = stages(shell(), 80, surrogate=False)
    assert "model" not in dict(rounds)
    assert bowls_volume(res.F) < 0.97


def test_exact_gradients_need_no_model():
    assert "model" not in solve(get_problem("bnh"), 80, gradient="auto").message


def test_noise_is_smoothed():
    rng = np.random.default_rng(SEED)
    res = solve(Box(lambda X: bowls(X) + 0.05 * rng.standard_normal((len(X), 2))), 80)
    assert bowls_volume(bowls(res.X)) > 0.92


@pytest.mark.parametrize(
    ("form", "distance"),
    [(lambda g: g, 0.005), (lambda g: np.maximum(g, 0), 0.02), (np.sign, 0.1)],
    ids=["plain", "clipped", "flag"],
)
def test_the_front_lies_on_an_active_inequality(form, distance):
    res = solve(Box(lambda X: np.column_stack([bowls(X), form(0.5 - X[:, 2])]), n_ieq_constr=1), 80)
    assert 0 <= np.median(res.X[:, 2]) - 0.5 < distance
    assert bowls_volume(res.F - 0.25) > 0.98 - distance


def test_a_curved_equality_is_met():
    def on_sphere(X):
        return np.column_stack([-X[:, :2], np.square(X).sum(axis=1) - 1])

    res = solve(Box(on_sphere, n_eq_constr=1), 100)
    assert np.abs(on_sphere(res.X)[:, 2]).max() <= 1e-4
    assert hypervolume(res.F, ref=0) > 0.9 * np.pi / 4


def test_many_inequalities_hold_together():
    angles = np.linspace(0, np.pi / 2, 25)
    normals = np.array([np.cos(angles), np.sin(angles)])
    res = solve(Box(lambda X: np.column_stack([-X, X @ normals - 1]), 2, n_ieq_constr=25), 60)
    assert hypervolume(res.F, ref=0) > 0.93 * np.pi / 4


@pytest.mark.parametrize("m", [3, 4, 5])
def test_more_objectives(m):
    res = solve(Box(lambda X: bowls(X, m), 5, m), 80)
    assert np.median(np.abs(res.X[:, :m].sum(axis=1) - 1)) < 0.1
    assert res.F.min(axis=0).max() < 0.05


@pytest.mark.parametrize("value", [np.nan, 1e300, 0.0])
def test_values_that_say_nothing_lead_to_new_points(value):
    problem = Box(lambda X: np.full((len(X), 3), value), n_ieq_constr=1)
    solve(problem, 25, noisy=False)
    assert len(np.unique(np.vstack(problem.batches), axis=0)) == 25


def skewed(X):
    """Two bowls with the Pareto set of `bowls`, in a metric that mixes the variables."""
    root = np.eye(5) + 0.6 * np.tri(5, k=-1)
    return np.square((X[:, None] - np.eye(5)[:2]) @ root).sum(axis=2)


def test_differences_certify_the_front():
    inner = solve(Box(skewed, 5), pop_size=20).pop[1:-1]
    assert (inner.get("status") == "converged").all()
    assert np.abs(inner.get("X")[:, 2:]).max() < 1e-3


def test_the_models_curvature_shortens_the_first_descents(monkeypatch):
    def first_descents():
        algorithm, cost = VMM(gradient="finite").setup(get_problem("bnh"), seed=SEED), 0
        while algorithm.stage in ("", "sample", "model", "descend"):
            pop = algorithm.ask()
            algorithm.evaluator.eval(algorithm.problem, pop)
            algorithm.tell(infills=pop)
            cost += len(pop) * (algorithm.stage == "descend")
        return cost

    warm = first_descents()
    monkeypatch.setattr(ModelSource, "warmed", lambda self, starts, archive: starts)
    assert 0 < warm < 0.7 * first_descents()


@pytest.mark.filterwarnings("ignore:Using finite differences")
def test_rows_with_exact_gradients_keep_them():
    seen = []

    def gradient(X):
        seen.append(X)
        return {"dG": np.tile([0.0, 0.0, -1.0], (len(X), 1, 1))}

    def printed(X):
        X = np.array([[float(f"{x:.17g}") for x in row] for row in X])
        return np.column_stack([bowls(X), 0.5 - X[:, 2]])

    res = solve(Box(printed, n_ieq_constr=1), gradient=gradient, pop_size=10)
    assert "model" in res.message
    assert sum(map(len, seen)) >= len(res.X)
    np.testing.assert_allclose(res.X[:, 2], 0.5, atol=1e-6)


def test_thirty_variables_are_handed_over_to_differences():
    problem = get_problem("zdt1", n_var=30)
    res = solve(problem, 1500)
    assert IGD(problem.pareto_front(1000), zero_to_one=True)(res.F) < 0.01
    assert "converged" in res.pop.get("status")


def test_a_model_that_predicts_nothing_gives_way():
    rng = np.random.default_rng(SEED)
    rounds = stages(shell(), 1000, lambda X: rng.random((len(X), 2)), noisy=False)[1]
    late = rounds[np.searchsorted(np.cumsum([size for _, size in rounds]), 500) :]
    assert spent(rounds, "model") > 100
    assert spent(late, "model") < 0.25 * sum(size for _, size in late)


def test_too_many_variables_get_no_model():
    assert "model" not in solve(Box(n_var=600), 300).message


def test_ask_and_tell_without_slopes_is_as_efficient():
    res, rounds = stages(shell(), 80)
    assert bowls_volume(res.F) > 0.98
    assert min(size for _, size in rounds[:-1]) >= 4


def test_n_offsprings_sets_the_batches():
    res, rounds = stages(shell(), 96, n_offsprings=16)
    assert {size for stage, size in rounds[:-1] if stage == "model"} == {16}
    assert bowls_volume(res.F) > 0.97


@pytest.mark.slow
def test_a_checkpoint_after_every_round_changes_nothing():
    def evaluated(store):
        algorithm, asked = VMM(6).setup(shell(), termination=("n_eval", 400), seed=SEED), []
        while algorithm.has_next():
            pop = algorithm.ask()
            algorithm = store(algorithm)
            algorithm.tell(infills=pop.set("F", failing(np.nan)(pop.get("X"))))
            asked.append(pop.get("X"))
        assert "descents" in algorithm.result().message
        return np.vstack(asked)

    resumed = evaluated(lambda algorithm: pickle.loads(pickle.dumps(algorithm)))
    np.testing.assert_array_equal(resumed, evaluated(lambda algorithm: algorithm))


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("option", ["x0", "sampling"])
def test_paid_evaluations_are_used_and_not_repeated(option, told):
    X = np.random.default_rng(SEED).uniform(-1, 2, (60, 3))
    options, problem = {option: Population.new(X=X, F=bowls(X))}, Box()
    if told:
        res, rounds = stages(shell(), 25, **options)
        assert "sample" not in dict(rounds)
    else:
        res = solve(problem, 25, **options)
        assert not np.isin(np.vstack(problem.batches)[:, 0], X[:, 0]).any()
    assert res.algorithm.evaluator.n_eval == 25
    assert bowls_volume(res.F) > 0.96


def test_a_spent_allowance_of_work_leaves_the_budget_to_other_sources(monkeypatch):
    monkeypatch.setattr("pymoo_vmm.surrogate.surrogate._ALLOWANCE", 0.05)
    res, rounds = stages(shell(), 300)
    assert 0 < spent(rounds, "model") < 120
    assert bowls_volume(res.F) > 0.9
