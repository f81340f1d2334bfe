"""A controller as a graph, with its discounted values and visits on a hidden machine.

A node has an action for each observation, and a link for each signal. What it earns is linear in
the belief, so one value for each place and state of the machine says it all.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.process import Memory
from prmdsl.numerics.linear.lu import factorise_chain
from prmdsl.numerics.penalties import ordinary_scale
from prmdsl.numerics.progress import heartbeat
from prmdsl.planning.hidden.nodes import Nodes, Options, side_by_side
from prmdsl.support.arrays import Floats, Ints, owners

# Links join nodes as in a random graph, whose LU soon fills in. Larger chains are iterated.
_LU_STATES, _MOST_PRODUCTS, _RESTARTS, _SMOOTHINGS = 3000, 250, 3, 8
# The residual that may be left: as a share of a reward, and of the runs that start.
_VALUES_RESIDUAL, _VISITS_RESIDUAL = 1e-7, 1e-5
# The mean length of the runs that probe a large chain.
_PROBED_EVENTS = 100
# In microseconds: what a chain costs beyond its transitions, and how many of those take one.
_OVERHEAD, _BUILT, _MULTIPLIED = 1200, 25, 400


class Graph(NamedTuple):
    """`links` is by `node * signals + signal`, and then the start.

    `sources`, `values` and `visits` are by (node, `place * Q + q`). Runs begin at the start, and
    also at the `sources`. `arrivals` is by (link, `place * Q + q`): how often they take the link
    and come to that state. `value` is that of the start alone.
    """

    nodes: Nodes
    links: Ints
    sources: Floats
    value: float
    values: Floats
    visits: Floats
    arrivals: sparse.csr_array

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def memory(self) -> Memory:
        return Memory(self.links[:-1].reshape(self.size, -1), int(self.links[-1]))

    @property
    def total(self) -> float:
        """What all the runs earn."""
        return self.value + float((self.sources * self.values).sum())

    def reachable_part(self) -> "Graph":
        following, start = self.memory
        kept, count = np.arange(self.size) == start, 0
        while count < (count := int(kept.sum())):
            kept[following[kept]] = True
        links = np.flatnonzero(np.append(kept.repeat(following.shape[1]), True))
        return Graph(
            self.nodes.only(np.flatnonzero(kept)),
            (np.cumsum(kept) - 1)[self.links[links]],
            self.sources[kept],
            self.value,
            self.values[kept],
            self.visits[kept],
            self.arrivals[links],
        )


class GraphChain:
    """The Markov chain of linked nodes, from event to event.

    Its `states` are those of the places where a node is entered, out of all `node * size + state`.
    """

    def __init__(self, options: Options, nodes: Nodes, links: Ints, sources: Floats) -> None:
        machine, outcomes, size = options.machine, options.outcomes, options.size
        self.nodes, self.links, self._outcomes = nodes, links, outcomes
        self._link = np.add.outer(np.arange(nodes.size) * machine.signals, outcomes.signal).ravel()
        targets = links[self._link] * size + np.tile(outcomes.target, nodes.size)
        self.first = np.pad(machine.start * ~machine.terminal, (size - machine.states, 0))
        entered = np.concatenate([targets, np.flatnonzero(sources), [(links[-1] + 1) * size - 1]])
        is_entered = np.zeros(nodes.size * size // machine.states, bool)
        is_entered[entered // machine.states] = True
        self.states = np.flatnonzero(is_entered.repeat(machine.states))
        number = np.cumsum(is_entered.repeat(machine.states)) - 1
        starts = np.add.outer(np.arange(nodes.size) * len(outcomes.target), outcomes.starts[1:])
        entries = np.tile(outcomes.probability, nodes.size), number[targets], np.append(0, starts)
        # From (node, arrival, q) to the chain's states.
        self.moves = sparse.csr_array(entries, (starts.size, len(self.states)))
        self.steps = side_by_side(nodes.steps, nodes.size)
        # The states of the machine that share a row of the nodes' steps.
        self._width = width = nodes.rewards.size // len(nodes.durations)
        self.own_steps = _repeated(self.steps[self.states[::width] // width], width)
        self.matrix = sparse.csr_array(self.own_steps @ self.moves)

    def after_events(self, values: Floats) -> Floats:
        """From the values of all states, to those by (node, `arrival * Q + q`)."""
        return np.asarray(self.moves @ values.ravel()[self.states]).reshape(self.nodes.size, -1)

    def backed_up(self, nodes: Nodes, after_events: Floats) -> Floats:
        """The values of all states, if these nodes replace the chain's until the next event."""
        steps = self.steps if nodes is self.nodes else side_by_side(nodes.steps, nodes.size)
        later = steps @ after_events.reshape(-1, self._width)
        return np.asarray(nodes.rewards + later.reshape(nodes.size, -1))

    def arrivals(self, visits: Floats) -> sparse.csr_array:
        """As in a `Graph`, from the visits of the chain's states."""
        flows = (visits @ self.own_steps)[owners(self.moves.indptr)] * self.moves.data
        target = np.tile(self._outcomes.target, self.nodes.size)
        used, first = np.flatnonzero(flows), np.flatnonzero(self.first)
        link = np.append(self._link[used], np.full(len(first), len(self.links) - 1))
        entries = np.append(flows[used], self.first[first]), (link, np.append(target[used], first))
        return sparse.csr_array(entries, (len(self.links), len(self.first)))

    def starts(self, sources: Floats) -> Floats:
        """By the chain's state, the runs from the sources and from the start."""
        table = sources.copy()
        table[self.links[-1]] += self.first
        return np.asarray(table.ravel()[self.states])


def _repeated(matrix: sparse.csr_array, times: int) -> sparse.csr_array:
    """Its Kronecker product with an identity."""
    rows = matrix[np.arange(matrix.shape[0]).repeat(times)]
    column = rows.indices.astype(np.int64) * times + owners(rows.indptr) % times
    return sparse.csr_array(
        (rows.data, column, rows.indptr), (rows.shape[0], rows.shape[1] * times)
    )


class _System:
    """Solves `x = right + matrix @ x`, or that with the transpose."""

    def __init__(self, matrix: sparse.csr_array, by_lu: bool) -> None:
        self._by_lu = by_lu or matrix.shape[0] <= _LU_STATES
        self._matrix, self.work = matrix, _OVERHEAD + matrix.nnz / _BUILT

    @functools.cached_property
    def _factors(self) -> Any:
        factors = factorise_chain(self._matrix)
        self.work += self._matrix.shape[0] / 2 + factors.nnz / 12
        return factors

    def values(self, rewards: Floats, guess: Floats) -> Floats:
        if self._by_lu:
            return np.asarray(self._factors.solve(rewards))
        allowed = _VALUES_RESIDUAL * ordinary_scale(rewards) * np.sqrt(len(rewards))
        return self._iterated(self._matrix, rewards, guess, allowed, 0)

    def visits(self, starts: Floats, guess: Floats) -> Floats:
        if self._by_lu:
            return np.asarray(self._factors.solve(starts, "T").clip(min=0))
        forward = sparse.csr_array(self._matrix.T)
        return self._iterated(forward, starts, guess, _VISITS_RESIDUAL * starts.sum(), _SMOOTHINGS)

    def _iterated(
        self, matrix: sparse.csr_array, right: Floats, x: Floats, allowed: float, smoothings: int
    ) -> Floats:
        """Krylov methods leave noise in the smallest visits, which plain iteration then mends."""
        from prmdsl.numerics.linear.chain import Chain, IncompleteLU
        from prmdsl.numerics.linear.krylov import bicgstab

        others = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
        others.sort_indices()
        chain = Chain.of(others, np.arange(len(right)), 1 - matrix.sum(axis=1))
        precondition, products = IncompleteLU(chain), 20 + smoothings
        for _ in range(_RESTARTS):
            residual = right - chain.times(x)
            length = float(np.sqrt(np.einsum("i,i", residual, residual)))
            if length <= max(allowed, 1e-14 * np.abs(x).max()):
                break
            found = bicgstab(
                chain.times, precondition, residual, allowed / length / 2, _MOST_PRODUCTS
            )
            products += found.products
            x = x + (found.solution if found.relative_residual < 1 else precondition(residual))
        for _ in range(smoothings):
            x = x.clip(min=0)
            x += precondition(right - chain.times(x))
        self.work += products * (matrix.nnz + 4 * len(right)) / _MULTIPLIED
        return x.clip(min=0) if smoothings else x


class Evaluator:
    """`ending` is a further probability to end in each step. `work` is in microseconds.

    Only `by_lu` does a huge penalty leave the other values their digits.
    """

    def __init__(self, options: Options, by_lu: bool) -> None:
        self._by_lu = by_lu
        self.options, self.ending, self._work = options, 0.0, 0.0
        self.passing = options.machine.signals_of(options.passing)

    @property
    def work(self) -> int:
        return int(self._work + self.options.work)

    def spend(self, work: float) -> None:
        self._work += work

    def chain(self, nodes: Nodes, links: Ints, sources: Floats) -> GraphChain:
        heartbeat()
        links = links.copy()
        links[:-1].reshape(nodes.size, -1)[:, self.passing] = np.arange(nodes.size)[:, None]
        return GraphChain(self.options, self.discounted(nodes), links, sources)

    def discounted(self, nodes: Nodes) -> Nodes:
        if not self.ending:
            return nodes
        factor = 1 / (1 + self.ending * nodes.durations)
        rewards = nodes.rewards.reshape(len(factor), -1) * factor[:, None]
        steps = sparse.csr_array(sparse.diags_array(factor) @ nodes.steps)
        return nodes._replace(rewards=rewards.reshape(nodes.rewards.shape), steps=steps)

    def graph(self, like: Graph) -> Graph:
        """With these nodes, links and sources. Its values and visits are a first guess."""
        chain = self.chain(like.nodes, like.links, like.sources)
        system, states = _System(chain.matrix, self._by_lu), chain.states
        values, visits = np.zeros((2, *like.values.shape))
        rewards = chain.nodes.rewards.ravel()[states]
        values.ravel()[states] = system.values(rewards, like.values.ravel()[states])
        values = chain.backed_up(chain.nodes, chain.after_events(values))
        own = system.visits(chain.starts(like.sources), like.visits.ravel()[states])
        visits.ravel()[states] = own
        self._work += system.work
        value = float(values[chain.links[-1]] @ chain.first)
        return Graph(
            like.nodes, chain.links, like.sources, value, values, visits, chain.arrivals(own)
        )

    def probed(self, like: Graph) -> tuple[Floats, sparse.csr_array]:
        """Its visits and arrivals, with further runs that start all along its old visits.

        One trap hides those behind it, but not from such runs. A trap also makes iteration slow, so
        in a large chain they end after a while.
        """
        options, shares = self.options, like.visits / (like.visits.sum() or 1)
        chain = self.chain(like.nodes, like.links, sources := like.sources + shares)
        starts, matrix, length = chain.starts(sources), chain.matrix, like.visits.sum()
        if not self._by_lu and len(starts) > _LU_STATES:
            most = _PROBED_EVENTS * (1 if options.eliminates else np.sqrt(len(options.places)))
            matrix, length = (1 - 1 / most) * matrix, min(length, most)
        system, visits = _System(matrix, self._by_lu), np.zeros(like.visits.shape)
        guess = shares.ravel()[chain.states] * length * starts.sum()
        visits.ravel()[chain.states] = own = system.visits(starts, guess)
        self._work += system.work
        return visits, chain.arrivals(own)
