"""A model as a seen world and a hidden machine, whose signals are labels and ranges of rewards."""

from collections.abc import Callable, Iterator

import numpy as np

from prmdsl.compiler.transition_tables import Initial, Machine, World
from prmdsl.model.controller import Alphabet
from prmdsl.model.reward_ranges import (
    FEW_CUTS,
    Mixture,
    cuts_between,
    dominating_signals,
    is_continuous,
    mixture_of,
    range_probabilities,
)
from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld, hidden_machine
from prmdsl.support.arrays import Floats, Ints, Mask, distinct_rows, owners, starts_of

# From an input and the distributions of its reward, to a first signal, and to the probability of
# each signal from that one on under each distribution.
_Emission = Callable[[int, list[Mixture]], tuple[int, Floats]]


def _distribution(initial: Initial, size: int) -> Floats:
    return np.bincount(initial.states, initial.probability, size).astype(float)


class _Inputs:
    """Splits classes of the world's transitions by the world's own reward, where that is read.

    `of_entry` is each transition's input. `origin` is the class that each input came from.
    """

    def __init__(self, world: World | None, classes: Ints, label: Ints, reads_reward: Mask) -> None:
        self._rewards, self.reads_reward = world.rewards if world else None, reads_reward
        self.of_entry, self.origin = classes, np.arange(len(label))
        self._example: Ints = np.zeros(0, np.int64)
        if self._rewards and reads_reward.any():
            columns = [self._rewards.sure, *(x for part in self._rewards.random for x in part)]
            table = np.column_stack([classes, *(x * reads_reward[classes] for x in columns)])
            self._example, self.of_entry = distinct_rows(table)
            self.origin = classes[self._example]
        self.label = label[self.origin]

    def mixture(self, input: int, machine: Machine, outcome: int) -> Mixture:
        """The distribution of the whole reward of a step."""
        sure, parts = 0.0, [(machine.rewards, outcome)]
        if self._rewards:
            entry = self._example[input]
            sure = float(self._rewards.sure[entry])
            parts += [(part, entry) for part in self._rewards.random]
        return mixture_of(
            sure, ((int(x.kind[i]), float(x.first[i]), float(x.second[i])) for x, i in parts)
        )


class Signals:
    """What the agent can see of one model's machine.

    With no world, each label is an input, and the rewards are the machine's alone.
    """

    def __init__(self, world: World | None, machine: Machine) -> None:
        self._world, self._machine = world, machine
        self._state, self._label = np.divmod(machine.pairs[owners(machine.starts)], machine.labels)
        self._goes_on = ~machine.terminal[machine.target]
        self._by_label = np.argsort(self._label, kind="stable")
        self._first_of_label = starts_of(self._label, machine.labels)
        self._example, self._reward_class = distinct_rows(np.column_stack(machine.rewards))

    def _outcomes(self, inputs: _Inputs) -> Iterator[tuple[int, Ints, Ints, list[Mixture]]]:
        """For each input: the machine's outcomes, and each one's place among its distributions.

        There are no distributions where the reward is not read. Nor is it after the last step.
        """
        for input, label in enumerate(inputs.label.tolist()):
            outcomes = self._by_label[slice(*self._first_of_label[label : label + 2])]
            place, mixtures = np.zeros(len(outcomes), np.int64), []
            if inputs.reads_reward[inputs.origin[input]]:
                live = self._goes_on[outcomes]
                classes = self._reward_class[outcomes[live]]
                classes, place[live] = np.unique(classes, return_inverse=True)
                mixtures = [inputs.mixture(input, self._machine, i) for i in self._example[classes]]
            yield input, outcomes, place, mixtures

    def _informative_inputs(self) -> _Inputs:
        """The reward is read on the labels where it may say something about the machine."""
        machine, live = self._machine, self._goes_on
        is_random = len(machine.initial.states) > 1 or len(machine.target) > len(machine.pairs)
        pairs = np.unique(self._reward_class[live] * machine.labels + self._label[live])
        reads_reward = np.bincount(pairs % machine.labels, minlength=machine.labels) > 1
        labels = np.arange(machine.labels)
        classes = self._world.label if self._world else labels
        return _Inputs(self._world, classes, labels, reads_reward & is_random)

    def alphabet(self, count: int = FEW_CUTS) -> Alphabet:
        """The signals that a controller should read. `count` is as in `cuts_between`."""
        inputs = self._informative_inputs()
        cuts = tuple(cuts_between(mixtures, count) for *_, mixtures in self._outcomes(inputs))
        return Alphabet(inputs.of_entry, inputs.label, cuts)

    def process(self, alphabet: Alphabet) -> tuple[Ints, HiddenMachine]:
        """The input of each transition, and the machine, with the signals of any alphabet."""
        reads_reward = np.array([bool(cuts) for cuts in alphabet.cuts], bool)
        inputs = _Inputs(self._world, alphabet.input, alphabet.label, reads_reward)
        first = alphabet.first_signal

        def emission(input: int, mixtures: list[Mixture]) -> tuple[int, Floats]:
            origin = inputs.origin[input]
            rows = [range_probabilities(mixture, alphabet.cuts[origin]) for mixture in mixtures]
            return first[origin], np.array(rows or [np.ones(1)])

        return inputs.of_entry, self._hidden_machine(inputs, emission, int(first[-1]))

    @property
    def ranges_lose_information(self) -> bool:
        return any(is_continuous(each) for *_, each in self._outcomes(self._informative_inputs()))

    def revealing_process(self, count: int) -> tuple[Ints, HiddenMachine]:
        """As `process`, with signals that tell at least as much as the rewards."""
        inputs = self._informative_inputs()
        mixtures = [each for *_, each in self._outcomes(inputs)]
        tables = [dominating_signals(each, count) if each else np.ones((1, 1)) for each in mixtures]
        first = np.cumsum([0, *(table.shape[1] for table in tables)])
        machine = self._hidden_machine(inputs, lambda i, _: (first[i], tables[i]), int(first[-1]))
        return inputs.of_entry, machine

    def _hidden_machine(self, inputs: _Inputs, emission: _Emission, signals: int) -> HiddenMachine:
        machine, count, blocks = self._machine, len(inputs.label), []
        for input, outcomes, place, mixtures in self._outcomes(inputs):
            first, table = emission(input, mixtures)
            position, column = np.nonzero(table[place])
            outcome = outcomes[position]
            probability = machine.probability[outcome] * table[place[position], column]
            row = self._state[outcome] * count + input
            blocks.append((row, first + column, machine.target[outcome], probability))
        row, signal, target, probability = map(np.concatenate, zip(*blocks, strict=True))
        states = len(machine.states)
        means = np.bincount(
            self._state * machine.labels + self._label,
            machine.probability * machine.rewards.means,
            states * machine.labels,
        )
        return hidden_machine(
            (row, signal, target, probability),
            means.astype(float).reshape(states, -1)[:, inputs.label],
            machine.terminal,
            _distribution(machine.initial, states),
            signals,
        )


def process_for(
    world: World, machine: Machine, alphabet: Alphabet
) -> tuple[SeenWorld, HiddenMachine]:
    """The model as a controller with this alphabet meets it."""
    inputs, hidden = Signals(world, machine).process(alphabet)
    return seen_world(world, inputs), hidden


def seen_world(world: World, input: Ints) -> SeenWorld:
    matrix = world.transitions
    paid = matrix.data * (world.rewards.means if world.rewards else 0)
    rewards = np.bincount(owners(matrix.indptr), paid, world.available.size).astype(float)
    start = _distribution(world.initial, len(world.states))
    return SeenWorld(matrix, input, rewards.reshape(-1, world.actions), world.available, start)
