"""Exactly what a controller earns.

Its product with a large world may have millions of states. Under a horizon, backward induction
needs only their values. Otherwise the steps between events are eliminated. An option that takes n
steps on average becomes a state that is left with probability 1 / n (Schweitzer's transformation),
so the small chain that remains has the same gain or value, and the same mean length.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.compiler.transition_tables import Initial, Product
from prmdsl.language.ir.objectives import Objective
from prmdsl.model.controller import Controller
from prmdsl.model.policies import Deterministic
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.controller_sweeps import Backward
from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld, TooLargeError
from prmdsl.numerics.graphs import search
from prmdsl.numerics.total_reward import DivergenceError
from prmdsl.planning.hidden.controlled import Controlled, controlled
from prmdsl.planning.hidden.nodes import Options
from prmdsl.planning.hidden.policy_graph import GraphChain
from prmdsl.planning.methods import evaluate, solve_product
from prmdsl.support.arrays import Floats, any_in_row
from prmdsl.support.errors import ConvergenceError

# A product is built if it has so few transitions, or few for the states that it could have.
_FEW_TRANSITIONS, _SPARSE, _MOST_STATES = 200_000, 8, 60_000_000
# What elimination or backward induction may lose to rounding, as a share of the value.
# That holds while no option takes more steps than this.
_ROUNDING, _LONGEST_OPTION = 1e-10, 1e4


class Earnings(NamedTuple):
    """A controller's gain or value, a proven lower bound on that, and its mean number of steps."""

    exact: float
    low: float
    steps: float | None = None

    def beats(self, other: "Earnings") -> bool:
        """By more than rounding, since a later controller is mostly a larger one."""
        return self.low - _ROUNDING * abs(self.low) > other.low


def value_of(
    world: SeenWorld, machine: HiddenMachine, controller: Controller, objective: Objective
) -> float:
    """Its gain or value, as `methods.evaluate` gives that of a policy."""
    if not objective.horizon:
        product, policy, _ = _chain(world, machine, controller, objective.discount)
        return evaluate(product, objective, policy)
    if run := small_product(world, machine, controller):
        return evaluate(run.product, objective, run.policy)
    return return_of_steps(world, machine, controller, objective.horizon, objective.discount)


def earnings_of(
    world: SeenWorld, machine: HiddenMachine, controller: Controller, objective: Objective
) -> Earnings:
    if objective.horizon:
        value = value_of(world, machine, controller, objective)
        return Earnings(value, value - _ROUNDING * abs(value))
    product, policy, rounding = _chain(world, machine, controller, objective.discount)
    found = earnings_on(product, policy, objective)
    return found._replace(low=found.low - rounding * abs(found.low)) if rounding else found


def earnings_on(product: Product, policy: Deterministic, objective: Objective) -> Earnings:
    """The product must have no other actions. It is -inf where it has no measurable limit."""
    if isinstance(policy, StepPolicy):
        value = evaluate(product, objective, policy)
        return Earnings(value, value - _ROUNDING * abs(value))
    with contextlib.suppress(DivergenceError, ConvergenceError):
        never_ends = objective.may_diverge and not product.terminal.any()
        if never_ends and not math.isfinite(evaluate(product, objective, policy)):
            return Earnings(-math.inf, -math.inf)  # The solver needs a state that is not lost.
        solution, estimate = solve_product(product, objective)
        if not estimate.complaint:
            return Earnings(estimate.value, estimate.bounds[0], solution.expected_steps)
    return Earnings(-math.inf, -math.inf)


def small_product(
    world: SeenWorld, machine: HiddenMachine, controller: Controller
) -> Controlled | None:
    """None if it is better not built."""
    states = controller.states * machine.states * len(world.start)
    most = max(_FEW_TRANSITIONS, states // _SPARSE) if states <= _MOST_STATES else math.inf
    try:
        return controlled(world, machine, controller, most)
    except TooLargeError:
        return None


def return_of_steps(
    world: SeenWorld,
    machine: HiddenMachine,
    controller: Controller,
    horizon: int,
    discount: float,
    last: Floats | None = None,
) -> float:
    """A run that takes all those steps also gets the values that come `last`, by (q, o)."""
    backward, policy = Backward(world, machine, controller.memory, discount), _whole(controller)
    if last is not None:
        backward.values[:] = last.T * any_in_row(world.available)[:, None]
    stretches = policy.stretches() if policy.horizon > 1 else [(0, horizon, policy.action)]
    for first, end, actions in stretches:
        backward.follow(actions.reshape(controller.states, -1), end - first)
    return backward.value


def _whole(controller: Controller) -> StepPolicy:
    """With a state for each `memory * O + o`."""
    pairs = np.arange(controller.states * len(controller.otherwise))
    return controller.policy_at(*np.divmod(pairs, len(controller.otherwise)))


def _chain(
    world: SeenWorld, machine: HiddenMachine, controller: Controller, discount: float
) -> tuple[Product, Deterministic, float]:
    """With the share of a value that building it may have lost."""
    run = small_product(world, machine, controller)
    if not run and (chain := _between_events(world, machine, controller, discount)):
        return chain, np.zeros(len(chain.terminal), np.int64), _ROUNDING
    run = run or controlled(world, machine, controller)
    return run.product, run.policy, 0


def _between_events(
    world: SeenWorld, machine: HiddenMachine, controller: Controller, discount: float
) -> Product | None:
    """None where that saves little, or would cost digits."""
    first, (following, start) = world.start * any_in_row(world.available), controller.memory
    if not discount or not first.any():
        return None
    world, passing = world._replace(start=first / first.sum()), machine.inputs_that_keep(following)
    options = Options(world, machine, discount, passing)
    policies = _whole(controller).action.reshape(controller.states, -1)
    if options.eliminates and (stops := options.idling(policies)).any():
        options = Options(world, machine, discount, passing, stops)
    if not options.eliminates:
        return None
    with contextlib.suppress(ConvergenceError):
        nodes = options.nodes(policies, exact=True)
        if options.longest <= _LONGEST_OPTION:
            chain = GraphChain(options, nodes, np.append(following, start), 0 * nodes.rewards)
            return _as_product(options, chain, first.sum())
    return None


def _as_product(options: Options, chain: GraphChain, live: float) -> Product:
    """The world's start is not terminal with the probability `live`. The last state is the end."""
    nodes, size, machine = chain.nodes, len(chain.states), options.machine
    durations = nodes.durations[chain.states // machine.states]
    ending = chain.own_steps @ np.tile(options.outcomes.ending, nodes.size)
    leaving = sparse.hstack([chain.matrix, sparse.csr_array(ending[:, None])])
    leaving = sparse.diags_array(1 / (options.discount * durations)) @ leaving
    leaving.resize((size + 1, size + 1))
    staying = np.append((1 - leaving.sum(axis=1)[:-1]).clip(min=0), 0)
    matrix = sparse.csr_array(leaving + sparse.diags_array(staying))
    matrix.eliminate_zeros()
    ended = 1 - live * (1 - machine.start[machine.terminal].sum())
    start = np.append(live * chain.starts(0 * nodes.rewards), ended if ended > 1e-14 else 0)
    rewards = np.append(nodes.rewards.ravel()[chain.states] / durations, 0)

    kept = np.sort(search(matrix, np.flatnonzero(start))[0])
    matrix, start = matrix[kept][:, kept].sorted_indices(), start[kept]
    entries = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return Product(
        transitions=sparse.csr_array(entries, matrix.shape),
        rewards=rewards[kept, None],
        initial=Initial(np.flatnonzero(start), start[start > 0]),
        machine_state=np.zeros(len(kept), np.int64),
        observation=np.arange(len(kept)),
        terminal=kept == size,
        available=(kept < size)[:, None],
    )
