"""Numbers and text in cells, as people and spreadsheets write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import isclose
from numbers import Real

import numpy as np

from pymoo_vmm.arrays import Array

# What a spreadsheet would run as a formula, trim, or turn into a number, a date or a boolean.
_CONVERTED = re.compile(r"$|[=+\-@'\s]|.*\s$|[\d.,(][\d\s.,:/e%+)-]*$|(true|false)$", re.I)
# In 1,234 or 1.234 the mark may separate decimals or thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:[ '’]\d{3})+([.,]\d*)?|(?:([.,])\d{3})+(?!\2)([.,]\d*))"
)
_DECIMAL = re.compile(r"[+-]?[\d.,' ]*?([.,])\d+(e[+-]?\d+)?", re.I)
# Excel's limit on a cell.
_LONGEST = 32_767


def escape(text: str) -> str:
    """Return text on one line, behind an apostrophe if a spreadsheet would not keep it as text."""
    text = text.replace("\r", r"\r").replace("\n", r"\n")
    return "'" + text if _CONVERTED.match(text) else text


def fold(text: str) -> str:
    """Return text without what people vary: case, spacing, and the apostrophe of `escape`."""
    text = unicodedata.normalize("NFKC", text).strip().removeprefix("'")
    return re.sub(r"[\s_\u200b\ufeff]|\b-\b", "", text).casefold()


def labels(options: Sequence[object]) -> list[str]:
    """Return a cell for each option of a choice: distinct, and the same in every process."""
    texts = [_label(option) for option in options]
    counts = Counter(texts)
    return [text if counts[text] == 1 else f"{text} #{i + 1}" for i, text in enumerate(texts)]


def _label(option: object) -> str:
    if isinstance(option, Real | np.bool_):
        return str(option)
    return escape(re.sub(r" at 0x\w+>", ">", str(getattr(option, "__name__", option))))


def decimal_mark(cells: Iterable[str], default: str) -> str:
    """Return the mark that most of the cells use which can be read in only one way."""
    plain = (cell for cell in map(str.strip, cells) if not _AMBIGUOUS.fullmatch(cell))
    marks = Counter(match[1] for match in map(_DECIMAL.fullmatch, plain) if match)
    return max((default, ".", ","), key=marks.__getitem__)


def read_number(cell: str, decimal: str) -> float:
    """Return a cell's number. A ValueError says why there is none."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip("'$€£¥ \t")
    if _AMBIGUOUS.fullmatch(text) and decimal not in text:
        raise ValueError(
            f"is ambiguous, because this file's decimal mark is {decimal!r}. Use that mark, and "
            "no separator of thousands"
        )
    if grouped := _GROUPED.fullmatch(text):
        fraction = grouped[1] or grouped[3] or ""
        text = re.sub("[ '’.,]", "", text.removesuffix(fraction)) + fraction
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(
            "is not a number. Write it without a unit, percent sign or separator of thousands"
        ) from None


def read_option(cell: str, labels: list[str], decimal: str) -> int:
    """Return which option a cell means: the same one, or else the only similar one."""
    for same in (cell, escape(cell), cell.strip()):
        if same in labels:
            return labels.index(same)
    similar = [i for i, label in enumerate(labels) if fold(label) == fold(cell)]
    for i, label in enumerate([] if similar else labels):
        with suppress(ValueError):
            # A spreadsheet keeps 15 digits.
            if isclose(read_number(cell, decimal), float(fold(label)), rel_tol=1e-14):
                similar.append(i)
    if len(similar) != 1:
        raise ValueError(f"is not one of the options {labels}")
    return similar[0]


def localized(label: str, decimal: str) -> str:
    """Return an option's cell, with the file's decimal mark if it is a number."""
    return label.replace(".", decimal) if _DECIMAL.fullmatch(label) and label[0] != "'" else label


def write_outputs(column: Array, decimal: str) -> Array:
    """Return the cells of an extra output. Those of missing values are empty."""
    if column.dtype.kind == "f":
        return np.where(np.isnan(column), "", write_numbers(column, decimal))
    texts = ("" if v is None else localized(_label(v)[:_LONGEST], decimal) for v in column.tolist())
    return np.fromiter(texts, object)


def write_numbers(numbers: Array, decimal: str) -> Array:
    """Return the shortest cells that read back as exactly these numbers."""
    # Formatting is most of a journal's time, and the points of a batch share many coordinates.
    bits, places = np.unique(np.asarray(numbers, float).view(np.int64), return_inverse=True)
    texts = list(map(repr, bits.view(float).tolist()))
    if decimal != ".":
        texts = [text.replace(".", decimal) for text in texts]
    return np.array(texts, dtype=object)[places.reshape(numbers.shape)]
