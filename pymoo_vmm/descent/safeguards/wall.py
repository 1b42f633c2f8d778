"""Constraints that only pass or fail, and so have no slope where they are violated.

No step leads back from there. So a trial point behind such a wall is refused like one without
values, as under the extreme barrier of Audet and Dennis (2006), and the start soon stops before it.
"""

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.safeguards.bundle import Linearisation
from pymoo_vmm.descent.settings import Settings

# A start stalls after so many trials behind a wall, each of which at least halves its step.
MOST_HITS = 5


def behind(old: Linearisation, new: Linearisation, settings: Settings) -> tuple[Array, Array]:
    """Return whose trial has gone behind a wall, and who has been behind one at both points."""
    G = settings.ieq_rows
    flat = new.values[:, G] > settings.ieq_tolerances
    if flat.any():
        flat &= ~new.J[:, G].any(axis=2)
    hit = flat & (old.values[:, G] <= settings.ieq_tolerances)
    trapped = flat & (old.values[:, G] == new.values[:, G])
    return np.asarray(hit.any(axis=1)), np.asarray(trapped.any(axis=1))
