"""What a learner is given when the machine's state is hidden. docs/own-learner.md lists it."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Objective
from prmdsl.model.knowledge.label_table import LabelTable
from prmdsl.model.knowledge.structure import (
    GivenDetails,
    HasObjective,
    Knowledge,
    Structure,
    draw_machine_state,
    hidden_unless,
    require_known_rewards,
)
from prmdsl.support.arrays import Floats, Index, Ints, Mask


class MachineTable(NamedTuple):
    """A machine, with outcomes for every state and label."""

    # By state.
    start: Floats
    terminal: Mask
    # By outcome. The reward has a distribution of some `kind`, with two parameters and a mean.
    state: Ints
    label: Ints
    target: Ints
    probability: Floats
    kind: Ints
    first: Floats
    second: Floats
    mean: Floats


@dataclass(frozen=True, eq=False)
class HiddenStructure(HasObjective):
    """The world's counts and labels, the objective, and the range of rewards."""

    observations: int
    actions: int
    objective: Objective
    available: Mask
    terminal_observation: Mask
    lowest_reward: float
    highest_reward: float
    label_names: tuple[tuple[str, ...], ...]
    # The rest is as in `Labelling` and `Structure`.
    table: LabelTable
    label_of_kind: Ints
    reward_of_kind: Floats
    world_rewards: Floats
    world_pays: bool
    rewards_known: bool
    # At least the standard deviation of the world's own reward on any step.
    world_noise: float

    if not TYPE_CHECKING:  # A type checker would take every name for an attribute.

        def __getattr__(self, name: str) -> NoReturn:
            cause = ""
            if name in dir(KnownMachine) or name in KnownMachine.__annotations__:
                cause = ', unless the learner\'s class has `knowledge = "machine"`'
            raise AttributeError(f"with a hidden machine, the structure has no `{name}`{cause}")

    @property
    def labels(self) -> int:
        return len(self.label_names)

    def label(self, o: Index, a: Index, next_o: Index) -> Index:
        """The label of a step, whether or not the world can make that step."""
        label: Index = self.label_of_kind[self.table.label(o, a, next_o)]
        return label

    def world_reward(self, o: Index, a: Index, next_o: Index) -> Floats | float:
        """The mean of the part of a step's reward that does not come from the machine."""
        require_known_rewards(self.rewards_known)
        kind = self.table.label(o, a, next_o)
        reward: Floats | float = self.world_rewards[o, a] + self.reward_of_kind[kind]
        return reward

    def memoryless(self) -> Structure:
        """The observations as states. One more state stands for the end of an episode."""
        states = np.arange(self.observations + 1)
        return Structure(
            observations=self.observations,
            actions=self.actions,
            machine_states=2,
            objective=self.objective,
            available=self.available,
            terminal_observation=self.terminal_observation,
            terminal_machine_state=np.array([False, True]),
            details=GivenDetails(None, None),
            world_rewards=self.world_rewards,
            world_pays=self.world_pays,
            lowest_reward=self.lowest_reward,
            highest_reward=self.highest_reward,
            reward_noise=0.0,
            machine_state=states // self.observations,
            observation=states % self.observations,
            closed=np.ones(len(states), bool),
            product_rewards=np.full((len(states), self.actions), np.nan),
            rewards_known=False,
        )


@dataclass(frozen=True, eq=False)
class KnownMachine(HiddenStructure):
    """The structure of a learner that is given the machine, though never its state."""

    machine: MachineTable

    @property
    def machine_states(self) -> int:
        return len(self.machine.start)

    @property
    def machine_start(self) -> Floats:
        return self.machine.start

    @property
    def terminal_machine_state(self) -> Mask:
        return self.machine.terminal

    @functools.cached_property
    def machine_transitions(self) -> sparse.csr_array:
        """With the row `q * labels + label`."""
        machine, states = self.machine, self.machine_states
        places = machine.state * self.labels + machine.label, machine.target
        return sparse.csr_array((machine.probability, places), (states * self.labels, states))

    @functools.cached_property
    def machine_rewards(self) -> sparse.csr_array:
        """The mean reward of each entry of `machine_transitions`."""
        require_known_rewards(self.rewards_known)
        machine, rewards = self.machine, self.machine_transitions.copy()
        keys = (machine.state * self.labels + machine.label) * self.machine_states + machine.target
        entry = np.unique(keys, return_inverse=True)[1]
        rewards.data = np.bincount(entry, machine.probability * machine.mean) / rewards.data
        return rewards

    @functools.cached_property
    def _mean_rewards(self) -> Floats:
        weighted = self.machine_transitions * self.machine_rewards
        return np.asarray(weighted.sum(axis=1)).reshape(self.machine_states, -1)

    def mean_reward(self, q: Index, o: Index, a: Index, next_o: Index) -> Floats | float:
        """The mean reward of a step in machine state `q`, from the world and the machine."""
        from_world = self.world_reward(o, a, next_o)
        reward: Floats | float = self._mean_rewards[q, self.label(o, a, next_o)] + from_world
        return reward

    def step_machine(self, q: int, label: int, rng: np.random.Generator) -> int | None:
        return draw_machine_state(self.machine_transitions, q, label, rng)

    def given_to(self, knowledge: Knowledge, rewards_known: bool) -> HiddenStructure:
        """Returns the part that one learner may have."""
        parts = {x.name: getattr(self, x.name) for x in dataclasses.fields(HiddenStructure)}
        for name in ("reward_of_kind", "world_rewards"):
            parts[name] = hidden_unless(rewards_known, parts[name])
        parts["rewards_known"] = rewards_known
        if knowledge != "machine":
            return HiddenStructure(**parts)
        machine = self.machine
        if not rewards_known:
            unknown = hidden_unless(False, machine.mean)
            machine = machine._replace(
                kind=np.zeros_like(machine.kind), first=unknown, second=unknown, mean=unknown
            )
        return KnownMachine(**parts, machine=machine)
