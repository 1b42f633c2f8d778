"""The columns of `verbose=True`. They never ask the problem for its front."""

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.util.display.column import Column
from pymoo.util.display.output import Output

_WIDTHS = {"stage": 9, "n_jac": 8, "n_live": 6, "n_converged": 11, "n_nds": 6, "max |theta|": 11}


class DescentOutput(Output):
    """The stage, Jacobians, live and converged descents, the front's size, and the worst |θ|."""

    def __init__(self) -> None:
        super().__init__()
        self.own = [Column(name, width=width) for name, width in _WIDTHS.items()]
        self.columns += self.own

    def update(self, algorithm: Algorithm) -> None:
        """Read the columns from the algorithm's population."""
        super().update(algorithm)
        theta, status = algorithm.pop.get("vmm_theta", "vmm_status")
        theta = np.abs(theta[np.isfinite(theta)])
        values = (
            algorithm.stage,
            algorithm.n_jac,
            algorithm.n_live,
            int(np.sum(status == "converged")),
            len(algorithm.opt),
            f"{theta.max():.2e}" if len(theta) else None,
        )
        for column, value in zip(self.own, values, strict=True):
            column.set(value)
