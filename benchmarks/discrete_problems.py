"""Problems with integer, binary and categorical variables."""

import numpy as np
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.variable import Binary, Choice, Integer, Real

# kg/m, second moment in cm^4, section modulus in cm^3, height in m
SECTIONS = {
    "IPE200": (22.4, 1943, 194, 0.2),
    "IPE240": (30.7, 3892, 324, 0.24),
    "IPE270": (36.1, 5790, 429, 0.27),
    "IPE300": (42.2, 8356, 557, 0.3),
    "IPE360": (57.1, 16270, 904, 0.36),
    "IPE400": (66.3, 23130, 1160, 0.4),
    "IPE500": (90.7, 48200, 1930, 0.5),
    "HEA200": (42.3, 3692, 389, 0.19),
    "HEA260": (68.2, 10450, 836, 0.25),
    "HEA300": (88.3, 18260, 1260, 0.29),
    "HEB200": (61.3, 5696, 570, 0.2),
    "HEB300": (117, 25170, 1680, 0.3),
    "UPN200": (25.3, 1910, 191, 0.2),
    "UPN300": (46.2, 8030, 535, 0.3),
}
GRADES = {"S235": (235, 1.0), "S460": (460, 1.5), "S275": (275, 1.05), "S355": (355, 1.15)}


class Floor(ElementwiseProblem):
    """The cost of a floor against its deflection: catalogues, counts, a switch and two reals."""

    def __init__(self):
        kinds = {
            "beams": Integer(bounds=(3, 14)),
            "beam": Choice(options=list(SECTIONS)),
            "girders": Integer(bounds=(2, 6)),
            "girder": Choice(options=list(SECTIONS)),
            "grade": Choice(options=list(GRADES)),
            "composite": Binary(),
            "slab": Real(bounds=(0.08, 0.3)),
            "camber": Real(bounds=(0, 1)),
        }
        super().__init__(vars=kinds, n_obj=2, n_ieq_constr=4)

    def _evaluate(self, x, out, *args, **kwargs):
        kg, inertia, modulus, height = SECTIONS[x["beam"]]
        girder_kg, girder_inertia, girder_modulus, _ = SECTIONS[x["girder"]]
        strength, price = GRADES[x["grade"]]
        slab, bonded, spacing, span = x["slab"], x["composite"], 12 / x["beams"], 18 / x["girders"]
        load, girder_load = (25 * slab + 5) * spacing + kg / 100, (25 * slab + 5) * span
        sag = (
            6.2
            * load
            * span**4
            / inertia
            / (1 + 1.8 * bonded * slab / height)
            * (1 - 0.4 * x["camber"])
        )
        sag += 1587 * girder_load / girder_inertia + 1e-4 * spacing**4 / slab**3
        steel = 18 * x["beams"] * kg * (1 + 0.3 * x["camber"] ** 2) + 12 * x["girders"] * girder_kg
        cost = 2 * price * steel + 38880 * slab + x["beams"] * (252 * bonded + 150 * x["girders"])
        out["F"] = [cost / 1e3, np.log(sag)]
        out["G"] = [
            175 * load * span**2 / (modulus * (1 + 0.3 * bonded) * strength) - 1,
            2800 * girder_load / (girder_modulus * strength) - 1,
            spacing / slab / 28 - 1,
            (slab + height) / 0.62 - 1,
        ]


# density, stiffness in GPa, strength in MPa, price
MATERIALS = {
    "steel": (7.8, 210, 300, 1.0),
    "aluminium": (2.7, 70, 150, 3.5),
    "titanium": (4.5, 110, 700, 14.0),
}


class Boom(ElementwiseProblem):
    """The price of a boom against its mass: the materials of four parts, 20 diameters, stays."""

    def __init__(self):
        kinds = {f"d{i}": Real(bounds=(10, 120)) for i in range(20)}
        kinds |= {f"m{i}": Choice(options=list(MATERIALS)) for i in range(4)}
        super().__init__(vars=kinds | {"stays": Integer(bounds=(0, 5))}, n_obj=2, n_ieq_constr=21)

    def _evaluate(self, x, out, *args, **kwargs):
        d = np.array([x[f"d{i}"] for i in range(20)])
        density, stiffness, strength, price = np.repeat(
            [MATERIALS[x[f"m{i}"]] for i in range(4)], 5, axis=0
        ).T
        arm = np.linspace(2000, 100, 20)
        moment = 2000 * arm / (1 + 0.3 * x["stays"])
        mass = density * 7.85e-5 * d**2
        sag = np.sum(moment * arm * 100 / (stiffness * 49.1 * d**4))
        out["F"] = [mass @ price + 3 * x["stays"] ** 1.5, mass.sum() + 0.8 * x["stays"]]
        out["G"] = [*(10.2 * moment / (strength * d**3) - 1), sag / 60 - 1]


class Gears(ElementwiseProblem):
    """The error of a ratio against the largest wheel. `x` must arrive as integers."""

    def __init__(self):
        super().__init__(n_var=4, n_obj=2, xl=12, xu=60, vtype=int)

    def _evaluate(self, x, out, *args, **kwargs):
        assert np.issubdtype(x.dtype, np.integer)
        out["F"] = [abs(6.931 - x[2] * x[3] / (x[0] * x[1])), x.max()]


class Projects(Problem):
    """Which of 60 projects to fund: two benefits under one budget. `X` must arrive as booleans."""

    def __init__(self):
        super().__init__(n_var=60, n_obj=2, n_ieq_constr=1, xl=0, xu=1, vtype=bool)
        self.table = np.random.default_rng(0).uniform(1, 10, (60, 3))

    def _evaluate(self, X, out, *args, **kwargs):
        totals = np.array([self.table[row].sum(axis=0) for row in X])
        out["F"], out["G"] = -totals[:, :2], totals[:, 2:] - 120


class RoundedFloor(ElementwiseProblem):
    """`Floor` with real variables that `_evaluate` rounds itself."""

    def __init__(self):
        lower, upper = [3, 0, 2, 0, 0, 0, 0.08, 0], [14, 13, 6, 13, 3, 1, 0.3, 1]
        super().__init__(n_var=8, n_obj=2, n_ieq_constr=4, xl=np.array(lower), xu=np.array(upper))
        self.floor = Floor()

    def _evaluate(self, x, out, *args, **kwargs):
        beams, beam, girders, girder, grade, composite = (int(v + 0.5) for v in x[:6])
        design = {"beams": beams, "beam": list(SECTIONS)[beam], "girders": girders}
        design |= {"girder": list(SECTIONS)[girder], "grade": list(GRADES)[grade]}
        self.floor._evaluate(design | {"composite": composite, "slab": x[6], "camber": x[7]}, out)


class Spring(ElementwiseProblem):
    """The volume of a coil spring against its stress: whole coils, stock wire, any diameter."""

    WIRES = (
        0.135,
        0.148,
        0.162,
        0.177,
        0.192,
        0.207,
        0.225,
        0.244,
        0.263,
        0.283,
        0.307,
        0.331,
        0.362,
        0.394,
        0.4375,
        0.5,
    )

    def __init__(self):
        kinds = {"coils": Integer(bounds=(1, 70)), "wire": Choice(options=list(self.WIRES))}
        super().__init__(vars=kinds | {"diameter": Real(bounds=(0.6, 3))}, n_obj=2, n_ieq_constr=5)

    def _evaluate(self, x, out, *args, **kwargs):
        coils, wire, diameter = x["coils"], x["wire"], x["diameter"]
        index, rate = diameter / wire, 11.5e6 * wire**4 / (8 * coils * diameter**3)
        stress = (
            8000 * ((4 * index - 1) / (4 * index - 4) + 0.615 / index) * index / (np.pi * wire**2)
        )
        length = 1000 / rate + 1.05 * (coils + 2) * wire
        out["F"] = [np.pi**2 * diameter * wire**2 * (coils + 2) / 4, stress / 1e3]
        out["G"] = [
            stress / 189e3 - 1,
            length / 14 - 1,
            1 - index / 3,
            50 / rate - 1,
            1 - 560 / rate,
        ]


class Redundancy(ElementwiseProblem):
    """A black box: the cost of eight stages in series against their risk, under a weight limit."""

    def __init__(self):
        kinds = {f"n{i}": Integer(bounds=(1, 6)) for i in range(8)}
        kinds |= {f"make{i}": Choice(options=["b", "d", "a", "c"]) for i in range(8)}
        super().__init__(vars=kinds, n_obj=2, n_ieq_constr=1)
        rng = np.random.default_rng(1)
        self.risk = rng.uniform(0.02, 0.3, (8, 4))
        self.cost, self.weight = rng.uniform(0.5, 1.5, (2, 8, 4)) / np.sqrt(self.risk)

    def _evaluate(self, x, out, *args, **kwargs):
        count = np.array([x[f"n{i}"] for i in range(8)])
        chosen = np.arange(8), [ord(x[f"make{i}"]) - ord("a") for i in range(8)]
        failure = 1 - np.prod(1 - self.risk[chosen] ** count)
        out["F"] = [self.cost[chosen] @ count, np.log10(failure)]
        out["G"] = [self.weight[chosen] @ count - 70]


class Sensors(Problem):
    """A black box: which of 40 sites get a sensor, for little cost and little unseen ground."""

    def __init__(self):
        super().__init__(n_var=40, n_obj=2, xl=0, xu=1, vtype=bool)
        rng = np.random.default_rng(2)
        sites, ground, reach = (
            rng.random((40, 1, 2)),
            rng.random((300, 2)),
            rng.uniform(0.1, 0.3, 40),
        )
        self.sees, self.cost = (
            np.linalg.norm(sites - ground, axis=2) < reach[:, None],
            1 + 20 * reach**2,
        )

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = np.column_stack([X @ self.cost, 1 - (X @ self.sees).mean(axis=1)])


class Plant(ElementwiseProblem):
    """A black box with three objectives: three reactors, each with a catalyst and two settings."""

    # activity, best temperature, price, waste
    CATALYSTS = (
        (1.0, 0.3, 1.0, 0.9),
        (2.2, 0.7, 3.0, 0.5),
        (1.5, 0.5, 1.8, 1.4),
        (0.7, 0.1, 0.8, 0.2),
    )

    def __init__(self):
        kinds = {"shifts": Integer(bounds=(1, 3)), "recycle": Binary()}
        for i in range(3):
            kinds[f"catalyst{i}"] = Choice(options=list(range(4)))
            kinds |= {f"heat{i}": Real(bounds=(0, 1)), f"volume{i}": Real(bounds=(0.2, 3))}
        super().__init__(vars=kinds, n_obj=3)

    def _evaluate(self, x, out, *args, **kwargs):
        left, cost, waste = 1.0, 2.0 * x["shifts"] + 1.5 * x["recycle"], 0.0
        for i in range(3):
            activity, best, price, dirt = self.CATALYSTS[x[f"catalyst{i}"]]
            # Through bytes, as through a simulator's input file.
            heat, volume = np.frombuffer(np.array([x[f"heat{i}"], x[f"volume{i}"]]).tobytes())
            rate = activity * np.exp(-8 * (heat - best) ** 2) * x["shifts"] ** 0.5
            left, cost = left / (1 + rate * volume), cost + price * volume**0.7 + 2 * heat**2
            waste += dirt * volume * (0.5 + heat) * (1 - 0.4 * x["recycle"])
        out["F"] = [np.log(left), cost, waste]
