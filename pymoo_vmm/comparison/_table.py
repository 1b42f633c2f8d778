"""Medians and spreads of the records, as text and as HTML."""

from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymoo_vmm.arrays import Array

Record = dict[str, Any]

COLUMNS = {  # key: heading and format
    "igd": ("IGD", "#.3g"),
    "igd_plus": ("IGD+", "#.3g"),
    "hv": ("hypervolume", ".4f"),
    "n_eval": ("evaluations", ",.0f"),
    "n_jac": ("Jacobians", ",.0f"),
    "cost": ("cost", ",.0f"),
    "seconds": ("seconds", ".2f"),
    "n_points": ("points", ",.0f"),
}
_HEADINGS = ["algorithm", *(heading for heading, _ in COLUMNS.values())]


def quartiles(values: ArrayLike) -> Array:
    """Return the three quartiles along the first axis. Unlike NumPy's, they allow infinity."""
    huge = 1e300
    found = np.percentile(np.minimum(values, huge), [25, 50, 75], axis=0)
    return np.where(found > huge / 8, np.inf, found)


def as_text(title: str, records: list[Record], notes: list[str]) -> str:
    """Return the table for a terminal: medians, with their spreads on the line below."""
    rows = _rows(records)
    lines = [(_HEADINGS, "")]
    for name, medians, spreads, remark in rows:
        lines.append(([name, *medians], remark))
        if any(spreads):
            lines.append((["", *spreads], ""))
    widths = [max(len(c[i]) for c, _ in lines if i < len(c)) for i in range(len(_HEADINGS))]

    def line(cells: list[str], remark: str) -> str:
        figures = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=False))
        return "  ".join([cells[0].ljust(widths[0]), *figures, remark]).rstrip()

    head, *body = (line(*parts) for parts in lines)
    rule = "-" * len(head)
    return "\n".join([title, rule, head, rule, *body, rule, *notes])


def as_html(title: str, records: list[Record], notes: list[str]) -> str:
    """Return the table for a notebook."""
    head = "".join(f"<th>{heading}</th>" for heading in _HEADINGS)
    body = ""
    for name, medians, spreads, remark in _rows(records):
        pairs = zip(medians, spreads, strict=True)
        cells = "".join(f"<td>{median}<br><small>{spread}</small></td>" for median, spread in pairs)
        if remark:
            span = 1 if medians else len(COLUMNS)
            cells += f'<td colspan="{span}" style="text-align: left">{escape(remark)}</td>'
        body += f"<tr><th>{escape(name)}</th>{cells}</tr>"
    return (
        f"<table><caption>{escape(title)}</caption><thead><tr>{head}</tr></thead>"
        f"<tbody>{body}</tbody></table><p>{'<br>'.join(map(escape, notes))}</p>"
    )


def _rows(records: list[Record]) -> list[tuple[str, list[str], list[str], str]]:
    """Return each algorithm's name, medians, spreads and remark. Runs that raised are left out."""
    rows = []
    for name in dict.fromkeys(record["algorithm"] for record in records):
        own = [record for record in records if record["algorithm"] == name]
        ended = [record for record in own if record["error"] is None]
        medians, spreads = [], []
        for key, (_, style) in COLUMNS.items() if ended else ():
            low, median, high = quartiles([record[key] for record in ended])
            spread = high - low if np.isfinite(high) else np.inf
            medians.append(f"{median:{style}}")
            spreads.append(f"({spread:{style}})" if len(ended) > 1 else "")
        rows.append((name, medians, spreads, _remark(own)))
    return rows


def _remark(records: list[Record]) -> str:
    remarks = []
    if empty := sum(record["n_points"] == 0 for record in records):
        remarks.append(f"no feasible point in {empty} of {len(records)} runs")
    if errors := [record["error"] for record in records if record["error"] is not None]:
        remarks.append(f"failed in {len(errors)} of {len(records)} runs: {errors[0]}")
    return " ".join("; ".join(remarks).split())
