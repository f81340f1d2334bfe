"""The product of a model and a controller, in which the controller is an ordinary policy."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.compiler.transition_tables import Initial, Product
from prmdsl.language.ir.objectives import Objective
from prmdsl.model.controller import Controller
from prmdsl.model.policies import Deterministic
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.process import HiddenMachine, Joint, Memory, SeenWorld, join
from prmdsl.numerics.graphs import closed_classes, state_graph
from prmdsl.numerics.linear.lu import factorise_chain
from prmdsl.planning.chains import induced_chain
from prmdsl.support.arrays import Floats, Ints, any_in_row

# A discount this near 1 makes the places where a run is stuck stand out among its visits.
LARGEST_DISCOUNT = 1 - 1e-7
_LU_STATES, _MOST_STEPS, _WALKERS = 20_000, 3000, 500


def as_product(joint: Joint) -> Product:
    starts = np.flatnonzero(joint.start)
    return Product(
        transitions=joint.transitions,
        rewards=joint.rewards,
        initial=Initial(starts, joint.start[starts]),
        machine_state=joint.machine_state,
        observation=joint.observation,
        terminal=~any_in_row(joint.available),
        available=joint.available,
    )


class Controlled(NamedTuple):
    joint: Joint
    policy: Deterministic

    @property
    def product(self) -> Product:
        return as_product(self.joint)

    def signal_flows(self, objective: Objective, memory: Ints, size: int) -> Floats:
        """About how often each signal comes in each state of a memory, as a share of all steps."""
        visits = _visits(self.product, objective, self.policy)
        rows = np.flatnonzero(visits > 0)
        owner = memory[rows // self.joint.rewards.shape[1]]
        weights = sparse.csr_array((visits[rows], (owner, rows)), (size, len(visits)))
        return np.asarray((weights @ self.joint.signals).toarray() / (visits.sum() or 1))


def controlled(
    world: SeenWorld,
    machine: HiddenMachine,
    controller: Controller,
    most_transitions: float = np.inf,
) -> Controlled:
    """Only the actions that the controller takes are available."""
    taken = functools.partial(controller.actions_at, actions=world.available.shape[1])
    joint = join(world, machine, controller.memory, taken, most_transitions)
    policy = controller.policy_at(joint.memory, joint.observation)
    return Controlled(joint, policy if policy.horizon > 1 else policy.action)


def restarting_in_traps(controller: Controller, run: Controlled) -> Controller | None:
    """Sends one step of each cycle that never ends to the start. None if there is no such step."""
    joint, (following, start) = run.joint, controller.memory
    chain = induced_chain(run.product, run.policy)
    trap = np.where(chain.ends, -1, closed_classes(state_graph(chain.transitions)))
    states, trap = chain.state[trap >= 0], trap[trap >= 0]
    steps = joint.signals[states * joint.rewards.shape[1] + np.asarray(run.policy)[states]].tocoo()
    memory = joint.memory[states[steps.row]]
    # The last point to be added lies deepest, so the fewest runs that would end get there.
    order = np.lexsort((-steps.col, -memory))
    order = order[following[memory[order], steps.col[order]] != start]
    if not len(chosen := order[np.unique(trap[steps.row[order]], return_index=True)[1]]):
        return None
    following = following.copy()
    following[memory[chosen], steps.col[chosen]] = start
    return dataclasses.replace(controller, memory=Memory(following, start))


def _visits(product: Product, objective: Objective, policy: Deterministic) -> Floats:
    """The discounted number of times that each row is taken, roughly."""
    discount, actions = min(objective.discount, LARGEST_DISCOUNT), product.rewards.shape[1]
    visits = np.zeros(product.rewards.size)
    if isinstance(policy, StepPolicy):
        now = product.start_distribution
        for step in range(min(policy.horizon, _MOST_STEPS)):
            states = np.flatnonzero(now)
            rows = states * actions + policy.at(step, states)
            visits[rows] += now[states]
            now = discount * (now[states] @ product.transitions[rows])
        return visits
    chain = induced_chain(product, policy)
    matrix, start = chain.transitions, product.start_distribution[chain.state]
    if len(start) <= _LU_STATES:
        total = factorise_chain(discount * matrix).solve(start, "T").clip(min=0)
    else:
        total = _sampled_visits(matrix, start, discount)
    visits[chain.state * actions + policy[chain.state]] = total
    return visits


def _sampled_visits(chain: sparse.csr_array, start: Floats, discount: float) -> Floats:
    """Counts the visits of some walkers, each of which starts again when its run ends."""
    rng, bounds = np.random.default_rng(0), np.append(0, chain.data.cumsum())
    starts, runs = np.flatnonzero(start), _WALKERS
    path = rng.choice(starts, (_MOST_STEPS, _WALKERS), p=start[starts] / start.sum())
    for step in range(1, _MOST_STEPS):
        first, stop = chain.indptr[path[step - 1]], chain.indptr[path[step - 1] + 1]
        uniform = rng.random(_WALKERS) / discount
        entry = bounds.searchsorted(bounds[first] + uniform, "right") - 1
        goes_on = (entry < stop) & (uniform < 1)
        path[step, goes_on] = chain.indices[entry[goes_on]]
        runs += _WALKERS - int(goes_on.sum())
    # If hardly a run has ended, the walkers saw only the start of theirs.
    steps = path.size / (runs - _WALKERS) if runs > 2 * _WALKERS else 1 / (1 - discount)
    counts = np.bincount(path.ravel(), minlength=len(start))
    return np.asarray(counts * (start.sum() * steps / path.size), float)
