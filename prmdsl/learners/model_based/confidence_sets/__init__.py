"""Confidence sets. Each kind is a named tuple of arrays, with a set for every distribution."""

from typing import Protocol, Self

from prmdsl.learners.model_based.counts import Counts
from prmdsl.learners.model_based.value_vectors import Scratch, Values
from prmdsl.support.arrays import Ints
from prmdsl.support.interpreting import check_time
from prmdsl.support.jit import Fields, by_class, lazy_kernel


class Sets(Protocol):
    """`fit` and `maximum` are compiled. They are called only for visited, unknown distributions."""

    @classmethod
    def empty(cls, counts: Counts) -> Self:
        """Returns sets that allow everything."""

    def for_pool(self, counts: Counts) -> Self:
        """Returns the same sets, with room for a pool of counts that may have grown."""

    def fit(self, counts: Counts, dist: int) -> bool:
        """Computes one set from its counts. It may return False if that still allows everything."""

    def maximum(
        self, counts: Counts, dist: int, values: Values, vector: int, scratch: Scratch
    ) -> float:
        """Returns the greatest expectation of a vector over one set, or an upper bound on it."""


class EpisodicSets(Sets, Protocol):
    """The sets of a learner that takes an episodic objective."""

    def without_optimism(self) -> Self:
        """Returns sets that hold only the estimates."""


@by_class
def fit(sets: Sets, counts: Counts, dist: int) -> bool:
    return sets.fit(counts, dist)


@by_class
def maximum(
    sets: Sets, counts: Counts, dist: int, values: Values, vector: int, scratch: Scratch
) -> float:
    return sets.maximum(counts, dist, values, vector, scratch)


@lazy_kernel
def refit(sets: Sets, fields: Fields, fitted_visits: Ints) -> bool:
    """Fits the distributions that have new visits, and returns whether a set may have changed."""
    counts, changed = Counts(*fields), False
    for dist in range(len(fitted_visits)):
        if counts.visits[dist] != fitted_visits[dist] and not counts.exact[dist]:
            check_time()
            changed |= fit(sets, counts, dist)
            fitted_visits[dist] = counts.visits[dist]
    return changed
