"""Says which distributions a learner estimates, and which of them each transition informs."""

import abc
import math
from dataclasses import dataclass

import numpy as np

from prmdsl.learners.model_based.confidence_sets.rewards import RewardBounds
from prmdsl.learners.model_based.counts import Counts
from prmdsl.model.knowledge.structure import Structure
from prmdsl.support.arrays import Floats, Index, Mask


@dataclass(frozen=True, eq=False)
class Layout(abc.ABC):
    """The base of both layouts. `structure` is the model as this learner sees it."""

    structure: Structure
    # The reward to plan with, for each distribution. The rewards of a step's distributions add up
    # to its true reward minus `shift`. The last one stands for steps that no run can make.
    reward: Floats
    shift: float
    # The rewards that the learner knows of, sorted.
    levels: Floats
    # Which distributions have a mean reward to learn; the most that each of those can be; and log(1
    # / d), where d is the probability with which its confidence bound may fail.
    learns_reward: Mask
    highest_mean: Floats
    reward_log_inverse_delta: float
    # The distributions whose visits end an epoch even when they are known. Otherwise a learner with
    # nothing to learn would keep its first, coarse plan.
    paces_epochs: Mask

    @abc.abstractmethod
    def locate(
        self, q: Index, o: Index, action: Index, next_q: Index, next_o: Index
    ) -> tuple[Index, ...]:
        """Returns each distribution that a transition informs, followed by the outcome in it.

        Only the visits of the first two distributions can end an epoch.
        """

    def reward_bounds(self) -> RewardBounds:
        structure, highest_mean = self.structure, np.zeros(len(self.reward))
        highest_mean[self.learns_reward] = self.highest_mean
        half_range = (structure.highest_reward - structure.lowest_reward) / 2
        # Then two bounds share the probability of failing.
        uses_variance = structure.episodic and not structure.reward_noise
        return RewardBounds(
            reward=self.reward,
            is_learned=self.learns_reward,
            highest_mean=highest_mean,
            shift=self.shift,
            deviation=math.hypot(half_range, structure.reward_noise),
            log_inverse_delta=self.reward_log_inverse_delta + math.log(1 + uses_variance),
            highest=structure.highest_reward if uses_variance else math.inf,
        )

    def paid(self, counts: Counts, steps: int) -> float:
        """Returns the total reward so far. Each step's reward is recorded in two distributions."""
        return float(counts.reward_sum.sum()) / 2
