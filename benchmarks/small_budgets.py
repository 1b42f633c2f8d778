"""Fronts of black boxes at a few hundred evaluations, beside NSGA-II and Optuna.

python -m benchmarks.small_budgets                 # every table
python -m benchmarks.small_budgets smooth rough --seeds 2

Optuna is no dependency: the table `optuna` needs it, with PyTorch and greenlet for its GP sampler.
"""

import time
from unittest import mock

import numpy as np
from moocore import filter_dominated
from pymoo.core.problem import Problem
from pymoo.indicators.igd import IGD
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from benchmarks.peers import CACHE
from benchmarks.shares import nsga2_front, problem_of, scored, shares
from benchmarks.tables import chosen_tables, print_table
from pymoo_vmm import VMM
from pymoo_vmm.surrogate import Surrogate

SMOOTH = ("gp", "mlp", "poly", "torch", "math", "numpy", "printed4")
ROUGH = ("boosting", "failing", "flag", "noisy")
OTHERS = ("portfolio", "portfolio_eq", "clipped", "int_fins", "kursawe", "wfg4")
POPULATIONS = (10, 20, 50, 100)
# Optuna's seeds at each budget: 200 trials of its GP sampler take minutes.
OPTUNA_SEEDS = {100: 3, 200: 1}


class Timed(Problem):
    """A problem that adds up the processor time of its evaluations."""

    def __init__(self, problem):
        sizes = {name: getattr(problem, name) for name in ("n_ieq_constr", "n_eq_constr")}
        super().__init__(problem.n_var, problem.n_obj, xl=problem.xl, xu=problem.xu, **sizes)
        self.problem, self.seconds = problem, 0.0

    def _evaluate(self, X, out, *args, **kwargs):
        start = time.process_time()
        out.update(self.problem.evaluate(X, return_as_dictionary=True))
        self.seconds += time.process_time() - start


def clocked(method, seconds):
    """Return a context in which each call of a method of the surrogate notes its seconds."""
    original = getattr(Surrogate, method)

    def timed(*args, **kwargs):
        start = time.process_time()
        result = original(*args, **kwargs)
        seconds.append(time.process_time() - start)
        return result

    return mock.patch.object(Surrogate, method, timed)


def vmm(problem, seed, budget=None, **options):
    """Return the front, the solver's own seconds and the result of a run on a black box."""
    np.random.seed(seed)  # noqa: NPY002 (a noisy problem draws from it)
    timed, start = Timed(problem), time.process_time()
    termination = None if budget is None else ("n_eval", budget)
    res = minimize(timed, VMM(gradient="finite", **options), termination, seed=seed)
    seconds = time.process_time() - start - timed.seconds
    return scored(problem, res.opt), seconds, res


def optuna_fronts(name, sampler, seed):
    """Return an Optuna sampler's front and own seconds by budget."""
    import optuna

    path = CACHE / f"optuna-{optuna.__version__}-{name}-{sampler}-{seed}.npz"
    budgets = [budget for budget, last in OPTUNA_SEEDS.items() if seed <= last]
    if not path.exists():
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        problem, found, seconds = Timed(problem_of(name)), {}, 0.0
        options = {"multivariate": True} if sampler == "TPE" else {"deterministic_objective": True}
        study = optuna.create_study(
            directions=["minimize"] * problem.n_obj,
            sampler=getattr(optuna.samplers, f"{sampler}Sampler")(seed=seed, **options),
        )

        def objective(trial):
            bounds = enumerate(zip(problem.xl, problem.xu, strict=True))
            x = [trial.suggest_float(f"x{i}", low, high) for i, (low, high) in bounds]
            return problem.evaluate(np.array(x), return_values_of=["F"]).tolist()

        for budget in budgets:
            start = time.process_time()
            study.optimize(objective, n_trials=budget - len(study.trials))
            seconds += time.process_time() - start
            found[f"F{budget}"] = filter_dominated(
                np.array([trial.values for trial in study.trials])
            )
            found[f"seconds{budget}"] = seconds - problem.seconds
        np.savez(path, **found)
    with np.load(path) as stored:
        return {b: (stored[f"F{b}"], float(stored[f"seconds{b}"])) for b in budgets}


def medians(rows, digits=4):
    return [f"{value:.{digits}f}" for value in np.median(rows, axis=0)]


def _against_larger_budgets(names, seeds):
    def row(name):
        found, seconds = [], []
        for seed in seeds:
            runs = [vmm(problem_of(name), seed, budget) for budget in (100, 300)]
            peers = [nsga2_front(name, seed, budget) for budget in (1_000, 5_000)]
            found.append(shares(runs[0][0], peers[0], runs[1][0], peers[1]))
            seconds.append(runs[1][1])
        return [name, *medians(found), f"{np.median(seconds):.1f}"]

    header = ["share", "VMM at 100", "NSGA-II at 1,000", "VMM at 300", "NSGA-II at 5,000"]
    print_table([*header, "seconds at 300"], map(row, names))


def smooth(seeds):
    _against_larger_budgets(SMOOTH, seeds)


def others(seeds):
    _against_larger_budgets(OTHERS, seeds)


def rough(seeds):
    def row(name):
        found = []
        for seed in seeds:
            peers = [nsga2_front(name, seed, 300, size) for size in POPULATIONS]
            found.append(shares(vmm(problem_of(name), seed, 300)[0], *peers))
        own, *peers = np.median(found, axis=0)
        return [name, f"{own:.4f}", f"{max(peers):.4f}", POPULATIONS[np.argmax(peers)]]

    print_table(["share at 300", "VMM", "NSGA-II", "its best population"], map(row, ROUGH))


def certified(seeds):
    def row(name):
        cells = [name]
        for surrogate in (True, False):
            runs = [vmm(problem_of(name), seed, surrogate=surrogate)[2] for seed in seeds]
            n_eval = np.median([res.algorithm.evaluator.n_eval for res in runs])
            converged = np.median([np.mean(res.opt.get("status") == "converged") for res in runs])
            cells += [f"{n_eval:,.0f}", f"{converged:.0%}"]
        return cells

    header = ["no budget", "evaluations", "converged", "with surrogate=False", "converged"]
    print_table(header, map(row, ("gp", "poly", "math", "numpy")))


def many_variables(seeds):
    problem = get_problem("zdt1", n_var=30)
    igd = IGD(problem.pareto_front(1000), zero_to_one=True)

    def row(budget):
        runs = [vmm(problem, seed, budget) for seed in seeds]
        return [budget, *np.median([(igd(F), seconds) for F, seconds, _ in runs], axis=0)]

    print_table(["ZDT1, 30 variables: evaluations", "IGD", "seconds"], map(row, (300, 1_500)))


class Cantilever(Problem):
    """Mass against deflection. On the front, thickness goes as the fourth root of the weight."""

    def __init__(self, n_var):
        super().__init__(n_var=n_var, n_obj=2, xl=0.2, xu=2.0)
        self.weights = np.linspace(1, 0.01, n_var) ** 2

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = np.column_stack([X.mean(axis=1), np.log((self.weights / X**3).mean(axis=1))])

    def _calc_pareto_front(self):
        return self.evaluate(np.outer(np.geomspace(0.2, 20, 2000), self.weights**0.25).clip(0.2, 2))


def cantilever(seeds):
    def row(n_var):
        problem, found = Cantilever(n_var), []
        for seed in seeds:
            (F, seconds, _), plain = (
                vmm(problem, seed, 2_000, surrogate=on) for on in (True, False)
            )
            found.append([*shares(F, plain[0], problem.pareto_front())[:2], seconds])
        return [n_var, *np.median(found, axis=0)]

    header = ["cantilever, 2,000 evaluations: variables", "share", "without the model", "seconds"]
    print_table(header, map(row, (50, 51, 100, 200, 500)))


def model_time(seeds):
    def row(name, **options):
        spent = []
        for seed in seeds[:3]:
            profile = []
            with clocked("propose", profile), clocked("observe", profile):
                vmm(get_problem(name, n_var=10, **options), seed, 25_000)
            spent.append(sum(profile))
        return [name, max(spent)]

    rows = [row("zdt1"), row("zdt4"), row("wfg4", n_obj=2)]
    print_table(["10 variables, 25,000 evaluations", "most seconds on models"], rows)


def optuna(seeds):
    def row(name, budget):
        found, seconds = [], []
        for seed in seeds[: OPTUNA_SEEDS[budget]]:
            runs = [vmm(problem_of(name), seed, budget)[:2]]
            runs += [optuna_fronts(name, sampler, seed)[budget] for sampler in ("TPE", "GP")]
            # NSGA-II's long run only completes the front that the shares refer to.
            found.append(shares(*(F for F, _ in runs), nsga2_front(name, seed, 25_000))[:-1])
            seconds.append([each for _, each in runs])
        cells = zip(medians(found), medians(seconds, 1), strict=True)
        return [name, budget, *(f"{share} ({spent} s)" for share, spent in cells)]

    rows = (row(name, budget) for name in ("gp", "mlp") for budget in OPTUNA_SEEDS)
    print_table(["share (own seconds)", "evaluations", "VMM", "Optuna TPE", "Optuna GP"], rows)


TABLES = {
    f.__name__: f
    for f in (smooth, rough, others, certified, many_variables, cantilever, model_time, optuna)
}


def main():
    names, seeds = chosen_tables(TABLES, __doc__)
    for name in names:
        TABLES[name](seeds)


if __name__ == "__main__":
    main()
