"""Turns a controller for an abstraction into one for the whole world.

There a node cannot recall the last place, and has one policy for all of them. So each node is split
by the options that it takes. If one link leads to several places, that loses something, and each
node's policy is found anew for its mean belief.
"""

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.process import Memory
from prmdsl.planning.hidden.abstraction import Abstraction
from prmdsl.planning.hidden.improvement import relinked
from prmdsl.planning.hidden.plans import best_plan
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph
from prmdsl.support.arrays import Floats, Ints

_MOST_RELINKS = 4
# A loss below this share of the value is not worth new policies.
_SLIGHT = 1e-5


def _with_policies(small: Abstraction, policies: Ints, links: Ints) -> tuple[float, Ints, Memory]:
    """In the end a run meets even the rarest events, and the links must then lead it back."""
    options, option = np.unique(policies, axis=0, return_inverse=True)
    world = small.world_of(options)
    on = Evaluator(world, small.machine, small.discount, small.passing)
    graph = on.graph(np.tile(option.reshape(-1, 1), len(world.start)), links)
    for _ in range(_MOST_RELINKS):
        graph = relinked(on, graph)
    graph = graph.reachable_part()
    return graph.value, options[graph.actions[:, 0]], graph.memory


def _best_policies(small: Abstraction, graph: Graph, node: Ints, weights: Floats) -> Ints:
    """For beliefs with these `weights`, which go on as each one's `node` does after an event."""
    machine, observations = small.machine, len(small.whole.start)
    beliefs = sparse.csr_array(weights / weights.sum(axis=1, keepdims=True))
    grid = BeliefGrid(machine, beliefs)
    after, point, node_of_point = grid.posteriors, grid.find(beliefs), np.zeros(len(grid), np.int64)
    node_of_point[point] = node
    successor = graph.memory.following[node_of_point[after.prior], after.signal]
    values = graph.values.reshape(graph.nodes, machine.states, -1)[successor]
    prizes = np.zeros((len(successor), observations))
    prizes[:, small.places] = np.einsum("pq,pqs->ps", after.beliefs.toarray(), values)[:, 2:]
    passes = np.isin(after.signal, small.passing)
    leaving = grid.machine(np.where(passes, after.prior, len(grid) + np.arange(len(passes))))
    start = np.zeros((len(grid), observations))
    start[grid.start] = small.whole.start
    plan = best_plan(small.whole, leaving, machine.quiet_inputs, small.discount, start, prizes)
    return np.asarray(plan.policy[point])


def lifted(small: Abstraction, graph: Graph) -> tuple[Ints, Memory]:
    """The actions by (node, o), and the memory."""
    machine, (states, options) = small.machine, small.world.available.shape
    is_taken = graph.arrivals.sum(axis=1) > 0
    is_taken[:-1].reshape(graph.nodes, -1)[:, small.passing] = False
    is_taken[-1] = True
    taken, target = np.flatnonzero(is_taken), np.full(len(graph.links), -1)
    flows = graph.arrivals[taken].toarray().reshape(len(taken), machine.states, states)
    option = graph.actions[graph.links[taken], flows.sum(axis=1).argmax(axis=1)]
    pairs, target[taken] = np.unique(graph.links[taken] * options + option, return_inverse=True)
    node, option = np.divmod(pairs, options)
    following = target[:-1].reshape(graph.nodes, -1)[node]
    following = np.where(following < 0, np.arange(len(pairs))[:, None], following)
    links = np.append(following, target[-1])
    best = _with_policies(small, np.array(small.options)[option], links)
    if small.is_quiet and best[0] < graph.value - _SLIGHT * abs(graph.value):
        weights = np.zeros((len(pairs), machine.states))
        np.add.at(weights, target[taken], flows.sum(axis=2))
        other = _with_policies(small, _best_policies(small, graph, node, weights), links)
        best = max(best, other, key=lambda found: found[0])
    return best[1:]
