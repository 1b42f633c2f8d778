import numpy as np
import pytest
from moocore import hypervolume
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from pymoo_vmm.descent.metrics import DenseBFGS
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.front.selection import non_dominated
from pymoo_vmm.surrogate import Surrogate, curvature, gain, responses
from pymoo_vmm.surrogate.memory import UnitBox
from pymoo_vmm.trials.space import Kind
from tests.surrogate.support import bowls, bowls_volume


def box(n=3, n_obj=2, n_ieq=0, n_eq=0, lower=-1.0, upper=2.0):
    lower, upper = np.full(n, lower), np.full(n, upper)
    return Settings(lower, upper, n_obj, n_ieq, n_eq, DenseBFGS(True))


class Run:
    def __init__(self, function, settings, seed=0, kinds=None):
        self.function, self.settings, self.rng = function, settings, np.random.default_rng(seed)
        self.surrogate = Surrogate(settings, kinds=kinds)
        design = qmc.LatinHypercube(len(settings.lower), seed=seed).random(
            self.surrogate.design_size(100)
        )
        low, high = np.maximum(settings.lower, -1), np.minimum(settings.upper, 2)
        self.X = low + (high - low) * design
        if kinds is not None:
            self.X = np.unique(
                UnitBox(settings.lower, settings.upper, kinds).sample(len(design), self.rng), axis=0
            )
        self.values = function(self.X)
        self.surrogate.observe(self.X, self.values)

    def front(self):
        usable = self.settings.usable(self.values)
        X, F = self.X[usable], self.values[usable, : self.settings.n_obj]
        return X[non_dominated(F)], F[non_dominated(F)]

    def until(self, budget):
        while len(self.X) < budget:
            X = self.surrogate.propose(*self.front(), 100, budget - len(self.X), self.rng)
            if not len(X):
                break
            assert ((self.settings.lower <= X) & (self.settings.upper >= X)).all()
            values = self.function(X)
            self.surrogate.observe(X, values)
            self.X, self.values = np.vstack([self.X, X]), np.vstack([self.values, values])
        assert len(np.unique(self.X, axis=0)) == len(self.X) <= budget
        return self


def test_missing_bounds_and_fixed_variables():
    settings = box(lower=[-np.inf, 0.0, 0.0], upper=[np.inf, np.inf, 0.0])
    assert bowls_volume(Run(bowls, settings).until(60).front()[1]) > 0.98


def test_noise_shows_in_the_error():
    rng = np.random.default_rng(0)
    run = Run(lambda X: bowls(X) + 0.05 * rng.standard_normal((len(X), 2)), box()).until(80)
    assert bowls_volume(bowls(run.front()[0])) > 0.93
    assert 0.005 < run.surrogate.error < 0.1


def test_single_points_beside_pending_ones_whose_results_come_in_any_order():
    run, pending = Run(bowls, box()), np.empty((0, 3))
    while len(run.X) < 80:
        X = run.surrogate.propose(*run.front(), 1, np.inf, run.rng, pending=pending)
        pending = np.vstack([pending, X])
        if len(pending) == 8:
            row = run.rng.integers(8, size=1)
            X, pending = pending[row].round(3), np.delete(pending, row, axis=0)
            run.surrogate.observe(X, bowls(X))
            run.X, run.values = np.vstack([run.X, X]), np.vstack([run.values, bowls(X)])
    assert bowls_volume(run.front()[1]) > 0.98
    assert run.surrogate.error < 0.01
    assert len(run.surrogate.unscored) == 7
    assert run.surrogate.work < 2 * Run(bowls, box()).until(80).surrogate.work


def test_pending_points_that_will_fill_a_part_of_the_front_keep_others_away():
    run, share = Run(bowls, box()), np.linspace(0, 0.6, 40)[:, None]
    X = run.rng.uniform(-1, 2, (60, 3))
    run.surrogate.observe(X, bowls(X))
    pending = share * [1, 0, 0] + (1 - share) * [0, 1, 0]
    X = run.surrogate.propose(*run.front(), 6, np.inf, run.rng, pending=pending)
    assert (X[:, 0] > 0.6).sum() >= 5


@pytest.mark.parametrize("upper", [[1.0, 1.0, 0.1], [1.0, 1.0, 0.0]], ids=["narrow", "fixed"])
def test_points_outside_the_box_inform_the_model_at_their_true_place(upper):
    surrogate, rng = Surrogate(box(lower=0.0, upper=upper)), np.random.default_rng(0)
    X = rng.uniform([-0.5, -0.5, 0.15], [1.5, 1.5, 1.0], (40, 3))
    values = X @ [[1, -1], [1, 2], [3, 5]]
    surrogate.observe(X, values)
    X = surrogate.propose(X[:0], values[:0], 4, np.inf, rng)
    assert len(X) == 4 and ((X >= 0) & (upper >= X)).all()
    surrogate.observe(X, X @ [[1, -1], [1, 2], [3, 5]])
    assert surrogate.error < 1e-4


def test_a_choice_has_no_order():
    unit = UnitBox(np.zeros(2), np.array([4.0, 1.0]), np.array([Kind.CHOICE, Kind.REAL]))
    X = np.column_stack([np.arange(5.0), np.full(5, 0.3)])
    np.testing.assert_allclose(pdist(unit.to_unit(X)), np.sqrt(2))
    np.testing.assert_array_equal(unit.from_unit(unit.to_unit(X)), X)


def test_the_best_option_integer_and_switch_are_found():
    def mixed(X):
        price = np.array([3, 1, 4, 2, 5, 0, 6, 2.5])[X[:, 1].astype(int)]
        excess = price + np.square(X[:, 2] - 7) / 10 + X[:, 3]
        return np.column_stack([X[:, 0] ** 2, (X[:, 0] - 1) ** 2]) + excess[:, None]

    kinds = np.array([Kind.REAL, Kind.CHOICE, Kind.INTEGER, Kind.BINARY])
    run = Run(mixed, box(4, lower=0.0, upper=[1.0, 7, 20, 1]), kinds=kinds).until(70)
    assert (run.X[:, 1:] % 1 == 0).all()
    assert (run.front()[0][:, 1:] == [5, 7, 0]).all()
    assert bowls_volume(2 * run.front()[1]) > 0.95


def test_a_small_discrete_space_is_exhausted_without_repeats():
    kinds = np.array([Kind.CHOICE, Kind.INTEGER, Kind.BINARY])
    assert len(Run(bowls, box(lower=0.0, upper=[2.0, 3, 1]), kinds=kinds).until(60).X) == 24


def test_the_inverse_hessian_is_that_of_the_weighted_sum_in_box_widths():
    units = np.array([1.0, 0.1, 0.5])
    run = Run(lambda X: bowls(X / units), box(lower=-units, upper=2 * units)).until(70)
    X, weights = np.array([[0.5, 0.05, 0.0]]), np.array([2 * np.eye(2)])
    inverse = curvature.inverse_hessians(run.surrogate.model, X, weights)
    # The box is 3 wide, and each row is 2 ‖x − c‖².
    np.testing.assert_allclose(36 * inverse[0], np.eye(3), atol=0.1)


def test_the_curvature_of_an_active_constraint_counts():
    def in_ball(X):
        return np.column_stack([-X[:, :2], np.square(X).sum(axis=1) - 1])

    model = Run(in_ball, box(n_ieq=1)).until(60).surrogate.model
    inverse = curvature.inverse_hessians(model, np.array([[0.6, 0.8, 0.0]]), np.eye(2)[None])
    # The objectives' weights are (0.6, 0.8) / 1.4, so the multiplier is 1 / 2.8.
    assert inverse[0, 2, 2] == pytest.approx(1.4 / 9, rel=0.1)


def test_memory_is_bounded_and_probes_are_not_kept():
    surrogate, rng = Surrogate(box()), np.random.default_rng(0)
    X = rng.random((20, 3))
    for probe in (X, X + 1e-8):
        surrogate.observe(probe, bowls(probe))
    assert len(surrogate.X) == 20
    for X in rng.random((10, 2000, 3)):
        surrogate.observe(X, bowls(X))
    assert len(surrogate.X) <= 1000


def test_the_allowance_of_work_ends_the_proposals(monkeypatch):
    monkeypatch.setattr("pymoo_vmm.surrogate.surrogate._ALLOWANCE", 0.2)
    run = Run(bowls, box()).until(10_000)
    assert not run.surrogate.available
    assert len(run.X) < 500
    assert not Surrogate(box(600)).available


def test_penalties_are_told_from_large_measurements():
    measured = np.array([1e-12, 1e-11, 2e4, 5e5, 3e7, 1e8])
    penalised = np.array([0.5, 1e10 + 3, 2.0, 1e10, np.nan, 1e20])
    void = responses.penalties(np.column_stack([measured, penalised]), 2)
    assert not void[:, 0].any()
    assert void[:, 1].tolist() == [False, True, False, True, True, True]


@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_first_pick_has_nearly_the_largest_exact_gain(m):
    rng = np.random.default_rng(m)
    front, candidates = rng.dirichlet(np.ones(m), 6), rng.dirichlet(np.ones(m), 40)
    exact = np.array([hypervolume(np.vstack([front, p]), ref=1.2) for p in candidates])
    exact -= hypervolume(front, ref=1.2)
    rays = gain.rays(m, rng)
    covered = gain.volumes(front, rays).max(axis=0)
    assert exact[gain.greedy(candidates, np.ones(40), covered, rays, 1)[0]] > 0.75 * exact.max()


@pytest.mark.parametrize("seed", range(5))
def test_of_many_equal_candidates_one_is_picked(seed):
    rng = np.random.default_rng(seed)
    P, rays = np.where(rng.random((400, 1)) < 0.5, 0.5, 0.7) * np.ones(2), gain.rays(2, rng)
    picks = gain.greedy(P, np.ones(400), np.zeros(len(rays), dtype=np.float32), rays, 3)
    assert P[picks].tolist() == [[0.5, 0.5]]
