"""Upper confidence bounds on the mean rewards that a learner is not given.

The Laplace bound takes every reward to vary over the whole range. For a return, hope for a reward
adds up over a long wait, so a bound that follows the observed variance is used too. With Y the
highest reward less the one paid, and u its mean, the product of `1 + b (Y / u - 1)` is a martingale
for each bet b in (0, 1). Ville's inequality bounds it from above, and Fan's from below, by
`log(1 + b x) >= b x + (b + log(1 - b)) x^2`. So a u is refuted once a quadratic in it is positive.
"""

import math
from typing import NamedTuple

from prmdsl.learners.model_based.counts import Counts
from prmdsl.support.arrays import Floats, Mask
from prmdsl.support.jit import Fields, helper, kernel

# The bets start at this, and each is a third of the one before.
_HIGHEST_BET, _BETS = 0.75, 10


class RewardBounds(NamedTuple):
    """The arrays have an entry for each distribution. `reward` is the layout's own."""

    reward: Floats
    is_learned: Mask
    highest_mean: Floats
    shift: float
    # Rewards are sub-Gaussian with this deviation.
    deviation: float
    log_inverse_delta: float
    # No single reward is above this. It is infinite if the variance is not to be used.
    highest: float


@helper
def reward_radius(visits: int, deviation: float, log_inverse_delta: float) -> float:
    """Returns the Laplace bound on the error of a mean of sub-Gaussian rewards."""
    logarithm = math.log(visits + 1) / 2 + log_inverse_delta
    return deviation * math.sqrt(2 / visits * (1 + 1 / visits) * logarithm)


@helper
def variance_radius(
    visits: int, shortfall: float, spread: float, log_inverse_delta: float
) -> float:
    """Returns how far a mean reward may lie above the mean of its samples.

    That is `shortfall` below the highest reward, and `spread` sums their squared deviations.
    """
    radius, bet, logarithm = shortfall, _HIGHEST_BET, log_inverse_delta + math.log(_BETS)
    for _ in range(_BETS):
        curvature = -bet - math.log1p(-bet)
        a = (bet + curvature) * visits + logarithm
        b = (bet * visits + 2 * logarithm) * shortfall
        c = curvature * spread + logarithm * shortfall * shortfall
        if b * b > 4 * a * c:
            radius = min(radius, 2 * c / (b + math.sqrt(b * b - 4 * a * c)))
        bet /= 3
    return radius


@helper
def update_reward(bounds: RewardBounds, counts: Counts, dist: int) -> None:
    if bounds.is_learned[dist]:
        visits, bound = counts.visits[dist], bounds.highest_mean[dist]
        if visits:
            mean, logarithm = counts.reward_sum[dist] / visits, bounds.log_inverse_delta
            radius = reward_radius(visits, bounds.deviation, logarithm)
            if visits >= counts.trusted_from[0]:
                radius = 0.0
            elif mean < bounds.highest < math.inf:
                spread = max(0.0, counts.squared_reward_sum[dist] - visits * mean * mean)
                radius = min(
                    radius, variance_radius(visits, bounds.highest - mean, spread, logarithm)
                )
            bound = min(mean - bounds.shift + radius, bound)
        bounds.reward[dist] = bound


@kernel
def update_rewards(bounds: RewardBounds, fields: Fields) -> None:
    counts = Counts(*fields)
    for dist in range(len(counts.visits)):
        update_reward(bounds, counts, dist)
