"""Checks rules: their heads, effects, probabilities and rewards."""

from collections.abc import Iterator, Sequence

from prmdsl.language import syntax, terms
from prmdsl.language.diagnostics import Span
from prmdsl.language.expressions import Context, Resolver
from prmdsl.language.grid import DIRECTIONS
from prmdsl.language.names import Scope, Symbol
from prmdsl.language.program import DISTRIBUTIONS, Outcome, Reward, Rule, Update
from prmdsl.language.terms import Slot, Term
from prmdsl.support.errors import suggest


class RuleChecker:
    def __init__(self, resolver: Resolver, scope: Scope) -> None:
        self.resolver = resolver
        self.error = resolver.error
        self.scope = scope
        self.context = Context(scope)
        self.symbols = resolver.names.scopes[scope]
        self._can_move: dict[str, Term] = {}

    def rule(self, node: syntax.Rule) -> Rule:
        input = self._input(node.input)
        condition = terms.constant(True, node.span)
        if node.condition:
            condition = self.resolver.expect(node.condition, self.context, "bool")
        return Rule(
            terms.apply("and", [input, condition], node.span),
            input,
            " ".join(node.input.span.text.split()),
            condition,
            tuple(self._outcome(outcome, node) for outcome in node.outcomes),
            node.span,
            node.outcomes[0].span.to(node.outcomes[-1].span),
        )

    def _input(self, node: syntax.Expression) -> Term:
        term = self.resolver.expect(node, self.context, "bool")
        for name in sorted(slot.variable.name for slot in term.reads):
            if name in self.symbols and self.symbols[name].role == "variable":
                inputs = "actions" if self.scope == "world" else "labels"
                message = f"only {inputs} can follow `on`, but this reads the variable `{name}`"
                return self.error(node.span, message, "a condition on the state goes before `on`")
        return term

    def terminal(self, nodes: Sequence[syntax.Terminal], nowhere: Span) -> Term:
        conditions = [self.resolver.expect(n.condition, self.context, "bool") for n in nodes]
        for node, condition in zip(nodes, conditions, strict=True):
            state = {s.variable for s in self.symbols.values() if s.role == "variable"}
            if any(s.variable not in state and s.variable.kind != "real" for s in condition.reads):
                what = "an action" if self.scope == "world" else "a label"
                help = "add a state that this step leads to, and make that terminal"
                self.error(node.condition.span, f"a state is terminal, but this reads {what}", help)
        return terms.apply("or", conditions, nodes[0].span if nodes else nowhere)

    def _outcome(self, node: syntax.Outcome, rule: syntax.Rule) -> Outcome:
        probability: Term | None = terms.constant(1, node.span)
        if isinstance(node.probability, syntax.Else):
            probability = None
            if node is not rule.outcomes[-1]:
                self.error(
                    node.probability.span, "`else` must be the last outcome", "move it there"
                )
        elif node.probability:
            probability = self.resolver.expect(node.probability, self.context, "real")
        elif len(rule.outcomes) > 1:
            help = "write `0.5: ...`, or `else: ...` for the last outcome"
            self.error(node.span, "this outcome needs a probability", help)
        if node.reward and rule.shared_reward:
            message = "this outcome has two rewards: its own and the one after the parentheses"
            self.error(node.reward.span, message, "keep one of them")
        reward = node.reward or rule.shared_reward
        return Outcome(
            probability,
            self.updates(node.effects, self.context),
            self._reward(reward) if reward else None,
            node.effects[0].span.to(node.effects[-1].span),
        )

    def _reward(self, node: syntax.Reward) -> Reward | None:
        if self.scope == "world":
            help = "declare it on a line of its own, as in `reward 1 if next(x) == 3 else 0`"
            self.error(node.span, "a rule of the world cannot pay a `reward`", help)
            return None
        return self.reward(node, self.context)

    def reward(self, node: syntax.Reward, context: Context) -> Reward:
        amount = node.amount
        name = amount.function.text if isinstance(amount, syntax.Call) else "constant"
        arguments: Sequence[syntax.Expression] = [amount]
        if isinstance(amount, syntax.Call) and name in DISTRIBUTIONS and name != "constant":
            arguments, wanted = amount.arguments, DISTRIBUTIONS[name]
            if len(arguments) != len(wanted):
                message = f"`{name}` takes {('one argument', 'two arguments')[len(wanted) - 1]}"
                self.error(amount.span, message, f"write `{name}({', '.join(wanted)})`")
        else:
            name = "constant"
        parameters = [self.resolver.expect(x, context, "real") for x in arguments]
        return Reward(name, tuple(parameters), amount.span)

    def updates(self, effects: Sequence[syntax.Effect], context: Context) -> tuple[Update, ...]:
        found: dict[terms.Variable, Update] = {}
        for effect in effects:
            if isinstance(effect, syntax.Name) and effect.text == "stay":
                if len(effects) > 1:
                    message = "`stay` changes nothing, so it cannot go with other effects"
                    self.error(effect.span, message, "remove it: other variables keep their values")
                continue
            for update in self._updates(effect, context):
                if update.variable in found:
                    message = f"`{update.variable.name}` is set twice"
                    self.error(effect.span, message, "updates happen at once, so keep one of them")
                found[update.variable] = update
        return tuple(found.values())

    def _updates(self, effect: syntax.Effect, context: Context) -> Iterator[Update]:
        match effect:
            case syntax.Move():
                yield from self._move(effect, context)
            case syntax.Assignment(target=target):
                symbol = self._target(target)
                if symbol and symbol.role != "variable":
                    message = f"`{target.text}` is not a variable, so it cannot be set"
                    self.error(target.span, message)
                elif symbol:
                    value = self._assigned(effect.value, symbol.variable, context)
                    yield Update(symbol.variable, value, effect.span)
            case syntax.Name(text="move"):
                self.error(effect.span, "`move` needs a direction", "write it as in `move north`")
            case syntax.Name():
                symbol = self._target(effect)
                if symbol and symbol.role == "value" and symbol.number is not None:
                    value = terms.constant(symbol.number, effect.span, symbol.variable)
                    yield Update(symbol.variable, value, effect.span)
                elif symbol:
                    example = "true" if symbol.variable.kind == "bool" else "..."
                    help = (
                        f"write `{effect.text} = {example}`" if symbol.role == "variable" else None
                    )
                    article = "an" if symbol.role == "action" else "a"
                    message = f"`{effect.text}` is {article} {symbol.role}, not a value to move to"
                    self.error(effect.span, message, help)
            case syntax.Operation(operator="=="):
                self.error(effect.span, "`==` compares; it does not assign", "write `=`")
            case _:
                help = "an outcome is a named value, `x = ...`, `move north` or `stay`"
                if "//" in effect.span.text:
                    help += "; a comment starts with `#`"
                self.error(effect.span, f"`{effect.span.excerpt}` is not an outcome", help)

    def _assigned(
        self, node: syntax.Expression, variable: terms.Variable, context: Context
    ) -> Term:
        symbol = self.symbols.get(node.text) if isinstance(node, syntax.Name) else None
        if context.scope is None and symbol and symbol.role == "value":
            context = self.context  # A start may name a value, though it reads no state.
            if variable.kind != "named":
                return self.error(node.span, f"`{node.span.text}` is not a constant")
        return self.resolver.expect(node, context, variable.type)

    def _target(self, name: syntax.Name) -> Symbol | None:
        names = self.resolver.names
        if name.text in names.doubtful:
            return None
        if name.text in self.symbols:
            return self.symbols[name.text]
        if name.text in names.definitions:
            kind = names.definitions[name.text].kind
            self.error(
                name.span, f"`{name.text}` is a `{kind}`, not a variable or one of its values"
            )
        elif names.is_declared(name.text):
            other = "machine" if self.scope == "world" else "world"
            message = f"the {self.scope} cannot change `{name.text}`, which belongs to the {other}"
            self.error(name.span, message)
        elif names.grid and name.text in DIRECTIONS:
            self.error(name.span, f"unknown name `{name.text}`", f"write `move {name.text}`")
        else:
            self.error(name.span, *names.explain_missing(name, self.scope))
        return None

    def _move(self, node: syntax.Move, context: Context) -> Iterator[Update]:
        grid, direction, span = self.resolver.names.grid, node.direction.text, node.span
        if context.scope != "world":
            self.error(span, "`move` can only be used in `transitions`")
        elif grid is None:
            self.error(span, "`move` needs a map", 'declare one with `map """ ... """`')
        elif direction not in DIRECTIONS:
            help = suggest("", DIRECTIONS, "directions")
            self.error(node.direction.span, f"unknown direction `{direction}`", help)
        elif "x" in self.symbols and "y" in self.symbols:
            if direction not in self._can_move:
                cells = self.resolver.on_cells(grid.can_move(direction), span)
                self._can_move[direction] = terms.apply("let", [cells], span, f"open_{direction}")
            dx, dy = DIRECTIONS[direction]
            variable = self.symbols["x" if dx else "y"].variable
            here = terms.read(Slot(variable), span)
            there = terms.apply("sum", [here, terms.constant(dx + dy, span)], span)
            value = terms.apply("if", [self._can_move[direction], there, here], span)
            yield Update(variable, value, span)
