"""One look for every picture, and writing one to a file."""

import contextlib
import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from prmdsl.support.errors import InputError
from prmdsl.support.files import PathLike, check_writable, printable, write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000")
_FORMATS = ("png", "svg", "pdf")


def check_picture_path(path: PathLike) -> str:
    """The format that the path asks for."""
    check_writable(path)
    kind = Path(path).suffix[1:].lower()
    if kind not in _FORMATS:
        raise InputError(f"cannot write {path}: a picture's name ends in .png, .svg or .pdf")
    return kind


@contextlib.contextmanager
def _our_style() -> Iterator[None]:
    import matplotlib

    with matplotlib.rc_context():
        matplotlib.rcParams.update(
            {
                "font.size": 9,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "pdf.fonttype": 42,  # Publishers refuse the default Type 3 fonts.
                "svg.hashsalt": "prmdsl",
                "text.usetex": False,
            }
        )
        yield


def _rendered(figure: "Figure", kind: str = "png", dpi: int = 110) -> bytes:
    with _our_style(), io.BytesIO() as file:
        figure.savefig(file, format=kind, dpi=min(dpi, 8000 / max(figure.get_size_inches())))
        return file.getvalue()


@contextlib.contextmanager
def new_figure(inches: tuple[float, float], path: PathLike | None = None) -> Iterator["Figure"]:
    """With a path, it is saved when the block ends."""
    from matplotlib.figure import Figure

    kind = None if path is None else check_picture_path(path)
    with _our_style():
        figure = Figure(inches, layout="constrained")
        yield figure
    for text in [
        *figure.texts,
        *(t for axes in figure.axes for t in (*axes.texts, axes.title, axes.xaxis.label)),
        *(t for legend in figure.legends for t in legend.texts),
    ]:
        text.set_parse_math(False)  # A `$` from a user's file is a dollar sign.
        text.set_text("\n".join(map(printable, text.get_text().split("\n"))))
    # A notebook shows a figure by itself only once pyplot has been used.
    vars(figure)["_repr_png_"] = functools.partial(_rendered, figure)
    if path is not None and kind:
        write_bytes(path, _rendered(figure, kind, 200))
