"""`suggest`: the next experiments of a campaign whose only state is a spreadsheet."""

import os
from contextlib import closing

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.termination import NoTermination

from pymoo_vmm.adapter.validation import require_count
from pymoo_vmm.algorithm import VMM
from pymoo_vmm.journal.layout import Journal, Schema
from pymoo_vmm.journal.writer import Writer
from pymoo_vmm.trials.space import Space


def suggest(
    problem: Problem, journal: Journal | str | os.PathLike[str], n: int = 6, seed: int | None = None
) -> Population:
    """Add the next designs to measure to a CSV file, as rows without results, and return them.

    The choice rests on the rows that have results, and keeps away from those that await theirs.
    All other cells stay as they were typed. There are fewer than `n` only if no design is left.

    Args:
        problem: It gives the variables, their bounds and the numbers of results. It is not called.
        journal: The file, or a `Journal` that also names its columns. It is created if missing.
        n: How many rows to add.
        seed: With the same seed, the same rows give the same new ones, in whatever order.
    """
    require_count("n", n)
    with closing(Writer()) as writer, writer.running():
        table = writer.open(Schema(journal, problem, Space.of(problem)))
        earlier = table.read()[0]
        earlier = earlier.take(np.lexsort(np.hstack([earlier.values, earlier.X]).T))
        # One seed for all days would draw the same points again.
        today = np.random.default_rng(None if seed is None else [seed, len(earlier)])
        algorithm = VMM(gradient="finite")
        algorithm.setup(problem, termination=NoTermination(), seed=int(today.integers(2**31)))
        # People round, so there can be no descents or differences.
        algorithm._state.as_asked, algorithm._oracle.caller.evaluable = 0.0, False
        with algorithm._lent() as run:
            run.adopt(earlier, {})
        points, pending = algorithm.ask(n), run.log.pending.trials
        new = pending.take(np.isin(pending.id, points.get("vmm_id")))
        table.sheet.replace(table.format(new, {}))
    return points
