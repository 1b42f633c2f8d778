import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from pymoo_vmm.surrogate import kriging
from pymoo_vmm.surrogate.kriging import Kernel
from pymoo_vmm.surrogate.warps import WarpFamily, box_cox

OFFSET = np.full(3, 0.2)


def points(count, seed=0):
    return np.random.default_rng(seed).random((count, 3))


def tuned(U, y):
    return kriging.fit(kriging.tune(Kernel.first(3), U, OFFSET, y, 40)[0], U, OFFSET, y)[0]


def predicted(fit, U):
    return fit.warp.values(fit.levels(U)[0])


def wave(U):
    return np.sin(3 * U[:, 0]) + np.exp(U[:, 1] * U[:, 2])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-1.5, 3).filter(lambda power: abs(power) > 1e-3), st.floats(0.01, 2))
def test_the_warp_is_a_power_that_keeps_the_box(power, offset):
    u = np.linspace(0, 1, 7)
    whole = (1 + offset) ** power - offset**power
    image, slope = box_cox(u, np.array(offset), np.array(power))
    np.testing.assert_allclose(image, ((u + offset) ** power - offset**power) / whole, atol=1e-9)
    np.testing.assert_allclose(slope, power * (u + offset) ** (power - 1) / whole, rtol=1e-8)


def test_the_gradient_of_the_likelihood():
    U = points(30)
    theta = np.array([0.3, -0.2, 0.5, 0.7, 1.4, 0.2, 0.1, -2.0])
    arguments = U, OFFSET, WarpFamily(wave(U))
    expected = approx_fprime(theta, lambda at: kriging.misfit(at, *arguments)[0], 1e-6)
    np.testing.assert_allclose(kriging.misfit(theta, *arguments)[1], expected, rtol=2e-3, atol=2e-3)


def test_values_and_gradients_are_those_of_the_function():
    U, new = points(90), 0.2 + 0.6 * points(10, 1)
    values, gradients = tuned(U, wave(U)).values_and_gradients(new)
    x, y, z = new.T
    exact = np.column_stack([3 * np.cos(3 * x), z * np.exp(y * z), y * np.exp(y * z)])
    np.testing.assert_allclose(values, wave(new), atol=2e-3)
    np.testing.assert_allclose(gradients, exact, atol=0.03)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_power_law_over_five_decades_is_learnt_from_few_points(unit):
    def law(U):
        return unit * np.prod((U + OFFSET) ** [4, -3, 1], axis=1)

    U, new = points(40), points(50, 1)
    assert np.median(np.abs(predicted(tuned(U, law(U)), new) / law(new) - 1)) < 0.03


def test_a_plane_is_predicted_far_within_the_tolerance_of_an_equality():
    U, new, slopes = points(8), points(50, 1), np.array([3.0, -2, 1])
    np.testing.assert_allclose(predicted(tuned(U, U @ slopes), new), new @ slopes, atol=1e-6)


def test_noise_is_averaged_out():
    U = points(120)
    fit = tuned(U, wave(U) + 0.1 * np.random.default_rng(1).standard_normal(120))
    assert np.std(predicted(fit, U) - wave(U)) < 0.06


def test_steps_are_not_taken_for_noise():
    U = points(150)
    y = wave(U) + 0.1 * np.sin(50 * np.floor(8 * U)).sum(axis=1)
    assert np.abs(predicted(tuned(U, y), U) - y).max() < 0.02


@pytest.mark.parametrize("flag", [False, True])
def test_the_boundary_of_a_clipped_constraint_or_a_flag_is_found(flag):
    def g(U):
        return U[:, 0] + U[:, 1] ** 2 - 0.8

    U, new = points(120), points(400, 1)
    side = np.sign(g(U)) if flag else np.where(g(U) > 0, 0.0, -1.0)
    y = side if flag else np.maximum(g(U), 0)
    fit = kriging.fit_censored(Kernel.first(3, -14.0), U, OFFSET, y, side)
    clear = np.abs(g(new)) > 0.1
    assert ((predicted(fit, new) > 0) == (g(new) > 0))[clear].mean() > 0.99
