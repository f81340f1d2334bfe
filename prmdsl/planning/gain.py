"""The optimal gain of a model, and the gain of a given policy."""

import os
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from prmdsl.compiler.graphs import closed_classes, end_components, state_graph
from prmdsl.compiler.tables import Product
from prmdsl.model.model import Model
from prmdsl.model.policies import checked_policy, load_policy
from prmdsl.planning.choices import Choices
from prmdsl.planning.components import Gains, component_gains, span_by_component
from prmdsl.planning.elimination import gain_by_elimination
from prmdsl.planning.multichain import Destination, best_destination
from prmdsl.planning.totals import Totals
from prmdsl.planning.watching import watched
from prmdsl.support.arrays import Floats, Ints, Mask
from prmdsl.support.errors import ConvergenceError, InputError
from prmdsl.support.files import PathLike
from prmdsl.support.summary import Summarised

# Bounds wider than this share of the largest mean reward are a failure, not an answer.
ACCURACY = 1e-9
# "optimal", "random", the path of a policy file, or an action for each product state.
PolicyLike: TypeAlias = PathLike | Ints | list[int]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Summarised):
    """`policy[s]` is an optimal action. `gaps[s, a]` is what action `a` loses against it."""

    gain: float
    gain_bounds: tuple[float, float]
    bias_span: float
    policy: Ints
    gaps: Floats

    def summary(self) -> dict[str, str]:
        return {
            "gain": f"{self.gain:.10g}",
            "proven bounds": "{!r} to {!r}".format(*self.gain_bounds),
            "bias span": f"{self.bias_span:.6g}",
        }


class _Inside(NamedTuple):
    """The end components alone: their states and choices in the whole, and their solution."""

    states: Ints
    rows: Ints
    choices: Choices
    gains: Gains


def _solve_inside(choices: Choices, rewards: Floats, component: Ints, staying: Mask) -> _Inside:
    states, rows = np.flatnonzero(component >= 0), np.flatnonzero(staying)
    inner = choices.within(states, rows)
    return _Inside(states, rows, inner, component_gains(inner, rewards[rows], component[states]))


def _destination(
    choices: Choices, rewards: Floats, component: Ints, staying: Mask, gains: Gains, start: int
) -> Destination:
    if len(gains.gain) > 1:
        result = best_destination(choices, component, staying, gains, start)
    else:
        exits = choices.starts[:-1][component < 0]
        result = Destination(float(gains.gain[0]), float(gains.low[0]), float(gains.high[0]), exits)
    if not result.high - result.low <= ACCURACY * np.abs(rewards).max():
        raise ConvergenceError(
            "the solver did not converge: it only proved that the gain lies between "
            f"{result.low:.12g} and {result.high:.12g}; "
            "the model mixes too slowly for 64-bit arithmetic"
        )
    # A gain that the bounds cannot tell from 0 has no correct digit to show.
    return result._replace(gain=0.0) if result.low <= 0 <= result.high else result


def solve(model: Model) -> Solution:
    """The optimal gain from the start, with proven bounds, and a policy that gains it."""
    return watched(lambda: _solve(model))


def _solve(model: Model) -> Solution:
    product, actions = model.product, model.world.actions
    rewards = product.rewards.ravel()
    choices = Choices.of(product.transitions, np.arange(len(rewards)) // actions)
    if model.communication == "not communicating":
        component, staying = end_components(choices.moves, choices.owner)
    else:
        component, staying = np.where(model.closed, 0, -1), model.closed[choices.owner]
    inside = _solve_inside(choices, rewards, component, staying)
    result = _destination(choices, rewards, component, staying, inside.gains, product.start)

    policy = choices.starts[:-1].copy()
    policy[inside.states] = inside.rows[inside.gains.policy]
    doors = choices.owner[result.exits]
    if len(inner_doors := doors[component[doors] >= 0]):
        way_out = inside.choices.towards(np.searchsorted(inside.states, inner_doors))[0]
        left = np.isin(component[inside.states], component[inner_doors])
        policy[inside.states[left]] = inside.rows[way_out[left]]
    policy[doors] = result.exits

    bias, gaps = np.zeros(choices.states), np.zeros(len(rewards))
    bias[inside.states], gaps[inside.rows] = inside.gains.bias, inside.gains.gaps
    span = span_by_component(inside.gains.bias, component[inside.states]).max()
    if model.communication == "weakly communicating":
        shaped = rewards - result.gain + choices.drift(bias)
        first = choices.towards(inside.states)[0]
        warm_up, extra = Totals(choices, model.closed, choices.leak).best(shaped, first)
        policy = np.where(model.closed, policy, warm_up)
        worth = shaped + choices.drift(extra)
        gaps = np.where(staying, gaps, (worth[policy][choices.owner] - worth).clip(min=0))
        span = np.ptp(bias + extra)
    bounds = result.low, result.high
    return Solution(result.gain, bounds, float(span), policy % actions, gaps.reshape(-1, actions))


def resolve_policy(model: Model, policy: PolicyLike) -> Ints | None:
    """An action for each product state, or None for the uniformly random policy."""
    if isinstance(policy, str) and policy in ("optimal", "random"):
        return solve(model).policy if policy == "optimal" else None
    if isinstance(policy, str | os.PathLike):
        return load_policy(model, policy)
    return checked_policy(model, policy)


def fixed_policy(model: Model, policy: PolicyLike | None) -> Ints | None:
    """For the uses that need one action in each state. None stays None."""
    if isinstance(policy, str) and policy == "random":
        raise InputError("the policy must be `optimal` or a policy file here, not `random`")
    return None if policy is None else resolve_policy(model, policy)


def induced_chain(product: Product, policy: Ints | None) -> tuple[Ints, sparse.csr_array, Floats]:
    """The states that the policy reaches, in order, with their transitions and mean rewards."""
    states, actions = product.rewards.shape
    if policy is None:
        weights = sparse.kron(sparse.eye_array(states), np.full((1, actions), 1 / actions), "csr")
        chain = sparse.csr_array(weights @ product.transitions)
        rewards = product.rewards.mean(axis=1)
    else:
        rows = np.arange(states) * actions + policy
        chain, rewards = product.transitions[rows], product.rewards.ravel()[rows]
    order = csgraph.breadth_first_order(chain, product.start, return_predecessors=False)
    reached = np.sort(order)
    return reached, chain[reached][:, reached], rewards[reached]


def policy_gain(model: Model, policy: PolicyLike) -> float:
    """The exact long-run average reward of a policy, from the start."""
    return chain_gain(model.product, resolve_policy(model, policy))


def chain_gain(product: Product, policy: Ints | None) -> float:
    return watched(lambda: _chain_gain(product, policy))


def _chain_gain(product: Product, policy: Ints | None) -> float:
    reached, chain, rewards = induced_chain(product, policy)
    start = int(np.searchsorted(reached, product.start))
    choices = Choices.of(chain, np.arange(len(reached)))
    component = closed_classes(state_graph(chain))
    try:
        gains = _solve_inside(choices, rewards, component, component >= 0).gains
        return _destination(choices, rewards, component, component >= 0, gains, start).gain
    except ConvergenceError:
        return gain_by_elimination(choices.moves, rewards, start)
