"""Searches for a good stationary controller, under a discount and with no proof.

Each round adds nodes. Policy iteration then links the old nodes to the new, and drops those that
add little. The first controller rounds each belief to a point. Under a discount near 1 a single
wrong loop ruins it, and hides what is good in it. So it may work its way up from a strong one.
"""

import numpy as np

from prmdsl.language.ir.objectives import Objective
from prmdsl.model.controller import stationary
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld
from prmdsl.numerics.graphs import closed_classes, search
from prmdsl.planning.hidden.controlled import LARGEST_DISCOUNT
from prmdsl.planning.hidden.growth import rounded, with_backups, with_points
from prmdsl.planning.hidden.improvement import relinked, replanned, shrunk
from prmdsl.planning.hidden.nodes import Options
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph
from prmdsl.planning.hidden.upper_bound import UpperBound
from prmdsl.support.arrays import Array, Floats, Mask

# The first round adds at most so many nodes, with so many states. Each later one adds more by a
# factor, or by up to another if the grid has so many points for each.
_FIRST_NODES, _FIRST_STATES, _GROWTH, _MOST_GROWTH, _POINTS_FOR_A_NODE = 40, 30_000, 1.6, 8, 8
# A round skips what it can once it has done as much work as the grid, within these limits.
_WORK_OF_A_ROUND = 3_000_000, 10_000_000
# The most nodes, and the most of their states or scores. A third of them may outlast a round.
_MOST_NODES, _LEAST_NODES, _MOST_STATES, _MOST_SCORES = 2000, 12, 600_000, 30_000_000
# The most states where only an LU will do, and transitions where a value needs the whole product.
_MOST_LU_STATES, _MOST_EVALUATED = 60_000, 6_000_000
# As shares of the gap: what a node must add, and what a round must gain to count as progress.
_PRICE, _PROGRESS = 3e-4, 0.03
# The mean lengths of a run under the strong discounts, in events.
_SHORT_RUNS = (12, 40, 150, 1000)
# A controller that loses less than this share needs none of them.
_SLIGHT_LOSS = 0.2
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
        penalties = _PENALTY * machine.risks_of_entering(forbidden)
        machine = machine._replace(rewards=machine.rewards - penalties)
        self._options = options = Options.for_a_search(world, machine, discount)
        self._on = Evaluator(options, by_lu=bool(forbidden.any()))
        states = _MOST_LU_STATES if forbidden.any() else _MOST_STATES
        fitting = min(states / options.size, np.sqrt(_MOST_SCORES / machine.signals), most_nodes)
        self._most_nodes = max(int(fitting), _LEAST_NODES)
        self._most_kept = self._most_nodes // 3
        if not options.is_quiet:
            pairs = world.transitions.nnz * len(machine.target)
            size = pairs / world.available.shape[1] / machine.inputs
            self._most_kept = min(self._most_kept, max(int(_MOST_EVALUATED / size), _LEAST_NODES))
        self._new = int(np.clip(_FIRST_STATES / options.size, _LEAST_NODES / 2, _FIRST_NODES))
        self.failures, self._price, self._least_gain, self._allowed_work = 0, 0.0, 0.0, 0
        self._best: Graph | None = None
        self._offered: Graph | None = None

    @property
    def work(self) -> int:
        return self._on.work

    @property
    def value(self) -> float:
        if not (best := self._best):
            return -np.inf
        if self._unit == 1:
            return best.value
        # The start's value would count the first steps too, which a gain does not.
        durations = best.nodes.durations
        steps = best.visits.ravel() * durations.repeat(best.visits.size // len(durations))
        return float(np.average(best.values.ravel(), weights=steps)) * self._unit

    @property
    def nodes(self) -> tuple[Floats, Array, Memory]:
        """The mean belief of each node's runs, their policies, and the links."""
        assert self._best
        best, machine = self._best, self._options.machine
        visits = best.visits.reshape(best.size, -1, machine.states).sum(axis=1)
        visits += 1e-300 * ~machine.terminal
        return visits / visits.sum(axis=1, keepdims=True), best.nodes.policy, best.memory

    def improve(self, upper: UpperBound, gap: float) -> None:
        before, high, best = self.value, upper.estimate, self._best
        self._plan_a_round(upper, gap)
        graph = self._grown(self._starting_point(upper), upper)
        if not best or graph.value - best.value > self._price * (graph.size - best.size) / 3:
            self._best = graph
        helped = not self.value - before <= _PROGRESS * (high - self.value)
        self.failures = 0 if helped else self.failures + 1
        self._new = int(self._new * _GROWTH)

    def controller(self, least: float) -> tuple[StepPolicy, Memory]:
        """Without as many nodes as leave it this value."""
        assert self._best
        graph, least = self._best, self._best.value - (self.value - least) / self._unit
        price = (graph.value - least) / graph.size
        for _ in range(_SHRINKINGS if price > 0 else 0):
            smaller = shrunk(self._on, graph, price)
            if smaller.value < least:
                smaller = relinked(self._on, smaller).reachable_part()
            graph, price = (smaller, 2 * price) if smaller.value >= least else (graph, price / 3)
        self._offered = graph
        return stationary(graph.nodes.policy.ravel().astype(np.int64)), graph.memory

    def repair(self, upper: UpperBound) -> bool:
        """Traps that runs meet too rarely for the discount still ruin a gain or a total.

        So further runs start in those of the last `controller`. Returns whether it has any.
        """
        assert self._offered
        on, graph = self._on, self._offered
        chain = on.chain(graph.nodes, graph.links, graph.sources)
        reached = search(chain.matrix, np.flatnonzero(chain.starts(0 * graph.sources)))[0]
        closed = chain.states[reached[closed_classes(chain.matrix)[reached] >= 0]]
        losses, sources = graph.value - graph.values.ravel()[closed], graph.sources.copy()
        traps = closed[losses > _SLIGHT_LOSS * losses.max(initial=0)]
        if not len(traps):
            return False
        sources.ravel()[traps] += 1 / len(traps)
        self._allowed_work = self.work + _WORK_OF_A_ROUND[0]
        graph = self._relinked(on.graph(graph._replace(sources=sources)))
        self._best = self._grown(graph, upper)
        return True

    @property
    def _is_over_budget(self) -> bool:
        return self.work > self._allowed_work

    def _plan_a_round(self, upper: UpperBound, gap: float) -> None:
        scale, points = abs(upper.estimate) / self._unit, len(upper.grid)
        width = min((upper.estimate - self.value) / (abs(upper.estimate) or 1), 1)
        self._price = scale * max(_PRICE * max(gap, width / 4) / (1 + self.failures), 1e-12)
        self._least_gain = max(_PROGRESS * width * scale / 2, 10 * self._price)
        self._allowed_work = self.work + int(np.clip(upper.work, *_WORK_OF_A_ROUND))
        wanted = int(np.clip(points // _POINTS_FOR_A_NODE, self._new, _MOST_GROWTH * self._new))
        self._new = min(wanted, max(points, _FIRST_NODES), self._most_nodes - self._most_kept)

    def _starting_point(self, upper: UpperBound) -> Graph:
        """A poor controller is shaken up after a failure, and two failures bring a fresh start."""
        graph = self._best
        if graph is None or self.failures % 3 == 2:
            graph = rounded(self._on, upper, self._new, self.forbidden)
        is_fresh, loss = graph is not self._best, upper.estimate - graph.value * self._unit
        if loss > _SLIGHT_LOSS * abs(upper.estimate) and (is_fresh or self.failures):
            return self._annealed(graph, upper)
        return self._relinked(graph) if is_fresh else graph

    def _annealed(self, graph: Graph, upper: UpperBound) -> Graph:
        on, places = self._on, self._options.places
        # The steps between two events, or where each is one, those that cross the world.
        between = max(float(np.sqrt(len(places))), 1)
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

    def _grown(self, graph: Graph, upper: UpperBound) -> Graph:
        on = self._on
        graph = with_points(on, graph, upper, self._new, self.forbidden)
        # What the new nodes gain among themselves hardly shows in a long run's total.
        graph = self._relinked(graph, -np.inf)
        graph = on.graph(graph._replace(sources=0 * graph.sources, visits=graph.visits / 2))
        graph = self._shrunk(self._relinked(graph))
        for _ in range(_MOST_BACKUPS):
            if self._is_over_budget:
                break
            before = graph.value
            graph = self._shrunk(self._relinked(with_backups(on, graph, self._new)))
            if on.ending or graph.value - before <= self._least_gain:
                break
        return self._relinked(replanned(on, graph)).reachable_part()

    def _relinked(self, graph: Graph, least_gain: float | None = None) -> Graph:
        least_gain = 30 * self._price if least_gain is None else least_gain
        for _ in range(_MOST_RELINKS):
            before, graph = graph, relinked(self._on, graph)
            if graph is before or graph.total - before.total <= least_gain or self._is_over_budget:
                break
        return graph

    def _shrunk(self, graph: Graph) -> Graph:
        # Under a strong discount the values are smaller, and so is the price.
        price = _PRICE * abs(graph.value) / 100 if self._on.ending else self._price
        graph = shrunk(self._on, graph, price)
        for _ in range(_SHRINKINGS):
            if graph.size > self._most_kept:
                graph = shrunk(self._on, graph, price := 4 * price)
        return graph
