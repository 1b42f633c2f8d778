"""Differences as a task whose probes anyone may evaluate, a batch at a time.

The procedures that choose probes are plain functions of the values so far. A task keeps those
values, and runs the procedure again until it asks for new ones. So it can wait, and be stored.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.finite import difference
from pymoo_vmm.derivatives.repeats import study_repeat
from pymoo_vmm.derivatives.steps import StepRule
from pymoo_vmm.derivatives.survey import SURVEY_POINTS, Survey
from pymoo_vmm.evaluation.caller import OverBudgetError
from pymoo_vmm.evaluation.facts import Facts
from pymoo_vmm.trials.space import Space

# What measuring the steps of differences usually takes, and the most that it may.
USUAL_SETUP, MOST_SETUP = 5 * SURVEY_POINTS + 8, 11 * SURVEY_POINTS + 24


class UnansweredError(Exception):
    """A procedure needs the values at new points, which are the first argument."""


@dataclass
class Answers:
    """The values that one procedure has been given, and the evaluations that it may spend."""

    budget: float
    batches: list[Array] = field(default_factory=list)
    n_read: int = 0
    # Whether the points that are asked for now are meant to repeat known ones.
    repeats: bool = False

    @property
    def spare(self) -> float:
        """What is left of the budget at this point of the procedure."""
        return self.budget - sum(map(len, self.batches[: self.n_read]))

    def __call__(self, X: Array | Callable[[], Array]) -> Array:
        """Return the next batch of values. Points that are dear to make may come as a function."""
        if self.n_read == len(self.batches):
            X = X() if callable(X) else X
            raise OverBudgetError if len(X) > self.spare else UnansweredError(X)
        self.n_read += 1
        return self.batches[self.n_read - 1]


@dataclass
class Sites:
    """The points near which the steps of differences are measured, and the survey's values."""

    X: Array
    values: Array | None = None


@dataclass
class StepTask:
    """Measures the steps of differences. What it learns of noise and coupling goes to `facts`."""

    sites: Sites
    facts: Facts
    answers: Answers

    def run(self, space: Space, n_obj: int, elementwise: bool) -> tuple[StepRule | None, Facts]:
        """Return the rule and the facts. There is no rule if the budget or a coupling ends this."""
        self.answers.n_read, facts = 0, copy.copy(self.facts)
        survey = Survey(self.sites.X, space, self.answers, SURVEY_POINTS)
        with suppress(OverBudgetError), np.errstate(all="ignore"):
            known = self.sites.values
            survey.values = self.answers(survey.points) if known is None else known
            if not facts.studied:
                self.answers.repeats = True
                single = self.answers(survey.points[survey.lone])
                facts.n_repeats += 1
                if study_repeat(facts, survey, single, self.answers, elementwise):
                    return None, facts
            self.answers.repeats = False
            return StepRule.measure(survey, n_obj, int(space.free.sum()), facts.precision), facts
        return None, facts


@dataclass
class JacobianTask:
    """Completes the Jacobians of some points. Those that the budget cannot pay for are left out.

    Attributes:
        X, values: The points, before their repair, and their values.
        jacobian, error: As in `Jacobians`, for the first points; final once the task has ended.
        budget: The evaluations that it may spend.
        is_partial: Whether some rows need differences.
        steps: The measurement that must come first, if there is one.
        rule, answers: Those of the probes, once these have begun.
    """

    X: Array
    values: Array
    jacobian: Array
    error: Array
    budget: float
    is_partial: bool = False
    steps: StepTask | None = None
    rule: StepRule | None = None
    answers: Answers | None = None

    @property
    def repeats(self) -> bool:
        """Whether the points that were last asked for must be evaluated even if they are known."""
        return self.steps is not None and self.steps.answers.repeats

    def tell(self, values: Array) -> None:
        """Take the values of the points that were last asked for."""
        answers = self.answers if self.steps is None else self.steps.answers
        assert answers is not None
        answers.batches.append(values)
        self.budget -= len(values)

    def run(self, space: Space, rule: StepRule, rows: Array, n_obj: int) -> None:
        """Fill in the marked rows. `rule` turns central once they need it."""
        if self.rule is None or self.answers is None:
            cost = max(int(space.free.sum()) * (1 + rule.central), 1)
            count = int(min(max(self.budget / cost, 0), len(self.jacobian)))
            self.jacobian, self.error = self.jacobian[:count], self.error[:count]
            self.rule, self.answers = replace(rule), Answers(self.budget)
        if count := len(self.jacobian):
            self.answers.n_read = 0
            X, values = self.X[:count], self.values[:count]
            found, error, central = difference(
                self.answers, space, self.rule, X, values, rows, n_obj
            )
            self.jacobian[:, rows], self.error[:, rows] = found[:, rows], error[:, rows]
            rule.central |= central
