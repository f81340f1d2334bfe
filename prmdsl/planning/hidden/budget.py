"""When a search for a controller gives up. Nothing here reads the clock."""

import math

# The cap on memory: the transitions of one product, the points of the grid, and their values.
MOST_TRANSITIONS, MOST_BELIEFS, MOST_VALUES = 12_000_000, 20_000, 25_000_000
NO_ROOM = "more beliefs would pass the cap on memory"
STALLED = "the search found no further belief or controller that narrows them"
DEAD_END = (
    "the machine has a dead end, and a controller that takes any risk of it may in the long run "
    "lose everything; declare a `discount` or a `horizon` to weigh that risk"
)
# Work is counted in operations that take about a microsecond, as a transition of a product does.
MOST_WORK = 60_000_000
# Below this amount, a search goes on towards the exact answer.
_LITTLE_WORK = 500_000
# It gives up once it has done this much, if the last three quarters took little off the gap.
_PATIENCE, _LITTLE_PROGRESS = 15_000_000, 0.9


class Budget:
    """An upper bound that is down to `enough` needs no further work."""

    def __init__(self, most: int = MOST_WORK) -> None:
        self.most, self.work, self.enough = most, 0, -math.inf
        self._history: list[tuple[int, float]] = []

    @property
    def is_slight(self) -> bool:
        return self.work <= min(_LITTLE_WORK, self.most / 4)

    def spend(self, work: int, width: float, beliefs: int) -> str:
        """Records a round that left the bounds so wide. Returns why to stop, if it is time."""
        self.work += work
        self._history.append((self.work, width))
        if self.work > self.most:
            return f"the search stopped at its cap on work, with {beliefs:,} beliefs"
        earlier = next(x for x in self._history if 4 * x[0] >= self.work)
        is_slow = not width < _LITTLE_PROGRESS * earlier[1]
        if is_slow and self.work > _PATIENCE and earlier not in self._history[-3:]:
            return f"further beliefs hardly narrowed them, and the search stopped with {beliefs:,}"
        return ""
