"""Searches for a good stationary controller, under a discount and with no proof.

Each round gives the controller a node for each of the grid's busiest points. The new nodes follow
exact beliefs for as long as those are among them, and then hand over to the best old node. No
belief is rounded, so they cannot count on news that will not come. Policy iteration then links the
old nodes to the new, and drops those that add little.

The first controller rounds each belief to a point. Under a discount near 1 a single wrong loop
ruins it, and hides what is good in it. So it works its way up from a strong discount.
"""

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Objective
from prmdsl.model.controller import stationary
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.interpolation import nearest
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld
from prmdsl.numerics.graphs import search
from prmdsl.planning.hidden.controlled import LARGEST_DISCOUNT
from prmdsl.planning.hidden.improvement import (
    backed_up,
    best_links,
    relinked,
    replanned,
    shrunk,
    with_nodes,
)
from prmdsl.planning.hidden.options import Nodes, Options, side_by_side
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph
from prmdsl.planning.hidden.upper_bound import UpperBound
from prmdsl.support.arrays import Floats, Ints, find

# The points that the first round offers, and the factor by which they grow.
_FIRST_POINTS, _GROWTH = 40, 1.6
# The most nodes, and the most of their states or scores.
_MOST_NODES, _LEAST_NODES, _MOST_STATES, _MOST_SCORES = 2000, 12, 600_000, 30_000_000
# The most transitions of a controller whose exact value needs the whole product.
_MOST_EVALUATED = 6_000_000
# As shares of the gap: what a node must add, and what a round must gain to count as progress.
_PRICE, _PROGRESS = 1e-3, 0.03
# The mean lengths of a run under the strong discounts, in events.
_SHORT_RUNS = (12, 40, 150, 1000)
_MOST_RELINKS, _MOST_BACKUPS, _SHRINKINGS = 5, 8, 5


class GraphSearch:
    """`value` is about what its controller earns. `failures` counts the last rounds with no gain."""

    def __init__(self, world: SeenWorld, machine: HiddenMachine, objective: Objective) -> None:
        discount = min(objective.discount, LARGEST_DISCOUNT)
        self._unit = 1.0 if objective.episodic else 1 - discount
        self._options = options = Options.for_a_search(world, machine, discount)
        self._on = Evaluator(options)
        limits = [_MOST_STATES / options.size, np.sqrt(_MOST_SCORES / machine.signals)]
        self._most_nodes = int(np.clip(min(limits), _LEAST_NODES, _MOST_NODES))
        self._most_kept = self._most_nodes // 3
        if not options.is_quiet:
            size = (
                world.transitions.nnz
                / world.available.shape[1]
                * len(machine.target)
                / machine.inputs
            )
            self._most_kept = min(self._most_kept, max(int(_MOST_EVALUATED / size), _LEAST_NODES))
        self._points, self.failures, self._price = _FIRST_POINTS, 0, 0.0
        self._best: Graph | None = None

    @property
    def work(self) -> int:
        return self._on.work

    @property
    def value(self) -> float:
        return self._best.value * self._unit if self._best else -np.inf

    def improve(self, upper: UpperBound, gap: float) -> None:
        before, high = self.value, upper.estimate
        width = min((high - before) / (abs(high) or 1), 1)
        self._price = max(_PRICE * max(gap, width / 4), 1e-12) * abs(high) / self._unit
        self._points = min(self._points, self._most_nodes - self._most_kept)
        if self._best is None or self.failures % 3 == 1:
            graph = self._annealed(self._rounded(upper), upper)
        elif self.failures % 3 == 2:
            graph = self._annealed(self._best, upper)
        else:
            graph = self._grown(self._best, upper)
        best = self._best
        if not best or graph.value - best.value > self._price * (graph.size - best.size) / 3:
            self._best = graph
        helped = not self.value - before <= _PROGRESS * (high - self.value)
        self.failures = 0 if helped else self.failures + 1
        self._points = min(int(self._points * _GROWTH), len(upper.grid))

    def controller(self, least: float) -> tuple[StepPolicy, Memory]:
        """Without as many nodes as leave it this value."""
        assert self._best
        graph, least = self._best, least / self._unit
        price = (graph.value - least) / graph.size
        for _ in range(_SHRINKINGS if price > 0 else 0):
            smaller = shrunk(self._on, graph, price)
            if smaller.value < least:
                smaller = relinked(self._on, smaller).reachable_part()
            graph, price = (smaller, 2 * price) if smaller.value >= least else (graph, price / 3)
        self._last = graph
        return stationary(graph.nodes.policy.ravel().astype(np.int64)), graph.memory

    def repair(self) -> None:
        """Traps that runs meet too rarely for the discount still ruin a gain or a total.

        So runs start in each state from which the controller earns far less than it should.
        """
        on, graph = self._on, self._last
        chain = on.chain(graph.nodes, graph.links, graph.sources)
        reached = chain.states[
            search(chain.matrix, np.flatnonzero(chain.starts(0 * graph.sources)))[0]
        ]
        losses, sources = graph.value - graph.values.ravel()[reached], graph.sources.copy()
        doomed = reached[losses > losses.max() / 100]
        sources.ravel()[doomed] += 1 / max(len(doomed), 1)
        graph = self._relinked(on.graph(graph._replace(sources=sources)))
        self._best = (
            replanned(on, graph, wary=True) if self._options.is_quiet else graph
        ).reachable_part()

    def _relinked(self, graph: Graph) -> Graph:
        for _ in range(_MOST_RELINKS):
            before, graph = graph.total, relinked(self._on, graph)
            if graph.total - before <= 10 * self._price:
                break
        return graph

    def _replanned(self, graph: Graph) -> Graph:
        return replanned(self._on, graph) if self._options.is_quiet else graph

    def _shrunk(self, graph: Graph) -> Graph:
        price = self._price if not self._on.ending else _PRICE * abs(graph.value) / 1000
        graph = shrunk(self._on, graph, price)
        for _ in range(_SHRINKINGS):
            if graph.size > self._most_kept:
                graph = shrunk(self._on, graph, price := 4 * price)
        return graph

    def _annealed(self, graph: Graph, upper: UpperBound) -> Graph:
        on, points = self._on, upper.visits[:, self._options.places]
        between = (
            1 / max(points.sum(), 1e-3)
            if self._options.eliminates
            else np.sqrt(len(self._options.places))
        )
        for events in _SHORT_RUNS:
            on.ending = 1 / (events * between)
            if on.ending > 2 * (1 - self._options.discount):
                graph = self._relinked(on.graph(graph))
                if events == _SHORT_RUNS[1]:
                    graph = self._grown(graph, upper)
        on.ending = 0.0
        return self._grown(self._relinked(on.graph(graph)), upper)

    def _new_nodes(self, upper: UpperBound) -> tuple[Ints, Floats]:
        """The busiest points, and their runs by (point, `place * Q + q`)."""
        grid, visits = upper.grid, upper.visits[:, self._options.places]
        shares = visits.sum(axis=1)
        points = np.argsort(-shares, kind="stable")[: self._points]
        points = np.union1d(points[shares[points] > 0], [grid.start])
        table = np.pad(visits[points].toarray(), ((0, 0), (0, 1)))
        table[points == grid.start, -1] = table.max(initial=0) or 1
        runs = table[:, :, None] * grid.points[points].toarray()[:, None] / table.sum()
        return points, runs.reshape(len(points), -1)

    def _rounded(self, upper: UpperBound) -> Graph:
        grid, points = upper.grid, self._new_nodes(upper)[0]
        after, beliefs = grid.posteriors, grid.points[points]
        rows = np.flatnonzero(np.isin(after.prior, points))
        links = (
            np.arange(len(points)).repeat(self._options.machine.signals).reshape(len(points), -1)
        )
        links[points.searchsorted(after.prior[rows]), after.signal[rows]] = nearest(
            after.beliefs[rows], beliefs
        )
        nodes = self._options.nodes(upper.policy[0, points])
        links, zeros = (
            np.append(links, points.searchsorted(grid.start)),
            np.zeros(nodes.rewards.shape),
        )
        return Graph(nodes, links, zeros, 0.0, zeros, zeros, sparse.csr_array((0, 0)))

    def _links(
        self, graph: Graph, upper: UpperBound, points: Ints, nodes: Nodes, runs: Floats
    ) -> Ints:
        """For new nodes: to the node of the exact posterior, or else to the best old one."""
        grid, signals, after = upper.grid, self._options.machine.signals, upper.grid.posteriors
        met = side_by_side(nodes.steps, nodes.count).T @ runs.reshape(len(nodes.durations), -1)
        links = best_links(self._on, graph, met.reshape(nodes.count, -1))
        if self._options.is_quiet:
            node, exact = find(points, after.prior), find(points, grid.point_of_posterior)
            rows = np.flatnonzero((node >= 0) & (exact >= 0))
            links[node[rows] * signals + after.signal[rows]] = graph.size + exact[rows]
        return links

    def _grown(self, graph: Graph, upper: UpperBound) -> Graph:
        on, (points, runs) = self._on, self._new_nodes(upper)
        nodes = self._options.nodes(upper.policy[0, points])
        links = self._links(graph, upper, points, nodes, runs)
        graph = self._relinked(on.graph(with_nodes(graph, nodes, links, runs)))
        graph = on.graph(graph._replace(sources=0 * graph.sources, visits=graph.visits / 2))
        graph = self._shrunk(self._relinked(graph))
        for _ in range(_MOST_BACKUPS if self._options.is_quiet else 0):
            before = graph.value
            graph = self._shrunk(self._relinked(backed_up(on, graph, len(points))))
            if graph.value - before <= 30 * self._price:
                break
        return self._relinked(self._replanned(graph)).reachable_part()
