"""Point-based policy iteration on a controller (Hansen, 1998; Ji, Parr, Li, Liao and Carin, 2007).

- New nodes follow exact beliefs for as long as those are among some points, and then hand over to
  the best old node. No belief is rounded, so they cannot count on news that will not come.
- Each link goes to the node that is best for the runs that take it.
- A node is dropped if others serve its runs nearly as well.

A changed link may close a loop, and then earn less than it promised. The visits of the new
controller and the values of the old tell exactly what each change lost (Kakade and Langford, 2002),
so the bad ones are taken back.
"""

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.process import arrivals
from prmdsl.planning.hidden.plans import best_plan
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph
from prmdsl.support.arrays import Floats, Ints

# A link that failed is given its next best target, up to this many times.
_MOST_TRIES, _OTHER_TARGETS = 10, 3
# New nodes look this far ahead from a link, along the same signal again.
_REPEATS = 3
# As shares: of a value, of a belief, and of the worst loss.
_ROUNDING, _DUST, _BLAMELESS = 1e-12, 1e-4, 1e-6
_WORK_OF_GROWING = 15_000


def _best_nodes(on: Evaluator, graph: Graph, beliefs: sparse.csr_array, input: Ints) -> Ints:
    """For each belief, judged by the observations that its input may come with."""
    table, best = graph.values.reshape(-1, len(on.world.start)), np.zeros(len(input), np.int64)
    by_input = arrivals(on.world, on.machine.inputs) @ table.T
    for each in np.unique(input).tolist():
        rows = np.flatnonzero(input == each)
        best[rows] = (beliefs[rows] @ by_input[each].reshape(graph.nodes, -1).T).argmax(axis=1)
    return best


def _with_busy_links(
    on: Evaluator, graph: Graph, points: sparse.csr_array, most: int
) -> tuple[BeliefGrid, Floats]:
    """A grid with the links' mean beliefs too, and how often a link brings each (point, o)."""
    machine, flows = on.machine, graph.arrivals.sum(axis=1)
    flows[:-1].reshape(graph.nodes, -1)[:, on.passing] = 0
    busy = np.argsort(-flows, kind="stable")[:most]
    busy = busy[flows[busy] > 0]
    taken = graph.arrivals[busy].toarray().reshape(len(busy), machine.states, len(on.world.start))
    table = taken.sum(axis=2)
    table[table < _DUST * table.max(axis=1, keepdims=True)] = 0
    means = sparse.csr_array(table / table.sum(axis=1, keepdims=True))
    grid, found, signal = BeliefGrid(machine), [points, means], busy % machine.signals
    for _ in range(_REPEATS):
        after = grid.filter.posteriors(found[-1])
        rows = np.flatnonzero(after.signal == signal[after.prior])
        found.append(after.beliefs[rows])
        signal = after.signal[rows]
    grid.add(sparse.vstack(found, format="csr"))
    sources = np.zeros((len(grid), len(on.world.start)))
    np.add.at(sources, grid.find(means), taken.sum(axis=1))
    return grid, sources


def grown(on: Evaluator, graph: Graph, points: sparse.csr_array, most: int) -> Graph:
    """With nodes for the beliefs at which they add most. No link leads to them yet."""
    machine, (grid, sources) = on.machine, _with_busy_links(on, graph, points, 2 * most)
    if not sources.any():
        return graph
    after, input = grid.posteriors, grid.filter.input_of_signal
    successor = _best_nodes(on, graph, after.beliefs, input[after.signal])
    # Posterior `i`, if it is not a point, ends the run in state `len(grid) + i` with a prize.
    point, prizes = grid.point_of_posterior, np.zeros((len(successor), len(on.world.start)))
    for each in np.unique(successor).tolist():
        rows = np.flatnonzero(successor == each)
        prizes[rows] = after.beliefs[rows] @ graph.values[each].reshape(machine.states, -1)
    leaving = grid.machine(np.where(point >= 0, point, len(grid) + np.arange(len(point))))
    policy, values, visits, _, size = best_plan(on.world, leaving, on.discount, sources, prizes)
    on.work += size // 2 + _WORK_OF_GROWING
    met = np.argsort(-visits.sum(axis=1), kind="stable")[: 4 * most]
    table = graph.values.reshape(graph.nodes, machine.states, -1).swapaxes(0, 1)
    old = grid.points[met] @ table.reshape(machine.states, -1)
    old = old.reshape(len(met), graph.nodes, -1).max(axis=1)
    added = (visits[met] * (values[met] - old - _ROUNDING * np.abs(old)).clip(min=0)).sum(axis=1)
    order = np.argsort(-added, kind="stable")[:most]
    if not len(new := met[order[added[order] > 0]]):
        return graph
    node = np.full(len(grid) + 1, -1)
    node[new] = graph.nodes + np.arange(len(new))
    following = node[:-1].repeat(machine.signals).reshape(len(grid), -1)
    # After a signal that it thought impossible, it starts again from a uniform prior.
    afresh = grid.filter.posteriors(sparse.csr_array(np.ones((1, machine.states))))
    following[:, afresh.signal] = _best_nodes(on, graph, afresh.beliefs, input[afresh.signal])
    exact = node[point]
    following[after.prior, after.signal] = np.where(exact >= 0, exact, successor)
    links = np.concatenate([graph.links[:-1], following[new].ravel(), graph.links[-1:]])
    return on.graph(np.vstack([graph.actions, policy[new]]), links)


def _scores(on: Evaluator, graph: Graph) -> Floats:
    """What each link would gain by leading to each node, if nothing else changed."""
    scores = graph.arrivals @ (graph.values - graph.values.max(axis=0)).T
    scores -= scores[np.arange(len(scores)), graph.links][:, None]
    scores[:-1].reshape(graph.nodes, -1, graph.nodes)[:, on.passing] = 0
    return np.asarray(scores)


def _tried(on: Evaluator, graph: Graph, links: Ints) -> tuple[Graph, Ints]:
    """The graph with these links. If it earns too little, also the links to blame."""
    (tried, arrivals_from), changed = (
        on.probed(graph.actions, links),
        np.flatnonzero(links != graph.links),
    )
    change = graph.values[links[changed]] - graph.values[graph.links[changed]]

    def effects(flows: sparse.csr_array) -> Floats:
        return np.asarray(flows[changed].multiply(change).sum(axis=1))

    allowed = 2 * effects(graph.arrivals).clip(max=0)
    missed = effects(tried.arrivals) - allowed
    if missed.sum() >= -_ROUNDING * abs(graph.value):
        return tried, changed[:0]
    # One trap hides those behind it, but not from runs that start all along the old way.
    missed += effects(arrivals_from(graph.visits / graph.visits.sum())) - allowed
    return tried, changed[missed <= max(missed.min(), _BLAMELESS * missed.min())]


def relinked(on: Evaluator, graph: Graph) -> Graph:
    """It earns no less."""
    scores = _scores(on, graph)
    least = _ROUNDING * (graph.arrivals @ np.abs(graph.values).min(axis=0))
    for attempt in range(_MOST_TRIES):
        links = np.where(scores.max(axis=1) > least, scores.argmax(axis=1), graph.links)
        if (links == graph.links).all():
            break
        tried, bad = _tried(on, graph, links)
        if not len(bad):
            return tried
        scores[bad, links[bad] if attempt < _OTHER_TARGETS else slice(None)] = 0
    return graph


def shrunk(on: Evaluator, graph: Graph, price: float) -> Graph:
    """Without the nodes that add less than the price."""
    scores, links, kept = _scores(on, graph), graph.links.copy(), np.ones(graph.nodes + 1, bool)
    owner = np.arange(len(links)) // on.machine.signals
    # A link that no run takes would rather stay.
    scores[np.arange(len(links) - 1), owner[:-1]] += np.finfo(float).tiny
    for node in np.argsort(graph.visits.sum(axis=1), kind="stable")[:-1].tolist():
        kept[node] = False
        entering = np.flatnonzero((links == node) & kept[owner])
        others = np.where(kept[:-1], scores[entering], -np.inf)
        if (scores[entering, node] - others.max(axis=1)).sum() <= price:
            links[entering] = others.argmax(axis=1)
        else:
            kept[node] = True
    # A dropped node may be needed after all. It should not bring back the others.
    lost = np.flatnonzero(~kept[links] & (links != owner))
    links[lost] = np.where(kept[:-1], scores[lost], -np.inf).argmax(axis=1)
    for _ in range(_MOST_TRIES):
        if (links == graph.links).all():
            break
        tried, bad = _tried(on, graph, links)
        if not len(bad):
            return tried.reachable_part()
        links[bad] = graph.links[bad]
    return graph.reachable_part()


def settled(on: Evaluator, graph: Graph, share: float, scale: float, most_nodes: int) -> Graph:
    """A node must add this share of the value or of the scale, or more if they are too many."""
    for _ in range(_MOST_TRIES):
        before, graph = graph.value, relinked(on, graph)
        price = share * min(abs(graph.value), scale)
        if graph.value - before <= 10 * price:
            break
    for _ in range(_MOST_TRIES):
        graph, price = shrunk(on, graph, price), 4 * price
        if graph.nodes <= most_nodes:
            break
    return graph
