"""A controller as a graph, with its discounted values and visits on a hidden machine.

A node has an action for each observation, and a link for each signal. What it earns is linear in
the belief, so one value for each state of the machine and observation says it all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld, steps_of
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.progress import heartbeat
from prmdsl.planning.hidden.controlled import sampled_visits, suits_lu
from prmdsl.planning.hidden.plans import roughly
from prmdsl.support.arrays import Floats, Ints, any_in_row

# In transitions: what an evaluation costs beyond its own.
_OVERHEAD = 3000


def node_size(world: SeenWorld, machine: HiddenMachine) -> float:
    """About how many transitions a node has."""
    pairs = world.transitions.nnz * len(machine.target)
    return max(pairs / machine.inputs / world.available.shape[1], 1)


class Graph(NamedTuple):
    """`actions` is by (node, o). `links` is by `node * signals + signal`, and then the start.

    `values` and `visits` are by (node, `q * O + o`). `arrivals` is by (link, `q * O + o`): how
    often a run takes the link and comes to that state.
    """

    actions: Ints
    links: Ints
    value: float
    values: Floats
    visits: Floats
    arrivals: sparse.csr_array

    @property
    def nodes(self) -> int:
        return len(self.actions)

    @property
    def memory(self) -> Memory:
        return Memory(self.links[:-1].reshape(self.nodes, -1), int(self.links[-1]))

    def reachable_part(self) -> "Graph":
        following, start = self.memory
        kept, count = np.arange(self.nodes) == start, 0
        while count < (count := int(kept.sum())):
            kept[following[kept]] = True
        links = np.flatnonzero(np.append(kept.repeat(following.shape[1]), True))
        targets = (np.cumsum(kept) - 1)[self.links[links]]
        tables = self.values[kept], self.visits[kept], self.arrivals[links]
        return Graph(self.actions[kept], targets, self.value, *tables)


class Evaluator:
    """`work` counts the transitions that it has handled. A `passing` signal changes no node."""

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, discount: float, passing: Ints
    ) -> None:
        self.world, self.machine, self.discount, self.passing = world, machine, discount, passing
        self.work = 0

    def graph(self, actions: Ints, links: Ints) -> Graph:
        return self.probed(actions, links)[0]

    def probed(
        self, actions: Ints, links: Ints
    ) -> tuple[Graph, Callable[[Floats], sparse.csr_array]]:
        """With a function from any start, shaped as `visits`, to the arrivals of its runs."""
        heartbeat()
        world, machine, (nodes, observations) = self.world, self.machine, actions.shape
        links = links.copy()
        links[:-1].reshape(nodes, -1)[:, self.passing] = np.arange(nodes)[:, None]
        live = np.outer(~machine.terminal, any_in_row(world.available)).ravel()
        states, size = np.flatnonzero(np.tile(live, nodes)), len(live)
        node, q, o = np.unravel_index(states, (nodes, machine.states, observations))
        steps = steps_of(world, machine, q, o * world.available.shape[1] + actions[node, o])
        on = np.flatnonzero(steps.signal >= 0)
        source, probability = states[steps.choice[on]], steps.probability[on]
        link = source // size * machine.signals + steps.signal[on]
        arrival = steps.machine_state[on] * observations + steps.observation[on]
        entries = probability, (source, links[link] * size + arrival)
        chain = sparse.csr_array(entries, (nodes * size,) * 2)
        rewards, start = np.zeros(nodes * size), np.zeros((nodes, size))
        rewards[states] = steps.rewards
        start[links[-1]] = first = np.outer(machine.start, world.start).ravel() * live
        values, visits_from = self._solved(chain, rewards)
        ends = np.append(link, np.full(size, len(links) - 1)), np.append(arrival, np.arange(size))

        def arrivals(visits: Floats) -> sparse.csr_array:
            flows = np.append(self.discount * probability * visits[source], first)
            used = np.flatnonzero(flows)
            return sparse.csr_array(
                (flows[used], (ends[0][used], ends[1][used])), (len(links), size)
            )

        visits = visits_from(start.ravel())
        tables = values.reshape(nodes, size), visits.reshape(nodes, size), arrivals(visits)
        graph = Graph(actions, links, float(start.ravel() @ values), *tables)
        return graph, lambda other: arrivals(visits_from(other.ravel()))

    def _solved(
        self, chain: sparse.csr_array, rewards: Floats
    ) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The value of each state, and a function from a start to the visits."""
        discount, size = self.discount, len(rewards)
        if not suits_lu(chain):
            self.work += 2 * chain.nnz + 100 * _OVERHEAD
            ending = (1 - discount * chain.sum(axis=1)).clip(min=1 - discount)
            values = roughly(Choices.of(chain, np.arange(size), ending, discount), rewards).values
            return values, lambda start: sampled_visits(chain, start, discount)
        matrix = (sparse.eye_array(size, format="csr") - discount * chain).tocsc()
        # With no pivoting, even the rarest visits have correct digits.
        factors: Any = splu(matrix, diag_pivot_thresh=0, relax=1, panel_size=1)
        self.work += chain.nnz // 3 + factors.nnz // 10 + _OVERHEAD
        return factors.solve(rewards), lambda start: factors.solve(start, "T").clip(min=0)
