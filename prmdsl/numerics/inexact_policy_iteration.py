"""Policy iteration for large models, in which each policy is evaluated only roughly.

Policy iteration is Newton's method on the Bellman equation. With `residual = Tv - v`, a step solves

    (leak + I - P) change = residual     (for the average reward, up to a constant)

until its error has shrunk tenfold. The leak keeps the system regular whatever classes the policy
has, and bounds the change by `residual / leak`. It falls with the residual, so the first steps are
like value iteration and the last like Newton's (pseudo-transient continuation).

A rough step can leave small traps in the greedy policy. Gauss-Seidel sweeps remove those.
"""

import math
from collections.abc import Callable

import numpy as np

from prmdsl.numerics import backups
from prmdsl.numerics.choices import STRONG_DISCOUNT, Choices
from prmdsl.numerics.linear.chain import Chain
from prmdsl.numerics.linear.lu import TOO_SLOW
from prmdsl.numerics.linear.preconditioners import AdaptiveSolver, Preconditioner
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import EPSILON, Array, Floats, Ints
from prmdsl.support.errors import ConvergenceError

_FIRST_LEAK, _LEAST_LEAK = 0.03, 1e-15
# A step may change the values by their span over the caution, which grows after a bad step.
_LEAST_CAUTION = 0.1
# That span counts up to this many times the last change, since a large penalty can inflate it.
_MOST_GROWTH = 100
# What a step leaves of the residual, while the policy changes and once it has settled.
_ROUGH, _FINE = 0.1, 1e-3
# Sweeps follow a step that leaves more than this share of the gap, up to this many of them.
# The dearer the steps, the more it pays to spare one.
_REPAIRS = {
    Preconditioner.INCOMPLETE_LU: (0.5, 10),
    Preconditioner.MULTIGRID: (0.5, 30),
    Preconditioner.LU: (0.1, 30),
}
_MOST_IDLE_STEPS = 60
# The residual cannot fall below the rounding of the values themselves, and may stall above it.
_FLOOR, _NEAR_FLOOR = 16 * EPSILON, 1e4


class _Stagnation:
    """Counts the steps since the gap last halved, or the values' span last doubled."""

    def __init__(self) -> None:
        self._gap, self._span, self._idle = math.inf, 0.0, 0

    def idle_steps(self, gap: float, span: float) -> int:
        if gap < self._gap / 2 or span > 2 * self._span:
            self._gap, self._span, self._idle = min(gap, self._gap), max(span, self._span), -1
        self._idle += 1
        return self._idle


class InexactPolicyIteration:
    """Keeps what it has found out about the model, for later calls with other rewards.

    `centred` is for the average reward, where the gap is the span of the residual. For a total it
    is the largest entry.
    """

    def __init__(self, choices: Choices, centred: bool) -> None:
        self._choices = choices
        self._centred = centred
        self._solver = AdaptiveSolver(centred, heartbeat)
        self._earlier_span = 0.0
        self._least_ending = float(choices.ending.min())

    def expect_span(self, span: float) -> None:
        """Says how large the values are that the next call only corrects."""
        self._earlier_span = span

    def settle(
        self,
        rewards: Floats,
        policy: Ints,
        enough: float = 0.0,
        report: Callable[[float], None] = lambda _: None,
    ) -> tuple[Ints, Floats]:
        """A policy and values whose gap is within `enough`, or down to their rounding."""
        choices, stagnation = self._choices, _Stagnation()
        choices.transitions.sort_indices()  # For the incomplete LU.
        chosen, values = policy.astype(np.uint32), np.zeros(choices.states)
        residual = choices.improve(rewards, values, 0.0, chosen)
        gap, floor, span, reach = self._size(residual), 0.0, self._earlier_span, math.inf
        caution, changed = _LEAST_CAUTION, choices.states
        while gap > max(enough, floor):
            report(gap)
            idle = stagnation.idle_steps(gap, span)
            if idle > 1 and gap < _NEAR_FLOOR * floor:
                break
            if idle > _MOST_IDLE_STEPS or not math.isfinite(span):
                raise ConvergenceError(TOO_SLOW)

            leak = caution * gap / min(span, reach) if span else _FIRST_LEAK
            # A discount is a leak already.
            leak = min(max(leak - self._least_ending, _LEAST_LEAK), 1.0)
            chain = Chain.of(choices.transitions, chosen, choices.ending[chosen] + leak)
            wanted = max(_ROUGH if changed else _FINE, 0.1 * max(enough, floor) / gap)
            attempt = self._solver.solve(chain, residual, wanted)
            if not attempt.relative_residual < 1:
                caution *= 10
                continue
            change = attempt.solution - self._centred * attempt.solution.mean()
            anchor, values, before = values, values + change, chosen.copy()
            floor = _FLOOR * float(np.abs(values).max())
            last_residual, residual = residual, choices.improve(rewards, values, floor / 8, chosen)
            changed = int(np.count_nonzero(chosen != before))

            may_trap = changed and self._least_ending < STRONG_DISCOUNT
            if may_trap and self._size(residual) > _REPAIRS[self._solver.preconditioner][0] * gap:
                gain = self._centred * float((last_residual - chain.times(change)).mean())
                self._repair((rewards, gain, leak, anchor), values, chosen, changed // 10)
                residual = choices.improve(rewards, values, floor / 8, chosen)
            last_gap, gap = gap, self._size(residual)
            caution = caution * 3 if gap > 1.5 * last_gap else max(caution / 2, _LEAST_CAUTION)
            span = max(self._size(values), self._earlier_span)
            reach = _MOST_GROWTH * self._size(change) or math.inf
            del chain, attempt, change, anchor, last_residual  # Or two steps' worth are held.
        self._earlier_span = span
        return chosen.astype(np.int64), values

    def _size(self, vector: Floats) -> float:
        return float(np.ptp(vector) if self._centred else np.abs(vector).max())

    def _repair(
        self, equation: tuple[Floats, float, float, Floats], values: Floats, policy: Array, few: int
    ) -> None:
        """Sweeps to and fro on the step's own equation, until few choices change."""
        for done in range(_REPAIRS[self._solver.preconditioner][1]):
            heartbeat()
            backwards = bool(done % 2)
            changed = backups.repair_sweep(
                self._choices.arrays, *equation, backwards, values, policy
            )
            if backwards and changed <= few:
                return
