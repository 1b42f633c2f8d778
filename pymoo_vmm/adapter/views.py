"""What readers see of a run. Individuals are slow, so each part is built when it is first read."""

from dataclasses import dataclass, replace
from functools import cached_property

from pymoo.core.population import Population

from pymoo_vmm.adapter import results
from pymoo_vmm.adapter.run import Run
from pymoo_vmm.arrays import Array
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.state import Points
from pymoo_vmm.search.noisy import NoisySearch
from pymoo_vmm.trials.log import Outputs, design_keys
from pymoo_vmm.trials.space import Space
from pymoo_vmm.trials.trials import Trials


@dataclass
class Views:
    """Valid until the run's next results. A snapshot has no run, and sets `shown` and `made`."""

    settings: Settings
    space: Space
    run: Run | None = None
    x0: Array | Population | None = None

    @cached_property
    def shown(self) -> tuple[Points, list[Outputs]]:
        """The reported designs, and the user's keys on each."""
        run = self.run
        assert run is not None
        points = run.report()
        points = replace(points, X=run.designs(points))
        keys = design_keys(points.X)
        outputs = run.log.outputs(keys)
        if isinstance(self.x0, Population):
            X = run.oracle.caller.repaired(self.space.encode([point.X for point in self.x0]))
            given = dict(zip(design_keys(X).tolist(), (p.data for p in self.x0), strict=True))
            outputs = [given.get(key, {}) | own for key, own in zip(keys, outputs, strict=True)]
        if isinstance(run.method, NoisySearch):
            outputs = [a | b for a, b in zip(outputs, run.method.errors(points.X), strict=True)]
        return points, outputs

    @cached_property
    def made(self) -> tuple[Trials, list[Outputs]]:
        """The evaluations of this generation, and the user's keys on each."""
        run = self.run
        assert run is not None
        return run.log.since(run.state.first_of_generation)

    @cached_property
    def pop(self) -> Population:
        return results.population(*self.shown, self.settings, self.space)

    @cached_property
    def opt(self) -> Population:
        return self.pop[results.optimum(self.shown[0], self.settings)]

    @cached_property
    def off(self) -> Population:
        return results.trial_population(*self.made, self.settings, self.space)
