"""What the ends of descents tell of the problem."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.state import Points
from pymoo_vmm.descent.status import CONVERGED, INFEASIBLE, LIVE, NON_FINITE, UNBOUNDED
from pymoo_vmm.front.refinement import LOCAL_EPSILON

# A descent with a smaller |θ| is nearly at a critical point.
NEARLY_THERE = 1e-4
# Descents are trusted while more than this share of them goes well, and are worth a try
# at each point of the front above the second.
_TRUSTED, _HOPEFUL = 0.6, 0.25
# The earlier descents weigh as much as so many new ones.
_MEMORY = 10
# On a smooth problem, however ill-conditioned, more than this share of trial points is accepted.
_SOUND = 0.7
# Without ripples, more than this share is.
_SMOOTH = 0.88
# A slope below this share of the largest in its row, or at any start, moves no descent.
_FLAT = 1e-9
# Above this |θ|, a descent may be behind the front only because it is slow.
_BOTTOM = 1e-7
# A descent that is cut short before so many trials says nothing.
_FAIR_CHANCE = 10


@dataclass
class Diagnosis:
    """How descents have fared.

    Attributes:
        trust: The recent share of descents that went well.
        n_judged: The descents that it rests on.
        local_fronts: Whether one has settled behind the front, or short of the feasible set.
        binary_constraints: Whether a constraint was violated and had no slope, as one that passes
            or fails.
        plateaus: Whether most starts had no slope in some variable or objective: it may be rounded.
        low_acceptance: Whether the first descents had many steps refused.
        first_trials, longest: The mean and the largest number of trials among those.
        effort: The evaluations that a descent from near the front takes, probes aside.
    """

    trust: float = 1.0
    n_judged: int = 0
    local_fronts: bool = False
    binary_constraints: bool = False
    plateaus: bool = False
    low_acceptance: bool = False
    first_trials: float = 0.0
    longest: int = 0
    effort: float = 3.0

    @property
    def trusted(self) -> bool:
        """Whether descents converge often enough to be sent to targets."""
        return self.trust > _TRUSTED

    @property
    def hopeful(self) -> bool:
        """Whether they converge on a part of the front at least."""
        return self.trust > _HOPEFUL

    @property
    def multimodal(self) -> bool:
        """Whether local fronts lie so close together that descents stumble."""
        return self.local_fronts and self.low_acceptance

    def see_first_jacobians(self, J: Array, n_obj: int) -> None:
        """Take in the first Jacobians, in the free variables and for their whole ranges."""
        size = np.abs(J)
        flat = (size <= _FLAT * size.max(axis=2, keepdims=True, initial=0.0)).all(axis=1)
        largest = size[:, :n_obj].max(axis=2, initial=0.0)
        plateau = largest < _FLAT * largest.max(axis=0)
        self.plateaus = bool((np.hstack([flat, plateau]).mean(axis=0) > 0.5).any())

    def see_constraints(self, G: Array, dG: Array) -> None:
        """Take in the inequalities and their gradients at some points."""
        self.binary_constraints |= bool((~dG[G > 0].any(axis=1)).any())

    def first(self, ends: Points) -> None:
        """Take in the first descents."""
        self.low_acceptance = bool(ends.n_steps.sum() < _SMOOTH * ends.n_trials.sum())
        self.first_trials, self.longest = float(ends.n_trials.mean()), int(ends.n_trials.max())

    def judge(self, ends: Points, exact: bool) -> None:
        """Take in whether descents went well. `exact` gradients converge on kinks."""
        cut, long = ends.status == LIVE, ends.n_trials >= _FAIR_CHANCE
        sound = ends.n_steps >= _SOUND * ends.n_trials
        good = (ends.status == CONVERGED) | (cut & sound & (long | settled(ends)))
        silent = np.isin(ends.status, (NON_FINITE, UNBOUNDED)) | (cut & ~long)
        silent |= cut & settled(ends) & exact
        silent |= (ends.status == INFEASIBLE) & (not self.binary_constraints)
        if count := int((good | ~silent).sum()):
            weight = count / (count + min(self.n_judged, _MEMORY))
            self.trust += weight * (good.sum() / count - self.trust)
            self.n_judged += count

    def independent(self, ends: Points, epsilon: Array) -> None:
        """Take in descents that were free to end anywhere, and how far behind the front."""
        behind = (at_bottom(ends.theta) | (ends.status == CONVERGED)) & (epsilon > LOCAL_EPSILON)
        self.local_fronts |= bool((behind | (ends.status == INFEASIBLE)).any())

    def near_front(self, ends: Points) -> None:
        """Take in descents that began near the front."""
        if count := int((converged := ends.status == CONVERGED).sum()):
            latest = 1 + float(ends.n_trials[converged].mean())
            self.effort += count / (count + _MEMORY) * (latest - self.effort)


def settled(ends: Points) -> Array:
    """Return which descents are at a critical point, or nearly."""
    return (ends.status == CONVERGED) | ((ends.status == LIVE) & (-ends.theta < NEARLY_THERE))


def at_bottom(theta: Array) -> Array:
    """Return which descents could not have left their basin."""
    return -theta < _BOTTOM
