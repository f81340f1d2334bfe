"""The gain of a large communicating model, from its values under a discount very near 1.

Let each step end the run with a tiny probability e. The best values v then satisfy
`max (r + P v - v) = e v`, so the gain lies between the least and the greatest of `e v` (Odoni).
Those differ by e times the span of the bias.
"""

import dataclasses

import numpy as np

from prmdsl.numerics.choices import Choices
from prmdsl.numerics.precise.compiled import PolicyIteration
from prmdsl.numerics.precise.decimals import Gain
from prmdsl.support.arrays import EPSILON, Floats, Ints

_ENDINGS = (2.0**-200, 2.0**-600)
# As a share of the largest reward. Policy iteration lowers it as far as it needs.
_FIRST_BONUS = 2.0**-180
# A gain of 0 is bounded to this share of the smallest reward.
_NEGLIGIBLE = 2.0**-100


@np.errstate(all="ignore")  # Overflow is looked for in the results.
def solve_gain(choices: Choices, rewards: Floats, policy: Ints, most_entries: int) -> Gain:
    """Raises as `compiled.PolicyIteration` does."""
    bonus, states = _FIRST_BONUS * float(np.abs(rewards).max()), np.arange(choices.states)
    negligible = _NEGLIGIBLE * float(np.abs(rewards).min(where=rewards != 0, initial=np.inf))
    for ending in _ENDINGS:
        discounted = dataclasses.replace(choices, ending=np.full(len(rewards), ending))
        solver = PolicyIteration(discounted, rewards, bonus, most_entries)
        policy, values, sizes, residual, _ = solver.solve(policy.astype(np.int64))
        bias = solver.differences(states, np.full_like(states, values.argmax()))
        width = ending * float(np.ptp(bias))
        rounding = EPSILON * (choices.states + 4) * ending * float(sizes.max())
        if width <= max(rounding, negligible):
            gaps = residual[policy][choices.owner] - residual
            error = width + rounding + 2 * solver.bonus
            return Gain(ending * float(values.max()), error, policy, bias, gaps.clip(min=0))
    raise FloatingPointError
