"""Plans for a machine whose state is seen, from every state, under a discount and with no proof."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld, steps_of
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.graphs import search
from prmdsl.numerics.penalties import ordinary_scale
from prmdsl.numerics.refinement import Refined, Refinement
from prmdsl.planning.hidden.controlled import visits_of
from prmdsl.support.arrays import Floats, Ints, any_in_row, starts_of

# The residual that may be left, as a share of the rewards.
_ROUGH = 1e-9


class Plan(NamedTuple):
    """The first three are by (state, o). `flows` has the visits by (state, signal)."""

    policy: Ints
    values: Floats
    visits: Floats
    flows: Floats
    transitions: int


def roughly(choices: Choices, rewards: Floats) -> Refined:
    enough = _ROUGH * ordinary_scale(rewards)
    return Refinement(choices).refined(rewards, choices.best(rewards), enough)


def best_plan(
    world: SeenWorld,
    machine: HiddenMachine,
    discount: float,
    start: Floats,
    prizes: Floats | None = None,
) -> Plan:
    """`start` is by (state, o). Any further states end the run, with `prizes` by (state, o)."""
    (states, observations), actions = start.shape, world.available.shape[1]
    live = np.outer(~machine.terminal[:states], any_in_row(world.available))
    available = live[..., None] & world.available
    available[~live, 0] = True
    owner, action = np.divmod(np.flatnonzero(available), actions)
    acting = np.flatnonzero(live.ravel()[owner])
    state, o = np.divmod(owner[acting], observations)
    steps = steps_of(world, machine, state, o * actions + action[acting])
    choice, ends = acting[steps.choice], np.flatnonzero(steps.signal < 0)
    target, probability = steps.machine_state * observations + steps.observation, steps.probability
    rewards, ending = np.zeros(len(owner)), np.ones(len(owner))
    rewards[acting], ending[acting] = steps.rewards, 1 - discount
    ending += discount * np.bincount(choice[ends], probability[ends], len(owner))
    if prizes is not None:
        left = ends[target[ends] >= start.size]
        won = probability[left] * prizes.ravel()[target[left] - start.size]
        rewards += discount * np.bincount(choice[left], won, len(owner))
    on = np.flatnonzero((steps.signal >= 0) & (target != owner[choice]))
    starts = starts_of(choice[on], len(owner)).astype(np.int32)
    entries = discount * probability[on], target[on].astype(np.int32), starts
    matrix = sparse.csr_array(entries, (len(owner), start.size))
    matrix.sum_duplicates()
    choices = Choices(matrix, owner.astype(np.int32), ending)
    found = roughly(choices, rewards)

    staying = sparse.diags_array((1 - choices.outflow[found.policy]).clip(min=0))
    chain = sparse.csr_array((matrix[found.policy] + staying) / discount)
    reached, visits = np.sort(search(chain, np.flatnonzero(start))[0]), np.zeros(start.size)
    visits[reached] = visits_of(chain[reached][:, reached], start.ravel()[reached], discount)
    taken = np.zeros(len(owner))
    taken[found.policy] = visits
    shown = np.flatnonzero((steps.signal >= 0) & (taken[choice] > 0))
    pair = state[steps.choice[shown]] * machine.signals + steps.signal[shown]
    flows = np.bincount(pair, taken[choice[shown]] * probability[shown], states * machine.signals)
    return Plan(
        action[found.policy].reshape(start.shape),
        found.values.reshape(start.shape),
        visits.reshape(start.shape),
        flows.reshape(states, -1).astype(float),
        len(choice),
    )
