"""From format 1 to format 2.

Pure descent goes on where it was. A search keeps its points, and its descents begin again there.
"""

from pymoo_vmm.checkpoint.format1_descent import Plain, kept_metric, migrate_descent, migrate_points
from pymoo_vmm.checkpoint.format1_fronts import hybrid_points, spreading_points
from pymoo_vmm.plain import to_plain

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
    search = old["search"]
    found = hybrid_points(search, attributes) if hybrid else spreading_points(search, attributes)
    told, asked = run["told"], "asked_at" in run
    restart = {
        "known": to_plain(found.known),
        "shown": to_plain(found.shown) if run["n_rounds"] else None,
        "done": found.done,
        # The points of an open batch, which the user may be about to tell.
        "pending": found.trials if asked or told is not None or not run["n_rounds"] else None,
        "pending_values": None if told is None else told["values"],
        "probed": found.trials[told["accepted"]] if asked and told is not None else None,
    }
    own["run"]["told"] = None
    return attributes, own | {"method": {"restart": restart}}
