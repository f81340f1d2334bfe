"""Writes an inferred machine in the language, with comments on what the traces leave open."""

import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from prmdsl.inference.cells import Label
from prmdsl.inference.clock import ADVANCE, HOLD, RESTART, Clock
from prmdsl.inference.coverage import Coverage
from prmdsl.inference.fitted_machine import END, Machine, Moments, Outcome, Rule
from prmdsl.inference.guards import ordered_guards
from prmdsl.language.diagnostics import Source
from prmdsl.language.syntax.formatter import format_source
from prmdsl.language.syntax.grammar import parser_for
from prmdsl.support.files import printable

# A state that read a label on fewer steps leaves it untested.
ENOUGH_STEPS = 5
# A rule that rests on fewer steps is marked.
_FEW_STEPS = 20
_WIDTH = 100


def _is_name(text: str) -> bool:
    """Whether the text may name a label. `start` is the one keyword that may."""
    if not text.isidentifier():
        return False
    return text == "start" or next(parser_for("prm.lark", "file").lex(text)).type == "NAME"


def _unused(name: str, taken: Collection[str]) -> str:
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(name for name in names if name not in taken)


def names_in_the_language(propositions: Iterable[str]) -> dict[str, str]:
    """A distinct valid name for each proposition, which is its own wherever that is valid."""
    texts = sorted(propositions)
    names = {text: text for text in texts if _is_name(text)}
    for text in texts:
        if text not in names:
            name = "".join(letter if f"a{letter}".isidentifier() else "_" for letter in text)
            name = unicodedata.normalize("NFC", re.sub("_+", "_", name).strip("_")) or "label"
            if not _is_name(name):
                name = f"{name}_" if name.isidentifier() else f"label_{name}"
            names[text] = _unused(name, names.values())
    return names


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _probability(value: float) -> str:
    """Three decimals, or as many as show two digits of the probability and of its complement."""
    decimals = max(3, 1 - math.floor(math.log10(max(min(value, 1 - value), 1e-12))))
    return f"{value:.{decimals}f}".rstrip("0").rstrip(".")


def _reward(outcome: Outcome, moments: Moments) -> str:
    if outcome.reward is not None:
        return f" reward {_number(outcome.reward)}" if outcome.reward else ""
    deviation = math.sqrt(moments.variance)
    if deviation <= max(2e-12 * abs(moments.mean), 1e-99):
        return f" reward {_number(float(f'{moments.mean:.12g}'))}"
    decimals = 2 - math.floor(math.log10(deviation))
    mean, deviation = (round(value, decimals) + 0.0 for value in (moments.mean, deviation))
    return f" reward normal({_number(mean)}, {_number(deviation)})"


def steps_text(count: float) -> str:
    return "1 step" if round(count) == 1 else f"{round(count):,} steps"


def _comment(text: str, indent: str = "# ") -> list[str]:
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent="# ",
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


class _Line(NamedTuple):
    guard: str
    outcomes: tuple[str, ...]
    steps: float
    rarest: float
    state: str
    note: str = ""


class MachineText:
    """The text of a machine, and the names that it gives to states and propositions."""

    def __init__(
        self,
        machine: Machine,
        labels: tuple[Label, ...],
        coverage: Coverage | None = None,
        other_clocks: Sequence[Clock] = (),
    ) -> None:
        self._machine, self._other_clocks = machine, other_clocks
        self._timeouts = machine.clock.timeouts if machine.clock else {}
        seen, self._steps, self._followed = coverage or (labels, machine.steps, machine.steps)
        self.names = names_in_the_language({name for label in seen for name in label})
        self._labels = [frozenset(self.names[name] for name in label) for label in labels]
        self._seen = [sorted(self.names[name] for name in label) for label in seen]
        taken = set(self.names.values())
        prefixes = itertools.chain("qus", ("q" + "_" * length for length in itertools.count(1)))
        prefix = next(p for p in prefixes if not any(re.fullmatch(rf"{p}\d+", n) for n in taken))
        self._states = [f"{prefix}{state}" for state in range(len(machine.start))]
        self._end, self._variable = _unused("ended", taken), _unused("state", taken)
        self._clock = _unused("clock", taken)

    def untested(self) -> list[tuple[str, str]]:
        """Each pair of a state and a label that was seen on too few steps."""
        return [
            (state, " ".join(label))
            for state, row in zip(self._states, self._followed, strict=True)
            for label, steps in zip(self._seen, row, strict=True)
            if round(steps) < ENOUGH_STEPS
        ]

    def text(self, heading: str) -> str:
        lines = _comment(heading)
        for text, name in self.names.items():
            if text != name:
                lines.append(f'# `{name}` is "{printable(text)}" in the traces.')
        if self.names:
            declared = "labels " + ", ".join(sorted(self.names.values()))
            lines += self._wrapped(declared)
        body = [*self._declarations(), "", *self._rules()]
        lines += ["", "machine {", *(f"  {line}".rstrip() for line in body), "}"]
        return format_source(Source.of("<inferred>", "\n".join([*lines, *self._open_questions()])))

    @staticmethod
    def _wrapped(declaration: str) -> list[str]:
        """A line of the language continues after a comma."""
        keyword, _, rest = declaration.partition(" ")
        lines = [keyword]
        for part in rest.split(" "):
            if lines[-1].endswith(",") and len(lines[-1]) + len(part) > _WIDTH - 6:
                lines.append(f"  {part}")
            else:
                lines[-1] += f" {part}"
        return lines

    def _declarations(self) -> list[str]:
        states = [*self._states, self._end] if self._machine.ends else self._states
        variable = "" if self._variable == "state" else f"{self._variable}: "
        lines = self._wrapped(f"states {variable}{', '.join(states)}")
        if self._timeouts:
            lines = self._wrapped(f"{self._variable}: {', '.join(states)}")
            last = max(timeout.steps for timeout in self._timeouts.values()) - 1
            lines = ["states {", *lines, f"{self._clock}: 0..{last}", "}"]
        start = self._machine.start[self._machine.start > 0]
        if len(start) > 1:
            choices = [
                f"{state} if bernoulli({_probability(share / start[index:].sum())}) else "
                for index, (state, share) in enumerate(zip(states, start[:-1], strict=False))
            ]
            choices.append(states[len(start) - 1])
            if len(choices) > 3:
                lines += [f"start {self._variable} = (", *choices, ")"]
            else:
                lines.append(f"start {self._variable} = {''.join(choices)}")
        if self._machine.ends:
            lines.append(f"terminal {self._end}")
        return lines

    def _updates(self, state: int, outcome: Outcome) -> str:
        names = {**dict(enumerate(self._states)), END: self._end}
        updates = [] if outcome.target == state else [names[outcome.target]]
        if state in self._timeouts and outcome.clock != HOLD:
            value = f"{self._clock} + 1" if outcome.clock == ADVANCE else "0"
            updates.append(f"{self._clock} = {value}")
        return ", ".join(updates) or "stay"

    def _timed_out(self, state: int, rule: Rule) -> Rule:
        """What the rule does at the last value of the clock."""
        timeout, result = self._timeouts[state], Rule([], {})
        for outcome, moments in rule.outcomes.items():
            if outcome.clock == ADVANCE:
                target = END if timeout.ends else timeout.target
                outcome = outcome._replace(target=target, clock=RESTART)
                if timeout.reward is not None:
                    outcome = Outcome(target, timeout.reward)
            # Equal outcomes add up.
            result = result.joined(Rule([], {outcome: moments}))
        return result

    def _outcomes(self, state: int, rule: Rule) -> tuple[str, ...]:
        steps: dict[str, float] = {}
        for updates, group in itertools.groupby(
            sorted(
                rule.outcomes, key=lambda o: (o.target, o.reward is None, o.reward or 0, o.cluster)
            ),
            lambda outcome: self._updates(state, outcome),
        ):
            own = {outcome: rule.outcomes[outcome] for outcome in group}
            if {outcome.reward for outcome in own} == {0, 1} and len(rule.outcomes) == 2:
                total = sum(moments.steps for moments in own.values())
                mean = _probability(sum(m.steps for o, m in own.items() if o.reward) / total)
                steps[f"{updates} reward bernoulli({mean})"] = total
                continue
            for outcome, moments in own.items():
                text = updates + _reward(outcome, moments)
                steps[text] = steps.get(text, 0) + moments.steps
        # `else` takes what rounding leaves, which must be small beside its own probability.
        *others, last = sorted(steps, key=steps.__getitem__)
        if steps.get("stay", 0) > 0.02 * rule.steps:
            others, last = [text for text in steps if text != "stay"], "stay"
        others.sort(key=lambda text: -steps[text])
        listed = [f"{_probability(steps[text] / rule.steps)}: {text}" for text in others]
        return (*listed, f"else: {last}") if others else (last,)

    def _lines_of(self, state: int) -> list[_Line]:
        rules = sorted(
            self._machine.rules[state],
            key=lambda rule: (any(o.target != END for o in rule.outcomes), min(rule.labels)),
        )
        outcomes = [self._outcomes(state, rule) for rule in rules]
        idle = outcomes.index(("stay",)) if ("stay",) in outcomes else None
        groups = [[self._labels[label] for label in rule.labels] for rule in rules]
        if len(rules) == 1 and len(groups[0]) < len(self._labels) and idle is None:
            # With nothing to tell it from, the rule would claim every label that was not tested.
            groups.append([label for label in self._labels if label not in groups[0]])
            outcomes.append(("stay",))
            idle = 1
        steps = [(rule.steps, min(m.steps for m in rule.outcomes.values())) for rule in rules]
        steps.append((0, 0))
        lines, name = [], self._states[state]
        for index, guard in ordered_guards(groups, idle):
            if index < len(rules) and any(o.clock == ADVANCE for o in rules[index].outcomes):
                late = self._outcomes(state, self._timed_out(state, rules[index]))
                length = self._timeouts[state].steps
                condition = f"{name} and {self._clock} == {length - 1}"
                lines.append(_Line(guard, late, 0, 0, condition, f"after {steps_text(length)}"))
            lines.append(_Line(guard, outcomes[index], *steps[index], name))
        return lines

    def _rules(self) -> list[str]:
        by_state = [self._lines_of(state) for state in range(len(self._states))]

        def shared(position: int) -> list[_Line]:
            """Takes out the rules that every state has at this end of its list."""
            lines = []
            while (
                all(by_state)
                and len({own[position][:2] for own in by_state}) == 1
                and not self._timeouts
            ):
                same = [own.pop(position) for own in by_state]
                steps, rarest = np.sum([(line.steps, line.rarest) for line in same], axis=0)
                lines.append(same[0]._replace(steps=steps, rarest=rarest, state=""))
            return lines

        first, last = shared(0), shared(-1)[::-1]
        lines = [*first, *itertools.chain(*by_state), *last]
        rows = []
        for line in lines:
            note = f"  # {steps_text(line.steps)}"
            if line.note:
                note = f"  # {line.note}"
            elif round(line.steps) < _FEW_STEPS:
                note = f"  # only {steps_text(line.steps)}"
            elif round(line.rarest) < ENOUGH_STEPS:
                note += f", only {max(1, round(line.rarest))} with the rarest outcome"
            head = f"{line.state} on {line.guard} -> ".lstrip()
            if len(whole := head + " | ".join(line.outcomes)) <= _WIDTH - 22:
                rows.append(whole + note)
            else:
                rows += [head + line.outcomes[0] + note, *(f"| {one}" for one in line.outcomes[1:])]
        return rows

    def _open_timeouts(self, clock: Clock) -> list[str]:
        notes = []
        for state, timeout in clock.timeouts.items():
            name, rivals = self._states[state], [clock, *self._other_clocks]
            least, *_, most = sorted([timeout.steps, *(c.timeouts[state].steps for c in rivals)])
            if least < most:
                notes.append(f"{name} could time out after {least} to {most} steps.")
            differs = np.any([(c.effect != clock.effect)[1:, state] for c in rivals], axis=(0, 2))
            if labels := [sorted(one) for one in itertools.compress(self._labels, differs)]:
                listed = ", ".join(f"{{{', '.join(label)}}}" for label in labels)
                notes.append(f"What {name} does to the clock on {listed} is a guess.")
        return ["", *_comment(" ".join(notes))] if notes else []

    def _open_questions(self) -> list[str]:
        lines = self._open_timeouts(self._machine.clock) if self._machine.clock else []
        if others := [self._states[state] for state in self._machine.other_starts]:
            note = f"The start could also be {' or '.join(others)}."
            if len(others) == len(self._states) - 1 > 1:
                note = "The start could also be any other state."
            if np.count_nonzero(self._machine.start) > 1:
                note = "The start is random here only because the traces leave it open."
            lines += ["", *_comment(note)]
        steps, is_open = self._steps.round(), self._followed.round() < ENOUGH_STEPS
        for title, pairs in (
            ("Never tested", steps == 0),
            (f"Tested on fewer than {ENOUGH_STEPS} steps", (steps > 0) & (steps < ENOUGH_STEPS)),
            ("Next state untested, as episodes were cut there", is_open & (steps >= ENOUGH_STEPS)),
        ):
            listed = []
            for state, row in zip(self._states, pairs, strict=True):
                labels = [
                    f"{{{', '.join(label)}}}".replace(" ", "\N{NO-BREAK SPACE}")
                    for label in itertools.compress(self._seen, row)
                ]
                if labels:
                    wrapped = _comment(f"  {state} on {', '.join(labels)}", "#     ")
                    listed += [line.replace("\N{NO-BREAK SPACE}", " ") for line in wrapped]
            if listed:
                lines += ["", f"# {title}:", *listed]
        return lines
