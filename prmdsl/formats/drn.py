"""Storm's explicit format."""

import functools
from fractions import Fraction

import numpy as np

from prmdsl.formats.explicit import listed_tables
from prmdsl.formats.prism.names import Names
from prmdsl.formats.prism.text import fraction, summing_to_one
from prmdsl.formats.prism.translator import Translator
from prmdsl.language.terms import Slot
from prmdsl.model.model import Model
from prmdsl.support.arrays import Ints


def _state_labels(model: Model, names: Names, states: Ints) -> list[list[str]]:
    domain = Translator(model, names, rational=False).on_states(states)
    labels = [["init"] if state == model.product.start else [] for state in states.tolist()]
    for name, condition in names.labels.items():
        for index in np.flatnonzero(domain.everywhere(condition)):
            labels[index].append(name)
    for variable, quoted in names.value_labels.items():
        if quoted:
            for own, value in zip(labels, domain.column(Slot(variable)), strict=True):
                own.append(quoted[int(value)])
    return labels


def to_drn(model: Model, policy: Ints | None) -> str:
    """Probabilities are fractions that sum to exactly 1, so Storm's exact mode can read it too."""
    states, transitions, rewards = listed_tables(model, policy)
    names, choices = Names(model.program), rewards.shape[1]
    starts, targets = transitions.indptr.tolist(), transitions.indices.tolist()

    @functools.cache
    def spelled(probabilities: bytes) -> list[Fraction]:
        return summing_to_one(np.frombuffer(probabilities).tolist())

    lines = [
        f"@type: {'MDP' if policy is None else 'DTMC'}",
        *("@parameters", "", "@reward_models", "reward steps"),
        *("@nr_states", str(len(states)), "@nr_choices", str(rewards.size), "@model"),
    ]
    for index, labels in enumerate(_state_labels(model, names, states)):
        lines.append(" ".join([f"state {index} [0, 1]", *labels]))
        for choice in range(choices):
            action = names.actions[choice if policy is None else policy[states[index]]]
            lines.append(f"\taction {action} [{fraction(float(rewards[index, choice]))}, 0]")
            row = slice(*starts[index * choices + choice : index * choices + choice + 2])
            pairs = zip(targets[row], spelled(transitions.data[row].tobytes()), strict=True)
            lines += [f"\t\t{target} : {probability}" for target, probability in pairs]
    return "\n".join(lines) + "\n"
