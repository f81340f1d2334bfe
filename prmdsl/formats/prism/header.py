"""The comment at the top of an export: the commands to run on it, and what to beware of."""

import itertools
import shlex
import textwrap
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from prmdsl.formats.prism import text
from prmdsl.formats.prism.initial_distribution import RandomStart
from prmdsl.formats.prism.names import Names
from prmdsl.formats.prism.reward_structures import is_never_positive, part_means
from prmdsl.language.ir.objectives import AverageReward, Discounted, FiniteHorizon, TotalReward
from prmdsl.model.model import Model
from prmdsl.model.policies import Deterministic
from prmdsl.planning.chains import induced_chain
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
    start: RandomStart | None


def limits_of_prism(model: Model) -> Iterator[str]:
    rewards = np.abs(np.concatenate(part_means(model)))
    smallest = {
        "probability": model.product.transitions.data.min(initial=1),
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


class _Commands:
    """Writes the commands that check an export in each tool, with a title line before them."""

    def __init__(
        self, model: Model, exported: Export, policy: Deterministic | None, file: str
    ) -> None:
        self._model, self._exported, self._policy, self._file = model, exported, policy, file
        parameters = exported.names.parameter.items()
        self._given = ",".join(f"{name}={model.params[v.name]!r}" for v, name in parameters)
        self._max, self._min = ("max", "min") if policy is None else ("", "")
        self._nonnegative = "reward_shifted" if exported.shift else "reward"

    def _prism(self, formula: str, flags: str = "") -> str:
        if start := self._exported.start:
            if start.probability:
                formula = f'filter(sum, ({formula}) * {start.probability.code}, "init")'
            else:
                formula = f'filter(avg, {formula}, "init")'
        constants = f" -const {self._given}" if self._given else ""
        return f"  prism {self._file} -pf '{formula}'{constants} {flags}"

    def _storm(self, formula: str, flags: str = "") -> str:
        if start := self._exported.start:
            if start.probability:
                policy = "" if self._policy is None else " --policy POLICY"
                why = "(Storm alone cannot weigh the starts)"
                return f"  prmdsl verify MODEL '{formula}'{policy}  {why}"
            formula = f'filter(avg, {formula}, "init")'
        constants = f" --constants {self._given}" if self._given else ""
        return f"  storm --prism {self._file} --prop '{formula}'{constants} {flags}"

    def _gain(self) -> Iterator[str]:
        reward, program = f'R{{"{self._nonnegative}"}}{self._max}=?', self._exported.program
        if self._policy is None:
            yield "The optimal gain. For PRISM, export with `--policy optimal`."
        else:
            yield (
                "The gain. PRISM's default method may not converge, or stop early on a slow chain."
            )
            is_small = len(induced_chain(self._model.product, self._policy).state) <= _LARGEST_EXACT
            is_rational = "pow(" not in program and "log(" not in program
            flags = "-exact" if is_small and is_rational else _ITERATIVE
            yield self._prism(f"{reward} [ S ]", flags)
        yield self._storm(f"{reward} [ S ]", "--sound")
        yield "The reward of 1000 steps:"
        yield self._prism(f"{reward} [ C<=1000 ]")
        yield self._storm(f"{reward} [ C<=1000 ]")

    def _bounded_value(self) -> Iterator[str]:
        model, shift = self._model, self._exported.shift
        steps, discount = (1, 1) if model.discount == 0 else (model.horizon, model.discount)
        bound = f"C<={steps}" if steps else "C"
        if discount < 1:
            yield "The value. PRISM has no discounts."
            yield self._storm(f'R{{"reward"}}{self._max}=? [ {bound}discount={discount!r} ]')
            return
        yield "The value:"
        yield self._storm(f'R{{"reward"}}{self._max}=? [ {bound} ]')
        formula = f'R{{"{self._nonnegative}"}}{self._max}=? [ {bound} ]'
        if shift:
            formula = f"({formula}) - {text.number(shift * (steps or 0)).code}"
        yield self._prism(formula)

    def _total_value(self) -> Iterator[str]:
        if not self._exported.shift:
            yield "The value:"
            yield self._storm(f'R{{"reward"}}{self._max}=? [ C ]', "--sound")
            yield self._prism(f'R{{"reward"}}{self._max}=? [ C ]', _ITERATIVE)
            return
        product, terminal = self._model.product, next(iter(self._exported.names.labels), "")
        must_end = not product.total_reward_problem[0].can_idle
        until_the_end = f'R{{"cost"}}{self._min}=? [ F "{terminal}" ]'
        if is_never_positive(self._model):
            yield 'The value, negated. "cost" is minus the reward.'
            yield self._storm(f'R{{"cost"}}{self._min}=? [ C ]', "--sound")
            if must_end:
                yield self._prism(until_the_end, _ITERATIVE)
        elif must_end:
            yield 'The value, negated. "cost" is minus the reward. PRISM cannot take both signs.'
            yield self._storm(until_the_end, "--exact")
        else:
            yield "Neither tool has a property for a total of both signs, where a run need not end."

    def lines(self) -> Iterator[str]:
        by_objective = {
            AverageReward: self._gain,
            Discounted: self._bounded_value,
            FiniteHorizon: self._bounded_value,
            TotalReward: self._total_value,
        }
        yield from by_objective[type(self._model.program.objective)]()
        names = self._exported.names
        if labels := [*names.labels, *itertools.chain(*names.value_labels.values())]:
            yield "The expected time to a label:"
            time = f'R{{"steps"}}{self._min}=? [ F "{labels[0]}" ]'
            yield self._prism(time, _ITERATIVE)
            yield self._storm(time, "--sound")


def file_name(model: Model, file: str | None) -> str:
    """The export's name in a command."""
    if file is None or not (file.isascii() and file.isprintable()):
        stem = Path(model.name).stem
        file = f"{stem if stem.isascii() and stem.isidentifier() else 'model'}.prism"
    return shlex.quote(file)


def comment(model: Model, names: Names, title: str, body: list[str]) -> str:
    """`title` follows the model's name."""
    fixed = {k: v for k, v in model.params.items() if k not in {p.name for p in names.parameter}}
    settings = ", ".join(f"{name} = {str(value).lower()}" for name, value in fixed.items())
    lines = [
        f"{model.name}{title}, exported by prmdsl {__version__}.",
        *([f"Parameters: {settings}."] if settings else []),
        "",
        *body,
    ]
    if renamings := names.identifiers.renamings + names.quoted.renamings:
        lines += ["", "Renamed:", *(f"  {renaming}" for renaming in renamings)]
    return "\n".join(
        f"// {line.encode('unicode_escape').decode()}".rstrip().replace("\\\\", "\\")
        for line in lines
    )


def header(model: Model, exported: Export, policy: Deterministic | None, file: str | None) -> str:
    lines = list(_Commands(model, exported, policy, file_name(model, file)).lines())
    if exported.shift and not model.program.objective.may_diverge:
        shift = text.number(exported.shift).code
        lines += [
            "",
            'Some of "reward" is negative: PRISM refuses it, and Storm cannot find its gain.',
            f'"reward_shifted" adds {shift} to every step, ended or not.',
        ]
    for limit in limits_of_prism(model):
        lines += ["", *textwrap.wrap(f"Warning: {limit}.", 96)]
    return comment(model, exported.names, "" if policy is None else ", under a fixed policy", lines)
