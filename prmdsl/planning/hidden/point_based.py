"""Finds the beliefs that matter and a good controller, under a discount and with no proof.

Each round solves the product of the world and a grid of beliefs, whose value is too high. The grid
gains the posteriors that its policy meets most, and its values choose the next mixtures (Poupart,
Kim and Kim, *Closing the Gap*).

In between, a controller is improved. That is a local search, so it starts again and again from the
grid's policy, with each belief rounded to a point. Under a discount near 1 a single wrong loop
ruins a controller, and hides what is good in it. So later starts work their way up from a strong
discount.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.interpolation import nearest
from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld, arrivals
from prmdsl.planning.hidden.improvement import grown, relinked, settled, shrunk
from prmdsl.planning.hidden.plans import best_plan
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph, node_size
from prmdsl.support.arrays import EPSILON, Floats, Ints

_WORK_OF_A_ROUND = 15_000
_LEAST_NEW_POINTS, _GROWTH = 20, 0.25
# Where a round is cheap, it adds only posteriors with this share of the highest priority.
_LEAST_PRIORITY, _CHEAP_WORLD = 1e-2, 3000
# All the posteriors are spread anew each time that the grid has grown by this factor.
_RESPREAD = 1.15
# What a round's visits still count in the next, and the most tries at a smaller controller.
_FADING, _SHRINKINGS = 0.8, 6
# The most nodes to add at once, and the most transitions that they may bring.
_NEW_NODES, _NEW_TRANSITIONS = 60, 300_000
# The points that are offered for each of them.
_CANDIDATES = 5
# The controller's share of the work falls by this factor after each start that did not help.
# It rises by the other while the grid gains little.
_DISCOURAGED, _URGED = 0.7, 4
# As shares of the gap: what a node must add, and what a step must gain for another to follow.
_PRICE, _PROGRESS = 0.004, 0.02
# The first horizons of the later starts, in steps between events. Each is followed by longer ones.
_FIRST_HORIZONS, _LONGER = (8, 24, 4), (1, 3, 10, 100)


class PointBased:
    """`high` is the grid's value, and `best` the best controller so far."""

    def __init__(
        self,
        world: SeenWorld,
        machine: HiddenMachine,
        discount: float,
        passing: Ints,
        most_nodes: int,
    ) -> None:
        self._on, self._discount = Evaluator(world, machine, discount, passing), discount
        self.grid, self._most_nodes = BeliefGrid(machine), most_nodes
        self._new_nodes = int(np.clip(_NEW_TRANSITIONS / node_size(world, machine), 4, _NEW_NODES))
        self._gap, self._work, self._all_spread = 0.0, 0, 0
        # Whether the grid gains little, or nothing, and how many starts in a row did not help.
        self._is_slow, self._is_stalled, self._failures = False, False, 0
        self._steps = self._improvements()
        self.recent: Floats = np.zeros((0, len(world.start)))
        self._solve()
        self.best = self._rounded(False)

    @property
    def work(self) -> int:
        return self._work + self._on.work + self.grid.work

    def use(self, world: SeenWorld) -> None:
        """Goes on in a world with further actions, in which each graph earns what it did."""
        self._on.world, self._is_stalled = world, False
        self._solve()

    def is_within(self, gap: float) -> bool:
        gap = max(gap, 1e-10, 10 * EPSILON / (1 - self._discount))
        return self.high - self.best.value <= gap * min(abs(self.high), abs(self.best.value))

    def advance(self, gap: float, most_points: int) -> bool:
        """Works on one of the two sides. Returns whether either may still improve."""
        self._gap = gap
        share = _DISCOURAGED**self._failures * (_URGED if self._is_slow else 1)
        if self._is_stalled or self._on.work <= share * (self._work + self.grid.work):
            next(self._steps)
            return not self._is_stalled or self._failures < len(_FIRST_HORIZONS)
        high, size = self.high, len(self.grid)
        self._refine(most_points)
        self._solve()
        self._is_slow = high - self.high <= _PROGRESS * (high - self.best.value)
        self._is_stalled = self._is_slow and len(self.grid) == size
        return True

    def smallest(self, least: float) -> Graph:
        """The best controller, without as many nodes as leave it this value."""
        graph, on = self.best.reachable_part(), self._at(self._discount)
        price = (graph.value - least) / graph.nodes
        for _ in range(_SHRINKINGS if price > 0 else 0):
            smaller = shrunk(on, graph, price)
            if smaller.value < least:
                smaller = relinked(on, smaller)
            graph, price = (smaller, 2 * price) if smaller.value >= least else (graph, price / 3)
        return graph

    def _solve(self) -> None:
        grid, world = self.grid, self._on.world
        machine = grid.machine()
        start = np.outer(machine.start, world.start)
        plan = best_plan(world, machine, self._on.machine.quiet_inputs, self._discount, start)
        self._policy, self.values, self.visits, self._flows, self.size = plan
        # The visits of all rounds, of which older ones count less.
        older = np.pad(self.recent, ((0, len(grid) - len(self.recent)), (0, 0)))
        self.recent = self.visits + _FADING * older
        self._work += self.size // 2 + _WORK_OF_A_ROUND
        self.high = float((start * self.values).sum())

    def _refine(self, most_points: int) -> None:
        grid, after, world = self.grid, self.grid.posteriors, self._on.world
        grid.values = (arrivals(world, self._on.machine.inputs) @ self.values.T).T
        flows = self._flows[after.prior, after.signal]
        priority, kept = flows * np.sqrt(grid.given_away()), flows == 0
        most = min(max(_LEAST_NEW_POINTS, int(_GROWTH * len(grid))), most_points - len(grid))
        least = most
        if world.transitions.nnz <= _CHEAP_WORLD:
            priority[priority < _LEAST_PRIORITY * priority.max(initial=0)] = 0
            least = min(most, _LEAST_NEW_POINTS)
        if len(grid) > _RESPREAD * self._all_spread:
            kept[:], self._all_spread = False, len(grid)
        grid.refine(priority, max(most, 0), least, kept)

    def busiest(self, most: int) -> Ints:
        """The points that the grid's policy meets most."""
        flows = self.visits.sum(axis=1)
        busy = np.argsort(-flows, kind="stable")[:most]
        return np.union1d(busy[flows[busy] > 0], [self.grid.start])

    def _at(self, discount: float) -> Evaluator:
        self._on.discount = discount
        return self._on

    def _rounded(self, moving_on: bool) -> Graph:
        """The policy may wait for news that only spreading brings, and the controller for ever.

        With `moving_on`, a posterior is rounded away from its prior.
        """
        grid, kept = self.grid, self.busiest(2 * self._new_nodes)
        following = grid.memory(grid.heaviest_others() if moving_on else None).following[kept]
        points, point = np.unique(following, return_inverse=True)
        node = nearest(grid.points[points], grid.points[kept])[point.ravel()]
        return self._on.graph(self._policy[kept], np.append(node, kept.searchsorted(grid.start)))

    def _settled(self, graph: Graph) -> Graph:
        scale = abs(self.high) or abs(graph.value)
        width = (self.high - self.best.value) / (scale or 1)
        share = max(_PRICE * max(self._gap, min(width, 1) / 10) / (1 + self._failures) ** 2, 1e-12)
        graph = settled(self._on, graph, share, scale, self._most_nodes)
        if self._on.discount == self._discount:
            price = share * min(abs(graph.value), scale) * (graph.nodes - self.best.nodes)
            if graph.nodes <= self._most_nodes and graph.value - self.best.value > price:
                self.best = graph
        return graph

    def _grown(self, graph: Graph) -> Graph:
        points = self.grid.points[self.busiest(_CANDIDATES * self._new_nodes)]
        return self._settled(grown(self._on, graph, points, self._new_nodes))

    def _climbing(self, graph: Graph) -> Iterator[None]:
        while True:
            before, graph = graph.value, self._grown(graph)
            yield
            if graph.value - before <= _PROGRESS * (self.high - graph.value):
                return

    def _improvements(self) -> Iterator[None]:
        """Takes one step at a time, for ever."""
        yield from self._climbing(self._settled(self.best))
        for start in itertools.count():
            before, events = self.best.value, np.delete(self._flows, self._on.passing, axis=1)
            between = self.visits.sum() / max(events.sum(), 1e-9)
            first = between * _FIRST_HORIZONS[start % len(_FIRST_HORIZONS)]
            discounts = [1 - 1 / max(first * factor, 2) for factor in _LONGER]
            discounts = [x for x in discounts if 1 - x > 2 * (1 - self._discount)]
            self._at([*discounts, self._discount][0])
            # Some starts are from the best so far, which a strong discount shakes up.
            is_fresh, best = start % 4 != 1 or not discounts, self.best
            graph = (
                self._rounded(start % 4 == 2)
                if is_fresh
                else self._on.graph(best.actions, best.links)
            )
            graph = self._settled(graph)
            for discount in discounts:
                yield
                graph = self._grown(self._at(discount).graph(graph.actions, graph.links))
            yield from self._climbing(self._at(self._discount).graph(graph.actions, graph.links))
            if graph is not self.best:
                yield from self._climbing(self.best)
            helped = self.best.value - before > _PROGRESS * (self.high - before)
            self._failures = 0 if helped else self._failures + 1
