"""The source "function": derivatives from a function that the user passed as `gradient`."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.outputs import Layout, OutputError


def call_gradient(function: Callable[..., Any], X: Array, layout: Layout) -> dict[str, Array]:
    """Return the derivatives that `function(X)` gives, by block: F, G, H."""
    raw = function(X.copy())
    if isinstance(raw, Mapping):
        if unknown := set(raw) - {"dF", "dG", "dH"}:
            raise OutputError(f"The gradient function may give dF, dG and dH, not {unknown}.")
        blocks = {key[1:]: block for key, block in raw.items()}
    elif isinstance(raw, tuple):
        if len(raw) not in (3, len(layout.rows)) and len(raw) > len(layout.rows):
            raise OutputError(
                f"The gradient function gave a tuple of {len(raw)}, which is read as (dF, dG, dH). "
                "Stack the gradients of the objectives with np.stack(..., axis=1)."
            )
        blocks = dict(zip("FGH" if len(raw) == 3 else layout.rows, raw, strict=False))
    else:
        blocks = {"F": raw}
    blocks = {name: blocks[name] for name in layout.rows if blocks.get(name) is not None}
    widths = (layout.width(name) for name, block in blocks.items() if type(block) is list)
    if len(X) > 1 and len(X) in widths:
        # Such a list could have an entry a point or an entry a row. Fewer points tell which.
        parts = [call_gradient(function, part, layout) for part in (X[:1], X[1:])]
        return {name: np.concatenate([part[name] for part in parts]) for name in blocks}
    reader = copy.copy(layout)  # the problem's own lists may be in another order
    slopes = {name: reader.derivatives(name, block, X.shape[:1]) for name, block in blocks.items()}
    if not slopes:
        raise OutputError("The gradient function gave nothing. It must return dF.")
    return slopes
