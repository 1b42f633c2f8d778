"""The format of a pickled algorithm, and the migration of earlier formats.

A checkpoint is pymoo's own attributes and the options, by name, plus one entry "pymoo_vmm" that
holds only dictionaries, lists, arrays and numbers under a format version. It names no class of ours
but the algorithm's public one, so it opens after the others have moved.
"""

from dataclasses import dataclass, field

from pymoo_vmm.checkpoint import format1, format2
from pymoo_vmm.checkpoint.format1_descent import Plain
from pymoo_vmm.plain import from_plain
from pymoo_vmm.trials.trials import Extras

FORMAT = 3
_KEY = "pymoo_vmm"

__all__ = ["FORMAT", "Plain", "Stored", "load", "store"]


@dataclass
class Stored:
    """Our part of a checkpoint. Before `setup` it is empty.

    Attributes:
        record: The `Record` of a run, or the `Snapshot` in a history.
        columns: The problem's further outputs, for each batch of the log.
        outputs: Those of the record's designs, or of a snapshot's points and then its trials.
        cache: The rest of the state, with the hash of the code that can read it.
        termination: The attributes of our default termination, if that is in use.
    """

    record: Plain | None = None
    columns: list[Extras] = field(default_factory=list)
    outputs: list[dict[str, object]] = field(default_factory=list)
    cache: Plain | None = None
    is_snapshot: bool = False
    termination: Plain | None = None


def store(attributes: Plain, own: Stored) -> Plain:
    """Return the state to pickle, without what is rebuilt or belongs to this process."""
    state = {name: value for name, value in attributes.items() if not name.startswith("_")}
    return state | {"executor": None, _KEY: vars(own) | {"format": FORMAT}}


def load(state: Plain) -> tuple[Plain, Stored]:
    """Return the attributes, and our own part in the current format."""
    attributes = dict(state)
    own = dict(attributes.pop(_KEY))
    version = own.pop("format")
    if version > FORMAT:
        raise ValueError(
            f"This checkpoint has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade pymoo-vmm."
        )
    if version == 1:
        attributes, own = format1.migrate(attributes, own)
    if version <= 2:
        attributes, own = format2.migrate(attributes, own)
    return attributes, from_plain(Stored, own)
