"""Compiles the world and its labels."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from prmdsl.compiler.evaluation import Evaluator, state_columns
from prmdsl.compiler.faults import FaultLog
from prmdsl.compiler.firing import NO_RULE, Branches, fire
from prmdsl.compiler.reachability import Budget, chunks, reachable
from prmdsl.compiler.space import Space, bounds_of
from prmdsl.compiler.tables import World
from prmdsl.language.program import Program
from prmdsl.language.terms import Slot
from prmdsl.support.arrays import Array, Ints, Mask, distinct, find, owners


def world_evaluator(
    program: Program, states: Ints, rows: Ints | None = None, following: Ints | None = None
) -> Evaluator:
    """Over rows `o * A + a` (all by default), with next observations if they are given."""
    actions = len(program.action.values)
    pairs = np.arange(len(states) * actions) if rows is None else rows
    columns = state_columns(program.world.variables, states, pairs // actions)
    columns[Slot(program.action)] = lambda: pairs % actions
    if following is not None:
        columns |= state_columns(program.world.variables, states, following, after=True)
    return Evaluator(len(pairs), columns)


def fire_world(program: Program, states: Ints) -> tuple[Evaluator, Ints, Branches]:
    evaluator = world_evaluator(program, states)
    current = np.repeat(states, len(program.action.values), axis=0)
    return evaluator, *fire(program.world, evaluator, current, stay_unmatched=False)


def classify_labels(program: Program, evaluator: Evaluator) -> tuple[Ints, Mask]:
    """The label of each row, as an index into the sorted distinct sets of propositions."""
    label: Ints = np.zeros(len(evaluator.rows), np.int64)
    for proposition in program.labels:
        label = distinct(2 * label + evaluator.everywhere(proposition.condition))[1]
    examples = np.zeros(label.max(initial=-1) + 1, np.int64)
    examples[label] = evaluator.rows
    sets = np.zeros((len(examples), len(program.labels)), bool)
    for index, proposition in enumerate(program.labels):
        sets[:, index] = evaluator.value(proposition.condition, examples)
    return label, sets


def compile_world(program: Program, max_states: int, log: FaultLog) -> World:
    world, actions = program.world, len(program.action.values)
    space, start = Space(bounds_of(world.variables)), np.array(world.start)
    branching = actions * max((len(rule.outcomes) for rule in world.rules), default=1)

    def successors(states: Ints) -> tuple[Ints, Array]:
        branches = fire_world(program, states)[2]
        return branches.row // actions, space.keys(branches.target)

    widest = max(world.variables, key=lambda variable: variable.high - variable.low)
    keys = reachable(
        space, start, successors, branching, Budget(max_states, widest.span, "the world")
    )
    states = space.states(keys)
    blocks, rules = [], []
    for chunk in chunks(len(states), branching * len(start)):
        evaluator, rule, branches = fire_world(program, states[chunk])
        _require_rules(program, evaluator, rule)
        log.add(evaluator, _situation(program, states[chunk], evaluator.rows))
        ends = (
            branches.row.astype(np.int32),
            find(keys, space.keys(branches.target)).astype(np.int32),
        )
        blocks.append(sparse.csr_array((branches.probability, ends), (len(rule), len(states))))
        rules.append(rule)
    transitions = sparse.csr_array(sparse.vstack(blocks, format="csr"))
    first = int(find(keys, space.keys(start[None]))[0])
    label, label_sets = _labels(program, states, transitions, log)
    return World(states, first, actions, transitions, np.concatenate(rules), label, label_sets)


def _require_rules(program: Program, evaluator: Evaluator, rule: Ints) -> None:
    names = program.action.values
    evaluator.fault(
        evaluator.rows,
        rule == NO_RULE,
        program.world.span,
        lambda row: f"no rule says what `{names[row % len(names)]}` does here",
        "every action is available everywhere; end `transitions` with `on any -> stay`",
    )


def _labels(
    program: Program, states: Ints, transitions: sparse.csr_array, log: FaultLog
) -> tuple[Ints, Mask]:
    if program.reads_next:
        rows, following = owners(transitions.indptr), transitions.indices
    else:
        rows, following = np.arange(transitions.shape[0]), None
    evaluator = world_evaluator(program, states, rows, following)
    label, label_sets = classify_labels(program, evaluator)
    log.add(evaluator, _situation(program, states, rows, following))
    label = label.astype(np.int32)
    if not program.reads_next:
        label = np.repeat(label, np.diff(transitions.indptr))
    return label, label_sets


def _situation(
    program: Program, states: Ints, rows: Ints, following: Ints | None = None
) -> Callable[[int], str]:
    def words(position: int) -> str:
        observation, action = divmod(rows[position], len(program.action.values))
        text = program.world.describe(states[observation])
        if " = " not in text:
            text = f"the observation is {text}"
        text = f"when {text} and the action is {program.action.values[action]}"
        if following is not None:
            text += f", on the way to {program.world.describe(states[following[position]])}"
        return text

    return words
