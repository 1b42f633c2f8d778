"""From format 2 to format 3. Frozen: it imports nothing that a later release may change.

Pure descent goes on where it was. A search keeps its points, and its sources are rebuilt from them.
"""

import hashlib

import numpy as np

from pymoo_vmm.checkpoint.format1 import Plain
from pymoo_vmm.checkpoint.format1_fronts import Array

_NEW_OPTIONS: Plain = {"journal": None, "workers": None, "timeout": None, "on_error": "raise"}
_NEW_OPTIONS |= {"asynchronous": False, "noisy": "auto", "ref_points": None, "ref_width": None}
_LIVE, _FINISHED, _DOUBLE = 6, 1, float(np.finfo(float).eps)
# Format 1 stored only some of what an oracle knows. These are the values of the rest.
_FACTS: Plain = {
    "n_eval": 0,
    "n_repeats": 0,
    "n_retractions": 0,
    "precision": _DOUBLE,
    "jitter": 0.0,
}
_FACTS |= {"noise": None, "studied": False, "alone": False, "batched": False, "weight": 0}
_FACTS |= {"uses_jax": None, "uses_torch": False, "turned": ""}
_AUDIT: Plain = {"mode": "", "credit": 0.5, "paths": np.zeros(0), "doubtful": np.zeros((0, 2))}
_AUDIT |= {"ground": np.zeros((0, 0)), "size": np.zeros((0, 0))}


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
        record["descent"], known = _descent(method), _descent_points(method)
        X, told = _open_points(method, nothing[0]), run["told"]
        # The round that waits for its probes is proposed again, and then found in the log.
        seen = [(X, told["values"])] if told and len(X) == len(told["values"]) else []
        designs = [_repaired(points, run)["X"] for points in known]
    else:
        read = _search if "now" in method else _restart
        record["search"], seen, record["asked"] = read(method, run, nothing)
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
    audit = _AUDIT | part("audit.")
    audit |= {"paths": audit["paths"].tolist(), "doubtful": dict(audit["doubtful"].tolist())}
    return {
        "facts": {name: old.get(name, default) for name, default in _FACTS.items()},
        **{"n_jac": n_jac, "plan": plan or None, "rule": rule or None, "audit": audit},
        **{"sites": None, "is_placeholder": False, "partly_flat": False},
    }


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


def _descent_points(descent: Plain) -> list[Plain]:
    return [part["points"] for part in descent["finished"] + descent["blocks"]]


def _open_points(descent: Plain, none: Array) -> Array:
    trials = [block["trial"] for block in descent["blocks"]]
    return np.vstack([none, *trials, *(starts["X"] for starts in descent["waiting"])])


def _search(
    old: Plain, run: Plain, nothing: tuple[Array, Array]
) -> tuple[Plain, list[tuple[Array, Array]], Plain]:
    """Return the record of a search, its evaluated points, and the trials that are out."""
    now, wave, told = old["now"], old["wave"], run["told"]
    running = [] if wave is None else _descent_points(wave["descent"])
    waiting = [_unjudged(part["X"], part["values"]) for part in now["inbox"]]
    known = _repaired(_join([now["archive"]["points"], *running, *waiting]), run)
    evolution, anchors = now["evolution"], now["cover"]["ends"]
    others = [now["candidates"], now["given"], now["surrogate"], anchors and anchors["points"]]
    others += [evolution[name] for name in ("members", "relaxed", "misses")]
    known = {name: own[~np.isnan(known["values"]).all(axis=1)] for name, own in known.items()}
    seen = [(part["X"], part["values"]) for part in [known, *others] if part is not None]
    X = nothing[0] if now["batch"] is None else now["batch"]
    X = X if wave is None else _open_points(wave["descent"], nothing[0])
    queue, asked = now["queue"], _trials(nothing[0], None)
    if told is not None:
        seen.append((X, told["values"]))
    if run["asked_at"] is not None:
        asked = _trials(X, None) if told is None else _trials(X[told["accepted"]], None, True)
    elif now["stage"] == "sample":
        queue = np.vstack([X, queue])
    record = {"known": known, "shown": now["shown"], "queue": queue, "done": now["done"]}
    record |= {"typical": now["archive"]["typical"], "references": now["references"]}
    record |= {"runaways": now["runaways"], "binary_constraints": now["evidence"]["flags"]}
    return record, seen, asked


def _restart(
    old: Plain, run: Plain, nothing: tuple[Array, Array]
) -> tuple[Plain, list[tuple[Array, Array]], Plain]:
    """The same for a search that has come from format 1."""
    restart = old["restart"]
    rows = ~np.isnan(restart["known"]["values"]).all(axis=1)
    known = {name: own[rows] for name, own in restart["known"].items()}
    seen, X = [(known["X"], known["values"])], restart["pending"]
    if restart["pending_values"] is not None:
        seen, X = [*seen, (X, restart["pending_values"])], restart["probed"]
    X, is_open = nothing[0] if X is None else X, run["asked_at"] is not None
    record = {"known": known, "shown": restart["shown"], "done": restart["done"]}
    record |= {"queue": X[:0] if is_open else X, "binary_constraints": False}
    record |= dict.fromkeys(("typical", "references", "runaways"))
    return record, seen, _trials(X if is_open else X[:0], None, restart["probed"] is not None)


def _trials(X: Array, values: Array | None, probed: bool = False) -> Plain:
    """Return trials of the user's: finished ones with their values, or else pending ones."""
    zero = np.zeros(len(X), dtype=np.int8)
    trials = {"X": X, "origin": zero, "tag": zero.astype(int), "id": np.full(len(X), -1)}
    trials |= {"wants_jacobian": np.full(len(X), probed), "repeat": zero > 0}
    if values is None:
        return trials | {"state": zero, "values": X[:, :0]}
    return trials | {"state": zero + _FINISHED, "values": values}


def _unjudged(X: Array, values: Array) -> Plain:
    zero, unknown = np.zeros(len(X), dtype=int), np.full(values.shape, np.nan)
    points = {"start": zero - 1, "X": X, "values": values, "theta": unknown[:, 0]}
    return points | {"weights": unknown, "n_steps": zero, "n_trials": zero, "status": zero + _LIVE}


def _join(tables: list[Plain]) -> Plain:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _repaired(points: Plain, run: Plain) -> Plain:
    pairs, repaired = zip(points["X"], points["values"], strict=True), run.get("repaired", {})
    X = [repaired.get(_key(x, values), x) for x, values in pairs]
    return points | {"X": np.reshape(X, points["X"].shape)}
