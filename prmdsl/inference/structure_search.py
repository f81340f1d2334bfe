"""Searches for the machine with the shortest description of itself and of the traces.

Each round makes two machines with too many states, afresh or by splitting the states of the best
machine so far. It fits them, by EM or by gradient ascent, and simplifies them. A round's two trials
run side by side, each with its own random numbers, so the number of cores cannot change the result.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from prmdsl.inference.alphabet import Alphabet
from prmdsl.inference.em import WELL_TESTED, Fit, Fitter, least_edge, without_unused_states
from prmdsl.inference.gradient_ascent import BLOCK, ascend
from prmdsl.inference.simplification import simplify
from prmdsl.inference.starting_points import (
    Prior,
    detours,
    random_logits,
    random_machine,
    single_splits,
    split_states,
    sure_transitions,
)
from prmdsl.inference.state_merging import merged_states
from prmdsl.support.arrays import Floats, Ints

MOST_STATES = 64
# The work, as `Fitter` counts it, after which a search starts no further round.
_WORK = 6e9
_GROWING_WORK, _SIMPLIFYING_WORK, _TRIAL_WORK = 8e7, 4e8, 6e8
_UPDATES = 150
_FRESH_SIZES = (6, 8, 10, 12, 16)
_PRIORS = (Prior(7, 5.5), Prior(), Prior(10, 8), Prior(), Prior(4))


def memoryless(alphabet: Alphabet, tokens: Ints) -> Floats:
    """The counts of the machine with one state."""
    frequency = np.bincount(tokens, minlength=len(alphabet) + alphabet.doublings).astype(float)
    runs = frequency[len(alphabet) :]
    frequency[alphabet.repeated] += runs @ 2.0 ** np.arange(1, len(runs) + 1)
    return frequency[: len(alphabet), None, None]


def _tokens_per_surprise(alphabet: Alphabet, tokens: Ints) -> float:
    """A surprise is a step whose output is not the commonest one of its label."""
    frequency = memoryless(alphabet, tokens)[:, 0, 0]
    surprises = frequency.sum() - np.maximum.reduceat(frequency, alphabet.first).sum()
    return float(len(tokens) / (surprises + 1))


def enough_tokens(alphabet: Alphabet, tokens: Ints) -> int:
    """About as many as show the structure of a machine."""
    return int(max(10_000, 1_000 * _tokens_per_surprise(alphabet, tokens)))


def _patience_for(fit: Fit, patience: int) -> int:
    """A machine that predicts every output needs fewer rivals, the better its edges are tested."""
    if not fit.is_exact:
        return patience
    least = least_edge(fit.counts)
    if fit.states == 1 or least > 50:
        return 0
    return patience // 3 if least > WELL_TESTED else patience


def _grown(fitter: Fitter, fit: Fit, most_states: int, work: float, thorough: bool = False) -> Fit:
    """Adds one state at a time, by the most likely single split or detour, while that pays."""
    limit = fitter.work + work
    additions, iterations = (detours, 15) if thorough else (single_splits, 3)
    while fit.states < most_states and fitter.work < limit:
        rivals = [fit]
        for counts in additions(fitter.alphabet, fit.counts):
            rivals.append(fitter.fit(fitter.tidied(counts), iterations))
            if fitter.work > limit:
                break
        likeliest = max(rivals, key=lambda rival: rival.log_likelihood)
        if likeliest.log_likelihood < fit.log_likelihood + 4:
            break
        rival = simplify(fitter, likeliest.counts, most_states, fitter.work + work)
        if rival.cost > fit.cost - 1:
            break
        fit = rival
    return fit


def _made_sure(fitter: Fitter, fit: Fit, work: float) -> Fit:
    """Makes random transitions sure, one at a time, while that shortens the description."""
    limit, before = fitter.work + work, None
    while fit is not before:
        before = fit
        for counts in sure_transitions(fitter.alphabet, fit.counts):
            if fitter.work > limit:
                break
            loose = fitter.fit(counts, 15)
            if loose.log_likelihood > fit.log_likelihood - 10:
                rival = simplify(fitter, loose.counts, fit.states, limit + work)
                if rival.cost < fit.cost - 0.5:
                    fit = rival
                    break
    return fit


@dataclass
class _Trial:
    """An attempt to beat the best machine. With a `prior` it ascends, and otherwise it runs EM."""

    fitter: Fitter
    best: Fit
    most_states: int
    rng: Generator
    afresh: bool
    prior: Prior | None
    work: float

    def run(self) -> Fit:
        fitter, best = self.fitter, self.best
        frequency = memoryless(fitter.alphabet, fitter.tokens)[:, 0, 0]
        first = int(self.rng.integers(len(fitter.tokens)))
        if self.prior is None:
            counts = self._by_em(frequency, first)
        else:
            counts = self._by_ascent(frequency, first, self.prior)
        fit = fitter.fit(without_unused_states(counts), 3)
        # Simplifying takes long, and seldom raises the likelihood.
        if fit.log_likelihood < best.log_likelihood - 0.2 * (best.cost + best.log_likelihood):
            return best
        return simplify(
            fitter, fit.counts, self.most_states, fitter.work + max(self.work / 1.5, 4e7)
        )

    def agrees(self, result: Fit) -> bool:
        """Whether this trial found the best machine without being shown it."""
        is_same = result.states == self.best.states > 1 and abs(result.cost - self.best.cost) < 1
        return self.afresh and is_same and result is not self.best

    def _by_em(self, frequency: Floats, first: int) -> Floats:
        fitter, alphabet, rng = self.fitter, self.fitter.alphabet, self.rng
        if self.afresh:
            states, leaving = int(rng.choice(_FRESH_SIZES)), rng.choice([0.1, 0.2, 0.5, 1, 1])
            counts = random_machine(alphabet, frequency, states, leaving, rng)
        else:
            counts = split_states(alphabet, self.best.counts, frequency, rng)
        batch = max(1000, 20 * len(alphabet), 30 * _tokens_per_surprise(alphabet, fitter.tokens))
        return fitter.fit_in_batches(fitter.tidied(counts), _UPDATES, int(min(batch, 1e4)), first)

    def _by_ascent(self, frequency: Floats, first: int, prior: Prior) -> Floats:
        states = BLOCK if self.best.states < 0.75 * BLOCK else 2 * BLOCK
        centre = prior.logits(self.fitter.alphabet, states)
        counts = None if self.afresh else self.best.counts
        logits = random_logits(self.fitter.alphabet, counts, frequency, centre, self.rng)
        # An ascent on few tokens soon learns them by heart.
        return ascend(
            self.fitter, logits, centre, min(self.work, 15_000 * len(self.fitter.tokens)), first
        )


@dataclass
class Search:
    """A search that can be taken up again when there are more tokens.

    Attributes:
        alphabet: The symbols.
        most_states: The most states that a machine may have.
        rng: The source of each trial's own generator.
        threads: The number of trials that may run at once.
        work: The operations so far, as `Fitter` counts them.
        ascents: The number of trials so far that used gradient ascent.
    """

    alphabet: Alphabet
    most_states: int
    rng: Generator
    threads: int
    work: float = 0.0
    ascents: int = 0

    def run(self, tokens: Ints, earlier: Floats | None = None, effort: float = 1) -> Fit:
        """The best machine that is found. The first rounds read only the beginning."""
        merged = self._merged(tokens)
        if merged and merged.is_exact and least_edge(merged.counts) > WELL_TESTED:
            return merged
        enough, lengths = enough_tokens(self.alphabet, tokens), [len(tokens)]
        while lengths[0] > 3 * enough:
            lengths.insert(0, max(lengths[0] // 5, int(1.5 * enough)))
        best = self.improve(tokens[: lengths[0]], earlier, effort * _WORK, 5, thorough=True)
        for length in lengths[1:]:
            best = self.improve(tokens[:length], best.counts, _WORK / 6, 1)
        return min(best, merged or best, key=lambda fit: fit.cost)

    def extend(self, tokens: Ints, earlier: Fit) -> Fit:
        """Takes a machine that won a search to more tokens."""
        best = self.improve(tokens, earlier.counts, _WORK / 6, 1, thorough=True)
        merged = None if best.is_exact else self._merged(tokens)
        return min(best, merged or best, key=lambda fit: fit.cost)

    def _merged(self, tokens: Ints) -> Fit | None:
        counts = merged_states(self.alphabet, tokens, MOST_STATES)
        if counts is None:
            return None
        return simplify(Fitter(self.alphabet, tokens), counts, self.most_states, _TRIAL_WORK)

    def improve(
        self,
        tokens: Ints,
        earlier: Floats | None,
        work: float,
        patience: int,
        thorough: bool = False,
    ) -> Fit:
        """Runs rounds until they have taken `work`, or `patience` in a row have failed.

        A fresh start that arrives at the best machine again counts as one more failure.
        A `thorough` search ends by trying detours.
        """
        fitter = Fitter(self.alphabet, tokens)
        best = fitter.fit(memoryless(self.alphabet, tokens), 1, sparsity=0)
        if self.most_states == 1:
            return best
        polishing = min(_SIMPLIFYING_WORK, max(work / 2, _GROWING_WORK))
        if earlier is not None:
            refitted = simplify(fitter, earlier, self.most_states, polishing)
            refitted = _made_sure(fitter, refitted, min(work / 4, _GROWING_WORK))
            refitted = _grown(fitter, refitted, self.most_states, _GROWING_WORK)
            best = min(best, refitted, key=lambda fit: fit.cost)
        failures, agreements, limit = 0, 0, self.work + work
        with ThreadPoolExecutor(min(2, self.threads)) as pool:
            while failures + agreements < _patience_for(best, patience) and self.work < limit:
                trials = self._trials(tokens, best, failures, work)
                rivals = list(pool.map(_Trial.run, trials))
                self.work += sum(trial.fitter.work for trial in trials)
                winner = min(best, *rivals, key=lambda fit: fit.cost)
                if winner.cost < best.cost - 3:
                    failures = agreements = 0
                    winner = _made_sure(fitter, winner, _GROWING_WORK)
                    winner = _grown(fitter, winner, self.most_states, _GROWING_WORK)
                else:
                    failures += 1
                    agreements += sum(map(_Trial.agrees, trials, rivals)) if self.ascents else 0
                best = winner
        if thorough:
            best = _grown(fitter, best, self.most_states, work / 20, thorough=True)
        allowed = fitter.work + polishing
        polished = simplify(fitter, best.counts, self.most_states, allowed, thorough=True)
        self.work += fitter.work
        return min(polished, best, key=lambda fit: fit.cost)

    def _trials(self, tokens: Ints, best: Fit, failures: int, work: float) -> list[_Trial]:
        """EM is quicker where surprises are common, and gradient ascent where they are rare."""
        if _tokens_per_surprise(self.alphabet, tokens) > 15:
            ascends = failures != 1
        else:
            ascends = failures == 2
        share = min(_TRIAL_WORK, work / 3)
        trials = []
        for index, rng in enumerate(self.rng.spawn(2)):
            prior = _PRIORS[self.ascents % len(_PRIORS)] if ascends else None
            afresh = best.states == 1 or (index == 0 and (ascends or failures > 0))
            self.ascents += ascends
            fitter = Fitter(self.alphabet, tokens)
            trials.append(_Trial(fitter, best, self.most_states, rng, afresh, prior, share))
        return trials
