"""Writes a model as a PRISM program."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prmdsl.formats.prism import text
from prmdsl.formats.prism.commands import Commands, Payment
from prmdsl.formats.prism.names import Names
from prmdsl.formats.prism.text import Text
from prmdsl.formats.prism.translator import Translator
from prmdsl.language.program import Automaton
from prmdsl.language.terms import Slot
from prmdsl.model.model import Model
from prmdsl.planning.gain import PolicyLike, fixed_policy, induced_chain
from prmdsl.support.arrays import Ints
from prmdsl.support.errors import PrmdslError
from prmdsl.support.version import __version__


class Export(NamedTuple):
    """`shift` is what "reward_shifted" adds to each step; 0 if no reward is negative."""

    program: str
    names: Names
    shift: Fraction


def to_prism(model: Model, policy: PolicyLike | None = None) -> str:
    """The model as an `mdp`, or with a policy, the `dtmc` that it induces."""
    return export(model, fixed_policy(model, policy), rational=False).program


def export(model: Model, policy: Ints | None, rational: bool) -> Export:
    program, names = model.program, Names(model.program)
    world = _variables(program.world, model.world.states, names)
    machine = _variables(program.machine, model.machine.states, names)
    translate = Translator(model, names, rational)
    for name, term in program.lets.items():
        spelled = translate(term).within(text.ATOM)
        names.identifiers.by_model_name.setdefault(name, spelled)
    commands = Commands(translate)
    for action, allowed in enumerate(_allowed(model, policy, translate)):
        commands.add_action(action, allowed)
    labels = _labels(names, translate)
    fresh = names.identifiers.fresh
    if program.reads_next:
        modules = [_module(fresh("world_and_machine"), world + machine, commands.world)]
    else:
        modules = [
            _module(fresh("world"), world, commands.world),
            _module(fresh("machine"), machine, commands.machine),
        ]
    shift = _shift(model)
    rewards = [_rewards("reward", commands.payments, Fraction(0))]
    if shift:
        rewards.append(_rewards("reward_shifted", commands.payments, shift))
    sections = [
        _header(model, names, shift, policy is not None),
        ["mdp" if policy is None else "dtmc"],
        [
            f"const int {name} = {i};"
            for values in names.values.values()
            for i, name in enumerate(values)
        ],
        [f"formula {name} = {body};" for (_, body), name in translate.formulas.items()],
        *modules,
        labels,
        *rewards,
        ['rewards "steps"', "  true : 1;", "endrewards"],
    ]
    return Export("\n\n".join("\n".join(lines) for lines in sections if lines) + "\n", names, shift)


def _shift(model: Model) -> Fraction:
    """A round number that lifts every outcome's mean reward clear of 0, rounding and all."""
    lowest = float(model.machine.rewards.means.min())
    if lowest >= 0:
        return Fraction(0)
    unit = Fraction(10) ** int(np.floor(np.log10(-lowest)))
    return unit * (int(Fraction(-lowest) * Fraction(1001, 1000) / unit) + 1)


def _allowed(model: Model, policy: Ints | None, translate: Translator) -> list[Text]:
    """Where each action may be taken."""
    actions = translate.names.actions
    if policy is None:
        return [text.TRUE] * len(actions)
    reached = induced_chain(model.product, policy)[0]
    slots, domain = [Slot(v) for v in translate.names.variable], translate.on_states(reached)
    return [
        translate.formula(
            f"policy_{name}", translate.tabulate(slots, domain, policy[reached] == index)
        )
        for index, name in enumerate(actions)
    ]


def _variables(automaton: Automaton, states: Ints, names: Names) -> list[str]:
    lines = []
    for variable, start, column in zip(automaton.variables, automaton.start, states.T, strict=True):
        name, low, high = names.variable[variable], variable.low, variable.high
        if variable.kind == "bool":
            lines.append(f"  {name} : bool init {'true' if start else 'false'};")
            continue
        if max(-low, high, high - low) >= text.LARGEST_INT:
            low, high = int(column.min()), int(column.max())
        if max(-low, high, high - low) >= text.LARGEST_INT:
            raise PrmdslError(
                f"`{variable.name}` takes values from {low} to {high}, beyond PRISM's 32-bit "
                "integers; `export --drn` has no such limit"
            )
        first = names.values[variable][start] if variable.values else start
        # PRISM rejects a range with a single value.
        lines.append(f"  {name} : [{low}..{max(high, low + 1)}] init {first};")
    return lines


def _module(name: str, variables: list[str], commands: list[str]) -> list[str]:
    return [f"module {name}", *variables, "", *commands, "endmodule"]


def _labels(names: Names, translate: Translator) -> list[str]:
    lines = [
        f'label "{name}" = {translate(label.condition).code};'
        for label, name in names.label.items()
    ]
    for variable, quoted in names.value_labels.items():
        for name, value in zip(quoted, names.values[variable], strict=True):
            lines.append(f'label "{name}" = {names.variable[variable]}={value};')
    return lines


def _rewards(name: str, payments: list[Payment], shift: Fraction) -> list[str]:
    items = []
    for action, guard, probability, mean in payments:
        amount = probability.times(mean.plus(shift))
        if amount.value != 0:
            items.append(f"  [{action}] {guard.within(text.OR)} : {amount.text.within(text.OR)};")
    return [f'rewards "{name}"', *(items or ["  true : 0;"]), "endrewards"]


def _header(model: Model, names: Names, shift: Fraction, is_chain: bool) -> list[str]:
    settings = ", ".join(f"{name} = {str(value).lower()}" for name, value in model.params.items())
    reward = 'R{"reward_shifted"}' if shift else 'R{"reward"}'
    best, least = ("", "") if is_chain else ("max", "min")
    lines = [
        f"{model.name}{', under a fixed policy' * is_chain}, exported by prmdsl {__version__}.",
        *([f"Parameters: {settings}."] if settings else []),
        "",
        f"{reward}{best}=? [ S ]  is the gain, in {'both tools' if is_chain else 'Storm only'}.",
        f"{reward}{best}=? [ C<=1000 ]  is the reward of 1000 steps, in both.",
        f'R{{"steps"}}{least}=? [ F "name" ]  is the expected time to a label, in both.',
    ]
    if not is_chain:
        lines.append("For the gain in PRISM, export with `--policy optimal`.")
    if shift:
        lines += [
            "",
            'Some of "reward" is negative: PRISM refuses it, and Storm needs its exact mode.',
            f'"reward_shifted" adds {text.number(shift).code} to every step, and so to a gain.',
        ]
    if renamings := names.identifiers.renamings + names.quoted.renamings:
        lines += ["", "Renamed:", *(f"  {renaming}" for renaming in renamings)]
    return [
        f"// {line.encode('unicode_escape').decode()}".rstrip().replace("\\\\", "\\")
        for line in lines
    ]
