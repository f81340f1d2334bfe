"""Traces as arrays, and how they are made from files, tables and lists of episodes."""

import numbers
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from prmdsl.inference import cells
from prmdsl.inference.cells import Label
from prmdsl.inference.columns import MOST_STEPS, Steps, Table, read_steps, role, too_many_steps
from prmdsl.inference.csv_file import read_table
from prmdsl.support.arrays import Floats, Ints, Mask
from prmdsl.support.errors import InputError

MOST_LABELS = 256
MOST_PROPOSITIONS = 64
_FORMS = "a CSV file, a DataFrame, or a list of episodes of (label, reward) pairs"


@dataclass(frozen=True)
class Traces:
    """The steps of all the episodes, one after another.

    Attributes:
        labels: The distinct labels, in sorted order, each as its sorted propositions.
        label: The index in `labels` of each step's label.
        reward: The reward of each step.
        terminated: Whether a step ended its episode, other than by a limit.
        starts: Whether a step is the first of its episode.
    """

    labels: tuple[Label, ...]
    label: Ints
    reward: Floats
    terminated: Mask
    starts: Mask

    def first(self, steps: int) -> "Traces":
        part = slice(steps)
        return Traces(
            self.labels,
            self.label[part],
            self.reward[part],
            self.terminated[part],
            self.starts[part],
        )


def _is_table(source: object) -> bool:
    return isinstance(source, Mapping) or hasattr(source, "columns")


def _frame_table(frame: Any) -> Table:
    if "episode" in map(role, map(str, getattr(getattr(frame, "index", None), "names", ()))):
        frame = frame.reset_index(drop="episode" in map(role, map(str, frame.columns)))
    names = list(frame if isinstance(frame, Mapping) else frame.columns)

    def column(index: int) -> list[Any]:
        values = frame[names[index]]
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"the column `{names[index]}` must hold a value for each step")
        return list(values.tolist() if hasattr(values, "tolist") else values)

    return Table("the table", list(map(str, names)), column, lambda row: f"row {row} of the table")


def _episode_table(episode: object, number: int) -> Table:
    if not isinstance(episode, Iterable):
        raise InputError(f"the traces must be {_FORMS}, but item {number} is {episode!r}")
    rows: list[tuple[Any, ...]] = []
    for index, step in enumerate(episode):
        if isinstance(step, Mapping) and {"label", "reward"} <= step.keys():
            rows.append((step["label"], step["reward"], step.get("terminated", False)))
        elif hasattr(step, "label") and hasattr(step, "reward"):
            rows.append((step.label, step.reward, getattr(step, "terminated", False)))
        elif isinstance(step, tuple | list) and len(step) in (2, 3):
            rows.append((*step, False)[:3])
        else:
            raise InputError(
                f"step {index} of episode {number} must be (label, reward) or (label, reward, "
                f"terminated), not {cells.shown(step)}; the traces are a list of lists of steps"
            )
        if index == MOST_STEPS:
            raise too_many_steps(f"episode {number}")
    return Table(
        f"episode {number}",
        ["label", "reward", "terminated"],
        lambda index: [row[index] for row in rows],
        lambda row: f"step {row} of episode {number}",
    )


def _is_row(item: object) -> bool:
    return isinstance(item, Mapping) and isinstance(item.get("reward"), numbers.Number | str)


def _tables(source: Any) -> Iterator[Table]:
    if isinstance(source, list) and source and all(map(_is_row, source)):
        source = {name: [row.get(name) for row in source] for name in source[0]}
    is_single = isinstance(source, str | os.PathLike) or _is_table(source)
    if isinstance(source, numbers.Number | bytes) or not (
        is_single or isinstance(source, Iterable)
    ):
        raise InputError(f"the traces must be {_FORMS}, not {cells.shown(source)}")
    for number, part in enumerate([source] if is_single else source):
        if isinstance(part, str | os.PathLike):
            yield read_table(part)
        else:
            yield _frame_table(part) if _is_table(part) else _episode_table(part, number)


def read_traces(source: object) -> Traces:
    """Reads a file, a table, or a list of files, tables and episodes. Each starts an episode."""
    parts: list[Steps] = []
    steps = 0
    for table in _tables(source):
        parts.append(read_steps(table))
        steps += len(parts[-1].label)
        if steps > MOST_STEPS:
            raise too_many_steps("the traces")
    if not steps:
        raise InputError("the traces have no steps")
    labels = sorted({label for part in parts for label in part.labels})
    propositions = {name for label in labels for name in label}
    for kind, count, most in (
        ("propositions", len(propositions), MOST_PROPOSITIONS),
        ("different labels", len(labels), MOST_LABELS),
    ):
        if count > most:
            raise InputError(
                f"the traces have {count:,} {kind}, and the limit is {most}; "
                "leave out the propositions that do not matter"
            )
    if blanks := sorted(propositions & {"None", "NA", "N/A", "NaN", "nan", "null", "NULL"}):
        warnings.warn(
            f"`{blanks[0]}` is read as a proposition; leave the label empty where none holds",
            stacklevel=2,
        )
    spellings = {name.casefold(): name for name in sorted(propositions)}
    if twins := sorted(propositions - set(spellings.values())):
        warnings.warn(
            f"{cells.shown(twins[0])} and {cells.shown(spellings[twins[0].casefold()])} differ "
            "only in case, and are read as two propositions",
            stacklevel=2,
        )
    number_of = {label: number for number, label in enumerate(labels)}
    renumbered = [np.array([number_of[x] for x in part.labels], int)[part.label] for part in parts]
    return Traces(
        tuple(labels),
        np.concatenate(renumbered),
        np.concatenate([part.reward for part in parts]),
        np.concatenate([part.terminated for part in parts]),
        np.concatenate([part.starts for part in parts]),
    )
