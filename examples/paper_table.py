"""Print Table 2 of the paper beside our values.

python examples/paper_table.py            # 2,000 starts a problem; 200 for JOS1
python examples/paper_table.py --quick
"""

import argparse
import time
from pathlib import Path

import numpy as np
from pymoo.optimize import minimize

from pymoo_vmm import VMM
from pymoo_vmm.baselines import QNM
from pymoo_vmm.problems import get_problem

# Means of a start, as printed: iterations, evaluations and seconds of VMM-BFGS, then of QNM.
TABLE_2 = {
    "Deb": ((4.45, 5.34, 0.0017), (84.31, 517.67, 1.5100)),
    "JOS1a": ((2.00, 2.00, 0.0009), (2.00, 2.00, 0.5493)),
    "JOS1b": ((2.00, 2.00, 0.0077), (2.00, 2.00, 1.1674)),
    "JOS1c": ((2.00, 2.00, 0.0486), (2.15, 2.15, 6.7742)),
    "JOS1d": ((2.00, 2.00, 0.1787), (2.15, 2.15, 28.2111)),
    "JOS1e": ((2.00, 2.00, 0.0009), (2.04, 2.04, 0.4602)),
    "JOS1f": ((2.00, 2.00, 0.0009), (2.26, 2.26, 0.6597)),
    "JOS1g": ((2.00, 2.00, 0.0011), (2.30, 2.30, 0.6895)),
    "JOS1h": ((2.00, 2.00, 0.0071), (4.00, 4.00, 2.6626)),
    "PNR": ((2.13, 3.03, 0.0006), (9.35, 12.60, 0.1699)),
    "WIT0": ((3.94, 4.39, 0.0016), (3.83, 4.28, 0.0895)),
    "WIT1": ((1.88, 3.12, 0.0005), (54.00, 57.00, 0.9266)),
    "WIT2": ((2.63, 3.66, 0.0008), (101.34, 104.95, 1.6227)),
    "WIT3": ((3.18, 3.97, 0.0009), (48.64, 50.91, 0.7916)),
    "WIT4": ((3.26, 3.94, 0.0009), (9.84, 10.98, 0.1741)),
    "WIT5": ((3.19, 3.90, 0.0009), (7.49, 8.54, 0.1343)),
    "WIT6": ((1.00, 2.00, 0.0004), (1.05, 2.05, 0.0323)),
}
NOTES = """\
Each pair is the paper's mean for one start, then ours. feval counts trial points.
The paper solved QNM's subproblems with CVXPY; we solve them through their dual, to rounding.
So our QNM times differ, and we do not reproduce its long QNM runs on Deb, JOS1h, PNR and WIT1-5.
Its times are also from another machine, and from one start at a time."""


def measure(method, name, n_starts, seed=1):
    """Return the mean iterations, evaluations and CPU seconds of a start."""
    began = time.process_time()
    res = minimize(get_problem(name), method.paper(pop_size=n_starts), seed=seed)
    seconds = (time.process_time() - began) / n_starts
    return np.mean(res.pop.get("n_steps")), np.mean(res.pop.get("n_trials")), seconds


def starts_for(method, name, quick):
    n = get_problem(name).n_var
    if n == 2:
        return 20 if quick else 2000
    if method is QNM:  # its dense matrices take 16 n² bytes a start
        return 1 if quick else min(200, 10_000_000 // n**2)
    return 20 if quick else 200


def table(quick):
    for column, method in enumerate((VMM, QNM)):
        title = "VMM-BFGS" if method is VMM else "QNM"
        yield f"{title:16}{'iter':>16}{'feval':>18}{'milliseconds':>22}"
        yield "problem   starts    paper   ours     paper    ours       paper      ours"
        for name, printed in TABLE_2.items():
            count = starts_for(method, name, quick)
            pairs = zip(printed[column], measure(method, name, count), strict=True)
            steps, trials, seconds = np.array(list(pairs))
            yield "{:9}{:7}{:9.2f}{:7.2f}{:10.2f}{:8.2f}{:12.1f}{:10.3f}".format(
                name, count, *steps, *trials, *(1000 * seconds)
            )
        yield ""
    yield NOTES


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use few starts")
    parser.add_argument("--output", type=Path, help="a folder to write paper_table.txt into")
    args = parser.parse_args()
    lines = []
    for line in table(args.quick):
        print(line, flush=True)
        lines.append(line + "\n")
    if args.output:
        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / "paper_table.txt").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
