"""`Journal`, and the columns of its file. docs/laboratory.md describes the format."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm.journal.cells import escape, fold, labels
from pymoo_vmm.trials.names import read_names, read_signs
from pymoo_vmm.trials.space import Space

FORMAT = 1
# The heading of the last column: the format, and the counts of variables, objectives, constraints.
_VERSION = re.compile(r"journalformat(\d+)(?:\((\d+)x(\d+)f(\d+)g\))?")


@dataclass(frozen=True)
class Journal:
    """A CSV file of evaluations, for `VMM(journal=...)` and `suggest`, and its columns' names.

    Args:
        path: The file. It is created if it is missing.
        variables: Names in place of x1, x2, ..., or of the problem's own.
        objectives: Names in place of f1, f2, ...
        constraints: Names in place of g1, g2, ... and then h1, h2, ...
        maximize: The names of the objectives that the problem returns negated. The file holds
            the positive quantity.
    """

    # Checkpoints name the class by this path, which will not move.
    __module__ = "pymoo_vmm"

    path: str | os.PathLike[str]
    variables: Sequence[str] | None = None
    objectives: Sequence[str] | None = None
    constraints: Sequence[str] | None = None
    maximize: Sequence[str] = ()


class Schema:
    """The columns that a problem needs.

    Attributes:
        names: The headings of the variables, objectives and constraints.
        signs: By these the values are multiplied in the file.
        labels: The cell of each option, by the column of its choice.
        own: The headings of the journal's other columns.
    """

    def __init__(self, journal: object, problem: Problem, space: Space) -> None:
        journal = Journal(journal) if isinstance(journal, str | os.PathLike) else journal
        if not isinstance(journal, Journal) or Path(journal.path).is_dir():
            raise ValueError(f"journal must be a file's path or a Journal, not {journal!r}.")
        self.path, self.space = Path(journal.path).expanduser().resolve(), space
        counts = {"f": problem.n_obj, "g": problem.n_ieq_constr, "h": problem.n_eq_constr}
        f, g, h = ([f"{letter}{i + 1}" for i in range(n)] for letter, n in counts.items())
        x = read_names("variables", journal.variables, space.names)
        f = read_names("objectives", journal.objectives, f)
        g = read_names("constraints", journal.constraints, g + h)
        self.names, self.shape = [escape(name) for name in x + f + g], (len(x), len(f), len(g))
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"The journal's columns must have different names: {x + f + g}.")
        self.signs = np.r_[read_signs(journal.maximize, f), np.ones(len(g))]
        self.labels = {j: labels(options) for j, options in space.options.items()}
        self.words = [label for column in self.labels.values() for label in column]
        self.taken = set(map(fold, self.names))
        own = ("id", "state", "source", "seconds", "error")
        self.own = {key: "vmm_" * (key in self.taken) + key for key in own}
        self.taken |= set(map(fold, self.own.values()))
        self.version = f"journal format {FORMAT} ({len(x)}x {len(f)}f {len(g)}g)"
        self.header = [self.own["id"], *self.names, *list(self.own.values())[1:], self.version]

    def heading(self, key: str) -> str:
        """Return the heading of an extra output."""
        if key in ("vmm_seconds", "vmm_error"):
            return self.own[key.removeprefix("vmm_")]
        return escape("out_" * (fold(key) in self.taken) + key)

    def key(self, heading: str) -> str:
        """Undo `heading`, for the user's own outputs."""
        key = heading.removeprefix("'")
        return key[4:] if key.startswith("out_") and fold(key[4:]) in self.taken else key

    def locate(self, header: list[str]) -> dict[str, int]:
        """Return the column of each heading in a file, if that file can be of this problem."""
        columns: dict[str, int] = {}
        exact, folded = set(self.header), set(map(fold, header))
        # Without a format's heading, only x4 beside x3 shows that a problem was larger.
        ends = zip("xfg", self.shape, strict=True)
        counts = [n + (f"{c}{n}" in exact and f"{c}{n + 1}" in folded) for c, n in ends]
        similar = {fold(name): name for name in self.header}
        for j, cell in enumerate(header):
            name = cell.strip() if cell.strip() in exact else similar.get(fold(cell), cell)
            if version := _VERSION.fullmatch(fold(cell)):
                name, counts = self.version, [int(n or 0) for n in version.groups()[1:]]
                if int(version[1]) > FORMAT:
                    raise ValueError(f"{self.path} has {cell!r}. Upgrade pymoo-vmm to read it.")
            if columns.setdefault(name, j) != j and name in exact:
                raise ValueError(f"{self.path} has two columns named {name!r}. Rename one.")
        missing = [name for name in self.names if name not in columns]
        if missing or np.greater(counts, self.shape).any():
            cause = f"no column {missing[0]!r}" if missing else "more variables or results"
            raise ValueError(
                f"{self.path} seems to be the journal of another problem: it has {cause}. Its "
                f"columns are {header}. Use another file, or name them with Journal(...)."
            )
        return columns
