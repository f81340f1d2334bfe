"""Merges states and removes edges for as long as the description length falls.

The changes are ranked by an estimate of the likelihood that each loses. They are tried in batches,
which grow after a success and shrink after a failure, and each batch is judged after some EM.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from prmdsl.inference.alphabet import START
from prmdsl.inference.em import Fit, Fitter, without_unused_states
from prmdsl.support.arrays import Floats

# A change alters the counts in place, and says whether it still applied.
_Change: TypeAlias = Callable[[Floats], bool]

# About the description length of an edge.
_EDGE_COST = 7.0


def _merge(kept: int, dropped: int) -> _Change:
    def change(counts: Floats) -> bool:
        if not (counts[:, :, kept].any() and counts[:, :, dropped].any()):
            return False
        counts[:, :, kept] += counts[:, :, dropped]
        counts[:, :, dropped] = 0
        counts[1:, kept] += counts[1:, dropped]
        counts[1:, dropped] = 0
        return True

    return change


def _absorption(fitter: Fitter, first: int, second: int) -> _Change:
    """A merge in which the busier state's rule wins on each label, so nothing becomes random."""

    def change(counts: Floats) -> bool:
        steps = fitter.alphabet.by_input(counts.sum(2))[fitter.alphabet.input]
        steps[START] = 0
        if not (counts[:, :, first].any() and counts[:, :, second].any()):
            return False
        kept, dropped = sorted([first, second], key=lambda state: -steps[:, state].sum())
        counts[steps[:, kept] > 0.5, dropped] = 0
        return _merge(kept, dropped)(counts)

    return change


def _removal(symbols: slice, edge: slice | int, source: int, target: int) -> _Change:
    """Removes one or all outputs of a transition, unless the state has nothing else to do."""

    def change(counts: Floats) -> bool:
        removed = counts[edge, source, target].sum()
        if not 0 < removed < 0.999 * counts[symbols, source].sum():
            return False
        counts[edge, source, target] = 0
        return True

    return change


def _loop(symbols: slice, source: int, target: int) -> _Change:
    """Makes a state stay, where it moved to `target`."""

    def change(counts: Floats) -> bool:
        moved = counts[symbols, source, target].copy()
        counts[symbols, source, target] = 0
        counts[symbols, source, source] += moved
        return bool(moved.any())

    return change


def _similar_states(fitter: Fitter, fit: Fit, reach: float) -> list[list[int]]:
    losses = fitter.merging_losses(fit.counts)
    saving = fitter.state_cost() + len(fitter.alphabet.usual) * _EDGE_COST
    pairs = np.argwhere(np.triu(losses < reach * saving, 1))
    return list(pairs[losses[tuple(pairs.T)].argsort(kind="stable")][: 3 * fit.states].tolist())


def _merges(fitter: Fitter, fit: Fit, reach: float) -> list[_Change]:
    return [_merge(*pair) for pair in _similar_states(fitter, fit, reach)]


def _absorptions(fitter: Fitter, fit: Fit, reach: float) -> list[_Change]:
    if fit.log_likelihood < -10:
        return []
    return [_absorption(fitter, *pair) for pair in _similar_states(fitter, fit, reach)]


def _symbols_of_inputs(fitter: Fitter) -> list[slice]:
    ends = [*fitter.alphabet.first.tolist(), len(fitter.alphabet)]
    return list(map(slice, ends, ends[1:]))


def _removals(fitter: Fitter, fit: Fit, reach: float) -> list[_Change]:
    alphabet, counts, symbols_of = fitter.alphabet, fit.counts, _symbols_of_inputs(fitter)
    losses = fitter.removal_losses(counts)
    ranked: list[tuple[float, _Change]] = []
    # The likeliest move of each state on each input is kept.
    transitions = alphabet.by_input(counts)
    is_minor = np.arange(fit.states) != transitions.argmax(2)[:, :, None]
    is_shared = alphabet.by_input((counts > 0).astype(float)) > 1
    single = (counts > 0) & (is_minor | is_shared)[alphabet.input]
    single[alphabet.noisy] = False
    single[START] &= is_minor[0]
    for symbol, source, target in np.argwhere(single & (losses < reach * _EDGE_COST)).tolist():
        change = _removal(symbols_of[alphabet.input[symbol]], symbol, source, target)
        ranked.append((losses[symbol, source, target], change))
    has_noise = alphabet.by_input(counts * alphabet.noisy[:, None, None]) > 0
    losses = alphabet.by_input(losses)
    whole = has_noise & is_minor & (losses < 2 * reach * _EDGE_COST)
    for index, source, target in np.argwhere(whole).tolist():
        change = _removal(symbols_of[index], symbols_of[index], source, target)
        ranked.append((losses[index, source, target] / 2, change))
    return [change for _, change in sorted(ranked, key=lambda pair: pair[0])]


def _loops(fitter: Fitter, fit: Fit, reach: float) -> list[_Change]:
    """The target is arbitrary if a transition is seldom made, or only as an episode is cut."""
    transitions = fitter.alphabet.by_input(fit.counts) * (1 - np.eye(fit.states))
    transitions[START] = 0
    followed = fitter.alphabet.by_input(
        fitter.expect(fit.counts, weights=fitter.is_followed).counts
    )
    rare = np.argwhere((transitions > 0) & (followed < reach))
    ranked = rare[followed[tuple(rare.T)].argsort(kind="stable")].tolist()
    symbols_of = _symbols_of_inputs(fitter)
    return [_loop(symbols_of[index], source, target) for index, source, target in ranked]


def _try_in_batches(fitter: Fitter, fit: Fit, changes: Sequence[_Change], patience: int) -> Fit:
    """Gives up once `patience` changes in a row have failed on their own."""
    done, size, failures = 0, max(1, len(changes) // 2), 0
    while done < len(changes) and failures < patience:
        counts = fit.counts.copy()
        applied = sum(change(counts) for change in changes[done : done + size])
        if not applied:
            done += size
            continue
        trial = fitter.fit(fitter.tidied(counts), 12, fit.cost)
        if trial.cost < fit.cost - 1e-6:
            fit, done, size, failures = trial, done + size, 2 * size, 0
        elif applied == 1:
            done, size, failures = done + size, 1, failures + 1
        else:
            size = max(1, min(size, len(changes) - done) // 3)
    return fit


def within_limit(fitter: Fitter, fit: Fit, most_states: int) -> Fit:
    while fit.states > most_states:
        trials = []
        for change in _merges(fitter, fit, np.inf)[:3]:
            change(counts := fit.counts.copy())
            trials.append(fitter.fit(without_unused_states(counts), 8))
        fit = min(trials, key=lambda trial: trial.cost)
    return fit


def simplify(
    fitter: Fitter, counts: Floats, most_states: int, most_work: float, thorough: bool = False
) -> Fit:
    """A machine with at most `most_states` states, and as short a description as was found."""
    fit = fitter.fit(without_unused_states(counts), 4)
    # The changes that lose least come first, or a state would be merged for its needless edges.
    reaches = (0.3, 1, 4, 15) if thorough else (0.3, 1, 4)
    for reach in reaches:
        before = np.inf
        while fit.cost < before - 3 and fitter.work < most_work:
            before = fit.cost
            for changes_of in (_absorptions, _merges, _removals, _loops):
                changes = changes_of(fitter, fit, reach)
                changed = _try_in_batches(fitter, fit, changes, 10 if thorough else 2)
                if changed is not fit:
                    fit = fitter.fit(without_unused_states(changed.counts), 3)
    fit = within_limit(fitter, fitter.fit(without_unused_states(fit.counts), 1), most_states)
    return fitter.fit(fit.counts, 30 if thorough else 8)
