"""Checks the model that Storm built from a PRISM program, and turns it into an explicit world."""

import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from prmdsl.compiler.reachability import Budget
from prmdsl.language.diagnostics import ModelError, Source, Span, fatal
from prmdsl.language.ir.distributions import SUM_TOLERANCE
from prmdsl.language.ir.explicit_world import (
    Column,
    ExplicitWorld,
    PrismNames,
    PrismRewards,
    action_with_choices,
)
from prmdsl.language.ir.state_space import space_of
from prmdsl.language.ir.terms import Variable
from prmdsl.language.prism.definitions import Constants, constants_in, formulas_in, without_comments
from prmdsl.language.syntax import tree as syntax
from prmdsl.language.syntax.logical_lines import KEYWORDS
from prmdsl.model.importers.storm_errors import place
from prmdsl.model.importers.umb_reader import StormModel
from prmdsl.support.arrays import Floats, Ints, owners

_OUT_OF_BOUNDS = "_OutOfBoundsBit"


class WorldBuilder:
    """`span` is the model's `world` line, and `facts` is the last answer of `storm_build`."""

    def __init__(
        self, span: Span, program: Source, facts: dict[str, Any], built: StormModel
    ) -> None:
        self._span, self._program, self._facts, self._built = span, program, facts, built
        self._state_of_choice = owners(built.first_choice)
        self._choice_of_entry = owners(built.first_entry)
        is_used = np.bincount(built.origin) > 0
        self._origin = (is_used.cumsum() - 1)[built.origin]
        self._taken = set(KEYWORDS - {"start"})

    def _place(self, pattern: str) -> Span:
        return place(self._program, pattern) or self._span

    def _error(self, choice: int, message: str, span: Span | None = None) -> ModelError:
        origin = self._facts["origins"][self._origin[choice]]
        state, values = self._state_of_choice[choice], self._built.variables
        when = ", ".join(f"{x} = {str(values[x][state]).lower()}" for x in self._facts["variables"])
        span = span or self._place(rf"\bmodule\s+({origin['module']})\b")
        return fatal(span, message, f"when {when}", f"in {origin['text'][:300]}")

    def _probabilities(self) -> Floats:
        """The probability of each entry, scaled so that each choice sums to 1."""
        built, choice = self._built, self._choice_of_entry
        if (leaves := built.variables[_OUT_OF_BOUNDS][built.target]).any():
            raise self._error(choice[leaves][0], "an update takes a variable outside its range")
        if (is_negative := built.probability < 0).any():
            raise self._error(choice[is_negative][0], "a probability is negative")
        sums = np.bincount(choice, built.probability, len(self._state_of_choice))
        if len(bad := np.flatnonzero(~(np.abs(sums - 1) <= SUM_TOLERANCE))):
            message = f"a command's probabilities sum to {sums[bad[0]]:.12g}, not 1"
            raise self._error(bad[0], message)
        return built.probability / sums[choice]

    def _rewards(self, name: str) -> Floats:
        """What a reward structure pays for each choice, its state's reward included."""
        built = self._built
        amounts = built.state_rewards[name][self._state_of_choice] + built.choice_rewards[name]
        if len(bad := np.flatnonzero(~np.isfinite(amounts))):
            title = rf'\s*"{re.escape(name)}"' if name else r'\b(?!\s*")'
            span = self._place(rf"\b(rewards){title}")
            raise self._error(bad[0], "this reward has no finite value", span)
        return amounts

    def _fresh(self, name: str) -> str:
        """PRISM has a namespace for each kind of name, and other reserved words."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    @functools.cached_property
    def _declarations(self) -> dict[str, Span]:
        """Where each variable is declared. A renamed module has its own in the renamings."""
        code, spans = without_comments(self._program.text), dict[str, Span]()
        for pattern in (r"\b(\w+)\s*:\s*(?:\[|bool|int)", r"=\s*(\w+)\s*[,\]]"):
            for match in re.finditer(pattern, code):
                spans.setdefault(match[1], Span(self._program, *match.span(1)))
        return spans

    def _variable(self, name: str) -> Variable:
        values, spelled = self._built.variables[name], self._fresh(name)
        span = self._declarations.get(name, self._span)
        if values.dtype == bool:
            return Variable(spelled, span, "bool", 0, 1)
        return Variable(spelled, span, "int", int(values.min()), int(values.max()))

    def _actions(self) -> tuple[tuple[syntax.Action, ...], Ints]:
        """The actions, and that of each choice. Choices of one name in one state are numbered."""
        wishes = [x["action"] or x["module"] or "wait" for x in self._facts["origins"]]
        names, name_of_origin = np.unique(wishes, return_inverse=True)
        name = name_of_origin[self._origin]
        group = self._state_of_choice * len(names) + name
        order = np.argsort(group * len(wishes) + self._origin, kind="stable")
        position, rank = np.arange(len(group)), np.empty_like(group)
        starts_group = np.diff(group[order], prepend=-1) > 0
        rank[order] = position - np.maximum.accumulate(position * starts_group)
        counts = np.zeros(len(names), np.int64)
        np.maximum.at(counts, name, rank + 1)
        spelled, argument = self._all_fresh(names.tolist()), self._fresh("choice")
        actions = (
            action_with_choices(text, argument, count if count > 1 else None, self._span)
            for text, count in zip(spelled, counts.tolist(), strict=True)
        )
        return tuple(actions), (counts.cumsum() - counts)[name] + rank

    def _all_fresh(self, names: Iterable[str]) -> list[str]:
        return [self._fresh(name) for name in names]

    def world(self, given: Constants, max_states: int) -> ExplicitWorld:
        """`given` has the values of the undefined constants."""
        built, names = self._built, self._facts["variables"]
        if not names:
            raise fatal(self._span, "this program has no variable")
        probability = self._probabilities()
        variables = tuple(map(self._variable, names))
        label_names = sorted(built.labels)
        spelled_labels, (actions, action) = self._all_fresh(label_names), self._actions()
        count, width = self._facts["states"], int(action.max()) + 1
        budget = Budget(max_states, self._span, "the world", len(variables), width)
        budget.check(count, len(built.target))

        unsorted = np.array([built.variables[name] for name in names])
        order = np.argsort(space_of(variables).keys(unsorted.T))
        columns = unsorted.take(order, axis=1).astype(np.int64)
        number = np.empty(count, np.int32)
        number[order] = np.arange(count)
        pair = (number[self._state_of_choice] * width + action).astype(np.int32)
        ends = pair[self._choice_of_entry], number[built.target]
        transitions = sparse.csr_array((probability, ends), (count * width, count))
        transitions.eliminate_zeros()

        labels = {name: built.labels[name][order] for name in label_names}
        rewards = {}
        for name in self._facts["rewards"]:
            by_pair = np.zeros(count * width)
            by_pair[pair] = self._rewards(name)
            rewards[name] = PrismRewards(by_pair, built.state_rewards[name][order])
        text = self._program.text
        return ExplicitWorld(
            span=self._span,
            variables=variables,
            actions=actions,
            states=columns.T,
            transitions=transitions,
            start=labels["init"] / labels["init"].sum(),
            terminal=np.zeros(count, bool),
            labels={
                spelled: Column("state", labels[name])
                for spelled, name in zip(spelled_labels, label_names, strict=True)
            },
            rewards={
                f"{name}_" if name in KEYWORDS else name or "rewards": Column("pair", paid.by_pair)
                for name, paid in rewards.items()
            },
            constants=given,
            prism=PrismNames(names, constants_in(text, given), formulas_in(text), labels, rewards),
        )
