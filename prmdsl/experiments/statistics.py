"""Means and intervals over runs."""

from collections.abc import Iterable, Sequence

import numpy as np

from prmdsl.experiments.results import LearningResult
from prmdsl.support.arrays import Floats


def by_learner(results: Iterable[LearningResult]) -> dict[str, list[LearningResult]]:
    groups: dict[str, list[LearningResult]] = {}
    for result in results:
        groups.setdefault(result.algorithm, []).append(result)
    return groups


def mean_and_margin(samples: Sequence[float] | Sequence[Floats]) -> tuple[Floats, Floats | None]:
    """The mean over runs, and half its 95% Student interval. One run has no interval."""
    values, runs = np.array(samples), len(samples)
    if runs < 2:
        return values.mean(axis=0), None
    from scipy.special import stdtrit  # Slow to import.

    with np.errstate(invalid="ignore"):  # A gap may be infinite.
        deviation = values.std(axis=0, ddof=1)
    return values.mean(axis=0), stdtrit(runs - 1, 0.975) * deviation / runs**0.5


def method_of(results: Iterable[LearningResult]) -> str:
    counts = sorted({len(group) for group in by_learner(results).values()})
    runs = f"{counts[0]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
    return "one run each" if counts == [1] else f"means of {runs} runs, with 95% intervals"
