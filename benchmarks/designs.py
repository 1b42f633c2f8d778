"""Three engineering design problems, in plain NumPy and their own units, with bounds only.

The formulas are RE21, RE34 and RE37 of Tanabe and Ishibuchi, "An easy-to-use real-world
multi-objective optimization problem suite", Applied Soft Computing 89 (2020), as stated in the
authors' repository, github.com/ryojitanabe/reproblems.
"""

import numpy as np
from pymoo.core.problem import Problem

ROOT2 = np.sqrt(2)


class FourBarTruss(Problem):
    """Volume (cm³) and joint displacement (cm) of a truss, from its four cross sections (cm²)."""

    def __init__(self):
        super().__init__(n_var=4, n_obj=2, xl=np.array([1, ROOT2, ROOT2, 1]), xu=3.0)

    def _evaluate(self, x, out, *args, **kwargs):
        force, modulus, length = 10.0, 2e5, 200.0
        a, b, c, d = (x[:, i] for i in range(4))
        volume = length * (2 * a + ROOT2 * b + np.sqrt(c) + d)
        displacement = 2 * force * length / modulus * (1 / a + ROOT2 / b - ROOT2 / c + 1 / d)
        out["F"] = np.column_stack([volume, displacement])

    def optimal_points(self, n_points):
        """Each section minimises its own term of a weighted sum; the third is always least."""
        return np.clip(np.outer(np.linspace(0.7, 3, n_points), [1, ROOT2, 0, ROOT2]), self.xl, 3)


class Crashworthiness(Problem):
    """Mass, collision acceleration and toe-board intrusion of a car, from five thicknesses."""

    def __init__(self):
        super().__init__(n_var=5, n_obj=3, xl=1.0, xu=3.0)

    def _evaluate(self, x, out, *args, **kwargs):
        a, b, c, d, e = (x[:, i] for i in range(5))
        mass = 1640.2823 + x @ np.array([2.3573285, 2.3220035, 4.5688768, 7.7213633, 4.4559504])
        acceleration = (
            6.5856
            + a * (1.15 - 0.1106 * a - 0.3695 * d + 0.0861 * e)
            + b * (-1.0427 + 0.3628 * d)
            + c * (0.9738 - 0.3437 * c)
            + d * (0.8364 + 0.1764 * d)
        )
        intrusion = (
            -0.0551
            + a * (0.0181 - 0.0073 * b)
            + b * (0.1024 - 0.0241 * b + 0.024 * c - 0.0118 * d)
            + c * (0.0421 - 0.0204 * d - 0.008 * e)
            + 0.0109 * d**2
        )
        out["F"] = np.column_stack([mass, acceleration, intrusion])


class RocketInjector(Problem):
    """Face temperature, combustion length and post tip temperature of an injector.

    The variables are the hydrogen flow angle, the hydrogen and oxygen areas and the thickness of
    the post tip. The published response surfaces take each in [0, 1].
    """

    def __init__(self):
        super().__init__(n_var=4, n_obj=3, xl=0.0, xu=1.0)

    def _evaluate(self, x, out, *args, **kwargs):
        a, h, o, t = (x[:, i] for i in range(4))
        face = (
            0.692
            + a * (0.477 - 0.167 * a - 0.0129 * h - 0.0634 * o - 0.0521 * t)
            + h * (-0.687 + 0.0796 * h - 0.0257 * o + 0.00156 * t)
            + o * (-0.08 + 0.0877 * o + 0.00198 * t)
            + t * (-0.065 + 0.0184 * t)
        )
        length = (
            0.153
            + a * (-0.322 + 0.175 * a + 0.0185 * h - 0.251 * o + 0.0134 * t)
            + h * (0.396 - 0.0701 * h + 0.179 * o + 0.0296 * t)
            + o * (0.424 + 0.015 * o + 0.0752 * t)
            + t * (0.0226 + 0.0192 * t)
        )
        tip = (
            0.37
            + a * (-0.205 - 0.135 * a + 0.0141 * h + 0.208 * o + 0.353 * t)
            + h * (0.0307 + 0.0998 * h - 0.0301 * o)
            + o * (0.108 - 0.226 * o - 0.0497 * t)
            + t * (1.019 - 0.423 * t)
            + a * (0.202 * a * h - 0.281 * a * o - 0.342 * h**2 - 0.184 * t**2 - 0.281 * h * o)
            + h * o * (0.281 * o - 0.245 * h)
        )
        out["F"] = np.column_stack([face, length, tip])
