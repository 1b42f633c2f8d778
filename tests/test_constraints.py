"""Inequalities and equalities, against KKT conditions and closed forms."""

import numpy as np
import pytest
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from benchmarks.suite import CASES, hypervolumes, igd, peer
from pymoo_vmm import VMM
from tests.support import Plain, converged, is_non_dominated, kkt_residuals, slopes, two_bowls

both_modes = pytest.mark.parametrize("spread", [True, False])


@pytest.mark.filterwarnings("ignore:VMM. ")
@pytest.mark.parametrize("name", ["bnh", "srn", "tnk", "osy", "truss2d", "welded_beam", "carside"])
@pytest.mark.slow
def test_pymoo_problems(name):
    problem = get_problem(name)
    res = minimize(problem, VMM(), seed=1)
    assert len(res.F) == 100 and is_non_dominated(res.F)
    assert problem.evaluate(res.X, return_values_of=["G"]).max() <= 0
    assert res.algorithm.evaluator.n_eval <= 6000
    assert len(converged(res)) >= 95
    if name == "truss2d":
        # Its front lies on a kink, where no single Jacobian shows that a point is critical.
        assert igd(res.F, CASES[name].front()) < 0.005
    else:
        assert (kkt_residuals(problem, converged(res).get("X")) < 1e-4).all()
    theirs = minimize(problem, peer(CASES[name]), ("n_eval", 3000), seed=1)
    ours, theirs = hypervolumes(res.F, theirs.F)
    assert ours >= theirs


@both_modes
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("copies", [1, 3])
def test_a_half_space_however_scaled_or_duplicated(spread, size, copies):
    problem = Plain(two_bowls, 3, G=lambda x: [size * (1.5 - x[:, 2])] * copies, n_ieq=copies)
    res = minimize(problem, VMM(10, spread=spread), seed=1)
    X, weights, multipliers = res.pop.get("X", "weights", "multipliers")
    assert res.success and res.G.max() <= 0
    np.testing.assert_allclose(
        X, np.column_stack([weights[:, [1, 1]], np.full(10, 1.5)]), atol=1e-3
    )
    np.testing.assert_allclose(size * multipliers.sum(axis=1), 3 - 2 * weights[:, 1], rtol=1e-3)


@both_modes
@pytest.mark.parametrize("copies", [1, 2])
def test_linear_objectives_on_a_circle(spread, copies):
    def circle(x):
        return [np.sum(x**2, axis=1) - 1] * copies

    problem = Plain(lambda x: [x[:, 0], x[:, 1]], 2, H=circle, n_eq=copies)
    res = minimize(problem, VMM(20, spread=spread), seed=1)
    assert res.success and np.abs(res.H).max() <= 1e-4
    for point in res.pop:
        combined = np.append(*point.get("weights", "multipliers")) @ slopes(problem, point.X)[1]
        assert np.abs(combined).max() < 1e-3
    if spread:
        angles = np.sort(np.arctan2(-res.X[:, 1], -res.X[:, 0]))
        np.testing.assert_allclose(angles, np.linspace(0, np.pi / 2, 20), atol=0.03)


def test_an_equality_beside_an_inequality_and_bounds():
    problem = Plain(
        two_bowls,
        4,
        xl=0.1,
        G=lambda x: [x[:, 0] * x[:, 1] - 0.2],
        H=lambda x: [x[:, 2] - 2 * x[:, 3] ** 2],
        n_ieq=1,
        n_eq=1,
    )
    res = minimize(problem, VMM(20), seed=1)
    assert res.success and res.opt.get("feas").all() and len(res.F) == 20
    assert kkt_residuals(problem, res.X).max() < 1e-4


def test_inconsistent_linearisations():
    # At the origin the ring's gradient is zero, and near it no step in the box meets its tangent.
    problem = Plain(two_bowls, 2, G=lambda x: [3 - np.sum(x**2, axis=1)], n_ieq=1)
    X0 = np.vstack([np.zeros(2), 1e-3 * np.random.default_rng(0).normal(size=(5, 2))])
    res = minimize(problem, VMM(x0=X0, spread=False))
    assert len(converged(res)) >= 5
    np.testing.assert_allclose(np.sum(converged(res).get("X") ** 2, axis=1), 3, atol=1e-6)


def test_a_hundred_constraints():
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    normals = np.stack([np.cos(angles), np.sin(angles)])
    problem = Plain(lambda x: [x[:, 0], x[:, 1]], 2, G=lambda x: [x @ normals - 1], n_ieq=100)
    res = minimize(problem, VMM(30), seed=1)
    assert res.success and len(res.F) == 30 and res.F.min(axis=0).max() < -0.999
    assert res.G.max() <= 0 and res.G.max(axis=1).min() > -1e-6


@both_modes
@pytest.mark.parametrize("least_infeasible", [True, False])
def test_an_infeasible_problem(spread, least_infeasible):
    problem = Plain(two_bowls, 2, G=lambda x: [np.sum((x + 1) ** 2, axis=1) + 1], n_ieq=1)
    algorithm = VMM(10, spread=spread, return_least_infeasible=least_infeasible)
    with pytest.warns(UserWarning, match="No feasible point"):
        res = minimize(problem, algorithm, seed=1)
    assert set(res.pop.get("status")) == {"infeasible"} and res.algorithm.n_gen < 200
    if least_infeasible:
        np.testing.assert_allclose(res.X, [[-1, -1]], atol=1e-2)
    else:
        assert res.X is None and res.F is None


def test_contradictory_constraints():
    problem = Plain(two_bowls, 2, G=lambda x: [x[:, 0] + 1, 1 - x[:, 0]], n_ieq=2)
    with pytest.warns(UserWarning, match=r"least violation 2\)"):
        assert minimize(problem, VMM(10), seed=1).X is None


def test_the_paper_mode_refuses_constraints():
    with pytest.raises(ValueError, match=r"Use VMM\(\)"):
        minimize(get_problem("bnh"), VMM.paper())
