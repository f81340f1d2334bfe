"""Resolves the names in an expression and checks its types."""

import dataclasses
import itertools
from typing import NamedTuple

from prmdsl.language import limits, syntax, terms
from prmdsl.language.diagnostics import Report, Span, fatal
from prmdsl.language.names import Names, Scope
from prmdsl.language.program import DISTRIBUTIONS
from prmdsl.language.terms import Number, Slot, Term, Type, Variable
from prmdsl.support.errors import suggest

_FUNCTIONS = ("min", "max", "abs", "floor", "ceil", "sqrt", "exp", "log", "next", "at")

_FOREIGN_FUNCTIONS = {
    "mod": "write `a % b`",
    "pow": "write `a ** b`",
    **dict.fromkeys(("int", "trunc"), "write `floor`, or for a truth value `1 if c else 0`"),
    "round": "write `floor(x + 0.5)`",
    "float": "drop it: `/` never rounds",
    "ln": "write `log`",
    **dict.fromkeys(("clip", "clamp"), "write `min(max(x, low), high)`"),
}


class Context(NamedTuple):
    """Where an expression stands. Without a scope it must be a constant."""

    scope: Scope | None
    in_label: bool = False
    inside_next: bool = False
    # Whether a named value stands for itself, or asks if its variable has it.
    as_value: bool = False


def describe(type: Type) -> str:
    if isinstance(type, Variable):
        return f"a value of `{type.name}`"
    return "a condition" if type == "bool" else "a number"


def _fit(left: Type, right: Type) -> bool:
    return left == right or "unknown" in (left, right) or {left, right} == {"int", "real"}


class Resolver:
    def __init__(
        self,
        names: Names,
        report: Report,
        overrides: dict[str, bool | Number],
        open: dict[str, Variable] | None = None,
    ) -> None:
        self.names = names
        self.report = report
        self.overrides = overrides
        # The parameters that stay symbols, for an export to leave open.
        self.open = open or {}
        self.used_definitions: set[str] = set()
        self.read_labels: set[Variable] = set()
        self._definitions: dict[tuple[str, Context], Term] = {}
        self._expanding: list[str] = []
        self._depth = 0

    def error(self, span: Span, message: str, help: str | None = None) -> Term:
        self.report.error(span, message, help=help)
        return terms.unknown(span)

    def expect(self, node: syntax.Expression, context: Context, wanted: Type) -> Term:
        term = self.resolve(node, context._replace(as_value=isinstance(wanted, Variable)))
        if _fit(term.type, wanted):
            return term
        text, help = node.span.excerpt, None
        if wanted == "bool":
            other = term.type.values[0] if isinstance(term.type, Variable) else "0"
            is_fixed = term.is_constant and isinstance(node, syntax.Literal)
            help = (
                "write `true` or `false`" if is_fixed else f"compare it, as in `{text} != {other}`"
            )
        elif isinstance(wanted, Variable):
            help = suggest("", wanted.values, f"values of `{wanted.name}`")
        elif term.type == "bool":
            help = f"to count it, write `1 if {text} else 0`"
        message = f"expected {describe(wanted)}, but `{text}` is {describe(term.type)}"
        return self.error(node.span, message, help)

    def settled(self, term: Term) -> Term:
        """A term that must be a constant by now."""
        if term.is_constant or term.type == "unknown":
            return term
        if term.reads:
            name = min(slot.variable.name for slot in term.reads)
            message = f"cannot leave `{name}` open: it decides which states exist"
            return self.error(term.span, message, "export once for each value, with `--set`")
        fault = terms.first_fault(term)
        return self.error(fault.span, terms.fault_message(fault, fault.value))

    def resolve(self, node: syntax.Expression, context: Context) -> Term:
        self._depth += 1
        if self._depth > limits.NESTING:
            raise self._too_deep(node.span)
        match node:
            case syntax.Name():
                term = self._name(node, context)
            case syntax.Call():
                term = self._call(node, context)
            case syntax.Operation():
                term = self._operation(node, context)
            case syntax.Literal(value=str()):
                term = self.error(
                    node.span, "quoted text can only stand in `at`", "drop the quotes"
                )
            case syntax.Literal(value=int() | float() as value):
                term = terms.constant(value, node.span)
        self._depth -= 1
        if term.operator == "fault" and term.value == terms.TOO_LARGE:
            return self.settled(term)
        if term.depth > limits.NESTING:
            raise self._too_deep(node.span)
        if term.size > limits.EXPRESSION_SIZE:
            message = (
                f"this expression has over {limits.EXPRESSION_SIZE:,} parts, which is the limit"
            )
            raise fatal(node.span, message, "each use of a `let` counts in full")
        return term

    @staticmethod
    def _too_deep(span: Span) -> Exception:
        message = f"this expression is nested deeper than the limit of {limits.NESTING} levels"
        return fatal(span, message, help="split it into several rules")

    def _name(self, name: syntax.Name, context: Context) -> Term:
        if name.text in self.names.doubtful:
            return terms.unknown(name.span)
        if name.text in self.names.definitions:
            term = self.definition(name, context)
            is_fixed = self.names.definitions[name.text].kind == "param" or term.is_constant
            return dataclasses.replace(term, span=name.span) if is_fixed else term
        symbol = self.names.scopes[context.scope].get(name.text) if context.scope else None
        if symbol is None:
            return self.error(name.span, *self.names.explain_missing(name, context.scope))
        if symbol.role == "action" and context.inside_next:
            message = f"`next` reads the next observation, and `{name.text}` is an action"
            return self.error(name.span, message, "move the action outside `next(...)`")
        if symbol.role == "label":
            self.read_labels.add(symbol.variable)
        current = terms.read(Slot(symbol.variable, context.inside_next), name.span)
        if symbol.number is None:
            return current
        value = terms.constant(symbol.number, name.span, symbol.variable)
        if context.as_value and symbol.role == "value":
            return value
        return terms.apply("==", [current, value], name.span)

    def definition(self, name: syntax.Name, context: Context) -> Term:
        definition = self.names.definitions[name.text]
        self.used_definitions.add(name.text)
        key = name.text, Context(None) if definition.kind == "param" else context
        if key in self._definitions:
            return self._definitions[key]
        if name.text in self._expanding:
            cycle = [*self._expanding[self._expanding.index(name.text) :], name.text]
            self.names.doubtful |= set(cycle)
            message = f"`{name.text}` is defined in terms of itself: {' -> '.join(cycle)}"
            return self.error(name.span, message, "break the cycle")
        self._expanding.append(name.text)
        term = self.resolve(definition.value, key[1])
        self._expanding.pop()
        if definition.kind == "param":
            term = self._parameter(definition, term)
        elif term.type != "unknown":
            term = terms.apply("let", [term], term.span, name.text)
        self._definitions[key] = term
        return term

    def _parameter(self, definition: syntax.Definition, default: Term) -> Term:
        name, span = definition.name.text, definition.value.span
        if name in self.open:
            return terms.read(Slot(self.open[name]), span)
        if name not in self.overrides:
            return default if default.reads else self.settled(default)
        given = terms.constant(self.overrides[name], span)
        if _fit(given.type, default.type):
            return self.settled(given)
        wanted = "`true` or `false`" if default.type == "bool" else "a number"
        shown = str(self.overrides[name]).lower()
        return self.error(span, f"`{name}` is set to {shown}, but it must be {wanted}")

    def _operation(self, node: syntax.Operation, context: Context) -> Term:
        operator, nodes = node.operator, node.operands
        if operator in ("==", "!="):
            operands = self._alike(node, nodes, context._replace(as_value=True), "compare")
        elif operator == "if":
            test = self.expect(nodes[0], context, "bool")
            operands = [test, *self._alike(node, nodes[1:], context, "choose between")]
        elif operator == "or" and (mistake := self._bare_alternative(nodes, context)):
            return mistake
        else:
            wanted: Type = "bool" if operator in ("and", "or", "not") else "real"
            operands = [self.expect(operand, context, wanted) for operand in nodes]
        return self._apply(operator, operands, node.span)

    def _bare_alternative(
        self, nodes: tuple[syntax.Expression, ...], context: Context
    ) -> Term | None:
        """`x == 1 or 2`, for which the usual advice would make a test that always holds."""
        for test, other in itertools.pairwise(nodes):
            is_test = isinstance(test, syntax.Operation) and test.operator == "=="
            if is_test and not isinstance(other, syntax.Operation | syntax.Call):
                assert isinstance(test, syntax.Operation)
                term = self.resolve(other, context._replace(as_value=False))
                if term.is_constant and term.type in ("int", "real"):
                    value, subject = other.span.excerpt, test.operands[0].span.excerpt
                    message = f"expected a condition, but `{value}` is a number"
                    help = f"write `{test.span.excerpt} or {subject} == {value}`"
                    return self.error(other.span, message, help)
        return None

    def _alike(
        self, node: syntax.Node, pair: tuple[syntax.Expression, ...], context: Context, verb: str
    ) -> list[Term]:
        left, right = self.resolve(pair[0], context), self.resolve(pair[1], context)
        if _fit(left.type, right.type):
            return [left, right]
        message = (
            f"cannot {verb} `{pair[0].span.excerpt}`, {describe(left.type)}, "
            f"and `{pair[1].span.excerpt}`, {describe(right.type)}"
        )
        return [self.error(node.span, message)]

    @staticmethod
    def _apply(operator: str, operands: list[Term], span: Span) -> Term:
        if any(operand.type == "unknown" for operand in operands):
            return terms.unknown(span)
        return terms.apply(operator, operands, span)

    def _call(self, node: syntax.Call, context: Context) -> Term:
        name, arguments = node.function.text, node.arguments
        if name in DISTRIBUTIONS and name != "constant":
            message = f"`{name}` is a distribution, and can only be a whole reward"
            return self.error(node.span, message, f"write `reward {name}(...)`")
        if name not in _FUNCTIONS:
            known = [*_FUNCTIONS, *list(DISTRIBUTIONS)[1:]]
            help = _FOREIGN_FUNCTIONS.get(name) or suggest(name, known, "functions")
            return self.error(node.function.span, f"unknown function `{name}`", help)
        several = name in ("min", "max")
        if several != (len(arguments) > 1):
            wanted = "two or more arguments" if several else "one argument"
            return self.error(node.span, f"`{name}` takes {wanted}, not {len(arguments)}")
        if name == "next":
            return self._next(node, context)
        if name == "at":
            return self._at(node, context)
        return self._apply(name, [self.expect(x, context, "real") for x in arguments], node.span)

    def _next(self, node: syntax.Call, context: Context) -> Term:
        if context.inside_next:
            return self.error(node.span, "`next` cannot stand inside another `next`")
        if not context.in_label:
            help = "declare a label that reads `next(...)`, and let the machine read that"
            message = "`next` can only be used in `labels` and in the world's `reward`"
            return self.error(node.span, message, help)
        return self.resolve(node.arguments[0], context._replace(inside_next=True))

    def _at(self, node: syntax.Call, context: Context) -> Term:
        grid, mark = self.names.grid, node.arguments[0]
        if context.scope is None:
            return self.error(node.span, "`at` is not a constant")
        if context.scope == "machine":
            help = f"declare a label, as in `labels {{ here: {node.span.excerpt} }}`, and read that"
            return self.error(node.span, "the machine cannot read the map", help)
        if grid is None:
            return self.error(node.span, "`at` needs a map", 'declare one with `map """ ... """`')
        if not (isinstance(mark, syntax.Literal) and isinstance(mark.value, str)):
            return self.error(mark.span, "`at` takes a mark in quotes", 'write it as in `at("C")`')
        if mark.value not in grid.marks:
            help = suggest(mark.value, grid.marks, "marks")
            return self.error(mark.span, f"the map has no mark `{mark.value}`", help)
        return self.on_cells(grid.cells == mark.value, node.span, context.inside_next)

    def on_cells(self, mask: object, span: Span, after: bool = False) -> Term:
        world = self.names.scopes["world"]
        if "x" not in world or "y" not in world:
            return terms.unknown(span)
        position = [terms.read(Slot(world[name].variable, after), span) for name in "xy"]
        return terms.apply("cells", position, span, mask)
