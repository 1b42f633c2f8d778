"""Integer, binary and categorical variables, in each way that pymoo declares them."""

import itertools
import pickle

import numpy as np
import pytest
from moocore import filter_dominated
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.mixed import (
    MixedVariableDuplicateElimination,
    MixedVariableMating,
    MixedVariableSampling,
)
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.sampling import Sampling
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import (
    BinaryRandomSampling,
    IntegerRandomSampling,
    PermutationRandomSampling,
)
from pymoo.optimize import minimize

from pymoo_vmm import VMM, HybridMOEAD, baselines, evaluations, seed_population
from tests.support import converged

WEIGHTS = np.linspace([0, 1], [1, 0], 10)
WHOLE = {"vtype": float, "repair": RoundingRepair()}
UNIQUE = MixedVariableDuplicateElimination()
MIXED = {
    "sampling": MixedVariableSampling(),
    "mating": MixedVariableMating(eliminate_duplicates=UNIQUE),
    "eliminate_duplicates": UNIQUE,
}


class Mixed(ElementwiseProblem):
    """The front is (t², (1 − t)²), with no shape, count 4, the switch on, and y = 0.4."""

    def __init__(self):
        kinds = {"t": Real(bounds=(-1, 2)), "count": Integer(bounds=(1, 9)), "on": Binary()}
        kinds |= {"shape": Choice(options=["round", None, 2.5]), "y": Real(bounds=(0, 1))}
        super().__init__(vars=kinds, n_obj=2)

    def _evaluate(self, x, out, *args, **kwargs):
        assert isinstance(x["count"], np.integer) and isinstance(x["on"], np.bool_)
        extra = {"round": 1.0, None: 0.0, 2.5: 0.5}[x["shape"]] + 0.3 * (not x["on"])
        extra += 0.1 * (x["count"] - 4) ** 2 + (x["y"] - 0.1 * x["count"]) ** 2
        out["F"] = [x["t"] ** 2 + extra, (1 - x["t"]) ** 2 + extra]


class Table(Problem):
    """Two sums of entries from tables, which only whole numbers can index."""

    def __init__(self, n_var, size, dtype, **options):
        super().__init__(n_var=n_var, n_obj=2, xl=0, xu=size - 1, **options)
        self.table, self.dtype = np.random.default_rng(0).random((n_var, size, 2)), dtype

    def _evaluate(self, X, out, *args, **kwargs):
        assert X.dtype == self.dtype
        out["F"] = self.table[np.arange(self.n_var), X * 1].sum(axis=1)

    def front(self):
        X = itertools.product(range(self.table.shape[1]), repeat=self.n_var)
        return filter_dominated(self.evaluate(np.array(list(X), dtype=self.dtype)))


def rows(F):
    return sorted(map(tuple, F))


@pytest.mark.parametrize(
    "algorithm",
    [VMM(10), VMM(10, **MIXED), VMM(10, gradient="finite"), HybridMOEAD(WEIGHTS, **MIXED)],
    ids=["default", "operators", "differences", "hybrid"],
)
def test_a_mixed_problem_is_solved_exactly(algorithm):
    res = minimize(Mixed(), algorithm, ("n_eval", 1200), seed=1)
    assert len(converged(res)) >= 9
    for x in converged(res).get("X"):
        assert (x["shape"], x["count"], x["on"]) == (None, 4, True)
        assert abs(x["y"] - 0.4) < 1e-3
    np.testing.assert_allclose(np.sqrt(converged(res).get("F")).sum(axis=1), 1, atol=2e-3)
    finite = getattr(algorithm, "gradient", None) == "finite"
    assert res.algorithm.gradient_source == ("finite" if finite else "autograd")


@pytest.mark.parametrize(
    ("declared", "options"),
    [
        ({"vtype": int}, {}),
        ({}, {"sampling": IntegerRandomSampling()}),
        ({}, {"repair": RoundingRepair()}),
        ({}, {"crossover": SBX(**WHOLE), "mutation": PM(**WHOLE)}),
        ({"vtype": bool}, {}),
        ({}, {"sampling": BinaryRandomSampling(), "mutation": BitflipMutation()}),
        ({"vtype": bool}, {"crossover": TwoPointCrossover()}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_small_space_is_exhausted_once_and_gives_its_true_front(declared, options):
    binary = declared.get("vtype") is bool or isinstance(
        options.get("sampling"), BinaryRandomSampling
    )
    problem = Table(6, 2, bool, **declared) if binary else Table(3, 4, int, **declared)
    res = minimize(problem, VMM(**options), ("n_eval", 5000), seed=1)
    X = evaluations(res).get("X")
    assert len(np.unique(X, axis=0)) == 64 and len(X) <= 64 + 3
    assert res.X.dtype == problem.dtype and rows(res.F) == rows(problem.front()) and res.success


class Levers(ElementwiseProblem):
    """Each setting has a narrow valley of its own, and the lowest is that of the last."""

    def __init__(self):
        reals = {f"x{i}": Real(bounds=(0, 1)) for i in range(7)}
        super().__init__(vars=reals | {"setting": Integer(bounds=(0, 7))}, n_obj=2)
        self.floors = np.random.default_rng(0).uniform(0.1, 0.9, (8, 6))

    def _evaluate(self, x, out, *args, **kwargs):
        offset = np.array([x[f"x{i}"] for i in range(1, 7)]) - self.floors[x["setting"]]
        height = 100 * offset @ offset + 0.05 * (7 - x["setting"])
        out["F"] = [x["x0"] + height, 1 - x["x0"] + height]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_discrete_move_is_judged_after_a_descent(seed):
    res = minimize(Levers(), VMM(10, surrogate=False), ("n_eval", 900), seed=seed)
    assert {x["setting"] for x in res.X} == {7} and res.F.sum(axis=1).max() < 1.001


def test_a_discrete_point_is_converged_only_if_no_neighbour_dominates_it():
    problem = Table(12, 5, int, vtype=int)
    res = minimize(problem, VMM(20, surrogate=False), ("n_eval", 1500), seed=1)
    seen, steps = {tuple(x) for x in evaluations(res).get("X")}, np.eye(12, dtype=int)
    for point in res.pop:
        near = np.clip(point.X + np.vstack([steps, -steps]), 0, 4)
        assert (point.get("status") == "converged") == all(tuple(x) in seen for x in near)
        if point.get("status") == "converged":
            F = problem.evaluate(near)
            assert not ((F <= point.F).all(axis=1) & (F < point.F).any(axis=1)).any()
    assert not res.success


@pytest.mark.parametrize("elementwise", [True, False])
@pytest.mark.parametrize("spread", [True, False])
def test_named_real_variables_are_traced(spread, elementwise):
    class Named(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            a, b = (x[k] if elementwise else np.array([own[k] for own in x]) for k in "ab")
            out["F"] = [a**2 + b**2, (a - 1) ** 2 + b**2]

    kinds = {"a": Real(bounds=(-2, 2)), "b": Real(bounds=(-2, 2))}
    problem = Named(vars=kinds, n_obj=2, elementwise=elementwise)
    res = minimize(problem, VMM(5, spread=spread, x0={"a": 2.0, "b": 1.0}), seed=1)
    assert res.success and res.algorithm.gradient_source == "autograd"
    assert all(abs(x["b"]) < 1e-3 and -1e-3 < x["a"] < 1.001 for x in res.X)


def test_ask_tell_checkpoints_and_seeds_keep_the_names():
    problem, results = Mixed(), []
    earlier = minimize(problem, NSGA2(10, **MIXED), ("n_gen", 2), seed=1).pop
    for stored in (False, True):
        algorithm = VMM(10, x0=earlier, surrogate=False, gradient="finite")
        algorithm.setup(problem, termination=("n_eval", 200), seed=1)
        while algorithm.has_next():
            pop = algorithm.ask()
            algorithm = pickle.loads(pickle.dumps(algorithm)) if stored else algorithm
            algorithm.tell(infills=algorithm.evaluator.eval(problem, pop))
        results.append(algorithm.result())
    assert results[0].X.tolist() == results[1].X.tolist()
    seeds = seed_population(results[0], WEIGHTS)
    np.testing.assert_array_equal(problem.evaluate(seeds.get("X")), seeds.get("F"))


class Words(Sampling):
    def _do(self, problem, n_samples, **kwargs):
        return np.full((n_samples, 1), "word", dtype=object)


@pytest.mark.parametrize("sampling", [PermutationRandomSampling(), Words()])
def test_permutations_and_objects_are_refused(sampling):
    with pytest.raises(ValueError, match="NSGA2"):
        VMM(sampling=sampling).setup(Table(5, 5, int, vtype=int))


@pytest.mark.parametrize("algorithm", [VMM(spread=False), VMM.paper(), baselines.QNM()])
def test_pure_descent_refuses_discrete_variables(algorithm):
    with pytest.raises(ValueError, match="spread=True"):
        minimize(Mixed(), algorithm)
