"""Fits the probabilities of a machine by expectation-maximisation, and scores the result.

The machine is an input-output hidden Markov model. It is held as counts: `counts[s, i, j]` is the
expected number of steps on which state `i` gave symbol `s` and moved to `j`. The counts of the
start are in row 0, and a symbol that ends the episode keeps the state.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from prmdsl.inference import forward_backward
from prmdsl.inference.alphabet import START, Alphabet
from prmdsl.inference.clock import Clock
from prmdsl.inference.forward_backward import Edges
from prmdsl.support.arrays import Floats, Ints

# The backward pass looks no further ahead than the end of a window, which bounds its memory.
_WINDOW = 20_000
_ONES = np.ones(_WINDOW)
_MISS = math.log(1e-11)
# An edge that is expected on fewer steps is dropped.
_NEGLIGIBLE = 0.01
_EXACT, WELL_TESTED = -1e-3, 2.5
# A machine that predicts every output, with no edge that is there for a step or two, pays this
# share of its description. Or a timer would lose to a few states that guess at random.
_EXACT_SHARE = 0.6


class Fit(NamedTuple):
    """A machine, and the length in nats of a description of it and of the outputs."""

    counts: Floats
    log_likelihood: float
    cost: float
    misses: int
    clock: Clock | None = None

    @property
    def states(self) -> int:
        return len(self.counts[START])

    @property
    def is_exact(self) -> bool:
        """Whether the machine predicts every output."""
        return self.log_likelihood > _EXACT


class Expectation(NamedTuple):
    counts: Floats
    log_likelihood: float
    misses: int
    belief: Floats


@functools.lru_cache(maxsize=16)
def _edge_order(tokens: int, states: int) -> Ints:
    """Lists each matrix by its diagonals, so that no sum in a kernel waits for the one before."""
    shift, source = np.divmod(np.arange(states**2), states)
    within = source * states + (source + shift) % states
    return np.asarray(np.arange(tokens)[:, None] * states**2 + within).ravel()


def _edges(matrices: Floats) -> tuple[Edges, Ints]:
    """The edges, and the place of each in the flattened matrices."""
    tokens, states, _ = matrices.shape
    order = _edge_order(tokens, states)
    places = order[matrices.ravel()[order] > 0]
    row, target = np.divmod(places, states)
    token, source = np.divmod(row, states)
    first = token.searchsorted(np.arange(tokens + 1))
    probability = matrices.ravel()[places]
    return Edges(first, source.astype(np.uint8), target.astype(np.uint8), probability), places


def with_states(counts: Floats, states: list[int]) -> Floats:
    """The counts of these states alone, in this order."""
    kept = counts[:, states][:, :, states]
    kept[START] = 0
    kept[START, 0] = counts[START].sum(0)[states]
    return np.ascontiguousarray(kept)


def without_unused_states(counts: Floats) -> Floats:
    return with_states(counts, np.flatnonzero(counts.sum((0, 1))).tolist())


def least_edge(counts: Floats) -> float:
    return float(counts[1:].min(where=counts[1:] > 0, initial=np.inf))


def _naming_cost(uses: Floats | Ints, first: Ints, choices: int | Ints) -> float:
    """The nats to name choices that have these numbers of uses, in groups that begin at `first`.

    States often do the same on a label. So a group may use the code of the Chinese restaurant
    process, in which a choice gets cheaper with each use.
    """
    sums = np.array([uses, uses > 0, gammaln(np.maximum(uses, 1))])
    total, distinct, repeats = np.add.reduceat(sums, first, axis=1)
    adaptive = distinct * np.log(choices) + gammaln(total + 1) - repeats
    return float(np.minimum(total * np.log(choices), adaptive).sum())


class Fitter:
    """Fits machines to one sequence of tokens.

    Attributes:
        clock: The clock of these machines, if they have one. Beliefs are then over its `origin`.
        work: A count of operations so far. The search limits this rather than its time, so that
            the result is the same on every computer.
    """

    def __init__(self, alphabet: Alphabet, tokens: Ints, clock: Clock | None = None) -> None:
        self.alphabet, self.tokens, self.clock, self.work = alphabet, tokens, clock, 0.0

    def maximise(self, counts: Floats) -> Floats:
        """The M-step: a matrix for each symbol. A state stays put on a label that it never read."""
        alphabet = self.alphabet
        totals = alphabet.by_input(counts.sum(2))
        matrices: Floats = counts / np.maximum(totals, 1e-300)[alphabet.input, :, None]
        label, state = np.nonzero(totals[1:] == 0)
        matrices[alphabet.usual[label], state, state] = 1
        matrices[START] = counts[START].sum(0) / counts[START].sum()
        return matrices

    def matrices(self, counts: Floats) -> Floats:
        """A matrix for each token."""
        matrices = self.maximise(counts)
        return self.alphabet.with_powers(self.clock.unrolled(matrices) if self.clock else matrices)

    def _forward(
        self, edges: Edges, tokens: Ints, belief: Floats
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Gives each window with its `alpha` and `scale`."""
        for first in range(0, len(tokens), _WINDOW):
            window = slice(first, first + _WINDOW)
            part = tokens[window]
            alpha, scale = np.empty((len(part) + 1, len(belief))), np.empty(len(part))
            alpha[0] = belief
            forward_backward.forward(edges, part, alpha, scale)
            self.work += np.diff(edges.first)[part].sum() + len(part) * (len(belief) + 12)
            belief = alpha[-1]
            yield window, alpha, scale

    def probabilities(self, counts: Floats) -> Floats:
        """The probability of each token, given those before it."""
        matrices = self.matrices(counts)
        windows = self._forward(_edges(matrices)[0], self.tokens, np.eye(matrices.shape[1])[0])
        self.work += 20_000 + 6 * matrices.size
        return np.concatenate([scale for _, _, scale in windows])

    def expect(
        self,
        counts: Floats,
        part: slice = slice(None),
        belief: Floats | None = None,
        weights: Floats | None = None,
    ) -> Expectation:
        """The E-step on a part of the tokens. A miss adds the edges that would explain it."""
        alphabet, tokens, matrices = self.alphabet, self.tokens[part], self.matrices(counts)
        edges, places = _edges(matrices)
        by_edge, missed = np.zeros(len(places)), np.zeros(matrices.shape)
        log_likelihood, misses = 0.0, 0
        belief = np.eye(matrices.shape[1])[0] if belief is None else belief
        for window, alpha, scale in self._forward(edges, tokens, belief):
            beta, weight = np.empty(alpha.shape), _ONES if weights is None else weights[window]
            forward_backward.backward(
                edges, tokens[window], weight, alpha, scale, beta, by_edge, missed
            )
            possible = scale[scale > 0]
            log_likelihood += float(np.log(possible).sum())
            misses += len(scale) - len(possible)
            belief = alpha[-1]
        gradient = np.zeros(matrices.shape)
        gradient.ravel()[places] = by_edge
        if misses:
            for token in reversed(range(len(alphabet), len(matrices))):
                missed[alphabet.root(token)] += missed[token] + np.diag(missed[token].sum(0))
        gradient, missed = alphabet.by_roots(gradient, matrices), missed[: len(alphabet)]
        if clock := self.clock:
            expected = clock.folded(gradient) * self.maximise(counts) + clock.summed(missed, (1, 2))
        else:
            expected = gradient * matrices[: len(alphabet)] + missed
        self.work += 40_000 + 12 * matrices.size
        return Expectation(self.tidied(expected), log_likelihood + misses * _MISS, misses, belief)

    def tidied(self, counts: Floats) -> Floats:
        """Moves, in place, the counts of the start and of the ends to where they belong."""
        counts[START, 0] = counts[START].sum(0)
        counts[START, 1:] = 0
        if (ends := self.alphabet.ends).any():
            counts[ends] = counts[ends].sum(2, keepdims=True) * np.eye(counts.shape[1])
        return counts

    def fit(
        self, counts: Floats, iterations: int, target: float = math.inf, sparsity: float = 0.5
    ) -> Fit:
        """Runs EM until it settles, or until its cost is below `target` or plainly will not be.

        `sparsity` shrinks small counts, as a sparse prior would, so that needless edges die out.
        """
        before = math.inf
        for left in reversed(range(iterations)):
            expected = self.expect(counts * counts / (counts + sparsity + 1e-300))
            counts = np.where(expected.counts > _NEGLIGIBLE, expected.counts, 0)
            cost = self.description_length(counts) - expected.log_likelihood
            if expected.log_likelihood > _EXACT and least_edge(counts) > WELL_TESTED:
                cost *= _EXACT_SHARE
            progress, before = before - cost, cost
            if math.isfinite(target):
                if cost < target or cost - progress * min(left, 4) > target:
                    break
            elif abs(progress) < 0.02 and not expected.misses:
                break
        return Fit(counts, expected.log_likelihood, cost, expected.misses, self.clock)

    def converged(self, counts: Floats) -> Floats:
        """The counts at a maximum of the likelihood, where no step is a miss."""
        for _ in range(5):
            fit = self.fit(counts, 20, sparsity=0)
            counts = fit.counts
            if not fit.misses:
                break
        return counts if self.clock else without_unused_states(counts)

    def fit_in_batches(self, counts: Floats, updates: int, batch: int, first: int) -> Floats:
        """Stepwise EM, which updates after each batch of tokens and so needs far fewer passes.

        See Liang and Klein, *Online EM for Unsupervised Models*.
        """
        states, length = counts.shape[1], len(self.tokens)
        batches = max(1, length // batch)
        belief = np.full(states, 1 / states)
        counts = counts * (length / batches / counts.sum())
        # A rare symbol, such as the start, must outlast the batches that lack it.
        frequency = np.bincount(self.tokens, minlength=len(counts))[: len(counts)] / batches
        rarity = np.clip(frequency / 10, 0.1 / batches, 1)[:, None, None]
        for update in range(updates):
            index = (first + update) % batches
            part = slice(index * length // batches, (index + 1) * length // batches)
            expected = self.expect(counts, part, belief)
            rate = 1.0 if batches == 1 else rarity * (0.6 if update < 0.8 * updates else 0.2)
            counts, belief = counts + rate * (expected.counts - counts), expected.belief
            counts[counts < 1e-5 * counts.max((1, 2), keepdims=True) / states] = 0
        return np.asarray(counts * batches)

    @functools.cached_property
    def is_followed(self) -> Floats:
        """1 for a token after which its episode goes on, so that its target may show, else 0."""
        is_last = np.append(self.tokens[1:] == START, True) & (self.tokens < len(self.alphabet))
        return np.asarray(1.0 - is_last)

    def state_cost(self) -> float:
        return math.log(len(self.tokens)) / 2 + len(self.alphabet.usual) * math.log(2)

    def description_length(self, counts: Floats) -> float:
        """The nats that it takes to write the machine down.

        A transition names its target, an output other than the usual one names itself, and a free
        probability costs half the logarithm of its number of steps. A silent loop is free.
        A choice of targets costs one nat more, so that a tie goes to the state that can be seen.
        """
        alphabet, states = self.alphabet, counts.shape[1]
        present = (counts > 0).astype(float)
        noisy = alphabet.noisy[:, None, None]
        # The bins of a noisy reward stand for a density with few parameters.
        outcomes = alphabet.by_input(present * ~noisy)
        outcomes += np.minimum(alphabet.by_input(present * noisy), 2)
        entering = np.count_nonzero(outcomes[1:] * (1 - np.eye(states)), axis=1)
        unusual = present.sum((1, 2)) * ~alphabet.noisy
        unusual[alphabet.usual] = 0
        noise = np.minimum(alphabet.by_input(present * noisy), 2)[1:].sum((1, 2))
        outputs = np.diff(alphabet.first, append=len(alphabet))[1:]
        free = np.maximum(outcomes.sum(2) - 1, 0)
        forks = np.maximum(np.count_nonzero(outcomes, axis=2) - 1, 0).sum()
        steps = alphabet.by_input(counts.sum(2))
        return float(
            states * self.state_cost()
            + _naming_cost(entering.ravel(), np.arange(len(entering)) * states, 2 * states)
            + _naming_cost(unusual[1:], alphabet.first[1:] - 1, outputs)
            + (self.clock.description_length() if self.clock else 0)
            + forks
            + noise @ np.log(outputs)
            + (free * (1 + np.log1p(steps) / 2)).sum()
        )

    def _posteriors(self, counts: Floats) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        matrices = self.matrices(counts)
        edges, places = _edges(matrices)
        unused = np.zeros(len(places)), np.zeros(matrices.shape)
        for window, alpha, scale in self._forward(edges, self.tokens, np.eye(len(matrices[0]))[0]):
            tokens, beta = self.tokens[window], np.empty(alpha.shape)
            forward_backward.backward(edges, tokens, _ONES, alpha, scale, beta, *unused)
            self.work += 3 * alpha.size
            yield tokens, alpha, scale, beta

    def state_probabilities(self, counts: Floats) -> Iterator[tuple[slice, Floats]]:
        """For each window, the probability of each state before each token, given the outputs."""
        for number, (_, alpha, _, beta) in enumerate(self._posteriors(counts)):
            window, both = slice(number * _WINDOW, (number + 1) * _WINDOW), (alpha * beta)[:-1]
            yield window, self.clock.summed(both, (1,)) if self.clock else both

    def merging_losses(self, counts: Floats) -> Floats:
        """An estimate of the log-likelihood that is lost by merging each pair of states."""
        states, visits = counts.shape[1], counts.sum((0, 1)) + 1e-9
        products, losses = np.ones(states**2), np.zeros(states**2)
        for _, alpha, _, beta in self._posteriors(counts):
            forward_backward.merging_losses(alpha, beta, visits, products, losses)
        one_way = (losses - np.log(products)).reshape(states, states)
        return np.asarray(one_way + one_way.T)

    def removal_losses(self, counts: Floats) -> Floats:
        """An estimate of the log-likelihood that is lost by removing each edge."""
        matrices = self.matrices(counts)
        edges, places = _edges(matrices)
        products, losses = np.ones(len(places)), np.zeros(len(places))
        for tokens, alpha, scale, beta in self._posteriors(counts):
            forward_backward.removal_losses(edges, tokens, alpha, scale, beta, products, losses)
        result: Floats = np.zeros(matrices.shape)
        result.ravel()[places] = losses - np.log(products)
        # The other edges of its state gain its probability, which wins back about its count.
        result = np.maximum(result[: len(counts)] - counts, 0)
        if self.alphabet.doublings:  # The kernel does not see inside a run.
            result[self.alphabet.repeated] += 0.05 * counts[self.alphabet.repeated]
        return result
