"""Runs a sketch state by state, with Python's own arithmetic. It shares no code with prmdsl."""

import math
from collections import defaultdict

FUNCTIONS = {name: getattr(math, name) for name in ("floor", "ceil", "sqrt", "exp", "log")}


def _value(pair, now, given, after=None):
    return eval(pair[1], {**FUNCTIONS, "now": now, "given": given, "after": after})


def _outcomes(rules, now, given):
    """Each (probability, next state, mean reward) of the first rule that matches."""
    for rule in rules:
        if _value(rule.input, now, given) and _value(rule.condition, now, given):
            left = 1
            for outcome in rule.outcomes:
                chance = _value(outcome.probability, now, given) if outcome.probability else left
                left -= chance
                if chance > 1e-12:
                    updates = {name: _value(x, now, given) for name, x in outcome.updates.items()}
                    reward = _value(outcome.reward, now, given) if outcome.reward else 0
                    yield chance, now | updates, reward
            return
    yield 1, now, 0


def _name(state):
    def show(name, value):
        if isinstance(value, str):
            return value
        return f"{name}={str(value).lower() if isinstance(value, bool) else int(value)}"

    return ", ".join(show(*item) for item in state.items())


def interpret(sketch):
    """The start, and for each (state, action) its distribution and mean reward, all by name."""
    start = tuple({v.name: v.start for v in side} for side in (sketch.machine, sketch.world))
    seen, waiting, table = {tuple(map(_name, start))}, [start], {}
    while waiting:
        q, o = waiting.pop()
        for action in sketch.actions:
            distribution, mean = defaultdict(float), 0
            for chance, next_o, _ in _outcomes(sketch.world_rules, o, {action}):
                label = {n for n, x in sketch.labels.items() if _value(x, o, {action}, next_o)}
                for inner, next_q, reward in _outcomes(sketch.machine_rules, q, label):
                    target = _name(next_q), _name(next_o)
                    distribution[target] += chance * inner
                    mean += chance * inner * reward
                    if target not in seen:
                        seen.add(target)
                        waiting.append((next_q, next_o))
            table[(_name(q), _name(o)), action] = dict(distribution), mean
    return tuple(map(_name, start)), table
