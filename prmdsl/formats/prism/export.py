"""Writes a model as a PRISM program."""

import warnings
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from prmdsl.formats.prism import text
from prmdsl.formats.prism.cases import Amount
from prmdsl.formats.prism.commands import Commands, Payment
from prmdsl.formats.prism.header import Export, header, limits_of_prism
from prmdsl.formats.prism.names import Names
from prmdsl.formats.prism.opening import with_open
from prmdsl.formats.prism.text import Text
from prmdsl.formats.prism.translator import Translator
from prmdsl.language.program import Automaton
from prmdsl.language.terms import Slot
from prmdsl.model.model import Model
from prmdsl.planning.gain import PolicyLike, fixed_policy, induced_chain
from prmdsl.support.arrays import Ints
from prmdsl.support.errors import PrmdslError


def to_prism(model: Model, policy: PolicyLike | None = None, *, open: Sequence[str] = ()) -> str:
    """The model as an `mdp`, or with a policy, the `dtmc` that it induces.

    The `open` parameters become constants with no value.
    """
    return prism_text(model, fixed_policy(model, policy), open, None)


def prism_text(model: Model, policy: Ints | None, open: Sequence[str], file: str | None) -> str:
    """`file` is the name to use in the header's commands."""
    names = [open] if isinstance(open, str) else list(dict.fromkeys(open))
    exported = export(model, policy, rational=False, open=names)
    for limit in limits_of_prism(model):
        warnings.warn(limit, stacklevel=3)
    return f"{header(model, exported, policy, file)}\n\n{exported.program}"


def export(model: Model, policy: Ints | None, rational: bool, open: Sequence[str] = ()) -> Export:
    model, parameters = with_open(model, open)
    program, names = model.program, Names(model.program, parameters)
    translate = Translator(model, names, rational)
    world, machine = _variables(program.world, translate), _variables(program.machine, translate)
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
    rewards = [_rewards("reward", commands.payments, Fraction(0), not shift)]
    if shift:
        rewards.append(_rewards("reward_shifted", commands.payments, shift, True))
    sections = [
        ["mdp" if policy is None else "dtmc"],
        [f"const double {name};" for name in names.parameter.values()],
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


def _variables(automaton: Automaton, translate: Translator) -> list[str]:
    """Each has the range that runs reach, since PRISM's time grows with a declared one."""
    lines, names = [], translate.names
    for variable, start in zip(automaton.variables, automaton.start, strict=True):
        name, (low, high) = names.variable[variable], translate.range[variable]
        if variable.kind == "named":
            low, high = variable.low, variable.high
        if variable.kind == "bool":
            lines.append(f"  {name} : bool init {'true' if start else 'false'};")
            continue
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
        f'label "{name}" = {translate(condition).code};' for name, condition in names.labels.items()
    ]
    for variable, quoted in names.value_labels.items():
        for name, value in zip(quoted, names.values[variable], strict=True):
            lines.append(f'label "{name}" = {names.variable[variable]}={value};')
    return lines


def _rewards(
    name: str, payments: list[Payment], shift: Fraction, never_negative: bool
) -> list[str]:
    items = []
    for action, guard, probability, mean in payments:
        amount = probability.times(mean.plus(shift))
        if amount.value is None and never_negative and not amount.is_open:
            # PRISM refuses a reward that is negative by rounding, or where no run can be.
            amount = Amount(text.call("max", amount.text, text.ZERO))
        if amount.value != 0:
            items.append(f"  [{action}] {guard.within(text.OR)} : {amount.text.within(text.OR)};")
    return [f'rewards "{name}"', *(items or ["  true : 0;"]), "endrewards"]
