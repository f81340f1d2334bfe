"""Policy iteration with as many digits as a model needs, for those that defeat 64-bit floats.

On a slippery grid a policy can wander for 1e100 steps and lose almost nothing. A proof that no
such policy beats ours must then resolve differences of 1e-100 between the values of neighbours.

Every reward is raised by a tiny bonus. Once no choice improves on the values, with half the bonus
to spare for rounding, they are above the optimum. They are also at most `2 * bonus * steps` above
what the policy earns, so the bonus is lowered until that is beyond the last digit of a float.

The bounds are then widened for the rounding of the model's own numbers. By the Markov chain tree
theorem, a relative change of e in each probability changes the expected visits to any of n states
by at most 2 n e of themselves.

`decimals` does this in plain Python, for small models and for lines. `plateaus` does it in
compiled code for grids, as long as the probabilities that matter stay above 1e-150, and
`vanishing_discount` does so for a gain.
"""

import contextlib
import math

from prmdsl.numerics.choices import Choices
from prmdsl.numerics.precise import decimals
from prmdsl.numerics.values import Values
from prmdsl.support.arrays import Floats, Ints

# Models up to this size get all the work that they need.
ALWAYS_STATES = 256
# Up to this many transitions, decimals are quicker than loading the kernels.
_FEW_ENTRIES = 3000
# By whether the digits are needed or only welcome: multiplications of decimals, and the entries of
# a compiled factorization for each state.
_BUDGET, _FILL = {True: 5e7, False: 2e6}, {True: 300, False: 60}
_MOST_ENTRIES = 2 * 10**7


def _budget(choices: Choices, needed: bool) -> float:
    return math.inf if needed and choices.states <= ALWAYS_STATES else _BUDGET[needed]


def _room(choices: Choices, needed: bool) -> int:
    return min(_FILL[needed] * choices.states, _MOST_ENTRIES)


def solve_total_precisely(choices: Choices, rewards: Floats, policy: Ints, needed: bool) -> Values:
    """Raises ConvergenceError, with the reason, if that is too much work."""
    policy = choices.made_to_end(policy)
    if choices.transitions.nnz > _FEW_ENTRIES:
        from prmdsl.numerics.precise import plateaus

        with contextlib.suppress(FloatingPointError):
            return plateaus.solve_total(choices, rewards, policy, _room(choices, needed))
    return decimals.solve_total(choices, rewards, policy, _budget(choices, needed))


def solve_gain_precisely(
    choices: Choices, rewards: Floats, policy: Ints, needed: bool
) -> decimals.Gain:
    """For choices that communicate. Raises ConvergenceError if that is too much work."""
    if choices.transitions.nnz > _FEW_ENTRIES and choices.states > ALWAYS_STATES:
        from prmdsl.numerics.precise import vanishing_discount

        with contextlib.suppress(FloatingPointError):
            return vanishing_discount.solve_gain(choices, rewards, policy, _room(choices, needed))
    return decimals.solve_gain(choices, rewards, policy, _budget(choices, needed))
