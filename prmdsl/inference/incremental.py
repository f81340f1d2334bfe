"""Infers a machine again and again from traces that grow, as a learner needs to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prmdsl.inference.alphabet import encode
from prmdsl.inference.cells import Label
from prmdsl.inference.em import Fitter
from prmdsl.inference.fitted_machine import Machine, machine_of
from prmdsl.inference.machine_text import MachineText
from prmdsl.inference.revisions import with_failure, with_memory
from prmdsl.inference.structure_search import MOST_STATES, Search
from prmdsl.inference.traces import Traces
from prmdsl.support.arrays import Floats, Ints


class Outcomes(NamedTuple):
    """An entry for each thing that a state may do on a label, sorted by state and label.

    A `target` of -1 ends the episode. A `deviation` above 0 means a noisy reward of that mean.
    """

    state: Ints
    label: Ints
    target: Ints
    probability: Floats
    reward: Floats
    deviation: Floats


@dataclass(frozen=True)
class Hypothesis:
    """The machine that fits the traces so far.

    Attributes:
        machine: Its start, its rules, and how often each state read each label.
        labels: The labels of the traces.
        belief: The probability of each state after the last step.
        log_likelihood: Of the rewards and ends, given the labels.
        work: The operations that the search took, of which a core does about 4e8 in a second.
    """

    machine: Machine
    labels: tuple[Label, ...]
    belief: Floats
    log_likelihood: float
    work: float

    def outcomes(self) -> Outcomes:
        """The machine as a table. A state stays, and pays 0, on a label that it never read."""
        rows = []
        for state, rules in enumerate(self.machine.rules):
            rule_of = {label: rule for rule in rules for label in rule.labels}
            for label in range(len(self.labels)):
                if (rule := rule_of.get(label)) is None:
                    rows.append((state, label, state, 1.0, 0.0, 0.0))
                    continue
                for outcome, (steps, mean, variance) in rule.outcomes.items():
                    rows.append(
                        (state, label, outcome.target, steps / rule.steps, mean, variance**0.5)
                    )
        return Outcomes(*map(np.array, zip(*rows, strict=True)))

    def text(self) -> str:
        steps = round(self.machine.steps.sum())
        return MachineText(self.machine, self.labels).text(f"Inferred from {steps:,} steps.")


def reinfer(
    traces: Traces,
    earlier: Hypothesis | None,
    rng: np.random.Generator,
    work: float = 2e8,
    most_states: int = MOST_STATES,
    threads: int = 1,
    mispredicted: Sequence[int] = (),
) -> Hypothesis:
    """The best machine that about `work` operations find, starting from an earlier one if given.

    The traces have at least one step, and the same `labels` as before, which need not all occur.
    With `work=0` the earlier machine is only fitted anew and simplified. `mispredicted` is a
    sequence of labels, with empty ones left out, at whose end the earlier machine predicts badly;
    a machine that remembers them is then tried too.
    """
    encoded = encode(traces)
    search = Search(encoded.alphabet, most_states, rng, threads)
    start = None if earlier is None else earlier.machine.counts(encoded.alphabet)
    fit = search.improve(encoded.tokens, start, work, patience=2)
    fitter = Fitter(encoded.alphabet, encoded.tokens)
    if not fit.is_exact:
        fit = with_failure(fitter, fit, most_states)
        if 0 < len(mispredicted) * fit.states <= most_states:
            fit = with_memory(fitter, fit, mispredicted, [not label for label in traces.labels])
    machine = machine_of(encoded, fitter.converged(fit.counts), traces.labels)
    last = fitter.expect(machine.counts(encoded.alphabet))
    return Hypothesis(
        machine, traces.labels, last.belief, last.log_likelihood, search.work + fitter.work
    )
