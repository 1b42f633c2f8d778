"""Problems with many constraints: `VMM()` beside an ε-constraint sweep of IPOPT solves.

python -m benchmarks.constraints                      # needs casadi
python -m benchmarks.constraints beam-500 --seeds 1
"""

import argparse
import os
import resource
import sys
import time
import warnings

# Must be set before NumPy loads.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
from pymoo.optimize import minimize

from benchmarks.large import Chain, Oscillator, SteppedBeam
from benchmarks.shares import shares
from benchmarks.tables import print_table
from pymoo_vmm import VMM

FAMILIES = {"beam": SteppedBeam, "oscillator": Oscillator, "chain": Chain}
USUAL = ["beam-25", "beam-100", "oscillator-30", "oscillator-100", "chain-100"]
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-6,
    "ipopt.warm_start_bound_push": 1e-9,
    "ipopt.warm_start_mult_bound_push": 1e-9,
}


def ipopt_sweep(problem, count=100):
    """Return the front of `count` solves, each from the last one's point and multipliers.

    IPOPT gets exact, sparse Jacobians and Hessians, from the problem's own code run on symbols.
    """
    import casadi

    x, weights, out = casadi.SX.sym("x", problem.n_var), casadi.SX.sym("weights", 2), {}
    symbols = np.empty((1, problem.n_var), dtype=object)
    for i in range(problem.n_var):
        symbols[0, i] = x[i]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        problem._evaluate(symbols, out)
    F, G, H = (casadi.vertcat(*out[name][0]) if name in out else casadi.SX() for name in "FGH")
    model = {"x": x, "p": weights, "f": casadi.dot(weights, F), "g": casadi.vertcat(F, G, H)}
    cold, warm = (casadi.nlpsol("sweep", "ipopt", model, QUIET | more) for more in ({}, WARM))
    lower = np.repeat([-np.inf, 0.0], [2 + problem.n_ieq_constr, problem.n_eq_constr])

    def solve(solver, weights, limit, **start):
        upper = np.append([np.inf, limit], np.zeros(len(lower) - 2))
        end = solver(p=weights, lbx=problem.xl, ubx=problem.xu, lbg=lower, ubg=upper, **start)
        if not solver.stats()["success"]:
            print(f"IPOPT failed at the limit {limit:g}.", file=sys.stderr)
        return end

    middle = (problem.xl + problem.xu) / 2
    first, last = (solve(cold, p, np.inf, x0=middle) for p in ([1, 1e-6], [1e-6, 1]))
    found = [first]
    for limit in np.linspace(float(first["g"][1]), float(last["g"][1]), count)[1:-1]:
        start = {f"{name}0": found[-1][name] for name in ("x", "lam_x", "lam_g")}
        found.append(solve(warm, [1, 0], limit, **start))
    return problem.evaluate(np.array([end["x"].full()[:, 0] for end in [*found, last]]))[0]


def timed(function, *args, **kwargs):
    start = time.process_time()
    return function(*args, **kwargs), time.process_time() - start


def row(name, seeds):
    family, size = name.split("-")
    problem = FAMILIES[family](int(size))
    runs = []
    for seed in seeds:
        front, peer = timed(ipopt_sweep, problem)
        res, seconds = timed(minimize, problem, VMM(), seed=seed)
        ours, theirs = shares(res.F, front)
        converged = np.mean(res.opt.get("status") == "converged")
        runs.append((peer, seconds, res.algorithm.n_jac, ours / theirs, converged))
    peer, seconds, n_jac = np.median(runs, axis=0)[:3]
    volume, converged = np.min(runs, axis=0)[3:]
    cells = [name, problem.n_var, problem.n_constr, peer, seconds, seconds / peer]
    return [*cells, f"{n_jac:,.0f}", f"{volume:.4f}", f"{converged:.0%}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", default=USUAL, help="beam-N, oscillator-N or chain-N")
    parser.add_argument("--seeds", type=int, default=5, help="run seeds 1 to this number")
    args = parser.parse_args()
    # Loading the solver's libraries is no part of its time.
    ipopt_sweep(SteppedBeam(2), count=3)
    header = ["problem", "n", "constraints", "IPOPT, s", "VMM, s", "ratio", "Jacobians"]
    header += ["least hypervolume over IPOPT's", "least converged"]
    print_table(header, (row(name, range(1, args.seeds + 1)) for name in args.names))
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(f"The process peaked at {peak:,.0f} MB.")


if __name__ == "__main__":
    main()
