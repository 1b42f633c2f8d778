"""What was written for NSGA2 keeps its meaning: operators, repair, generations and budgets."""

import numpy as np
import pytest
from pymoo.constraints.eps import AdaptiveEpsilonConstraintHandling
from pymoo.core.duplicate import DefaultDuplicateElimination
from pymoo.core.individual import Individual, default_config
from pymoo.core.repair import Repair
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_vmm import VMM, HybridMOEAD
from tests.hybrid.support import directions, evaluated, rippled
from tests.support import Plain, off_segment, two_bowls


class SumToOne(Repair):
    def _do(self, problem, X, **kwargs):
        return X / X.sum(axis=-1, keepdims=True)


@pytest.mark.filterwarnings("error:VMM")
@pytest.mark.parametrize("duplicates", [True, False, DefaultDuplicateElimination()])
def test_pymoos_operators_are_used_without_a_warning(duplicates, monkeypatch):
    mutated, original = [], PM._do
    monkeypatch.setattr(PM, "_do", lambda *a, **k: mutated.append(1) or original(*a, **k))
    options = {"crossover": SBX(eta=5), "mutation": PM(eta=10), "n_offsprings": 7}
    res = minimize(Plain(two_bowls, 3), VMM(12, eliminate_duplicates=duplicates, **options), seed=1)
    assert mutated and res.success and len(res.X) == 12 and off_segment(res.X).max() < 1e-3


def test_an_operator_of_the_users_own_gets_one_warning():
    class Sorted(PM):
        pass

    with pytest.warns(UserWarning, match="do not pass through Sorted") as caught:
        minimize(Plain(two_bowls, 3), VMM(10, mutation=Sorted()), seed=1)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "algorithm",
    [
        VMM(20, repair=SumToOne()),
        VMM(20, repair=SumToOne(), gradient="finite"),
        HybridMOEAD(directions(), repair=SumToOne()),
    ],
)
def test_a_repair_holds_in_every_point(algorithm):
    c = np.array([1.0, 2, 3])
    problem = Plain(lambda x: [x**2 @ c, -x @ c], 3, 0.0, 1.0)
    res = minimize(problem, algorithm, ("n_eval", 1000), seed=1)
    np.testing.assert_allclose(res.pop.get("X").sum(axis=1), 1)
    np.testing.assert_allclose(res.F, problem.evaluate(res.X), rtol=1e-12)
    # The least of Σ cᵢxᵢ² on the simplex is 1 / Σ (1 / cᵢ).
    assert res.F[:, 0].min() == pytest.approx(6 / 11, abs=1e-3)


def test_a_repair_holds_where_it_divides_by_zero():
    problem = Plain(lambda x: [x**2 @ [1, 2, 3], -x @ [1, 2, 3]], 3, 0.0, 1.0)
    res = minimize(problem, VMM(x0=np.eye(4, 3), repair=SumToOne()), ("n_eval", 200), seed=1)
    np.testing.assert_allclose(res.pop.get("X").sum(axis=1), 1)


def test_a_repair_that_passes_a_bound_holds_and_so_does_the_bound():
    problem = Plain(lambda x: [x**2 @ [1, 2, 3], -x @ [1, 2, 3]], 3, 0.0, 0.5)
    res = minimize(problem, VMM(10, repair=SumToOne()), ("n_eval", 600), seed=1)
    np.testing.assert_allclose(res.X.sum(axis=1), 1)
    assert res.X.max() <= 0.5
    # The ends are (0.5, 0.3, 0.2) and (0, 0.5, 0.5).
    np.testing.assert_allclose(res.F.min(axis=0), [0.55, -2.5], atol=5e-3)


def test_rounding_holds_between_bounds_that_are_not_whole():
    problem = Plain(lambda x: [x.sum(axis=1), -x[:, 0]], 2, 0.2, 4.7)
    res = minimize(problem, VMM(10, repair=RoundingRepair()), ("n_eval", 300), seed=1)
    assert set(map(tuple, res.X)) == {(1, 1), (2, 1), (3, 1), (4, 1)}


def test_a_repair_that_never_keeps_to_the_bounds_is_named():
    problem = Plain(two_bowls, 3, 0.5, 1.0)
    with pytest.warns(UserWarning, match="repair gives points .* outside the bounds"):
        minimize(problem, VMM(10, repair=SumToOne()), ("n_eval", 20), seed=1)


@pytest.mark.parametrize(("n_var", "size"), [(6, 24), (40, 81)])
def test_a_generation_costs_pop_size_or_one_jacobian(n_var, size):
    algorithm = VMM(24, gradient="finite", surrogate=False)
    res = minimize(Plain(rippled, n_var), algorithm, ("n_gen", 20), seed=1, save_history=True)
    assert len(res.history) == 20 and 15 * 24 < res.algorithm.evaluator.n_eval < 1.2 * 20 * size


@pytest.mark.parametrize("options", [{}, {"gradient": "finite", "surrogate": False}])
@pytest.mark.parametrize("budget", [1, 5, 23, 57, 101, 250])
def test_a_budget_is_spent_exactly(budget, options):
    problem = Plain(rippled, 6)
    res = minimize(problem, VMM(**options), ("n_eval", budget), seed=1)
    assert res.algorithm.evaluator.n_eval == len(evaluated(problem)) == budget and len(res.F)


def test_without_evolution_or_a_model_only_descents_run():
    stages, algorithm = set(), VMM(10, gradient="finite", evolve=False, surrogate=False)
    res = minimize(Plain(two_bowls, 3), algorithm, seed=1, callback=lambda a: stages.add(a.stage))
    assert res.success and len(res.F) == 10
    assert "cover" in stages and not stages & {"model", "evolve"}


def test_pop_size_on_the_hybrid():
    res = minimize(Plain(two_bowls, 3), HybridMOEAD(directions(), pop_size=7), seed=1)
    assert res.success and len(res.F) == 7


def test_progress_rises_steadily_without_a_budget():
    seen = []
    minimize(Plain(rippled, 4), VMM(20), seed=1, callback=lambda a: seen.append(a.termination.perc))
    assert len(seen) > 20 and (np.diff(seen) > 0).all() and seen[-1] == 1
    assert 0.2 < seen[len(seen) // 2] < 0.95


@pytest.mark.parametrize("spread", [True, False])
def test_finalize_is_called_once(spread):
    class Closing(VMM):
        n_closed = 0

        def _finalize(self):
            self.n_closed += 1

    assert minimize(Plain(two_bowls, 2), Closing(5, spread=spread), seed=1).algorithm.n_closed == 1


def test_a_changing_tolerance_is_refused_by_name():
    with pytest.raises(TypeError, match="AdaptiveEpsilon"):
        minimize(get_problem("bnh"), AdaptiveEpsilonConstraintHandling(VMM(10)), ("n_gen", 5))


def test_the_users_feasibility_tolerance_applies(monkeypatch):
    def tolerant():
        config = default_config()
        config["cv_ieq"]["eps"] = 0.1
        return config

    monkeypatch.setattr(Individual, "default_config", staticmethod(tolerant))
    problem = Plain(two_bowls, 2, G=lambda x: [np.sum(x**2, axis=1) + 0.05], n_ieq=1)
    res = minimize(problem, VMM(10), ("n_eval", 500), seed=1)
    assert res.opt.get("feas").all() and (res.G >= 0.05).all() and (res.G <= 0.1).all()


def test_points_that_differ_by_rounding_are_one_point():
    problem = Plain(
        lambda x: [-x[:, 0] - 2 * x[:, 1], -x[:, 2] - 2 * x[:, 3]],
        4,
        0.0,
        1.0,
        G=lambda x: [x[:, 0] + x[:, 1] - 1.5, x[:, 2] + x[:, 3] - 1.5],
        n_ieq=2,
    )
    np.testing.assert_allclose(minimize(problem, VMM(), seed=1).F, [[-2.5, -2.5]], atol=1e-6)
