"""Policies: an action index for each product state, and the files that store them by name."""

import json
import os
import warnings
from typing import Any

import numpy as np

from prmdsl.model.model import Model
from prmdsl.support.arrays import Ints
from prmdsl.support.errors import InputError, suggest
from prmdsl.support.files import PathLike, read_json, split_part, write_text

FORMAT = 1
# A saved run is read as a policy too.
_NEWEST_FORMAT = 2
_PARTS = ("policy", "best_guess")


def checked_policy(model: Model, policy: object) -> Ints:
    states, actions = model.product.rewards.shape
    array = np.asarray(policy if isinstance(policy, list | tuple | np.ndarray) else [None])
    if array.shape != (states,) or array.dtype.kind not in "iu":
        raise InputError(f"a policy for {model.name} is an array of {states:,} action indices")
    if array.min() < 0 or array.max() >= actions:
        raise InputError(f"a policy for {model.name} takes actions from 0 to {actions - 1}")
    return array.astype(np.int64)


def by_name(model: Model, policy: Ints) -> dict[str, dict[str, str]]:
    """`table[machine state][observation]` is the action."""
    table: dict[str, dict[str, str]] = {}
    for state, action in enumerate(policy.tolist()):
        machine_state, observation = model.state_names(state)
        table.setdefault(machine_state, {})[observation] = model.action_names[action]
    return table


def save_policy(model: Model, policy: Ints, path: PathLike) -> None:
    model.require_other_file(path)
    content = {
        "format": FORMAT,
        "model": model.name,
        "fingerprint": model.fingerprint,
        "policy": by_name(model, checked_policy(model, policy)),
    }
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def load_policy(model: Model, path: PathLike) -> Ints:
    """Reads a policy file, the last policy of a saved run, or with `:best_guess` its best guess."""
    path, part = split_part(path)
    content, key = (
        read_json(path, "a policy file", _NEWEST_FORMAT),
        (part or "policy").replace("-", "_"),
    )
    if key not in _PARTS:
        raise InputError(f"{path} has no part `{part}`; {suggest(key, _PARTS, 'parts')}")
    table: Any = content.get(key)
    if table is None and key == "best_guess":
        raise InputError(f"{path} has no best guess: only a run saved since version 0.2.0 has one")
    if table is None and "best_guess" in content:
        raise InputError(f"the learner of {path} had no `policy`; use {path}:best_guess")
    if not isinstance(table, dict) or not all(isinstance(row, dict) for row in table.values()):
        raise InputError(f"{path} is damaged, or is not a policy file: it has no `policy` table")
    chosen = {(q, o): action for q, row in table.items() for o, action in row.items()}
    misfit = f"{os.fspath(path)} is damaged, or belongs to another model than {model.name}"
    policy = np.zeros(len(model.closed), np.int64)
    for state in range(len(policy)):
        names = model.state_names(state)
        if names not in chosen:
            raise InputError(f"{misfit}: it has no action for the state ({', '.join(names)})")
        action = chosen.pop(names)
        if action not in model.action_names:
            hint = suggest(str(action), model.action_names, "actions")
            raise InputError(f"{misfit}: it takes the unknown action `{action}`; {hint}")
        policy[state] = model.action_names.index(action)
    for names in chosen:
        raise InputError(f"{misfit}: it has the unknown state ({', '.join(names)})")
    if content.get("fingerprint", model.fingerprint) != model.fingerprint:
        message = f"{path} has this model's states, but was made for other probabilities or rewards"
        warnings.warn(message, stacklevel=2)
    return policy
