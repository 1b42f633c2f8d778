"""Pickling and copying of our algorithms.

A checkpoint is pymoo's own attributes and the options, by name, plus one entry "pymoo_vmm" that
holds only dictionaries, lists, arrays and numbers under a format version. It names no class of ours
but the algorithm's public one, so it opens after the others have moved.
"""

import copy
from typing import Any

from pymoo_vmm.output import DescentOutput
from pymoo_vmm.termination import ThetaTermination

FORMAT = 1
_KEY = "pymoo_vmm"


def store(attributes: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Return the state to pickle, without what is rebuilt or belongs to this process."""
    state = {name: value for name, value in attributes.items() if not name.startswith("_")}
    state["executor"] = None
    if type(state["termination"]) is ThetaTermination:
        own = own | {"own_termination": vars(state.pop("termination"))}
    if type(state["output"]) is DescentOutput:
        del state["output"]
    if state["display"] is not None:
        display = state["display"] = copy.copy(state["display"])
        display.progress = None  # a live bar holds a generator
        if type(display.output) is DescentOutput:
            display.output = None
    return state | {_KEY: own | {"format": FORMAT}}


def load(state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the attributes, and our own part in the current format."""
    attributes = dict(state)
    own = attributes.pop(_KEY)
    if own["format"] > FORMAT:
        raise ValueError(
            f"This checkpoint has format {own['format']}, and this release reads up to {FORMAT}. "
            "Upgrade pymoo-vmm."
        )
    if "own_termination" in own:
        attributes["termination"] = ThetaTermination()
        vars(attributes["termination"]).update(own["own_termination"])
    attributes.setdefault("output", DescentOutput())
    if attributes["display"] is not None and attributes["display"].output is None:
        attributes["display"].output = attributes["output"]
    return attributes, own
