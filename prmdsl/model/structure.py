"""What a learner may know about a model. It holds no probability and no support."""

import functools
from dataclasses import dataclass

import numpy as np

from prmdsl.model.label_table import LabelTable
from prmdsl.support.arrays import Floats, Index, Ints, Mask


@dataclass(frozen=True, eq=False)
class Structure:
    """`observations`, `actions` and `machine_states` are O, A and Q. The rest is internal."""

    observations: int
    actions: int
    machine_states: int
    label_table: LabelTable
    # By (q, label): a rule fires; that rule is faulty, so no run can meet it; its mean reward.
    relevant: Mask
    impossible: Mask
    mean_rewards: Floats
    # The range of rewards, and the largest standard deviation of a `normal` one.
    lowest_reward: float
    highest_reward: float
    reward_noise: float
    # By product state.
    machine_state: Ints
    observation: Ints
    closed: Mask
    # Granted to the flat learners alone, which know nothing of labels.
    product_rewards: Floats

    @property
    def labels(self) -> int:
        return int(self.relevant.shape[1])

    @property
    def most_relevant_labels(self) -> int:
        """The paper's E."""
        return int(self.relevant.sum(axis=1).max())

    @functools.cached_property
    def state_of(self) -> Ints:
        """By (q, o), the product state, or -1."""
        table = np.full((self.machine_states, self.observations), -1)
        table[self.machine_state, self.observation] = np.arange(len(self.closed))
        return table

    def label(self, observation: Index, action: Index, following: Index) -> Index:
        return self.label_table.label(observation, action, following)
