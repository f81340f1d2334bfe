"""Compiled passes over all the choices of a large model.

A choice in state s is worth `reward + sum p (v[target] - v[s]) - ending v[s]`.
"""

from typing import NamedTuple

import numpy as np

from prmdsl.support.arrays import Array, Floats
from prmdsl.support.jit import helper, kernel


class Tables(NamedTuple):
    """`Choices`, with unsigned indices."""

    first_choice: Array
    first_entry: Array
    target: Array
    probability: Floats
    ending: Floats
    outflow: Floats


@helper
def _choices(tables: Tables, state: int | np.uint32) -> range:
    return range(tables.first_choice[state], tables.first_choice[state + np.uint32(1)])


@helper
def _entries(tables: Tables, choice: int) -> range:
    return range(tables.first_entry[choice], tables.first_entry[choice + np.uint32(1)])


@helper
def _worth(tables: Tables, choice: int, reward: float, values: Floats, here: float) -> float:
    total = reward - tables.ending[choice] * here
    for entry in _entries(tables, choice):
        total += tables.probability[entry] * (values[tables.target[entry]] - here)
    return float(total)


@kernel
def drifts(
    first: int, stop: int, tables: Tables, values: Floats, drift: Floats, size: Floats
) -> None:
    """Each choice's worth without its reward, and the sum of the sizes of its terms."""
    for state in range(np.uint32(first), np.uint32(stop)):
        for choice in _choices(tables, state):
            total = -tables.ending[choice] * values[state]
            sizes = abs(total)
            for entry in _entries(tables, choice):
                change = tables.probability[entry] * (values[tables.target[entry]] - values[state])
                total += change
                sizes += abs(change)
            drift[choice], size[choice] = total, sizes


@kernel
def improve(
    first: int,
    stop: int,
    tables: Tables,
    rewards: Floats,
    values: Floats,
    margin: float,
    policy: Array,
    residual: Floats,
) -> None:
    """Takes the best choice where it gains more than `margin`, and notes the worth of the taken."""
    for state in range(np.uint32(first), np.uint32(stop)):
        best, chosen, kept = -np.inf, policy[state], 0.0
        for choice in _choices(tables, state):
            worth = _worth(tables, choice, rewards[choice], values, values[state])
            kept = worth if choice == policy[state] else kept
            chosen = np.uint32(choice) if worth > best else chosen
            best = max(best, worth)
        better = best > kept + margin
        policy[state] = chosen if better else policy[state]
        residual[state] = best if better else kept


@kernel
def sweep(
    tables: Tables,
    rewards: Floats,
    gain: float,
    leak: float,
    anchor: Floats,
    backwards: bool,
    values: Floats,
    policy: Array,
) -> int:
    """Gauss-Seidel on `best worth = gain + leak (values - anchor)`. Counts the changed choices."""
    changed = 0
    for index in range(len(values)):
        state = np.uint32(len(values) - 1 - index if backwards else index)
        here, best, chosen = values[state], -np.inf, policy[state]
        owed = gain + leak * (here - anchor[state])
        for choice in _choices(tables, state):
            worth = _worth(tables, choice, rewards[choice] - owed, values, here)
            rise = worth / (tables.outflow[choice] + leak)
            wins = (rise > best) | ((rise == best) & (choice == policy[state]))
            best, chosen = max(best, rise), np.uint32(choice) if wins else chosen
        changed += chosen != policy[state]
        values[state], policy[state] = here + best, chosen
    return changed
