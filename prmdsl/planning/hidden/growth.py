"""New nodes for a controller, from the busiest points of a grid or from its own busiest links.

Nodes for points follow exact beliefs for as long as those are among them, and then hand over to the
best old node. No belief is rounded, so they cannot count on news that will not come.
"""

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.interpolation import nearest
from prmdsl.planning.hidden.improvement import SCORES_FOR_WORK, best_policies
from prmdsl.planning.hidden.nodes import Nodes, side_by_side
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph
from prmdsl.planning.hidden.upper_bound import UpperBound
from prmdsl.support.arrays import Floats, Ints, Mask, find, owners


def _busiest_points(on: Evaluator, upper: UpperBound, most: int) -> tuple[Ints, Floats]:
    """With the shares of their runs, by (point, `place * Q + q`)."""
    grid, visits = upper.grid, upper.visits[:, on.options.places]
    shares = visits.sum(axis=1)
    points = np.argsort(-shares, kind="stable")[:most]
    points = np.union1d(points[shares[points] > 0], [grid.start])
    table = np.pad(visits[points].toarray(), ((0, 0), (0, 1)))
    table[points == grid.start, -1] = table.max(initial=0) or 1
    runs = table[:, :, None] * grid.points[points].toarray()[:, None] / table.sum()
    return points, runs.reshape(len(points), -1)


def rounded(on: Evaluator, upper: UpperBound, most: int, forbidden: Mask) -> Graph:
    """A first controller, which rounds each posterior to the nearest of its points."""
    grid, points = upper.grid, _busiest_points(on, upper, most)[0]
    after, signals = grid.posteriors, on.options.machine.signals
    node, links = find(points, after.prior), np.arange(len(points)).repeat(signals)
    rows = np.flatnonzero(node >= 0)
    targets = nearest(after.beliefs[rows], grid.points[points])
    links[node[rows] * signals + after.signal[rows]] = targets
    nodes = on.options.nodes(upper.solver.policy_at(points, forbidden))
    start, zeros = points.searchsorted(grid.start), np.zeros(nodes.rewards.shape)
    unknown = 0.0, zeros, zeros, sparse.csr_array((0, 0))
    return on.graph(Graph(nodes, np.append(links, start), zeros, *unknown))


def with_points(
    on: Evaluator, graph: Graph, upper: UpperBound, most: int, forbidden: Mask
) -> Graph:
    """No link leads to the new nodes yet, so runs start in them as the grid's do."""
    if forbidden.any():
        graph = _with_safe_node(on, graph, forbidden)
    points, runs = _busiest_points(on, upper, most)
    nodes = on.options.nodes(upper.solver.policy_at(points, forbidden))
    met = side_by_side(nodes.steps, nodes.size).T @ runs.reshape(len(nodes.durations), -1)
    links = _best_links(on, graph, met.reshape(nodes.size, -1))
    if on.options.is_quiet:
        node, signal, target = upper.grid.steps_among(points)
        links[node, signal] = graph.size + target
    return _with_nodes(on, graph, nodes, links, runs)


def with_backups(on: Evaluator, graph: Graph, most: int) -> Graph:
    """With a node for each busy link: the best for its mean belief, given the old ones."""
    options, flows = on.options, graph.arrivals.sum(axis=1)
    flows[:-1].reshape(graph.size, -1)[:, on.passing] = 0
    busy, outcomes = np.argsort(-flows, kind="stable")[:most], options.outcomes
    if not len(busy := busy[flows[busy] > 0]):
        return graph
    shape = len(busy), -1, options.machine.states
    beliefs = graph.arrivals[busy].toarray().reshape(shape).sum(axis=1) / flows[busy, None]
    links = _best_links(on, graph, np.tile(beliefs, len(options.input)))
    later = graph.values[links[:, outcomes.signal], outcomes.target]
    entries = outcomes.probability, np.arange(len(outcomes.target)), outcomes.starts
    after = later @ sparse.csr_array(entries, (len(outcomes.ending), len(outcomes.target))).T
    policies = best_policies(on, beliefs, np.asarray(after), graph.values[graph.links[busy]])
    return _with_nodes(on, graph, options.nodes(policies), links)


def _with_safe_node(on: Evaluator, graph: Graph, forbidden: Mask) -> Graph:
    """New nodes need one to hand over to. It keeps away from all that may be fatal."""
    world, machine = on.options.world, on.options.machine
    risks = machine.risks_of_entering(forbidden).max(axis=0)[world.input]
    by_row = np.bincount(owners(world.transitions.indptr), risks, world.available.size)
    table = np.where(world.available, by_row.reshape(world.available.shape), np.inf)
    nodes = on.options.nodes(table.argmin(axis=1)[None].astype(graph.nodes.policy.dtype))
    return _with_nodes(on, graph, nodes, np.full(machine.signals, graph.size))


def _best_links(on: Evaluator, graph: Graph, runs: Floats) -> Ints:
    """The best old node by (new node, signal), for runs by (new node, `arrival * Q + q`)."""
    outcomes, signals = on.options.outcomes, on.options.machine.signals
    table = np.ascontiguousarray((graph.values - graph.values.max(axis=0)).T)
    flows = runs[:, owners(outcomes.starts)] * outcomes.probability
    link = np.add.outer(np.arange(len(runs)) * signals, outcomes.signal)
    # After a signal that it thought impossible, any state may have been the cause.
    is_met = np.bincount(link.ravel(), flows.ravel())[link] > 0
    flows = np.where(is_met, flows, outcomes.probability)
    entries = flows.ravel(), (link.ravel(), np.tile(outcomes.target, len(runs)))
    scores = sparse.csr_array(entries, (len(runs) * signals, len(table))) @ table
    on.spend(flows.size * graph.size / 10 / SCORES_FOR_WORK)
    return np.asarray(scores.argmax(axis=1)).reshape(len(runs), signals)


def _with_nodes(
    on: Evaluator, graph: Graph, nodes: Nodes, links: Ints, sources: Floats | None = None
) -> Graph:
    sources = np.zeros(nodes.rewards.shape) if sources is None else sources
    more_runs = 1 + sources.sum() / (1 + graph.sources.sum())
    both = graph._replace(
        nodes=graph.nodes.followed_by(nodes),
        links=np.concatenate([graph.links[:-1], links.ravel(), graph.links[-1:]]),
        sources=np.vstack([graph.sources, sources]),
        values=np.vstack([graph.values, np.tile(graph.values.max(axis=0), (nodes.size, 1))]),
        visits=np.vstack([graph.visits * more_runs, sources]),
    )
    return on.graph(both)
