"""Problems made from a function, which count the points they see, and an independent Jacobian."""

import numpy as np
from pymoo.core.problem import Problem

from pymoo_vmm import derivatives
from pymoo_vmm.trials.space import Space
from pymoo_vmm.trials.trials import State


class Oracle(derivatives.Oracle):
    """An oracle that evaluates its own probes, as a run would."""

    def __init__(
        self, problem, gradient="auto", check=True, executor=None, inside=True, repair=None
    ):
        super().__init__(problem, gradient, check, Space.of(problem, inside=inside), repair)
        self.caller.use(executor)

    n_eval = property(lambda self: self.facts.n_eval)
    n_jac = property(lambda self: self.state.n_jac)
    noise = property(lambda self: self.facts.noise)
    n_retractions = property(lambda self: self.facts.n_retractions)
    observer = property(
        lambda self: self.caller.observer, lambda self, own: setattr(self.caller, "observer", own)
    )

    def choose(self, X, values=None, budget=np.inf):
        return None if self.state.plan else super().choose(X, values, budget)

    def evaluate(self, X, jacobians=True, budget=np.inf):
        found = super().evaluate(self.caller.repaired(X), jacobians, budget)
        found.values = self.caller.replaced(found.values)
        return found

    def values(self, X):
        return self.evaluate(X, jacobians=False)

    def differentiate(self, X, values, jacobian=None, budget=np.inf):
        X = X[: len(values)]
        task = self.begin(X, self.caller.repaired(X), values, jacobian, budget)
        while (probes := self.probes(task)) is not None:
            task.tell(self.values(probes).values)
        return task


class Made(Problem):
    """`function(x)` returns F, or a dictionary of outputs."""

    def __init__(self, function, n_var=4, n_obj=2, xl=0.2, xu=1.5, **options):
        super().__init__(n_var=n_var, n_obj=n_obj, xl=xl, xu=xu, **options)
        self.function, self.seen = function, 0

    def _evaluate(self, x, out, *args, **kwargs):
        self.seen += 1 if self.elementwise else len(x)
        result = self.function(x)
        out.update(result if isinstance(result, dict) else {"F": result})


def interior(problem, count, seed=0):
    shares = np.random.default_rng(seed).uniform(0.05, 0.95, (count, problem.n_var))
    return problem.xl + shares * (problem.xu - problem.xl)


def by_pymoo(problem, X):
    out = problem.evaluate(X.copy(), return_values_of=["F", "G", "H"], return_as_dictionary=True)
    return np.hstack([out[name] for name in "FGH" if name in out])


def central(problem, X, step=1e-6):
    """Central differences through pymoo alone, as (points, rows, variables)."""
    moves = np.diag(step * (problem.xu - problem.xl))
    ahead, behind = (
        by_pymoo(problem, (X[:, None] + sign * moves).reshape(-1, problem.n_var))
        for sign in (1, -1)
    )
    change = (ahead - behind).reshape(len(X), problem.n_var, -1)
    return change.swapaxes(1, 2) / (2 * np.diag(moves))


def differentiated(problem, X, *args, **options):
    """Return the oracle, the values and the slopes, obtained as a round of VMM does."""
    oracle = Oracle(problem, *args, **options)
    found = oracle.evaluate(X)
    return oracle, found.values, oracle.differentiate(X, found.values, found.jacobian)


def bowls(X):
    """Two bowls, whose Pareto set is the diagonal from 0.5 to 1. X is a point or rows of them."""
    return np.stack([((X - 0.5) ** 2).sum(axis=-1), ((X - 1) ** 2).sum(axis=-1)], axis=-1)


def bowl_slopes(X):
    return np.stack([2 * (X - 0.5), 2 * (X - 1)], axis=-2)


def opaque(function):
    """Hide a function from every trace, as a simulator is."""
    return lambda x: function(np.frombuffer(x.tobytes()).reshape(x.shape))


def is_traced(x):
    """What no honest problem asks; it stands for any fault by which a trace changes values."""
    return hasattr(x, "_tape")


def two_faced(function, below):
    """Add 1 to the values where x[0] < below, but in plain calls only."""
    return lambda x: function(x) + (x[..., :1] < below) * (not is_traced(x))


class Watcher:
    """An observer that keeps all that it is told."""

    def __init__(self):
        self.batches = []

    def __call__(self, trials, extras):
        own = trials.state == State.finished
        self.batches.append((trials.X[own], trials.values[own]))

    X = property(lambda self: np.vstack([X for X, _ in self.batches]))
    values = property(lambda self: np.vstack([values for _, values in self.batches]))
