"""Terms: expressions whose names are resolved, types known and constants folded."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from prmdsl.language import limits
from prmdsl.language.diagnostics import Span

Number: TypeAlias = int | float
# A sum that cancels to this share of its largest part is rounding dust, as in 1 - 0.7 - 0.3.
DUST = 1e-15
LARGEST_DUST = 1e-9


@dataclass(frozen=True, eq=False)
class Variable:
    """A state variable, the action, a label or an open parameter. Values count from 0."""

    name: str
    span: Span
    kind: Literal["int", "bool", "named", "real"]
    low: int
    high: int
    values: tuple[str, ...] = ()
    value_spans: tuple[Span, ...] = ()

    @property
    def type(self) -> "Type":
        return self if self.kind == "named" else self.kind

    def show(self, value: Number) -> str:
        if self.kind == "named":
            return self.values[int(value)]
        return f"{self.name} = {str(bool(value)).lower() if self.kind == 'bool' else int(value)}"


# "unknown" is the type of an expression that has already been reported.
Type: TypeAlias = Literal["int", "real", "bool", "unknown"] | Variable


class Slot(NamedTuple):
    """What a term can read: a variable before the step, or after it."""

    variable: Variable
    after: bool = False


@dataclass(frozen=True, eq=False, slots=True)
class Term:
    """`operator` applied to `operands`. Five operators carry a `value`:

    `constant` its number, `read` its Slot, `let` its name, `cells` a mask over the map
    (its operands are x and y), and `fault` the reason why a constant has no value.
    """

    operator: str
    operands: tuple["Term", ...]
    value: Any
    type: Type
    span: Span
    reads: frozenset[Slot] = frozenset()
    depth: int = 1
    size: int = 1

    @property
    def is_constant(self) -> bool:
        return self.operator == "constant"

    @property
    def reads_next(self) -> bool:
        return any(slot.after for slot in self.reads)


COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
DIVISION_BY_ZERO = "division by zero"
NOT_FINITE = "has no finite value"
TOO_LARGE = f"is larger than the limit of {limits.LARGEST_CONSTANT:g} for a constant"


def _sum(*parts: Number) -> Number:
    total: Number = 0
    for part in parts:
        total += part
    return 0 if abs(total) <= min(DUST * max(map(abs, parts)), LARGEST_DUST) else total


def _power(base: Number, exponent: Number) -> Number:
    rough = math.pow(base, exponent)  # Overflows at once, where integers would take for ever.
    whole = isinstance(base, int) and isinstance(exponent, int) and exponent >= 0
    return base**exponent if whole and abs(base) > 1 else rough


_FOLDS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    "sum": _sum,
    "negate": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": _power,
    "not": operator.not_,
    "min": min,
    "max": max,
    "abs": abs,
    "floor": math.floor,
    "ceil": math.ceil,
    "sqrt": math.sqrt,
    "exp": math.exp,
    "log": math.log,
}


def constant(value: bool | Number, span: Span, type: Type | None = None) -> Term:
    if not abs(value) <= limits.LARGEST_CONSTANT:
        return Term("fault", (), TOO_LARGE, "real", span)
    if isinstance(value, float) and value.is_integer() and abs(value) < limits.EXACT_INTEGERS:
        value = int(value)
    if type is None:
        type = "bool" if isinstance(value, bool) else "int" if isinstance(value, int) else "real"
    return Term("constant", (), value, type, span)


def unknown(span: Span) -> Term:
    return Term("unknown", (), None, "unknown", span)


def read(slot: Slot, span: Span) -> Term:
    return Term("read", (), slot, slot.variable.type, span, frozenset({slot}))


def _result_type(name: str, operands: Sequence[Term]) -> Type:
    if name in COMPARISONS or name in ("and", "or", "not", "cells"):
        return "bool"
    if name in ("floor", "ceil", "//"):
        return "int"
    if name in ("/", "sqrt", "exp", "log"):
        return "real"
    if name == "**" and not (operands[1].is_constant and operands[1].value >= 0):
        return "real"
    types = [operand.type for operand in (operands[1:] if name == "if" else operands)]
    return "real" if "real" in types else types[0]


def apply(name: str, operands: Sequence[Term], span: Span, value: Any = None) -> Term:
    """The term for a well-typed operation, folded as far as its constants allow."""
    if name in ("and", "or"):
        operands = _undecided(operands, decisive=name == "or")
        if len(operands) <= 1:
            return operands[0] if operands else constant(name == "and", span)
    elif name == "if":
        if operands[0].is_constant:
            return operands[1 if operands[0].value else 2]
    elif name == "let":
        if not operands[0].reads:
            return operands[0]
    elif all(operand.is_constant for operand in operands):
        return _fold(name, [operand.value for operand in operands], span, value)
    return Term(
        name,
        tuple(operands),
        value,
        _result_type(name, operands),
        span,
        frozenset().union(*(operand.reads for operand in operands)),
        1 + max(operand.depth for operand in operands),
        1 + sum(operand.size for operand in operands),
    )


def _undecided(operands: Sequence[Term], decisive: bool) -> list[Term]:
    """The operands of `and` or `or` that can still be evaluated and matter."""
    kept: list[Term] = []
    for operand in operands:
        if not operand.is_constant:
            kept.append(operand)
        elif bool(operand.value) == decisive:
            return [operand]
    return kept


def _fold(name: str, values: list[Any], span: Span, mask: Any) -> Term:
    if name == "cells":
        x, y = values
        inside = 0 <= y < mask.shape[0] and 0 <= x < mask.shape[1]
        return constant(bool(inside and mask[int(y), int(x)]), span)
    try:
        return constant(_FOLDS[name](*values), span)
    except ZeroDivisionError:
        cause = DIVISION_BY_ZERO
    except OverflowError:
        cause = TOO_LARGE
    except ValueError:
        cause = NOT_FINITE
    # Not yet an error: a guard may keep every run from evaluating it.
    return Term("fault", (), cause, "real", span)


def first_fault(term: Term) -> Term:
    """The cause, in a term that reads nothing and still is no constant."""
    while term.operands:
        term = next(operand for operand in term.operands if not operand.is_constant)
    return term


def fault_message(term: Term, cause: str) -> str:
    excerpt = f"`{term.span.excerpt}`"
    return f"{cause} in {excerpt}" if cause == DIVISION_BY_ZERO else f"{excerpt} {cause}"


def substitute(term: Term, replacements: Mapping[Slot, Term]) -> Term:
    """A `let` keeps its name only where nothing in it is replaced."""
    if term.reads.isdisjoint(replacements):
        return term
    if term.operator == "read":
        return replacements[term.value]
    operands = [substitute(operand, replacements) for operand in term.operands]
    if term.operator == "let":
        return operands[0]
    return apply(term.operator, operands, term.span, term.value)
