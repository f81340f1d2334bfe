"""A policy as arrows on the map: a panel for each machine state."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap

from prmdsl.formats.edges import state_titles
from prmdsl.language.grid import Grid
from prmdsl.model.model import Model
from prmdsl.planning.gain import induced_chain
from prmdsl.support.arrays import Floats, Ints, distinct_rows, owners

_WALL, _FLOOR, _MARK = "#4D4D4D", "#FFFFFF", "#FBE3B0"
_VISITED, _UNVISITED = "#1A1A1A", "#BDBDBD"


class PolicyPanels:
    """Where the world has variables beside x and y, each of their values has its own panels."""

    def __init__(self, model: Model, grid: Grid, policy: Ints) -> None:
        self.model, self.grid, self.policy = model, grid, policy
        observed = model.world.states[model.product.observation]
        self.position = observed[:, :2]
        examples, self.panel = distinct_rows(
            np.column_stack([model.product.machine_state, observed[:, 2:]])
        )
        machine_titles, extras = state_titles(model), model.program.world.variables[2:]
        self.titles = [
            ", ".join(
                [
                    machine_titles[model.product.machine_state[s]],
                    *(v.show(x) for v, x in zip(extras, observed[s, 2:], strict=True)),
                ]
            )
            for s in examples
        ]
        self.visited = np.zeros(len(policy), bool)
        self.visited[induced_chain(model.product, policy)[0]] = True
        transitions = model.world.transitions
        observation, self._action = np.divmod(owners(transitions.indptr), model.world.actions)
        self._from = model.world.states[observation, :2]
        self._step = model.world.states[transitions.indices, :2] - self._from
        self.directions = self._directions()
        self._walls = self._thin_walls()

    def _directions(self) -> Floats:
        """Which way each action mostly moves: 0 if it does not, or if another does the same."""
        result = np.zeros((self.model.world.actions, 2))
        weighted = self._step.clip(-1, 1) * self.model.world.transitions.data[:, None]
        np.add.at(result, self._action, weighted)
        length = np.hypot(*result.T)[:, None]
        clear = length > 0.1 * len(self.model.world.states)
        result = np.where(clear, np.round(result / length.clip(min=1e-9)), 0)
        result[
            np.setdiff1d(np.arange(len(result)), np.unique(result, axis=0, return_index=True)[1])
        ] = 0
        return result

    def _thin_walls(self) -> list[list[tuple[float, float]]]:
        """The borders between floor cells that no step crosses."""
        segments = []
        for name, (dx, dy) in (("east", (1, 0)), ("south", (0, 1))):
            blocked = self.grid.can_move(name)
            for sign in (1, -1):
                crossing = (self._step == (sign * dx, sign * dy)).all(axis=1)
                x, y = (self._from[crossing] + min(sign, 0) * np.array([dx, dy])).T
                blocked[y, x] = False
            for y, x in np.argwhere(blocked) + np.array([dy, dx]) / 2:
                segments.append([(x - dy / 2, y - dx / 2), (x + dy / 2, y + dx / 2)])
        return segments

    @property
    def caption(self) -> str:
        text = (
            "The action in each cell, by machine state. Grey: a cell that this policy never visits."
        )
        names = self.model.action_names
        numbered = [
            f"{i + 1} = {name}" for i, name in enumerate(names) if not self.directions[i].any()
        ]
        return f"{text} Actions: {', '.join(numbered)}." if numbered else text

    def draw(self, axes: Axes, panel: int, cell_inches: float) -> None:
        cells, points = self.grid.cells, 72 * cell_inches
        height, width = cells.shape
        marked = np.isin(cells, self.grid.marks)
        borders = np.arange(width + 1) - 0.5, np.arange(height + 1) - 0.5
        shades = ListedColormap([_WALL, _FLOOR, _MARK])
        kinds = self.grid.floor.astype(int) + marked
        axes.pcolormesh(
            *borders, kinds, cmap=shades, vmin=0, vmax=2, edgecolors="#00000018", linewidth=0.3
        )
        axes.add_collection(
            LineCollection(self._walls, colors=_WALL, linewidths=1.5, capstyle="projecting")
        )
        for y, x in np.argwhere(marked):
            axes.text(
                x - 0.46,
                y - 0.44,
                cells[y, x],
                size=0.46 * points,
                weight="bold",
                color="#8A4B00",
                va="top",
            )
        states = np.flatnonzero(self.panel == panel)
        (x, y), action = self.position[states].T, self.policy[states]
        colours = np.where(self.visited[states], _VISITED, _UNVISITED)
        aside = 0.17 * marked[y, x]  # Makes room for the mark.
        moves = self.directions[action].any(axis=1)
        if moves.any():
            arrows = self.directions[action] * (0.62 - 0.9 * aside)[:, None]
            axes.quiver(
                (x + aside)[moves],
                (y + aside)[moves],
                *arrows[moves].T,
                color=colours[moves].tolist(),
                pivot="middle",
                angles="xy",
                scale_units="xy",
                scale=1,
                units="xy",
                width=0.07,
                headwidth=4,
                headlength=3.6,
                headaxislength=3.3,
            )
        for i in np.flatnonzero(~moves):
            place = x[i] + aside[i], y[i] + aside[i]
            axes.text(
                *place,
                str(action[i] + 1),
                size=0.5 * points,
                color=colours[i],
                ha="center",
                va="center",
            )
        axes.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color=_WALL, linewidth=1.2)
        axes.set_title(
            textwrap.fill(self.titles[panel], max(16, int(15 * cell_inches * width))),
            size=8.5,
            pad=3,
        )
