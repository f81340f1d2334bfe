"""Runs a given policy, and reports what it earned."""

import contextlib
import csv
import io
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from prmdsl.compiler.tables import Moves, all_moves
from prmdsl.model.model import Model
from prmdsl.planning.gain import PolicyLike, chain_gain, resolve_policy
from prmdsl.simulation.walker import Walker
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.errors import checked_seed, whole_number
from prmdsl.support.files import PathLike, check_writable, require_other_input, writing
from prmdsl.support.summary import Summarised

_FIRST_STEPS = 10


class Step(NamedTuple):
    """One step, by name. These are the columns of a trace file."""

    step: int
    machine_state: str
    observation: str
    action: str
    label: str
    reward: float
    next_machine_state: str
    next_observation: str


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Summarised):
    steps: int
    total_reward: float
    average_reward: float
    policy_gain: float
    first_steps: tuple[Step, ...]

    def summary(self) -> dict[str, str]:
        return {
            "steps": f"{self.steps:,}",
            "total reward": f"{self.total_reward:.10g}",
            "average reward": f"{self.average_reward:.6g}",
            "exact gain of the policy": f"{self.policy_gain:.6g}",
        }


def _named(model: Model, moves: Moves, taken: Ints, rewards: Floats, first: int) -> Iterator[Step]:
    names = {}
    for move in np.unique(taken).tolist():
        state, action = divmod(moves.row[move], model.world.actions)
        label = " ".join(model.label_names[moves.label[move]])
        before = (*model.state_names(state), model.action_names[action], label)
        names[move] = before, model.state_names(moves.target[move])
    for step, (move, reward) in enumerate(
        zip(taken.tolist(), rewards.tolist(), strict=True), first
    ):
        yield Step(step, *names[move][0], reward, *names[move][1])


def _write_rows(file: IO[bytes], rows: Any) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    file.write(text.getvalue().encode())


def simulate(
    model: Model,
    policy: PolicyLike = "optimal",
    steps: int = 100_000,
    seed: int = 0,
    *,
    trace: PathLike | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Simulation:
    """`trace` names a CSV file for every step. `progress` is told how many more are done."""
    steps = whole_number("steps", steps, 1)
    walking, paying = np.random.default_rng(checked_seed(seed)).spawn(2)
    if trace is not None:
        model.require_other_file(trace)
        if isinstance(policy, str | os.PathLike):
            require_other_input(trace, policy)
        check_writable(trace)
    actions = resolve_policy(model, policy)
    gain = chain_gain(model.product, actions)
    moves = all_moves(model.world, model.machine, model.product)
    walker = Walker(moves, model.product, walking, random_actions=actions is None)
    if actions is not None:
        walker.follow(actions)
    done, total = 0, 0.0
    first_steps: tuple[Step, ...] = ()
    with contextlib.nullcontext() if trace is None else writing(trace) as file:
        if file:
            _write_rows(file, [Step._fields])
        while done < steps:
            taken = walker.trace(steps - done)
            rewards = moves.rewards.take(taken).draw_totals(np.ones_like(taken), paying)
            if not done:
                shown = slice(_FIRST_STEPS)
                first_steps = tuple(_named(model, moves, taken[shown], rewards[shown], 1))
            if file:
                _write_rows(file, _named(model, moves, taken, rewards, done + 1))
            done += len(taken)
            total += float(rewards.sum())
            progress(len(taken))
    return Simulation(steps, total, total / steps, gain, first_steps)
