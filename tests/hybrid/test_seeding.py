import numpy as np
import pytest
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.population import Population
from pymoo.core.result import Result
from pymoo.decomposition.weighted_sum import WeightedSum
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_vmm import VMM, seed_population
from tests.support import Plain, off_segment, two_bowls


def directions(count):
    return get_reference_directions("uniform", 2, n_partitions=count - 1)


def result_of(F, X=None, G=None):
    """A result in [-2, 2] with the given rows, whatever they hold."""
    res, F = Result(), np.array(F, dtype=float)
    res.problem = Plain(None, 1, n_obj=F.shape[1], n_ieq=int(G is not None))
    X = np.linspace(0, 1, len(F)) if X is None else np.array(X, dtype=float)
    res.pop = Population.new(X=X[:, None], F=F)
    if G is not None:
        res.pop.set("G", np.array(G, dtype=float)[:, None])
    return res


@pytest.fixture(scope="module")
def descent():
    return minimize(Plain(two_bowls, 3), VMM(12), seed=1)


@pytest.mark.parametrize("count", [2, 12, 30])
def test_each_direction_gets_its_best_point(descent, count):
    weights, ideal = directions(count), descent.F.min(axis=0)
    seeds = seed_population(descent, weights)
    best = ((descent.F - ideal)[:, None] * weights).max(axis=2).min(axis=0)
    assert np.allclose(((seeds.get("F") - ideal) * weights).max(axis=1), best)
    assert np.allclose(seeds.get("F"), descent.problem.evaluate(seeds.get("X")))


def test_three_objectives_are_matched_under_pbi():
    weights = get_reference_directions("das-dennis", 3, n_partitions=3)
    sphere = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    res = result_of(np.random.default_rng(0).permutation(sphere) + 5)
    assert np.allclose(seed_population(res, weights).get("F"), sphere + 5)


def test_the_decomposition_can_be_given():
    res = result_of([[0, 1], [0.7, 0.7], [1, 0]])
    assert seed_population(res, [[0.5, 0.5]])[0].F.tolist() == [0.7, 0.7]
    assert seed_population(res, [[0.51, 0.49]], WeightedSum())[0].F.tolist() == [0, 1]


def test_seeds_share_nothing(descent):
    before = descent.pop.get("X").copy()
    seeds = seed_population(descent, directions(30))
    for i, seed in enumerate(seeds):
        seed.X[:] = seed.F[:] = i
    assert seeds.get("X")[:, 0].tolist() == seeds.get("F")[:, 0].tolist() == list(range(30))
    assert np.array_equal(descent.pop.get("X"), before)


@pytest.mark.parametrize("kind", [MOEAD, NSGA2, NSGA3])
def test_pymoo_takes_the_seeds_without_evaluating_them(descent, kind):
    weights, problem = directions(12), Plain(two_bowls, 3)
    seeds = seed_population(descent, weights, distinct=kind is not MOEAD)
    algorithm = kind(12 if kind is NSGA2 else weights, sampling=seeds)
    first = minimize(problem, algorithm, ("n_gen", 1), seed=1)
    assert len(first.pop) == 12 and not problem.calls
    assert off_segment(first.pop.get("X")).max() < 1e-3
    assert np.isfinite(minimize(problem, algorithm, ("n_gen", 3), seed=1).F).all()


@pytest.mark.parametrize("count", [8, 12, 30])
def test_distinct_seeds_repeat_no_point_while_another_is_unused(descent, count):
    X = seed_population(descent, directions(count), distinct=True).get("X")
    assert len(X) == count
    assert len(np.unique(X, axis=0)) == min(count, len(descent.X))


def test_unsound_points_are_no_seeds():
    F = [[np.nan, 0], [-np.inf, 0], [0, 0], [1, 2], [2, 1]]
    seeds = seed_population(result_of(F, X=[0, 0, 3, 1, 2]), directions(4))
    assert set(seeds.get("X")[:, 0]) == {1, 2}
    with pytest.raises(ValueError, match="no finite point inside the bounds"):
        seed_population(result_of(F[:3], X=[0, 0, 3]), directions(4))


@pytest.mark.parametrize("G", [[1, -1, 2], [2, 1, 3]])
def test_the_least_infeasible_points_come_first(G):
    seeds = seed_population(result_of([[0, 0], [5, 5], [1, 1]], G=G), directions(3))
    assert (seeds.get("F") == 5).all() and (seeds.get("G") == G[1]).all()


def test_bad_arguments_are_named(descent):
    with pytest.raises(ValueError, match="3 columns"):
        seed_population(descent, np.eye(3))
    with pytest.raises(ValueError, match="Result of a run"):
        seed_population(descent.X, directions(3))
