"""A controller as a graph, and its actions as a table for the map."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from prmdsl.formats.machine_graph import Edge
from prmdsl.model.controller import Controller
from prmdsl.model.model import Model
from prmdsl.model.signals import process_for
from prmdsl.pictures.diagram import Graph
from prmdsl.pictures.maps import Places
from prmdsl.planning.hidden.controlled import controlled
from prmdsl.support.arrays import Ints, Mask, owners

_CAPTION = (
    "The controller's memory. An edge reads: label / the rewards that take it. On any other step "
    "that a run meets, it stays."
)
_MOST_LINES = 6


class DrawnController(NamedTuple):
    """`actions` and `visited` are by place, which is `memory * O + o`."""

    graph: Graph
    places: Places
    actions: Ints
    visited: Mask


def _range_text(cuts: tuple[float, ...], ranks: list[int]) -> str:
    """The rewards of some neighbouring ranges."""
    low = f"{cuts[ranks[0] - 1]:.3g}" if ranks[0] else ""
    high = f"{cuts[ranks[-1]]:.3g}" if ranks[-1] < len(cuts) else ""
    if low and high:
        return f" / {low}" if low == high else f" / {low} to {high}"
    return f" / >\xa0{low}" if low else f" / ≤\xa0{high}" if high else ""


def _edges(model: Model, controller: Controller, is_met: Mask) -> list[Edge]:
    """`is_met[memory, signal]` is whether a run can meet that signal there."""
    alphabet, following = controller.alphabet, controller.memory.following
    lines: dict[tuple[int, int], dict[str, None]] = defaultdict(dict)
    for memory, (input, first) in itertools.product(
        range(controller.states), enumerate(alphabet.first_signal[:-1].tolist())
    ):
        cuts = alphabet.cuts[input]
        label = " and ".join(model.label_names[alphabet.label[input]]) or "no label"
        targets = following[memory, first : first + len(cuts) + 1].tolist()
        for target, group in itertools.groupby(range(len(targets)), targets.__getitem__):
            ranks = list(group)
            if target != memory and is_met[memory, first + np.array(ranks)].any():
                lines[memory, target][label + _range_text(cuts, ranks)] = None
    return [Edge(*ends, tuple(texts), 0) for ends, texts in sorted(lines.items())]


def _with_actions(model: Model, title: str, actions: Ints, visited: Mask) -> str:
    """Names the action in each observation that a run meets, as far as there is room."""
    observations = np.flatnonzero(visited)
    if len(observations) > 1 and len(set(actions[observations].tolist())) == 1:
        return f"{title}\n{model.action_names[actions[observations[0]]]}"
    lines = [
        f"{model.observation_names[o]}: {model.action_names[actions[o]]}" for o in observations
    ]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [f"and {len(lines) - _MOST_LINES + 1:,} more"]
    return "\n".join([title, *lines])


def drawn_controller(
    model: Model, controller: Controller, step: int, has_map: bool
) -> DrawnController:
    process = process_for(model.world, model.machine, controller.alphabet)
    joint, observations = controlled(*process, controller).joint, len(model.world.states)
    memory, observation = np.divmod(np.arange(controller.states * observations), observations)
    policy = controller.policy_at(memory, observation)
    actions = policy.at(min(step, policy.horizon - 1), np.arange(len(memory)))
    visited = np.zeros(len(memory), bool)
    visited[(joint.memory * observations + joint.observation)[joint.available.any(axis=1)]] = True
    is_met = np.zeros(controller.memory.following.shape, bool)
    state = owners(joint.signals.indptr) // model.world.actions
    is_met[joint.memory[state], joint.signals.indices] = True
    names = titles = [f"m{m}" for m in range(controller.states)]
    caption = _CAPTION
    if not has_map:
        rows = zip(names, *(x.reshape(-1, observations) for x in (actions, visited)), strict=True)
        titles = [_with_actions(model, *row) for row in rows]
        caption += " A state lists its actions" + (f" at step {step}." if model.horizon else ".")
    start, never = np.array([controller.memory.start]), np.zeros(controller.states, bool)
    graph = Graph(titles, _edges(model, controller, is_met), start, never, caption)
    places = Places(memory, observation, model.world.terminal[observation], names)
    return DrawnController(graph, places, actions, visited)
