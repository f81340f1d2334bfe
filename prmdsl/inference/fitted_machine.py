"""Turns fitted counts into what each state does on each label, in the terms of the language.

States are numbered in the order in which a search from the start finds them. Labels on which a
state does the same, as far as the data can tell, share one distribution.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from prmdsl.inference.alphabet import START, Alphabet, Encoded
from prmdsl.inference.cells import Label
from prmdsl.inference.clock import RESTART, Clock
from prmdsl.inference.em import Fitter, with_states
from prmdsl.support.arrays import Floats

END = -1
# A state that is expected to have read a label less often than this never read it.
_NEVER = 0.05
# A start that makes the traces less likely by this factor is ruled out.
_IMPLAUSIBLE = 0.02
# With at most this many episodes, each start is tried on this many tokens of each.
_FEW_EPISODES, _BEGINNING = 20, 5_000


class Outcome(NamedTuple):
    """A next state or `END`, and a reward, which is None if it is noise from a `cluster`."""

    target: int
    reward: float | None
    cluster: int = 0
    clock: int = RESTART


class Moments(NamedTuple):
    """The number of steps with an outcome, and the mean and variance of their rewards."""

    steps: float
    mean: float
    variance: float

    def joined(self, other: "Moments") -> "Moments":
        steps, gap = self.steps + other.steps, other.mean - self.mean
        share = other.steps / steps
        variance = (1 - share) * self.variance + share * (other.variance + (1 - share) * gap**2)
        return Moments(steps, self.mean + share * gap, variance)

    def joining_loss(self, other: "Moments") -> float:
        """The log-likelihood that is lost when one normal distribution stands for both."""
        variance = self.joined(other).variance
        return sum(one.steps * math.log(variance / one.variance) for one in (self, other)) / 2


@dataclass
class Rule:
    """What a state does on some labels, which are given by their indices."""

    labels: list[int]
    outcomes: dict[Outcome, Moments]

    @property
    def steps(self) -> float:
        return sum(moments.steps for moments in self.outcomes.values())

    def joined(self, other: "Rule") -> "Rule":
        outcomes = dict(self.outcomes)
        for outcome, moments in other.outcomes.items():
            outcomes[outcome] = (
                moments.joined(outcomes[outcome]) if outcome in outcomes else moments
            )
        return Rule(self.labels + other.labels, outcomes)

    def log_likelihood(self) -> float:
        total = 0.0
        for outcome, (steps, _, variance) in self.outcomes.items():
            total += steps * math.log(steps / self.steps)
            if outcome.reward is None:
                total -= steps * math.log(variance) / 2
        return total

    def parameters(self) -> int:
        return sum(3 if outcome.reward is None else 1 for outcome in self.outcomes) - 1


@dataclass(frozen=True)
class Machine:
    """An inferred machine.

    Attributes:
        start: The probability of starting in each state.
        rules: The rules of each state. A label that the state never read is in none of them.
        steps: The expected number of steps on which each state read each label.
        other_starts: The states that would fit the traces about as well as the start does.
        clock: The clock of its sure time-outs, if it has any.
    """

    start: Floats
    rules: list[list[Rule]]
    steps: Floats
    other_starts: list[int]
    clock: Clock | None = None

    @property
    def ends(self) -> bool:
        timeouts = self.clock.timeouts.values() if self.clock else ()
        return any(timeout.ends for timeout in timeouts) or any(
            o.target == END for rules in self.rules for rule in rules for o in rule.outcomes
        )

    def counts(self, alphabet: Alphabet) -> Floats:
        """The machine as EM holds it, from which a later search can start."""
        counts = np.zeros((len(alphabet), len(self.start), len(self.start)))
        counts[START, 0] = self.start
        for state, rules in enumerate(self.rules):
            for rule in rules:
                for label in rule.labels:
                    symbols = np.flatnonzero(alphabet.input == label + 1)
                    scale = self.steps[state, label] / rule.steps
                    for outcome, moments in rule.outcomes.items():
                        shares = _shares(alphabet, outcome, moments)[symbols]
                        target = state if outcome.target == END else outcome.target
                        counts[symbols, state, target] += scale * moments.steps * shares
        return counts


def _shares(alphabet: Alphabet, outcome: Outcome, moments: Moments) -> Floats:
    """The probability that an outcome gives each symbol, if it is on that symbol's label."""
    if outcome.reward is None:
        bounds = (np.array([alphabet.low, alphabet.high]) - moments.mean) / moments.variance**0.5
        shares = np.maximum(ndtr(bounds[1]) - ndtr(bounds[0]), 1e-9) * alphabet.noisy
    else:
        shares = (alphabet.low == outcome.reward) & ~alphabet.noisy
    return np.asarray(shares * (alphabet.ends == (outcome.target == END)), float)


def _start_probabilities(encoded: Encoded, counts: Floats, clock: Clock | None) -> Floats | None:
    """The probability that each state is the start, if there are too few episodes to say."""
    fitted, episodes = counts[START, 0], np.flatnonzero(encoded.tokens == START)
    if len(episodes) > _FEW_EPISODES or (len(episodes) > 1 and np.count_nonzero(fitted) > 1):
        return None
    beginnings = [part[:_BEGINNING] for part in np.split(encoded.tokens, episodes[1:])]
    fitter, trial = Fitter(encoded.alphabet, np.concatenate(beginnings), clock), counts.copy()
    scores = np.zeros(len(fitted))
    for state, start in enumerate(np.eye(len(fitted))):
        trial[START, 0] = start
        scores[state] = np.log(np.maximum(fitter.probabilities(trial), 1e-300)).sum()
    odds = np.exp(scores - scores.max())
    odds[odds < _IMPLAUSIBLE] = 0
    return np.asarray(odds / odds.sum())


def _chosen_start(alphabet: Alphabet, counts: Floats, probabilities: Floats, guess: bool) -> Floats:
    """A task begins again once it has paid, so the state that follows the most reward is chosen.

    Any other machine keeps all its plausible starts, since a controller that was sure of the wrong
    one might never find that out. With `guess`, a deterministic machine still gets a single start.
    """
    pays = (alphabet.low > alphabet.low[alphabet.usual[0]]) & ~alphabet.ends
    pays[START] = False
    paid = counts[pays].sum(0)
    chosen = np.lexsort((probabilities, paid.sum(0), probabilities > 0))[-1]
    is_task = np.flatnonzero(paid.sum(0)).tolist() == [chosen] and not paid[chosen].any()
    is_deterministic = np.count_nonzero(alphabet.by_input(counts)[1:], axis=2).max() == 1
    if is_task or (guess and is_deterministic):
        return np.asarray(np.eye(len(paid))[chosen])
    return probabilities


def _order_of_search(counts: Floats, clock: Clock | None) -> list[int]:
    start = counts[START, 0]
    order = np.argsort(-start, kind="stable")[: np.count_nonzero(start)].tolist()
    for state in order:
        late = [clock.timeouts[state].target] if clock and state in clock.timeouts else []
        for target in np.nonzero(counts[1:, state])[1].tolist() + late:
            if target not in order:
                order.append(target)
    return list(order)


def _rule_for_each_label(
    encoded: Encoded, counts: Floats, clock: Clock | None
) -> list[dict[int, Rule]]:
    alphabet, states = encoded.alphabet, counts.shape[1]
    fitter = Fitter(alphabet, encoded.tokens, clock)
    steps = fitter.expect(counts).counts
    # Rewards are measured from the mean of their bin, which keeps the variance accurate.
    tokens = np.minimum(encoded.tokens, len(alphabet))
    sizes = np.maximum(np.bincount(tokens, minlength=len(alphabet) + 1), 1)
    centres = np.bincount(tokens, encoded.rewards, len(alphabet) + 1) / sizes
    first = second = np.zeros(counts.shape)
    if alphabet.noisy.any():
        offsets = encoded.rewards - centres[tokens]
        first, second = (fitter.expect(counts, weights=offsets**k).counts for k in (1, 2))
    rules: list[dict[int, Rule]] = [{} for _ in range(states)]
    for edge in map(tuple, np.argwhere(steps > 1e-6).tolist()):
        symbol, state, target = edge
        if symbol == START:
            continue
        label, reward = int(alphabet.input[symbol]) - 1, float(alphabet.low[symbol])
        outcome = Outcome(END if alphabet.ends[symbol] else target, reward)
        if clock:
            outcome = outcome._replace(clock=int(clock.effect_of_symbols[edge]))
        moments = Moments(float(steps[edge]), reward, 0.0)
        if alphabet.noisy[symbol]:
            offset = first[edge] / steps[edge]
            mean, variance = centres[symbol] + offset, second[edge] / steps[edge] - offset**2
            cluster = int(alphabet.gaps.searchsorted(reward, "right"))
            outcome = outcome._replace(reward=None, cluster=cluster)
            moments = Moments(moments.steps, mean, max(variance, (1e-12 * mean) ** 2, 1e-200))
        rules[state][label] = (
            rules[state].get(label, Rule([], {})).joined(Rule([], {outcome: moments}))
        )
        rules[state][label].labels = [label]
    return rules


def _pooled(rules: list[Rule], state: int, labels: tuple[Label, ...]) -> list[Rule]:
    """Joins the rules of a state that a likelihood-ratio test does not tell apart."""
    pooled: list[Rule] = []
    for rule in sorted(rules, key=lambda rule: (-len(rule.outcomes), -rule.steps)):
        own = set(labels[rule.labels[0]])
        only_stays = all(o.target == state and o.reward is not None for o in rule.outcomes)
        best, best_margin = None, -1e-9
        for index, other in enumerate(pooled):
            is_same = rule.outcomes.keys() == other.outcomes.keys()
            # Labels that differ by one proposition are expected to behave alike.
            is_near = any(len(own ^ set(labels[label])) == 1 for label in other.labels)
            is_part = rule.outcomes.keys() < other.outcomes.keys() and is_near
            if not (is_same or (is_part and (not only_stays or rule.steps < 3))):
                continue
            both = other.joined(rule)
            loss = rule.log_likelihood() + other.log_likelihood() - both.log_likelihood()
            price = max(1, math.log(min(rule.steps, other.steps)) / 2)
            margin = both.parameters() * price + (3 if is_near else 0) - loss
            if margin > best_margin:
                best, best_margin = index, margin
        if best is None:
            pooled.append(rule)
        else:
            pooled[best] = pooled[best].joined(rule)
    return pooled


def _share_noise(rules: list[Rule]) -> None:
    """Gives one mean and variance to the noisy outcomes that a test does not tell apart."""
    noisy = [(rule.outcomes, o) for rule in rules for o in rule.outcomes if o.reward is None]
    pools: list[Moments] = []
    members = []
    for outcomes, outcome in sorted(noisy, key=lambda pair: -pair[0][pair[1]].steps):
        own = outcomes[outcome]
        losses = [pool.joining_loss(own) for pool in pools]
        if pools and min(losses) < 2 + math.log1p(own.steps):
            index = int(np.argmin(losses))
            pools[index] = pools[index].joined(own)
        else:
            index = len(pools)
            pools.append(own)
        members.append((outcomes, outcome, index))
    for outcomes, outcome, index in members:
        outcomes[outcome] = pools[index]._replace(steps=outcomes[outcome].steps)


def machine_of(
    encoded: Encoded,
    counts: Floats,
    labels: tuple[Label, ...],
    clock: Clock | None = None,
    guess_start: bool = True,
) -> Machine:
    plausible, counts = _start_probabilities(encoded, counts, clock), counts.copy()
    if plausible is not None:
        counts[START, 0] = _chosen_start(encoded.alphabet, counts, plausible, guess_start)
    order = _order_of_search(counts, clock)
    counts, clock = with_states(counts, order), clock and clock.with_states(order)
    steps = np.zeros((counts.shape[1], len(labels)))
    rules = []
    for state, by_label in enumerate(_rule_for_each_label(encoded, counts, clock)):
        tested = {label: rule for label, rule in by_label.items() if rule.steps > _NEVER}
        steps[state, list(tested)] = [rule.steps for rule in tested.values()]
        rules.append(_pooled(list(tested.values()), state, labels))
    _share_noise([rule for own in rules for rule in own])
    others = [] if plausible is None else (np.flatnonzero(plausible[order][1:]) + 1).tolist()
    return Machine(counts[START, 0] / counts[START, 0].sum(), rules, steps, others, clock)
