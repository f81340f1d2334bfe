"""Exact solves on chains with few cycles, against SciPy's LU and plain policy iteration."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from prmdsl.numerics.choices import Choices
from prmdsl.numerics.exact_policy_iteration import ExactPolicyIteration
from prmdsl.numerics.linear.chain import Chain
from prmdsl.numerics.linear.elimination import Elimination
from prmdsl.numerics.shortest_path import solve_shortest_path
from tests.numerics.test_shortest_path import plain_policy_iteration


def protocol(rng, states):
    """Three choices in each state. Each goes a little further, or back to the start of a round."""
    owner = np.repeat(np.arange(states), 3)
    onward = owner + rng.integers(1, 5, len(owner))
    back = owner // 40 * 40 - 40 * rng.integers(0, 2, len(owner)) * (owner >= 40)
    retries = rng.choice([0, 0, 0.1, 0.3], len(owner))
    ending = (1 - retries) * (onward >= states)
    entries = (
        np.r_[1 - retries - ending, retries],
        (np.tile(np.arange(len(owner)), 2), np.r_[onward.clip(max=states - 1), back]),
    )
    return Choices.of(sparse.csr_array(entries, (len(owner), states)), owner, ending)


def chain_of(choices, policy):
    return Chain.of(choices.transitions, policy, choices.ending[policy])


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_with_few_cycles_is_solved_exactly(seed):
    rng = np.random.default_rng(seed)
    choices = protocol(rng, 200)
    policy, right = choices.starts[:-1] + rng.integers(3, size=200), rng.normal(size=200)
    expected = spsolve(choices.generator(policy).tocsc(), right)
    found = Elimination.of(chain_of(choices, policy)).solve(right)
    assert found == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_a_chain_with_many_cycles_is_turned_down():
    targets = np.random.default_rng(0).integers(3000, size=9000)
    matrix = sparse.csr_array((np.full(9000, 0.3), targets, 3 * np.arange(3001)), (3000, 3000))
    choices = Choices.of(matrix, np.arange(3000), np.full(3000, 0.1))
    assert Elimination.of(chain_of(choices, np.arange(3000))) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_protocol_needs_no_other_method(seed):
    rng = np.random.default_rng(seed)
    choices, rewards = protocol(rng, 1500), -rng.random(4500)
    expected = plain_policy_iteration(choices, rewards)
    settled = ExactPolicyIteration(choices).settle(rewards, choices.best(rewards), 0.0)
    assert settled[1] == pytest.approx(expected, rel=1e-9)
    found = solve_shortest_path(choices, rewards)
    assert found.values == pytest.approx(expected, rel=1e-9)
    assert found.error.max() < 1e-10 * np.abs(expected).max()


def test_a_first_policy_that_never_ends_is_mended():
    """Stepping back is cheaper than going on, so the greedy policy goes round for ever."""
    owner = np.repeat(np.arange(1200), 2)
    targets = (owner + np.tile([-1, 1], 1200)).clip(0, 1199)
    ending = (np.arange(2400) == 2399).astype(float)
    matrix = sparse.csr_array((1 - ending, targets, np.arange(2401)), (2400, 1200))
    choices, rewards = Choices.of(matrix, owner, ending), np.tile([-1.0, -2.0], 1200)
    choices = dataclasses.replace(choices, suits_sweeps=True)
    _, values = ExactPolicyIteration(choices).settle(rewards, choices.best(rewards), 0.0)
    assert values == pytest.approx(-2.0 * np.arange(1200, 0, -1))
