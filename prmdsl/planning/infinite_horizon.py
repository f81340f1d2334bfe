"""The return with no horizon: discounted, or the total until a run ends."""

import dataclasses

import numpy as np

from prmdsl.compiler.transition_tables import Initial, Product
from prmdsl.model.policies import Policy
from prmdsl.numerics.average_reward import component_gains
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.fewest_steps import quickest_policy
from prmdsl.numerics.graphs import closed_classes, reaching, state_graph
from prmdsl.numerics.penalties import ordinary_scale
from prmdsl.numerics.shortest_path import solve_shortest_path
from prmdsl.numerics.values import Values
from prmdsl.planning.chains import induced_chain
from prmdsl.planning.precision import Estimate
from prmdsl.planning.solution import Solution, gap_table
from prmdsl.support.arrays import EPSILON, Floats, Ints, subset

# Bounds wider than this share of the value, and of the ordinary rewards, are a failure.
_ACCURACY = 1e-6
# Values that differ by less than this many times their error count as level.
_LEVEL = 1000


def at_start(initial: Initial, found: Values, rewards: Floats, earned: float = np.inf) -> Estimate:
    """`earned` is a lower bound to use, if it is below that of `found`."""
    values, errors = found.values[initial.states], found.error[initial.states]
    if not np.isfinite(values).all():
        complaint = "the value is beyond the range of 64-bit floats"
        return Estimate(float(values.sum()), (-np.inf, np.inf), found.obstacle or complaint)
    value, error = initial.mean(found.values), float(initial.probability @ errors)
    if error or len(values) > 1:
        error += 2 * EPSILON * float(initial.probability @ np.abs(values))
    low, high, allowed = min(value - error, earned), value + error, _ACCURACY * abs(value)
    if not high - low <= allowed:
        allowed = max(allowed, _ACCURACY * ordinary_scale(rewards))
    return Estimate.of("value", value, low, high, allowed, found.obstacle)


def _solution(product: Product, rows: Ints, found: Values, estimate: Estimate) -> Solution:
    return Solution(
        policy=product.actions_of(rows[found.policy]),
        gaps=gap_table(product, rows, found.gaps),
        values=np.where(product.terminal, 0, found.values),
        value=estimate.value,
        value_bounds=estimate.bounds,
    )


def solve_discounted(product: Product, discount: float) -> tuple[Solution, Estimate]:
    choices, rows = product.choices(discount)
    rewards = subset(product.rewards.ravel(), rows)
    found = solve_shortest_path(choices, rewards, product.initial.states)
    start = int(product.initial.states[np.argmin(found.values[product.initial.states])])
    margin, ahead = _LEVEL * found.error[start], found.values - found.values[start]
    following = choices.transitions[[found.policy[start]]].indices
    if np.abs(ahead[following]).max(initial=0) <= margin < ahead.max():
        from prmdsl.numerics.distant_rewards import heading_for_rewards

        found = heading_for_rewards(choices, rewards, found, start, margin)
    estimate = at_start(product.initial, found, rewards)
    return _solution(product, rows, found, estimate), estimate


def solve_total(product: Product) -> tuple[Solution, Estimate]:
    problem, rows = product.total_reward_problem
    found = problem.solve(product.initial.states)
    quickest = quickest_policy(problem, found, product.start_distribution, product.terminal)
    estimate = at_start(product.initial, found, problem.rewards, quickest.low)
    found.gaps[problem.idling] = found.gaps[quickest.policy] = 0
    solution = _solution(product, rows, found._replace(policy=quickest.policy), estimate)
    return dataclasses.replace(solution, expected_steps=quickest.steps), estimate


def _stopped_in_closed_classes(chain: Choices, rewards: Floats) -> tuple[Choices, Floats]:
    """A chain that ends in each closed class, and for each state what those classes add.

    That is -inf where one loses for ever, and NaN where one pays and its sum never settles.
    """
    component = closed_classes(state_graph(chain.transitions))
    paying = np.isin(component, component[(rewards != 0) & (component >= 0)])
    added = np.zeros(chain.states)
    if paying.any():
        states, losing = np.flatnonzero(paying), paying.copy()
        if (rewards[states] > 0).any():
            number = np.unique(component[states], return_inverse=True)[1]
            gains = component_gains(chain.within(states, states), rewards[states], number)
            losing[states] = (gains.high < 0)[number]
        added[reaching(chain.transitions, paying & ~losing)] = np.nan
        added[reaching(chain.transitions, losing)] = -np.inf
    return chain.stopping((component >= 0) | (added != 0)), added


def policy_values(product: Product, discount: float, policy: Policy) -> tuple[float, Floats]:
    """At the start, and in each state that the policy reaches. Elsewhere they are NaN."""
    chain = induced_chain(product, policy)
    ending = np.where(chain.ends, 1.0, 1 - discount)
    choices = Choices.of(chain.transitions, np.arange(len(ending)), ending, discount)
    added, values = np.zeros(len(ending)), np.full(len(product.terminal), np.nan)
    if discount == 1:
        choices, added = _stopped_in_closed_classes(choices, chain.rewards)
    rewards = np.where(added == 0, chain.rewards, 0)
    if not np.isfinite(divergent := added[chain.initial.states]).all():
        return float(-np.inf if np.isinf(divergent).any() else np.nan), values
    found = solve_shortest_path(choices, rewards, chain.initial.states)
    values[chain.state], estimate = found.values, at_start(chain.initial, found, rewards)
    return estimate.value if np.isinf(estimate.value) else estimate.checked(), values
