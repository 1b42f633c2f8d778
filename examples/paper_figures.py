"""Redraw Figures 1 to 5 of the paper from real runs.

python examples/paper_figures.py --output figures     # without --output they are shown
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from pymoo.optimize import minimize

from pymoo_vmm import VMM, plot
from pymoo_vmm.baselines import QNM, WeightedSum
from pymoo_vmm.problems import get_problem

# Colours of Okabe and Ito, which stay distinct under colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000"]
MARKERS = "os^DvP"
METHODS = {"VMM-BFGS": VMM.paper, "QNM": QNM.paper}


def run(name, algorithm, **options):
    return minimize(get_problem(name), algorithm, seed=1, **options)


def panels(title, count=2, **options):
    figure, axes = plt.subplots(1, count, figsize=(10, 4.4), layout="constrained", **options)
    figure.suptitle(title)
    return figure, axes


def deb(n_starts):
    figure, (left, right) = panels("Figure 1. Deb: most starts end in the wide, local valley")
    problem = get_problem("Deb")
    x2 = np.linspace(0.1, 1, 2000)
    g = problem.evaluate(np.column_stack([np.ones_like(x2), x2]))[:, 1]
    left.plot(x2, g, color="0.3", label="$g$")
    for i, (name, rows) in enumerate({"local": x2 > 0.4, "global": x2 < 0.4}.items()):
        least = np.flatnonzero(rows)[g[rows].argmin()]
        left.plot(x2[least], g[least], MARKERS[i], color=COLOURS[i], label=f"{name} minimiser")
    left.set(xlabel="$x_2$", ylabel="$g(x_2)$")
    left.legend()

    F = run("Deb", VMM.paper(pop_size=n_starts)).pop.get("F")
    # Bounds are not enforced, so some starts end far away, or at x₁ < 0.
    near = (F[:, 0] > 0.05) & (F[:, 0] < 2.5)
    right.plot(*problem.pareto_front().T, color="0.6", label="global front in the box")
    label = f"VMM-BFGS ({near.sum()} of {len(F)} ends lie in this range)"
    right.scatter(*F[near].T, s=14, color=COLOURS[0], label=label)
    right.set(xlabel="$f_1$", ylabel="$f_2$")
    right.legend()
    return figure


def times(n_starts):
    figure, ax = panels("Figure 2. CPU time of a start (QNM solved through its dual)", 1)
    names = [f"JOS1{letter}" for letter in "abcdefgh"]
    count = max(n_starts // 20, 1)  # QNM takes 16 n² bytes a start
    for i, (label, method) in enumerate(METHODS.items()):
        seconds = []
        for name in names:
            began = time.process_time()
            run(name, method(pop_size=count))
            seconds.append((time.process_time() - began) / count)
        place = np.arange(len(names)) + 0.4 * i - 0.2
        ax.bar(place, seconds, 0.4, color=COLOURS[i], hatch="//" * i, label=label)
    ax.set_xticks(range(len(names)), [f"{name}\nn = {get_problem(name).n_var}" for name in names])
    ax.set(yscale="log", xlabel="problem", ylabel=f"seconds, mean of {count} starts")
    ax.legend()
    return figure


def pnr(n_starts):
    title = "Figure 3. PNR: objectives may rise under VMM-BFGS, and never under QNM"
    figure, axes = panels(title, sharex=True, sharey=True)
    for ax, (label, method) in zip(axes, METHODS.items(), strict=True):
        res = run("PNR", method(pop_size=n_starts), save_history=True)
        plot.paths(res, ax=ax)
        F = np.array([generation.pop.get("F") for generation in res.history])
        rose = (F[1:] > F[:-1]).any(axis=2)
        steps = np.stack([F[:-1][rose], F[1:][rose]], axis=1)
        name = f"step that raises an objective ({len(steps)})"
        rises = ax.add_collection(LineCollection(steps, color=COLOURS[1], lw=0.7, label=name))
        handles = [*ax.get_legend().legend_handles, rises]
        ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
        ax.set(title=label, xscale="log")
        ax.set_xticks([5, 10, 20, 50, 100], [5, 10, 20, 50, 100])
        ax.minorticks_off()
    return figure


def wit0(n_starts):
    title = "Figure 4. WIT0: the weighted sum misses the non-convex middle"
    figure, axes = panels(title, sharex=True, sharey=True)
    methods = {"VMM-BFGS": VMM.paper(pop_size=n_starts), "weighted sum": WeightedSum(n_starts)}
    pareto_set = get_problem("WIT0").pareto_set()
    for i, (label, algorithm) in enumerate(methods.items()):
        axes[i].plot(*pareto_set.T, color="0.7", label="Pareto set in the box")
        X = run("WIT0", algorithm).pop.get("X")
        axes[i].scatter(*X.T, s=14, color=COLOURS[i], marker=MARKERS[i], label=label, zorder=2)
        axes[i].set(xlabel="$x_1$", ylabel="$x_2$", title=label)
        axes[i].legend()
    return figure


def wit(n_starts):
    figure, axes = panels("Figure 5. VMM-BFGS on WIT1 to WIT6")
    for i, (colour, marker) in enumerate(zip(COLOURS, MARKERS, strict=True)):
        name = f"WIT{i + 1}"
        ends = run(name, VMM.paper(pop_size=n_starts)).pop.get("X", "F")
        for ax, points in zip(axes, ends, strict=True):
            ax.scatter(*points.T, s=10, color=colour, marker=marker, label=name)
    axes[0].set(xlabel="$x_1$", ylabel="$x_2$", title="variable space")
    axes[1].set(xlabel="$f_1$", ylabel="$f_2$", title="objective space", xscale="log")
    for ax in axes:
        ax.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use few starts, and show nothing")
    parser.add_argument("--output", type=Path, help="a folder to write the figures into")
    args = parser.parse_args()
    for number, draw in enumerate((deb, times, pnr, wit0, wit), start=1):
        figure = draw(20 if args.quick else 200)
        if args.output:
            args.output.mkdir(parents=True, exist_ok=True)
            path = args.output / f"figure_{number}.png"
            figure.savefig(path, dpi=50 if args.quick else 110)
            print(path)
    if not args.output and not args.quick:
        plt.show()


if __name__ == "__main__":
    main()
