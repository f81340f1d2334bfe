"""The best total reward in floats, by policy iteration with iterative refinement.

Each round solves for the Bellman residual that the rounds before it left, and so gains digits that
one vector of floats could not hold. A vector that no choice improves on lies above the optimum. One
that the choices of a policy all improve on lies below what that policy earns.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from prmdsl.numerics.choices import STRONG_DISCOUNT, Choices
from prmdsl.numerics.linear.lu import factorise
from prmdsl.numerics.policy_iteration import policy_iteration
from prmdsl.numerics.progress import report_gap
from prmdsl.numerics.values import Values
from prmdsl.support.arrays import EPSILON, Floats, Ints
from prmdsl.support.errors import ConvergenceError

_ROUNDS = 8
# By whether a rough solution will do: the share of the values within which a quick bound is taken,
# and the share of the smallest reward that may be left as a residual.
_NARROW = {False: 1e-11, True: 5e-8}
_AIM = {False: 1e-13, True: 1e-8}


class Refined(NamedTuple):
    """`residual` is `reward + P v - v` for each choice, and is right to within `error`."""

    policy: Ints
    values: Floats
    residual: Floats
    error: Floats


class Refinement:
    """Under a policy that never ends, the total must be minus infinity."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        self._exact, self._inexact = None, None
        if choices.is_large:
            from prmdsl.numerics.exact_policy_iteration import ExactPolicyIteration
            from prmdsl.numerics.inexact_policy_iteration import InexactPolicyIteration

            # Under a discount, iteration is quicker unless the model has few cycles.
            least_ending = choices.ending.min()
            if not least_ending or (choices.suits_sweeps and least_ending < STRONG_DISCOUNT):
                self._exact = ExactPolicyIteration(choices)
            self._inexact = InexactPolicyIteration(choices, centred=False)

    def best(self, rewards: Floats, policy: Ints, enough: float = 0.0) -> tuple[Ints, Floats]:
        """A small model must start from a policy that ends. The caller must check the result."""
        choices = self._choices
        if self._exact and (settled := self._exact.settle(rewards, policy, enough)):
            return settled
        if self._inexact:
            self._exact = None
            return self._inexact.settle(rewards, policy, enough, report_gap)

        def evaluate(policy: Ints) -> Floats:
            return factorise(choices.generator(policy))(rewards[policy])

        return policy_iteration(choices, rewards, policy, evaluate)

    def _first_guess(self, rewards: Floats, policy: Ints, enough: float) -> Refined:
        choices, values = self._choices, np.zeros(self._choices.states)
        if not (
            self._inexact and (choices.suits_sweeps or choices.ending.min() >= STRONG_DISCOUNT)
        ):
            return Refined(policy, values, rewards.astype(float), np.zeros(len(rewards)))
        from prmdsl.numerics.modified_policy_iteration import gauss_seidel, jacobi

        chosen = policy.astype(np.uint32)
        is_discounted = choices.ending.max() == choices.ending.min()
        if not (is_discounted and jacobi(choices, rewards, enough, values, chosen)):
            change = np.zeros(len(values))
            gauss_seidel(choices.arrays, rewards, enough, values, chosen, change)
        self._inexact.expect_span(float(np.abs(values).max()))
        return Refined(chosen.astype(np.int64), values, *choices.residuals(rewards, values))

    def refined(self, rewards: Floats, policy: Ints, enough: float = 0.0) -> Refined:
        """Solves again for what the values so far leave, until that is rounding, or `enough`."""
        choices, last = self._choices, np.inf
        policy, values, residual, error = self._first_guess(rewards, policy, enough)
        for done in range(_ROUNDS):
            left = max(residual.max(), -residual[policy].min())
            rounding = max(enough, typical(error[policy]))
            if left <= rounding or left > last / 2:
                break
            policy, correction = self.best(residual, policy, rounding)
            values += correction
            choices.add_drift(residual, error, correction)
            last = left if done else np.inf
        return Refined(policy, values, residual, error)

    def error_bound(self, rewards: Floats, refined: Refined, narrow: float) -> Floats:
        """How far the optimum and the policy can be from the values. Overwrites `refined.error`."""
        choices, (policy, values, residual, doubt) = self._choices, refined
        doubt += residual
        doubt[policy] += 2 * np.maximum(-residual[policy], 0)
        largest, sizes = float(doubt.max()), np.abs(values)
        slack: Floats = _ROUNDS * EPSILON * sizes
        if largest <= 0:
            return slack
        # A discount bounds the steps left to err in, though a run may end far sooner than that.
        if largest < narrow * (least_ending := float(choices.ending.min())) * sizes.max():
            return largest / least_ending + slack
        # Where nothing pays and every step in doubt costs, scaling the values settles the doubt.
        if rewards.max() <= 0 and (doubt <= narrow * -rewards).all():
            share = 1.001 * float((doubt[doubt > 0] / -rewards[doubt > 0]).max())
            return share * sizes + slack
        if choices.suits_sweeps and not (self._exact and self._exact.has_factors):
            from prmdsl.numerics.modified_policy_iteration import raise_to_bound

            if raise_to_bound(choices.arrays, doubt, largest, bound := np.zeros(choices.states)):
                return bound + slack
        # A bonus in each step is what lets a rough solve pass the exact test.
        with contextlib.suppress(ConvergenceError):
            bound = self.best(doubt + largest, policy, largest / 4)[1]
            left, rounding = choices.residuals(doubt, bound)
            if (left + rounding).max() <= 0 <= bound.min():
                return bound + slack
        return np.full(choices.states, np.inf)


def typical(numbers: Floats) -> float:
    """The median of a sample."""
    sample = np.sort(numbers[:: 1 + len(numbers) // 500])
    return float(sample[len(sample) // 2])


def solve_in_floats(choices: Choices, rewards: Floats, rough: bool) -> Values:
    """The error is infinite where floats do not suffice."""
    refinement = Refinement(choices)
    policy = choices.best(rewards) if choices.is_large else choices.towards_the_end()
    smallest_reward = float(np.abs(rewards).min(where=rewards != 0, initial=np.inf))
    try:
        refined = refinement.refined(rewards, policy, _AIM[rough] * smallest_reward)
    except ConvergenceError:
        values, error = np.zeros(choices.states), np.full(choices.states, np.inf)
        return Values(choices.towards_the_end(), values, error, np.zeros(len(rewards)))
    error = refinement.error_bound(rewards, refined, _NARROW[rough])
    gaps = np.negative(refined.residual, out=refined.residual)
    gaps[refined.policy] = 0
    return Values(refined.policy, refined.values, error, np.maximum(gaps, 0, out=gaps))
