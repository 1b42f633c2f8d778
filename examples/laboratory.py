"""Twelve days of six experiments, planned in a spreadsheet: the yield of a reaction against cost.

`work_a_day` stands for the people at the bench. In a real campaign, the script is the one call of
`suggest`, and runs whenever new experiments are wanted.
"""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np
from pymoo.core.problem import Problem
from pymoo.util.nds.non_dominated_sorting import find_non_dominated

from pymoo_vmm import Journal, suggest

# There is nothing to evaluate, so the bounds are the whole problem.
PROBLEM = Problem(
    n_var=5, n_obj=2, xl=np.array([30, 1, 0.5, 1, 0.1]), xu=np.array([120, 30, 5, 3, 1.0])
)
COLUMNS = {
    "variables": ["celsius", "minutes", "catalyst", "excess", "molarity"],
    "objectives": ["yield", "cost"],
    "maximize": ["yield"],
}
DECIMALS = [0, 1, 1, 2, 2]  # to which the bench can set each variable


def experiment(X):
    """Return the yield in percent and the cost, for a product that forms and then decays."""
    celsius, minutes, catalyst, excess, molarity = np.atleast_2d(X).T
    warmth = 1 / 343 - 1 / (celsius + 273)
    forming = 0.03 * np.exp(5000 * warmth) * catalyst**0.7 * excess * molarity**0.5
    decaying = 0.004 * np.exp(7500 * warmth) * excess**1.5 * molarity
    left = np.exp(-forming * minutes) - np.exp(-decaying * minutes)
    cost = 8 * catalyst + 10 * excess + 3 / molarity + 0.01 * celsius * minutes**0.7
    return np.column_stack([100 * forming / (decaying - forming) * left, cost])


def work_a_day(path, noise=0.0, rng=None):
    """Round the open rows, measure them, sign them, and sort the sheet by yield."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        if not row["yield"]:
            names = COLUMNS["variables"]
            x = [round(float(row[name]), n) for name, n in zip(names, DECIMALS, strict=True)]
            made, cost = experiment(x)[0]
            made += noise and rng.normal(0, noise)
            row.update(zip(names, x, strict=True))
            row.update({"yield": f"{made:.2f}", "cost": f"{cost:.2f}", "bench": "B2"})
    rows.sort(key=lambda row: -float(row["yield"]))
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sheet", type=Path, help="keep the campaign in this CSV file")
    parser.add_argument("--quick", action="store_true", help="three days only")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = args.sheet or Path(folder, "campaign.csv")
        for day in range(1, 4 if args.quick else 13):
            suggest(PROBLEM, Journal(path, **COLUMNS), n=6, seed=1)
            rows = work_a_day(path)
            print(f"day {day}: the best yield is {rows[0]['yield']}%")
    names = COLUMNS["variables"] + COLUMNS["objectives"]
    F = np.array([[-float(row["yield"]), float(row["cost"])] for row in rows])
    print("\nThe best trade-offs:", "".join(f"{name:>10}" for name in names), sep="\n")
    for i in find_non_dominated(F):
        print("".join(f"{rows[i][name]:>10}" for name in names))


if __name__ == "__main__":
    main()
