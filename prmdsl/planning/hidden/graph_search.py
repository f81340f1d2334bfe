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
from prmdsl.numerics.graphs import closed_classes, search
from prmdsl.planning.hidden.controlled import LARGEST_DISCOUNT
from prmdsl.planning.hidden.improvement import (
    backed_up,
    best_links,
    relinked,
    replanned,
    shrunk,
    with_nodes,
)
from prmdsl.planning.hidden.nodes import Nodes, Options, side_by_side
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph
from prmdsl.planning.hidden.upper_bound import UpperBound
from prmdsl.support.arrays import Array, Floats, Ints, Mask, find, owners

# The points that the first round offers, the factor by which they grow, and their least share.
_FIRST_POINTS, _GROWTH, _POINTS_FOR_A_NODE = 40, 1.6, 8
# The most states of the first nodes, and the work after which a round skips what it can.
_FIRST_STATES, _WORK_OF_A_ROUND = 30_000, (3_000_000, 10_000_000)
# The most nodes, and the most of their states or scores.
_MOST_NODES, _LEAST_NODES, _MOST_STATES, _MOST_SCORES = 2000, 12, 600_000, 30_000_000
# The most transitions of a controller whose exact value needs the whole product.
_MOST_EVALUATED = 6_000_000
# As shares of the gap: what a node must add, and what a round must gain to count as progress.
_PRICE, _PROGRESS = 3e-4, 0.03
# The mean lengths of a run under the strong discounts, in events.
_SHORT_RUNS = (12, 40, 150, 1000)
# A first controller that loses less than this share needs none of them.
_SOUND = 0.2
# It outweighs any gain, however small its probability.
_PENALTY = 1e150
_MOST_RELINKS, _MOST_BACKUPS, _SHRINKINGS = 4, 3, 5


class GraphSearch:
    """`value` is about what its controller earns. `failures` counts the last fruitless rounds.

    A discount would let it take a tiny risk in each step, which in the long run loses everything.
    So some of the machine's states may be `forbidden`.
    """

    def __init__(
        self,
        world: SeenWorld,
        machine: HiddenMachine,
        objective: Objective,
        forbidden: Mask,
        most_nodes: int = _MOST_NODES,
    ) -> None:
        discount, self.forbidden = min(objective.discount, LARGEST_DISCOUNT), forbidden
        self._unit = 1.0 if objective.episodic else 1 - discount
        rewards = machine.rewards - _PENALTY * machine.risks_of_entering(forbidden)
        self._options = options = Options.for_a_search(
            world, machine._replace(rewards=rewards), discount
        )
        self._on = Evaluator(options, bool(forbidden.any()))
        states = _MOST_STATES // (10 if forbidden.any() else 1)
        limits = [states / options.size, np.sqrt(_MOST_SCORES / machine.signals)]
        self._most_nodes = int(np.clip(min(limits), _LEAST_NODES, max(most_nodes, _LEAST_NODES)))
        self._most_kept = self._most_nodes // 3
        if not options.is_quiet:
            pairs = world.transitions.nnz * len(machine.target)
            size = pairs / world.available.shape[1] / machine.inputs
            self._most_kept = min(self._most_kept, max(int(_MOST_EVALUATED / size), _LEAST_NODES))
        self._points = int(np.clip(_FIRST_STATES / options.size, _LEAST_NODES / 2, _FIRST_POINTS))
        self.failures, self._price, self._least_gain, self._allowed_work = 0, 0.0, 0.0, 0
        self._best: Graph | None = None

    @property
    def work(self) -> int:
        return self._on.work

    @property
    def value(self) -> float:
        return self._best.value * self._unit if self._best else -np.inf

    @property
    def nodes(self) -> tuple[Floats, Array, Memory]:
        """The mean belief of each node's runs, their policies, and the links."""
        assert self._best
        beliefs = self._best.visits.reshape(self._best.size, -1, self._options.machine.states)
        beliefs = beliefs.sum(axis=1) + 1e-300 * ~self._options.machine.terminal
        return (
            beliefs / beliefs.sum(axis=1, keepdims=True),
            self._best.nodes.policy,
            self._best.memory,
        )

    @property
    def _is_over_budget(self) -> bool:
        return self.work > self._allowed_work

    def improve(self, upper: UpperBound, gap: float) -> None:
        before, high = self.value, upper.estimate
        width = min((high - before) / (abs(high) or 1), 1)
        self._price = (
            max(_PRICE * max(gap, width / 4) / (1 + self.failures), 1e-12) * abs(high) / self._unit
        )
        self._least_gain = max(_PROGRESS * width * abs(high) / self._unit / 2, 10 * self._price)
        self._allowed_work = self.work + int(np.clip(upper.work, *_WORK_OF_A_ROUND))
        wanted = max(self._points, min(len(upper.grid) // _POINTS_FOR_A_NODE, 8 * self._points))
        self._points = min(
            wanted, max(len(upper.grid), _FIRST_POINTS), self._most_nodes - self._most_kept
        )
        graph = self._best
        if graph is None or self.failures % 3 == 2:
            graph = self._rounded(upper)
        # A fresh start comes after two failures, and a poor controller is shaken up after one.
        is_sound = graph.value * self._unit >= high - _SOUND * abs(high)
        if graph is not self._best:
            graph = self._relinked(graph) if is_sound else self._annealed(graph, upper)
        elif self.failures and not is_sound:
            graph = self._annealed(graph, upper)
        graph = self._grown(graph, upper)
        best = self._best
        if not best or graph.value - best.value > self._price * (graph.size - best.size) / 3:
            self._best = graph
        helped = not self.value - before <= _PROGRESS * (high - self.value)
        self.failures = 0 if helped else self.failures + 1
        self._points = int(self._points * _GROWTH)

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

    def repair(self) -> bool:
        """Traps that runs meet too rarely for the discount still ruin a gain or a total.

        So further runs start in those of the last `controller`. Returns whether it has any.
        """
        on, graph = self._on, self._last
        chain = on.chain(graph.nodes, graph.links, graph.sources)
        reached = search(chain.matrix, np.flatnonzero(chain.starts(0 * graph.sources)))[0]
        closed = chain.states[reached[closed_classes(chain.matrix)[reached] >= 0]]
        losses, sources = graph.value - graph.values.ravel()[closed], graph.sources.copy()
        traps = closed[losses > _SOUND * losses.max(initial=0)]
        if not len(traps):
            return False
        sources.ravel()[traps] += 1 / len(traps)
        self._best = self._relinked(on.graph(graph._replace(sources=sources))).reachable_part()
        return True

    def _relinked(self, graph: Graph) -> Graph:
        for _ in range(_MOST_RELINKS):
            before, graph = graph.total, relinked(self._on, graph)
            if graph.total - before <= 30 * self._price or self._is_over_budget:
                break
        return graph

    def _replanned(self, graph: Graph) -> Graph:
        return replanned(self._on, graph) if self._options.is_quiet else graph

    def _shrunk(self, graph: Graph) -> Graph:
        price = self._price if not self._on.ending else _PRICE * abs(graph.value) / 100
        graph = shrunk(self._on, graph, price)
        for _ in range(_SHRINKINGS):
            if graph.size > self._most_kept:
                graph = shrunk(self._on, graph, price := 4 * price)
        return graph

    def _annealed(self, graph: Graph, upper: UpperBound) -> Graph:
        on, places = self._on, self._options.places
        # The steps between two events, or where each is one, those that cross the world.
        between = float(np.sqrt(len(places)))
        if self._options.eliminates:
            between = 1 / max(float(upper.visits[:, places].sum()), 1e-3)
        for events in _SHORT_RUNS:
            on.ending = 1 / (events * between)
            if on.ending > 2 * (1 - self._options.discount):
                graph = self._relinked(on.graph(graph))
                if events == _SHORT_RUNS[1]:
                    graph = self._grown(graph, upper)
        on.ending = 0.0
        return self._relinked(on.graph(graph))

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
        after, signals = grid.posteriors, self._options.machine.signals
        node, links = find(points, after.prior), np.arange(len(points)).repeat(signals)
        rows = np.flatnonzero(node >= 0)
        targets = nearest(after.beliefs[rows], grid.points[points])
        links[node[rows] * signals + after.signal[rows]] = targets
        nodes = self._options.nodes(upper.solver.policy_at(points, self.forbidden))
        start, zeros = points.searchsorted(grid.start), np.zeros(nodes.rewards.shape)
        unknown = 0.0, zeros, zeros, sparse.csr_array((0, 0))
        return self._on.graph(Graph(nodes, np.append(links, start), zeros, *unknown))

    def _links(
        self, graph: Graph, upper: UpperBound, points: Ints, nodes: Nodes, runs: Floats
    ) -> Ints:
        """For new nodes: to the node of the exact posterior, or else to the best old one."""
        grid, signals, after = upper.grid, self._options.machine.signals, upper.grid.posteriors
        met = side_by_side(nodes.steps, nodes.size).T @ runs.reshape(len(nodes.durations), -1)
        links = best_links(self._on, graph, met.reshape(nodes.size, -1))
        if self._options.is_quiet:
            node, exact = find(points, after.prior), find(points, grid.point_of_posterior)
            rows = np.flatnonzero((node >= 0) & (exact >= 0))
            links[node[rows] * signals + after.signal[rows]] = graph.size + exact[rows]
        return links

    def _with_safe_node(self, graph: Graph) -> Graph:
        """New nodes need one to hand over to. It keeps away from all that may be fatal."""
        world, machine = self._options.world, self._options.machine
        risks = machine.risks_of_entering(self.forbidden).max(axis=0)[world.input]
        by_row = np.bincount(owners(world.transitions.indptr), risks, world.available.size)
        policy = np.where(world.available, by_row.reshape(world.available.shape), np.inf).argmin(
            axis=1
        )
        nodes = self._options.nodes(policy[None].astype(graph.nodes.policy.dtype))
        links = np.full(machine.signals, graph.size)
        return self._on.graph(with_nodes(graph, nodes, links, np.zeros(nodes.rewards.shape)))

    def _grown(self, graph: Graph, upper: UpperBound) -> Graph:
        on, (points, runs) = self._on, self._new_nodes(upper)
        if self.forbidden.any():
            graph = self._with_safe_node(graph)
        nodes = self._options.nodes(upper.solver.policy_at(points, self.forbidden))
        links = self._links(graph, upper, points, nodes, runs)
        graph = on.graph(with_nodes(graph, nodes, links, runs))
        # What the new nodes gain among themselves hardly shows in a long run's total.
        for _ in range(_MOST_RELINKS):
            graph, before = relinked(on, graph), graph
            if graph is before or self._is_over_budget:
                break
        graph = on.graph(graph._replace(sources=0 * graph.sources, visits=graph.visits / 2))
        graph = self._shrunk(self._relinked(graph))
        for _ in range(_MOST_BACKUPS if self._options.is_quiet else 0):
            if self._is_over_budget:
                break
            before = graph.value
            graph = self._shrunk(self._relinked(backed_up(on, graph, len(points))))
            if graph.value - before <= (self._least_gain if not on.ending else np.inf):
                break
        return self._relinked(self._replanned(graph)).reachable_part()
