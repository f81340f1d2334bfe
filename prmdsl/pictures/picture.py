"""Puts the diagram and the policy's panels on one page. All lengths are in inches."""

import math
import textwrap

from prmdsl.formats.edges import CAPTION
from prmdsl.model.model import Model
from prmdsl.pictures.diagram import Diagram
from prmdsl.pictures.figures import figure_file
from prmdsl.pictures.maps import PolicyPanels
from prmdsl.planning.gain import PolicyLike, fixed_policy
from prmdsl.support.errors import InputError, PrmdslError
from prmdsl.support.files import PathLike

_MOST_PANELS = 64
_PAGE_WIDTH, _GAP, _TITLE, _CAPTION = 7.2, 0.14, 0.36, 0.42


def _check_count(count: int, what: str) -> None:
    if count > _MOST_PANELS:
        raise PrmdslError(
            f"`draw` takes at most {_MOST_PANELS} {what}, and this model has {count:,}; "
            "draw a smaller one with `--set`, or use `export --dot`"
        )


def draw_model(model: Model, path: PathLike, policy: PolicyLike | None) -> None:
    _check_count(len(model.machine.states), "machine states")
    grid, panels = model.program.world.grid, None
    if grid is None and policy is not None and policy != "optimal":
        raise InputError(f"{model.name} has no map to draw a policy on")
    diagram = Diagram(model)
    width, below = max(diagram.size[0], 5.0) + 2 * _GAP, 0.0
    if (
        grid
        and (actions := fixed_policy(model, "optimal" if policy is None else policy)) is not None
    ):
        panels = PolicyPanels(model, grid, actions)
        count, (high, wide) = len(panels.titles), grid.cells.shape
        _check_count(count, "panels")
        width = max(width, _PAGE_WIDTH)
        most_columns = max(1, int(width / max(1.5, 0.17 * wide)))
        rows = math.ceil(count / most_columns)
        columns = math.ceil(count / rows)
        cell = min(0.3, ((width - _GAP) / columns - _GAP) / wide, 6 / high)
        below = rows * (cell * high + _TITLE) + _CAPTION
    height = diagram.size[1] + _CAPTION + below
    with figure_file(path, (width, height)) as figure:
        figure.set_layout_engine("none")

        def box(
            left: float, bottom: float, w: float, h: float
        ) -> tuple[float, float, float, float]:
            return left / width, bottom / height, w / width, h / height

        def caption(text: str, top: float) -> None:
            text = textwrap.fill(text, int(17 * width))
            figure.text(
                0.5, (top - 0.08) / height, text, size=7.5, color="#555555", ha="center", va="top"
            )

        diagram.draw(
            figure.add_axes(box((width - diagram.size[0]) / 2, below + _CAPTION, *diagram.size))
        )
        caption(CAPTION, below + _CAPTION)
        if panels:
            margin = (width - columns * (cell * wide + _GAP) + _GAP) / 2
            for index in range(count):
                row, column = divmod(index, columns)
                left, bottom = (
                    margin + column * (cell * wide + _GAP),
                    below - (row + 1) * (cell * high + _TITLE),
                )
                panels.draw(
                    figure.add_axes(box(left, bottom, cell * wide, cell * high)), index, cell
                )
            caption(panels.caption, _CAPTION)
