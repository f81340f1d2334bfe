"""Policy iteration for a large shortest path problem whose policies have few cycles.

A protocol may have one large strong component, yet under each policy most of its states lie on no
cycle. An elimination then evaluates the policy for the price of a few sweeps. Gauss-Seidel sweeps
improve it, since they carry a change along a whole path at once.
"""

import numpy as np

from prmdsl.numerics import backups
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.linear.chain import Chain
from prmdsl.numerics.linear.elimination import Elimination
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import EPSILON, Floats, Ints

_MOST_POLICIES, _SWEEPS = 20, 4
# A residual below this share of the values may be only rounding.
_FLOOR = 64 * EPSILON


class ExactPolicyIteration:
    """Keeps the last policy's factors, for later calls with other rewards."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        self._policy = np.zeros(0, np.uint32)
        self._elimination: Elimination | None = None

    @property
    def has_factors(self) -> bool:
        return self._elimination is not None

    def settle(self, rewards: Floats, policy: Ints, enough: float) -> tuple[Ints, Floats] | None:
        """A policy and its values, which no choice improves by more than `enough`, or rounding.

        None if a policy has too many cycles or never ends, or too many policies are needed.
        """
        choices, chosen = self._choices, policy.astype(np.uint32)
        for done in range(_MOST_POLICIES):
            heartbeat()
            if not np.array_equal(chosen, self._policy):
                chain = Chain.of(choices.transitions, chosen, choices.ending[chosen])
                self._policy, self._elimination = chosen.copy(), Elimination.of(chain)
            if not self._elimination:
                return None
            values = self._elimination.solve(rewards[chosen])
            if not np.isfinite(size := np.abs(values).max()):
                # The policy never ends. Mending it takes a search, which is dear on a large grid.
                if done or not choices.suits_sweeps:
                    return None
                chosen = choices.made_to_end(policy).astype(np.uint32)
                continue
            choices.improve(rewards, values, max(enough / 2, _FLOOR * size), chosen)
            if np.array_equal(chosen, self._policy):
                return chosen.astype(np.int64), values
            for sweep in range(_SWEEPS):
                equation = rewards, 0.0, 0.0, values
                backups.repair_sweep(choices.arrays, *equation, sweep % 2 == 1, values, chosen)
        return None
