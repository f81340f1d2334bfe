"""Samples a model from Dirichlet posteriors, for posterior sampling.

A prior of c / m for each outcome is a Dirichlet process of mass c over a uniform base. So a
posterior sample is a gamma weight on each seen outcome, plus a gamma weight of shape c that
stick-breaking spreads over random outcomes. A row then costs its seen outcomes and a few
sticks, not m; the last stick takes the little that is left.
"""

import numpy as np

from prmdsl.learners.counting.rows import Rows
from prmdsl.learners.counting.sets import ConfidenceSet
from prmdsl.learners.counting.values import Scratch, Values
from prmdsl.support.arrays import Floats, Ints, members
from prmdsl.support.jit import helper

PRIOR_MASS = 1.0
_STICKS = 8


def sample_rows(rows: Rows, generator: np.random.Generator) -> Rows:
    """Exact rows that hold one draw."""
    size = rows.size + _STICKS * ~rows.exact
    starts = np.concatenate([[0], np.cumsum(size)])
    row, place = members(np.concatenate([[0], np.cumsum(rows.size)]), np.arange(len(size)))
    within = place - np.searchsorted(row, row)
    entry, seen = rows.start[row] + within, starts[row] + within
    outcome, weight = np.zeros(starts[-1], np.int64), np.zeros(starts[-1])
    outcome[seen] = rows.outcome[entry]
    weight[seen] = np.where(rows.exact[row], rows.weight[entry], generator.gamma(rows.times[entry]))

    free = np.flatnonzero(~rows.exact)
    sticks = (starts[free] + rows.size[free])[:, None] + np.arange(_STICKS)
    remaining = np.ones((len(free), _STICKS + 1))
    remaining[:, 1:-1] = generator.random((len(free), _STICKS - 1)) ** (1 / PRIOR_MASS)
    remaining[:, -1] = 0
    mass = generator.gamma(PRIOR_MASS, size=(len(free), 1))
    weight[sticks] = -np.diff(remaining.cumprod(axis=1)) * mass
    outcome[sticks] = generator.random(sticks.shape) * rows.possible[free, None]

    owner = np.repeat(np.arange(len(size)), size)
    weight /= np.where(rows.exact, 1, np.bincount(owner, weight, len(size)))[owner]
    exact = np.ones(len(size), bool)
    return rows._replace(start=starts[:-1], size=size, outcome=outcome, weight=weight, exact=exact)


def sample_rewards(
    means: Floats, visits: Ints, top: float, deviation: float, generator: np.random.Generator
) -> Floats:
    """A Gaussian posterior, from a prior worth one visit that paid `top`."""
    centre = (means * visits + top) / (visits + 1)
    return generator.normal(centre, deviation / np.sqrt(visits + 1)).clip(0, top)


@helper
def _no_fit(rows: Rows, row: int) -> bool:
    return False


@helper
def _no_maximum(rows: Rows, row: int, values: Values, vector: int, scratch: Scratch) -> float:
    return float(values.top[vector])


# A sample's rows are all exact, so planning on it needs no set: this one allows everything.
NO_SET = ConfidenceSet("sample", _no_fit, _no_maximum)
