"""Print the tables of docs/benchmarks.md, measured on one thread.

python -m benchmarks                      # all of them; the first run also fills the peers' cache
python -m benchmarks speed --seeds 3
python -m benchmarks coco --help          # alone, this and `ablation` take options of their own
"""

import os
import runpy
import sys

# Must be set before NumPy loads.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from benchmarks import elementwise, growth, laboratory, preferences, quality, rough, scale, speed
from benchmarks.tables import chosen_tables


def script(module, takes_seeds=False):
    """Run a benchmark that also has a command line of its own."""

    def run(seeds):
        sys.argv = [module, *(["--seeds", str(len(seeds))] if takes_seeds else [])]
        runpy.run_module(module, run_name="__main__", alter_sys=True)
        print()

    return run


TABLES = {
    "standard": quality.standard,
    "shapes": quality.shapes,
    "designs": quality.designs,
    "units": quality.units,
    "unbudgeted": quality.unbudgeted,
    "kinks": script("benchmarks.kinks"),
    "users": rough.users,
    "rounding": rough.rounding,
    "multimodal": rough.multimodal,
    "constrained": rough.constrained,
    "held-out": rough.held_out,
    "steps": rough.steps,
    "coco": script("benchmarks.coco"),
    "discrete": script("benchmarks.discrete", takes_seeds=True),
    "small-budgets": script("benchmarks.small_budgets", takes_seeds=True),
    "noise": script("benchmarks.noise", takes_seeds=True),
    "hybrid": script("benchmarks.hybrid", takes_seeds=True),
    "preferences": preferences.beside_rnsga2,
    "speed": speed.peers,
    "to-quality": speed.to_quality,
    "elementwise": elementwise.runs,
    "metrics": speed.metrics,
    "paper": script("benchmarks.paper_speed"),
    "scale": scale.sizes,
    "growth": growth.evaluations,
    "points": growth.points,
    "laboratory": laboratory.campaigns,
    "journal": laboratory.overhead,
    "parallel": script("benchmarks.parallel"),
}


def main():
    if sys.argv[1:2] in (["coco"], ["ablation"]):
        runpy.run_module(f"benchmarks.{sys.argv.pop(1)}", run_name="__main__", alter_sys=True)
        return
    names, seeds = chosen_tables(TABLES, __doc__)
    for name in names:
        print(f"## {name}\n", flush=True)
        TABLES[name](seeds)


if __name__ == "__main__":
    main()
