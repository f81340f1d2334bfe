"""A Kullback-Leibler ball, with a cap on the outcomes not yet seen. Neither grows with m.

docs/guarantees.md has the argument. The set may fail with probability d. Each number K of seen
outcomes has its own share of d, in proportion to 1 / (K (K + 1)). The ball and the cap take half
of that share each, which we call e.

The ball comes from a martingale that predicts only which draws repeat which earlier ones. With
counts n_i, N = n - K repeats and p_i = (n_i - 1) / N, it is KL(p || x) <= radius, where

    N * radius = sum (n_i - 1) log p_i - log(K! (K - 1)! prod n_i! / (n + K - 1)!) + log(1 / e)

After w draws with nothing new, the cap on all unseen outcomes together is 1 - e^(1 / w).

The best distribution sends some mass M to the top value, and spends the rest of the radius,
`radius + log(1 - M)`, on the seen outcomes. Either the cap stops M, or the ball alone does.
`kl_ball` has the maximum over a ball.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from prmdsl.learners.model_based.confidence_sets.kl_ball import (
    POINT_RADIUS,
    ball_maximum,
    dual,
    list_observed,
    pole_of,
)
from prmdsl.learners.model_based.confidence_sets.log_gamma import log_gamma
from prmdsl.learners.model_based.counts import Counts, entries, fill_frequencies
from prmdsl.learners.model_based.value_vectors import Scratch, Values
from prmdsl.support.arrays import Floats, Ints


class KL(NamedTuple):
    """Each array has an entry for each distribution."""

    radius: Floats
    # The most mass that unseen outcomes may have, and the radius that is left once they have it.
    cap: Floats
    radius_at_cap: Floats
    # K at the last fit, and the n of the first fit with that K.
    fitted_size: Ints
    quiet_since: Ints

    @classmethod
    def empty(cls, counts: Counts) -> Self:
        return cls(
            radius=np.zeros(len(counts.size)),
            cap=np.ones(len(counts.size)),
            radius_at_cap=np.zeros(len(counts.size)),
            fitted_size=np.zeros_like(counts.size),
            quiet_since=np.zeros_like(counts.size),
        )

    def for_pool(self, counts: Counts) -> Self:
        return self

    def without_optimism(self) -> Self:
        radius = np.full_like(self.radius, POINT_RADIUS)
        return self._replace(radius=radius, cap=np.zeros_like(radius), radius_at_cap=radius)

    def fit(self, counts: Counts, dist: int) -> bool:
        n, K, m = counts.visits[dist], counts.size[dist], counts.possible[dist]
        if self.fitted_size[dist] != K:
            self.fitted_size[dist], self.quiet_since[dist] = K, n
        if n >= counts.trusted_from[0]:
            fill_frequencies(counts, dist)
            self.radius[dist] = self.radius_at_cap[dist] = POINT_RADIUS
            self.cap[dist] = 0.0
            return True
        # With one outcome seen the ball is the cap, and with all seen there is nothing to cap.
        capped = 1 < K < m
        # The shares 1 / (K (K + 1)) sum to m / (m + 1).
        log_inverse_e = counts.log_inverse_delta[dist] + math.log(
            (1 + capped) * K * (K + 1) * m / (m + 1)
        )
        N = n - K
        N_radius = log_inverse_e - 2 * log_gamma(float(K)) - math.log(K) + log_gamma(float(n + K))
        for entry in entries(counts, dist):
            count = counts.times[entry]
            counts.weight[entry] = (count - 1) / max(N, 1)
            N_radius -= log_gamma(count + 1.0)
            if count > 1:
                N_radius += (count - 1) * math.log(counts.weight[entry])
            else:
                capped = False  # `maximum` cannot tell an outcome seen once from an unseen one.
        self.radius[dist] = N_radius / N if N else math.inf
        w = n - self.quiet_since[dist]
        spent_at_cap = log_inverse_e / w if capped and w else math.inf  # That is -log(1 - cap).
        self.cap[dist] = -math.expm1(-min(spent_at_cap, self.radius[dist]))
        self.radius_at_cap[dist] = max(0.0, self.radius[dist] - spent_at_cap) if N else 0.0
        return bool(N > 0)

    def maximum(
        self, counts: Counts, dist: int, values: Values, vector: int, scratch: Scratch
    ) -> float:
        top, radius, cap = values.top[vector], self.radius[dist], self.cap[dist]
        seen = list_observed(counts, dist, values.value[vector], scratch)
        if top - seen.worst <= scratch.tolerance[0]:
            return float(top)
        if seen.best == seen.worst:  # Nothing is gained among the seen outcomes.
            return float(seen.best + (top - seen.best) * cap)
        pole = pole_of(seen)
        least_z, sent = max(top - seen.best, pole), 0.0
        if top > seen.best:
            # The dual's slope at `least_z` is the mass that the ball alone would send to the top.
            # This first test implies that it exceeds the cap, and needs no logarithm.
            left = self.radius_at_cap[dist]
            over_cap = seen.variance < left * least_z * (top - seen.mean)
            if not over_cap:
                value, slope, _ = dual(scratch, seen, radius, least_z)
                over_cap = slope > cap and left > 0
                if slope >= 0 and not over_cap:
                    return float(seen.best + value)
            if over_cap:
                least_z, sent, radius = pole, cap, left
        rest = ball_maximum(scratch, seen, radius, least_z)
        return float(min(top, sent * top + (1 - sent) * rest))
