"""Lays out a learner's problem: its rows, their shares of delta, and which step counts where.

A structured layout has a row for each (o, a) and each relevant (q, label). A flat layout is the
same thing for a world whose observations are the product states, under a machine that does nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.learners.counting.rows import Rows, new_rows
from prmdsl.model.label_table import LabelTable
from prmdsl.model.structure import Structure
from prmdsl.support.arrays import Floats, Index, Ints, Mask


class Section(NamedTuple):
    """Rows of one kind. Delta is shared among `union` rows. `truth` is None if it is learned."""

    size: int
    outcomes: int
    union: int
    truth: sparse.csr_array | None
    # Their mean rewards, or None if those are learned.
    rewards: Floats | float | None


@dataclass(frozen=True, eq=False)
class Layout:
    """`seen` is the structure as this learner sees it, and `told` as it was given."""

    told: Structure
    seen: Structure
    # By (q, label).
    machine_row: Ints
    # By row: the reward to plan with, less `shift`, so that the lowest is 0.
    reward: Floats
    shift: float
    # The rewards that the learner knows of, in order.
    levels: Floats
    # The rows whose mean reward is to be learned, and log(1 / d) for each.
    learns_reward: Mask
    log_inverse_reward_share: float

    def sighting(
        self, q: Index, o: Index, action: Index, next_q: Index, next_o: Index
    ) -> tuple[Index, Index, Index, Index]:
        """The world row of a step and its outcome, then the machine row and its outcome."""
        if self.seen is not self.told:
            o, next_o = self.told.state_of[q, o], self.told.state_of[next_q, next_o]
            q = next_q = 0 * q
        machine_row = self.machine_row[q, self.seen.label(o, action, next_o)]
        return o * self.seen.actions + action, next_o, machine_row, next_q


def _flattened(known: Structure) -> Structure:
    states = known.states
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


def _certain(outcomes: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(outcomes)), outcomes, np.arange(len(outcomes) + 1)))


def _world(known: Structure, flat: bool) -> Section:
    """A row for each (o, a)."""
    size = known.observations * known.actions
    rewards: Floats | float | None = 0.0
    if flat:
        rewards = known.product_rewards.ravel() if known.rewards_known else None
    truth = _certain(np.zeros(size, int)) if known.observations == 1 else None
    return Section(size, known.observations, size, truth, rewards)


def _machine(known: Structure) -> Section:
    """A row for each relevant (q, label)."""
    pairs, truth = np.flatnonzero(known.relevant), None
    if known.machine_transitions is not None:
        truth = known.machine_transitions[pairs]
    elif known.machine_states == 1 and len(pairs):
        truth = _certain(np.zeros_like(pairs))
    union = max(1, known.machine_states * known.most_relevant_labels)
    rewards = known.mean_rewards[known.relevant] if known.rewards_known else None
    return Section(len(pairs), known.machine_states, union, truth, rewards)


def _rows(sections: list[Section], log_inverse_share: list[float]) -> Rows:
    sizes = [section.size for section in sections]
    given = [sparse.csr_array((s.size, 1)) if s.truth is None else s.truth for s in sections]
    return new_rows(
        possible=np.repeat([section.outcomes for section in sections], sizes),
        log_inverse_share=np.repeat(log_inverse_share, sizes),
        exact=np.repeat([section.truth is not None for section in sections], sizes),
        starts=np.concatenate([[0], *(np.diff(block.indptr) for block in given)]).cumsum(),
        outcome=np.concatenate([block.indices for block in given]),
        weight=np.concatenate([block.data for block in given]),
    )


def lay_out(told: Structure, flat: bool, delta: float) -> tuple[Layout, Rows]:
    known = _flattened(told) if flat else told
    states = known.machine_states
    world, machine = _world(known, flat), _machine(known)
    # A row for each q, for the labels that it ignores. And one with no outcome, for a faulty rule.
    staying = Section(states, states, 1, _certain(np.arange(states)), 0.0)
    nowhere = Section(1, states, 1, sparse.csr_array((1, 1)), 0.0)
    sections = [world, machine, staying, nowhere]
    machine_rows = slice(world.size, world.size + machine.size)
    staying_rows = slice(machine_rows.stop, machine_rows.stop + states)

    row = np.arange(staying_rows.stop + 1)
    machine_row = np.where(known.impossible, row[-1], row[staying_rows, None])
    machine_row[known.relevant] = row[machine_rows]

    unknown_parts = 1 + (not flat and known.machine_transitions is None) + (not known.rewards_known)

    def log_inverse_share(section: Section) -> float:
        return math.log(unknown_parts * section.union) - math.log(delta)

    reward = np.concatenate(
        [np.broadcast_to(np.nan if s.rewards is None else s.rewards, s.size) for s in sections]
    )
    learns_reward = np.isnan(reward)
    # Each step meets one paying row, so the shift goes there.
    paying = row[: world.size] if flat else np.setdiff1d(machine_row, row[-1])
    levels = reward[paying]
    if not known.rewards_known:
        levels = np.r_[levels[~learns_reward[paying]], known.lowest_reward, known.highest_reward]
    levels = np.unique(levels)
    reward[paying] -= levels[0]
    layout = Layout(
        told=told,
        seen=known,
        machine_row=machine_row,
        reward=reward,
        shift=float(levels[0]),
        levels=levels,
        learns_reward=learns_reward,
        log_inverse_reward_share=log_inverse_share(world if flat else machine),
    )
    return layout, _rows(sections, list(map(log_inverse_share, sections)))
