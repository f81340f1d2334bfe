"""Turns random time-outs into sure ones, where that shortens the description.

The search for a machine imitates a sure time-out by a few states that are left at random. So its
result is merged into ever fewer states, and each of those machines is tried with a clock. The
clock's lengths and effects are found by hill climbing, which takes turns with EM.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from prmdsl.inference.alphabet import START, Alphabet
from prmdsl.inference.cells import Label
from prmdsl.inference.clock import ADVANCE, HOLD, RESTART, Clock, Timeout
from prmdsl.inference.em import Fit, Fitter
from prmdsl.inference.simplification import simplify, within_limit
from prmdsl.inference.structure_search import enough_tokens
from prmdsl.support.arrays import Floats, Ints

_WORK = 1.5e9
_SHORTEST = 3
_NOISE = 0.03
# A clock under which the traces are less likely by this many nats is ruled out.
_IMPLAUSIBLE = 3


def _changed(clock: Clock, state: int, steps: int, effect: Ints) -> Clock:
    """States that hand the clock on to each other time out after as many steps."""
    group = connected_components((effect != RESTART).any(0), directed=False)[1]
    timeouts = {
        other: timeout._replace(steps=steps) if group[other] == group[state] else timeout
        for other, timeout in clock.timeouts.items()
    }
    return Clock(clock.alphabet, timeouts, effect)


def _other_lengths(clock: Clock, state: int, reach: int) -> Iterator[Clock]:
    steps = clock.timeouts[state].steps
    for other in range(max(_SHORTEST, steps - reach), steps + reach + 1):
        yield _changed(clock, state, other, clock.effect)


def _neighbours(clock: Clock, index: int, source: int, target: int) -> Iterator[Clock]:
    """A wrong effect of a transition is often made up for by a wrong length, so both change."""
    for value in (RESTART, ADVANCE, HOLD):
        effect = clock.effect.copy()
        effect[index, source, target] = value
        yield from _other_lengths(replace(clock, effect=effect), source, 2)


def _other_targets(clock: Clock, state: int) -> Iterator[Clock]:
    for target in range(len(clock.lengths)):
        timeout = clock.timeouts[state]._replace(target=target)
        yield replace(clock, timeouts=clock.timeouts | {state: timeout})


def _timed_transitions(clock: Clock, counts: Floats) -> list[list[int]]:
    """Those between states that time out, the busiest first."""
    is_timed = clock.lengths > 1
    steps = clock.alphabet.by_input(counts * ~clock.alphabet.ends[:, None, None])
    steps *= is_timed[:, None] & is_timed
    steps[START] = 0
    return list(np.argwhere(steps > 0.5)[np.argsort(-steps[steps > 0.5], kind="stable")].tolist())


def _taken_timeout(alphabet: Alphabet, counts: Floats, state: int, tick: int) -> Timeout | None:
    """Takes the state's likeliest way out on the input `tick` from `counts`, as a time-out."""
    ticks = counts[:, state] * (alphabet.input == tick)[:, None]
    is_plain = alphabet.noisy | (np.arange(len(alphabet)) == ticks[:, state].argmax())
    is_plain &= ~alphabet.ends
    exits = ticks.copy()
    exits[is_plain, state] = 0
    symbol, target = divmod(int(exits.argmax()), counts.shape[1])
    if not 0 < exits.sum() < 0.5 * ticks.sum() or (alphabet.noisy & alphabet.ends)[symbol]:
        return None
    reward = None if is_plain[symbol] else float(alphabet.low[symbol])
    same = is_plain | np.isin(np.arange(len(alphabet)), alphabet.usual)
    if reward is not None:
        same = (alphabet.low == reward) & (alphabet.ends == alphabet.ends[symbol])
    # The same way out goes from every label on which the state mostly stays.
    staying = alphabet.by_input(counts[:, state, state] * ~alphabet.ends)[alphabet.input]
    same &= (counts[:, state, target] < 0.5 * staying) & (alphabet.input != START)
    counts[same, state, target] = 0
    return Timeout(_SHORTEST, target, reward, bool(alphabet.ends[symbol]))


def _first_clocks(
    alphabet: Alphabet, counts: Floats, clock: Clock | None, state: int, timeout: Timeout, tick: int
) -> Iterator[Clock]:
    """Clocks with one more time-out, which differ in what the other labels do."""
    before = clock.effect if clock else np.full((len(alphabet.first), *counts.shape[1:]), RESTART)
    timeouts = (clock.timeouts if clock else {}) | {state: timeout}
    for looping in (ADVANCE, RESTART, HOLD):
        effect = before.copy()
        effect[1:, state, state], effect[tick, state, state] = looping, ADVANCE
        yield Clock(alphabet, timeouts, effect)
    if clock:  # It may run on through several states.
        effect = before.copy()
        for transition in _timed_transitions(Clock(alphabet, timeouts, before), counts):
            if state in transition[1:]:
                effect[*transition] = ADVANCE
        yield Clock(alphabet, timeouts, effect)


def _blurred(alphabet: Alphabet, counts: Floats) -> Floats:
    """Any transition may give any output, so that a clock that is nearly right scores well."""
    frequency = counts.sum((1, 2)) + 1
    shares = (frequency / alphabet.by_input(frequency)[alphabet.input])[:, None, None]
    return np.asarray(counts + _NOISE * shares * alphabet.by_input(counts)[alphabet.input])


class _Climb:
    """Fits machines with clocks to one sequence of tokens."""

    def __init__(self, alphabet: Alphabet, tokens: Ints, most_states: int) -> None:
        self.fitter, self.most_states = Fitter(alphabet, tokens), most_states

    def score(self, counts: Floats, clock: Clock) -> float:
        if len(clock.origin) > self.most_states:
            return -np.inf
        self.fitter.clock = clock
        return float(np.log(np.maximum(self.fitter.probabilities(counts), 1e-5)).sum())

    def best(self, counts: Floats, clock: Clock, rivals: Iterable[Clock]) -> Clock:
        if self.fitter.work > _WORK:
            return clock
        return max(
            clock, *rivals, key=lambda one: self.score(counts, one) - one.description_length()
        )

    def fit(self, counts: Floats, clock: Clock) -> Fit:
        self.fitter.clock = clock
        return self.fitter.fit(counts, 15)

    def climbed(self, fit: Fit) -> Fit:
        while clock := fit.clock:
            counts = _blurred(clock.alphabet, fit.counts)
            for transition in _timed_transitions(clock, fit.counts):
                clock = self.best(counts, clock, _neighbours(clock, *transition))
            for state in clock.timeouts:
                clock = self.best(counts, clock, _other_targets(clock, state))
            rival = self.fit(counts, clock)
            if rival.cost > fit.cost - 0.1:
                break
            fit = rival
        return self.pruned(fit)

    def pruned(self, fit: Fit) -> Fit:
        """Removes the edges that only made up for a clock that was wrong."""
        alphabet, self.fitter.clock = self.fitter.alphabet, fit.clock
        totals = alphabet.by_input(fit.counts.sum(2))[alphabet.input, :, None]
        is_minor = (fit.counts > 0) & (fit.counts < 0.5 * totals) & ~alphabet.noisy[:, None, None]
        for edge in np.argwhere(is_minor)[np.argsort(fit.counts[is_minor])]:
            if self.fitter.work < 2 * _WORK:
                counts = fit.counts.copy()
                counts[*edge] = 0
                fit = min(fit, self.fitter.fit(counts, 8, fit.cost), key=lambda one: one.cost)
        return fit

    def with_timeout(self, fit: Fit, state: int, tick: int) -> Fit:
        """The state gets a time-out, if that shortens the description."""
        alphabet, counts = self.fitter.alphabet, fit.counts.copy()
        timeout = _taken_timeout(alphabet, counts, state, tick)
        if timeout is None or (fit.clock and state in fit.clock.timeouts):
            return fit
        blurred = _blurred(alphabet, counts)
        for first in _first_clocks(alphabet, counts, fit.clock, state, timeout, tick):
            clock = self.best(blurred, first, _other_lengths(first, state, self.most_states))
            if len(clock.origin) <= self.most_states:
                fit = min(fit, self.climbed(self.fit(blurred, clock)), key=lambda one: one.cost)
            if fit.clock and fit.is_exact:
                break
        return fit


def _tick(alphabet: Alphabet, counts: Floats, labels: tuple[Label, ...]) -> int | None:
    """The input of the empty label, or of one that stands for it, if anything happens on it."""
    steps = alphabet.by_input(counts.sum((1, 2)))
    tick = int(steps.argmax()) if labels[0] else 1
    if labels[0] and steps[tick] < 0.6 * steps.sum():
        return None
    ticks = counts * (alphabet.input == tick)[:, None, None]
    moves = (ticks * (1 - np.eye(counts.shape[1]))).any()
    return tick if moves or np.count_nonzero(ticks.any((1, 2)) & ~alphabet.noisy) > 1 else None


def with_clock(
    alphabet: Alphabet, tokens: Ints, fit: Fit, labels: tuple[Label, ...], most_states: int
) -> Fit:
    """A machine with a clock, or `fit` if that is no better."""
    if (tick := _tick(alphabet, fit.counts, labels)) is None:
        return fit
    part = tokens[: 3 * enough_tokens(alphabet, tokens)]
    fitter, climb = Fitter(alphabet, part), _Climb(alphabet, part, most_states)
    smaller = [fitter.fit(fit.counts, 3)]
    while smaller[-1].states > 1 and fitter.work < _WORK:
        smaller.append(within_limit(fitter, smaller[-1], smaller[-1].states - 1))
    best = smaller[0]
    for merged in reversed(smaller):
        if climb.fitter.work > _WORK or (best.clock and best.is_exact):
            break
        rival = simplify(fitter, merged.counts, merged.states, fitter.work + _WORK / 30)
        before = None
        while rival is not before:
            before = rival
            for state in range(rival.states):
                rival = climb.with_timeout(rival, state, tick)
        if rival.clock and rival.cost < best.cost:
            best = rival
    return min(fit, refitted(tokens, best, most_states) or fit, key=lambda one: one.cost)


def refitted(tokens: Ints, fit: Fit, most_states: int) -> Fit | None:
    """Takes a machine to more tokens. None if it has no clock, or its clock rules a token out."""
    if not fit.clock:
        return None
    climb = _Climb(fit.clock.alphabet, tokens, most_states)
    fit = climb.climbed(climb.fit(fit.counts, fit.clock))
    return None if fit.misses else fit


def other_clocks(tokens: Ints, counts: Floats, clock: Clock, most_states: int) -> list[Clock]:
    """Those that differ in one length or transition, and fit the traces about as well."""
    rivals = [c for state in clock.timeouts for c in _other_lengths(clock, state, most_states)]
    for transition in _timed_transitions(clock, counts):
        rivals += _neighbours(clock, *transition)
    # Most fail on the first few tokens.
    for part in (tokens[:1_000], tokens[:20_000], tokens):
        climb = _Climb(clock.alphabet, part, most_states)
        least = climb.score(counts, clock) - _IMPLAUSIBLE * (1 if part is tokens else 3)
        rivals = [c for c in rivals if not clock.is_same(c) and climb.score(counts, c) > least]
    return rivals
