"""Finds a deterministic machine that gives every output, by evidence-driven state merging.

The episodes form a prefix tree. Its root is the first state, and the busiest nodes that follow a
state are candidates. One that differs from every state becomes a state. Otherwise the clearest
merge is made, as judged by the surprise of the outputs that agree. See Lang, Pearlmutter and Price,
*Results of the Abbadingo One DFA Learning Competition*. One step is enough to tell two nodes apart,
so this finds rare states that EM overlooks.
"""

from typing import NamedTuple

import numpy as np

from prmdsl.inference.alphabet import START, Alphabet
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.jit import kernel

# The tree has at most this many pairs of a node and an input. Later steps are left out.
_MOST_CELLS = 2_000_000
_CANDIDATES = 40


class _Tree(NamedTuple):
    """Where `symbol[node, input]` is not 0, it is the output, and `child` is the next node."""

    symbol: Ints
    child: Ints
    visits: Ints


def _prefix_tree(alphabet: Alphabet, symbols: Ints) -> _Tree | None:
    """None if the same labels gave different outputs."""
    edges: dict[tuple[int, int], tuple[int, int]] = {}
    node, visited = 0, []
    for symbol, index in zip(symbols.tolist(), alphabet.input[symbols].tolist(), strict=True):
        if symbol == START:
            node = 0
        else:
            known, node = edges.setdefault((node, index), (symbol, len(edges) + 1))
            if known != symbol:
                return None
        visited.append(node)
    table = np.zeros((2, len(edges) + 1, len(alphabet.first)), int)
    table[:, *np.array(list(edges)).T] = np.array(list(edges.values())).T
    return _Tree(table[0], table[1], np.bincount(visited))


@kernel
def _fold(tree: _Tree, surprise: Floats, pairs: Ints, added: Ints, keep: bool) -> float:
    """Folds the second node of `pairs[0]` into the first, and undoes that unless `keep`.

    Gives the surprise of the outputs on which they agree, or -1 if they differ on any.
    """
    evidence, waiting, changes = 0.0, 1, 0
    while waiting and evidence >= 0:
        waiting -= 1
        kept, dropped = pairs[waiting, 0], pairs[waiting, 1]
        if keep:
            tree.visits[kept] += tree.visits[dropped]
        for index in range(tree.symbol.shape[1]):
            symbol, child = tree.symbol[dropped, index], tree.child[dropped, index]
            if symbol == 0:
                continue
            if tree.symbol[kept, index] == 0:
                tree.symbol[kept, index], tree.child[kept, index] = symbol, child
                added[changes, 0], added[changes, 1] = kept, index
                changes += 1
            elif tree.symbol[kept, index] == symbol:
                evidence += surprise[symbol]
                pairs[waiting, 0], pairs[waiting, 1] = tree.child[kept, index], child
                waiting += 1
            else:
                evidence = -1.0
                break
    for change in range(0 if keep else changes):
        tree.symbol[added[change, 0], added[change, 1]] = 0
    return evidence


def merged_states(alphabet: Alphabet, tokens: Ints, most_states: int) -> Floats | None:
    """The counts of such a machine, or None if none with at most `most_states` was found."""
    most_steps = _MOST_CELLS // len(alphabet.first)
    symbols = alphabet.symbols(tokens[:most_steps])[:most_steps]
    # The evidence comes from episodes that begin alike.
    if np.count_nonzero(symbols == START) < 2 or (tree := _prefix_tree(alphabet, symbols)) is None:
        return None
    frequency = np.bincount(symbols, minlength=len(alphabet)) + 0.5
    surprise = np.log(alphabet.by_input(frequency)[alphabet.input] / frequency)
    pairs, added = np.empty((2, len(tree.visits), 2), int)

    def merge(source: int, index: int, state: int, keep: bool = False) -> float:
        node = tree.child[source, index]
        tree.child[source, index], pairs[0] = state, (state, node)
        evidence = _fold(tree, surprise, pairs, added, keep)
        if not keep:
            tree.child[source, index] = node
        return evidence

    states = [0]
    while len(states) <= most_states:
        symbol, child = tree.symbol[states], tree.child[states]
        is_open = (symbol > 0) & ~np.isin(child, states)
        if not is_open.any():
            counts = np.zeros((len(alphabet), len(states), len(states)))
            edges = np.nonzero(symbol)
            counts[symbol[edges], edges[0]] = 100 * (child[edges][:, None] == states)
            counts[START, 0, 0] = 100
            return counts
        busiest = np.argsort(-tree.visits[child[is_open]], kind="stable")[:_CANDIDATES]
        merges = []
        for row, index in np.argwhere(is_open)[busiest].tolist():
            # A tie goes to a loop, which costs nothing to describe.
            source = states[row]
            ranked = sorted((merge(source, index, one), one == source, one) for one in states)
            if ranked[-1][0] < 0:
                states.append(int(child[row, index]))
                break
            margin = ranked[-1][0] - (ranked[-2][0] if len(ranked) > 1 else 0)
            merges.append((margin, source, index, ranked[-1][2]))
        else:
            merge(*max(merges)[1:], keep=True)
    return None
