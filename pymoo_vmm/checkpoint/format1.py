"""From format 1 to format 2.

Pure descent goes on where it was. A search keeps its points, and its descents begin again there.
Format 1 did not store which points were on show, so this repeats how its release chose them.
"""

import copy

import numpy as np
from pymoo.algorithms.moo.moead import default_decomp
from pymoo.core.problem import Problem
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, finite_rows
from pymoo_vmm.checkpoint.format1_descent import Plain, kept_metric, migrate_descent, migrate_points
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, LIVE, NON_FINITE, STALLED, UNBOUNDED
from pymoo_vmm.front.selection import fill, gaps, non_dominated, thin
from pymoo_vmm.plain import to_plain

# All evaluated points of a search, those on show, the open batch, and whether the run had ended.
_Front = tuple[Points, Points, Array, bool]
_NEW_OPTIONS: Plain = dict.fromkeys(("evolve", "surrogate", "eliminate_duplicates"), True)
_NEW_OPTIONS |= dict.fromkeys(("crossover", "mutation", "n_offsprings", "repair"))


def migrate(attributes: Plain, old: Plain) -> tuple[Plain, Plain]:
    """Return the attributes and our own part of a checkpoint, in format 2."""
    hybrid, run = "vmm" in attributes, old["run"]
    attributes = ({"eliminate_duplicates": True} if hybrid else _NEW_OPTIONS) | attributes
    own: Plain = {
        "run": {
            "n_generations": run["n_rounds"],
            "started": run["n_rounds"] > 0,
            "told": run["told"],
            "asked_at": run.get("asked_at"),
            "told_slopes": attributes["gradient_source"] == "analytic"
            and not old.get("oracle", {}).get("plan.analytic"),
            "warned": run["warned"],
        },
        "extras": run["extras"],
        "oracle": old.get("oracle"),
        "report": migrate_points(old["report"]) if "report" in old else None,
        "termination": old.get("own_termination"),
    }
    if "search" not in old:
        return attributes, own
    if not hybrid and not attributes["spread"]:
        attributes |= kept_metric(old["search"], attributes)
        return attributes, own | {"method": migrate_descent(old["search"])}
    known, shown, trials, done = (_hybrid if hybrid else _spreading)(old["search"], attributes)
    told, asked = run["told"], "asked_at" in run
    restart = {
        "known": to_plain(known),
        "shown": to_plain(shown) if run["n_rounds"] else None,
        "done": done,
        # The points of an open batch, which the user may be about to tell.
        "pending": trials if asked or told is not None or not run["n_rounds"] else None,
        "pending_values": None if told is None else told["values"],
        "probed": trials[told["accepted"]] if asked and told is not None else None,
    }
    own["run"]["told"] = None
    return attributes, own | {"method": {"restart": restart}}


def unjudged(X: Array, values: Array) -> Points:
    """Return points that no descent has reached."""
    return Points.at(np.full(len(X), -1), X, values)


def _spreading(search: Plain, attributes: Plain) -> _Front:
    """Read the state of `VMM(spread=True)`."""
    problem, m = attributes["problem"], attributes["problem"].n_obj
    if search["result"] is not None:
        result = _points(search["result"])
        return result, result, result.X[:0], True
    running, trials = _descents(search["descent"], m), _trials(search["descent"], problem)
    if search["archive"] is None:
        return running, running, trials, False
    known = Points.join([_points(search["archive"]), _admissible(running, problem)])
    front = known.take(non_dominated(known.values[:, :m]))
    shown = front.take(thin(front.values[:, :m], attributes["pop_size"]))
    return known, shown, trials, False


def _hybrid(search: Plain, attributes: Plain) -> _Front:
    """Read the state of `HybridMOEAD`."""
    problem, elite, job = attributes["problem"], _points(search["elite"]["table"]), search["job"]
    trials = elite.X[:0] if search["round"] is None else search["round"]["X"]
    if job is not None:
        trials = np.vstack([trials, _trials(job["search"].get("descent", job["search"]), problem)])
    if not search["population"]:
        return elite, elite, trials, False
    members, shown = unjudged(search["population"]["X"], search["population"]["V"]), elite
    if not len(elite):
        shown = members.view()
        shown.status = np.full(len(members), NON_FINITE)
    elif search["elite"]["records"]:
        with np.errstate(all="ignore"):
            shown = _shown(search, elite, members, attributes)
    if search["runaways"] is not None:
        shown = Points.join([shown, _points(search["runaways"])])
    done = search["schedule"]["ending"] and not search["schedule"]["due"] and job is None
    return Points.join([elite, members]), shown, trials, bool(done)


def _shown(search: Plain, points: Points, members: Points, attributes: Plain) -> Points:
    """Return the best point for each direction, or else the nearest to even places on the front."""
    problem, directions, spacing = (attributes[name] for name in ("problem", "ref_dirs", "spacing"))
    frame, (count, m) = search["elite"]["frame"], directions.shape
    directed = not _spread_evenly(directions) if spacing == "auto" else spacing == "directions"

    def normalised(values: Array) -> Array:
        return (values[:, :m] - frame["ideal"]) / frame["extent"]

    P, places = normalised(points.values), None
    if search["anchors"] is not None:
        own = normalised(search["anchors"])
        valid = np.mean((own[:, None] - P).min(axis=2).max(axis=1) > 2e-3) <= 0.1
        ahead = (own[:, None] - P).max(axis=2).min(axis=0).max() - np.quantile(gaps(own), 0.9)
        places = own if valid and (directed or count == 1 or ahead <= 2e-3) else None
    if places is None and directed:
        points = Points.join([points, _admissible(members, problem)])
        points = points.take(non_dominated(points.values[:, :m]))
        weights = np.maximum(directions, 1e-6 * directions.max(axis=1, keepdims=True))
        decomposition = copy.copy(attributes["decomposition"]) or default_decomp(problem)
        scores = decomposition.do(normalised(points.values), weights=weights, _type="many_to_many")
        return points.take(scores.argmin(axis=0))
    if places is None and len(P) > count:
        places = _along_curve(P, count) if m == 2 else _on_surface(P, count)
    rows = np.arange(len(P))
    if places is not None:
        favour = 0.5 * (points.status != LIVE) + 0.5 * (points.status == CONVERGED)
        flat = (part - part.mean(axis=1, keepdims=True) for part in (places, P))
        miss = cdist(*flat) + 0.3 * P.sum(axis=1) / np.sqrt(m)
        rows = (miss - 0.2 * np.median(gaps(places)) * favour).argmin(axis=1)
    if not directed:
        rows = fill(P, rows, count)
        rows = rows[np.argsort(points.values[rows, 0], kind="stable")]
    return points.take(rows)


def _spread_evenly(directions: Array) -> bool:
    points = np.unique(directions / directions.sum(axis=1, keepdims=True), axis=0)
    anywhere = np.random.default_rng(0).dirichlet(np.ones(points.shape[1]), size=500)
    holes = KDTree(points).query(anywhere)[0]
    return bool(np.quantile(holes, 0.95) <= 2 * np.median(gaps(points)) + 1e-12)


def _along_curve(P: Array, count: int) -> Array:
    P = P[np.argsort(P[:, 0])]
    lengths = full = np.linalg.norm(np.diff(P, axis=0), axis=1)
    for _ in range(5):
        lengths = np.minimum(lengths, lengths.sum() / count)
    arc = np.concatenate([[0.0], np.cumsum(lengths)])
    places = np.linspace(0, arc[-1], count) if count > 1 else arc[-1:] / 2
    link, share = np.divmod(np.interp(places, arc, np.arange(len(P))), 1)
    link = link.astype(int)
    share = np.where(np.append(full > 2 * lengths, False)[link], share.round(), share)[:, None]
    return (1 - share) * P[link] + share * P[np.minimum(link + 1, len(P) - 1)]


def _on_surface(P: Array, count: int) -> Array:
    corners = np.unique(np.argmax(P - 1e-3 * P.sum(axis=1, keepdims=True), axis=0))
    P = P[fill(P, corners, max(2 * count, 50))]
    centres, pinned = P[:count].copy(), len(corners) * (count >= 4 * P.shape[1])
    spacing, size = float(np.median(gaps(P))), 8 * max(count, 25)
    rng, reach = np.random.default_rng(0), min(len(P), 12)
    distance, neighbours = KDTree(P).query(P, k=list(range(1, reach + 1)))
    neighbours = np.where(distance <= 3 * spacing, neighbours, neighbours[:, :1])
    first = np.arange(size)[:, None] % len(P)
    others = neighbours[first, rng.integers(min(1, reach - 1), reach, size=(size, 2))]
    shares = rng.dirichlet(np.full(3, 0.6), size=size)
    cloud = (shares[:, :, None] * P[np.hstack([first, others])]).sum(axis=1)
    weights = 1 / KDTree(cloud).query_ball_point(cloud, 0.3 * spacing, return_length=True)
    for _ in range(10):
        cell = KDTree(centres).query(cloud)[1]
        mass = np.bincount(cell, weights, len(centres))
        sums = np.column_stack([np.bincount(cell, weights * x, len(centres)) for x in cloud.T])
        moving = (mass > 0) & (np.arange(len(centres)) >= pinned)
        centres[moving] += 1.3 * (sums[moving] / mass[moving, None] - centres[moving])
    return centres


def _descents(descent: Plain, m: int) -> Points:
    """Return every start in order. One that began on a plateau is stalled, if others are lower."""
    points = Points.join([_points(part) for part in descent["finished"] + descent["blocks"]])
    flat = [part["flat"] for part in descent["finished"]]
    flat += [np.zeros((len(block["X"]), m), dtype=bool) for block in descent["blocks"]]
    F = points.values[:, :m]
    lowest = np.where(np.isfinite(F), F, np.inf).min(axis=0)
    plateau = (np.concatenate(flat) & (lowest < F)).any(axis=1) & (points.n_steps == 0)
    points.status[plateau & (points.status == CONVERGED)] = STALLED
    return points.take(np.argsort(points.start))


def _trials(descent: Plain, problem: Problem) -> Array:
    return np.vstack([np.zeros((0, problem.n_var))] + [part["trial"] for part in descent["blocks"]])


def _points(table: Plain) -> Points:
    return Points(**migrate_points(table))


def _admissible(points: Points, problem: Problem) -> Points:
    V, end = points.values, problem.n_obj + problem.n_ieq_constr
    met = (V[:, problem.n_obj : end] <= 0).all(axis=1) & (np.abs(V[:, end:]) <= 1e-4).all(axis=1)
    return points.take(finite_rows(V) & met & ~np.isin(points.status, (UNBOUNDED, NON_FINITE)))
