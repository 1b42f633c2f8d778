"""Problems whose values jump: wide plateaus, and a simulator with few feasible designs."""

from functools import partial

import numpy as np
from pymoo.core.problem import Problem
from pymoo.problems import get_problem


class Floored(Problem):
    """Objectives of 30 variables in [0, 1], as `floor(40 * f)`."""

    def __init__(self, smooth, n_obj=2):
        super().__init__(n_var=30, n_obj=n_obj, xl=0.0, xu=1.0)
        self.smooth = smooth

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = np.floor(40 * self.smooth(X))


def bowls(X, power=2):
    """Return the mean distances from two points. One variable seldom moves them by a step."""
    centres = np.random.default_rng(0).random((2, 1, 30))
    return (np.abs(X - centres) ** power).mean(axis=2).T


def slopes(X):
    """Return objectives whose least values lie in opposite corners."""
    return np.column_stack([(X**2).mean(axis=1), ((1 - X) ** 2).mean(axis=1)])


# Stall torque in N m, idle speed in rad/s, price.
MOTORS = np.array([[0.05, 420, 2], [0.08, 300, 2.6], [0.11, 330, 4], [0.19, 210, 5], [0.3, 250, 9]])
PRESSURE_ANGLE = np.radians(20)


class Gearbox(Problem):
    """The price of a motor with three pairs of spur gears, against its spare torque.

    It is a made-up black box with 20 variables and 7 constraints, and 0.2% of the box is feasible.
    The whole part of the first variable picks a motor, and its fraction the winding's fill. Those
    of six others count a wheel's teeth and shift their profile. With `by_safety`, the second
    objective is the least safety factor of the teeth.
    """

    def __init__(self, by_safety=False):
        # Each pair: pinion, wheel, module and width in mm, axial offset, angle to the next shaft.
        xl, xu = [9, 30, 0.3, 5, -20, -np.pi], [40.999, 80.999, 1, 15, 20, np.pi]
        xl, xu = np.array([0, 0.3, *3 * xl]), np.array([4.999, 2, *3 * xu])
        super().__init__(n_var=20, n_obj=2, n_ieq_constr=7, xl=xl, xu=xu)
        self.by_safety = by_safety

    def _evaluate(self, X, out, *args, **kwargs):
        fill, motor = np.modf(X[:, 0])
        stall, idle, price = MOTORS[motor.astype(int)].T
        stall, idle = stall * (0.5 + 0.7 * fill) * X[:, 1] ** 0.5, idle / X[:, 1] ** 0.5
        pairs = X[:, 2:].reshape(-1, 3, 6)
        shift, teeth = np.modf(pairs[:, :, :2])
        shift, (module, width, offset, angle) = (
            shift * 0.8 - 0.2,
            pairs[:, :, 2:].transpose(2, 0, 1),
        )

        # Lengths along the line of action, in modules.
        pitch = teeth / 2 * np.sin(PRESSURE_ANGLE) + shift * np.sin(PRESSURE_ANGLE)
        tip = np.sqrt((teeth / 2 + 1 + shift) ** 2 - (teeth / 2 * np.cos(PRESSURE_ANGLE)) ** 2)
        line = pitch.sum(axis=2, keepdims=True) + 1.2 * np.maximum(shift.sum(2, keepdims=True), 0)
        root = line - tip[:, :, ::-1]
        contact = (tip.sum(axis=2) - line[:, :, 0]) / (np.pi * np.cos(PRESSURE_ANGLE))
        sliding = tip[:, :, ::-1] / np.maximum(root, 0.05) * teeth / teeth[:, :, ::-1] - 1

        ratio = teeth[:, :, 1] / teeth[:, :, 0]
        gain = np.cumprod(ratio * (0.99 - 0.4 / teeth[:, :, 0]), axis=1)
        torque = stall * np.maximum(1 - 4 * ratio.prod(axis=1) / idle, 0.01)
        force = 2000 * torque[:, None] * gain / ratio / (module * teeth[:, :, 0])
        form = 2.1 + 12 / teeth[:, :, 0] - 1.2 * shift[:, :, 0]
        bending = (60 * width * module / (force * form)).min(axis=1)
        pressure = force / (width * module * teeth[:, :, 0]) * (1 + 1 / ratio)
        pitting = (1.0 / np.sqrt(pressure)).min(axis=1)

        radius = module[:, :, None] * teeth / 2
        shafts = np.cumsum(radius.sum(axis=2) * np.exp(1j * np.cumsum(angle, axis=1)), axis=1)
        sides = [
            np.maximum((part + radius[:, :, 1]).max(axis=1), 15)
            - np.minimum((part - radius[:, :, 1]).min(axis=1), -15)
            for part in (shafts.real, shafts.imag)
        ]
        height = np.ptp(np.cumsum(offset, axis=1), axis=1) + width.sum(axis=1)
        housing = 1e-4 * (sides[0] * sides[1] + height * (sides[0] + sides[1]))
        gears = 8e-5 * ((radius**2).sum(axis=2) * width).sum(axis=1)
        spare, safety = torque * gain[:, -1] - 1.8, np.minimum(bending, pitting)
        out["F"] = [
            price * (0.8 + 0.4 * fill) + gears + housing,
            -safety if self.by_safety else -spare,
        ]
        slides = sliding.max(axis=1) / 2.2 - 1
        out["G"] = [-root.min(axis=(1, 2)), 1.5 - contact.min(axis=1), *slides.T]
        out["G"] += [1 - bending, 1 - pitting, -spare]


PROBLEMS = {
    "floor-zdt1": partial(Floored, get_problem("zdt1").evaluate),
    "floor-dtlz2": partial(Floored, get_problem("dtlz2", n_var=30).evaluate, 3),
    "floor-bowls": partial(Floored, bowls),
    "floor-cones": partial(Floored, partial(bowls, power=1)),
    "floor-corners": partial(Floored, slopes),
    "gearbox": Gearbox,
    "gearbox-safety": partial(Gearbox, by_safety=True),
}
