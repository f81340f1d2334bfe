"""Results on standard output; diagnostics and progress on standard error."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import click

from prmdsl.files import write_bytes
from prmdsl.language.diagnostics import Diagnostic

_COLOURS = {"error": "red", "warning": "yellow", "note": "cyan"}


def show_message(severity: str, text: str) -> None:
    word = (
        severity
        if os.environ.get("NO_COLOR")
        else click.style(severity, _COLOURS[severity], bold=True)
    )
    click.echo(f"{word}: {text}", file=sys.stderr)


def show_diagnostics(diagnostics: Iterable[Diagnostic]) -> None:
    for diagnostic in diagnostics:
        show_message(diagnostic.severity, str(diagnostic).partition(": ")[2] + "\n")


def show_json(content: dict[str, Any]) -> None:
    click.echo(json.dumps(content, indent=2, allow_nan=False))


def show_table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), numbers: int = 0) -> None:
    """The last `numbers` columns are aligned to the right."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*header, box=None, pad_edge=False, show_header=bool(header))
    for column in table.columns[len(header) - numbers :]:
        column.justify = "right"
    for row in rows:
        table.add_row(*map(Text, row))
    # A wide console never cuts a number short; the terminal wraps what it must.
    console = Console(width=10_000, color_system=None)
    with console.capture() as captured:
        console.print(table)
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))


def deliver(content: str | bytes, path: str | None) -> None:
    """Writes to the file, or to standard output. Text is UTF-8 whatever the console is."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    if path in (None, "-"):
        click.echo(data, nl=False)
    else:
        write_bytes(str(path), data)


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances it. Only a terminal sees the bar."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)
