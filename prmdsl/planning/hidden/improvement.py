"""Point-based policy iteration on a controller (Hansen, 1998; Ji, Parr, Li, Liao and Carin, 2007).

- Each link goes to the node that is best for the runs that take it.
- Each node takes the policy that is best for the mean belief of its runs.
- A node is dropped if others serve its runs nearly as well.

A change may close a loop, and then earn less than it promised. The visits of the new controller and
the values of the old tell exactly what each change lost (Kakade and Langford, 2002), so the bad
ones are taken back.
"""

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.process import hidden_machine
from prmdsl.numerics.beliefs.product_sweeps import Sweeps
from prmdsl.numerics.beliefs.world_choices import WorldChoices
from prmdsl.planning.hidden.policy_graph import Evaluator, Graph
from prmdsl.support.arrays import Array, Floats, Ints, any_in_row

# In the first few tries, a link that failed gets its next best target.
_MOST_TRIES, _OTHER_TARGETS, _EXACT_TRIES = 8, 2, 6
# A share of a value that is only noise.
_ROUNDING = 1e-12
# In the search for a policy: the least probability of a state that is possible at all.
_LEAST_BELIEF = 1e-5
# The sweeps between two looks, the most looks, and a change that is small beside a step's cost.
_SWEEPS, _LOOKS, _SETTLED = 8, 12, 0.01
SCORES_FOR_WORK = 300


def _scores(on: Evaluator, graph: Graph) -> Floats:
    """What each link would gain by leading to each node, if nothing else changed."""
    scores = graph.arrivals @ np.ascontiguousarray((graph.values - graph.values.max(axis=0)).T)
    scores -= scores[np.arange(len(scores)), graph.links][:, None]
    scores[:-1].reshape(graph.size, -1, graph.size)[:, on.passing] = 0
    on.spend((scores.size + graph.arrivals.nnz * graph.size / 10) / SCORES_FOR_WORK)
    return np.asarray(scores)


def _losing(
    graph: Graph, links: Ints, arrivals: sparse.csr_array, allowed: Floats | None = None
) -> Ints:
    """The changed links that lose under these `arrivals`, or lose more than is allowed to each."""
    changed = np.flatnonzero(links != graph.links)
    change = graph.values[links[changed]] - graph.values[graph.links[changed]]
    effects = arrivals[changed].multiply(change).sum(axis=1)
    return np.asarray(changed[effects < (0 if allowed is None else -allowed[changed])])


def _to_blame(on: Evaluator, graph: Graph, links: Ints, allowed: Floats | None = None) -> Ints:
    if (links == graph.links).all():
        return links[:0]
    return _losing(graph, links, on.probed(graph._replace(links=links))[1], allowed)


def relinked(on: Evaluator, graph: Graph) -> Graph:
    """It earns no less."""
    scores = _scores(on, graph)
    least = _ROUNDING * (graph.arrivals @ np.abs(graph.values).min(axis=0))
    links = np.where(scores.max(axis=1) > least, scores.argmax(axis=1), graph.links)
    for attempt in range(_MOST_TRIES):
        if not len(bad := _to_blame(on, graph, links)):
            break
        scores[bad, links[bad] if attempt < _OTHER_TARGETS else slice(None)] = 0
        has_other = scores[bad].max(axis=1) > least[bad]
        links[bad] = np.where(has_other, scores[bad].argmax(axis=1), graph.links[bad])
    for _ in range(_EXACT_TRIES):
        if (links == graph.links).all():
            break
        if _is_no_worse(tried := on.graph(graph._replace(links=links)), graph):
            return tried
        bad = _losing(graph, links, tried.arrivals)
        links[bad] = graph.links[bad]
        # Another trap may lie behind that one, so the changes that promise least go too.
        changed = np.flatnonzero(links != graph.links)
        best_first = changed[np.argsort(-scores[changed, links[changed]], kind="stable")]
        bad = best_first[1 + len(changed) // 3 :]
        links[bad] = graph.links[bad]
    return graph


def _is_no_worse(new: Graph, old: Graph) -> bool:
    """A change that only rare runs meet shows in no digit, but may spare them a trap."""
    return new.total >= old.total - 1e-7 * abs(old.total)


def shrunk(on: Evaluator, graph: Graph, price: float) -> Graph:
    """Without the nodes that add less than the price."""
    scores, links, kept = _scores(on, graph), graph.links.copy(), np.ones(graph.size + 1, bool)
    owner = np.arange(len(links)) // on.options.machine.signals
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
    on.spend(30 * graph.size)
    # A dropped node may be needed after all. It should not bring back the others.
    lost = np.flatnonzero(~kept[links] & (links != owner))
    links[lost] = np.where(kept[:-1], scores[lost], -np.inf).argmax(axis=1)
    # A link may lose a few times what was foreseen, but a rare one must not close a trap.
    foreseen = -scores[np.arange(len(links)), links].clip(max=0)
    share = graph.arrivals.sum(axis=1) / (graph.visits.sum() / graph.size or 1)
    allowed = 6 * foreseen + price * share.clip(max=1)
    for _ in range(_MOST_TRIES):
        if not len(bad := _to_blame(on, graph, links, allowed)):
            break
        links[bad] = graph.links[bad]
    smaller = graph._replace(links=links).reachable_part()
    if smaller.size < graph.size:
        smaller = on.graph(smaller)
        if smaller.value >= graph.value - 3 * price * (graph.size - smaller.size):
            return smaller
    return graph.reachable_part()


def replanned(on: Evaluator, graph: Graph) -> Graph:
    """It earns no less."""
    options, states = on.options, on.options.machine.states
    beliefs = graph.visits.reshape(graph.size, -1, states).sum(axis=1)
    beliefs /= beliefs.sum(axis=1, keepdims=True).clip(min=1e-300)
    # However unlikely a state is, a risk that costs nothing to avoid must not be taken.
    beliefs = np.where(beliefs > 0, beliefs.clip(min=_LEAST_BELIEF), 0)
    beliefs /= beliefs.sum(axis=1, keepdims=True).clip(min=1e-300)
    chain = on.chain(graph.nodes, graph.links, graph.sources)
    after = chain.after_events(graph.values)
    policies = best_policies(on, beliefs, after, graph.values)
    offered = np.flatnonzero((policies != graph.nodes.policy).any(axis=1) & any_in_row(beliefs > 0))
    if not len(offered):
        return graph
    both, own = graph.nodes.followed_by(options.nodes(policies[offered])), np.arange(graph.size)
    chosen = own.copy()
    chosen[offered] = graph.size + np.arange(len(offered))
    gains = chain.backed_up(on.discounted(both.only(chosen)), after) - graph.values
    gains += _ROUNDING * np.abs(graph.values)
    visits = graph.visits
    for attempt in range(_MOST_TRIES):
        is_bad = ((visits * gains).sum(axis=1) < 0) & (chosen != own)
        if attempt and not is_bad.any():
            break
        chosen[is_bad] = own[is_bad]
        visits = on.probed(graph._replace(nodes=both.only(chosen)))[0]
    tried = on.graph(graph._replace(nodes=both.only(chosen)))
    return tried if _is_no_worse(tried, graph) else graph


def best_policies(on: Evaluator, beliefs: Floats, after_events: Floats, values: Floats) -> Array:
    """For each belief, the best way to the next event, after which the values are known.

    `after_events` is by (belief, `arrival * Q + q`). `values` are those of some node for each.
    If the machine moves on the way, that is ignored, and the policies are only good guesses.
    """
    options, (count, states), arrivals = on.options, beliefs.shape, len(on.options.input)
    later = options.discount * after_events.reshape(count, arrivals, states)
    prizes = np.einsum("naq,nq->na", options.machine.rewards[:, options.input].T + later, beliefs)
    known = np.einsum("npq,nq->np", values.reshape(count, -1, states), beliefs)
    world, machine = options.world, options.machine
    # Each arrival becomes an input of its own, on which the run ends. The quiet ones come after.
    is_quiet = options.passing[world.input] & any_in_row(world.available)[world.transitions.indices]
    world = world._replace(input=np.where(is_quiet, arrivals + world.input, options.arrival))
    inputs = arrivals + machine.inputs
    usual = np.pad(machine.usual_rewards, (arrivals, 0))
    discount = options.discount / (1 + on.ending)
    choices = WorldChoices.of(world, np.arange(inputs) >= arrivals, usual, discount)
    rows = np.add.outer(np.arange(count) * inputs, np.arange(arrivals)).ravel()
    outcomes = rows, 0 * rows, np.full(len(rows), count), np.ones(len(rows))
    is_last, paid = np.arange(count + 1) == count, np.pad(prizes, ((0, 1), (0, machine.inputs)))
    sweeps = Sweeps(choices, hidden_machine(outcomes, paid, is_last, is_last * 1.0, 1))
    # Sweeps raise a value much sooner than they lower it.
    best, observations = prizes.max(axis=1), len(world.start)
    cost = np.abs(np.median(choices.rewards) - (1 - discount) * best)
    lowest = known.min(axis=1).clip(best - 2 * observations * cost, best)
    lowest -= 5 * np.sqrt(observations) * cost
    values = np.outer(np.append(lowest, 0), any_in_row(world.available))
    for _ in range(_LOOKS):
        before = values.copy()
        sweeps.sweep(values, _SWEEPS)
        if (np.abs(values - before)[:-1].max(axis=1) <= _SETTLED * cost).all():
            break
    policy = sweeps.empty_policy(count + 1)
    sweeps.back_up(values, before, policy)
    on.spend(sweeps.work)
    return policy[:-1]
