"""The simulator for an agent that is written in Python, and is asked at every step."""

import bisect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from prmdsl.compiler.tables import Moves, Product
from prmdsl.support.arrays import Floats, Ints

_REWARDS_AT_ONCE = 64
# By action: the running sums of its moves' probabilities, and what each move does.
_Options = dict[int, tuple[list[float], list[tuple[Any, ...]]]]


class BadActionError(Exception):
    """Its arguments are the action, q and o."""


class Stepper:
    """Plain lists and dictionaries are several times quicker than NumPy, one step at a time."""

    def __init__(
        self,
        moves: Moves,
        product: Product,
        walking: np.random.Generator,
        paying: np.random.Generator,
    ) -> None:
        self.steps = 0
        self._moves, self._product = moves, product
        self._walking, self._paying = walking, paying
        self._state = product.start
        self._options: list[_Options | None] = [None] * len(product.rewards)

    def _rewards_of(self, move: int) -> Iterator[float]:
        rewards = self._moves.rewards.take(np.full(_REWARDS_AT_ONCE, move))
        while True:
            yield from rewards.draw_totals(np.ones(_REWARDS_AT_ONCE, int), self._paying).tolist()

    def _list_options(self, state: int) -> _Options:
        moves, product, actions = self._moves, self._product, self._product.rewards.shape[1]
        options: _Options = {}
        for action in range(actions):
            first, stop = moves.starts[state * actions + action : state * actions + action + 2]
            ways = [
                (
                    move,
                    action,
                    float(moves.rewards.first[move]),
                    self._rewards_of(move) if moves.rewards.kind[move] else None,
                    int(product.machine_state[target]),
                    int(product.observation[target]),
                    target,
                )
                for move, target in enumerate(moves.target[first:stop].tolist(), int(first))
            ]
            options[action] = moves.probability[first : stop - 1].cumsum().tolist(), ways
        self._options[state] = options
        return options

    def walk(
        self, act: Callable[[int, int], int], observe: Callable[..., None], steps: int
    ) -> tuple[Ints, Floats]:
        """The move and the reward of each step. After an exception, `steps` has the whole ones."""
        taken: list[int] = []
        paid: list[float] = []
        state, listed, find = self._state, self._options, bisect.bisect
        q, o = int(self._product.machine_state[state]), int(self._product.observation[state])
        try:
            for uniform in self._walking.random(steps).tolist():
                options = listed[state] or self._list_options(state)
                action = act(q, o)
                try:
                    bounds, ways = options[action]
                except (KeyError, TypeError):
                    raise BadActionError(action, q, o) from None
                move, action, reward, random, next_q, next_o, state = ways[find(bounds, uniform)]
                if random:
                    reward = next(random)
                observe(q, o, action, reward, next_q, next_o)
                taken.append(move)
                paid.append(reward)
                q, o = next_q, next_o
        finally:
            self.steps += len(taken)
        self._state = state
        return np.array(taken, np.int64), np.array(paid)
