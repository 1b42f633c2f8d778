"""The rows of a journal as trials, and trials as rows."""

import re
import warnings
from contextlib import suppress
from itertools import compress

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.journal import cells
from pymoo_vmm.journal.layout import Schema
from pymoo_vmm.journal.sheet import Sheet
from pymoo_vmm.trials.space import Kind
from pymoo_vmm.trials.trials import Extras, Origin, State, Trials

# A run ends each line with its problem's fingerprint, and the header with the format.
_BY_A_RUN = re.compile(r"\bp[0-9a-f]{8}\b|journal format \d")
_NUMERIC = re.compile(r"\W*\d")
_EMPTY = {"", "-", "–", "—", "?", "na", "n/a", "#n/a", "null", "none", "pending"}
_FAILED = ("fail", "error", "nan")
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median", "min", "max"}
_BOOLEANS = dict.fromkeys(("true", "yes", "wahr", "vrai"), 1.0)
_BOOLEANS |= dict.fromkeys(("false", "no", "falsch", "faux"), 0.0)
_ORIGINS, _STATES = np.array([o.name for o in Origin]), np.array([s.name for s in State])


class Table:
    """A journal's file as it was when it was opened, without a torn last line."""

    def __init__(self, layout: Schema) -> None:
        self.layout = layout
        self.sheet = sheet = Sheet(layout.path, layout.names, layout.words)
        start = "".join(sheet.lines[:1])
        blank = not any(line.strip(",; \t\r\n") for line in sheet.lines)
        if blank or (len(sheet.lines) == 1 and ",".join(layout.header).startswith(start)):
            # Excel takes a file without a byte-order mark for a Windows code page.
            sheet.bom = sheet.bom or "\ufeff" * (not "".join(layout.names + layout.words).isascii())
            sheet.lines = sheet.format([layout.header])
            sheet.parse()
        self.header = sheet.rows[sheet.top] if sheet.rows else []
        self.columns = layout.locate(self.header)
        self._drop_torn_line()
        if sheet.fault:
            raise ValueError(f"{layout.path}, row {len(sheet.rows) + 1}: {sheet.fault}.")
        used = [self.columns[name] for name in layout.names]
        sample = (cell for row in sheet.rows[-200:] for j in used for cell in row[j : j + 1])
        self.decimal = cells.decimal_mark(sample, "," if sheet.delimiter == ";" else ".")

    def _drop_torn_line(self) -> None:
        """Editors also leave a last line open. A torn one follows a run's, has an id, is short."""
        sheet, last = self.sheet, self.sheet.rows[-1]
        before, line = ["", *sheet.lines][-2:]
        j = self.columns.get(self.layout.own["id"], 0)
        short = len(last) < len(self.header) and last[j : j + 1] != [""]
        if line[-1] not in "\r\n" and _BY_A_RUN.search(before) and (short or sheet.fault):
            sheet.lines.pop()
            sheet.parse()
            warnings.warn(f"{sheet.path}: dropped the torn last line {line[:200]!r}.", stacklevel=2)

    def read(self) -> tuple[Trials, Extras, Array]:
        """Return the trials, their extra outputs, and the fingerprint of the problem of each."""
        layout, n_var = self.layout, self.layout.shape[0]
        self._select_rows()
        numbers = np.column_stack([self._numbers(j) for j in range(len(layout.names))])
        trials = Trials.at(numbers[:, :n_var], Origin.user)
        trials.values, trials.state = numbers[:, n_var:] * layout.signs, self._states(numbers)
        trials.values[trials.state == State.pending] = np.nan
        ids = [re.fullmatch(r"\s*(\d{1,15})([.,]0*)?\s*", c) for c in self._own("id")]
        trials.id = np.array([int(match[1]) if match else -1 for match in ids], dtype=int)
        trials.origin[:] = [Origin.__members__.get(c, Origin.user) for c in self._own("source")]
        first = self.columns.get(layout.own["error"], len(self.header)) + 1
        outputs = self.header[first : self.columns.get(layout.version, 0)]
        keys = ["vmm_seconds", "vmm_error", *(layout.key(h) for h in outputs if h)]
        extras = {key: self._output(layout.heading(key)) for key in keys}
        return trials, extras, np.array(self._column(layout.version), str)

    def _select_rows(self) -> None:
        """Leave out empty rows, summaries, and remarks: rows in which no cell has a value."""
        rows, width, names = self.sheet.rows, len(self.header), self.layout.names
        self.rows: dict[int, list[str]] = {}
        words = {*map(cells.fold, self.layout.words), *_BOOLEANS} - {""}
        least = min((len(row) for row in rows[self.sheet.top + 1 :] if any(row)), default=0)
        for i, row in enumerate(rows[self.sheet.top + 1 :], self.sheet.top + 2):
            if any(row[width:]) or (any(row) and len(row) > max(width, least)):
                raise ValueError(
                    f"{self.layout.path}, row {i}: {len(row)} cells under {width} headings. Is "
                    "there a decimal comma without quotes, or a column without a heading?"
                )
            row = row + [""] * (width - len(row))
            used = [row[self.columns[name]] for name in names]
            summary = row[0].strip(" :").lower() in _SUMMARIES and row[0] not in used
            if not summary and any(_NUMERIC.match(c) or cells.fold(c) in words for c in used):
                self.rows[i] = row

    def _column(self, heading: str) -> list[str]:
        j = self.columns.get(heading)
        return [row[j] if j is not None else "" for row in self.rows.values()]

    def _own(self, key: str) -> list[str]:
        return [cell.strip().lower() for cell in self._column(self.layout.own[key])]

    def _numbers(self, j: int) -> Array:
        name, kinds = self.layout.names[j], self.layout.space.kinds
        column = self._column(name)
        if self.decimal == "." and not kinds[j : j + 1].any():
            with suppress(ValueError):
                if np.isfinite(numbers := np.array(list(map(float, column)))).all():
                    return numbers
        numbers = np.empty(len(column))
        for i, (row, cell) in enumerate(zip(self.rows, column, strict=True)):
            try:
                numbers[i] = self._read_cell(j, cell)
            except ValueError as cause:
                place = f"{self.layout.path}, row {row}, column {name!r}"
                raise ValueError(f"{place}: {cell!r} {cause}.") from None
        return numbers

    def _read_cell(self, j: int, cell: str) -> float:
        space, word = self.layout.space, cell.strip().lower()
        if j >= len(space.kinds):
            lacking = word in _EMPTY or word.startswith(_FAILED)
            return np.nan if lacking else cells.read_number(cell, self.decimal)
        if j in space.options:
            return cells.read_option(cell, self.layout.labels[j], self.decimal)
        if not word:
            raise ValueError("is empty. Give every variable a value, or delete the row")
        kind = space.kinds[j]
        if kind == Kind.BINARY and word in _BOOLEANS:
            return _BOOLEANS[word]
        number = cells.read_number(cell, self.decimal)
        if kind == Kind.BINARY and number not in (0, 1):
            raise ValueError("is neither 0 nor 1")
        if not np.isfinite(number) or (kind and number % 1):
            raise ValueError("is not a whole number" if kind else "is not finite")
        return number

    def _states(self, numbers: Array) -> Array:
        """The results decide, unless the state says that they are not to be used."""
        n_var, words = self.layout.shape[0], self._own("state")
        names, lacking = self.layout.names[n_var:], np.isnan(numbers[:, n_var:])
        states = np.full(len(numbers), State.finished, dtype=np.int8)
        for i, (row, typed) in enumerate(self.rows.items()):
            if words[i].startswith(("discard", "fail")):
                states[i] = State.failed if words[i].startswith("fail") else State.discarded
            elif lacking[i].any():
                results = [typed[self.columns[name]].strip().lower() for name in names]
                if any(result.startswith(_FAILED) for result in results):
                    states[i] = State.finished if words[i] == "finished" else State.failed
                    continue
                states[i] = State.pending
                if not lacking[i].all():
                    place = f"{self.layout.path}, row {row}, column {names[lacking[i].argmax()]!r}"
                    warnings.warn(f"{place} is empty, so the row is still pending.", stacklevel=2)
        return states

    def _output(self, heading: str) -> Array:
        column = self._column(heading)
        try:
            return np.array([float(cell.replace(",", ".") or "nan") for cell in column])
        except ValueError:
            return np.array([cell.removeprefix("'") if cell else None for cell in column], object)

    def widen(self, headings: list[str]) -> None:
        """Add the columns that are missing. That of the format stays behind the others."""
        sheet, version = self.sheet, self.layout.version
        at = self.columns.get(version, len(self.header))
        if new := sorted((h for h in headings if h not in self.columns), key=version.__eq__):
            for row in sheet.rows[sheet.top :]:
                row[at:at] = new if row is self.header else [""] * len(new) * (len(row) >= at)
            sheet.lines, self.columns = sheet.format(sheet.rows), self.layout.locate(self.header)

    def discard(self, ids: Array) -> None:
        """Set the state of those rows with these ids that a run has written."""
        trials, _, fingerprints = self.read()
        for row in compress(self.rows, np.isin(trials.id, ids) & (fingerprints != "")):
            self.sheet.rows[row - 1][self.columns[self.layout.own["state"]]] = "discarded"
        self.sheet.lines = self.sheet.format(self.sheet.rows)

    def format(self, trials: Trials, extras: Extras, fingerprint: str = "") -> list[str]:
        """Return the lines of trials, with as much as the file has columns for."""
        layout, own = self.layout, self.layout.own
        grid = np.full((len(trials), len(self.header)), "", dtype=object)
        used = [self.columns[name] for name in layout.names]
        named = {own["id"]: trials.id.astype(str), own["source"]: _ORIGINS[trials.origin]}
        numbers = trials.X
        if trials.values.size:
            numbers = np.hstack([numbers, trials.values * layout.signs])
            named |= {own["state"]: _STATES[trials.state], layout.version: np.array(fingerprint)}
        grid[:, used[: numbers.shape[1]]] = cells.write_numbers(numbers, self.decimal)
        for j in np.flatnonzero(layout.space.discrete).tolist():
            whole = trials.X[:, j].astype(int)
            options = [cells.localized(label, self.decimal) for label in layout.labels.get(j, [])]
            grid[:, used[j]] = np.array(options, object)[whole] if options else whole.astype(str)
        for key, column in extras.items():
            named[layout.heading(key)] = cells.write_outputs(column, self.decimal)
        for heading, column in named.items():
            if heading in self.columns:
                grid[:, self.columns[heading]] = column
        return self.sheet.format(grid.tolist())
