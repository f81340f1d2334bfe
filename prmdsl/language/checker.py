"""Checks a model's declarations and puts them together as a program."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from prmdsl.language import limits, syntax, terms
from prmdsl.language.diagnostics import Report, Source, Span
from prmdsl.language.expressions import Context, Resolver
from prmdsl.language.grid import Grid, read_grid
from prmdsl.language.names import Names, Scope, Symbol
from prmdsl.language.objective import Objective, checked_discount, checked_horizon
from prmdsl.language.parser import Parsed
from prmdsl.language.program import Automaton, Label, Program
from prmdsl.language.rules import RuleChecker
from prmdsl.language.terms import Number, Term, Variable
from prmdsl.language.tokens import LINE_WORDS
from prmdsl.support.errors import InputError, suggest

NodeType = TypeVar("NodeType", bound=syntax.Node)

_EXAMPLES = {
    "observations": "`observations hall, office`, or a `map`",
    "actions": "`actions left, right`",
    "transitions": "`transitions { on any -> stay }`",
    "machine": "`machine { states idle, busy }` or a `reward`, or `include` this file in a task",
    "states": "`states idle, busy` inside `machine`",
}


class Checkable(NamedTuple):
    """A model's text, ready to be checked."""

    main: Source
    parsed: Parsed
    overrides: dict[str, bool | Number]
    # The `discount` and the `horizon`, where they override the file.
    settings: dict[str, Any]

    def check(self, report: Report, open: dict[str, Variable] | None = None) -> Program:
        """Raises ModelError with every mistake in names and types.

        The `open` parameters are read from those variables, and not folded into constants.
        """
        if self.parsed.lost_structure:
            report.raise_errors()
        return _Checker(self, report, open).program()


def _of(kind: type[NodeType], nodes: Sequence[syntax.Node]) -> list[NodeType]:
    return [node for node in nodes if isinstance(node, kind)]


class _Checker:
    def __init__(self, text: Checkable, report: Report, open: dict[str, Variable] | None) -> None:
        main, parsed, overrides, self.settings = text
        self.top = Span(main, 0, 0)
        self.declarations = parsed.declarations
        self.report = report
        self.names = Names(report, set(parsed.doubtful_words))
        self.resolver = Resolver(self.names, report, overrides, open)
        self.incomplete = False

    def program(self) -> Program:
        for definition in _of(syntax.Definition, self.declarations):
            if self.names.claim(definition.name, "world", "machine"):
                self.names.definitions[definition.name.text] = definition
        transitions = self._only("transitions", self._blocks("transitions"))
        paying = _of(syntax.Reward, self.declarations)
        is_plain = (paying or "reward" in self.names.doubtful) and not self._blocks("machine")
        machine = None if is_plain else self._only("machine", self._blocks("machine"))
        parts = machine.entries if machine else ()
        observations = self._observations()
        action = self._actions()
        if machine and not any(node.variables for node in _of(syntax.Variables, parts)):
            self._missing("states", machine.span)
        states = self._variables(parts, "machine")
        labels = self._declare_labels()
        parameters = self._parameters()
        if self.incomplete:  # Every use of what is missing would be one more error.
            self.report.raise_errors()

        rules = transitions.entries if transitions else ()
        world_starts = _of(syntax.Start, self.declarations)
        ends = _of(syntax.Terminal, self.declarations)
        world = self._automaton("world", observations, [*world_starts, *ends, *rules], transitions)
        payer = RuleChecker(self.resolver, "world")
        rewards = tuple(payer.reward(node, Context("world", in_label=True)) for node in paying)
        objective = self._objective(bool(ends or _of(syntax.Terminal, parts)))
        conditions = [
            self.resolver.expect(node.value, Context("world", in_label=True), "bool")
            for _, node in labels
        ]
        reward_machine = self._automaton("machine", states, parts, machine)
        read = set(self.resolver.read_labels)
        lets = self._lets({*observations, *states})
        self.report.raise_errors()
        checked = tuple(
            Label(variable, condition, variable in read)
            for (variable, _), condition in zip(labels, conditions, strict=True)
        )
        return Program(
            parameters=parameters,
            lets=lets,
            world=world,
            action=action,
            labels=checked,
            machine=reward_machine,
            available=terms.constant(True, action.span),
            rewards=rewards,
            objective=objective,
        )

    def _objective(self, has_ends: bool) -> Objective:
        settings: dict[str, Any] = {}
        for word, checked in (("discount", checked_discount), ("horizon", checked_horizon)):
            nodes = [n for n in _of(syntax.Setting, self.declarations) if n.span.text == word]
            if node := self._only(word, nodes):
                term = self.resolver.settled(
                    self.resolver.expect(node.value, Context(None), "real")
                )
                try:
                    settings |= {word: checked(term.value)} if term.is_constant else {}
                except InputError as error:
                    self.report.error(node.value.span, str(error))
        settings |= self.settings
        return Objective("return", **settings) if settings or has_ends else Objective()

    def _blocks(self, keyword: str) -> list[syntax.Block]:
        return [b for b in _of(syntax.Block, self.declarations) if b.span.text == keyword]

    def _missing(self, keyword: str, span: Span) -> None:
        self.incomplete |= keyword in ("observations", "actions", "states")
        if keyword not in self.names.doubtful:
            help = f"add {_EXAMPLES[keyword]}"
            self.report.error(span, f"the model declares no `{keyword}`", help=help)

    def _only(self, keyword: str, found: list[NodeType]) -> NodeType | None:
        for extra in found[1:]:
            note = f"it is also declared at {found[0].span.place}"
            self.report.error(
                extra.span,
                f"`{keyword}` is declared twice",
                note,
                help="keep one" if keyword in LINE_WORDS else "merge them",
            )
            self.incomplete |= keyword in ("actions", "map")
        if not found and keyword in _EXAMPLES:
            self._missing(keyword, self.top)
        return found[0] if found else None

    def _observations(self) -> list[Variable]:
        variables = []
        if node := self._only("map", _of(syntax.Map, self.declarations)):
            self.names.grid = read_grid(node.picture, self.report)
            for name, size in zip("xy", self.names.grid.cells.shape[::-1], strict=True):
                variables.append(Variable(name, node.span, "int", 0, size - 1))
                if self.names.claim(syntax.Name(node.span, name), "world"):
                    self.names.scopes["world"][name] = Symbol("variable", variables[-1])
        variables += self._variables(self.declarations, "world")
        if not variables:
            self._missing("observations", self.top)
        return variables

    def _variables(self, nodes: Sequence[syntax.Node], scope: Scope) -> list[Variable]:
        declared = [v for node in _of(syntax.Variables, nodes) for v in node.variables]
        return [self._variable(node, scope) for node in declared]

    def _variable(self, node: syntax.Variable, scope: Scope) -> Variable:
        name = node.name or syntax.Name(node.span, "obs" if scope == "world" else "state")
        claimed = self.names.claim(name, scope)
        if isinstance(node.domain, tuple):
            variable = self._named(name, node.domain, scope, is_action=False)
        elif node.domain is None:
            variable = Variable(name.text, name.span, "bool", 0, 1)
        else:
            variable = Variable(name.text, name.span, "int", *self._range(node.domain))
        if claimed:
            self.names.scopes[scope][name.text] = Symbol("variable", variable)
        return variable

    def _named(
        self, name: syntax.Name, values: tuple[syntax.Name, ...], scope: Scope, is_action: bool
    ) -> Variable:
        texts, spans = tuple(v.text for v in values), tuple(v.span for v in values)
        variable = Variable(name.text, name.span, "named", 0, len(values) - 1, texts, spans)
        for index, value in enumerate(values):
            if self.names.claim(value, scope, is_action=is_action):
                symbol = Symbol("action" if is_action else "value", variable, index)
                self.names.scopes[scope][value.text] = symbol
        return variable

    def _range(self, node: syntax.Range) -> tuple[int, int]:
        low, high = (
            self._whole(self.resolver.expect(end, Context(None), "int"), end.span)
            for end in (node.low, node.high)
        )
        if low is not None and high is not None:
            if low <= high:
                return low, high
            help = "the low end comes first, and both ends count"
            self.report.error(node.span, f"the range {low}..{high} is empty", help=help)
        return -int(limits.LARGEST_CONSTANT), int(limits.LARGEST_CONSTANT)

    def _whole(self, term: Term, span: Span) -> int | None:
        term = self.resolver.settled(term)
        if term.is_constant and term.value != int(term.value):
            message = f"expected a whole number, but this is {term.value:.15g}"
            self.report.error(span, message, help="round it with `//`, `floor` or `ceil`")
            return None
        return int(term.value) if term.is_constant else None

    def _actions(self) -> Variable:
        node = self._only("actions", _of(syntax.Actions, self.declarations))
        name = syntax.Name(node.span if node else self.top, "the action")
        return self._named(name, node.names if node else (), "world", is_action=True)

    def _declare_labels(self) -> list[tuple[Variable, syntax.Definition]]:
        labels = []
        for block in self._blocks("labels"):
            for node in _of(syntax.Definition, block.entries):
                variable = Variable(node.name.text, node.span, "bool", 0, 1)
                labels.append((variable, node))
                if self.names.claim(node.name, "machine"):
                    self.names.scopes["machine"][variable.name] = Symbol("label", variable)
        return labels

    def _parameters(self) -> dict[str, bool | Number]:
        values = {
            name: self.resolver.definition(node.name, Context(None)).value
            for name, node in self.names.definitions.items()
            if node.kind == "param"
        }
        for name in self.resolver.overrides.keys() - values.keys() - self.names.doubtful:
            if node := self.names.definitions.get(name):
                message = f"cannot set `{name}`: it is a `let`, not a `param`"
                self.report.error(node.span, message, help="declare it with `param`")
            else:
                message = f"cannot set `{name}`: the model has no such parameter"
                self.report.error(self.top, message, help=suggest(name, values, "parameters"))
        return values

    def _lets(self, state: set[Variable]) -> dict[str, Term]:
        """Checks those that nothing uses, and returns those that read the state alone."""
        used = set(self.resolver.used_definitions)
        contexts = [Context("world", in_label=True), Context("machine")]
        lets = {}
        trials = [Resolver(self.names, Report(), self.resolver.overrides) for _ in contexts]
        for name, node in self.names.definitions.items():
            if node.kind == "param" or name in self.names.doubtful:
                continue
            doubtful = set(self.names.doubtful)
            for trial, context in zip(trials, contexts, strict=True):
                trial.report = Report()
                term = trial.definition(node.name, context)
                self.names.doubtful = set(doubtful)
                if term.type != "unknown":
                    if not term.reads_next and all(slot.variable in state for slot in term.reads):
                        lets[name] = term
                    break
            else:
                if name not in used:
                    self.resolver.definition(node.name, contexts[0])
        return lets

    def _automaton(
        self,
        scope: Scope,
        variables: list[Variable],
        nodes: Sequence[syntax.Node],
        block: syntax.Block | None,
    ) -> Automaton:
        checker = RuleChecker(self.resolver, scope)
        starts = _of(syntax.Start, nodes)
        grid = self.names.grid if scope == "world" else None
        span = starts[0].span if starts else variables[0].span if variables else self.top
        start = self._start(checker, variables, starts, span, grid)
        rules = tuple(checker.rule(node) for node in _of(syntax.Rule, nodes))
        return Automaton(
            variables=tuple(variables),
            start=start,
            rules=rules,
            span=block.span if block else self.top,
            start_span=span,
            terminal=checker.terminal(_of(syntax.Terminal, nodes), span),
            grid=grid,
        )

    def _start(
        self,
        checker: RuleChecker,
        variables: list[Variable],
        starts: list[syntax.Start],
        span: Span,
        grid: Grid | None,
    ) -> tuple[int, ...]:
        errors = self.report.errors
        given: dict[Variable, int] = {}
        if grid:
            for y, x in np.argwhere(grid.cells == "@")[:1]:
                given = {variables[0]: int(x), variables[1]: int(y)}
        for update in checker.updates([e for s in starts for e in s.effects], Context(None)):
            variable, value = update.variable, self._whole(update.value, update.span)
            if value is not None and not variable.low <= value <= variable.high:
                bounds = f"{variable.low}..{variable.high}"
                message = f"`{variable.name}` starts at {value}, outside its range {bounds}"
                self.report.error(update.span, message)
            given[variable] = value or 0
        start = tuple(given.get(variable, variable.low) for variable in variables)
        if self.report.errors > errors or (self.report.errors and (starts or not grid)):
            return start
        if any(abs(value) >= limits.EXACT_INTEGERS for value in start):
            self.report.error(span, "a variable starts beyond the limit of 2 ** 53")
        elif grid and not given.keys() >= set(variables[:2]):
            if "start" not in self.names.doubtful:
                help = "put an `@` in the picture, or declare `start x = ..., y = ...`"
                self.report.error(span, "the map has no start", help=help)
        elif grid and not grid.floor[start[1], start[0]]:
            message = f"the start, x = {start[0]}, y = {start[1]}, is in a wall"
            self.report.error(
                span, message, help="x counts from the left and y from the top, from 0"
            )
        return start
