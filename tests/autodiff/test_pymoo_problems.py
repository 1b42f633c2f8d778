"""Every continuous multi- and many-objective problem that pymoo ships."""

import functools
import importlib
import inspect
import pkgutil
import warnings

import numpy as np
import pymoo.problems
import pytest
from pymoo.core.problem import Problem

from pymoo_vmm.derivatives.plan import GradientWarning
from pymoo_vmm.trials.space import Space
from tests.derivatives.support import central, differentiated, interior

ARGUMENTS = {"n_var": 10, "n_obj": 3, "difficulty": 1, "difficulty_factors": 1}


def shipped():
    problems = {}
    for module in pkgutil.walk_packages(pymoo.problems.__path__, "pymoo.problems."):
        if module.name.split(".")[2] not in ("multi", "many", "dynamic"):
            continue
        for name, kind in vars(importlib.import_module(module.name)).items():
            if inspect.isclass(kind) and kind.__module__ == module.name:
                parameters = inspect.signature(kind.__init__).parameters.values()
                needed = [p.name for p in parameters if p.default is p.empty]
                try:
                    problem = kind(**{key: ARGUMENTS[key] for key in needed if key in ARGUMENTS})
                    assert Space.of(problem).is_plain
                    F = problem.evaluate(interior(problem, 2), return_values_of=["F"])
                except Exception:  # a base class, discrete variables or a missing simulator
                    continue
                if isinstance(problem, Problem) and problem.n_obj > 1 and np.isfinite(F).all():
                    problems[name] = problem
    return problems


PROBLEMS = shipped()


@functools.cache
def outcome(name):
    problem = PROBLEMS[name]
    X = interior(problem, 5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GradientWarning)
        oracle, _, slopes = differentiated(problem, X)
    return X, oracle.source, slopes.jacobian


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_jacobian_agrees_with_central_differences(name):
    problem, (X, source, jacobian) = PROBLEMS[name], outcome(name)
    width = problem.xu - problem.xl
    with np.errstate(all="ignore"):
        truth, coarse = (central(problem, X, step) * width for step in (1e-8, 3e-8))
    size = np.abs(truth).max(axis=2) + 1e-3
    smooth = np.abs(truth - coarse).max(axis=2) < 1e-5 * size
    assert smooth.any(axis=0).all()
    error = np.abs(jacobian * width - truth).max(axis=2) / size
    assert error[smooth].max() < (1e-3 if source == "finite" else 2e-5)


@pytest.mark.parametrize("name", ["ZDT1", "ZDT6", "DTLZ6", "MW8", "WFG1"])
def test_slopes_are_finite_in_the_corners(name):
    problem = PROBLEMS[name]
    low = np.random.default_rng(0).random((30, problem.n_var)) < 0.5
    _, values, slopes = differentiated(problem, np.where(low, problem.xl, problem.xu))
    assert np.isfinite(slopes.jacobian[np.isfinite(values).all(axis=1)]).all()


def test_all_are_exact():
    assert len(PROBLEMS) >= 90
    assert [name for name in PROBLEMS if outcome(name)[1] == "finite"] == []
