"""Reads Storm's binary export, UMB: a tar file of an index in JSON and flat arrays.

Storm's Python objects would give one entry at a time.
"""

import json
import tarfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prmdsl.support.arrays import Array, Floats, Ints, Mask


class StormModel(NamedTuple):
    """The states own runs of choices, and the choices own runs of entries."""

    first_choice: Ints
    first_entry: Ints
    target: Ints
    probability: Floats
    # For each choice, a number for the set of commands behind it.
    origin: Ints
    variables: dict[str, Array]
    labels: dict[str, Mask]
    state_rewards: dict[str, Floats]
    choice_rewards: dict[str, Floats]


def _variables(packed: Array, layout: list[dict[str, Any]]) -> dict[str, Array]:
    """`packed` has a row of bytes for each state, which holds the variables bit against bit."""
    words = np.zeros((len(packed), (packed.shape[1] // 8 + 2) * 8), np.uint8)
    words[:, : packed.shape[1]] = packed
    columns, position, variables = np.ascontiguousarray(words.view("<u8").T), 0, {}
    for field in layout:
        size = field["padding"] if "padding" in field else field["type"]["size"]
        (word, shift), position = divmod(position, 64), position + size
        if "padding" not in field:
            bits = columns[word] >> shift
            if shift + size > 64:
                bits |= columns[word + 1] << (64 - shift)
            values = (bits & (2**size - 1)).view(np.int64) + field.get("offset", 0)
            # Fresh memory takes longer than the arithmetic, so each gets the least that it needs.
            kind = np.min_scalar_type(min(int(values.min()), -1 - int(values.max())))
            is_bool = field["type"]["type"] == "bool"
            variables[field["name"]] = values.astype(bool if is_bool else kind)
    return variables


def read_umb(path: Path) -> StormModel:
    with tarfile.open(path) as archive:
        files = {
            entry.name: file.read() for entry in archive if (file := archive.extractfile(entry))
        }
    index = json.loads(files["index.json"])
    states, choices, entries = (
        index["transition-system"][f"#{name}"] for name in ("states", "choices", "branches")
    )

    def array(name: str, kind: str, default: Array) -> Array:
        return np.frombuffer(files[f"{name}.bin"], kind) if f"{name}.bin" in files else default

    def mask(name: str) -> Mask:
        packed = np.frombuffer(files[f"{name}.bin"], np.uint8)
        return np.unpackbits(packed, count=states, bitorder="little").view(bool)

    def annotations(kind: str) -> dict[str, str]:
        listed = index["annotations"].get(kind, {})
        return {
            about.get("alias", ""): f"annotations/{kind}/{key}" for key, about in listed.items()
        }

    def rewards(owner: str, count: int) -> dict[str, Floats]:
        return {
            name: array(f"{folder}/{owner}/values", "<f8", np.zeros(count))
            for name, folder in annotations("rewards").items()
        }

    labels = {name: mask(f"{folder}/states/values") for name, folder in annotations("aps").items()}
    packed = np.frombuffer(files["valuations/states/valuations.bin"], np.uint8).reshape(states, -1)
    return StormModel(
        first_choice=array("state-to-choices", "<i8", np.arange(states + 1)),
        first_entry=array("choice-to-branches", "<i8", np.arange(choices + 1)),
        target=np.frombuffer(files["branch-to-target.bin"], "<i8"),
        probability=array("branch-to-probability", "<f8", np.ones(entries)),
        origin=array("actions/choices/values", "<u4", np.zeros(choices, int)),
        variables=_variables(packed, index["valuations"]["states"]["classes"][0]["variables"]),
        labels=labels | {"init": mask("state-is-initial")},
        state_rewards=rewards("states", states),
        choice_rewards=rewards("choices", choices),
    )
