"""Each safeguard by itself, on numbers that can be checked by hand."""

from dataclasses import replace

import numpy as np
import pytest

from pymoo_vmm.descent.line_search import LineSearchState, shifted_offsets
from pymoo_vmm.descent.metrics import Identity
from pymoo_vmm.descent.model import Direction, RowMap
from pymoo_vmm.descent.qp import QP, Solver
from pymoo_vmm.descent.safeguards import (
    bundle,
    cuts,
    null_step,
    penalty,
    sampling,
    scaling,
    steep,
    stiffness,
    units,
    wall,
    watchdog,
)
from pymoo_vmm.descent.safeguards.bundle import Bundle, Linearisation
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points

ONE, YES, NO = np.ones(1), np.array([True]), np.array([False])


def row(*numbers):
    return np.array([numbers], dtype=float)


def box(n_ieq=0, upper=1.0):
    return Settings(np.zeros(2), np.full(2, upper), 1, n_ieq, 0, Identity())


def plain_model(settings):
    rows = RowMap.of(None, np.zeros((1, settings.n_values)), 1)
    return replace(rows, weights=np.ones((1, 1, 1)))


def direction(settings, **fields):
    return replace(Direction.none(1, settings), **fields)


def sample(function, x):
    value, slope = function(x)
    return Linearisation(row(x, 0.5), row(value), row(slope, 0)[None])


def vee(x):
    return abs(x - 0.5), np.sign(x - 0.5)


def ridge(x):
    return -abs(x - 0.5), -np.sign(x - 0.5)


def bundle_of(point):
    kept = Bundle.empty(point.values, point.J, box())
    bundle.inherit(kept, row(1e-300), YES)
    bundle.add(kept, point, YES, box())
    return kept


@pytest.mark.parametrize(("function", "kinked"), [(vee, True), (lambda x: (x * x, 2 * x), False)])
def test_only_a_jump_of_the_gradient_is_a_kink(function, kinked):
    old, new = sample(function, 0.499), sample(function, 0.509)
    kept = Bundle.empty(old.values, old.J, box())
    bundle.detect(kept, old, new, new.X - old.X, YES, YES, box())
    assert kept.in_use[0] == kinked


def test_a_cut_stops_the_step_on_the_kink():
    at, settings = sample(vee, 0.6), box()
    planes = cuts.Cuts.of(
        bundle_of(sample(vee, 0.2)), at, plain_model(settings), np.ones(2), settings
    )
    qp = QP(at.J, row(0), row(1), ONE, ONE, row(-1, -1), row(1, 1), NO)
    extension = cuts.Extension(qp, planes, planes.gap, 0 * planes.gap, settings)
    found = extension.solver(Solver(1, "exact")).scalar(extension.qp)
    np.testing.assert_allclose(found.d, row(-0.1, 0), atol=1e-12)
    np.testing.assert_allclose(extension.fold(found.w)[1], 0.45)


def test_a_ridge_gives_no_cut():
    kept, at = bundle_of(sample(ridge, 0.2)), sample(ridge, 0.6)
    assert not cuts.Cuts.of(kept, at, plain_model(box()), np.ones(2), box()).valid.any()


def test_a_point_that_seems_critical_probes_within_the_radius():
    kept, state, settings = bundle_of(sample(vee, 0.2)), sampling.SamplingState.initial(1), box()
    planes = cuts.Cuts.of(
        kept, sample(vee, 0.5 + 1e-12), plain_model(settings), np.ones(2), settings
    )
    w = np.full((1, 1, 1), 0.5)
    limit = sampling.horizon(state, planes, w, row(0), direction(settings), YES, settings)
    assert limit == pytest.approx(1e-4) and 0 < sampling.most_alpha(state, ONE) < limit


@pytest.mark.parametrize(("power", "corner"), [(1, True), (2, False)])
def test_two_refusals_tell_a_corner_from_a_parabola(power, corner):
    state, along = null_step.NullStepState.initial(1), direction(box(), length=ONE, slope=row(-1))
    null_step.after_refusal(state, along, 0.1 * ONE, row(50 * 0.1**power - 0.1), box())
    search = replace(LineSearchState.along(0.01 * ONE, 0.1 * ONE), n_refused=np.array([1]))
    assert null_step.is_corner(state, along, search, row(50 * 0.01**power - 0.01))[0] == corner


@pytest.mark.parametrize(("gain", "raised"), [(0.01, True), (0.5, False)])
def test_the_penalty_rises_only_while_steps_gain_little_feasibility(gain, raised):
    state = replace(penalty.PenaltyState.initial(1), elastic=YES)
    penalty.steer(state, direction(box(1), offsets=row(0, 1), slope=row(0, -gain)), 1)
    assert (state.bound > penalty.FIRST_BOUND) == raised


def test_the_local_slope_at_a_minimum_comes_from_the_curvature():
    scales = scaling.GradientScales.initial(row(0), NO, box())
    inside, none = np.ones((1, 2), dtype=bool), row(0)
    F, J = (row(0.03), none), (row(0.6, 0)[None], row(0, 0)[None])  # 3x², from 0.1 to 0
    assert scaling.after_step(scales, F, J, none, row(-0.1, 0), inside)
    scaling.measure(scales, none, J[1], none, inside, 0.0, box())
    np.testing.assert_allclose([scales.curvature, scales.local], [row(6), row(6e-5)])


def test_the_correction_shifts_a_constraint_by_more_than_its_curvature():
    along = direction(box(1), slope=row(-1, 0.2))
    # Half a step along g = 0.2 t + 0.4 t².
    c = shifted_offsets(along, 0.5 * ONE, row(-0.5, 0.2), box(1))
    np.testing.assert_allclose(c, row(0, 1.5 * 0.4), atol=1e-12)


def test_only_a_steep_slope_off_a_bound_is_softened_and_it_can_be_restored():
    true, X, limit = row(-1e9, -1e9)[None], row(0, 0.5), steep.limits(row(1))
    steep.soften(J := true.copy(), X, limit, box())
    assert -2 * steep.STEEP < J[0, 0, 0] < -steep.STEEP and J[0, 0, 1] == -1e9
    np.testing.assert_allclose(steep.true_jacobian(J, X, limit, box())[0], true)


def test_a_stiff_variable_alone_gets_a_smaller_unit():
    slope = row(1e-9, 1e-8)
    at = stiffness.Partials(slope, slope, 1e-8 * ONE, 0 * ONE, row(1e4, 1e-8), 0 * ONE, 5e-5 * ONE)
    excess, scale = stiffness.neglect(at, row(1, 1e-8), box())
    assert excess > 1
    np.testing.assert_allclose(stiffness.shrinkage(scale, at), row(1e-5, 1))


def test_units_follow_x_only_in_a_loose_box_and_stay_above_its_rounding():
    np.testing.assert_allclose(units.fitted(row(1e9, 1e9), row(3, 5e8), box(0, 1e9)), row(30, 1e9))
    np.testing.assert_allclose(units.fitted(row(1e3, 1e3), row(3, 3), box(0, 1e3)), 1e3)
    unit = units.shrunk(row(1, 1), row(1e-20, 1e-20), row(0, 0.5), box())[0]
    assert unit[0] == 1e-20 and unit[1] > 1e6 * np.spacing(0.5)


def test_a_wall_is_a_violation_without_a_slope():
    def point(g, slope):
        return Linearisation(row(0, 0), row(0, g), np.array([[[1, 0], [slope, 0]]]))

    assert wall.behind(point(0, 0), point(1, 0), box(1)) == (True, False)
    assert wall.behind(point(1, 0), point(1, 0), box(1)) == (False, True)
    assert wall.behind(point(0, 0), point(1, 2), box(1)) == (False, False)


def test_the_watchdog_ends_steps_without_progress_and_progress_renews_it():
    state, rows = watchdog.WatchdogState.at(row(1)), plain_model(box())
    points = replace(Points.at(ONE, row(0, 0), row(2)), theta=-ONE, weights=row(1))
    for _ in range(watchdog.RELAXED_STEPS + 1):
        watchdog.update(state, points, rows, row(0), 0 * ONE, box())
    assert state.steps_left == 0
    watchdog.update(state, replace(points, values=row(0)), rows, row(0), 0 * ONE, box())
    assert state.steps_left == watchdog.RELAXED_STEPS
