"""The estimates against the true means of functions with known noise."""

import numpy as np
import pytest

from pymoo_vmm.descent.metrics import DenseBFGS
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.noise import estimate, estimates
from tests.surrogate.support import SEED

SETTINGS = Settings(np.zeros(2), np.ones(2), 1, 1, 0, DenseBFGS(True))


def estimated(mean, deviation, designs=100, replicates=2):
    """Return the estimates of a noisy objective beside an exact constraint, and its true means."""
    rng = np.random.default_rng(SEED)
    X = np.tile(rng.random((designs, 2)), (replicates, 1))
    y = mean(X) + deviation(X) * rng.standard_normal(len(X))
    found = estimate(X, np.column_stack([y, X[:, 1] - 0.5]), SETTINGS, np.zeros(2))
    assert len(found.X) == designs
    return found, mean(found.X)


def wave(X):
    return np.sin(3 * X[:, 0]) + X[:, 1] ** 2


def test_noise_that_grows_across_the_box_is_found_and_an_exact_output_is_left_alone():
    found, truth = estimated(wave, lambda X: 0.01 + 0.2 * X[:, 0], designs=300)
    assert np.median(np.abs(found.noise[:, 0] / (0.01 + 0.2 * found.X[:, 0]) - 1)) < 0.2
    assert np.std(found.values[:, 0] - truth) < 0.03
    assert np.mean(np.abs(found.values[:, 0] - truth) < 2 * found.error[:, 0]) > 0.85
    np.testing.assert_array_equal(found.values[:, 1], found.X[:, 1] - 0.5)
    assert not found.error[:, 1].any()


def test_where_no_regression_fits_the_replicates_decide():
    found, truth = estimated(lambda X: np.sin(1e4 * X.sum(axis=1)), lambda X: 0.1, 60, 4)
    assert np.median(found.error[:, 0]) == pytest.approx(0.05, rel=0.25)
    assert np.mean(np.abs(found.values[:, 0] - truth) < 2 * found.error[:, 0]) > 0.85


def test_the_best_of_equal_designs_is_not_understated():
    found, _ = estimated(lambda X: np.zeros(len(X)), lambda X: 1.0, 150, 1)
    # The least raw value is about -2.6.
    assert found.values[:, 0].min() > -1


def test_the_mean_of_skewed_noise_over_several_decades():
    rng = np.random.default_rng(SEED)
    X = rng.random((600, 2))
    factor = rng.lognormal(-0.125, 0.5, len(X))
    y = np.exp(8 * X[:, 0]) * factor
    found = estimate(X, np.column_stack([y, 0 * y]), SETTINGS, np.zeros(2))
    # The median is 0.88 of the mean.
    assert np.mean(found.values[:, 0] / np.exp(8 * found.X[:, 0])) == pytest.approx(
        factor.mean(), abs=0.05
    )


def test_a_clipped_constraint_holds_where_it_never_failed_and_failures_have_no_estimate():
    rng = np.random.default_rng(SEED)
    X = rng.random((200, 2))
    g = np.maximum(X[:, 0] - 0.7 + 0.03 * rng.standard_normal(len(X)), 0)
    values = np.column_stack([np.where(X[:, 1] > 0.9, np.nan, X[:, 1]), g])
    found = estimate(X, values, SETTINGS, np.zeros(2))
    usable, (x, y) = SETTINGS.usable(found.bounds(SETTINGS)), found.X.T
    assert usable[(x < 0.3) & (y <= 0.9)].all()
    assert not usable[(x > 0.72) | (y > 0.9)].any()


def test_of_too_many_designs_those_evaluated_last_are_kept_with_all_their_values(monkeypatch):
    monkeypatch.setattr(estimates, "MOST_DESIGNS", 3)
    X = np.array([0, 1, 2, 3, 4, 0.0])[:, None] / [4, 4]
    found = estimate(X, X, SETTINGS, np.zeros(2))
    np.testing.assert_array_equal(found.values, X[3:])
    assert not found.error.any()
