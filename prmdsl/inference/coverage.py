"""Counts how often each state of an inferred machine read each label of the traces."""

from typing import NamedTuple

import numpy as np

from prmdsl.inference.alphabet import Encoded
from prmdsl.inference.cells import Label
from prmdsl.inference.em import Fitter
from prmdsl.inference.fitted_machine import Machine
from prmdsl.inference.traces import Traces
from prmdsl.support.arrays import Floats


class Coverage(NamedTuple):
    """Expected steps by state and label. `followed` leaves out those that an episode was cut at."""

    labels: tuple[Label, ...]
    steps: Floats
    followed: Floats


def coverage(machine: Machine, encoded: Encoded, traces: Traces) -> Coverage:
    """The labels of `encoded` may leave out propositions that those of `traces` have."""
    fitter = Fitter(encoded.alphabet, encoded.symbols, machine.clock)
    starts = np.flatnonzero(traces.starts)
    is_cut = np.append(traces.starts[1:], True) & ~traces.terminated
    # The start of an episode has a symbol too, which goes to a spare row.
    rows = np.insert(2 * traces.label + is_cut, starts, -1)
    sums = np.zeros((2 * len(traces.labels) + 1, len(machine.start)))
    for window, probabilities in fitter.state_probabilities(machine.counts(encoded.alphabet)):
        np.add.at(sums, rows[window], probabilities)
    followed, cut = sums[:-1:2].T, sums[1::2].T
    return Coverage(traces.labels, followed + cut, followed)
