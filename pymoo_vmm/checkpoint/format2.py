"""From format 2 to format 3.

Pure descent goes on where it was. A search keeps its points, and its sources are rebuilt from them.
"""

import hashlib

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.checkpoint.format1 import unjudged
from pymoo_vmm.checkpoint.format1_descent import Plain
from pymoo_vmm.derivatives.oracle import OracleState
from pymoo_vmm.descent.state import Points
from pymoo_vmm.evaluation.facts import Facts
from pymoo_vmm.plain import to_plain
from pymoo_vmm.trials.trials import Origin, Trials

_NEW_OPTIONS: Plain = {"journal": None, "workers": None, "timeout": None, "on_error": "raise"}
_NEW_OPTIONS |= {"asynchronous": False, "noisy": "auto", "ref_points": None, "ref_width": None}


def migrate(attributes: Plain, old: Plain) -> tuple[Plain, Plain]:
    """Return the attributes and our own part of a checkpoint, in format 3."""
    attributes = {"mating": None} | attributes
    if "vmm" not in attributes:
        attributes = _NEW_OPTIONS | attributes
    run, method, extras = old["run"], old.get("method"), old["extras"]
    new: Plain = {"record": None, "columns": [], "outputs": [], "cache": None}
    new |= {"is_snapshot": method is None, "termination": old["termination"]}
    if method is None and old["report"] is None:
        return attributes, new
    problem, state = attributes["problem"], _state(run, attributes["evaluator"].n_eval)
    width = problem.n_obj + problem.n_ieq_constr + problem.n_eq_constr
    nothing = np.zeros((0, problem.n_var)), np.zeros((0, width))
    if method is None:
        record = {"state": state, "points": old["report"], "offspring": _trials(*nothing)}
        outputs = [extras.get(_key(x), {}) for x in old["report"]["X"]]
        return attributes, new | {"record": record, "outputs": outputs}
    oracle = _oracle(old["oracle"], attributes["n_jac"], width, run["told"] is not None)
    record = {"state": state, "oracle": oracle, "scale": old["oracle"]["scale"]}
    record |= {"search": None, "descent": None, "asked": _trials(nothing[0], None)}
    if "blocks" in method:
        record["descent"] = _descent(method)
        X, told = _open_points(method, nothing[0]), run["told"]
        # The batch that waits for its probes is proposed again, and then found in the log.
        seen = [(X, told["values"])] if told and len(X) == len(told["values"]) else []
        designs = [_repaired(points, run).X for points in _descent_points(method)]
    else:
        search = _as_restart(method, run, nothing[0]) if "now" in method else method["restart"]
        record["search"], seen, record["asked"] = _search(search, run, nothing[0])
        designs = [X for X, _ in seen]
    X, values = (np.vstack(parts) for parts in zip(nothing, *seen, strict=True))
    rows = np.sort(np.unique(X, axis=0, return_index=True)[1]) if len(X) else np.arange(0)
    state["first_of_generation"] = len(rows)
    record |= {"finished": _trials(X[rows], values[rows]), "sizes": [len(rows)] * bool(len(rows))}
    record |= {"n_forgotten": 0, "n_ids": 0, "counts": np.array([len(rows)])}
    record["designs"] = np.vstack([nothing[0], *(designs if extras else ())])
    new["outputs"] = [extras.get(_key(x), {}) for x in record["designs"]]
    return attributes, new | {"record": record, "columns": [{}] * len(record["sizes"])}


def _key(*parts: Array) -> bytes:
    return hashlib.blake2b(b"".join(part.tobytes() for part in parts), digest_size=12).digest()


def _state(run: Plain, n_eval: int) -> Plain:
    is_open = run["asked_at"] is not None
    monitor: Plain = {"attributes": {}, "harmless": [], "decisive": [], "suspects": [], "seen": []}
    monitor |= {"design": None, "since": 0, "wants_repeat": False, "changed": False}
    return {
        **{name: run[name] for name in ("n_generations", "started", "warned")},
        **{name: run.get(name, 0.0) for name in ("carried", "completion")},
        **dict.fromkeys(("first_of_generation", "credit", "n_inherited"), 0),
        "closed_at": None,
        "kind": None,
        "stage": run.get("stage", ""),
        "counted": run["asked_at"] if is_open else n_eval,
        "told": run.get("asks", False) or is_open or run["told"] is not None,
        "told_jacobians": run["told_slopes"],
        "last_asked": [-1] * is_open,
        "n_retractions": run.get("n_retractions", 0),
        "monitor": monitor | {"last_checked": False},
        **{"sized_asks": False, "as_asked": 1.0, "endless": False, "open_bounds": None},
        "repaired": {},
    }


def _oracle(old: Plain, n_jac: int, width: int, probing: bool) -> Plain:
    def part(prefix: str) -> Plain:
        return {k.removeprefix(prefix): v for k, v in old.items() if k.startswith(prefix)}

    plan: Plain = {name: text.split(",") if text else [] for name, text in part("plan.").items()}
    if plan:
        # Format 1 knew a second way to trace NumPy code, which is now the only one.
        modes = ("trace" if mode == "deep trace" else mode for mode in plan["tracers"])
        plan = {"unfilled": []} | plan | {"tracers": list(dict.fromkeys(modes))}
    rule = part("rule.")
    if probing and not rule:  # the probes that are out were chosen without a measurement
        rule = dict.fromkeys(("floor", "size", "slope", "curvature"), np.zeros(width))
        rule |= {"precision": old["precision"], "central": True}
    # Earlier formats stored only some of what an oracle knows. The rest is as in a new one.
    new, audit = to_plain(OracleState(Facts())), part("audit.")
    if audit:
        audit |= {"paths": audit["paths"].tolist(), "doubtful": dict(audit["doubtful"].tolist())}
    for name, stored in ("facts", old), ("audit", audit):
        new[name] = {key: stored.get(key, default) for key, default in new[name].items()}
    return new | {"n_jac": n_jac, "plan": plan or None, "rule": rule or None}


def _descent(old: Plain) -> Plain:
    """Return the state of pure descent, with the fields that format 1 left to their defaults."""

    def warmed(part: Plain) -> Plain:
        blank = dict.fromkeys(("unit", "kinks"), np.zeros(0))
        return part | {"warm": part.get("warm") and blank | part["warm"]}

    waiting = [{"scalarization": None, "front": None} | warmed(part) for part in old["waiting"]]
    # Newton's state in format 1 had a field that only QNM reads.
    blocks = [
        {k: v for k, v in b.items() if k != "unlearned" or "due" not in b} for b in old["blocks"]
    ]
    for block in (b for b in blocks if "stall" in b):
        change = np.zeros_like(block["J"][:, : block["flat"].shape[1]])
        block["flatness"] = {"centre": block["points"]["X"].copy(), "change": change}
        block["flatness"]["probing"] = np.zeros(len(change), dtype=bool)
    return old | {
        "blocks": blocks,
        "waiting": waiting,
        "finished": [warmed(part) for part in old["finished"]],
    }


def _descent_points(descent: Plain) -> list[Points]:
    return [Points(**part["points"]) for part in descent["finished"] + descent["blocks"]]


def _open_points(descent: Plain, none: Array) -> Array:
    trials = [block["trial"] for block in descent["blocks"]]
    return np.vstack([none, *trials, *(starts["X"] for starts in descent["waiting"])])


def _as_restart(old: Plain, run: Plain, none: Array) -> Plain:
    """Return a search in the form in which format 2 held one that had come from format 1."""
    now, wave, told, asked = old["now"], old["wave"], run["told"], run["asked_at"] is not None
    running = [] if wave is None else _descent_points(wave["descent"])
    waiting = [unjudged(part["X"], part["values"]) for part in now["inbox"]]
    known = _repaired(Points.join([Points(**now["archive"]["points"]), *running, *waiting]), run)
    anchors = now["cover"]["ends"]
    others = [now["candidates"], now["given"], now["surrogate"], anchors and anchors["points"]]
    others += [now["evolution"][name] for name in ("members", "relaxed", "misses")]
    X = now["batch"] if wave is None else _open_points(wave["descent"], none)
    return {
        **{name: now[name] for name in ("shown", "done", "queue", "references", "runaways")},
        "known": to_plain(known),
        "others": [part for part in others if part is not None],
        "pending": X if asked or told or now["stage"] == "sample" else None,
        "pending_values": told and told["values"],
        "probed": X[told["accepted"]] if asked and told else None,
        "typical": now["archive"]["typical"],
        "flags": now["evidence"]["flags"],
    }


def _search(old: Plain, run: Plain, none: Array) -> tuple[Plain, list[tuple[Array, Array]], Plain]:
    """Return the record of a search, its evaluated points, and the trials that are out."""
    rows = ~np.isnan(old["known"]["values"]).all(axis=1)
    known, X = {name: own[rows] for name, own in old["known"].items()}, old["pending"]
    seen = [(part["X"], part["values"]) for part in [known, *old.get("others", ())]]
    if old["pending_values"] is not None:
        seen, X = [*seen, (X, old["pending_values"])], old["probed"]
    X, is_open = none if X is None else X, run["asked_at"] is not None
    record = {name: old.get(name) for name in ("shown", "typical", "references", "runaways")}
    record |= {"known": known, "done": old["done"], "binary_constraints": old.get("flags", False)}
    record["queue"] = np.vstack([none if is_open else X, old.get("queue", none)])
    return record, seen, _trials(X if is_open else none, None, old["probed"] is not None)


def _trials(X: Array, values: Array | None, probed: bool = False) -> Plain:
    """Return trials of the user's: finished ones with their values, or else pending ones."""
    trials = Trials.at(X, Origin.user, wants_jacobian=probed)
    return to_plain(trials if values is None else trials.finished(values))


def _repaired(points: Points, run: Plain) -> Points:
    pairs, repaired = zip(points.X, points.values, strict=True), run.get("repaired", {})
    points.X = np.reshape([repaired.get(_key(x, values), x) for x, values in pairs], points.X.shape)
    return points
