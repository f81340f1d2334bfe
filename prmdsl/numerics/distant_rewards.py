"""Heads for a reward that a discount makes too small to see.

At a discount of 0.9, a goal 400 steps away adds 5e-19 to the value. Every choice is then optimal to
the proven precision, also one that walks into a wall for ever. Among those choices, a breadth-first
search backwards from the better states finds ones that get there.
"""

import numpy as np

from prmdsl.numerics.backups import ChoiceArrays, choices_of, entries_of
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.graph_passes import UNREACHED, distances
from prmdsl.numerics.values import Values
from prmdsl.support.arrays import Array, Floats, Ints, Mask
from prmdsl.support.jit import kernel


@kernel
def _approach(mdp: ChoiceArrays, tied: Mask, distance: Array, policy: Ints) -> None:
    """Of the choices that may get nearer, takes the likeliest to. A dead end counts against it."""
    for state in range(np.uint32(0), np.uint32(len(distance))):
        best = -np.inf
        for choice in choices_of(mdp, state):
            nearer, lost = 0.0, 0.0
            for entry in entries_of(mdp, choice):
                there = distance[mdp.target[entry]]
                nearer += mdp.probability[entry] if there < distance[state] else 0.0
                lost += mdp.probability[entry] if there == UNREACHED else 0.0
            score = nearer - 10 * lost
            if tied[choice] and nearer > 0 and score > best:
                best, policy[state] = score, choice


def heading_for_rewards(
    choices: Choices, rewards: Floats, found: Values, start: int, margin: float
) -> Values:
    """Changes the policy where no value is `margin` above the start's. Every choice may end."""
    value, matrix = found.values[start], choices.transitions
    is_better = found.values > value + margin
    tied = (found.gaps <= found.error[start]) & ~is_better[choices.owner]
    by_target = matrix.tocsc()
    distance = distances(by_target.indptr, by_target.indices, choices.owner, tied, is_better)
    if distance[start] == UNREACHED:
        return found
    _approach(choices.arrays, tied, distance, policy := found.policy.copy())
    # The new policy loses at most this in a step against the old one, where they differ.
    rows = policy[policy != found.policy]
    residual, rounding = choices.residuals(rewards, found.values)
    doubt = found.error[choices.owner[rows]] + (matrix @ found.error)[rows]
    loss = (rounding[rows] - residual[rows] + doubt).max(initial=0) / choices.ending.min()
    if not loss <= margin:
        return found
    found.gaps[policy] = 0
    return found._replace(policy=policy, error=found.error + loss)
