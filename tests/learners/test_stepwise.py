import dataclasses
import pickle

import numpy as np
import pytest

import prmdsl
from prmdsl.experiments.results import Problem, Settings
from prmdsl.experiments.run import Run
from prmdsl.learners.catalogue import LEARNERS
from tests.support.models import load
from tests.support.walking import System, random_steps


def make(name, model, **options):
    return prmdsl.make_learner(
        name, model.structure, machine_transitions=model.machine_transitions, **options
    )


@pytest.mark.parametrize("name", LEARNERS)
def test_the_same_counts_give_the_same_policy(name):
    model = load("lower_bound", Q=3)
    product, run = model.product, Run(Problem.of(model), name, Settings(4000, seed=3), 0)
    learner, count = make(name, model, seed=3), run.walker.count

    def count_and_replay(*arguments):
        assert learner.policy.tolist() == run.policy.tolist()
        steps, moves, counts = count(*arguments)
        for move in np.repeat(moves, counts):
            (state, action), target = divmod(run.moves.row[move], 2), run.moves.target[move]
            q, o = product.machine_state[[state, target]], product.observation[[state, target]]
            learner.observe(q[0], o[0], action, 0, q[1], o[1])
        return steps, moves, counts

    run.walker.count = count_and_replay
    while run.steps < 4000:
        run.advance(4000 - run.steps)
    assert learner.episodes == run.learner.episodes > 20


@pytest.mark.parametrize("name", ["ucrl-prm-l1", "ucrl-prm-kl"])
def test_regret_agrees_with_learn_over_many_runs(name):
    model, steps, runs = load("door"), 2000, 40
    gaps, stepwise = prmdsl.solve(model).gaps, np.zeros(runs)
    for seed in range(runs):
        learner, system = make(name, model, seed=seed), System(model, seed)
        for _ in range(steps):
            action = learner.act(*system.pairs[system.state])
            stepwise[seed] += gaps[system.state, action]
            learner.observe(*system.step(action))
    compiled = [prmdsl.learn(model, name, steps, run=run).gap_regret for run in range(runs)]
    error = np.sqrt((np.var(stepwise) + np.var(compiled)) / runs)
    assert abs(stepwise.mean() - np.mean(compiled)) < 4 * error < 0.5 * np.mean(compiled)


@pytest.mark.parametrize("name", LEARNERS)
def test_a_caller_may_ignore_the_advice(name):
    model = load("door")
    learner = make(name, model)
    for step in random_steps(model, 5000):
        learner.act(*step[:2])
        learner.observe(*step)
    assert prmdsl.policy_gain(model, learner.policy) == pytest.approx(prmdsl.solve(model).gain)


@pytest.mark.parametrize(
    ("model", "name", "step", "message"),
    [
        ("door", "ucrl-prm-kl", (2, 0, 0, 0, 0, 0), "q must be an index from 0 to 1"),
        ("door", "ucrl-prm-kl", (0, -1, 0, 0, 0, 0), "o must be an index"),
        ("door", "ucrl-prm-kl", (0, 0, 0.5, 0, 0, 0), "a must be an index"),
        ("door", "ucrl-prm-kl", (0, 0, 0, 0, 0, 3), "next_o must be an index"),
        ("door", "ucrl-prm-kl", (0, 0, 0, 0, 1, 1), "no rule fires"),
        ("door", "ucrl2", (0, 0, 0, 0, 1, 1), "no rule fires"),
        ("door", "ucrl-prm-kl", (1, 2, 1, float("nan"), 0, 2), "finite number"),
        ("door", "ucrl-prm-kl", (1, 2, 1, 7, 0, 2), "outside the model's range, 0 to 1"),
        ("door", "ucrl-rm-l1", (0, 1, 1, 0, 0, 1), "known machine cannot make"),
        ("unreachable_prize", "ucrl-prm-b", (0, 0, 1, 0, 1, 0), "not a state that a run can reach"),
        ("warm_up", "ucrl-prm-b", (1, 1, 0, 0, 0, 1), "transient"),
    ],
)
def test_a_step_that_is_ruled_out_changes_nothing(model, name, step, message):
    learner = make(name, load(model))
    for sound in random_steps(load(model), 20):
        learner.observe(*sound)
    before = pickle.dumps(learner.rows)
    with pytest.raises(prmdsl.PrmdslError, match=message):
        learner.observe(*step)
    assert pickle.dumps(learner.rows) == before


def test_the_structure_does_not_depend_on_probabilities_or_supports():
    def fields(name, **params):
        return dataclasses.asdict(load(name, **params).structure)

    np.testing.assert_equal(fields("riverswim_patrol"), fields("riverswim_patrol", check_in=0.2))
    first, second = fields("laundry"), fields("laundry", slip=0)
    for name in first.keys() - {"machine_state", "observation", "closed", "product_rewards"}:
        np.testing.assert_equal(first[name], second[name], name)


@pytest.mark.parametrize("name", ["ucrl-prm-kl", "ucrl2", "psrl-prm"])
def test_with_unknown_rewards_the_means_are_never_read(name):
    model = load("courier")
    known = model.structure
    hidden = dataclasses.replace(
        known,
        mean_rewards=known.mean_rewards * np.nan,
        product_rewards=known.product_rewards * np.nan,
    )
    learners = [
        prmdsl.make_learner(name, structure, unknown_rewards=True) for structure in (known, hidden)
    ]
    for step in random_steps(model, 500):
        assert learners[0].act(*step[:2]) == learners[1].act(*step[:2])
        for learner in learners:
            learner.observe(*step)


def test_only_the_known_machine_learners_need_tau():
    with pytest.raises(prmdsl.PrmdslError, match="machine_transitions=model"):
        prmdsl.make_learner("ucrl-rm-kl", load("door").structure)
    with pytest.raises(prmdsl.PrmdslError, match="not a Model"):
        prmdsl.make_learner("ucrl-prm-kl", load("door"))
