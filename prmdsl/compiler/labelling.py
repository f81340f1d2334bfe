"""Builds a learner's view: the labels of every step, possible or not, and the machine on them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from prmdsl.arrays import Ints, Mask, distinct_rows
from prmdsl.compiler.firing import NO_RULE
from prmdsl.compiler.product import fire_machine, machine_indices
from prmdsl.compiler.rewards import NORMAL
from prmdsl.compiler.structure import Structure
from prmdsl.compiler.tables import Machine, Product, World
from prmdsl.compiler.world import classify_labels, world_evaluator
from prmdsl.errors import PrmdslError
from prmdsl.language.program import Program
from prmdsl.language.terms import Term

LARGEST_TABLE = 50_000_000


def _check_size(what: str, size: int) -> None:
    if size > LARGEST_TABLE:
        raise PrmdslError(
            f"this model is too large to learn: it needs a table of {size:,} {what}, "
            f"and the limit is {LARGEST_TABLE:,}"
        )


def _present_parts(term: Term) -> Iterator[Term]:
    """The largest parts of a term that do not read `next`."""
    if term.reads_next:
        for operand in term.operands:
            yield from _present_parts(operand)
    elif term.reads:
        yield term


def _label_vectors(program: Program, world: World) -> tuple[Ints, Ints, Mask]:
    """The vector of each (o, a), the distinct vectors, and the label sets that they index."""
    evaluator = world_evaluator(program, world.states)
    if not program.reads_next:
        label, label_sets = classify_labels(program, evaluator)
        return label, np.arange(len(label_sets))[:, None], label_sets
    # Two pairs that agree on all that the labels read of the present share a vector.
    parts = [part for label in program.labels for part in _present_parts(label.condition)]
    columns = [evaluator.everywhere(part) for part in parts] or [np.zeros(len(evaluator.rows))]
    examples, kind = distinct_rows(np.column_stack(columns))
    count = len(world.states)
    _check_size("labels, as they compare `next` with the present state", len(examples) * count)
    labels: dict[bytes, int] = {}
    vectors: dict[bytes, int] = {}
    vector_of_kind = []
    for example in examples:
        steps = world_evaluator(program, world.states, np.full(count, example), np.arange(count))
        label, sets = classify_labels(program, steps)
        numbers = np.array([labels.setdefault(s.tobytes(), len(labels)) for s in sets], np.int32)
        vector_of_kind.append(vectors.setdefault(numbers[label].tobytes(), len(vectors)))
    return (
        np.array(vector_of_kind)[kind],
        np.frombuffer(b"".join(vectors), np.int32).reshape(-1, count),
        np.frombuffer(b"".join(labels), bool).reshape(len(labels), -1),
    )


def learners_view(
    program: Program, world: World, machine: Machine, product: Product, closed: Mask
) -> tuple[Structure, sparse.csr_array]:
    """The structure, and tau with row `q * labels + label`.

    A row of tau falls short of 1 by what leads to machine states that no run reaches.
    """
    vector_of, vectors, label_sets = _label_vectors(program, world)
    shape = len(machine.states), len(label_sets)
    _check_size("machine states times labels", shape[0] * shape[1])
    _check_size("machine states times observations", shape[0] * len(world.states))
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
        vector_of=vector_of.reshape(-1, world.actions),
        label_vectors=vectors,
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
