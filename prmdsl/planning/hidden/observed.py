"""The model as an agent that sees the machine's state would solve it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.compiler.transition_tables import Product
from prmdsl.numerics.penalties import ordinary_scale
from prmdsl.planning.precision import Estimate
from prmdsl.planning.solution import Solution
from prmdsl.support.arrays import Floats

# As a share of the rewards.
_NEGLIGIBLE = 1e-12


class Observed(NamedTuple):
    """The product for an agent that sees the machine's state, and its optimum."""

    product: Product
    solution: Solution
    optimum: Estimate

    @property
    def negligible(self) -> float:
        """Bounds this close are as good as exact, even where the optimum is 0."""
        return _NEGLIGIBLE * ordinary_scale(self.product.rewards.ravel())

    @property
    def has_free_cycles(self) -> bool:
        """For a total: whether a run can go on for ever at no cost."""
        return bool(self.product.total_reward_problem[0].idling.any())

    def highest_rewards(self, states: int) -> Floats:
        """For each state of the machine, the most that a step pays on average."""
        product, highest = self.product, np.full(states, -np.inf)
        rewards = np.where(product.available, product.rewards, -np.inf)
        np.maximum.at(highest, product.machine_state, rewards.max(axis=1))
        return highest

    def losses(self, shape: tuple[int, int]) -> sparse.csr_array:
        """What each (o, a) loses in each state of the machine."""
        product = self.product
        state, action = np.nonzero(product.available)
        row = product.observation[state] * product.rewards.shape[1] + action
        gaps = np.nan_to_num(self.solution.gaps[state, action], nan=0, posinf=1e200)
        return sparse.csr_array((gaps, (product.machine_state[state], row)), shape)

    def values_by_pair(self, states: int, observations: int) -> Floats:
        """By (q, o). A pair that has no finite value gets the least."""
        values = self.solution.values
        finite = np.flatnonzero(np.isfinite(values))
        table = np.full((states, observations), values[finite].min() if len(finite) else 0.0)
        table[self.product.machine_state[finite], self.product.observation[finite]] = values[finite]
        return table
