"""Exports that list every product state: Storm's DRN, and NumPy's NPZ."""

import functools
import io
from fractions import Fraction

import numpy as np
from scipy import sparse

from prmdsl.arrays import Floats, Ints
from prmdsl.interop.prism.names import Names
from prmdsl.interop.prism.text import fraction, summing_to_one
from prmdsl.interop.prism.translator import Translator
from prmdsl.language.terms import Slot
from prmdsl.model import Model
from prmdsl.planning.gain import induced_chain

NPZ_FORMAT = 1


def _tables(model: Model, policy: Ints | None) -> tuple[Ints, sparse.csr_array, Floats]:
    """The states, with a row of transitions and a reward for each of their choices."""
    if policy is None:
        return np.arange(len(model.closed)), model.product.transitions, model.product.rewards
    states, chain, rewards = induced_chain(model.product, policy)
    return states, chain.sorted_indices(), rewards[:, None]


def _state_labels(model: Model, names: Names, states: Ints) -> list[list[str]]:
    domain = Translator(model, names, rational=False).on_states(states)
    labels = [["init"] if state == model.product.start else [] for state in states.tolist()]
    for label, name in names.label.items():
        for index in np.flatnonzero(domain.everywhere(label.condition)):
            labels[index].append(name)
    for variable, quoted in names.value_labels.items():
        if quoted:
            for own, value in zip(labels, domain.column(Slot(variable)), strict=True):
                own.append(quoted[int(value)])
    return labels


def to_drn(model: Model, policy: Ints | None) -> str:
    """Probabilities are fractions that sum to exactly 1, so Storm's exact mode can read it too."""
    states, transitions, rewards = _tables(model, policy)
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


def to_npz(model: Model, policy: Ints | None) -> bytes:
    """The first keys are SciPy's own, so `scipy.sparse.load_npz` gives the transitions."""
    states, transitions, rewards = _tables(model, policy)
    arrays = {
        "format": b"csr",
        "shape": transitions.shape,
        "data": transitions.data,
        "indices": transitions.indices,
        "indptr": transitions.indptr,
        "_is_array": True,
        "prmdsl_format": NPZ_FORMAT,
        "rewards": rewards,
        "start": np.searchsorted(states, model.product.start),
        "machine_state": model.product.machine_state[states],
        "observation": model.product.observation[states],
        "machine_state_names": model.machine_state_names,
        "observation_names": model.observation_names,
        "action_names": model.action_names,
    }
    if policy is not None:
        arrays["policy"] = policy[states]
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **{k: np.asarray(v) for k, v in arrays.items()})
    return buffer.getvalue()
