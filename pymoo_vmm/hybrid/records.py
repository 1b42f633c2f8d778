"""The best objectives seen along each direction, by which progress is measured."""

import numpy as np

from pymoo_vmm.arrays import Array, Table

# A frame that followed every jitter of the ranges would make old points look new. It is renewed
# when it is off by this share.
_JITTER = 0.1


class Records:
    """`table` holds the record `F` of each direction, and the `ideal` and `extent` in use."""

    def __init__(self, directions: Array) -> None:
        shares = directions / directions.sum(axis=1, keepdims=True)
        self.slants = 1 / np.maximum(shares, 0.05 / directions.shape[1])
        self.table: Table = {}

    def update(self, F: Array, frame: Table) -> float:
        """Take in objectives, and return the mean share by which they lower the records."""
        table, first = self.table, not self.table
        if first:
            table["F"] = np.tile(F[0], (len(self.slants), 1))
        if first or self._is_off(frame):
            table.update(ideal=frame["ideal"], extent=frame["extent"])
        # The shift keeps the scores away from zero.
        P, old = ((A - table["ideal"]) / table["extent"] + 2 * _JITTER for A in (F, table["F"]))
        scores = self.slants[:, 0, None] * P[:, 0]
        for slant, column in zip(self.slants.T[1:], P.T[1:], strict=True):
            np.maximum(scores, slant[:, None] * column, out=scores)
        before, after = (self.slants * old).max(axis=1), scores.min(axis=1)
        better = after < before
        table["F"][better] = F[scores.argmin(axis=1)[better]]
        gains = np.clip(1 - after / before, 0.0, 1.0)[better]
        return 1.0 if first else float(gains.sum() / len(better))

    def _is_off(self, frame: Table) -> bool:
        shifts = [frame[name] - self.table[name] for name in ("ideal", "extent")]
        return bool((np.abs(shifts) > _JITTER * frame["extent"]).any())
