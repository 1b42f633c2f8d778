"""What the test of criticality uses of a bundle: the Jacobians from within `sampling.radius`.

A short convex combination of them makes the point stationary in the sense of Goldstein (1977). The
test asks for more: each must come from across a convex kink, and that kink must pass through the
point up to about `eps`. So a ridge, a jump, or a kink that is merely near never counts.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymoo_vmm.arrays import Array, combine, norm
from pymoo_vmm.batch import Batch
from pymoo_vmm.descent.qp import solve_dual
from pymoo_vmm.descent.safeguards import bundle, cuts, sampling, units
from pymoo_vmm.descent.safeguards.cuts import Cuts
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.sqp_state import SQPState

# A kink may miss the point by this multiple of `eps`, in units of x.
_MISS = 4.0
# Where an objective's subgradients cancel, its slope is at least this share of the shortest one,
# which the subproblem still resolves, and a piece's change of slope over the second distance.
_RESOLVED, _SPAN = 1e-4, 0.1
# Where that would exceed the objective's value or range, this share has to do.
_BARELY_RESOLVED = 1e-9
# As for smooth objectives, a slope below this share of the range on the front is flat.
_SHARE_OF_EXTENT = 0.01
# A miss is measured by no steeper a slope than this multiple of the objective's value or range.
_STEEPEST = 100.0


@dataclass
class Nearby(Batch):
    """Cuts for the test of criticality, whose objective rows are the gradients per `local`."""

    local: Array  # (K, m) the local slope of each objective
    cuts: Cuts
    drop: Array  # (K, B, r) below each row; half the square of the residual grows by as much
    w: Array  # (K, B, r) the cuts' weights in the last step, which are often good enough


def nearby(state: SQPState, J: Array, offsets: Array, settings: Settings) -> Nearby | None:
    """Return the cuts near the iterates, whose true Jacobians are J, or None if there are none."""
    if not state.bundle.age.size:
        return None
    m, values, scales = settings.n_obj, state.points.values, state.scales
    rows = replace(state.model, weights=np.tile(np.eye(m), (len(state), 1, 1)))
    unit = units.of(state.unit, settings)
    planes = Cuts.of(state.bundle, replace(state.iterate, J=J), rows, unit, settings)
    planes = planes.within(sampling.radius(settings))
    if not planes.valid.any():
        return None
    shortest, least = _own_slopes(J[:, :m], planes, settings.inside(state.points.X))
    floor = np.maximum(
        _SPAN * bundle.curvatures(state.bundle)[:, :m], _SHARE_OF_EXTENT * scales.extent
    )
    size = np.where(scales.on_front[:, None], scales.extent, np.abs(values[:, :m]))
    resolved = np.clip(size, _BARELY_RESOLVED * least, _RESOLVED * least)
    own = np.maximum(shortest, np.clip(np.minimum(floor, _STEEPEST * size), resolved, least))
    # A penalty's steep sides must not hide the slope along its valley.
    local = np.where(planes.valid[:, :, :m].any(axis=1) & (own > 0), own, scales.local)
    steep = np.maximum(np.minimum(_STEEPEST * size, least), np.maximum(local, _RESOLVED * least))
    drop = cuts.drops(planes, values, rows, offsets, settings)
    drop[:, :, :m] /= steep[:, None]
    drop *= settings.tolerance**2 / (2 * _MISS * max(settings.eps, settings.rounding))
    planes.turn[:, :, :m] /= local[:, None, :, None]
    w = state.bundle.w.copy()
    w[:, :, :m] = w[:, :, :m] @ state.model.weights * local[:, None]
    return Nearby(local, planes, drop, w)


def _own_slopes(J: Array, planes: Cuts, inside: Array) -> tuple[Array, Array]:
    """Return the length of each objective's shortest subgradient, and of its shortest gradient.

    The first leaves out variables on a bound, and the second gradients that are zero.
    """
    count, m, n = J.shape
    turn = (planes.turn[:, :, :m] * planes.valid[:, :, :m, None]).swapaxes(1, 2)
    G = J[:, :, None] + np.concatenate([np.zeros((count, m, 1, n)), turn], axis=2)
    lengths = norm(G)
    least = np.where(lengths > 0, lengths, lengths.max(axis=2, keepdims=True)).min(axis=2)
    G = G * inside[:, None, None] / np.where(least > 0, least, 1.0)[:, :, None, None]
    G = G.reshape(count * m, -1, n)
    w = solve_dual(G @ G.mT, np.zeros(G.shape[:2]), G.shape[1])
    return norm(combine(w, G)).reshape(count, m) * least, least
