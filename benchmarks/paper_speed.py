"""`VMM.paper()` against a plain loop over the same starts, with the same Jacobians.

python -m benchmarks.paper_speed                 # all 17 problems of Table 1
python -m benchmarks.paper_speed PNR JOS1d --repeats 5
"""

import argparse
import time

import numpy as np
from pymoo.optimize import minimize

from pymoo_vmm import VMM
from pymoo_vmm.derivatives import Oracle
from pymoo_vmm.problems import NAMES, get_problem
from pymoo_vmm.trials.space import Space


def plain_loop(problem, starts, sigma=0.1, gamma=0.5, eps=1e-8, max_iter=500):
    """Run Algorithm 4 for two objectives from one start after another; return the ends.

    It is what a careful user would write: the dual in closed form, the dense inverse updated in
    O(n²), and one pass through the problem for a trial's values and Jacobian together.
    """
    oracle, ends = Oracle(problem, space=Space.of(problem, inside=False)), []
    oracle.evaluate(starts[:3])  # chooses the source of derivatives, as VMM does once

    def evaluate(x):
        found = oracle.evaluate(x[None])
        return found.values[0], found.jacobian[0]

    for x in starts:
        H = np.eye(len(x))
        f, J = evaluate(x)
        for _ in range(max_iter):
            JH = J @ H
            (a, b), (_, c) = JH @ J.T
            first = min(max((c - b) / (a - 2 * b + c), 0.0), 1.0) if a + c > 2 * b else 0.5
            w = np.array([first, 1 - first])
            d = -w @ JH
            theta = 0.5 * (w @ J) @ d
            if abs(theta) < eps:
                break
            alpha = 1.0
            while w @ ((new := evaluate(x + alpha * d))[0] - f) > sigma * alpha * theta:
                alpha *= gamma
            s, y = alpha * d, w @ (new[1] - J)
            x, (f, J) = x + s, new
            if (sy := s @ y) > 0:
                Hy = H @ y
                u = (0.5 * (1 + y @ Hy / sy) * s - Hy) / sy
                H += np.array([s, u]).T @ np.array([u, s])
        ends.append(x)
    return np.array(ends)


def paper_speed(name, n_starts=200, repeats=3):
    """Return the median CPU seconds of both, their ratio, and the share of ends that agree.

    Repeat i uses the starts of seed i. Ours is the whole `minimize` call, with its result.
    """
    ours, plain, agreeing = [], [], []
    for seed in range(1, repeats + 1):
        problem = get_problem(name)
        shape = (n_starts, problem.n_var)
        starts = np.random.default_rng(seed).uniform(problem.xl, problem.xu, shape)
        began = time.process_time()
        res = minimize(problem, VMM.paper(x0=starts))
        between = time.process_time()
        ends = plain_loop(problem, starts)
        plain.append(time.process_time() - between)
        ours.append(between - began)
        agreeing.append(np.abs(res.pop.get("X") - ends).max(axis=1) < 1e-5)
    ours, plain = float(np.median(ours)), float(np.median(plain))
    return {"ours": ours, "plain": plain, "ratio": plain / ours, "agree": float(np.mean(agreeing))}


def main():
    parser = argparse.ArgumentParser(description="Time VMM.paper() against a plain loop.")
    parser.add_argument("names", nargs="*", default=NAMES, metavar="name")
    parser.add_argument("--starts", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    print(f"{'problem':8}{'VMM, s':>9}{'loop, s':>9}{'ratio':>7}{'same ends':>11}")
    for name in args.names:
        row = paper_speed(name, args.starts, args.repeats)
        print("{:8}{ours:9.4f}{plain:9.3f}{ratio:7.1f}{agree:11.1%}".format(name, **row))


if __name__ == "__main__":
    main()
