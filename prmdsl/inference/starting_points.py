"""Machines with too many states, from which a fit starts.

`frequency` is the number of steps with each symbol.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from prmdsl.inference.alphabet import START, Alphabet
from prmdsl.support.arrays import Floats


def random_machine(
    alphabet: Alphabet, frequency: Floats, states: int, leaving: float, rng: Generator
) -> Floats:
    """Counts for states that leave with about this probability, and pay much like each other."""
    steps = alphabet.by_input(frequency)
    # Under a label that fills most steps, a state must stay longer if it is to remember anything.
    leaves = leaving * np.minimum(1, (steps.sum() - steps + 1) / (steps + 1))
    leaves = np.where(
        steps > 0.95 * steps.sum(), np.maximum(leaves, leaving * rng.random() ** 4), leaves
    )
    is_commonest = frequency == np.maximum.reduceat(frequency, alphabet.first)[alphabet.input]
    leaves = np.where(is_commonest | alphabet.noisy, leaves[alphabet.input], max(leaving, 0.8))
    leaves[START] = 1
    targets = rng.gamma(0.5, size=(len(steps), states, states))[alphabet.input] + 0.02
    targets *= rng.gamma(4, size=targets.shape)
    targets /= targets.sum(2, keepdims=True)
    transitions = leaves[:, None, None] * targets + (1 - leaves[:, None, None]) * np.eye(states)
    outputs = frequency[:, None] * rng.gamma(3, 1 / 3, size=(len(alphabet), states))
    return np.asarray(transitions * outputs[:, :, None] / states)


def _entropies(alphabet: Alphabet, counts: Floats) -> Floats:
    """The states that predict worst are the likeliest to stand for several."""
    totals = alphabet.by_input(counts.sum(2))[alphabet.input, :, None]
    return np.asarray((counts * np.log((totals + 1e-9) / (counts + 1e-9))).sum((0, 2)))


def single_splits(alphabet: Alphabet, counts: Floats) -> Iterator[Floats]:
    """For each state that predicts badly, and each label into it, a copy that the label enters."""
    states, entropy = counts.shape[1], _entropies(alphabet, counts)
    entering = alphabet.by_input(counts).sum(1)
    for state in np.argsort(-entropy, kind="stable")[: np.count_nonzero(entropy > 3)]:
        origin = np.append(np.arange(states), state)
        # The label that fills most steps comes last, since it is seldom an event.
        for index in np.roll(np.argsort(-entering[:, state], kind="stable"), -1):
            if index == START or entering[index, state] < 3:
                continue
            share = np.full((len(alphabet), states + 1), 0.02)
            share[:, -1] = 0.9
            share[alphabet.input == index] = 0.98
            grown = counts[:, origin][:, :, origin]
            grown[:, :, -1] *= share
            grown[:, :, state] *= 1 - share
            grown[START, -1] = 0
            yield grown


def detours(alphabet: Alphabet, counts: Floats) -> Iterator[Floats]:
    """For each random edge, a new state that takes over some of its steps, and may do anything."""
    states, frequency = counts.shape[1], counts[1:].sum((1, 2))
    totals = alphabet.by_input(counts.sum(2))[alphabet.input, :, None]
    is_random = (counts > 3) & (counts < 0.95 * totals) & ~alphabet.ends[:, None, None]
    is_random[START] = False
    for symbol, source, target in np.argwhere(is_random)[np.argsort(counts[is_random])]:
        grown, moved = np.pad(counts, ((0, 0), (0, 1), (0, 1))), counts[symbol, source, target] / 3
        grown[symbol, source, [target, states]] += -moved, moved
        grown[1:, states] = grown[1:, target] / (grown[1:, target].sum() + 1)
        grown[1:, states] += frequency[:, None] / frequency.sum() / (states + 1)
        grown[1:, states] *= moved / 2
        yield grown


def sure_transitions(alphabet: Alphabet, counts: Floats) -> Iterator[Floats]:
    """For each random transition that shows no sign, the machine in which it is sure.

    Its target then stays on that label, and withholds its rewards instead. "Sometimes move, then
    always pay" and "always move, then sometimes pay" fit much alike, and EM cannot cross between.
    """
    totals = counts.sum(2, keepdims=True)
    is_random = (counts > 0) & (counts < 0.95 * totals) & ~np.eye(counts.shape[1], dtype=bool)
    is_random[START] = False
    for symbol, source, target in np.argwhere(is_random)[np.argsort(-counts[is_random])]:
        changed, odds = counts.copy(), totals[symbol, source, 0] / counts[symbol, source, target]
        changed[symbol, [source, target]] = 0
        changed[symbol, [source, target], target] = totals[symbol, [source, target], 0]
        rewarded = changed[:, target].copy()
        rewarded[alphabet.usual] = 0
        changed[alphabet.usual, target] += (odds - 1) * alphabet.by_input(rewarded)[1:]
        yield changed


def split_states(alphabet: Alphabet, counts: Floats, frequency: Floats, rng: Generator) -> Floats:
    """Copies states, shares the edges into them unevenly, and adds a little of every edge."""
    states = counts.shape[1]
    entropy = _entropies(alphabet, counts)
    weights = (entropy + 1e-9) / (entropy + 1e-9).sum() + 0.5 / states
    extra = int(rng.integers(3, 5 + min(states, 8)))
    shares = np.cumsum(weights / weights.sum()) * extra
    copied = np.minimum(shares.searchsorted(np.arange(extra) + rng.random()), states - 1)
    origin = np.concatenate([np.arange(states), copied])
    same = (origin[:, None] == origin).astype(float)
    share = rng.gamma(0.7, size=(len(alphabet.first), len(origin), len(origin))) + 0.01
    share += np.eye(len(origin)) * rng.choice([0, 5])
    steps = alphabet.by_input(frequency)
    share += np.eye(len(origin)) * (3 * steps / (steps.sum() - steps + 1))[:, None, None]
    share /= share @ same
    grown = counts[:, origin][:, :, origin] * share[alphabet.input] / same.sum(1)[:, None]
    noise = random_machine(alphabet, frequency, len(origin), rng.choice([0.3, 1]), rng)
    # Every state gets the same share of noise, however seldom it is visited.
    visits = grown[1:].sum((0, 2)) + 1
    return np.asarray(grown + rng.choice([0.03, 0.2]) * noise * (visits / visits.mean())[:, None])


class Prior(NamedTuple):
    """By how much the logits favour what a list of goals does.

    Attributes:
        staying: In the same state.
        advancing: To the next state, round a ring.
    """

    staying: float = 0
    advancing: float = 0

    def logits(self, alphabet: Alphabet, states: int) -> Floats:
        staying, advancing = np.eye(states), np.roll(np.eye(states), 1, 1)
        return np.tile(self.staying * staying + self.advancing * advancing, (len(alphabet), 1, 1))


def random_logits(
    alphabet: Alphabet, counts: Floats | None, frequency: Floats, prior: Floats, rng: Generator
) -> Floats:
    """Random logits about the prior. The first states are like those of `counts`, if given."""
    weights = np.exp(prior + rng.normal(size=prior.shape))
    weights *= (frequency[:, None, None] + 0.01) / weights.sum(2, keepdims=True)
    if counts is not None:
        # Each old state becomes a stretch of new ones, along which the prior's ring leads.
        origin = np.arange(prior.shape[1]) * counts.shape[1] // prior.shape[1]
        same = origin[:, None] == origin
        share = weights / (weights @ same)
        visits = alphabet.by_input(counts.sum(2))[alphabet.input][:, origin, None]
        weights /= alphabet.by_input(weights.sum(2))[alphabet.input, :, None]
        weights = counts[:, origin][:, :, origin] * share + (0.1 * visits + 1) * weights
    return np.log(weights)
