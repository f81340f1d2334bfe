"""When `infer-prm` explores, how it notices a wrong machine, and how that machine is revised."""

import collections
import math

import numpy as np
import pytest

import prmdsl
from prmdsl.experiments.problem import Problem
from prmdsl.inference.incremental import reinfer
from prmdsl.inference.traces import Traces
from prmdsl.learners.hidden.schedule import Schedule
from prmdsl.learners.hidden.surprise import Residuals
from tests.support.hidden_tasks import random_task

EMPTY, G, H, DEPOT = range(4)


def episodes(*kinds):
    """Each kind is labels, a number of episodes, and the share of them that pay 1 at the depot."""
    paths, pays = [], []
    for labels, count, share in kinds:
        paths += [[x for label in (*labels, DEPOT) for x in (EMPTY, label)]] * count
        pays += [index < share * count for index in range(count)]
    label = np.concatenate(paths)
    ends, reward = label == DEPOT, np.zeros(len(label))
    reward[ends] = pays
    return Traces(((), ("g",), ("h",), ("depot",)), label, reward, ends, np.roll(ends, 1))


def chance(hypothesis, labels):
    outcomes, belief = hypothesis.outcomes(), hypothesis.machine.start
    for label in (*labels, DEPOT):
        flow = belief[outcomes.state] * outcomes.probability * (outcomes.label == label)
        belief = np.bincount(outcomes.target % len(belief), flow, len(belief))
    return flow @ outcomes.reward


@pytest.fixture(scope="module")
def one_dig_is_enough():
    traces = episodes(([], 100, 0), ([G], 300, 0.6), ([H], 300, 0.6))
    return reinfer(traces, None, np.random.default_rng(0), 2e7)


def test_a_refit_finds_that_a_label_may_fail(one_dig_is_enough):
    traces = episodes(([], 100, 0), ([G], 3000, 0.6), ([G, G], 200, 0.84))
    assert chance(one_dig_is_enough, [G, G]) == pytest.approx(0.6)
    revised = reinfer(traces, one_dig_is_enough, np.random.default_rng(0), 0)
    assert len(revised.belief) == len(one_dig_is_enough.belief)
    assert chance(revised, [G]) == pytest.approx(0.6, abs=0.01)
    assert 0.75 < chance(revised, [G, G]) < 0.85  # EM creeps towards 0.84, refit after refit.


def test_a_refit_remembers_a_sequence_that_pays_more(one_dig_is_enough):
    alike = [(labels, 600, 0.6) for labels in ([G], [H], [G, G], [H, H], [G, H])]
    traces = episodes(([], 100, 0), *alike, ([H, G], 600, 0.9))
    rng = np.random.default_rng(0)
    revised = reinfer(traces, one_dig_is_enough, rng, 0, mispredicted=[H, G, DEPOT])
    assert chance(revised, [H, G]) == pytest.approx(0.9, abs=0.01)
    assert chance(revised, [G, H]) == pytest.approx(0.6, abs=0.01)


def test_residuals_single_out_a_sequence_but_not_a_lucky_step():
    residuals = Residuals()
    residuals.add(collections.deque([G, G, DEPOT]), 0.999, 0.001)
    assert residuals.greatest()[0] == pytest.approx(1)
    for index in range(400):
        residuals.add(collections.deque([H, G, DEPOT]), (index % 10 < 7) - 0.5, 0.25)
        residuals.add(collections.deque([G, DEPOT]), index % 2 - 0.5, 0.25)
    assert residuals.greatest() == (pytest.approx(0.2 * 400 / math.sqrt(100)), (H, G, DEPOT))


def explored_shares(is_random, is_paid):
    """Early and late in 200,000 steps, for a machine that never changes."""
    model = prmdsl.loads(random_task(0, False, "endless"))
    schedule = Schedule(Problem.of(model, hidden=True).hidden.structure, 50)
    schedule.advance_to(1000, False)
    schedule.adopt(3, is_random, True, True)
    explores = []
    for steps in range(1100, 201_100, 100):
        explores.append(schedule.is_due)
        if explores[-1]:
            schedule.begin_bout(10)
        else:
            for _ in range(100):
                schedule.count_exploiting_step()
            if is_paid:
                schedule.count_pay()
        schedule.advance_to(steps, explores[-1])
    return np.mean(explores[40:200]), np.mean(explores[1400:])


def test_exploration_dies_down_unless_the_controller_is_unpaid_and_never_takes_every_step():
    assert explored_shares(False, True)[1] < 0.01
    early, late = explored_shares(True, True)
    assert early > 0.08
    assert 0 < late < 0.02
    assert all(0.5 < share < 0.8 for share in explored_shares(True, False))
