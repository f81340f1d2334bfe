"""What a learner is told about a model. docs/learners.md says what that gives away."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from prmdsl.language.objective import Objective
from prmdsl.model.label_table import LabelTable
from prmdsl.support.arrays import Floats, Index, Ints, Mask
from prmdsl.support.errors import InputError

# Labels and rules that fire; those and the machine's probabilities; or the product's states alone.
Knowledge: TypeAlias = Literal["structure", "machine", "flat"]


@dataclass(frozen=True, eq=False)
class Structure:
    """docs/own-learner.md lists the public attributes. The others may change."""

    observations: int
    actions: int
    machine_states: int
    objective: Objective
    # By (o, a). In a terminal observation no action is available.
    available: Mask
    terminal_observation: Mask
    terminal_machine_state: Mask
    # The table gives a step's kind: its label, with the mean of the rewards that read `next`.
    label_table: LabelTable
    label_of_kind: Ints
    reward_of_kind: Floats
    # By (o, a), the mean of the world's other rewards; and whether the world pays at all.
    world_rewards: Floats
    world_pays: bool
    label_names: tuple[tuple[str, ...], ...]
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
    # By (s, a), for the flat learners alone, which know nothing of labels.
    product_rewards: Floats
    rewards_known: bool = True
    # tau, with row `q * labels + label`, for the learners that are told the machine.
    machine_transitions: sparse.csr_array | None = None

    def told(
        self, knowledge: Knowledge, rewards_known: bool, tau: sparse.csr_array | None
    ) -> "Structure":
        """The part that one learner may have. What it may not is NaN, or None."""

        def hidden_unless(granted: bool, table: Floats) -> Floats:
            return table if granted else np.broadcast_to(np.nan, table.shape)

        rewards_known &= self.rewards_known
        return dataclasses.replace(
            self,
            rewards_known=rewards_known,
            mean_rewards=hidden_unless(rewards_known, self.mean_rewards),
            reward_of_kind=hidden_unless(rewards_known, self.reward_of_kind),
            world_rewards=hidden_unless(rewards_known, self.world_rewards),
            product_rewards=hidden_unless(
                rewards_known and knowledge == "flat", self.product_rewards
            ),
            machine_transitions=tau if knowledge == "machine" else None,
        )

    @property
    def discount(self) -> float:
        return self.objective.discount

    @property
    def horizon(self) -> int | None:
        return self.objective.horizon

    @property
    def episodic(self) -> bool:
        return self.objective.is_return

    @functools.cached_property
    def terminal(self) -> Mask:
        """By (q, o)."""
        return np.asarray(self.terminal_machine_state[:, None] | self.terminal_observation)

    @functools.cached_property
    def product_available(self) -> Mask:
        """By (s, a)."""
        ended = self.terminal_machine_state[self.machine_state, None]
        return np.asarray(self.available[self.observation] & ~ended)

    @property
    def states(self) -> int:
        return len(self.closed)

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
        table[self.machine_state, self.observation] = np.arange(self.states)
        return table

    def label(self, o: Index, a: Index, next_o: Index) -> Index:
        """The label of a step, whether or not the world can make it."""
        label: Index = self.label_of_kind[self.label_table.label(o, a, next_o)]
        return label

    def mean_reward(self, q: Index, o: Index, a: Index, next_o: Index) -> Floats | float:
        if not self.rewards_known:
            raise InputError("the mean rewards are unknown here; test `structure.rewards_known`")
        kind = self.label_table.label(o, a, next_o)
        from_world = self.world_rewards[o, a] + self.reward_of_kind[kind]
        reward: Floats | float = self.mean_rewards[q, self.label_of_kind[kind]] + from_world
        return reward

    def step_machine(self, q: int, label: int, rng: np.random.Generator) -> int | None:
        """Draws the next machine state. None stands for one that no run can reach."""
        tau = self.machine_transitions
        if tau is None:
            raise InputError(
                'only a learner whose class has `knowledge = "machine"` may step the machine'
            )
        if not (0 <= q < self.machine_states and 0 <= label < self.labels):
            raise InputError(f"there is no machine state {q} with a label {label}")
        first, stop = tau.indptr[q * self.labels + label : q * self.labels + label + 2]
        entry = first + tau.data[first:stop].cumsum().searchsorted(rng.random(), side="right")
        return int(tau.indices[entry]) if entry < stop else None
