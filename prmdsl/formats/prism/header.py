"""The comment at the top of an export: the commands to run on it, and what to beware of."""

import shlex
import textwrap
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from prmdsl.formats.prism import text
from prmdsl.formats.prism.names import Names
from prmdsl.model.model import Model
from prmdsl.planning.gain import induced_chain
from prmdsl.support.arrays import Ints
from prmdsl.support.version import __version__

# PRISM's default engine takes numbers this close for equal.
_TINY = 1e-14
_WIDE_RANGE = 20_000
_LARGEST_EXACT = 150
_ITERATIVE = "-gs -epsilon 1e-12 -maxiters 10000000"


class Export(NamedTuple):
    """`shift` is what "reward_shifted" adds to each step; 0 if no reward is negative."""

    program: str
    names: Names
    shift: Fraction


def limits_of_prism(model: Model) -> Iterator[str]:
    rewards = np.abs(model.product.rewards)
    smallest = {
        "probability": model.product.transitions.data.min(),
        "reward": rewards[rewards > 0].min(initial=1),
    }
    for what, value in smallest.items():
        if value < _TINY:
            yield (
                f"PRISM's default engine drops a {what} as small as this model's {value:.3g}, "
                "and so gives wrong answers; use its -explicit or -exact, or Storm"
            )
    for column in (*model.world.states.T, *model.machine.states.T):
        if np.ptp(column) > max(_WIDE_RANGE, 10 * len(column)):
            yield "PRISM's default engine is slow on a range so wide and sparse; use -explicit"
            return


def _commands(model: Model, exported: Export, policy: Ints | None, file: str) -> Iterator[str]:
    given = ",".join(
        f"{name}={model.params[v.name]!r}" for v, name in exported.names.parameter.items()
    )

    def prism(formula: str, flags: str = "") -> str:
        return f"  prism {file} -pf '{formula}'{f' -const {given}' * bool(given)} {flags}"

    def storm(formula: str, flags: str = "") -> str:
        constants = f" --constants {given}" * bool(given)
        return f"  storm --prism {file} --prop '{formula}'{constants} {flags}"

    reward = 'R{"reward_shifted"}' if exported.shift else 'R{"reward"}'
    best, least = ("max", "min") if policy is None else ("", "")
    gain = f"{reward}{best}=? [ S ]"
    if policy is None:
        yield "The optimal gain. For PRISM, export with `--policy optimal`."
    else:
        yield "The gain. PRISM's default method may not converge, or stop early on a slow chain."
        is_small = len(induced_chain(model.product, policy)[0]) <= _LARGEST_EXACT
        is_rational = "pow(" not in exported.program and "log(" not in exported.program
        yield prism(gain, "-exact" if is_small and is_rational else _ITERATIVE)
    yield storm(gain, "--sound")
    yield "The reward of 1000 steps:"
    yield from (tool(f"{reward}{best}=? [ C<=1000 ]") for tool in (prism, storm))
    names = exported.names
    for label in [*names.labels, *(x for xs in names.value_labels.values() for x in xs)][:1]:
        yield "The expected time to a label:"
        time = f'R{{"steps"}}{least}=? [ F "{label}" ]'
        yield prism(time, _ITERATIVE)
        yield storm(time, "--sound")


def header(model: Model, exported: Export, policy: Ints | None, file: str | None) -> str:
    names, is_chain = exported.names, policy is not None
    fixed = {k: v for k, v in model.params.items() if k not in {p.name for p in names.parameter}}
    settings = ", ".join(f"{name} = {str(value).lower()}" for name, value in fixed.items())
    if file is None or not (file.isascii() and file.isprintable()):
        stem = Path(model.name).stem
        file = f"{stem if stem.isascii() and stem.isidentifier() else 'model'}.prism"
    lines = [
        f"{model.name}{', under a fixed policy' * is_chain}, exported by prmdsl {__version__}.",
        *([f"Parameters: {settings}."] if settings else []),
        "",
        *_commands(model, exported, policy, shlex.quote(file)),
    ]
    if exported.shift:
        shift = text.number(exported.shift).code
        lines += [
            "",
            'Some of "reward" is negative: PRISM refuses it, and Storm needs its exact mode.',
            f'"reward_shifted" adds {shift} to every step, and so to a gain.',
        ]
    for limit in limits_of_prism(model):
        lines += ["", *textwrap.wrap(f"Warning: {limit}.", 96)]
    if renamings := names.identifiers.renamings + names.quoted.renamings:
        lines += ["", "Renamed:", *(f"  {renaming}" for renaming in renamings)]
    return "\n".join(
        f"// {line.encode('unicode_escape').decode()}".rstrip().replace("\\\\", "\\")
        for line in lines
    )
