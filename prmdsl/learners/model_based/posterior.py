"""Posterior sampling: each epoch plans on one model, which is drawn from Dirichlet posteriors.

A prior of c / m for each outcome is a Dirichlet process of mass c over a uniform base. So a sample
has a gamma weight on each seen outcome, and a gamma weight of shape c that stick-breaking spreads
over random outcomes. A distribution then costs its seen outcomes and a few sticks, rather than m.
The last stick takes the little that is left.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from prmdsl.learners.model_based.counts import Counts
from prmdsl.learners.model_based.learner import ModelBasedLearner
from prmdsl.learners.model_based.value_vectors import Scratch, Values
from prmdsl.support.arrays import members

PRIOR_MASS = 1.0
_STICKS = 8
_MANY_PAIRS = 1000


def sample_model(counts: Counts, generator: np.random.Generator) -> Counts:
    """Returns one draw from the posterior, as counts in which every distribution is exact."""
    size = counts.size + _STICKS * ~counts.exact
    starts = np.concatenate([[0], np.cumsum(size)])
    dist, place = members(np.concatenate([[0], np.cumsum(counts.size)]), np.arange(len(size)))
    within = place - np.searchsorted(dist, dist)
    entry, seen = counts.start[dist] + within, starts[dist] + within
    outcome, weight = np.zeros(starts[-1], np.uint32), np.zeros(starts[-1])
    outcome[seen] = counts.outcome[entry]
    weight[seen] = np.where(
        counts.exact[dist], counts.weight[entry], generator.gamma(counts.times[entry])
    )

    free = np.flatnonzero(~counts.exact)
    sticks = (starts[free] + counts.size[free])[:, None] + np.arange(_STICKS)
    remaining = np.ones((len(free), _STICKS + 1))
    remaining[:, 1:-1] = generator.random((len(free), _STICKS - 1)) ** (1 / PRIOR_MASS)
    remaining[:, -1] = 0
    mass = generator.gamma(PRIOR_MASS, size=(len(free), 1))
    mass[counts.visits[free] >= counts.trusted_from[0]] = 0
    weight[sticks] = -np.diff(remaining.cumprod(axis=1)) * mass
    outcome[sticks] = generator.random(sticks.shape) * counts.possible[free, None]

    owner = np.repeat(np.arange(len(size)), size)
    weight /= np.where(counts.exact, 1, np.bincount(owner, weight, len(size)))[owner]
    exact = np.ones(len(size), bool)
    return counts._replace(
        start=starts[:-1], size=size, outcome=outcome, weight=weight, exact=exact
    )


class NoSets(NamedTuple):
    """Every distribution of a sample is exact, so planning on it needs no confidence sets."""

    unused: int = 0  # Numba cannot pass an empty named tuple.

    @classmethod
    def empty(cls, counts: Counts) -> Self:
        return cls()

    def for_pool(self, counts: Counts) -> Self:
        return self

    def without_optimism(self) -> Self:
        return self

    def fit(self, counts: Counts, dist: int) -> bool:
        return False

    def maximum(
        self, counts: Counts, dist: int, values: Values, vector: int, scratch: Scratch
    ) -> float:
        return float(values.top[vector])


class PsrlPrm(ModelBasedLearner):
    sets_kind = NoSets
    # The prior has mass on pairs (q, o) that cannot be reached. At the least value, they would make
    # the samples of rarely tried actions so poor that some runs never try those again.
    mean_outside = True
    _epoch_start = 0

    def _counts_to_plan_on(self) -> tuple[Counts, bool]:
        return sample_model(self.counts, self.rng), True

    def _update_rewards(self) -> None:
        """Draws from a Gaussian posterior, whose prior counts as one visit that paid the most.

        For a return, the variance is estimated too: that visit alone varies over the whole range.
        """
        layout, counts, learned = self.layout, self.counts, self.layout.learns_reward
        visits, top = counts.visits[learned], layout.highest_mean
        means = counts.reward_sum[learned] / np.maximum(visits, 1)
        centre = ((means - layout.shift) * visits + top) / (visits + 1)
        deviation = self._rewards.deviation / np.sqrt(visits + 1)
        if self._structure.episodic:
            spread = (counts.squared_reward_sum[learned] - visits * means**2).clip(min=0)
            deviation = np.sqrt(self._rewards.deviation**2 + spread) / (visits + 1)
        drawn = np.where(visits < counts.trusted_from[0], self.rng.normal(centre, deviation), means)
        layout.reward[learned] = drawn.clip(layout.levels[0] - layout.shift, top)

    def _longest_epoch(self, steps: int) -> int:
        """Allows one step more than the last epoch had, as in TSDE (Ouyang et al., 2017).

        In a large model some count keeps ending epochs early, so they would never get long. There
        it allows the length that they would otherwise have reached.
        """
        if self._structure.states * self._structure.actions >= _MANY_PAIRS:
            return math.isqrt(2 * steps) + 1
        last, self._epoch_start = steps - self._epoch_start, steps
        return last + 1
