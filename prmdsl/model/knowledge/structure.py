"""What a learner is given of a model. docs/learners.md says what that reveals."""

import dataclasses
import functools
from collections.abc import Set
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Objective
from prmdsl.model.knowledge.label_table import LabelTable
from prmdsl.support.arrays import Floats, Index, Ints, Mask
from prmdsl.support.errors import InputError

# "structure" is the labels and where rules fire. "machine" adds the machine's probabilities. "flat"
# is only the product's states. "rules" is the outcomes of every rule.
Knowledge: TypeAlias = Literal["structure", "machine", "flat", "rules"]


def hidden_unless(granted: bool, table: Floats) -> Floats:
    return table if granted else np.broadcast_to(np.nan, table.shape)


def require_known_rewards(are_known: bool) -> None:
    if not are_known:
        raise InputError("the mean rewards are unknown here; test `structure.rewards_known`")


def draw_machine_state(
    tau: sparse.csr_array, q: int, label: int, rng: np.random.Generator
) -> int | None:
    labels = tau.shape[0] // tau.shape[1]
    if not (0 <= q < tau.shape[1] and 0 <= label < labels):
        raise InputError(f"there is no machine state {q} with a label {label}")
    first, stop = tau.indptr[q * labels + label : q * labels + label + 2]
    entry = first + tau.data[first:stop].cumsum().searchsorted(rng.random(), side="right")
    return int(tau.indices[entry]) if entry < stop else None


@dataclass(frozen=True, eq=False)
class Labelling:
    """The label of every step, possible or not, and what the machine does on it."""

    # The table gives a step's kind: its label, with the mean of the rewards that read `next`.
    table: LabelTable
    label_of_kind: Ints
    reward_of_kind: Floats
    names: tuple[tuple[str, ...], ...]
    # For each (q, label): whether a rule fires; whether that rule would be an error, so that no run
    # can meet it; and its mean reward.
    relevant: Mask
    impossible: Mask
    mean_rewards: Floats
    # tau, with row `q * labels + label`. A row falls short of 1 by what no run can reach.
    tau: sparse.csr_array | None

    def given_to(self, rewards_known: bool) -> "Labelling":
        return dataclasses.replace(
            self,
            reward_of_kind=hidden_unless(rewards_known, self.reward_of_kind),
            mean_rewards=hidden_unless(rewards_known, self.mean_rewards),
            tau=None,
        )


class RuleStructure(NamedTuple):
    """The outcomes that the rules allow, without their probabilities.

    A pair `s * A + a` has a branch for each outcome of the world, and each branch has a transition
    for each outcome of the machine. Pairs with the same `pair_dist` have the same probabilities, in
    order, and so do branches with the same `branch_dist`.
    """

    first_branch: Ints
    pair_dist: Ints
    first_transition: Ints
    branch_dist: Ints
    # For each transition. The target is -1 if no run can make it. A mean reward to learn is 0.
    target: Ints
    reward: Floats
    # For each distribution. A mean reward has to be learned if it depends on the probabilities.
    outcomes: Ints
    learns_reward: Mask
    highest_mean: Floats


class Details(Protocol):
    """The parts of a structure that are slow to compute, and that only some learners need."""

    @property
    def labelling(self) -> Labelling | None: ...

    @property
    def rule_structure(self) -> RuleStructure | None: ...


class GivenDetails(NamedTuple):
    labelling: Labelling | None
    rule_structure: RuleStructure | None


class HasObjective:
    """Shows a learner the objective's parts as attributes of its structure."""

    objective: Objective

    @property
    def discount(self) -> float:
        return self.objective.discount

    @property
    def horizon(self) -> int | None:
        return self.objective.horizon

    @property
    def episodic(self) -> bool:
        return self.objective.episodic


@dataclass(frozen=True, eq=False)
class Structure(HasObjective):
    """What a learner knows of a model before its first step. It is `model.structure`.

    `q` is a machine state, `o` an observation, `a` an action and `s` a product state.
    docs/own-learner.md lists the public attributes. The others may change.

    Example:
        >>> structure = prmdsl.loads('''
        ...     observations x: 0..1
        ...     actions flip
        ...     transitions { on flip -> x = 1 - x }
        ...     reward x
        ... ''').structure
        >>> structure.observations, structure.actions, float(structure.mean_reward(0, 1, 0, 0))
        (2, 1, 1.0)
    """

    observations: int
    actions: int
    machine_states: int
    objective: Objective
    # By (o, a). In a terminal observation no action is available.
    available: Mask
    terminal_observation: Mask
    terminal_machine_state: Mask
    details: Details
    # By (o, a), the mean of the world's other rewards; and whether the world pays at all.
    world_rewards: Floats
    world_pays: bool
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
    # tau, with row `q * labels + label`, for the learners that are given the machine.
    machine_transitions: sparse.csr_array | None = None

    def given_to(
        self, knowledge: Knowledge, rewards_known: bool, tau: sparse.csr_array | None
    ) -> "Structure":
        """Returns the part that one learner may have. The rest is NaN or None."""
        rewards_known &= self.rewards_known
        details = self.restricted_to({knowledge}).details
        return dataclasses.replace(
            self,
            details=GivenDetails(
                details.labelling and details.labelling.given_to(rewards_known),
                details.rule_structure,
            ),
            rewards_known=rewards_known,
            world_rewards=hidden_unless(rewards_known, self.world_rewards),
            product_rewards=hidden_unless(
                rewards_known and knowledge == "flat", self.product_rewards
            ),
            machine_transitions=tau if knowledge == "machine" else None,
        )

    def restricted_to(self, kinds: Set[Knowledge]) -> "Structure":
        """Returns a copy that has the details for these kinds of learner, and no way to others."""
        labelling = self.details.labelling if kinds - {"rules"} else None
        rule_structure = self.details.rule_structure if "rules" in kinds else None
        return dataclasses.replace(self, details=GivenDetails(labelling, rule_structure))

    @property
    def labelling(self) -> Labelling:
        assert self.details.labelling
        return self.details.labelling

    @property
    def label_names(self) -> tuple[tuple[str, ...], ...]:
        return self.labelling.names

    @property
    def relevant(self) -> Mask:
        return self.labelling.relevant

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
        """Returns the label of a step, whether or not the world can make that step.

        Args:
            o: The observation before the step. All three arguments may be arrays.
            a: The action.
            next_o: The observation after it.

        Returns:
            An index into `label_names`.
        """
        label: Index = self.labelling.label_of_kind[self.labelling.table.label(o, a, next_o)]
        return label

    def mean_reward(self, q: Index, o: Index, a: Index, next_o: Index) -> Floats | float:
        """Returns the mean reward of a step, from the world and the machine together.

        Args:
            q: The machine state before the step. All four arguments may be arrays.
            o: The observation before it.
            a: The action.
            next_o: The observation after it.

        Raises:
            PrmdslError: `rewards_known` is false.
        """
        require_known_rewards(self.rewards_known)
        known = self.labelling
        kind = known.table.label(o, a, next_o)
        from_world = self.world_rewards[o, a] + known.reward_of_kind[kind]
        reward: Floats | float = known.mean_rewards[q, known.label_of_kind[kind]] + from_world
        return reward

    def step_machine(self, q: int, label: int, rng: np.random.Generator) -> int | None:
        """Draws the next machine state.

        Args:
            q: The present machine state.
            label: The label that the machine reads.
            rng: The source of randomness.

        Returns:
            The next state, or None for one that no run can reach.

        Raises:
            PrmdslError: The learner is not given the machine, or an index is out of range.
        """
        tau = self.machine_transitions
        if tau is None:
            raise InputError(
                'only a learner whose class has `knowledge = "machine"` may step the machine'
            )
        return draw_machine_state(tau, q, label, rng)
