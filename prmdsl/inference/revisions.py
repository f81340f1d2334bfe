"""Changes to a machine that the search seldom finds in the traces of an agent that acts on it.

Such traces repeat a few paths, on which many machines agree, so EM hardly moves between those.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from prmdsl.inference.alphabet import START, Alphabet
from prmdsl.inference.em import Fit, Fitter
from prmdsl.inference.simplification import simplify
from prmdsl.support.arrays import Floats

# A change is worth simplifying if a few steps of EM raise the log-likelihood by this much.
_ITERATIONS, _GAIN = 10, 2
_WORK, _LENIENCE = 1e8, 0.25


def _failing(alphabet: Alphabet, counts: Floats) -> Iterator[Floats]:
    """For each label that changes the state, the machine in which it may have no effect."""
    transitions = alphabet.by_input(counts)[1:]
    moves = (transitions * (1 - np.eye(counts.shape[1]))).sum(2)
    for label in np.flatnonzero(moves.any(axis=1)):
        changed = counts.copy()
        changed[alphabet.usual[label]] += np.diag(0.4 * moves[label])
        yield changed


def _remembering(
    alphabet: Alphabet, counts: Floats, labels: Sequence[int], is_empty: Sequence[bool]
) -> Floats:
    """The product with an automaton that knows how many of these labels have just been read."""
    wanted, size = [*labels], len(labels) + 1
    moves = np.zeros((len(alphabet.first), size, size))
    moves[START, 0, 0] = 1
    for matched, label in np.ndindex(size, len(is_empty)):
        read = [*wanted[:matched], label]
        longest = max(k for k in range(size) if k == 0 or read[-k:] == wanted[:k])
        lingers = longest <= matched and read[-2:] == [label, label]
        moves[label + 1, matched, matched if is_empty[label] or lingers else longest] = 1
    moves = moves[alphabet.input]
    moves[alphabet.ends] = np.eye(size)
    states = counts.shape[1] * size
    return np.asarray(np.einsum("sij,skl->sikjl", counts, moves).reshape(-1, states, states))


def with_failure(fitter: Fitter, fit: Fit, most_states: int) -> Fit:
    """The machine in which one more label may fail, if that has the shorter description."""
    rivals = (fitter.fit(counts, _ITERATIONS) for counts in _failing(fitter.alphabet, fit.counts))
    likeliest = max([fit, *rivals], key=lambda rival: rival.log_likelihood)
    if likeliest.log_likelihood < fit.log_likelihood + _GAIN:
        return fit
    rival = simplify(fitter, likeliest.counts, most_states, fitter.work + _WORK)
    return min(fit, rival, key=lambda fit: fit.cost)


class _LenientFitter(Fitter):
    def description_length(self, counts: Floats) -> float:
        return _LENIENCE * super().description_length(counts)


def with_memory(
    fitter: Fitter, fit: Fit, mispredicted: Sequence[int], is_empty: Sequence[bool]
) -> Fit:
    """The machine that remembers a sequence at whose end it predicts badly, if that helps.

    Its states cost less than usual. An agent that finds them useful will soon have the steps that
    pay for them in full, and otherwise the next search merges them again.
    """
    lenient = _LenientFitter(fitter.alphabet, fitter.tokens)
    counts = _remembering(fitter.alphabet, fit.counts, mispredicted[:-1], is_empty)
    rival = simplify(lenient, counts, counts.shape[1], _WORK)
    best = min(lenient.fit(fit.counts, 1), rival, key=lambda fit: fit.cost)
    fitter.work += lenient.work
    return rival if best is rival else fit
