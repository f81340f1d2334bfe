"""Lays out a learner's problem: its rows, their shares of delta, and which step counts where.

A structured layout has a row for each (o, a) and each relevant (q, label). A flat layout is the
same thing for a world whose observations are the product states, under a machine that does
nothing. Rewards are shifted here so that the lowest is 0.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from prmdsl.learners.counting.rows import Rows, new_rows
from prmdsl.model.label_table import LabelTable
from prmdsl.model.structure import Structure
from prmdsl.support.arrays import Floats, Index, Ints, Mask, distinct, starts_of

Knowledge: TypeAlias = Literal["structure", "machine", "flat"]
# In place of a next observation, where no label reads `next`.
EVERY = 2**32 - 1


class Plan(NamedTuple):
    """What a sweep walks over. A context is the pairs (s, a) that face the same machine step.

    The indices are unsigned, for speed.
    """

    # By state of the closed class: its product state, and its o and q in this layout.
    state: Ints
    observation: Ints
    machine_state: Ints
    # By context. Its pairs are `pair[context_start[c] : context_start[c + 1]]`, and the changes
    # from `first_change[c]` up to `end_change[c]` turn the last context's labels into its own.
    context_start: Ints
    context_machine_state: Ints
    first_change: Ints
    end_change: Ints
    # By pair: `i * A + a` for the i-th state of the closed class, and its world row.
    pair: Ints
    pair_row: Ints
    # By change: a next observation, or `EVERY`, and the label that it takes.
    change_following: Ints
    change_label: Ints
    machine_row: Ints
    # By row: the reward to plan with.
    reward: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    structure: Structure
    flat: bool
    plan: Plan
    # The rows whose mean reward is to be learned, and log(1 / d) for each.
    learns_reward: Mask
    log_inverse_reward_share: float

    @property
    def shape(self) -> tuple[int, int]:
        """O and Q, as this learner sees them."""
        known = self.structure
        return (len(known.closed), 1) if self.flat else (known.observations, known.machine_states)

    def sighting(
        self, q: Index, o: Index, action: Index, next_q: Index, next_o: Index
    ) -> tuple[Index, Index, Index, Index]:
        """The world row of a step and its outcome, then the machine row and its outcome."""
        known = self.structure
        if self.flat:
            row = known.state_of[q, o] * known.actions + action
            return row, known.state_of[next_q, next_o], self.plan.machine_row[0, 0] + 0 * q, 0 * q
        machine_row = self.plan.machine_row[q, known.label(o, action, next_o)]
        return o * known.actions + action, next_o, machine_row, next_q


def _flattened(known: Structure) -> Structure:
    states = len(known.closed)
    return replace(
        known,
        observations=states,
        machine_states=1,
        label_table=LabelTable.without_next(np.zeros((states, known.actions), np.int64), 1),
        relevant=np.zeros((1, 1), bool),
        impossible=np.zeros((1, 1), bool),
        mean_rewards=np.zeros((1, 1)),
        machine_state=np.zeros(states, np.int64),
        observation=np.arange(states),
    )


def lay_out(
    structure: Structure,
    knowledge: Knowledge,
    delta: float,
    unknown_rewards: bool,
    tau: sparse.csr_array | None,
) -> tuple[Layout, Rows]:
    """The rows: the world's, each relevant (q, label), one to stay in each q, one to nowhere."""
    flat = knowledge == "flat"
    known = _flattened(structure) if flat else structure
    world_rows, relevant = known.observations * known.actions, int(known.relevant.sum())
    states = known.machine_states
    sections = [world_rows, relevant, states, 1]
    section = np.repeat(np.arange(4), sections)
    machine_row = np.where(
        known.impossible, len(section) - 1, world_rows + relevant + np.arange(states)[:, None]
    )
    machine_row[known.relevant] = world_rows + np.arange(relevant)

    parts = 1 + (knowledge == "structure") + unknown_rewards
    union = [world_rows, max(1, states * known.most_relevant_labels), 1, 1]
    log_inverse_share = np.log(parts * np.array(union)) - math.log(delta)
    width = max(known.observations, states)
    world_known, machine_known = known.observations == 1, tau is not None or states == 1
    blocks = [
        _certain(np.zeros(world_rows, int), width) if world_known else _nothing(world_rows, width),
        _machine_block(known, tau, width) if machine_known else _nothing(relevant, width),
        _certain(np.arange(states), width),
        _nothing(1, width),
    ]
    given = sparse.csr_array(sparse.vstack(blocks, format="csr"))
    rows = new_rows(
        np.where(section == 0, known.observations, states),
        log_inverse_share[section],
        np.array([world_known, machine_known, True, True])[section],
        given.indptr,
        given.indices,
        given.data,
    )

    paying = 0 if flat else 1
    reward = np.zeros(len(section))
    if not flat:
        reward[section == 2] = -known.lowest_reward
    if not unknown_rewards:
        means = known.product_rewards.ravel() if flat else known.mean_rewards[known.relevant]
        reward[section == paying] = means - known.lowest_reward
    plan = _plan(known, machine_row, reward)
    learns_reward = (section == paying) & unknown_rewards
    return Layout(structure, flat, plan, learns_reward, log_inverse_share[paying]), rows


def _nothing(rows: int, width: int) -> sparse.csr_array:
    return sparse.csr_array((rows, width))


def _certain(outcomes: Ints, width: int) -> sparse.csr_array:
    entries = np.ones(len(outcomes)), outcomes, np.arange(len(outcomes) + 1)
    return sparse.csr_array(entries, shape=(len(outcomes), width))


def _machine_block(known: Structure, tau: sparse.csr_array | None, width: int) -> sparse.csr_array:
    pairs = np.flatnonzero(known.relevant)
    if tau is None:
        return _certain(np.zeros_like(pairs), width)
    block = tau[pairs]
    return sparse.csr_array((block.data, block.indices, block.indptr), shape=(len(pairs), width))


def _plan(known: Structure, machine_row: Ints, reward: Floats) -> Plan:
    state = np.flatnonzero(known.closed)
    observation, machine_state = known.observation[state], known.machine_state[state]
    table = known.label_table
    q, vector = np.repeat(machine_state, known.actions), table.vector_of[observation].ravel()
    change_start, change_following, change_label = table.changes_by_vector()
    if table.width == 1:  # Then all labels that q ignores make one context.
        keys, context = distinct(machine_row[q, change_label[vector]])
    else:
        keys, context = distinct(q * table.vectors + vector)
    pair = np.argsort(context, kind="stable")
    starts = starts_of(context, len(keys))
    example = pair[starts[:-1]]
    q, end = q[example], change_start[vector[example] + 1]
    if table.width == 1:
        first, change_following = end - 1, np.full_like(change_following, EVERY)
    else:  # Each machine state starts again from vector 0.
        first = np.where(np.diff(q, prepend=-1) == 0, np.roll(end, 1), 0)
    world_row = observation[pair // known.actions] * known.actions + pair % known.actions
    integers = (
        *(state, observation, machine_state, starts, q, first, end),
        *(pair, world_row, change_following, change_label, machine_row),
    )
    return Plan._make([*(np.array(array, np.uint32) for array in integers), reward])
