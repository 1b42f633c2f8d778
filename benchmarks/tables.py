"""Markdown tables, printed a row at a time."""


def print_table(header, rows):
    """Print the rows as they come. Floats get three significant digits."""
    for cells in [header, ["---"] * len(header)]:
        _print_row(cells)
    for cells in rows:
        _print_row(cells)
    print()


def _print_row(cells):
    texts = [f"{cell:#.3g}".rstrip(".") if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(texts) + " |", flush=True)
