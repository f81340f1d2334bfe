"""Extended value iteration (Jaksch, Ortner and Auer, 2010): what every kind of backup shares.

A backup T maximises over the actions and over the models in the confidence sets. A sweep backs up
each of some product states once, and its Bellman residuals say how far u is from converged.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from prmdsl.learners.model_based.confidence_sets import Sets
from prmdsl.learners.model_based.counts import Counts
from prmdsl.learners.model_based.value_vectors import new_scratch
from prmdsl.support.arrays import Array, Floats, Ints, unsigned
from prmdsl.support.jit import helper, kernel, natural

# An inner maximum may overshoot by this share of the precision, and actions this close are tied.
_INNER_TOLERANCE = 0.3
TIE = 1e-6
# A kernel returns after this many backups, so that Ctrl-C is heard.
_BACKUPS_PER_CALL = 10**6
_MOST_SWEEPS = 100_000
_MOST_BACKUPS = 10**8


class Equation(NamedTuple):
    """A sweep moves u by the share `damping` of the Bellman residual `discount * Tu - u - gain`.

    So u holds values that are already discounted. If `relative`, u matters only up to a constant:
    its least value is kept at 0, and only the span of the residuals has to be small.
    """

    relative: bool
    gain: float
    damping: float
    discount: float = 1.0
    # This takes the place of `discount` where Tu is negative.
    cost_discount: float = 1.0
    # For each entry of u, the c and the L of `episode_limit`. They are empty if nothing is cut.
    cut_share: Floats = np.zeros(0)
    cut_value: Floats = np.zeros(0)


@helper
def backed_up(equation: Equation, best: float, place: int) -> float:
    """Returns the new entry of u at a place, given the value of its best action."""
    value = best * (equation.discount if best > 0 else equation.cost_discount)
    if len(equation.cut_share):
        value += equation.cut_share[place] * min(0.0, equation.cut_value[place] - value)
    return value


@helper
def error(equation: Equation, low: float, high: float) -> float:
    """Returns how far u is from converged, given its least and greatest residual."""
    return high - low if equation.relative else max(high, -low)


@helper
def advance(
    u: Floats,
    places: Array,
    action_values: Floats,
    residuals: Floats,
    equation: Equation,
    precision: float,
) -> tuple[float, float]:
    """Updates u at these places, unless it has converged. Returns the range of the residuals."""
    actions = len(action_values) // len(residuals)
    low, high, least = math.inf, -math.inf, math.inf
    for state in range(len(residuals)):
        best, old = -math.inf, u[places[state]]
        for action in range(actions):
            best = max(best, action_values[natural(state * actions + action)])
        residuals[state] = residual = backed_up(equation, best, places[state]) - old - equation.gain
        low, high = min(low, residual), max(high, residual)
        least = min(least, old + equation.damping * residual)
    if error(equation, low, high) > precision:
        shift = least if equation.relative else 0.0
        for state in range(len(residuals)):
            u[places[state]] += equation.damping * residuals[state] - shift
    return low, high


@helper
def greedy(values: Floats, tie: float, uniform: float) -> tuple[int, float]:
    """Picks evenly among the actions within `tie` of the best. Also returns the best value."""
    best, tied = -math.inf, 0
    for action in range(len(values)):
        best = max(best, values[action])
    for action in range(len(values)):
        tied += values[action] >= best - tie
    skipped, chosen = int(uniform * tied), 0
    for action in range(len(values)):
        skipped -= values[action] >= best - tie
        chosen += skipped >= 0
    return chosen, best


@kernel
def _choose(
    states: Array, action_values: Floats, tie: float, uniforms: Floats, policy: Ints
) -> None:
    for index in range(len(states)):
        policy[states[index]] = greedy(action_values[index], tie, uniforms[index])[0]


class Sweeps(abc.ABC):
    """Holds u from one epoch to the next, in an order of its own. A terminal state has 0."""

    def __init__(self, states: Ints, actions: int, backups: int, widest: int) -> None:
        """A sweep makes that many `backups`, and a distribution has up to `widest` outcomes."""
        self.states = unsigned(states)
        # Where each of those states stands in `values`.
        self.places = self.states
        self.backups_made, self._backups = 0, backups
        self.action_values = np.full(len(states) * actions, -np.inf)
        self.sweeps_per_call = 1 + _BACKUPS_PER_CALL // backups
        self.cap = max(_MOST_SWEEPS, _MOST_BACKUPS // backups)
        self._scratch = new_scratch(widest)
        self._residuals = np.zeros(len(states))

    @property
    @abc.abstractmethod
    def values(self) -> Floats: ...

    @abc.abstractmethod
    def _sweep(
        self, sets: Sets, counts: Counts, equation: Equation, precision: float, most: int
    ) -> tuple[int, float, float]: ...

    def run(
        self, sets: Sets, counts: Counts, equation: Equation, precision: float, most: int
    ) -> tuple[int, float, float]:
        """Sweeps up to `most` times. Returns how many, and the range of the last residuals."""
        self._scratch.tolerance[0] = _INNER_TOLERANCE * precision
        done, low, high = self._sweep(sets, counts, equation, precision, most)
        self.backups_made += done * self._backups
        return done, low, high

    def step_back(
        self, sets: Sets, counts: Counts, equation: Equation, precision: float, stage: int
    ) -> None:
        """Makes one step of backward induction, which gives the values at step `stage`."""
        self._scratch.tolerance[0] = _INNER_TOLERANCE * precision
        self._sweep(sets, counts, equation, -1.0, 1)
        self.backups_made += self._backups

    def choose(self, precision: float, uniforms: Floats, policy: Ints) -> None:
        """Writes the greedy actions into `policy`. Each state's uniform number breaks its tie."""
        by_state = self.action_values.reshape(len(self.states), -1)
        _choose(self.states, by_state, TIE * precision, uniforms, policy)


# Makes the sweeps over some states. The flag says whether other pairs (q, o) get the mean value.
SweepsOver: TypeAlias = Callable[[Ints, bool], Sweeps]
