"""A CSV file in whatever dialect a spreadsheet saved it."""

import codecs
import csv
import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from pymoo_vmm.journal import storage
from pymoo_vmm.journal.cells import fold

# Windows' code pages, and the Mac's. They are told apart by the words that the file should hold.
_LEGACY = ("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "mac-roman")
_UTF16 = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
# The header is looked for among this many lines.
_TOP = 100


class Sheet:
    """The lines of a file, which are kept as they are, and their cells.

    Attributes:
        rows: The cells of each row, titles and empty rows included.
        top: Which row is the header: the one that holds most of the names.
        fault: Why the lines after the last of `rows` cannot be read, if there are any.
    """

    def __init__(self, path: Path, names: Sequence[str], words: Sequence[str]) -> None:
        self.path, self.stamp, self.words = path, storage.stamp(path), "".join(words)
        storage.require_size(path, self.stamp[0])
        data = path.read_bytes() if path.exists() else b""
        if path.suffix.lower() in (".xlsx", ".xls", ".ods") or data.startswith(b"PK\3\4"):
            raise ValueError(f"The journal {path} must be a CSV file. Save the workbook as CSV.")
        self.encoding = _UTF16.get(data[:2]) or _encoding(data, [*names, *words])
        if data[:2] in _UTF16:
            data = data[: len(data) // 2 * 2]
        text = data.decode(self.encoding, "surrogateescape")
        self.bom = "\ufeff" * text.startswith("\ufeff")
        self.lines = io.StringIO(text.removeprefix(self.bom), newline="").readlines()
        first = "".join(self.lines[:1])
        self.newline = first[len(first.rstrip("\r\n")) :] or "\n"
        wanted, best = set(map(fold, names)), 0
        self.top, self.delimiter = 0, "\t" if path.suffix.lower() == ".tsv" else ","
        for delimiter in ",;\t|":
            with suppress(csv.Error):
                for i, row in enumerate(csv.reader(islice(self.lines, _TOP), delimiter=delimiter)):
                    if (found := len(wanted.intersection(map(fold, row)))) > best:
                        best, self.top, self.delimiter = found, i, delimiter
                    if best == len(wanted):
                        break
        self.parse()

    def parse(self) -> None:
        """Split the lines into cells."""
        self.rows: list[list[str]] = []
        self.fault = ""
        try:
            self.rows.extend(csv.reader(self.lines, delimiter=self.delimiter, strict=True))
        except csv.Error as error:
            self.fault = f"a quotation mark is not closed, or a cell is too long ({error})"

    def format(self, rows: Iterable[Sequence[str]]) -> list[str]:
        """Return rows as lines of this dialect."""
        lines = []
        for row in rows:
            line = self.delimiter.join(row)
            # This is five times as fast as csv.writer, since few rows need quotes.
            if line.count(self.delimiter) >= len(row) or any(c in line for c in '"\r\n'):
                line = self.delimiter.join(map(self._quoted, row))
            lines.append(line + self.newline)
        return lines

    def _quoted(self, cell: str) -> str:
        special = any(c in cell for c in self.delimiter + '"\r\n')
        return '"' + cell.replace('"', '""') + '"' if special else cell

    def replace(self, added: list[str]) -> None:
        """Write all lines, and some more, in place of the file."""
        text = "".join(self.lines)
        text += self.newline * (text[-1:] not in "\r\n") + "".join(added)
        try:
            self.words.encode(self.encoding)
            data = (self.bom + text).encode(self.encoding, "surrogateescape")
        except UnicodeEncodeError:
            self.bom, self.encoding = "\ufeff", "utf-8"
            data = (self.bom + text).encode(self.encoding, "replace")
        if storage.stamp(self.path) != self.stamp:
            raise RuntimeError(f"{self.path} was saved by another program just now. Try again.")
        storage.replace(self.path, data)
        self.stamp = storage.stamp(self.path)

    def append(self, lines: list[str], sync: bool) -> None:
        """Add lines to a file that `replace` has written."""
        storage.append(self.path, "".join(lines).encode(self.encoding, "replace"), sync)
        self.stamp = storage.stamp(self.path)


def _encoding(data: bytes, words: list[str]) -> str:
    with suppress(UnicodeDecodeError):
        # The last character may be torn.
        codecs.getincrementaldecoder("utf-8")().decode(data)
        return "utf-8"
    foreign = [word.casefold() for word in words if not word.isascii()]

    def found(encoding: str) -> int:
        return sum(map(data.decode(encoding, "replace").casefold().__contains__, foreign))

    return "utf-8" if data.startswith(codecs.BOM_UTF8) else max(_LEGACY, key=found)
