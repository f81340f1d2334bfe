"""Point-based policy iteration on a controller (Hansen, 1998; Ji, Parr, Li, Liao and Carin, 2007).

- New nodes follow exact beliefs for as long as those are among some points, and then hand over to
  the best old node. No belief is rounded, so they cannot count on news that will not come.
- Each link goes to the node that is best for the runs that take it.
- A node is dropped if others serve its runs nearly as well.

A changed link may close a loop, and then earn less than it promised. The visits of the new
controller and the values of the old tell exactly what each change lost (Kakade and Langford, 2002),
so the bad ones are taken back.
"""

import functools

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.process import arrivals
from prmdsl.planning.hidden.plans import Plan, best_plan
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph
from prmdsl.support.arrays import Floats, Ints, Mask

# A link that failed is given its next best target, at first. Later tries change ever fewer links.
_MOST_TRIES, _OTHER_TARGETS, _BOLD_TRIES = 10, 3, 6
# They keep to new nodes, which close fewer loops, if one promises this share of the best gain.
_WORTHWHILE = 0.01
# New nodes look this far ahead from a link, along the same signal again. From a few links they look
# further, for as long as that moves the belief by so much.
_REPEATS, _MOST_REPEATS, _LONG_CHAINS, _SLOW = 3, 50, 8, 3e-3
# As shares: of a value, of a belief, and of the worst loss.
_ROUNDING, _DUST, _BLAMELESS = 1e-12, 1e-4, 1e-6
# A point inherits this share of what the one before it adds.
_INHERITED = 0.95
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
    for repeat in range(_MOST_REPEATS):
        after = grid.filter.posteriors(found[-1])
        rows = np.flatnonzero(after.signal == signal[after.prior])
        if repeat >= _REPEATS:
            moved = abs(after.beliefs[rows] - found[-1][after.prior[rows]]).sum(axis=1)
            rows = rows[moved > _SLOW][:_LONG_CHAINS]
        if not len(rows):
            break
        found.append(after.beliefs[rows])
        signal = after.signal[rows]
    grid.add(sparse.vstack(found, format="csr"))
    sources = np.zeros((len(grid), len(on.world.start)))
    np.add.at(sources, grid.find(means), taken.sum(axis=1))
    return grid, sources


def _worth_nodes(on: Evaluator, graph: Graph, grid: BeliefGrid, plan: Plan, most: int) -> Ints:
    """The points at which the plan adds most, and those that follow them.

    A later point may add nothing over an old node, but that node may lead back to the same link.
    """
    met = np.argsort(-plan.visits.sum(axis=1), kind="stable")[: 8 * most]
    table = graph.values.reshape(graph.nodes, on.machine.states, -1)
    points, added = grid.points[met].toarray(), np.zeros(len(grid))
    old = functools.reduce(np.maximum, (points @ each for each in table))
    gains = (plan.values[met] - old - _ROUNDING * np.abs(old)).clip(min=0)
    added[met] = (plan.visits[met] * gains).sum(axis=1)
    flows, after = plan.flows.copy(), grid.posteriors
    flows[:, on.passing] = 0
    flows /= flows.sum(axis=1, keepdims=True).clip(min=1e-300)
    exact = np.flatnonzero((grid.point_of_posterior >= 0) & (flows[after.prior, after.signal] > 0))
    prior, point = after.prior[exact], grid.point_of_posterior[exact]
    shares = _INHERITED * flows[prior, after.signal[exact]]
    for _ in range(min(most, _MOST_REPEATS)):
        np.maximum.at(added, point, shares * added[prior])
    best = np.argsort(-added, kind="stable")[:most]
    return best[added[best] > 0]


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
    plan = best_plan(on.world, leaving, machine.quiet_inputs, on.discount, sources, prizes)
    on.work += plan.transitions // 2 + _WORK_OF_GROWING
    if not len(new := _worth_nodes(on, graph, grid, plan, most)):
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
    return on.graph(np.vstack([graph.actions, plan.policy[new]]), links)


def _scores(on: Evaluator, graph: Graph) -> Floats:
    """What each link would gain by leading to each node, if nothing else changed."""
    scores = graph.arrivals @ (graph.values - graph.values.max(axis=0)).T
    scores -= scores[np.arange(len(scores)), graph.links][:, None]
    scores[:-1].reshape(graph.nodes, -1, graph.nodes)[:, on.passing] = 0
    return np.asarray(scores)


def _loops(graph: Graph) -> Mask:
    """By (link, node): whether that node leads back to the link along its signal alone."""
    following, (nodes, signals) = graph.memory.following, graph.memory.following.shape
    loops, signal = np.zeros((len(graph.links), nodes), bool), np.arange(signals)
    first = np.arange(nodes)[:, None]
    node = first.repeat(signals, axis=1)
    while not loops[node * signals + signal, first].all():
        loops[node * signals + signal, first] = True
        node = following[node, signal]
    return loops


def _tried(on: Evaluator, graph: Graph, links: Ints, allowed: float) -> tuple[Graph, Ints]:
    """The graph with these links. If it loses more than is allowed, also the links to blame."""
    tried, arrivals_from = on.probed(graph.actions, links)
    changed = np.flatnonzero(links != graph.links)
    change = graph.values[links[changed]] - graph.values[graph.links[changed]]

    def effects(flows: sparse.csr_array) -> Floats:
        return np.asarray(flows[changed].multiply(change).sum(axis=1))

    real = effects(tried.arrivals)
    if real.sum() >= -allowed - _ROUNDING * abs(graph.value):
        return tried, changed[:0]
    # One trap hides those behind it, but not from runs that start all along the old way.
    real += effects(arrivals_from(graph.visits / graph.visits.sum()))
    real += allowed / len(changed)
    return tried, changed[real <= max(real.min(), _BLAMELESS * real.min())]


def relinked(on: Evaluator, graph: Graph) -> Graph:
    """It earns no less. Each failure makes the next try more cautious."""
    scores, is_new = _scores(on, graph), graph.visits.sum(axis=1) == 0
    least = _ROUNDING * (graph.arrivals @ np.abs(graph.values).min(axis=0))
    for attempt in range(_MOST_TRIES):
        gains = scores.max(axis=1)
        changed = np.flatnonzero(gains > least)
        if not len(changed):
            break
        if attempt >= _BOLD_TRIES:
            count = 1 + (len(changed) >> 2 * (attempt - _BOLD_TRIES + 1))
            changed = changed[np.argsort(-gains[changed], kind="stable")[:count]]
        links = graph.links.copy()
        links[changed] = scores[changed].argmax(axis=1)
        tried, bad = _tried(on, graph, links, 0)
        if not len(bad):
            return tried
        scores[bad, links[bad] if attempt < _OTHER_TARGETS else slice(None)] = 0
        if not attempt:
            scores[_loops(graph)] = 0
        if (
            attempt == _OTHER_TARGETS
            and scores[:, is_new].max(initial=0) > _WORTHWHILE * scores.max()
        ):
            scores[:, ~is_new] = 0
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
    for attempt in range(_MOST_TRIES):
        if (links == graph.links).all():
            break
        tried, bad = _tried(on, graph, links, 2 * price * (~kept).sum())
        if not len(bad):
            return tried.reachable_part()
        if not attempt:
            is_busy = graph.arrivals.sum(axis=1) > 0
            bad = np.append(
                bad, np.flatnonzero(is_busy & _loops(graph)[np.arange(len(links)), links])
            )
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
