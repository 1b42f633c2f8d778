"""The code of docs/tutorial.md: from a district heating pipe to a chosen design.

Writes pipe.html and pipe-variables.png into the working directory. Needs pandas and Plotly.
"""

import numpy as np
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

from pymoo_vmm import VMM, pick, plot, report, to_frame


class Pipe(ElementwiseProblem):
    def __init__(self):
        super().__init__(n_var=3, n_obj=2, n_ieq_constr=3, xl=[100, 3, 20], xu=[400, 12, 200])

    def _evaluate(self, x, out, *args, **kwargs):
        bore, wall, foam = x / 1000  # m
        steel = bore + 2 * wall  # the outer diameters
        casing = steel + 2 * foam
        speed = 0.05 / (np.pi / 4 * bore**2)  # m/s, at 50 litres a second
        pumping = 0.65 * speed**2 / bore  # W/m
        heat = 19 / np.log(casing / steel)  # W/m
        cost = 25_000 * (steel**2 - bore**2) + 500 * (casing**2 - steel**2) + 200 * casing
        stress = 2.5 * bore / (2 * wall)  # MPa, at 25 bar

        out["F"] = [cost, pumping + heat]
        out["G"] = [speed - 2, stress - 80, 1000 * casing - 500]


res = minimize(Pipe(), VMM(60), seed=1)
print(res.message)

goals = ["cost (€/m)", "loss (W/m)"]
sizes, checks = ["bore (mm)", "wall (mm)", "foam (mm)"], ["speed", "stress", "casing"]
report(res, "pipe.html", sizes, goals, checks)

design = pick(res, minimize=0, at_most={1: 32})
print("bore {:.0f}, wall {:.2f}, foam {:.0f}".format(*design.X))
print("cost {:.1f}, loss {:.3f}".format(*design.F), design.get("solved"))

figure = plot.variables(res, sizes, objectives=goals, constraints=checks, picked=design)
figure.savefig("pipe-variables.png")

table = to_frame(res, ["bore", "wall", "foam"], ["cost", "loss"], checks)
nearby = table[table["cost"].between(230, 250)]
print(nearby[["cost", "loss", "d(loss)/d(cost)", "price(stress)"]])
