"""The bottoms of the basins that descents have found, and the curvature there."""

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, Table, dot, join, take
from pymoo_vmm.descent.curvature import PREFIX
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.status import CONVERGED
from pymoo_vmm.front.selection import farthest
from pymoo_vmm.hybrid.elite import Elite

# So many of the latest are kept, and as many older ones that differ most from them.
_KEPT = 15


class Basins:
    """Converged ends of descents, whether or not they are on the front. The latest come first."""

    def __init__(self, rules: Settings) -> None:
        self.rules = rules
        self.table: Table = {"X": np.zeros((0, len(rules.lower)))}

    def add(self, ends: Table) -> None:
        """Take in the `outcome` of a `Descent` that bequeaths its curvature."""
        names = ["X", "V", "weights", "gain", *(name for name in ends if name.startswith(PREFIX))]
        table = take({name: ends[name] for name in names}, ends["status"] == CONVERGED)
        if len(self.table["X"]):
            table = join([table, self.table])
        U = table["X"] / self.rules.width
        latest = np.arange(min(len(U), _KEPT))
        self.table = take(table, np.append(latest, farthest(U, _KEPT, U[latest])))

    def legacy(self, X: Array, elite: Elite) -> Table:
        """Return the curvature of the nearest bottom, for starts in normalised objectives."""
        table, width, extent = self.table, self.rules.width, elite.frame["extent"]
        if not len(table["X"]):
            return {}
        # Those on the front are the likeliest to share a basin with X.
        distance = cdist(X / width, table["X"] / width) + np.maximum(elite.lag(table["V"]), 0.0)
        heirs = take(table, distance.argmin(axis=1))
        # The curvature is that of a weighted sum, whose weights had another size.
        gain = heirs["gain"] * dot(heirs["weights"][:, : len(extent)], extent)
        return {name: heirs[name] for name in heirs if name.startswith(PREFIX)} | {"gain": gain}
