"""A model as a Gymnasium environment."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from prmdsl.compiler.tables import all_moves
from prmdsl.model.loading import load
from prmdsl.model.model import Model
from prmdsl.support.errors import InputError, import_extra
from prmdsl.support.files import PathLike

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = import_extra("gymnasium", "gym")

_ID = "prmdsl/Model-v0"
_Observation = tuple[int, int]


class ModelEnv(gymnasium.Env[Any, Any]):
    """The observation is the pair of indices (q, o). An episode never ends by itself."""

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        model: Model | PathLike,
        params: Mapping[str, float] | None = None,
        render_mode: str | None = None,
    ) -> None:
        if isinstance(model, Model) and params:
            raise InputError("`params` go with a path: this model is compiled already")
        if render_mode not in (None, "ansi"):
            raise InputError(f"the only render mode is 'ansi', not {render_mode!r}")
        self.model = model if isinstance(model, Model) else load(model, params)
        self.render_mode = render_mode
        sizes, discrete = self.model.sizes, gymnasium.spaces.Discrete
        pair = discrete(sizes["machine_states"]), discrete(sizes["observations"])
        self.observation_space = gymnasium.spaces.Tuple(pair)
        self.action_space = discrete(sizes["actions"])
        self._moves = all_moves(self.model.world, self.model.machine, self.model.product)
        self._state: int | None = None

    def _current(self) -> int:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset() first")
        return self._state

    def _view(self, label: tuple[str, ...]) -> tuple[_Observation, dict[str, Any]]:
        state, product = self._current(), self.model.product
        machine_state, observation = self.model.state_names(state)
        info = {"machine_state": machine_state, "observation": observation, "label": label}
        return (int(product.machine_state[state]), int(product.observation[state])), info

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[_Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self.model.product.start
        return self._view(())

    def step(self, action: int) -> tuple[_Observation, float, bool, bool, dict[str, Any]]:
        moves, actions = self._moves, self.model.world.actions
        if not self.action_space.contains(action):
            raise InputError(f"an action is an index from 0 to {actions - 1}, not {action!r}")
        row = self._current() * actions + int(action)
        first, stop = moves.starts[row : row + 2]
        bounds = moves.probability[first : stop - 1].cumsum()
        move = first + bounds.searchsorted(self.np_random.random(1), side="right")
        reward = moves.rewards.take(move).draw_totals(np.ones(1, int), self.np_random)
        self._state = int(moves.target[move[0]])
        observation, info = self._view(self.model.label_names[moves.label[move[0]]])
        info["action"] = self.model.action_names[action]
        return observation, float(reward[0]), False, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        model, state = self.model, self._current()
        lines = ["machine: {}\nworld: {}".format(*model.state_names(state))]
        if grid := model.program.world.grid:
            cells = np.where(grid.cells == "@", ".", grid.cells)
            x, y = model.world.states[model.product.observation[state], :2]
            cells[y, x] = "@"
            lines += ["".join(row) for row in cells]
        return "\n".join(lines) + "\n"


def _arguments(model: Model | PathLike, params: Mapping[str, float] | None) -> dict[str, Any]:
    """Plain values for a path, so that the spec can be written as JSON."""
    if isinstance(model, Model):
        return {"model": model}
    plain = {name: np.asarray(value).tolist() for name, value in (params or {}).items()}
    return {"model": os.path.abspath(model), "params": plain}


def make_env(
    model: Model | PathLike,
    params: Mapping[str, float] | None = None,
    render_mode: str | None = None,
) -> gymnasium.Env[Any, Any]:
    """An environment with no wrappers, from a model or the path of one."""
    env = ModelEnv(model, params, render_mode)
    arguments = _arguments(model, params) | {"render_mode": render_mode}
    env.spec = dataclasses.replace(gymnasium.spec(_ID), kwargs=arguments)
    return env


gymnasium.register(_ID, entry_point="prmdsl.gym:_ModelEnv")
