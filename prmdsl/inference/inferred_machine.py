"""`infer`, which goes from traces to the text of a machine, and its result."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from prmdsl.inference.alphabet import START, Encoded, encode, without_noise
from prmdsl.inference.clock import Clock
from prmdsl.inference.clock_search import other_clocks, refitted, with_clock
from prmdsl.inference.coverage import coverage
from prmdsl.inference.em import Fitter
from prmdsl.inference.fitted_machine import machine_of
from prmdsl.inference.machine_text import MachineText, steps_text
from prmdsl.inference.selection import Found, multiplying, select, without
from prmdsl.inference.structure_search import MOST_STATES, Search, memoryless
from prmdsl.inference.traces import read_traces
from prmdsl.support.arrays import Floats
from prmdsl.support.cores import usable_cores
from prmdsl.support.errors import InputError, checked_seed, whole_number
from prmdsl.support.files import printable
from prmdsl.support.summary import Summarised


@dataclass(frozen=True, repr=False)
class InferredMachine(Summarised):
    """A machine that `infer` found, and how well it fits the traces.

    A log-likelihood is that of the rewards and ends given the labels, in nats. A noisy reward
    counts by the bin that it falls in.

    Attributes:
        machine: The text of a `.prm` file with a machine alone.
        states: Its number of states, with the terminal one if it has one. A state that times out
            counts once for each value of its clock.
        steps: The number of steps in the traces.
        log_likelihood: Of all the steps, under this machine.
        held_out_steps: The number of steps, about the last fifth, that the next two figures are of.
        held_out_log_likelihood: Under the machine that was inferred from the steps before them.
        memoryless_held_out_log_likelihood: The same under a machine with one state.
        untested: The pairs of a state and a label that met on fewer than 5 steps.
        renamed: The machine's name for each proposition whose own is not valid in the language.

    Example:
        >>> result = prmdsl.infer([[("coin", 1), ("", 0)] * 50])
        >>> result.states, result.log_likelihood, result.untested
        (1, 0.0, [])
    """

    machine: str
    states: int
    steps: int
    log_likelihood: float
    held_out_steps: int
    held_out_log_likelihood: float
    memoryless_held_out_log_likelihood: float
    untested: list[tuple[str, str]]
    renamed: dict[str, str]

    def as_json(self) -> dict[str, Any]:
        """The attributes, as `prmdsl infer --json` prints them."""
        return vars(self) | {"untested": [list(pair) for pair in self.untested]}

    def summary(self) -> dict[str, str]:
        """The main figures as text, by their captions."""
        return {
            "steps": f"{self.steps:,}",
            "states": str(self.states),
            "log-likelihood": _nats(self.log_likelihood),
            "held out": f"{_nats(self.held_out_log_likelihood)} on {self.held_out_steps:,} steps",
            "with no memory": _nats(self.memoryless_held_out_log_likelihood),
            "untested pairs": str(len(self.untested)),
        }


def _nats(value: float) -> str:
    return f"{round(value, 1) + 0.0:,.1f}"


def _log_likelihood(encoded: Encoded, counts: Floats, clock: Clock | None, first: int = 0) -> float:
    """Of the tokens from `first` on. One that the machine rules out counts as one in all steps."""
    probabilities = Fitter(encoded.alphabet, encoded.tokens, clock).probabilities(counts)[first:]
    probabilities[probabilities == 0] = 1 / (encoded.steps.sum() + 1)
    return round(float(np.log(probabilities).sum()), 6) + 0.0


def infer(traces: Any, states: int | None = None, seed: int = 0) -> InferredMachine:
    """Infers a reward machine from traces of labels and rewards.

    The machine has the fewest states that the data support: it is the one, among those that the
    search finds, with the shortest description of itself and of the rewards.

    Args:
        traces: The path of a CSV file, a DataFrame, or a list of these or of episodes. A table has
            the columns `label` and `reward`, and optionally `episode` and `terminated`. An episode
            is a list of `(label, reward)` or `(label, reward, terminated)`. A label is the names
            that hold, in a collection or joined by spaces.
        states: The most states that the machine may have, with its terminal one. The default is 64.
        seed: The seed of the search.

    Returns:
        The machine's text, its likelihood, and what the traces leave untested.

    Raises:
        InputError: The traces cannot be read, are beyond a limit, or have no reward.

    Example:
        >>> import random
        >>> rng, has_key, steps = random.Random(0), False, []
        >>> for _ in range(500):
        ...     label = rng.choice(["key", "door", ""])
        ...     steps.append((label, int(has_key and label == "door")))
        ...     has_key = label == "key" or (has_key and label != "door")
        >>> print(prmdsl.infer([steps]).machine.partition("machine {")[2])
        <BLANKLINE>
          states q0, q1
        <BLANKLINE>
          q0 on key  -> q1           # 83 steps
          q1 on door -> q0 reward 1  # 82 steps
        }
        <BLANKLINE>
    """
    most = MOST_STATES if states is None else whole_number("states", states, 1, MOST_STATES)
    rng = np.random.default_rng(checked_seed(seed))
    data = read_traces(traces)
    if not data.reward.any():
        raise InputError(
            f"every reward in these {len(data.reward):,} steps is 0, so they say nothing about a "
            "machine; record more steps, or follow a policy that reaches a reward"
        )
    if data.labels == ((),):
        warnings.warn("every label in these traces is empty", stacklevel=2)
    terminal = int(data.terminated.any())
    if most == terminal:
        raise InputError("episodes end in these traces, which takes a state; allow at least 2")
    # The search sees the last fifth only after it has been scored on it.
    training, threads = max(1, 4 * len(data.reward) // 5), usable_cores()
    kept, earlier = data, None
    if multiplying(data.labels):
        ignored, earlier = select(data, training, most - terminal, rng, threads)
        kept = without(data, ignored)
    encoded = encode(kept)
    alphabet, tokens = encoded.alphabet, encoded.tokens
    if len(alphabet.gaps):
        # Noise would hide the few rewards that stand out, so the first search does not see it.
        coarse = encode(without_noise(kept, encoded).first(training))
        search = Search(coarse.alphabet, most - terminal, rng, threads)
        earlier = Found(
            coarse, search.run(coarse.tokens, earlier and earlier.counts_for(coarse), 0.4)
        )
    cut = int(encoded.steps.cumsum().searchsorted(training)) + 1
    search = Search(alphabet, most - terminal, rng, threads)
    if earlier is None:
        trained = search.run(tokens[:cut])
    else:
        trained = search.run(tokens[:cut], earlier.counts_for(encoded), 0.4)
    timed = with_clock(alphabet, tokens[:cut], trained, kept.labels, most - terminal)
    held_out = _log_likelihood(encoded, timed.counts, timed.clock, cut)
    baseline = _log_likelihood(encoded, memoryless(alphabet, tokens[:cut]), None, cut)
    fit = refitted(tokens, timed, most - terminal)
    if not (fit and fit.is_exact):
        rival = search.extend(tokens, trained)
        if fit:  # The last steps may call for quite another clock.
            rival = with_clock(alphabet, tokens, rival, kept.labels, most - terminal)
        fit = min(rival, fit or rival, key=lambda one: one.cost)
    counts = Fitter(alphabet, tokens, fit.clock).converged(fit.counts)
    machine = machine_of(encoded, counts, kept.labels, fit.clock, guess_start=False)
    counts, clock = machine.counts(alphabet), machine.clock

    rivals = other_clocks(tokens, counts, clock, most - terminal) if clock else []
    writer = MachineText(machine, kept.labels, coverage(machine, encoded, data), rivals)
    renamed = {text: name for text, name in writer.names.items() if text != name}
    if renamed:
        warnings.warn(
            "a label needs a name that is valid and not reserved; renamed "
            + ", ".join(f"`{printable(text)}` to `{renamed[text]}`" for text in list(renamed)[:5])
            + (f", and {len(renamed) - 5} more" if len(renamed) > 5 else ""),
            stacklevel=2,
        )
    if len(machine.start) > 1 and held_out < baseline:
        warnings.warn(
            "a machine with no memory predicts the held-out steps better, so the states may be "
            "spurious; record more steps",
            stacklevel=2,
        )
    episodes, held_out_steps = np.count_nonzero(tokens == START), int(encoded.steps[cut:].sum())
    heading = f"Inferred from {steps_text(len(data.reward))}"
    heading += f" in {episodes:,} episodes." if episodes > 1 else "."
    if held_out_steps:
        heading += (
            f" On the last {held_out_steps:,}, a machine inferred from the others has a "
            f"log-likelihood of {_nats(held_out)}, against {_nats(baseline)} with no memory."
        )
    return InferredMachine(
        machine=writer.text(heading),
        states=len(clock.origin if clock else machine.start) + terminal,
        steps=len(data.reward),
        log_likelihood=_log_likelihood(encoded, counts, clock),
        held_out_steps=held_out_steps,
        held_out_log_likelihood=held_out,
        memoryless_held_out_log_likelihood=baseline,
        untested=writer.untested(),
        renamed=renamed,
    )
