"""A Kullback-Leibler ball for a distribution whose m outcomes are known and few.

Let R be the probability of the observed outcomes under a Dirichlet(1/2) prior. R over their true
probability is a martingale. So by Ville's inequality, with probability 1 - d and at all times,

    n KL(p || x) <= sum n_i log p_i - log R + log(1 / d)
"""

import math
from typing import NamedTuple, Self

import numpy as np

from prmdsl.learners.model_based.confidence_sets.kl_ball import (
    POINT_RADIUS,
    ball_maximum,
    least_dual,
    list_observed,
    pole_of,
)
from prmdsl.learners.model_based.confidence_sets.log_gamma import log_gamma
from prmdsl.learners.model_based.counts import Counts, entries, fill_frequencies
from prmdsl.learners.model_based.value_vectors import Scratch, Values
from prmdsl.support.arrays import Floats
from prmdsl.support.jit import helper

_LOG_GAMMA_OF_HALF = math.lgamma(0.5)


class Mixture(NamedTuple):
    radius: Floats

    @classmethod
    def empty(cls, counts: Counts) -> Self:
        return cls(np.zeros(len(counts.size)))

    def for_pool(self, counts: Counts) -> Self:
        return self

    def without_optimism(self) -> Self:
        return self._replace(radius=np.full_like(self.radius, POINT_RADIUS))

    def fit(self, counts: Counts, dist: int) -> bool:
        fill_frequencies(counts, dist)
        n, prior = counts.visits[dist], counts.possible[dist] / 2
        bound = counts.log_inverse_delta[dist] + log_gamma(n + prior) - log_gamma(prior)
        for entry in entries(counts, dist):
            count = counts.times[entry]
            bound += count * math.log(count / n) - log_gamma(count + 0.5) + _LOG_GAMMA_OF_HALF
        self.radius[dist] = bound / n
        return True

    def maximum(
        self, counts: Counts, dist: int, values: Values, vector: int, scratch: Scratch
    ) -> float:
        top, seen = values.top[vector], list_observed(counts, dist, values.value[vector], scratch)
        if top - seen.worst <= scratch.tolerance[0]:
            return float(top)
        if seen.best == seen.worst:
            return float(top - (top - seen.best) * math.exp(-self.radius[dist]))
        least_z = max(top - seen.best, pole_of(seen))
        return float(min(top, ball_maximum(scratch, seen, self.radius[dist], least_z)))


@helper
def fill_best_probabilities(
    sets: Mixture,
    counts: Counts,
    dist: int,
    value: Floats,
    top: float,
    scratch: Scratch,
    out: Floats,
) -> None:
    """Writes a distribution that nearly attains the maximum. The top outcomes share spare mass."""
    left, tied = 1.0, 0
    for outcome in range(len(out)):
        out[outcome], tied = 0.0, tied + (value[outcome] == top)
    if counts.size[dist]:
        seen, z = list_observed(counts, dist, value, scratch), 1.0
        if seen.best > seen.worst:
            z = least_dual(scratch, seen, sets.radius[dist], max(top - seen.best, pole_of(seen)))[1]
        logs, total = (-sets.radius[dist] if top > seen.worst else 0.0), 0.0
        for entry in entries(counts, dist):
            distance = z + (seen.best - value[counts.outcome[entry]])
            out[counts.outcome[entry]] = counts.weight[entry] / distance
            logs += counts.weight[entry] * math.log(distance)
            total += counts.weight[entry] / distance
        scale = min(math.exp(logs), 1 / total)
        for outcome in range(len(out)):
            out[outcome] *= scale
        left = max(0.0, 1 - scale * total)
    for outcome in range(len(out)):
        if value[outcome] == top:
            out[outcome] += left / tied
