"""The optimal gain of each end component, by policy iteration with a sparse LU.

For any vector h, the least and greatest entries of `Th - h` bound the gain. The bounds that
this module returns are those, widened by the rounding in computing them.

A tiny leak from every state to a reference state makes each policy unichain. To remove its
effect, the bias found is folded into the rewards (`r + Ph - h` has the same gains as `r`), and
the solve is repeated on what is left. That also keeps digits which one vector could not hold.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.arrays import Floats, Ints
from prmdsl.planning.choices import EPSILON, Choices, factorise, iterate

_ROUNDS = 12
_WANTED_WIDTH = 1e-14


class Gains(NamedTuple):
    """`gain`, `low` and `high` are by component. `policy` gains at least `low`."""

    gain: Floats
    low: Floats
    high: Floats
    policy: Ints
    bias: Floats
    gaps: Floats


def _by_component(extreme: np.ufunc, values: Floats, component: Ints) -> Floats:
    result = np.zeros(component.max() + 1)
    result[component] = values
    extreme.at(result, component, values)
    return result


def _bias_solver(
    generator: sparse.csr_array, component: Ints, reference: Ints
) -> Callable[[Floats], Floats]:
    """Solves `g + (I - P) h = r` with h = 0 at each reference, whose column then serves for g."""
    states = len(component)
    free = np.ones(states)
    free[reference] = 0
    gains = sparse.csr_array(
        (np.ones(states), (np.arange(states), reference[component])), (states, states)
    )
    solve = factorise(sparse.csr_array(generator @ sparse.diags_array(free) + gains))
    return lambda rewards: solve(rewards) * free


def _first_policy(choices: Choices, rewards: Floats, component: Ints, reference: Ints) -> Ints:
    """Greedy for the random policy's bias, or where that is flat, straight to the best reward."""
    if len(rewards) == choices.states:
        return np.arange(choices.states)
    share = 1 / np.diff(choices.starts)[choices.owner]
    mixing = sparse.csr_array((share, np.arange(len(share)), choices.starts))
    random = Choices(sparse.csr_array(mixing @ choices.moves), np.arange(choices.states))
    generator = random.generator(random.owner, choices.leak)
    bias = _bias_solver(generator, component, reference)(
        np.bincount(choices.owner, share * rewards).astype(float)
    )
    worth = rewards + choices.drift(bias)
    flat = choices.largest(worth) + choices.largest(-worth) <= 1e-11 * np.abs(bias).max()
    greedy = choices.best(worth)
    return np.where(flat, choices.towards(reference)[0], greedy) if flat.any() else greedy


def component_gains(choices: Choices, rewards: Floats, component: Ints) -> Gains:
    """Every choice must stay within its owner's component, and each component communicate."""
    reference = np.zeros(component.max() + 1, np.int64)
    by_reward = np.argsort(choices.largest(rewards), kind="stable")
    reference[component[by_reward]] = by_reward

    @functools.lru_cache(maxsize=1)
    def solver(policy: bytes) -> Callable[[Floats], Floats]:
        generator = choices.generator(np.frombuffer(policy, np.int64), choices.leak)
        return _bias_solver(generator, component, reference)

    def evaluate(policy: Ints) -> Floats:
        return solver(policy.astype(np.int64).tobytes())(shaped[policy])

    policy = _first_policy(choices, rewards, component, reference)
    shaped, error = rewards, np.zeros(len(rewards))
    gain, bias, widest = np.zeros(len(reference)), np.zeros(choices.states), np.inf
    for _ in range(_ROUNDS):
        policy, correction = iterate(choices, shaped, policy, evaluate, error)
        bias += correction
        error += choices.rounding(shaped, correction)
        shaped = shaped + choices.drift(correction)
        step = shaped[policy[reference]]
        gain += step
        shaped = shaped - step[component[choices.owner]]
        low = _by_component(np.minimum, (shaped - error)[policy], component)
        high = _by_component(np.maximum, choices.largest(shaped + error), component)
        width = high - low
        if (width <= _WANTED_WIDTH * np.abs(gain)).all() or width.max() > widest / 2:
            break
        widest = width.max()
    slack = _ROUNDS * EPSILON * np.abs(gain)
    gaps = (shaped[policy][choices.owner] - shaped).clip(min=0)
    return Gains(gain, gain + low - slack, gain + high + slack, policy, bias, gaps)


def span_by_component(values: Floats, component: Ints) -> Floats:
    return _by_component(np.maximum, values, component) - _by_component(
        np.minimum, values, component
    )
