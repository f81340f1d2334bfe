"""Runs a sketch state by state, with Python's own arithmetic. It shares no code with prmdsl."""

import functools
import itertools
import math
import re
from collections import defaultdict

FUNCTIONS = {name: getattr(math, name) for name in ("floor", "ceil", "sqrt", "exp", "log")}


def _poisson(mean, most):
    head = [math.exp(-mean) * mean**k / math.factorial(k) for k in range(most)]
    return dict(enumerate([*head, 1 - sum(head)]))


DRAWS = {
    "bernoulli": lambda p: {False: 1 - p, True: p},
    "randint": lambda a, b: dict.fromkeys(range(a, b + 1), 1 / (b - a + 1)),
    "categorical": lambda *chances: dict(enumerate(chances)),
    "binomial": lambda n, p: {k: math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)},
    "poisson": _poisson,
}


class _UndrawnError(Exception):
    pass


def _replaced(array, writes):
    return tuple(dict(writes).get(index, old) for index, old in enumerate(array))


@functools.lru_cache(maxsize=1024)
def _compiled(python):
    """Each draw in the text gets a number of its own."""
    numbers = itertools.count()
    return compile(re.sub(r"draw\(", lambda _: f"draw({next(numbers)}, ", python), "", "eval")


def _value(sketch, python, now, given, after=None, fallen=None):
    def fall(key, name, *parameters):
        if key not in fallen:
            raise _UndrawnError(key, DRAWS[name](*parameters))
        return fallen[key]

    names = {**FUNCTIONS, "now": now, "given": given, "after": after, "replaced": _replaced}
    names |= {"fall": fall, "draw": lambda number, i, *rest: fall((number, i), *rest)}
    names |= {name: eval(_compiled(text), names) for name, text in sketch.lets.items()}
    return eval(_compiled(python), names)


def _results(sketch, updates, now, given):
    """Each way that the draws can fall, found by running again with one more of them known."""
    python = "{" + ", ".join(f"{name!r}: {pair[1]}" for name, pair in updates.items()) + "}"
    waiting = [(1, {})]
    while waiting:
        chance, fallen = waiting.pop()
        try:
            yield chance, now | _value(sketch, python, now, given, fallen=fallen)
        except _UndrawnError as error:
            key, chances = error.args
            waiting += [(chance * p, fallen | {key: value}) for value, p in chances.items() if p]


def _outcomes(sketch, rules, now, given):
    """Each (probability, next state, mean reward) of the first rule that matches."""

    def value(pair):
        return _value(sketch, pair[1], now, given)

    for rule in rules:
        if value(rule.input) and value(rule.condition):
            left = 1
            for outcome in rule.outcomes:
                chance = value(outcome.probability) if outcome.probability else left
                left -= chance
                if chance > 1e-12:
                    reward = value(outcome.reward) if outcome.reward else 0
                    for inner, state in _results(sketch, outcome.updates, now, given):
                        yield chance * inner, state, reward
            return
    yield 1, now, 0


def _name(state):
    def spell(value):
        if isinstance(value, tuple):
            return f"[{', '.join(map(spell, value))}]"
        return str(value).lower() if isinstance(value, bool | str) else str(int(value))

    return ", ".join(x if isinstance(x, str) else f"{k}={spell(x)}" for k, x in state.items())


def interpret(sketch):
    """The start's chances, and each (state, action)'s distribution and mean reward, by name."""
    first_q, first_o = ({v.name: v.start for v in side} for side in (sketch.machine, sketch.world))
    starts, waiting, table = defaultdict(float), [], {}
    for chance, o in _results(sketch, sketch.drawn_start, first_o, {}):
        starts[_name(first_q), _name(o)] += chance
        waiting.append((first_q, o))
    seen = set(starts)
    while waiting:
        q, o = waiting.pop()
        for action in sketch.actions:
            name, _, argument = action.rstrip(")").partition("(")
            given, distribution, mean = {name: int(argument or 0)}, defaultdict(float), 0
            rules = sketch.world_rules
            moves = (
                _outcomes(sketch, rules, o, given)
                if _value(sketch, sketch.available, o, given)
                else []
            )
            for chance, next_o, _ in moves:
                label = {
                    n for n, x in sketch.labels.items() if _value(sketch, x[1], o, given, next_o)
                }
                mean += chance * sum(_value(sketch, x[1], o, given, next_o) for x in sketch.rewards)
                for inner, next_q, reward in _outcomes(sketch, sketch.machine_rules, q, label):
                    target = _name(next_q), _name(next_o)
                    distribution[target] += chance * inner
                    mean += chance * inner * reward
                    if target not in seen:
                        seen.add(target)
                        waiting.append((next_q, next_o))
            table[(_name(q), _name(o)), action] = dict(distribution), mean
    return dict(starts), table
