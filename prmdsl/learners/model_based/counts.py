"""The counts of the distributions that a learner estimates, such as P(. | o, a) or tau(. | q, l).

`dist` is the index of a distribution. Only outcomes that were seen take memory. Those of one
distribution lie side by side in a shared pool, sorted, and move to the end of the pool when they
outgrow their place.
"""

from typing import NamedTuple

import numpy as np

from prmdsl.support.arrays import Floats, Ints, Mask
from prmdsl.support.jit import Fields, helper, kernel, natural

NEVER = 2**62
# Fewer visits than this hardly change a set, so an epoch waits for them, or for doubling.
_FEW_VISITS = 4


class Counts(NamedTuple):
    """What has been observed. A confidence set keeps what it derives from this by itself."""

    # For each distribution: its place in the pool, its outcomes so far, and its room there.
    start: Ints
    size: Ints
    room: Ints
    # For each distribution: m, the number of outcomes that it could have; log(1 / d), where d is
    # the probability with which its set may fail; and whether the learner is given it exactly.
    possible: Ints
    log_inverse_delta: Floats
    exact: Mask
    # For each distribution: its visits n, the n that ends the epoch, and its total reward.
    visits: Ints
    limit: Ints
    reward_sum: Floats
    # The sum of its squared rewards, which only an agent counts.
    squared_reward_sum: Floats
    # One entry: the visits from which a distribution gets no hope, as `episode_limit` explains.
    trusted_from: Ints
    # The pool: an outcome (unsigned, for speed), how often it was seen, and its probability. That
    # is the truth in an exact distribution, and otherwise the centre of the set, which `fit`
    # writes.
    outcome: Ints
    times: Ints
    weight: Floats
    pool_used: Ints


_POOL = ("outcome", "times", "weight")


def new_counts(
    possible: Ints,
    log_inverse_delta: Floats,
    exact: Mask,
    starts: Ints,
    outcome: Ints,
    weight: Floats,
) -> Counts:
    """`starts`, `outcome` and `weight` give the exact distributions, as in a CSR matrix."""
    size, pool = np.diff(starts).astype(np.int64), len(outcome)
    return Counts(
        start=starts[:-1].astype(np.int64),
        size=size,
        room=size.copy(),
        possible=possible.astype(np.int64),
        log_inverse_delta=log_inverse_delta,
        exact=exact,
        visits=np.zeros_like(size),
        limit=np.zeros_like(size),
        reward_sum=np.zeros(len(size)),
        squared_reward_sum=np.zeros(len(size)),
        trusted_from=np.array([NEVER]),
        outcome=outcome.astype(np.uint32),
        times=np.zeros(pool, np.int64),
        weight=weight.astype(float),
        pool_used=np.array([pool], np.int64),
    )


@helper
def entries(counts: Counts, dist: int) -> range:
    first = natural(counts.start[dist])
    return range(first, first + natural(counts.size[dist]))


@helper
def expectation(counts: Counts, dist: int, value: Floats) -> float:
    total = 0.0
    for entry in entries(counts, dist):
        total += counts.weight[entry] * value[counts.outcome[entry]]
    return total


@helper
def fill_frequencies(counts: Counts, dist: int) -> None:
    for entry in entries(counts, dist):
        counts.weight[entry] = counts.times[entry] / counts.visits[dist]


@helper
def _place(counts: Counts, dist: int, outcome: int) -> int:
    """Finds or makes the pool entry of an outcome. Returns -1 if the pool is full."""
    for entry in entries(counts, dist):
        if counts.outcome[entry] == outcome:
            return entry
    old, size = counts.start[dist], counts.size[dist]
    if size == counts.room[dist]:
        room = max(2, 2 * size)
        if counts.pool_used[0] + room > len(counts.outcome):
            return -1
        counts.start[dist], counts.room[dist] = counts.pool_used[0], room
        counts.pool_used[0] += room
    new, place = counts.start[dist], size
    for index in range(size - 1, -1, -1):
        after = counts.outcome[old + index] > outcome
        place -= after
        counts.outcome[new + index + after] = counts.outcome[old + index]
        counts.times[new + index + after] = counts.times[old + index]
    counts.outcome[new + place], counts.times[new + place] = outcome, 0
    counts.size[dist] += 1
    return int(new + place)


@helper
def count_outcome(counts: Counts, dist: int, outcome: int, times: int, reward: float) -> bool:
    """Returns False, and counts nothing, if the pool is full."""
    if not counts.exact[dist]:
        entry = _place(counts, dist, outcome)
        if entry < 0:
            return False
        counts.times[entry] += times
    counts.visits[dist] += times
    counts.reward_sum[dist] += reward
    return True


@kernel
def _add(
    fields: Fields, located: Ints, repeats: Ints, rewards: Floats, first: int
) -> tuple[int, bool]:
    counts, at_limit = Counts(*fields), False
    width = located.shape[1] // 2
    for index in range(first, width * len(repeats)):
        step, side = index // width, 2 * (index % width)
        dist = located[step, side]
        if not count_outcome(counts, dist, located[step, side + 1], repeats[step], rewards[step]):
            return index, at_limit
        at_limit |= counts.visits[dist] >= counts.limit[dist]
    return width * len(repeats), at_limit


def with_room(counts: Counts, room: int) -> Counts:
    """Returns the counts themselves if their pool has that much free room, or else a larger one."""
    if counts.pool_used[0] + room <= len(counts.outcome):
        return counts
    extra = max(256, len(counts.outcome), room)
    return counts._replace(**{name: np.pad(getattr(counts, name), (0, extra)) for name in _POOL})


def add(counts: Counts, located: Ints, repeats: Ints, rewards: Floats) -> tuple[Counts, bool]:
    """Counts transitions. Each row of `located` is a result of `Layout.locate`.

    Returns the counts, whose pool may have grown, and whether a distribution has reached its limit.
    """
    done, at_limit = _add(tuple(counts), located, repeats, rewards, 0)
    while done < located.size // 2:
        counts = with_room(counts, max(2, 2 * int(counts.size.max())))
        done, reached = _add(tuple(counts), located, repeats, rewards, done)
        at_limit |= reached
    return counts, at_limit


@helper
def next_limit(visits: int, growth: float) -> int:
    """Returns the visits at which a distribution will have grown by the share `growth`."""
    return visits + max(int(growth * visits), min(visits, _FEW_VISITS), 1)


@kernel
def extend_limits(visits: Ints, limit: Ints, ends_epochs: Mask, growth: float) -> None:
    for dist in range(len(visits)):
        limit[dist] = next_limit(visits[dist], growth) if ends_epochs[dist] else NEVER
