"""Solves a model whose machine is hidden, and values a controller on it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from prmdsl.model.controller import Alphabet, Controller, stationary
from prmdsl.model.controller_files import world_checksum
from prmdsl.model.model import Model
from prmdsl.model.reward_ranges import FEW_CUTS
from prmdsl.model.signals import Signals, seen_world
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.bayes import BayesFilter
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory
from prmdsl.planning.hidden.budget import MOST_WORK
from prmdsl.planning.hidden.observed import Observed
from prmdsl.planning.hidden.search import Search
from prmdsl.planning.methods import solve_model
from prmdsl.planning.precision import Estimate, supported_digits
from prmdsl.planning.solution import Solution
from prmdsl.support.arrays import Ints
from prmdsl.support.errors import ConvergenceError
from prmdsl.support.summary import Summarised

DEFAULT_GAP = 1e-3
# Beliefs are rounded to about 12 digits. The bounds allow this share of the optimum for that.
_ROUNDING = 1e-10
# The numbers of cuts that are tried for a continuous reward. The last is only for little work.
_CUTS, _LITTLE_WORK = (FEW_CUTS, 17, 61, 221), 1_000_000
_KEYS = ("objective", "gain", "gain_bounds", "bias_span", "value", "value_bounds", "expected_steps")


@dataclass(frozen=True, eq=False, repr=False)
class HiddenSolution(Summarised):
    """A controller for an agent that does not see the machine's state, and how good it is.

    The figures that the model's objective does not have are None.

    Attributes:
        policy: The `Controller`.
        gain: Exactly what the controller earns, as a long-run average reward.
        gain_bounds: Proven bounds on the best gain of any agent that does not see the state.
        value: Exactly what the controller earns, as an expected return.
        value_bounds: Proven bounds on the best value of any such agent.
        expected_steps: With no discount and no horizon, the mean length of an episode under the
            controller.
        observed_optimum: The best gain or value of an agent that sees the state.
        controller_states: The number of states of the controller's memory.
    """

    policy: Controller
    observed_optimum: float
    gain: float | None = None
    gain_bounds: tuple[float, float] | None = None
    value: float | None = None
    value_bounds: tuple[float, float] | None = None
    expected_steps: float | None = None
    # Whether the machine's state follows from what the agent sees.
    is_state_known: bool = False
    # Why the bounds are wider than was asked, if they are.
    warning: str = ""

    @property
    def objective(self) -> str:
        """`"average"` or `"return"`."""
        return "return" if self.gain is None else "average"

    @property
    def controller_states(self) -> int:
        return self.policy.states

    def as_json(self) -> dict[str, Any]:
        """The keys of `prmdsl solve --hidden --json`."""
        keys = (*_KEYS, "observed_optimum", "controller_states")
        return {key: getattr(self, key, None) for key in keys}

    def summary(self) -> dict[str, str]:
        """The table that `prmdsl solve --hidden` prints."""
        measure = "value" if self.gain is None else "gain"
        earned, (low, high) = getattr(self, measure), getattr(self, f"{measure}_bounds")
        rows = {
            measure: supported_digits(earned, (low, earned)),
            "proven bounds on the best": f"{low!r} to {high!r}",
            "with the state seen": f"{self.observed_optimum:.10g}",
            "controller states": f"{self.controller_states:,}",
        }
        if self.expected_steps is not None:
            rows["expected steps"] = f"{self.expected_steps:.6g}"
        return rows


def _observing(model: Model, solution: Solution, alphabet: Alphabet, memory: Memory) -> Controller:
    """The optimal policy, as a controller whose memory is the machine's state."""
    product, world, policy = model.product, model.world, solution.policy
    otherwise = world.available.argmax(axis=1)
    if not isinstance(policy, StepPolicy):
        policy = stationary(policy)
    # After an end that does not come, as on another machine, the action must still be available.
    state = np.arange(len(product.terminal)).repeat(np.diff(policy.starts))
    actions = np.where(
        product.terminal[state], otherwise[product.observation[state]], policy.action
    )
    pairs = product.machine_state * len(world.states) + product.observation
    policy = dataclasses.replace(policy, action=actions)
    return Controller(alphabet, memory, pairs, policy, otherwise, world_checksum(model))


def _without_terminal_states(model: Model, controller: Controller) -> Controller:
    is_kept = ~model.machine.terminal
    is_kept[controller.memory.start] = True
    if is_kept.all():
        return controller
    return controller.merged(np.cumsum(is_kept) - 1, np.flatnonzero(is_kept))


def _solution(
    model: Model, controller: Controller, observed: float, found: Estimate, **more: Any
) -> HiddenSolution:
    measure = model.program.objective.measure
    figures: dict[str, Any] = {measure: found.value, f"{measure}_bounds": found.bounds}
    return HiddenSolution(controller, observed, **figures, **more)


def _with_ranges(
    model: Model, signals: Signals, observed: Observed, gap: float
) -> tuple[Search, Alphabet, float, str]:
    """The search with the best controller, its alphabet, an upper bound, and the obstacle.

    A controller knows less than a continuous reward tells, so the bound needs a search of its own.
    """

    def searched(inputs: Ints, machine: HiddenMachine, enough: float = -math.inf) -> Search:
        world, objective = seen_world(model.world, inputs), model.program.objective
        search = Search(world, machine, objective, observed, MOST_WORK // 8)
        search.budget.enough = enough
        search.run(gap / 4)
        return search

    tried: list[tuple[Search, Alphabet]] = []
    high, obstacle = math.inf, "both bounds read a continuous reward only by its range"
    for count in _CUTS:
        alphabet = signals.alphabet(count)
        tried.append((lower := searched(*signals.process(alphabet)), alphabet))
        best = max(tried, key=lambda pair: pair[0].low)
        if best[0].is_within(gap, high):
            return *best, high, ""
        enough = best[0].low + 0.9 * gap * abs(best[0].low)
        upper = searched(*signals.revealing_process(count), enough)
        high = min(high, upper.high)
        # More ranges are of no use once the searches leave most of the gap.
        left = lower.high - lower.low + upper.high - upper.low
        is_dear = count == _CUTS[-2] and upper.budget.work > _LITTLE_WORK
        if best[0].is_within(gap, high) or 2 * left > high - best[0].low or is_dear:
            return *best, high, lower.obstacle or upper.obstacle or obstacle
    return *best, high, obstacle


def solve_hidden(model: Model, gap: float) -> HiddenSolution:
    objective, signals = model.program.objective, Signals(model.world, model.machine)
    solution, optimum = solve_model(model)
    optimum.checked()
    alphabet = signals.alphabet()
    inputs, machine = signals.process(alphabet)
    if memory := BayesFilter(machine).sure_memory():
        controller = _without_terminal_states(model, _observing(model, solution, alphabet, memory))
        steps = solution.expected_steps
        return _solution(
            model, controller, optimum.value, optimum, expected_steps=steps, is_state_known=True
        )

    observed, wanted = Observed(model.product, solution, optimum), gap - 2 * _ROUNDING
    if signals.ranges_lose_information:
        search, alphabet, high, obstacle = _with_ranges(model, signals, observed, wanted)
    else:
        search = Search(seen_world(model.world, inputs), machine, objective, observed)
        search.run(wanted)
        high, obstacle = search.high, search.obstacle
    if high == -math.inf:
        raise ConvergenceError(
            "an agent that does not see the machine's state cannot be sure to end an episode, and "
            "may lose without bound; declare a `discount` or a `horizon`"
        )
    earned, low, steps = search.earnings
    warning = ""
    if not search.is_within(wanted, high):
        warning = (
            f"the controller earns {earned:.6g}, and the best is only proven to be at most "
            f"{high:.6g}: {obstacle}"
        )
    high = max(min(high + _ROUNDING * abs(high), optimum.bounds[1]), earned)
    controller = dataclasses.replace(
        search.smallest_controller(), alphabet=alphabet, world=world_checksum(model)
    )
    found = Estimate(earned, (low, high), "")
    return _solution(model, controller, optimum.value, found, expected_steps=steps, warning=warning)
