"""The region of interest, against closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.multi.zdt import ZDT1
from pymoo.termination import get_termination

from pymoo_vmm import VMM, evaluations
from pymoo_vmm.front.archive import Archive
from pymoo_vmm.front.preference import Preference
from tests.front.test_archive import offered, problem


def test_the_archive_wants_the_points_within_the_width_of_each_best_compromise():
    own, t = problem(2), np.linspace(0, 1, 101)
    # On the line f₁ + f₂ / 1000 = 1, these wishes lead to f₁ = 0.3 and f₁ = 0.8.
    preference = Preference(np.array([[0.1, 500.0], [0.9, 300.0]]), 0.025)
    archive = replace(Archive.empty(own), preference=preference)
    archive = offered(archive, np.column_stack([t, 1000 * (1 - t)]), own)
    expected = np.add.outer([0.3, 0.8], np.linspace(-0.02, 0.02, 5)).ravel()
    np.testing.assert_allclose(np.sort(archive.F[:, 0]), expected)
    np.testing.assert_allclose(archive.excess(np.array([[0.3, 0.0], [0.425, 575.0]])), [0, 0.1])


def test_all_points_lie_on_the_front_around_attainable_and_unattainable_wishes():
    class Rescaled(ZDT1):
        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out, *args, **kwargs)
            out["F"] = out["F"] * [1.0, 1e3] - [0.0, 500.0]

    # Along the diagonal, these wishes meet f₂ = 1 − √f₁ at f₁ = 0.25 and f₁ = 0.64.
    algorithm = VMM(30, ref_points=[[0.15, -100.0], [0.74, -200.0]], ref_width=0.04)
    res = minimize(Rescaled(n_var=5), algorithm, seed=1)
    F = (res.F + np.array([0.0, 500.0])) / [1.0, 1e3]
    assert len(F) == 30 and (res.pop.get("status") == "converged").all()
    np.testing.assert_allclose(F[:, 1], 1 - np.sqrt(F[:, 0]), atol=1e-6)
    for best in ([0.25, 0.5], [0.64, 0.2]):
        near = F[(F - best).max(axis=1) < 0.045]
        assert len(near) >= 12 and np.ptp(near[:, 0]) > 0.05
        assert np.abs(near - best).max(axis=1).min() < 0.01


@pytest.mark.parametrize("wish", [[0.2, 0.4, 0.6], [2.0, 0.0, 0.0], [0.2, 0.2, 0.3, 0.3, 0.4]])
def test_a_region_of_a_sphere(wish):
    m = len(wish)
    res = minimize(get_problem("dtlz2", n_obj=m, n_var=m + 2), VMM(30, ref_points=wish), seed=1)
    # The least t with |max(wish + t, 0)| ≥ 1, and with no objective below 0.
    t = np.linspace(-min(wish), 1, 10_001)
    least = t[(np.linalg.norm(wish + t[:, None], axis=1) >= 1).argmax()]
    assert len(res.F) == 30 and (res.pop.get("status") == "converged").all()
    np.testing.assert_allclose(np.linalg.norm(res.F, axis=1), 1, atol=1e-6)
    assert (res.F - wish).max() < least + 0.07


@pytest.mark.parametrize(("surrogate", "budget"), [(True, 80), (False, 600)])
def test_a_black_box_spends_its_budget_in_the_region(surrogate, budget):
    class Rounded(Problem):
        def _evaluate(self, X, out, *args, **kwargs):
            out["F"] = np.column_stack([(X**2).mean(axis=1), ((X - 1) ** 2).mean(axis=1)]).round(3)

    def share_near(**wish):
        algorithm = VMM(20, gradient="finite", surrogate=surrogate, **wish)
        res = minimize(
            Rounded(n_var=3, n_obj=2, xl=-1, xu=2), algorithm, ("n_eval", budget), seed=1
        )
        late = evaluations(res)[budget // 2 :].get("F")
        return np.mean((late < [0.19, 0.59]).all(axis=1))

    # The best compromise is (0.09, 0.49).
    assert share_near(ref_points=[0.04, 0.44]) > max(share_near(), 0.3)


def test_a_stored_run_keeps_its_region():
    problem, algorithm = ZDT1(n_var=4), VMM(10, ref_points=[0.15, 0.4])
    first = minimize(problem, algorithm, ("n_gen", 3), seed=1).algorithm
    resumed = pickle.loads(pickle.dumps(first))
    resumed.termination = get_termination("n_eval", 1000)
    assert (resumed.run().F < [0.31, 0.56]).all()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"ref_points": [0.1, np.nan]}, "must be finite"),
        ({"ref_points": [[0.1, 0.2], [0.3]]}, "rows of equal length"),
        ({"ref_points": []}, "one row of numbers"),
        ({"ref_points": [0.1, 0.2, 0.3]}, "3 columns, but the problem has n_obj=2"),
        ({"ref_points": [0.1, 0.2], "ref_dirs": np.eye(2)}, "drop ref_dirs"),
        ({"ref_points": [0.1, 0.2], "spread": False}, "spread=False"),
        ({"ref_points": [0.1, 0.2], "ref_width": 0}, "ref_width must be"),
        ({"ref_width": 0.1}, "around ref_points"),
    ],
)
def test_bad_wishes_are_refused(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        VMM(**options).setup(ZDT1())


def test_a_huge_wish_leaves_its_objective_free():
    res = minimize(ZDT1(n_var=4), VMM(10, ref_points=[1e300, -0.5]), seed=1)
    assert len(res.F) == 10 and res.F[:, 1].max() < 0.05
