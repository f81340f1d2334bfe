"""Builds a learner's view: the labels of every step, possible or not, and the machine on them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from prmdsl.compiler.firing import NO_RULE
from prmdsl.compiler.product import fire_machine, machine_indices
from prmdsl.compiler.rewards import NORMAL
from prmdsl.compiler.tables import Machine, Product, World
from prmdsl.compiler.world import classify_labels, world_evaluator
from prmdsl.language.program import Program
from prmdsl.language.terms import Term
from prmdsl.model.label_table import LabelTable, TableBuilder
from prmdsl.model.structure import Structure
from prmdsl.support.arrays import Ints, Mask, distinct, distinct_rows
from prmdsl.support.errors import PrmdslError

LARGEST_TABLE = 50_000_000
# Labelling this many steps takes five to ten minutes.
MOST_STEPS_TO_LABEL = 10**10


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise PrmdslError(
            f"this model is too large to learn: it needs {size:,} {what}, "
            f"and the limit is {limit:,}"
        )


def _present_parts(term: Term) -> Iterator[Term]:
    """The largest parts of a term that do not read `next`."""
    if term.reads_next:
        for operand in term.operands:
            yield from _present_parts(operand)
    elif term.reads:
        yield term


def _kinds_of_pair(program: Program, world: World) -> tuple[Ints, Ints, Ints]:
    """Pairs (o, a) that agree on all that the labels read of the present are of one kind.

    Gives an example of each kind, the kind of each pair, and a tour of the kinds in small steps.
    """
    evaluator = world_evaluator(program, world.states)
    parts = [part for label in program.labels for part in _present_parts(label.condition)]
    columns = [evaluator.everywhere(part) for part in parts] or [np.zeros(len(evaluator.rows))]
    examples, kind = distinct_rows(np.column_stack(columns))
    # A column with few values, such as an action, may change every label, so it steps least often.
    columns.sort(key=lambda column: len(distinct(column)[0]))
    return examples, kind, distinct_rows(np.column_stack(columns)[examples])[0]


def _label_table(program: Program, world: World) -> tuple[LabelTable, Mask]:
    """The table, and the sets of propositions that its labels index."""
    if not program.reads_next:
        label, sets = classify_labels(program, world_evaluator(program, world.states))
        return LabelTable.without_next(label.reshape(-1, world.actions), len(sets)), sets
    examples, kind_of, tour = _kinds_of_pair(program, world)
    count, cause = len(world.states), "as its labels compare `next` with the present state"
    _check_size(f"steps labelled, {cause}", len(examples) * count, MOST_STEPS_TO_LABEL)
    builder, vector_of = TableBuilder(count), np.zeros_like(examples)
    labels: dict[bytes, int] = {}
    first_kind: dict[bytes, int] = {}
    for kind in tour.tolist():
        pair = np.full(count, examples[kind])
        steps = world_evaluator(program, world.states, pair, np.arange(count))
        label, sets = classify_labels(program, steps)
        names = [propositions.tobytes() for propositions in sets]
        first_kind |= {name: min(kind, first_kind.get(name, kind)) for name in names}
        numbers = np.array([labels.setdefault(name, len(labels)) for name in names], np.int32)
        vector_of[kind] = builder.add(numbers[label])
        _check_size(f"or more stored labels, {cause}", builder.stored, LARGEST_TABLE)
    # What a seed gives `psrl-prm` depends on the order of the labels, so the tour must not set it.
    names = sorted(labels, key=lambda name: (first_kind[name], name))
    final_label = np.argsort([labels[name] for name in names])
    table = builder.finish(vector_of[kind_of].reshape(-1, world.actions), final_label)
    return table, np.frombuffer(b"".join(names), bool).reshape(len(names), -1)


def learners_view(
    program: Program, world: World, machine: Machine, product: Product, closed: Mask
) -> tuple[Structure, sparse.csr_array]:
    """The structure, and tau with row `q * labels + label`.

    A row of tau falls short of 1 by what leads to machine states that no run reaches.
    """
    label_table, label_sets = _label_table(program, world)
    shape = len(machine.states), len(label_sets)
    _check_size("pairs of a machine state and a label", shape[0] * shape[1], LARGEST_TABLE)
    _check_size(
        "pairs of a machine state and an observation", shape[0] * len(world.states), LARGEST_TABLE
    )
    pairs = np.arange(shape[0] * shape[1])
    evaluator, rule, branches = fire_machine(program, machine.states, label_sets, pairs)
    impossible = evaluator.faulty(pairs, 0)
    target = machine_indices(program, machine.states, branches.target)
    sound = ~impossible[branches.row]
    row, probability = branches.row[sound], branches.probability[sound]
    kept = target[sound] >= 0
    tau = (probability[kept], (row[kept], target[sound][kept]))
    means = np.bincount(row, probability * branches.rewards.take(sound).means, len(pairs))
    lows, highs = machine.rewards.ends
    structure = Structure(
        observations=len(world.states),
        actions=world.actions,
        machine_states=shape[0],
        label_table=label_table,
        label_names=program.label_names(label_sets),
        relevant=((rule != NO_RULE) & ~impossible).reshape(shape),
        impossible=impossible.reshape(shape),
        mean_rewards=means.astype(float).reshape(shape),
        lowest_reward=float(lows.min()),
        highest_reward=float(highs.max()),
        reward_noise=float(machine.rewards.second[machine.rewards.kind == NORMAL].max(initial=0)),
        machine_state=product.machine_state,
        observation=product.observation,
        closed=closed,
        product_rewards=product.rewards,
    )
    return structure, sparse.csr_array(tau, shape=(len(pairs), shape[0]))
