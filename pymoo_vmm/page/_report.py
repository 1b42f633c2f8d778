"""`report`: a result as the data of the page, which `assets/state.js` describes."""

import json
import re
from importlib.resources import files
from pathlib import Path

import numpy as np
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_vmm.decision._columns import Maximize, Names
from pymoo_vmm.decision._designs import Designs
from pymoo_vmm.decision._frame import tabulate
from pymoo_vmm.page._progress import progress

_INSERT = re.compile(r"/\* insert (\S+) \*/")


def report(
    res: Result,
    path: str | Path,
    variables: Names = None,
    objectives: Names = None,
    constraints: Names = None,
    maximize: Maximize = (),
) -> Path:
    """Write a page to explore the result of any pymoo algorithm, and return its path.

    The page is one HTML file that works offline. Its reader can filter, inspect, compare and
    download the designs, and see the run's progress. Names and `maximize` are as for `to_frame`.
    """
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError('report needs Plotly: pip install "pymoo-vmm[report]".') from error

    front = shown = Designs.front(res, required=False)
    if not len(front) and res.pop is not None:  # the page then explains the nearest miss
        ranked = sorted(res.pop, key=lambda p: (not np.isfinite([*p.F, *p.CV]).all(), *p.CV))
        shown = Designs(Population(ranked[:1]), res.problem)
    columns = tabulate(shown, variables, objectives, constraints, maximize)
    data = {
        "problem": str(res.problem.name()),
        "algorithm": type(res.algorithm).__name__ if res.algorithm else None,
        "evaluations": res.algorithm.evaluator.n_eval if res.algorithm else None,
        "seconds": getattr(res, "exec_time", None),
        "message": str(getattr(res, "message", None) or ""),
        "empty": not front.usable.any(),
        "columns": [vars(c) | {"whole": c.values.dtype.kind in "iu"} for c in columns],
        "weights": shown.certified("weights", res.problem.n_obj),
        "progress": progress(res, front.F[front.usable]),
    }
    # Without "<", no text of the user's can end the script that holds it.
    parts = {"data": json.dumps(data, default=_plain).replace("<", r"\u003c")}
    parts["plotly"] = get_plotlyjs()
    page = _INSERT.sub(lambda found: parts.get(found[1]) or _asset(found[1]), _asset("page.html"))
    Path(path).write_text(page, "utf-8")
    return Path(path)


def _plain(value: np.ndarray | np.generic) -> object:
    """Return numbers as they are, and all else as text."""
    return value.tolist() if value.dtype.kind in "iuf" else [str(item) for item in value.flat]


def _asset(name: str) -> str:
    return (files("pymoo_vmm.page") / "assets" / name).read_text("utf-8")
