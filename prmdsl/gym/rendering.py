"""A state as text, or as a picture of the map."""

import numpy as np

from prmdsl.model.model import Model
from prmdsl.support.arrays import Array

_CELL_PIXELS, _MOST_PIXELS = 32, 1024
_WALL, _FLOOR, _AGENT = (77, 77, 77), (255, 255, 255), (0, 0, 0)
_MARKS = [
    (230, 159, 0),
    (86, 180, 233),
    (0, 158, 115),
    (240, 228, 66),
    (213, 94, 0),
    (204, 121, 167),
]


def as_text(model: Model, state: int) -> str:
    lines = ["machine: {}\nworld: {}".format(*model.state_names(state))]
    if grid := model.program.world.grid:
        cells = np.where(grid.cells == "@", ".", grid.cells)
        x, y = model.world.states[model.product.observation[state], :2]
        cells[y, x] = "@"
        lines += ["".join(row) for row in cells]
    return "\n".join(lines) + "\n"


def as_pixels(model: Model, state: int) -> Array:
    """Each mark has a colour, and the agent is a black disc."""
    grid = model.program.world.grid
    assert grid is not None
    colours = np.where(grid.floor[..., None], _FLOOR, _WALL).astype(np.uint8)
    for index, mark in enumerate(grid.marks):
        colours[grid.cells == mark] = _MARKS[index % len(_MARKS)]
    side = max(1, min(_CELL_PIXELS, _MOST_PIXELS // max(grid.cells.shape)))
    pixels = colours.repeat(side, axis=0).repeat(side, axis=1)
    x, y = side * model.world.states[model.product.observation[state], :2]
    across = np.arange(side) - (side - 1) / 2
    pixels[y : y + side, x : x + side][np.hypot(across[:, None], across) <= 0.35 * side + 0.4] = (
        _AGENT
    )
    return pixels
