"""Turns traces into one sequence of symbols, which is all that the search reads.

A symbol is a label together with an output: the reward, and whether the episode ended. Noisy
rewards are put in a few bins for each label. Symbol 0 stands for the start of an episode.

Most steps of a walk through a world repeat one symbol, the empty label with no reward. So the
sequence holds tokens: a token is a symbol, or 2, 4, ... 64 repeats of the commonest symbol.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from prmdsl.inference.reward_bins import Ranges, reward_ranges
from prmdsl.inference.traces import Traces
from prmdsl.support.arrays import Floats, Ints, Mask
from prmdsl.support.errors import InputError

START = 0
MOST_SYMBOLS = 2_000
_DOUBLINGS = 6

_Array = TypeVar("_Array", bound=NDArray[Any])


@dataclass(frozen=True)
class Alphabet:
    """The symbols, sorted by input. Input 0 is the start, and input `k + 1` is label `k`.

    Attributes:
        input: The input of each symbol.
        low: Its reward, or the lower end of its bin.
        high: Its reward, or the upper end of its bin.
        ends: Whether it ends the episode.
        first: The first symbol of each input.
        usual: For each label, the symbol that pays the commonest reward and does not end.
        repeated: The symbol whose repeats have tokens of their own.
        doublings: The number of those tokens. They are numbered after the symbols.
        gaps: The cuts between clusters of noisy rewards that lie far apart.
    """

    input: Ints
    low: Floats
    high: Floats
    ends: Mask
    first: Ints
    usual: Ints
    repeated: int
    doublings: int
    gaps: Floats

    def __len__(self) -> int:
        return len(self.input)

    @property
    def noisy(self) -> Mask:
        return self.low < self.high

    def by_input(self, values: _Array) -> _Array:
        """Sums the first axis over the symbols of each input."""
        return cast(_Array, np.add.reduceat(values, self.first))

    def with_powers(self, matrices: _Array) -> _Array:
        """From a matrix for each symbol, one for each token."""
        powers = [matrices[self.repeated]]
        for _ in range(self.doublings):
            powers.append(powers[-1] @ powers[-1])
        return cast(_Array, np.concatenate([matrices, np.array(powers)[1:]]))

    def symbols(self, tokens: Ints) -> Ints:
        """The symbols that the tokens stand for."""
        doublings = np.maximum(tokens - len(self) + 1, 0)
        return np.repeat(np.where(doublings, self.repeated, tokens), 2**doublings)

    def root(self, token: int) -> int:
        """The token that stands for half as many repeats."""
        return token - 1 if token > len(self) else self.repeated

    def by_roots(self, gradient: _Array, matrices: _Array) -> _Array:
        """The chain rule, in place, from derivatives by the tokens' matrices to the symbols'."""
        for token in reversed(range(len(self), len(matrices))):
            transposed = matrices[root := self.root(token)].T
            gradient[root] += gradient[token] @ transposed + transposed @ gradient[token]
        return cast(_Array, gradient[: len(self)])


class Encoded(NamedTuple):
    """The tokens, each with its reward and its number of steps, and the symbols that they hold."""

    alphabet: Alphabet
    tokens: Ints
    rewards: Floats
    steps: Ints
    symbols: Ints


def _symbols(traces: Traces, groups: list[Ints], ranges: Ranges) -> tuple[Floats, Ints, Ints]:
    """A row (input, ends, low, high) for each symbol, each step's symbol, and the usual symbols."""
    values, counts = np.unique(traces.reward, return_counts=True)
    commonest = values[counts.argmax()] if counts.max() > len(traces.reward) / 4 else 0.0
    table, usual = [np.zeros((1, 4))], []
    symbol, known = np.zeros(len(traces.label), np.int64), 1
    for label, steps in enumerate(groups):
        low, high = ranges.low[steps], ranges.high[steps]
        # The usual output gets a symbol even if it was never seen.
        columns = np.array([traces.terminated[steps], low, high])
        columns = np.column_stack([columns, [0, commonest, commonest]])
        key = np.zeros(columns.shape[1], np.int64)
        for column in columns:
            distinct, rank = np.unique(column, return_inverse=True)
            key = key * len(distinct) + rank
        _, examples, index = np.unique(key, return_index=True, return_inverse=True)
        table.append(np.column_stack([np.full(len(examples), label + 1), columns.T[examples]]))
        symbol[steps] = known + index[:-1]
        usual.append(known + index[-1])
        known += len(examples)
    if known > MOST_SYMBOLS:
        raise InputError(
            f"the traces have {known:,} different pairs of a label and a reward, and the limit is "
            f"{MOST_SYMBOLS:,}; leave out the propositions that do not matter"
        )
    return np.concatenate(table), symbol, np.array(usual)


def encode(traces: Traces, shared_bins: bool = False) -> Encoded:
    """With `shared_bins`, likelihoods stay comparable when labels are joined."""
    groups = [np.flatnonzero(traces.label == label) for label in range(len(traces.labels))]
    ranges = reward_ranges(traces.reward, [np.concatenate(groups)] if shared_bins else groups)
    table, symbol, usual = _symbols(traces, groups, ranges)
    starts = np.flatnonzero(traces.starts)
    symbol, rewards = np.insert(symbol, starts, START), np.insert(traces.reward, starts, 0)
    inputs, ends, low, high = table.T
    frequency = np.bincount(symbol, minlength=len(table))
    repeated = int(usual[frequency[usual].argmax()])
    doublings = _DOUBLINGS if frequency[repeated] > len(symbol) / 2 else 0
    first = np.unique(inputs, return_index=True)[1]
    alphabet = Alphabet(
        inputs.astype(int), low, high, ends > 0, first, usual, repeated, doublings, ranges.gaps
    )

    # A run is cut into blocks whose lengths are powers of 2, the longest first.
    position = np.arange(len(symbol))
    is_other = symbol != repeated
    done = position - np.maximum.accumulate(np.where(is_other, position, 0))
    following = np.minimum.accumulate(np.where(is_other, position, len(symbol))[::-1])[::-1]
    length = np.gcd(done, 2**doublings)
    length[is_other] = 1
    keep = is_other | (length == 2**doublings) | (following - position <= length)
    tokens = np.where(length > 1, len(table) - 1 + np.log2(length).astype(int), symbol)
    return Encoded(
        alphabet, tokens[keep], rewards[keep], (length * (symbol != START))[keep], symbol
    )


def without_noise(traces: Traces, encoded: Encoded) -> Traces:
    """Each noisy reward is replaced by a number that stands for its cluster."""
    noisy = encoded.alphabet.noisy[encoded.symbols[encoded.symbols != START]]
    cluster = encoded.alphabet.gaps.searchsorted(traces.reward, "right")
    return replace(traces, reward=np.where(noisy, cluster + 0.25, traces.reward))
