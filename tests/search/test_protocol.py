"""The sources behind their one protocol, what they may read, and the policy on its own."""

import dataclasses
import pickle

import numpy as np
import pytest
from pymoo.core.problem import Problem

from pymoo_vmm import VMM
from pymoo_vmm.search.diagnosis import Diagnosis
from pymoo_vmm.search.policy import Policy, Situation, Stage
from pymoo_vmm.search.protocol import Budget
from tests.support import two_bowls


def bowls(X):
    return np.column_stack(two_bowls(X))


@pytest.fixture
def search():
    """The search of a black box, just after its sample."""
    algorithm = VMM(10).setup(Problem(n_var=3, n_obj=2, xl=-2, xu=2), seed=1)
    while algorithm.stage != "model":
        pop = algorithm.ask()
        algorithm.tell(infills=pop.set("F", bowls(pop.get("X"))))
    return algorithm._run.method


@pytest.mark.parametrize("stage", [Stage.sample, Stage.model, Stage.evolve, Stage.cma])
def test_a_source_takes_any_results_in_any_order_and_changes_nothing_else(search, stage):
    source, view, rng = search.sources[stage], search.view, np.random.default_rng(0)
    before = pickle.dumps((view.archive.points, view.policy, view.diagnosis, view.budget))
    foreign = search.sources[Stage.evolve].propose(4, view)
    for _ in range(4):
        trials = source.propose(6, view)
        assert 1 <= len(trials) <= 6 and np.abs(trials.X).max() <= 2
        for part in (trials.take(rng.permutation(len(trials))[1:]), foreign):
            source.observe(part.finished(bowls(part.X)), view)
        source = pickle.loads(pickle.dumps(source))
    assert pickle.dumps((view.archive.points, view.policy, view.diagnosis, view.budget)) == before


def test_a_view_cannot_be_assigned_to(search):
    with pytest.raises(dataclasses.FrozenInstanceError):
        search.view.archive = None


def situation(**changes):
    """A black box with local fronts and a large budget."""
    state = Situation(
        Budget(50_000, 50_000, 5_000, probes=9, step_evaluations=10, exact=False, open_ended=False),
        Diagnosis(local_fronts=True),
        settings=None,
        count=100,
        generation=100,
        able={Stage.evolve, Stage.cma},
        has_front=True,
        sparse=False,
        hidden=False,
        refined=False,
        untried=False,
        model_error=np.inf,
        model_accurate=False,
        model_smooth=False,
        use_budget=False,
    )
    return dataclasses.replace(state, **changes)


@pytest.mark.parametrize("better", [Stage.evolve, Stage.cma])
def test_a_source_that_gains_gets_more_and_none_starves(better):
    def spent(gains):
        policy = Policy()
        for _ in range(200):
            stage = policy.next_stage(situation())
            policy.book(stage, gains.get(stage, 0.0), 20)
        return policy.rewards[better].spent / policy.spent

    other = ({Stage.evolve, Stage.cma} - {better}).pop()
    assert 0.9 > spent({better: 1.0}) > spent({}) + 0.1 > spent({other: 1.0}) + 0.2 > 0.3


def test_a_front_that_may_be_local_gets_a_bounded_share_for_differences():
    policy, state = Policy(origin=0.0), situation()
    allowed = policy.allowance(state, Stage.refine)
    assert 0 < allowed < 0.2 * 50_000
    policy.book(Stage.refine, 0.0, allowed)
    state.budget.evaluations -= allowed
    assert policy.allowance(state, Stage.refine) <= 0


def test_a_black_box_with_a_budget_is_explored_until_its_front_is_refined():
    policy, smooth = Policy(origin=0.0), Diagnosis()
    assert policy.patience(situation(diagnosis=smooth)) > 20_000
    assert policy.patience(situation(diagnosis=smooth, refined=True)) < 5_000
