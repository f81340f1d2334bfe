"""Places in a source file, and the errors and warnings that point at them."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from prmdsl.language import limits
from prmdsl.support.errors import PrmdslError

_SHOWN_COLUMNS = 120


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    text: str
    included: bool = False


class Span(NamedTuple):
    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def place(self) -> str:
        return f"{self.source.name}:{self.line}"

    @property
    def excerpt(self) -> str:
        """The text on one line, short enough to quote in a message."""
        text = " ".join(self.text.split())
        return text if len(text) <= 60 else text[:57] + "..."

    def to(self, last: "Span") -> "Span":
        return Span(self.source, self.start, last.end)


@dataclass(frozen=True)
class Diagnostic:
    """An error or a warning. `line` and `column` count from 1; a whole file has neither."""

    severity: Literal["error", "warning"]
    message: str
    file: str
    line: int | None = None
    column: int | None = None
    length: int = 1
    source_line: str = ""
    notes: tuple[str, ...] = ()
    help: str | None = None

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"notes": list(self.notes)}

    def __str__(self) -> str:
        margin = " " * len(str(self.line or 1))
        lines = [f"{self.severity}: {self.message}"]
        if self.line and self.column:
            shown, underline = _underlined(self.source_line, self.column - 1, self.length)
            lines += [
                f"{margin}--> {self.file}:{self.line}:{self.column}",
                f"{margin} |",
                f"{self.line} | {shown}".rstrip(),
                f"{margin} | {underline}",
            ]
        lines += [f"{margin} = {note}" for note in self.notes]
        if self.help:
            lines.append(f"{margin} = help: {self.help}")
        return "\n".join(_printable(line) for line in lines)


def _printable(text: str) -> str:
    """Control characters from a file must not reach a terminal."""
    return "".join(c if c.isprintable() else "?" for c in text.replace("\t", "    "))


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in _printable(text)
    )


def _underlined(line: str, start: int, length: int) -> tuple[str, str]:
    before, rest = line[:start], line[start:]
    if len(before) > _SHOWN_COLUMNS:
        before = "..." + before[-40:]
    if len(rest) > _SHOWN_COLUMNS:
        rest = rest[:_SHOWN_COLUMNS] + "..."
    return before + rest, " " * _width(before) + "^" * max(1, _width(rest[:length]))


def _located(
    severity: Literal["error", "warning"],
    span: Span,
    message: str,
    notes: tuple[str, ...],
    help: str | None,
) -> Diagnostic:
    text = span.source.text
    first = text.rfind("\n", 0, span.start) + 1
    last = text.find("\n", span.start)
    last = len(text) if last < 0 else last
    return Diagnostic(
        severity,
        message,
        span.source.name,
        span.line,
        span.start - first + 1,
        max(1, min(span.end, last) - span.start),
        text[first:last],
        notes,
        help,
    )


class ModelError(PrmdslError):
    """A model that cannot be used. `diagnostics` holds every cause that was found."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class Report:
    """Collects diagnostics, so that independent mistakes come out in one run."""

    def __init__(self) -> None:
        self._found: dict[tuple[Span, str], Diagnostic] = {}
        self.errors = 0

    def error(self, span: Span, message: str, *notes: str, help: str | None = None) -> None:
        if (span, message) not in self._found:
            self._found[span, message] = _located("error", span, message, notes, help)
            self.errors += 1
        if self.errors >= limits.DIAGNOSTICS:
            self.raise_errors()

    def warning(self, span: Span, message: str, *notes: str, help: str | None = None) -> None:
        if len(self._found) < limits.DIAGNOSTICS:
            self._found[span, message] = _located("warning", span, message, notes, help)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return tuple(
            sorted(self._found.values(), key=lambda d: (d.severity, d.file, d.line, d.column))
        )

    def raise_errors(self) -> None:
        if self.errors:
            raise ModelError(self.diagnostics)


def fatal(span: Span, message: str, *notes: str, help: str | None = None) -> ModelError:
    """The error for a fault after which nothing more can be checked."""
    return ModelError([_located("error", span, message, notes, help)])
