"""Translates terms into PRISM expressions that mean the same on every reachable state.

Most terms translate word for word. Where PRISM, or Storm in either arithmetic, could round the
other way or overflow, the term becomes a table of the values that the compiler found.
"""

import functools
from collections.abc import Iterable

import numpy as np

from prmdsl.compiler.evaluation import Evaluator, state_columns
from prmdsl.formats.prism import text
from prmdsl.formats.prism.names import Names
from prmdsl.formats.prism.text import Axis, Text
from prmdsl.language.terms import COMPARISONS, Slot, Term, Variable
from prmdsl.model.model import Model
from prmdsl.support.arrays import Array, Floats, Ints

_E = Text(repr(np.e))
# A real number this close to a jump is moved clear of it, on the side that the compiler took.
_NUDGE = 1e-9
_LARGEST_NUDGED = 1e5


class Translator:
    """With `rational`, functions such as `sqrt` become tables, as Storm's exact mode needs."""

    def __init__(self, model: Model, names: Names, rational: bool) -> None:
        self.model = model
        self.names = names
        self.rational = rational
        self.formulas: dict[tuple[str, str], str] = {}
        self._translated: dict[tuple[Term, bool], Text] = {}
        self._in_amount = False
        self._world_slots = {Slot(variable) for variable in model.program.world.variables}

    def on_observations(self, observations: Ints) -> Evaluator:
        columns = state_columns(
            self.model.program.world.variables, self.model.world.states, observations
        )
        return Evaluator(len(observations), columns)

    def on_states(self, states: Ints) -> Evaluator:
        model, product = self.model, self.model.product
        world, machine = model.program.world.variables, model.program.machine.variables
        columns = state_columns(world, model.world.states, product.observation[states])
        columns |= state_columns(machine, model.machine.states, product.machine_state[states])
        return Evaluator(len(states), columns)

    @functools.cached_property
    def _all_observations(self) -> Evaluator:
        return self.on_observations(np.arange(len(self.model.world.states)))

    @functools.cached_property
    def _all_states(self) -> Evaluator:
        return self.on_states(np.arange(len(self.model.closed)))

    def _domain(self, term: Term) -> Evaluator:
        domain = self._all_observations if term.reads <= self._world_slots else self._all_states
        domain.faults.clear()
        return domain

    def _operand_values(self, term: Term) -> list[Floats]:
        """On the states where all of them have one."""
        domain = self._domain(term)
        values = np.array([domain.everywhere(operand) for operand in term.operands])
        return list(values[:, np.isfinite(values).all(axis=0)])

    def formula(self, wish: str, body: Text) -> Text:
        if (wish, body.code) not in self.formulas:
            self.formulas[wish, body.code] = self.names.identifiers.fresh(wish)
        return Text(self.formulas[wish, body.code])

    def tabulate(self, slots: Iterable[Slot], domain: Evaluator, values: Array) -> Text:
        order = list(self.names.variable)
        variables = sorted((slot.variable for slot in slots), key=order.index)
        known = np.isfinite(values)
        if not known.any():
            return text.ZERO
        axes = [Axis(Text(self.names.variable[v]), v.kind == "bool") for v in variables]
        points = np.column_stack([domain.column(Slot(v)) for v in variables]).astype(np.int64)
        return text.table(axes, points[known], values[known])

    def __call__(self, term: Term) -> Text:
        key = term, self._in_amount
        if key not in self._translated:
            result = self._word_for_word(term)
            if result is None:
                domain = self._domain(term)
                result = self.tabulate(term.reads, domain, domain.everywhere(term))
            self._translated[key] = result
        return self._translated[key]

    def amount(self, term: Term) -> Text:
        """A probability or a reward, where Storm's exact mode cannot take `mod`."""
        self._in_amount = True
        result = self(term)
        self._in_amount = False
        return result

    def _overflows(self, term: Term) -> bool:
        if term.type != "int" or term.operator in ("read", "%"):
            return False
        if term.is_constant:
            return bool(abs(term.value) > text.LARGEST_INT)
        return bool((np.abs(self._domain(term).everywhere(term)) > text.LARGEST_INT).any())

    def _word_for_word(self, term: Term) -> Text | None:
        operator = term.operator
        if not term.reads:
            return self._constant(term)
        if operator == "read":
            return Text(self.names.variable[term.value.variable])
        if operator in ("//", "%") and any(operand.type != "int" for operand in term.operands):
            return None
        if self.rational and operator in ("sqrt", "exp", "log", "**") and term.type == "real":
            return None
        if any(
            self._overflows(operand) and (term.type == "int" or not operand.is_constant)
            for operand in term.operands
        ):
            return None
        parts = [self(operand) for operand in term.operands]
        if operator in COMPARISONS or operator in ("floor", "ceil"):
            return self._jump(term, parts)
        if term.type == "bool" and operator not in ("if", "let"):
            return self._logic(term, parts)
        return self._arithmetic(term, parts)

    def _constant(self, term: Term) -> Text:
        value = term.value if term.is_constant else 0  # No run evaluates a faulty constant.
        if isinstance(term.type, Variable):
            return Text(self.names.values[term.type][value])
        if term.type == "bool":
            return text.TRUE if value else text.FALSE
        return text.number(value if isinstance(value, int) else text.fraction(value))

    def _logic(self, term: Term, parts: list[Text]) -> Text:
        if term.operator == "not":
            return text.negation(parts[0])
        if term.operator == "cells":
            grid = self.model.program.world.grid
            assert grid is not None
            axes = [Axis(parts[1]), Axis(parts[0])]
            return text.table(axes, np.argwhere(grid.floor), term.value[grid.floor])
        return text.all_of(*parts) if term.operator == "and" else text.any_of(*parts)

    def _jump(self, term: Term, parts: list[Text]) -> Text | None:
        """A comparison, `floor` or `ceil`: where rounding could change the result."""
        operator, types = term.operator, [operand.type for operand in term.operands]
        if types[0] == "bool":
            same = text.choice(parts[0], parts[1], text.negation(parts[1]))
            return same if operator == "==" else text.negation(same)
        first = term.operands[0]
        is_ratio = first.operator == "/" and all(x.type == "int" for x in first.operands)
        if "real" in types and not (is_ratio and operator in ("floor", "ceil")):
            nudge = self._safe_nudge(term)
            if nudge is None:
                return None
            if nudge:
                parts[0] = text.plus(parts[0], Text(f"{_NUDGE:.9f}"), "+" if nudge > 0 else "-")
        if operator in COMPARISONS:
            return text.compare(parts[0], "=" if operator == "==" else operator, parts[1])
        return text.call(operator, parts[0])

    def _safe_nudge(self, term: Term) -> int | None:
        first, *rest = values = self._operand_values(term)
        if np.abs(first).max(initial=0) > _LARGEST_NUDGED:
            return None
        jump = COMPARISONS.get(term.operator) or getattr(np, term.operator)
        if term.operator in ("==", "!="):
            return None if (np.abs(first - rest[0]) < _NUDGE).any() else 0
        for nudge in (0, 1, -1):
            shifted = (first + (nudge + slip) * _NUDGE for slip in (-0.5, 0.5))
            if all((jump(moved, *rest) == jump(*values)).all() for moved in shifted):
                return nudge
        return None

    def _arithmetic(self, term: Term, parts: list[Text]) -> Text | None:
        first, last = parts[0], self._defined(term, parts[-1])
        match term.operator:
            case "let":
                return self.formula(term.value, first)
            case "if":
                return text.choice(*parts)
            case "sum":
                return self._sum(parts)
            case "negate":
                return Text(f"-{first.within(text.ATOM)}", text.SUM)
            case "*" | "/":
                return text.times(first, last, term.operator)
            case "//":
                return text.call("floor", text.times(first, last, "/"))
            case "%":
                positive = (np.array(self._operand_values(term)) >= [[0], [1]]).all()
                if positive and not self._in_amount:
                    return text.call("mod", first, last)
                quotient = text.call("floor", text.times(first, last, "/"))
                return text.plus(first, text.times(last, quotient), "-")
            case "**" | "sqrt":
                return self._power(term, first, last if len(parts) > 1 else Text("0.5"))
            case "abs":
                return text.call("max", first, Text(f"-{first.within(text.ATOM)}"))
            case "exp":
                return text.call("pow", _E, first)
            case "log":
                return text.call("log", last, _E)
        return text.call(term.operator, *parts)

    def _defined(self, term: Term, last: Text) -> Text:
        """Storm's simplifier ignores guards, and dies of a division by zero behind one."""
        if term.operator in ("/", "//", "%") and (self._operand_values(term)[1] == 0).any():
            return text.choice(text.compare(last, "=", text.ZERO), Text("1"), last)
        if term.operator == "log" and (self._operand_values(term)[0] <= 0).any():
            return text.choice(text.compare(last, ">", text.ZERO), last, Text("1"))
        return last

    def _power(self, term: Term, base: Text, exponent: Text) -> Text | None:
        """Storm takes `pow(-x, y)` for `-pow(x, y)`, so no minus sign may lead the base."""
        if exponent.code == "2":
            return text.times(base, base)
        if np.isnan(self._domain(term).everywhere(term)).any() and term.operator == "**":
            return None
        if term.operator == "sqrt" or (self._operand_values(term)[0] >= 0).all():
            base = base if term.operands[0].is_constant else text.call("max", base, text.ZERO)
        elif term.operands[0].operator != "read":
            return None
        # PRISM's power of two integers refuses a negative exponent.
        return text.call(
            "pow", base if term.type == "int" else text.times(Text("1.0"), base), exponent
        )

    @staticmethod
    def _sum(parts: list[Text]) -> Text:
        total = text.chain("+", text.SUM, parts)
        return total._replace(code=total.code.replace("+-", "-"))
