"""Evolution as a source: a population, and operators that are used as much as they pay."""

from dataclasses import dataclass

import numpy as np

from pymoo_vmm.search.policy import Stage
from pymoo_vmm.search.population import Sample
from pymoo_vmm.search.source import View
from pymoo_vmm.search.sources.evolution.breeder import (
    Breeder,
    Evolution,
    Offspring,
    Operator,
    Purpose,
)
from pymoo_vmm.search.sources.evolution.equalities import Equalities
from pymoo_vmm.trials.trials import LOCAL_MINIMUM, Origin, Trials

# A finished front is tested, rather than evolved, until it has moved for so many generations,
# and among local fronts for at most the second number of them.
_TEST_GENERATIONS, _LONGEST_TEST = 2, 10


@dataclass
class EvolutionSource:
    """Breeds offspring. The tag of each holds its parent and its operator."""

    state: Evolution
    equalities: Equalities

    def propose(self, count: int, view: View) -> Trials:
        """Return a generation, or none while there is no population."""
        if not len(self.state.members):
            return Trials.at(self.state.members.X, Origin.evolution)
        offspring = _breeder(view).breed(self.state, count, _purpose(view), self.equalities.wanted)
        tag = offspring.parents * len(Operator) + offspring.operators
        return Trials.at(offspring.X, Origin.evolution, tag)

    def observe(self, results: Trials, view: View) -> None:
        """Reward the operators, and let all candidates compete for the population."""
        if view.settings.n_ieq:
            self._watch_constraints(results, view)
        candidates, own = ~results.intermediate, results.origin == Origin.evolution
        if not candidates.any():
            return
        breeder, points = _breeder(view), Sample(results.X, results.values)
        if own.any():
            offspring = Offspring(results.X[own], *np.divmod(results.tag[own], len(Operator)))
            breeder.select(self.state, offspring, points.take(own), view.size, view.archive)
        breeder.offer(self.state, points.take(candidates & ~own), view.size, view.archive)
        ends = candidates & (results.origin == Origin.descent)
        if (minima := ends & (results.tag == LOCAL_MINIMUM)).any():
            breeder.remember(self.state, results.X[minima])

    def _watch_constraints(self, results: Trials, view: View) -> None:
        G = view.settings.inequalities(results.values)
        self.equalities.see(G)
        own = results.origin == Origin.evolution
        self.equalities.see_mutations(G[own & (results.tag % len(Operator) == Operator.GAUSSIAN)])


def _breeder(view: View) -> Breeder:
    return Breeder(view.settings, view.goal.selection, view.goal.mating, view.rng)


def _purpose(view: View) -> Purpose:
    diagnosis, policy, situation = view.diagnosis, view.policy, view.situation()
    if diagnosis.multimodal and diagnosis.hopeful:
        return Purpose.MULTIMODAL
    standing = policy.moving_time < _TEST_GENERATIONS * situation.generation
    young = policy.rewards[Stage.evolve].spent < _LONGEST_TEST * view.size
    young |= situation.refined and not diagnosis.local_fronts
    whole = situation.has_front and not (situation.hidden or diagnosis.plateaus)
    tested = standing and young and diagnosis.n_judged and diagnosis.trusted and whole
    return Purpose.TEST if tested else Purpose.USUAL
