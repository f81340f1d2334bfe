"""Fires an automaton's rules: the first that matches each row, and the outcomes that follow."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prmdsl.compiler.evaluation import Evaluator, on_cells, state_columns
from prmdsl.compiler.rewards import Rewards, evaluate_reward
from prmdsl.language import limits
from prmdsl.language.program import Automaton, Outcome, Rule, Update
from prmdsl.language.terms import Slot, Term
from prmdsl.support.arrays import Floats, Ints, Mask

NO_RULE, FAULTY_GUARD = -1, -2
SUM_TOLERANCE = 1e-9
# What is left to `else` below this is rounding, not a probability.
ELSE_DUST = 1e-14
# Below this many rules, sorting the rows costs more than it saves.
_MANY_RULES = 32


class Branches(NamedTuple):
    """The outcomes that can happen, one an entry. `outcome` counts within the row's rule."""

    row: Ints
    outcome: Ints
    probability: Floats
    target: Ints
    rewards: Rewards


def _equality(term: Term) -> tuple[Slot, float] | None:
    """The `variable == constant` that a condition starts with, if it does."""
    while term.operator in ("and", "let"):
        term = term.operands[0]
    if term.operator == "==" and [x.operator for x in term.operands] == ["read", "constant"]:
        return term.operands[0].value, term.operands[1].value
    return None


def first_matches(
    rules: tuple[Rule, ...], evaluator: Evaluator, live: Mask | None = None
) -> Iterator[tuple[int, Ints]]:
    """Each rule that fires, with its rows. A row whose guard is faulty goes no further."""

    @functools.cache
    def rows_by_value(slot: Slot) -> dict[float, Ints]:
        order = np.argsort(evaluator.column(slot), kind="stable")
        values, starts = np.unique(evaluator.column(slot)[order], return_index=True)
        return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))

    waiting = np.ones(len(evaluator.rows), bool) if live is None else live.copy()
    for number, rule in enumerate(rules):
        if len(rules) >= _MANY_RULES and (key := _equality(rule.condition)):
            if (rows := rows_by_value(key[0]).get(key[1])) is None:
                continue
            rows = rows[waiting[rows]]
        else:
            rows = np.flatnonzero(waiting)
        known_faults = len(evaluator.faults)
        holds = evaluator.value(rule.guard, rows)
        if len(evaluator.faults) > known_faults:
            faulty = evaluator.faulty(rows, known_faults)
            waiting[rows[faulty]] = False
            holds &= ~faulty
            yield FAULTY_GUARD, rows[faulty]
        if holds.any():
            waiting[rows[holds]] = False
            yield number, rows[holds]


def fire(
    automaton: Automaton,
    evaluator: Evaluator,
    states: Ints,
    *,
    stay_unmatched: bool,
    live: Mask | None = None,
) -> tuple[Ints, Branches]:
    """The rule of each row, and every sound outcome. `states` has the state of each row.

    Only the `live` rows fire, if those are given.

    The sound outcomes of a faulty row are kept, so that faults beyond it are found too.
    """
    rule_of_row = np.full(len(states), NO_RULE, np.int32)
    parts: list[Branches] = []
    for number, rows in first_matches(automaton.rules, evaluator, live):
        rule_of_row[rows] = number
        if number == FAULTY_GUARD:
            continue
        rule = automaton.rules[number]
        for index, probability in enumerate(probabilities(rule, evaluator, rows)):
            possible = probability > 0
            reached, outcome = rows[possible], rule.outcomes[index]
            target, sound = _targets(automaton, outcome, evaluator, reached, states[reached])
            rewards = evaluate_reward(outcome.reward, evaluator, reached)
            part = Branches(
                reached, np.full(len(reached), index), probability[possible], target, rewards
            )
            parts.append(part if sound.all() else _take(part, sound))
    rows = np.flatnonzero((rule_of_row == NO_RULE) & stay_unmatched)
    nothing = evaluate_reward(None, evaluator, rows)
    parts.append(Branches(rows, np.zeros_like(rows), np.ones(len(rows)), states[rows], nothing))
    return rule_of_row, _joined(parts)


def _take(branches: Branches, entries: Ints | Mask) -> Branches:
    row, outcome, probability, target, rewards = branches
    return Branches(
        row[entries], outcome[entries], probability[entries], target[entries], rewards.take(entries)
    )


def by_row(branches: Branches) -> Branches:
    return _take(branches, np.argsort(branches.row, kind="stable"))


def _joined(parts: list[Branches]) -> Branches:
    *fields, rewards = zip(*parts, strict=True)
    row, outcome, probability, target = map(np.concatenate, fields)
    joined_rewards = Rewards(*map(np.concatenate, zip(*rewards, strict=True)))
    return Branches(row, outcome, probability, target, joined_rewards)


def _probability(term: Term, evaluator: Evaluator, rows: Ints) -> Floats:
    value = evaluator.value(term, rows)
    outside = (value < -ELSE_DUST) | (value > 1 + SUM_TOLERANCE)
    evaluator.fault(
        rows,
        outside,
        term.span,
        lambda i: f"this probability is {value[i]:.12g}, which is not between 0 and 1",
    )
    return np.where(outside, np.nan, value.clip(min=0))


def probabilities(rule: Rule, evaluator: Evaluator, rows: Ints) -> list[Floats]:
    """One array for each outcome. Rounding within the tolerance is spread over them."""
    weights = [outcome.probability for outcome in rule.outcomes]
    if all(term is None or term.is_constant for term in weights):
        key = tuple(term and term.value for term in weights)
        if key not in evaluator.sound_distributions:
            trial = Evaluator(1, {})
            values = _checked_probabilities(rule, trial, trial.rows)
            evaluator.sound_distributions[key] = None if trial.faults else values
        if known := evaluator.sound_distributions[key]:
            return [value.repeat(len(rows)) for value in known]
    return _checked_probabilities(rule, evaluator, rows)


def _checked_probabilities(rule: Rule, evaluator: Evaluator, rows: Ints) -> list[Floats]:
    stated = [outcome.probability for outcome in rule.outcomes if outcome.probability]
    values = [_probability(term, evaluator, rows) for term in stated]
    total = sum(values, np.zeros(len(rows)))
    has_else = len(stated) < len(rule.outcomes)
    wrong = (total - 1 if has_else else np.abs(total - 1)) > SUM_TOLERANCE + ELSE_DUST
    evaluator.fault(
        rows,
        wrong,
        rule.outcomes_span,
        lambda i: (
            f"the probabilities before `else` sum to {total[i]:.12g}, which is more than 1"
            if has_else
            else f"these probabilities sum to {total[i]:.12g}, not 1"
        ),
        "lower them" if has_else else "write `else:` for the last outcome to give it what is left",
    )
    if has_else:
        values.append(np.where(1 - total > ELSE_DUST, 1 - total, 0))
    whole = np.sum(values, axis=0)
    return [value / np.where(np.abs(whole - 1) <= 2 * SUM_TOLERANCE, whole, 1) for value in values]


def _targets(
    automaton: Automaton, outcome: Outcome, evaluator: Evaluator, rows: Ints, target: Ints
) -> tuple[Ints, Mask]:
    sound = np.ones(len(rows), bool)
    for update in outcome.updates:
        value, valid = _updated(update, evaluator, rows)
        target[valid, automaton.variables.index(update.variable)] = value[valid]
        sound &= valid
    if automaton.grid and outcome.updates:
        walled = sound & ~on_cells(automaton.grid.floor, target[:, 0], target[:, 1])
        evaluator.fault(
            rows,
            walled,
            outcome.span,
            lambda i: f"this leads to x = {target[i, 0]}, y = {target[i, 1]}, which is in a wall",
            "`move` stops at walls",
        )
        sound &= ~walled
    return target, sound


def _updated(update: Update, evaluator: Evaluator, rows: Ints) -> tuple[Floats, Mask]:
    known_faults = len(evaluator.faults)
    variable, value = update.variable, evaluator.value(update.value, rows).astype(float)
    valid = ~evaluator.faulty(rows, known_faults)
    low = max(variable.low, 1 - limits.EXACT_INTEGERS)
    high = min(variable.high, limits.EXACT_INTEGERS - 1)
    fraction = valid & (value != np.floor(value))
    outside = valid & ~fraction & ((value < low) | (value > high))
    evaluator.fault(
        rows,
        fraction,
        update.span,
        lambda i: f"this gives `{variable.name}` the value {value[i]}, which is not a whole number",
        "round it with `//`, `floor` or `ceil`",
    )
    evaluator.fault(
        rows,
        outside,
        update.span,
        lambda i: (
            f"this gives `{variable.name}` the value {value[i]:.16g}, "
            f"outside its range {low}..{high}"
        ),
        "guard the rule with a condition, or bound the value with `min` or `max`",
    )
    return value, valid & ~fraction & ~outside


def terminal_states(automaton: Automaton, states: Ints) -> tuple[Evaluator, Mask]:
    evaluator = Evaluator(
        len(states), state_columns(automaton.variables, states, np.arange(len(states)))
    )
    return evaluator, evaluator.everywhere(automaton.terminal)


def start_states(automaton: Automaton) -> tuple[Ints, Floats]:
    """The distinct states that it may start in, in order, and their chances."""
    return np.array([automaton.start], np.int64), np.ones(1)
