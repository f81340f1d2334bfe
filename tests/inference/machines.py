"""Generated machines, their traces, and two judges of an inferred one.

Both judges read the inferred text with the compiler, and share no code with the inference.
"""

import bisect
import itertools
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

import prmdsl

END = -1


class Machine(NamedTuple):
    """`rules[state][label]` lists `(probability, target, reward)`. The start is state 0."""

    labels: list[str]
    rules: list[list[list[tuple[float, int, float]]]]

    def text(self):
        lines = [f"states {', '.join(f's{state}' for state in range(len(self.rules)))}"]
        for state, row in enumerate(self.rules):
            for label, outcomes in zip(self.labels, row, strict=True):
                *others, last = [(p, f"s{target} reward {r}") for p, target, r in outcomes]
                listed = [f"{p}: {text} | " for p, text in others]
                lines.append(
                    f"s{state} on {label} -> {''.join(listed)}{'else: ' * bool(others)}{last[1]}"
                )
        return f"labels {', '.join(self.labels)}\nmachine {{\n" + "\n".join(lines) + "\n}\n"


def trace(machine, steps, rng, episode_length=None, noise=0.0, shares=None):
    """Columns for `steps` labels that are drawn uniformly, or with these `shares`."""
    bounds = [
        [list(itertools.accumulate(p for p, *_ in outcomes[:-1])) for outcomes in row]
        for row in machine.rules
    ]
    columns = {"label": [], "reward": [], "episode": [], "terminated": []}
    state = episode = age = 0
    labels = rng.choice(len(machine.labels), steps, p=shares).tolist()
    for label, draw in zip(labels, rng.random(steps).tolist(), strict=True):
        _, state, reward = machine.rules[state][label][bisect.bisect(bounds[state][label], draw)]
        if noise:
            reward += noise * rng.normal()
        for column, value in zip(
            columns.values(), (machine.labels[label], reward, episode, state == END), strict=True
        ):
            column.append(value)
        age += 1
        if state == END or age == episode_length:
            state, episode, age = 0, episode + 1, 0
    return columns


def deterministic(target, reward):
    rules = [
        [[(1.0, int(t), float(r))] for t, r in zip(*rows, strict=True)]
        for rows in zip(target, reward, strict=True)
    ]
    return Machine(list("abcdefghijklmnop"[: len(rules[0])]), rules)


def _is_connected(machine):
    edges = np.zeros((len(machine.rules),) * 2)
    for state, row in enumerate(machine.rules):
        edges[state, [target for outcomes in row for _, target, _ in outcomes]] = 1
    return connected_components(edges, connection="strong")[0] == 1


def _is_minimal(target, reward):
    group = np.unique(reward, axis=0, return_inverse=True)[1]
    for _ in target:
        group = np.unique(np.column_stack([group, group[target]]), axis=0, return_inverse=True)[1]
    return group.max() + 1 == len(target)


def _dense(states, labels, rng):
    """Any target, and a quarter of the rules pay."""
    return rng.integers(states, size=(states, labels)), rng.random((states, labels)) < 0.25


def _one_reward(states, labels, rng):
    """Any target, and one rule pays."""
    paid = np.arange(states * labels).reshape(states, labels) == rng.integers(states * labels)
    return rng.integers(states, size=(states, labels)), paid


def _sticky(states, labels, rng):
    """Half of the rules stay, and a fifth of the others pay."""
    moves = rng.random((states, labels)) < 0.5
    target = np.where(moves, rng.integers(states, size=moves.shape), np.arange(states)[:, None])
    return target, moves & (rng.random(moves.shape) < 0.2)


def _task(states, labels, rng):
    """Goals in a fixed order, which pay when done, and three rules that lose progress."""
    target = np.tile(np.arange(states)[:, None], labels)
    goals = rng.integers(labels, size=states)
    for state in rng.integers(1, states, size=3):
        target[state, rng.integers(labels)] = rng.integers(state)
    target[np.arange(states), goals] = (np.arange(states) + 1) % states
    reward = np.zeros(target.shape)
    reward[-1, goals[-1]] = 1
    return target, reward


def _permutations(states, labels, rng):
    """Each label permutes the states, so the machine never forgets."""
    target = np.column_stack([rng.permutation(states) for _ in range(labels)])
    return target, rng.random(target.shape) < 0.25


FAMILIES = {
    "dense": _dense,
    "one reward": _one_reward,
    "sticky": _sticky,
    "task": _task,
    "permutations": _permutations,
}


def random_deterministic(family, states, labels, rng):
    """A minimal machine, in which each state leads to every other."""
    while True:
        target, reward = FAMILIES[family](states, labels, rng)
        if _is_connected(machine := deterministic(target, reward)) and _is_minimal(target, reward):
            return machine


def random_probabilistic(states, labels, rng, staying=0.4, paying=0.2):
    """Two rules in five have two outcomes, which may differ in their target alone."""

    def outcome(state):
        target = state if rng.random() < staying else int(rng.integers(states))
        return target, float(rng.random() < paying)

    def rule(state):
        if rng.random() < 0.6:
            return [(1.0, *outcome(state))]
        first = round(rng.uniform(0.1, 0.9), 2)
        return [(first, *outcome(state)), (1 - first, *outcome(state))]

    while True:
        rules = [[rule(state) for _ in range(labels)] for state in range(states)]
        machine = Machine(list("abcdefgh"[:labels]), rules)
        if _is_connected(machine) and any(o[2] for row in rules for rule in row for o in rule):
            return machine


def loaded(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "inferred.prm").write_text(text, encoding="utf-8")
        return prmdsl.load_machine(Path(folder, "inferred.prm"))


def is_equivalent(machine, text, any_start=False):
    """Whether the text always pays as a deterministic machine does, from its start or from some.

    One long trace soon forgets its start, and so cannot show it.
    """
    inferred = loaded(text)

    def agrees_from(start):
        pairs = [(0, start)]
        for state, other in pairs:
            for label, ((_, target, reward),) in zip(machine.labels, machine.rules[state]):  # noqa: B905
                outcomes = inferred._outcomes(other, tuple(label.split()))
                if len(outcomes.target) > 1 or outcomes.rewards.kind[0]:
                    return False
                if (outcomes.rewards.first[0], outcomes.is_terminal[0]) != (reward, target == END):
                    return False
                if target != END and (target, outcomes.target[0]) not in pairs:
                    pairs.append((target, outcomes.target[0]))
        return True

    if any_start:
        return any(map(agrees_from, range(inferred.states)))
    return all(map(agrees_from, inferred.initial.states))


def share_of_optimum(machine, text):
    """What the text's controller earns on the machine, in a world where an action is a label.

    It is a share of the upper bound on what any agent earns that does not see the state.
    """
    actions = ", ".join(f"do_{label}" for label in machine.labels)
    world = f"observations here\nactions {actions}\ntransitions {{\non any -> stay\n}}\nlabels {{\n"
    world += "".join(f"{label}: do_{label}\n" for label in machine.labels) + "}\n"
    true, inferred = prmdsl.loads(world + machine.text()), prmdsl.loads(world + text)
    with warnings.catch_warnings(action="ignore"):
        bound = prmdsl.solve(true, hidden=True).gain_bounds[1]
        return prmdsl.policy_gain(true, prmdsl.solve(inferred, hidden=True).policy) / bound


def _tabulated(start, step, labels):
    """The machine of a function from a state and a label to the next state and a reward."""
    states, rules = [start], []
    for state in states:
        rules.append([])
        for label in labels:
            target, reward = step(state, label)
            if target is not None and target not in states:
                states.append(target)
            rules[-1].append([(1.0, END if target is None else states.index(target), reward)])
    return Machine(list(labels), rules)


TIMERS = ("deadline", "delay", "penalty", "end", "two goals")


def timer(kind, length, again="advance", rain="advance"):
    """`key` starts a clock. A second `key`, and `rain`, may `restart`, `advance` or `hold` it.

    `door` pays before the time is up, or after it for a `delay`. With `two goals`, `rain` must come
    in between. The time-out may also cost a `penalty`, or `end` the episode.
    """

    def step(state, label):
        phase, clock = state
        if phase == "idle":
            return ("first" if label == "key" else "idle", 0), 0
        paying = {"delay": "ready", "two goals": "second"}.get(kind, "first")
        if label == "door" and phase == paying:
            return ("idle", 0), 1
        if phase == "ready":
            return state, 0
        if label == "rain" and kind == "two goals":
            phase = "second"
        effect = {"key": again, "rain": rain}.get(label, "advance")
        clock = {"restart": 0, "advance": clock + 1, "hold": clock}[effect]
        if clock < length:
            return (phase, clock), 0
        if kind == "end":
            return None, 0
        return ("ready" if kind == "delay" else "idle", 0), -(kind == "penalty")

    return _tabulated(("idle", 0), step, ("", "door", "key", "rain"))
