"""Reads a machine file of RodrigoToroIcarte/reward_machines. Its lines are parsed, never run."""

import ast
import re
import warnings
from typing import Any, NamedTuple

from prmdsl.language import limits
from prmdsl.language.diagnostics import Diagnostic, ModelError, Source, Span, fatal
from prmdsl.support.files import PathLike, read_text

_EDGE_FORM = "an edge is `(from, to, 'formula', ConstantRewardFunction(c))`"
_LITERAL = re.compile(r"\s*((?:!\s*)*)(True|False|[^\W\d_])\s*")


class _Edge(NamedTuple):
    source: int
    target: int
    formula: str
    letters: set[str]
    reward: float


class _Line:
    def __init__(self, span: Span) -> None:
        self.span = span
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(span.text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise fatal(span, "cannot read this line", help=_EDGE_FORM) from None

    def place(self, node: ast.expr) -> Span:
        line = self.span.text.encode()  # The parser counts columns in bytes.
        start, end = (
            len(line[:offset].decode()) for offset in (node.col_offset, node.end_col_offset)
        )
        return Span(self.span.source, self.span.start + start, self.span.start + end)

    def number(self, node: ast.expr, what: str, whole: bool = True) -> float:
        sign, inner = 1, node
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            sign, inner = (-1 if isinstance(node.op, ast.USub) else 1), node.operand
        value: Any = inner.value if isinstance(inner, ast.Constant) else None
        if type(value) in ((int,) if whole else (int, float)) and abs(value) < 1e100:
            return int(sign * value) if type(value) is int else float(sign * value)
        raise fatal(self.place(node), f"expected {what}, as a {'whole ' * whole}number")

    def state(self, node: ast.expr, what: str = "a state") -> int:
        return int(self.number(node, what))

    def terminals(self) -> set[int]:
        if not isinstance(self.tree, ast.List):
            raise fatal(
                self.span, "expected the list of terminal states", help="write `[2]`, or `[]`"
            )
        return {self.state(node) for node in self.tree.elts}

    def edge(self) -> _Edge:
        if not (isinstance(self.tree, ast.Tuple) and len(self.tree.elts) == 4):
            raise fatal(self.span, "this line is not an edge", help=_EDGE_FORM)
        source, target, formula, reward = self.tree.elts
        return _Edge(
            self.state(source), self.state(target), *self._formula(formula), self._reward(reward)
        )

    def _reward(self, node: ast.expr) -> float:
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            raise fatal(self.place(node), "expected a reward", help=_EDGE_FORM)
        if node.func.id != "ConstantRewardFunction":
            message = f"cannot import the reward class `{node.func.id}`"
            raise fatal(
                self.place(node.func), message, help="only `ConstantRewardFunction` is read"
            )
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if len(arguments) != 1:
            raise fatal(self.place(node), "`ConstantRewardFunction` takes one number")
        return self.number(arguments[0], "the reward", whole=False)

    def _formula(self, node: ast.expr) -> tuple[str, set[str]]:
        if not (isinstance(node, ast.Constant) and isinstance(node.value, str)):
            raise fatal(self.place(node), "expected a formula in quotes", help=_EDGE_FORM)
        letters = set()

        def literal(text: str) -> str:
            if not (match := _LITERAL.fullmatch(text)):
                help = "a formula joins single letters, `True` and `False` with `!`, `&` and `|`"
                raise fatal(
                    self.place(node), f"cannot read `{text.strip()}` in this formula", help=help
                )
            letters.update([match[2]] if len(match[2]) == 1 else [])
            word = {"True": "any", "False": "false"}.get(match[2], match[2])
            return "not " * (match[1].count("!") % 2) + word

        clauses = (" and ".join(map(literal, c.split("&"))) for c in node.value.split("|"))
        return " or ".join(clauses), letters


def _read(source: Source) -> tuple[int, set[int], list[_Edge]]:
    spans = [Span(source, *m.span(1)) for m in re.finditer(r"^[ \t]*([^#\s].*)", source.text, re.M)]
    if len(spans) < 2:
        message = (
            "expected the start state on one line, and the list of terminal states on the next"
        )
        raise fatal(spans[0] if spans else Span(source, 0, 0), message)
    first = _Line(spans[0])
    start, terminals = first.state(first.tree, "the start state"), _Line(spans[1]).terminals()
    if start in terminals:
        raise fatal(spans[1], f"the start state {start} is terminal, so no episode has a step")
    edges: list[_Edge] = []
    problems: list[Diagnostic] = []
    for span in spans[2:]:
        try:
            edges.append(_Line(span).edge())
        except ModelError as error:
            problems += error.diagnostics
    if problems:
        raise ModelError(problems[: limits.DIAGNOSTICS])
    return start, terminals, edges


def import_machine(path: PathLike) -> str:
    """The `machine` block that repeats the file's task for ever."""
    start, terminals, edges = _read(Source(str(path), read_text(path, limits.FILE_BYTES)))
    edges = [edge for edge in edges if edge.source not in terminals]
    states = dict.fromkeys([start, *sorted({s for edge in edges for s in edge[:2]} - terminals)])

    def name(state: int) -> str:
        return f"u{start if state in terminals else state}".replace("-", "_")

    letters = sorted(set().union(*(edge.letters for edge in edges)))
    lines = [
        "# Imported from a reward_machines file. The first rule that matches wins.",
        "# There, reaching a terminal state or matching no edge ends the episode.",
        "# Here, both return the machine to its start, and matching no edge pays 0.",
        "# Its labels are read after the move, so declare each with `next`, as in:",
        "#",
        "#   labels {",
        *(f'#     {letter}: next(at("{letter}"))' for letter in letters),
        "#   }",
        "machine {",
        f"  states {', '.join(map(name, states))}",
        "",
        *(
            f"  {name(edge.source)} on {edge.formula} -> {name(edge.target)}"
            + f" reward {edge.reward!r}" * bool(edge.reward)
            for edge in edges
        ),
        f"  on any -> {name(start)}",
        "}",
    ]
    return "\n".join(lines) + "\n"
