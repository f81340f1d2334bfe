"""The most reward that can be gathered before a run ends, and a policy for it."""

import contextlib
from typing import NamedTuple

import numpy as np

from prmdsl.planning.choices import Choices
from prmdsl.planning.howard import iterate
from prmdsl.planning.linear.lu import factorise
from prmdsl.support.arrays import Floats, Ints, Mask
from prmdsl.support.errors import ConvergenceError

_ROUNDS = 8


class Refined(NamedTuple):
    """`residual` is `reward + P v - v` for each choice, and is right to within `error`."""

    policy: Ints
    values: Floats
    residual: Floats
    error: Floats


class Totals:
    """A run ends by a choice's `ending`, or in a final state.

    A policy that never ends must lose without bound. `leak` is for the LU, if it needs one.
    """

    def __init__(self, choices: Choices, final: Mask, leak: Floats | float = 0.0) -> None:
        self._choices = choices.until(final) if final.any() else choices
        self._live = ~final[choices.owner]
        self._leak = leak
        self._newton = None
        if choices.is_large:
            from prmdsl.planning.newton import Newton

            self._newton = Newton(self._choices, centred=False)

    def best(self, rewards: Floats, policy: Ints, enough: float = 0.0) -> tuple[Ints, Floats]:
        """Starts from a policy that ends. The caller must check the result."""
        choices, rewards = self._choices, np.where(self._live, rewards, 0.0)
        if self._newton:
            with contextlib.suppress(ConvergenceError):
                return self._newton.settle(rewards, policy, enough)
            self._newton = None

        def evaluate(policy: Ints) -> Floats:
            return factorise(choices.generator(policy, self._leak))(rewards[policy])

        return iterate(choices, rewards, policy, evaluate)

    def refined(self, rewards: Floats, policy: Ints) -> Refined:
        """Solves again for what the values so far leave, until that is only rounding."""
        choices, residual = self._choices, np.where(self._live, rewards, 0.0)
        values, error, last = np.zeros(choices.states), np.zeros(len(rewards)), np.inf
        for _ in range(_ROUNDS):
            rounding = float(np.median(error[policy]))
            policy, correction = self.best(residual, policy, rounding)
            values += correction
            residual, new_error = choices.shape(residual, correction)
            error += new_error
            left = max(choices.largest(residual).max(), -residual[policy].min())
            if left <= np.median(error[policy]) or left > last / 2:
                break
            last = left
        return Refined(policy, values, residual, error)
